"""Each study design over replicates, against a known truth.

The learners are GLMs that miss the effect's heterogeneity, so the flow has work to do.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from tests.helpers import assert_calibrated, ate, quick_fit, quiet_subgroup, study

RUNS = 40


def replicates(make, estimands, **options):
    """For each estimand, its row of the summary in every replicate."""
    tables = [quick_fit(make(s), quiet=True, **options).summary(estimands) for s in range(RUNS)]
    return [[table.iloc[k] for table in tables] for k in range(len(estimands))]


def test_att_and_atc():
    def make(seed):
        table = study(seed)
        return table.assign(y=table["y"] + table["a"] * table["x1"])

    x = np.linspace(-8, 8, 2001)
    shift = np.average(x, weights=stats.norm.pdf(x) * expit(0.7 * x))
    treated, controls = replicates(make, [kdpe.ATT(), kdpe.ATC()])
    assert_calibrated(treated, 1 + shift)
    assert_calibrated(controls, 1 - shift)


def test_missing_outcomes():
    def make(seed):
        table = study(seed)
        seen = np.random.default_rng([1, seed]).random(250) < expit(1 + table["x2"])
        return table.assign(y=table["y"].where(seen))

    assert_calibrated(*replicates(make, [kdpe.ATE()]), 1.0)
    text = str(quick_fit(make(0)))
    assert f"missing in {make(0)['y'].isna().sum()} rows" in text and "250 of 250" in text


def test_sampling_weights():
    def make(seed):
        table = study(seed, n=1000)
        # Selection depends on the outcome, so no regression on the sample alone would do.
        probability = 0.15 + 0.5 * expit(table["x2"] + 0.5 * table["y"])
        kept = np.random.default_rng([1, seed]).random(1000) < probability
        return table.assign(w=1 / probability)[kept].head(250)

    assert_calibrated(*replicates(make, [kdpe.ATE()], weights="w"), 1.0)
    assert np.mean([ate(quick_fit(make(s).drop(columns="w"))).value for s in range(10)]) > 1.15


def test_weights_have_no_scale_and_zero_weights_count_for_nothing():
    table = study().assign(w=np.arange(250) % 3)
    given = {"outcome_predictions": np.zeros((250, 2)), "propensity": 0.5, "weights": "w"}
    other = table.assign(w=1e6 * table["w"], y=table["y"].where(table["w"] > 0, 0.0))
    first, second = (ate(quick_fit(t, **given)) for t in (table, other))
    assert (first.value, first.se) == pytest.approx((second.value, second.se), rel=1e-3)


def test_clusters():
    def make(seed):
        rng = np.random.default_rng(seed)
        site = np.arange(250) // 5
        x1, shock = rng.normal(size=(2, 50))[:, site]
        a = (rng.random(50)[site] < expit(0.7 * x1)) * 1
        x2, noise = rng.normal(size=(2, 250))
        return pd.DataFrame(
            {"x1": x1, "x2": x2, "a": a, "y": a + x1 + shock + 0.5 * noise, "s": site}
        )

    (rows,) = replicates(make, [kdpe.ATE()], cluster="s")
    assert_calibrated(rows, 1.0)
    assert rows[0].se > 1.5 * ate(quick_fit(make(0).drop(columns="s"), quiet=True)).se


def test_three_labelled_arms():
    def make(seed):
        rng = np.random.default_rng(seed)
        x1, x2, noise = rng.normal(size=(3, 250))
        arm = np.argmax(0.4 * np.outer(x1, [0, 1, -1]) + rng.gumbel(size=(250, 3)), axis=1)
        y = arm * (1 + 0.5 * x2) + x1 + noise
        return pd.DataFrame(
            {"x1": x1, "x2": x2, "a": np.array(["none", "low", "high"])[arm], "y": y}
        )

    contrasts = [kdpe.ATE(treated="high", control="none"), kdpe.ATT(treated="low", control="high")]
    high, low = replicates(make, contrasts)
    assert_calibrated(high, 2.0)
    assert_calibrated(low, -1.0)
    fit = quick_fit(make(0))
    assert "ATE(treated=low, control=high)" in fit.summary().index
    with pytest.raises(ValueError, match="say which to compare"):
        fit.estimate(kdpe.ATE())


def test_subgroups():
    fits = [quiet_subgroup(quick_fit(study(seed), quiet=True), "x2 > 0") for seed in range(RUNS)]
    rows = [ate(fit) for fit in fits]
    assert_calibrated(rows, 1 + np.sqrt(2 / np.pi))
    assert np.mean([row.score_solved for row in rows]) > 0.95


def test_subgroups_by_condition_mask_and_column_agree():
    table = study().assign(x2=lambda t: np.where(t["x2"] > 0, "up", "down"))
    fit = quick_fit(table)
    by = fit.summary(kdpe.ATE(), by="x2")
    for where in ("x2 == 'up'", table["x2"] == "up"):
        assert ate(fit.subgroup(where)).value == by.loc[("up", "ATE"), "value"]
    with pytest.raises(ValueError, match="condition on the covariates"):
        fit.subgroup("y > 0")
    with pytest.raises(ValueError, match="within the subgroup x1 > 9"):
        fit.subgroup("x1 > 9")


def variance_effect(density):
    nodes = density.outcome_nodes
    variances = [density.distribution(a) @ nodes**2 - density.mean(a) ** 2 for a in (0, 1)]
    return variances[1] - variances[0]


@pytest.mark.usefixtures("long_flows")
def test_quantiles_and_variances_from_a_learner_that_knows_nothing():
    estimands = [kdpe.QuantileEffect(0.5), kdpe.QuantileEffect(0.8), variance_effect]
    rows = replicates(study, estimands, outcome_learner=DummyRegressor(), rank=8)
    # Y(0) is N(0, 2) and Y(1) is N(1, 3).
    truths = [1, 1 + stats.norm.ppf(0.8) * (3**0.5 - 2**0.5), 1]
    for own, truth in zip(rows, truths, strict=True):
        assert_calibrated(own, truth)
        assert np.mean([row.score_solved for row in own]) > 0.95


def test_a_quantile_inside_an_atom_is_exact():
    table = study()
    fit = quick_fit(table.assign(y=np.maximum(table["y"] - 0.5, 0)))
    with pytest.warns(UserWarning, match="tied values"):
        assert fit.estimate(kdpe.QuantileEffect(0.1)).value == 0


def test_a_function_of_a_discrete_outcomes_levels_is_not_taken_for_a_mean():
    table = study().assign(y=np.random.default_rng(0).poisson(1.2, 250))
    fit = quick_fit(table, covariates=[], outcome_predictions=np.full((250, 2), 1.0))
    among = fit.estimate(lambda d: d.mean(1) / (1 - d.distribution(1) @ (d.outcome_nodes == 0)))
    assert among.value == pytest.approx(table.query("a == 1 and y > 0")["y"].mean(), abs=0.01)


def test_thresholds_interpolate_or_warn():
    table = study()
    fit = quick_fit(table, covariates=[])
    smooth = fit.estimate(lambda d: d.cdf(1, np.array([0.0, 1.0, 2.0])))
    expected = [np.mean(table.query("a == 1")["y"] <= cut) for cut in (0, 1, 2)]
    np.testing.assert_array_less(np.abs(smooth.value - expected), 0.5 * smooth.se)
    with pytest.warns(UserWarning, match="use density.cdf"):
        fit.estimate(lambda d: d.distribution(1) @ (d.outcome_nodes > 1))


def test_thin_arms_are_flagged_in_clusters_and_in_groups():
    table = study().assign(site=np.arange(250) // 5)
    with pytest.warns(UserWarning, match="An arm has only 4 clusters"):
        fit = quick_fit(table.assign(a=table["site"] < 4), cluster="site", propensity=0.08)
    row = ate(fit)
    assert (row.high - row.value) / row.se == pytest.approx(stats.t.ppf(0.975, 3))
    by = quick_fit(study().assign(x2=np.arange(250) < 20)).summary(kdpe.ATE(), by="x2")
    assert ["has only" in text for text in by["warnings"]] == [False, True]


def test_a_mask_from_before_the_table_was_sorted_is_refused():
    table = study()
    with pytest.raises(ValueError, match="different index"):
        quick_fit(table.sort_values("x1")).subgroup(table["x2"] > 0)
