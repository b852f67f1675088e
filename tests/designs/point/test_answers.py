"""Estimates and their errors on discrete tables, where both have closed forms.

The outcome's learner knows nothing, so the flow does all of the work.
"""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from tests.closed_forms import FINISHED, assert_exact, standardised, stratified_effect
from tests.helpers import ate, quick_fit, stratified, study

TABLE = stratified()
BLIND = {"outcome_learner": DummyRegressor(), "folds": 1, "stop": FINISHED}


@pytest.mark.parametrize(
    ("estimand", "among"),
    [(kdpe.ATE(), True), (kdpe.ATT(), TABLE["a"] == 1), (kdpe.ATC(), TABLE["a"] == 0)],
    ids=["ATE", "ATT", "ATC"],
)
def test_effects_are_the_stratified_ones(estimand, among):
    assert_exact(quick_fit(TABLE, **BLIND), estimand, stratified_effect(TABLE, among=among))


def test_missing_outcomes():
    lost = np.random.default_rng(1).random(560) < 0.05 + 0.1 * (TABLE["g"] + TABLE["a"])
    table = TABLE.assign(y=TABLE["y"].mask(lost))
    fit = quick_fit(table, **BLIND)
    assert_exact(fit, kdpe.ATE(), stratified_effect(table))
    assert f"missing in {lost.sum()} rows" in str(fit) and "560 of 560" in str(fit)


def test_sampling_weights():
    """They depend on the outcome, so no regression on the sample alone would do."""
    table = TABLE.assign(w=1 + (TABLE["y"] > 2) + TABLE.index % 2)
    fit = quick_fit(table, weights="w", **BLIND)
    assert_exact(fit, kdpe.ATE(), stratified_effect(table), weights=table["w"])


def test_weights_have_no_scale_and_zero_weights_count_for_nothing():
    table = study().assign(w=np.arange(250) % 3)
    given = {"outcome_predictions": np.zeros((250, 2)), "propensity": 0.5, "weights": "w"}
    other = table.assign(w=1e6 * table["w"], y=table["y"].where(table["w"] > 0, 0.0))
    first, second = (ate(quick_fit(t, **given)) for t in (table, other))
    assert (first.value, first.se) == pytest.approx((second.value, second.se), rel=1e-3)


def test_clusters():
    """Their errors use the initial residuals, so here the predictions are nearly right."""
    site = TABLE.sort_values(["a", "g"]).index.argsort() // 8
    table = TABLE.assign(site=site, y=TABLE["y"] + np.random.default_rng(1).normal(size=70)[site])
    means = table.groupby(["g", "a"])["y"].mean().unstack().loc[table["g"]].to_numpy()
    options = {"outcome_predictions": means + 1e-3 * means**2, "folds": 1, "stop": FINISHED}
    fit = quick_fit(table, cluster="site", **options)
    assert_exact(fit, kdpe.ATE(), stratified_effect(table), clusters=site)
    assert ate(fit).se > 1.5 * ate(quick_fit(table.drop(columns="site"), **options)).se


def test_three_labelled_arms():
    table = stratified(arms=3).replace({"a": {0: "none", 1: "low", 2: "high"}})
    fit = quick_fit(table, **BLIND)
    pair = {"treated": "high", "control": "none"}
    assert_exact(fit, kdpe.ATE(**pair), stratified_effect(table, **pair))
    pair = {"treated": "low", "control": "high"}
    assert_exact(fit, kdpe.ATT(**pair), stratified_effect(table, among=table["a"] == "low", **pair))
    assert "ATE(treated=low, control=high)" in fit.summary().index
    with pytest.raises(ValueError, match="say which to compare"):
        fit.estimate(kdpe.ATE())


def test_subgroups():
    part = quick_fit(TABLE, **BLIND).subgroup("g > 0")
    assert_exact(part, kdpe.ATE(), stratified_effect(TABLE.query("g > 0")))


def test_subgroups_by_condition_mask_and_column_agree():
    table = study().assign(x2=lambda t: np.where(t["x2"] > 0, "up", "down"))
    fit = quick_fit(table)
    by = fit.summary(kdpe.ATE(), by="x2")
    for where in ("x2 == 'up'", table["x2"] == "up"):
        assert ate(fit.subgroup(where)).value == by.loc[("up", "ATE"), "value"]
    with pytest.raises(ValueError, match="condition on the covariates"):
        fit.subgroup("y > 0")
    with pytest.raises(ValueError, match="subgroup 'x1 > 9' holds no row"):
        fit.subgroup("x1 > 9")
    with pytest.raises(ValueError, match="within the subgroup of chosen rows"):
        fit.subgroup(np.arange(fit._data.rows) == 0)


def variance_effect(density):
    nodes = density.outcome_nodes
    variances = [density.distribution(a) @ nodes**2 - density.mean(a) ** 2 for a in (0, 1)]
    return variances[1] - variances[0]


def stratified_quantile_effect(table, q):
    cells = table.groupby(["g", "a"])["w"].transform("sum")
    weights = table["w"] * table.groupby("g")["w"].transform("sum") / cells
    control, treated = (
        np.quantile(own["y"], q, weights=weights[own.index], method="inverted_cdf")
        for _, own in table.groupby("a")
    )
    return treated - control


def stratified_variance_effect(table):
    control, treated = (
        standardised(table["w"], table["y"] ** 2, table["a"] == arm, table["g"])
        - standardised(table["w"], table["y"], table["a"] == arm, table["g"]) ** 2
        for arm in (0, 1)
    )
    return treated - control


def test_quantiles_and_variances_are_the_stratified_ones_and_their_errors_are_their_slopes():
    """A row's influence is the derivative in its weight."""
    cells = TABLE.groupby(["g", "a"])["y"]
    # Normal scores stand for the noise, so that the table's own quantiles are smooth.
    scores = stats.norm.ppf((cells.rank() - 0.5) / cells.transform("size"))
    y = cells.transform("mean") + (1 + 0.3 * TABLE["a"]) * scores
    table = TABLE.assign(y=y, w=np.sqrt(1 + TABLE["g"]))
    options = {"outcome_predictions": np.zeros((560, 2)), "propensity": 0.5, "stop": FINISHED}
    fit = quick_fit(table, weights="w", **options)
    expected = {kdpe.QuantileEffect(q): stratified_quantile_effect(table, q) for q in (0.5, 0.8)}
    expected[variance_effect] = stratified_variance_effect(table)
    influence = np.array([fit.influence(estimand) for estimand in expected])
    direction = (influence / influence.std(axis=1, keepdims=True)).sum(axis=0)
    up, down = (
        quick_fit(table.assign(w=table["w"] * (1 + step * direction)), weights="w", **options)
        .estimate(list(expected))
        .value
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(influence @ direction / 560, (up - down) / 2e-4, rtol=0.02)
    found = fit.estimate(list(expected))
    np.testing.assert_allclose(found.se, np.linalg.norm(influence, axis=1) / 560)
    # These are only as fine as the grid.
    assert np.all(np.abs(found.value - list(expected.values())) < 0.25 * found.se)
    assert found.score_solved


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
