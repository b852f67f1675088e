"""Few events, the warnings about bias with their remedies, and the bootstrap under poor overlap."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyClassifier

import kdpe_jax as kdpe
from tests.closed_forms import assert_bootstrap_is_linear
from tests.helpers import ate, quick_fit, quiet_subgroup, study


def with_events(count):
    table = study(binary=True)
    controls = table.index[table["a"] == 0]
    table.loc[controls, "y"] = (np.arange(len(controls)) < count) * 1
    return table, len(controls)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("flipped", [False, True])
def test_few_events_give_about_the_exact_interval(count, flipped):
    table, rows = with_events(count)
    table["y"] = 1 - table["y"] if flipped else table["y"]
    fit = quick_fit(table, quiet=True, outcome_learner=DummyClassifier(), propensity=0.5)
    row = fit.summary(kdpe.ArmMean(0)).iloc[0]
    far = 1 - row.low if flipped else row.high
    assert 0.85 < far / stats.beta.ppf(0.975, count + 1, rows - count) < 1.5


def test_no_events_in_a_subgroup_a_bootstrap_or_a_count():
    table, rows = with_events(0)
    exact = 1 - 0.025 ** (1 / rows)
    fit = quick_fit(table, binary=True, quiet=True)
    with pytest.warns(UserWarning, match="has no events"):
        drawn = fit.bootstrap(kdpe.ArmMean(0), replicates=100, progress=False)
    assert drawn.ci[0] <= 0 and drawn.ci[1] > 0.7 * exact

    table["y"] *= table["x2"] > 0
    part = quiet_subgroup(quick_fit(table, binary=True, quiet=True), "x2 <= 0")
    sizes = table.query("x2 <= 0")["a"].value_counts()
    assert ate(part).low < -3 / sizes.max() and ate(part).high > 3 / sizes.max()
    methods = part.compare()
    assert (methods["se"] > 1.5 / sizes.max()).all() and methods["warnings"].str.contains(
        "no events"
    ).all()

    costs = with_events(0)[0].assign(y=lambda t: t["y"] * (100 + 10 * t["x1"]))
    row = quick_fit(costs, quiet=True).summary(kdpe.ArmMean(0)).iloc[0]
    assert row.high - row.value > 80 * exact


def test_one_event_gives_every_method_a_wide_ratio():
    methods = quick_fit(with_events(1)[0], binary=True, quiet=True).compare(kdpe.RiskRatio())
    assert (methods["se"] / methods["value"] > 1).all()


def test_the_unsolved_scores_remedy_works():
    table = study()
    wrong = {"outcome_predictions": np.zeros((250, 2))}
    stop = re.search(r"stop=(\S+),", ate(quick_fit(table, stop=1e3, **wrong)).warnings)[1]
    assert ate(quick_fit(table, stop=float(stop), **wrong)).score_solved


def tangled():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(640, 12))
    product = x[:, 3] * x[:, 7]
    a = rng.binomial(1, expit(product))
    y = a + product + x[:, 0] + rng.normal(size=640)
    return pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)


def test_a_pattern_that_both_learners_miss_is_named_and_its_remedies_work():
    table = tangled()
    row = ate(quick_fit(table))
    assert row.low > 1 and re.search("may be biased.*both miss a pattern in x3, x7", row.warnings)
    added = ate(quick_fit(table.assign(both=table["x3"] * table["x7"]), quiet=True))
    assert added.low < 1 < added.high and "biased" not in added.warnings
    tuned = ate(quick_fit(table, bandwidth="tune"))
    assert abs(tuned.value - 1) < 0.25 * (row.value - 1) and "biased" not in tuned.warnings


def test_the_bootstrap_follows_the_influence_under_poor_overlap():
    fit = quick_fit(kdpe.dgps.DGP2().table(250), binary=True, quiet=True)
    with pytest.warns(UserWarning, match="Poor overlap"):
        assert_bootstrap_is_linear(fit, kdpe.ATE())


def test_imagined_events_are_like_the_seen_ones():
    """In their sampling weight, in how they cluster, and in size whatever their sign."""
    table = study().assign(a=np.arange(250) % 2, site=np.arange(250) // 5)
    cases = table.assign(y=(table.index < 24) * 1, w=np.where(table.index < 24, 0.05, 1))
    options = {"quiet": True, "propensity": 0.5, "outcome_learner": DummyClassifier()}
    ratio = quick_fit(cases, weights="w", covariates=[], **options).summary(kdpe.RiskRatio())
    assert (ratio["se"] / ratio["value"]).item() == pytest.approx(np.sqrt(2 / 12), rel=0.25)

    sites = table.assign(a=table["site"] % 2, y=(table["site"] % 6 == 1) * 1)
    row = quick_fit(sites, cluster="site", **options).summary(kdpe.ArmMean(0)).iloc[0]
    assert 0.85 < row.high / (1 - 0.025 ** (1 / 25)) < 1.5

    signed = table.assign(y=table["a"] * np.resize([1, 1, -1, -1], 250))
    row = quick_fit(signed, quiet=True, propensity=0.5).summary(kdpe.ArmMean(0)).iloc[0]
    assert 0.85 < (row.high - row.value) / (1 - 0.025 ** (1 / 125)) < 1.5
