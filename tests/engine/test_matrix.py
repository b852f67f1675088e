"""Every design can do everything. The seventh is written in `surrogate.py`, outside the package."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.estimation import _tuning
from kdpe_jax.inference import descend
from kdpe_jax.problems import estimate
from tests.closed_forms import assert_bootstrap_is_linear
from tests.engine.studies import COMMON, STUDIES, N, coin, draw, fitted

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


@pytest.fixture(params=STUDIES)
def design(request):
    return request.param


@pytest.fixture
def study(design):
    return STUDIES[design]


@pytest.fixture
def fit(design):
    return fitted(design)


@pytest.fixture
def effect(fit, study):
    return fit.estimate(study.effect)


def test_the_first_effect_is_near_the_truth(fit, study, effect):
    assert fit.converged and fit.summary().index[0] == effect.name
    assert abs(effect.value - study.truth()[0]) < 3 * effect.se < abs(effect.value)


def test_tuning_finds_what_the_learners_missed(study, monkeypatch):
    # Two steps show that the gradient is sound here. `point/test_tuning.py` takes them all.
    monkeypatch.setattr(_tuning, "descend", lambda *a, **k: descend(*a, **k | {"steps": 2}))
    tuned = study.fit(wave=2, bandwidth="tune")
    assert min(tuned.bandwidth, key=tuned.bandwidth.get) == "x1"
    best = tuned.tuning.loc[tuned.tuning["loss"].idxmin()]
    assert best["x1"] == tuned.bandwidth["x1"] and best["loss"] < tuned.tuning["loss"].iloc[0]
    assert np.isfinite(tuned.tuning["loss"]).all() and tuned.tuning["loss"].iloc[-2:].is_unique
    assert best["weight of covariates"] == tuned.kernel_weights["covariates"]


def test_sensitivity(fit, effect):
    found = fit.sensitivity(benchmarks=["x3", "x1"])
    none = found.bounds(0, 0)
    expected = [effect.ci[0], effect.value, effect.value, effect.ci[1]]
    np.testing.assert_allclose(none[["low", "lower", "upper", "high"]].astype(float), expected)
    at_robustness = found.bounds(found.robustness_value, found.robustness_value)
    assert at_robustness["lower"] == pytest.approx(0, abs=1e-9)
    assert 0 < found.robustness_value_interval < found.robustness_value
    # x3 confounds, and x1 does nothing.
    strengths = found.benchmarks[["outcome", "treatment"]].prod(axis=1)
    assert strengths["x3"] > 3 * strengths["x1"]


def test_e_value(fit, design):
    if design == "survival":
        ratio = fit.estimate(kdpe.RiskRatio(at=2)).value
    else:
        difference = kdpe.IntentionToTreat() if design == "instrument" else STUDIES[design].effect
        ratio = np.exp(0.91 * fit.estimate(difference).value / np.nanstd(fit._data.outcome, ddof=1))
    found = fit.e_value()
    assert found.estimate == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert 1 < found.interval < found.estimate and f"risk ratio of {ratio:.3g}" in repr(found)


def test_heterogeneity(fit, study, effect):
    table = fit.heterogeneity("x2").coefficients()
    slope = table.loc["x2"]
    assert abs(slope["value"] - study.truth()[1]) < 3 * slope["se"] and slope["low"] > 0
    average = table["value"] @ [1, draw(0)[0]["x2"].mean()]
    assert average == pytest.approx(effect.value, abs=effect.se)


def test_whom_to_treat(fit, study, design):
    estimand = kdpe.IntentionToTreat() if design == "instrument" else study.effect
    cate = fit.cate(estimand=estimand)
    effects = cate.predict()["effect"]
    x2 = draw(0)[0]["x2"]
    assert effects.mean() == pytest.approx(fit.estimate(estimand).value)
    slope = cate.calibration("x2")
    assert (
        abs(slope.value - study.truth()[1] * (0.7 if design == "instrument" else 1)) < 3 * slope.se
    )
    assert effects.corr(x2) > 0.8 and cate.importance().index[0] == "x2"
    # A cost of the average effect leaves treatment to those above it, or for a risk, below it.
    sign = -1 if design == "survival" else 1
    policy = fit.policy("x2", depth=1, cost=sign * fit.estimate(fit._of_levels()).value)
    assert sign * (policy.predict() == study.other).corr(x2) > 0.6
    assert policy.gain.ci[1] > 0


def test_compare(fit, effect):
    table = fit.compare()
    assert {"tmle", "aipw", "plug-in", "unadjusted"} < set(table.index)
    assert table.loc["ulfs-kdpe", "value"] == effect.value and table["converged"].all()
    np.testing.assert_allclose(table.loc[["tmle", "aipw"], "value"], effect.value, atol=effect.se)


def test_bootstrap_and_trace(fit, study, effect):
    assert_bootstrap_is_linear(fit, study.effect)
    assert fit.trace(study.effect)["estimate"].iloc[-1] == pytest.approx(effect.value)


def test_subgroup(fit, study, effect):
    above = fit.subgroup("x2 > 0").estimate(study.effect)
    below = fit.subgroup("x2 <= 0").estimate(study.effect)
    assert above.value > below.value
    assert (above.value + below.value) / 2 == pytest.approx(effect.value, abs=effect.se)


@pytest.mark.parametrize("variance", ["flow", "influence"])
@pytest.mark.parametrize("population", [True, False])
def test_influence_values_give_each_variance(fit, study, effect, variance, population):
    options = {"variance": variance, "population": population}
    found = fit.estimate(study.effect, **options)
    values = fit.influence(**options)
    assert len(values) == N and abs(values.mean()) < 1e-9
    assert found.value == effect.value and np.linalg.norm(values) / N == pytest.approx(found.se)
    assert fit.summary(study.effect, **options)["se"].item() == found.se
    if not population:  # What is left out is each row's own effect, which grows with x2.
        left_out = fit.influence(variance=variance) - values
        assert left_out.corr(draw(0)[0]["x2"]) > 0.4


def test_reference(fit, study, design):
    effect = kdpe.ATE() if design == "mediation" else study.effect
    usual = fit.estimate(effect)
    reverse = study.fit(reference=study.other).estimate(effect)
    assert reverse._entries[0].levels == usual._entries[0].levels[::-1]
    assert reverse.value == pytest.approx(-usual.value, abs=0.5 * usual.se)
    with pytest.raises(ValueError, match="reference='none' is not a .*Use one of"):
        study.fit(reference="none")


def test_saving_and_pickling(fit, study, tmp_path):
    fit.save(tmp_path / "fit")
    for other in (kdpe.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert type(other) is type(fit)
        pd.testing.assert_frame_equal(other.summary(), fit.summary(), rtol=1e-9)
        pd.testing.assert_series_equal(other.influence(), fit.influence(), rtol=1e-9)


@pytest.mark.parametrize("design", ["point", "survival", "mediation"])
def test_a_problem_is_arrays_and_its_estimate_can_be_batched(design, x64):
    """One design of each family. Tracing would fail at any step that needs the host."""
    repeat = fitted(design)._repeats[0]
    problem = repeat.estimation().problem
    gradient = repeat.evaluate(STUDIES[design].effect).reading.gradient
    assert all(eqx.is_array_like(leaf) for leaf in jax.tree.leaves(problem))
    arrays, rest = eqx.partition(problem, eqx.is_array)

    def influence(arrays):
        return estimate(eqx.combine(arrays, rest), {}).influence(gradient).influence

    batch = jax.tree.map(lambda x: np.stack([x, x]), arrays)
    assert jax.eval_shape(jax.vmap(influence), batch).shape == (2, len(problem.model.weights))


@pytest.mark.parametrize(
    ("design", "ask", "reason"),
    [
        ("point", lambda f: f.sensitivity(kdpe.QuantileEffect(0.5)), "not a sum of weighted"),
        ("point", lambda f: f.heterogeneity("x2", estimand=kdpe.ATT()), "not a mean over everyone"),
        ("point", lambda f: f.e_value(kdpe.ATE(), treated=1), "Name the levels inside"),
        ("point", lambda f: f.estimate(kdpe.ATE(), variance="hc2"), "variance must be"),
        ("point", lambda f: f.estimate(kdpe.ATE(), population="no"), "population must be"),
        ("survival", lambda f: f.sensitivity(kdpe.RiskRatio(at=2)), "use e_value"),
        ("survival", lambda f: f.e_value(kdpe.RMSTDifference(at=2)), "two risks or mean outcomes"),
        ("survival", lambda f: f.heterogeneity("x2", estimand=kdpe.MedianDifference()), "by="),
        ("longitudinal", lambda f: f.heterogeneity("l2"), "must be among the covariates"),
        ("dose", lambda f: f.sensitivity(kdpe.ArmMean("observed"), null=0), "no learned probab"),
        (
            "dose",
            lambda f: f.estimate(kdpe.DoseEffect(treated=1, control=0), population=False),
            "at a few random doses",
        ),
        ("mediation", lambda f: f.sensitivity(kdpe.ShareMediated()), "not a sum of weighted"),
        ("instrument", lambda f: f.sensitivity(kdpe.ComplierMean(1)), "not a sum of weighted"),
        ("dose", lambda f: f.policy(estimand=kdpe.DoseEffect(treated=1, control=0)), "cannot be"),
        ("instrument", lambda f: f.cate(), "IntentionToTreat"),
        ("mediation", lambda f: f.policy(estimand=kdpe.IndirectEffect()), "cannot be chosen"),
        ("surrogate", lambda f: f.estimate(kdpe.ATT()), "not an estimand of this design"),
    ],
)
def test_a_cell_with_no_meaning_says_why(design, ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask(fitted(design))


@pytest.mark.parametrize(("design", "column"), [("point", "y"), ("longitudinal", "l2")])
def test_a_subgroup_by_a_later_column_is_refused_or_doubted(design, column):
    fit = fitted(design)
    with pytest.raises(ValueError, match=f"cannot be estimated within values of .*'{column}'"):
        fit.subgroup(f"{column} > 0")
    mask = draw(0)[0]["x2"] > 0
    assert "not causal effects" in str(fit.subgroup(mask.rename(column)).warnings)
    assert "not causal effects" not in str(fit.subgroup(mask).warnings)


def test_the_e_value_of_survival_is_that_of_its_ratio():
    fit = fitted("survival")
    ratio = 1 / fit.estimate(kdpe.SurvivalRatio(at=2)).value
    found = fit.e_value(kdpe.SurvivalDifference(at=2))
    assert found.estimate == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_the_earlier_names_still_work():
    pd.testing.assert_frame_equal(fitted("dose").curve(doses=[0, 1]), fitted("dose").curves([0, 1]))
    pd.testing.assert_frame_equal(fitted("survival").curve(2), fitted("survival").curves(at=2))
    earlier = STUDIES["longitudinal"].fit(covariates=None, baseline=["x1", "x2", "x3"])
    pd.testing.assert_frame_equal(earlier.summary(), fitted("longitudinal").summary())
    with pytest.raises(ValueError, match="Both treatment and treatments"):
        STUDIES["longitudinal"].fit(treatments=["a1", "a2"])


def test_supplied_predictions_keep_the_columns_order_under_a_reference():
    table, base, rng = draw(0)
    table["a"] = coin(rng, table["x3"] + 1)
    table["y"] = base + table["a"] + rng.normal(size=N)
    supplied = {
        "propensity": expit(table["x3"] + 1).to_numpy(),
        "outcome_predictions": np.column_stack([base, base + 1]),
    }
    usual, reverse = (
        kdpe.fit(table, treatment="a", outcome="y", rank=16, reference=level, **supplied)
        for level in (0, 1)
    )
    pd.testing.assert_frame_equal(reverse.predictions(), usual.predictions(), check_like=True)


def test_a_projection_needs_followers_and_compliers_at_every_level():
    table, base, rng = draw(0)
    table["x2"] = 1.0 * (table["x2"] > 0.5)
    table["first"] = coin(rng, 0.6 * table["x3"])
    table["second"] = np.where(table["x2"], 0, coin(rng, 3 * table["first"] - 1.5))
    table["y"] = base + table["second"] + rng.normal(size=N)
    policies = {"never": 0, "always": 1}
    roles = {"treatment": ["first", "second"], "outcome": "y", "policies": policies}
    with pytest.raises(ValueError, match=r"a level of \['x2'\] has no outcome"):
        kdpe.fit_longitudinal(table, **roles, **COMMON).heterogeneity("x2")

    roles = {"instrument": "first", "treatment": "second", "outcome": "y"}
    fit = kdpe.fit_instrument(table, **roles, **COMMON, instrument_learner=LogisticRegression())
    assert "weak at some values of ['x2']" in "".join(fit.heterogeneity("x2").warnings)
    assert not fitted("instrument").heterogeneity("x2").warnings
