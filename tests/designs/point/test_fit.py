import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kdpe_jax as kdpe
from tests.closed_forms import assert_bootstrap_is_linear
from tests.helpers import REFERENCE, ate, optimised, quick_fit, study


@pytest.fixture(scope="module")
def binary():
    return quick_fit(study(binary=True), binary=True)


@pytest.fixture(scope="module")
def continuous():
    return quick_fit(study())


def test_the_covariates_kernel_alone_reproduces_the_reference_flow():
    s = REFERENCE["sample"]
    with pytest.warns(UserWarning, match="only 6 observed outcomes"):
        fit = kdpe.fit(
            {name: s[name] for name in "xay"},
            treatment="a",
            outcome="y",
            outcome_predictions=s["outcome_mean_by_arm"],
            propensity=s["propensity"],
            kernel_weights={
                "constant": 0,
                "covariates": 1,
                "log_odds": 0,
                "inverse_probability": 0,
            },
        )
    row = ate(fit)
    assert abs(row.value - REFERENCE["outcome_flow"]["ate"]) < 0.01 * row.se
    assert not jax.config.jax_enable_x64


def test_with_no_covariates_it_is_the_two_sample_comparison():
    table = study()
    fit = quick_fit(table, covariates=[], outcome_learner=None, treatment_learner=None, stop=1e-14)
    groups = table.groupby("a")["y"]
    assert ate(fit).value == pytest.approx(groups.mean().diff().iloc[1], abs=0.01 * ate(fit).se)
    assert ate(fit).se == pytest.approx(np.hypot(*groups.sem()), rel=0.01)


def test_ratios_and_a_users_function_come_from_one_fit(binary):
    means = binary.estimate([kdpe.ArmMean(1), kdpe.ArmMean(0)])
    (one, zero) = means.value
    ratio = binary.estimate(kdpe.RiskRatio())
    slope = np.array([1 / one, -1 / zero])
    spread = np.sqrt(slope @ means.covariance @ slope)
    assert isinstance(ratio.value, float) and ratio.value == pytest.approx(one / zero)
    assert ratio.ci == pytest.approx(one / zero * np.exp(np.array([-1, 1]) * 1.959964 * spread))
    assert ratio.p_value == pytest.approx(2 * stats.norm.sf(abs(np.log(one / zero)) / spread))
    own = binary.estimate(lambda d: jnp.log(d.mean(1) / d.mean(0)), level=0.9)
    assert own.se == pytest.approx(spread)
    assert own.ci[1] - own.value == pytest.approx(1.644854 * spread)
    odds = binary.estimate(kdpe.OddsRatio()).value
    assert odds == pytest.approx(one / (1 - one) / (zero / (1 - zero)))


def test_ate_is_the_mixture_of_att_and_atc(continuous):
    values = continuous.summary()["value"]
    share = continuous.density.propensity[:, 1].mean()
    assert values["ATE"] == pytest.approx(share * values["ATT"] + (1 - share) * values["ATC"])
    reverse = continuous.estimate(kdpe.ATT(treated=0))
    assert reverse.value == pytest.approx(-values["ATC"])


def test_simultaneous_intervals_lie_between_pointwise_and_sidak(continuous):
    def multiple(estimate):
        return ((estimate.simultaneous_ci[1] - estimate.value) / estimate.se)[0]

    twice = continuous.estimate([kdpe.ATE(), kdpe.ATE()])
    assert multiple(twice) == pytest.approx(1.96, abs=0.02)
    means = continuous.estimate(lambda d: d.weights @ d.outcome_mean)
    assert means.value.shape == (2,)
    sidak = stats.norm.ppf((1 + 0.95**0.5) / 2)
    assert sidak - 0.05 < multiple(means) < sidak + 0.02


def test_one_seed_fixes_unseeded_learners():
    learner = make_pipeline(StandardScaler(), RandomForestRegressor(5))
    state = np.random.get_state()[1].copy()
    values = [ate(quick_fit(study(), outcome_learner=learner, seed=s)).value for s in (1, 1, 2)]
    assert values[0] == values[1] != values[2]
    assert learner[-1].random_state is None and np.array_equal(state, np.random.get_state()[1])


def test_a_flow_that_did_not_converge_says_so_everywhere():
    with pytest.warns(UserWarning, match="did not converge"):
        fit = quick_fit(study(), max_steps=2)
    with pytest.warns(UserWarning, match="max_steps"):
        estimate = fit.estimate(kdpe.ArmMean(0))
    assert not fit.converged and not estimate.converged
    assert not fit.summary()["converged"].any() and not fit.trace()["converged"].any()
    for text in (str(fit), fit._repr_html_(), repr(estimate), fit.plot().get_suptitle()):
        assert "did not converge" in text


def test_an_unsolved_score_warns():
    table = study()
    wrong = {"outcome_predictions": np.zeros((250, 2)), "propensity": 0.5}
    with (
        pytest.warns(kdpe.BiasWarning, match="both miss a pattern"),
        pytest.warns(kdpe.BiasWarning, match="score of ATE unsolved"),
    ):
        assert not quick_fit(table, stop=1e3, **wrong).estimate(kdpe.ATE()).score_solved
    assert quick_fit(table, **wrong).estimate(kdpe.ATE()).score_solved


def test_estimands_that_cannot_be_trusted_say_why(continuous, binary):
    with pytest.warns(UserWarning, match="does not use density.weights"):
        binary.estimate(lambda d: d.outcome_mean[:, 1].mean())
    with pytest.warns(UserWarning, match="standard error of 0"):
        binary.estimate(lambda d: jnp.round(d.mean(1)))
    for fit, estimand, error, message in [
        (binary, lambda d: np.log(d.mean(1)), TypeError, "jax.numpy"),
        (binary, kdpe.ATE, TypeError, "brackets"),
        (binary, kdpe.ATE(treated="yes"), ValueError, r"no level 'yes'.*\[0, 1\]"),
        (binary, kdpe.QuantileEffect(0.5), ValueError, "continuous"),
        (continuous, kdpe.OddsRatio(), ValueError, "between 0 and 1"),
        (continuous, kdpe.RiskRatio(), ValueError, "mean of 'y' under level 0"),
    ]:
        with pytest.raises(error, match=message):
            fit.estimate(estimand)


def test_bandwidths_by_name_position_and_kernel_agree():
    table = study()
    named = quick_fit(table, bandwidth={"x2": 0.7})
    listed = quick_fit(table, bandwidth=[1.4, 0.7])
    kernel = quick_fit(table, kernel=kdpe.flow.Gaussian(np.array([1.4, 0.7]) * 2**0.5))
    assert named.bandwidth == {"x1": 1.4, "x2": 0.7}
    assert ate(named).value == ate(listed).value == pytest.approx(ate(kernel).value, abs=1e-9)
    assert ate(named).value != pytest.approx(ate(quick_fit(table)).value, abs=1e-4)


class Memoriser(RegressorMixin, BaseEstimator):
    """Refuses to predict a row that it was trained on."""

    def fit(self, x, y):
        self.seen_ = set(x[:, 0])
        self.model_ = LinearRegression().fit(x, y)
        return self

    def predict(self, x):
        assert not self.seen_ & set(x[:, 0])
        return self.model_.predict(x)


def test_bootstrap_agrees_with_the_standard_error_and_keeps_copies_in_one_fold():
    fit = quick_fit(study(), outcome_learner=Memoriser())
    wald = fit.estimate(kdpe.ATE())
    for refit in (False, True):
        drawn = assert_bootstrap_is_linear(
            fit, kdpe.ATE(), refit=refit, within=0.5 if refit else 0.3
        )
        assert drawn.draws.shape == (10,)
        assert drawn.ci[0] < wald.value < drawn.ci[1]
    given = quick_fit(study(), outcome_predictions=np.zeros((250, 2)))
    with pytest.raises(ValueError, match="needs the learners"):
        given.bootstrap(kdpe.ATE(), refit=True)


@optimised
def solved_in_double_precision(x, a, y, probability, mean):
    """There even the default solver takes C and I afresh at every step."""
    from kdpe_jax._defaults import Defaults
    from kdpe_jax.flow._blocks import sample_features
    from kdpe_jax.inference._clever import factor_features, read_weights

    sample = kdpe.flow.Sample(x, a, y)
    initial = kdpe.flow.initial_density(sample, propensity=probability, outcome_mean=mean, nodes=16)
    kernel = kdpe.inference.default_kernel(sample)
    design = sample_features(sample, kernel, arms=2, rank=16, exact=True)
    design = factor_features(design, initial, sample, read_weights(None), Defaults())["outcome"]
    end = kdpe.flow.solve(kdpe.flow.ConditionalFlow(initial, sample, design))
    return end.converged, kdpe.ATE()(end.density)


@pytest.mark.parametrize("scale", [np.asarray, np.exp], ids=["normal", "heavy tails"])
def test_large_tables_shortcuts_stay_within_a_hundredth_of_a_standard_error(scale):
    table = study(n=32_000).assign(y=lambda t: scale(t["y"]))
    mean = scale(np.column_stack([0.8 * table["x1"], 0.8 * table["x1"] + 0.7]))
    probability = expit(np.outer(table["x1"], [-0.7, 0.7]))
    row = ate(quick_fit(table, outcome_predictions=mean, propensity=probability, quiet=True))
    columns = (table[c].to_numpy() for c in (["x1", "x2"], "a", "y"))
    with jax.enable_x64(True):
        converged, exact = solved_in_double_precision(*columns, probability, mean)
    assert converged and abs(float(exact) - row.value) < 0.01 * row.se
