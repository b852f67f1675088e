"""One right model is enough.

The confounder z is kept out of the covariates, so only a supplied or learned probability can
adjust for it.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import kdpe_jax as kdpe
from tests.helpers import ate, quick_fit, quiet_subgroup

N = 2000


def hidden(seed, arms=2):
    """Y(a) is a + z + noise, so each effect of a step is 1."""
    rng = np.random.default_rng(seed)
    z, x, noise = rng.normal(size=(3, N))
    probability = softmax(0.8 * np.outer(z, [0, 1, -1][:arms]), axis=1)
    a = (rng.random((N, 1)) > probability.cumsum(axis=1)).sum(axis=1)
    return pd.DataFrame({"z": z, "x": x, "a": a, "y": a + z + noise}), probability


def blind(table, probability, **options):
    zeros = np.zeros_like(probability)
    given = {
        "covariates": ["x"],
        "outcome_predictions": zeros,
        "propensity": probability,
        "rank": 8,
    }
    return quick_fit(table, quiet=True, **given | options)


def assert_unbiased(tables, truth, bias):
    """The mean of a few runs is within its own error of the truth, which `bias` would not be."""
    values, errors = (np.array([table[key] for table in tables]) for key in ("value", "se"))
    limit = 3 * errors.mean(axis=0) / np.sqrt(len(tables))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - truth), limit)
    np.testing.assert_array_less(limit, bias / 3)


def test_a_supplied_propensity_adjusts_every_kind_of_estimand():
    def tail(density):
        return density.cdf(0, 0.5) - density.cdf(1, 0.5)

    estimands = [kdpe.ATE(), kdpe.ATT(), kdpe.ATC(), kdpe.QuantileEffect(0.5), tail]
    fits = [blind(*hidden(seed)) for seed in range(6)]
    truths = [1, 1, 1, 1, 2 * stats.norm.cdf(0.5 / 2**0.5) - 1]
    assert_unbiased([f.summary(estimands) for f in fits], truths, np.array([0.7] * 4 + [0.17]))
    assert_unbiased([ate(quiet_subgroup(f, "x > 0")) for f in fits], 1, 0.7)
    drawn = fits[0].bootstrap(kdpe.ATE(), replicates=40, progress=False)
    assert drawn.draws.mean() == pytest.approx(drawn.value, abs=0.6 * drawn.se)
    assert drawn.se == pytest.approx(ate(fits[0]).se, rel=0.3)


def test_without_its_learned_parts_the_flow_stays_confounded():
    off = {"log_odds": 0, "inverse_probability": 0}
    fit = blind(*hidden(0), kernel_weights=off)
    assert ate(fit).value > 1.5 and "not doubly" in " ".join(str(fit).split())


def test_three_arms_under_sampling_weights():
    def run(seed):
        table, probability = hidden(seed, arms=3)
        table["w"] = np.where(table["x"] > 0, 3.0, 1.0)
        table["y"] += table["a"] * (table["x"] > 0)
        estimands = [kdpe.ATE(treated=1), kdpe.ATT(treated=2, control=1)]
        return blind(table, probability, weights="w").summary(estimands)

    assert_unbiased([run(seed) for seed in range(8)], 1.75, 0.6)


def test_the_learned_chance_of_a_missing_outcome_adjusts():
    """Only the treatment's learner has the product, and a wide kernel stands no chance of it."""
    product = FunctionTransformer(lambda x: np.column_stack([x, x[:, 0] * x[:, 1] * x[:, -1]]))

    def run(seed, learner):
        rng = np.random.default_rng(seed)
        u, v = rng.choice([-1.0, 1.0], size=(2, N))
        a = rng.integers(2, size=N)
        noise = rng.normal(size=N)
        y = np.where(rng.random(N) < expit(0.8 + 1.2 * a * u * v), a + 2 * u * v + noise, np.nan)
        table = pd.DataFrame({"u": u, "v": v, "a": a, "y": y})
        learners = {"outcome_learner": DummyRegressor(), "treatment_learner": learner}
        return ate(quick_fit(table, quiet=True, propensity=0.5, bandwidth=100, **learners))

    assert_unbiased(
        [run(s, make_pipeline(product, LogisticRegression())) for s in range(8)], 1, 0.7
    )
    assert run(0, DummyClassifier()).value > 1.4


def test_right_predictions_save_the_att_from_a_wrong_propensity():
    def run(seed):
        table, _ = hidden(seed)
        table["y"] += 2 * table["a"] * table["z"]
        mean = np.column_stack([table["z"], 1 + 3 * table["z"]])
        return blind(table, mean, outcome_predictions=mean, propensity=0.5).summary(kdpe.ATT())

    z = np.linspace(-8, 8, 2001)
    shift = 2 * np.average(z, weights=stats.norm.pdf(z) * expit(0.8 * z))
    assert_unbiased([run(seed) for seed in range(6)], 1 + shift, shift)


def test_the_att_of_a_rare_treatment():
    def run(seed):
        rng = np.random.default_rng(seed)
        z, x, noise = rng.normal(size=(3, N))
        probability = expit(np.outer(z - 4, [-1, 1]))
        table = pd.DataFrame({"x": x, "a": rng.binomial(1, probability[:, 1]), "y": z**2 + noise})
        return blind(table, probability).summary(kdpe.ATT())

    # The unadjusted difference is 0.85, and one run's error about 0.2.
    assert abs(np.mean([run(seed)["value"] for seed in range(20)])) < 0.85 / 3


def test_an_interval_that_rests_on_the_propensity_alone_is_about_as_wide_as_aipws():
    table = blind(*hidden(0)).compare()
    assert 0.9 < table.loc["ulfs-kdpe", "se"] / table.loc["aipw", "se"] < 1.3


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"odds": 1}, "some of .*log_odds"),
        (0.5, "must map"),
        ({"covariates": -1}, r"\['covariates'\] must be 0 or more"),
        ({"covariates": "1"}, "must be 0 or more"),
        (dict.fromkeys(["constant", "covariates", "log_odds", "inverse_probability"], 0), "all 0"),
    ],
)
def test_bad_kernel_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        blind(*hidden(0), kernel_weights=weights)
