"""One right model is enough.

The confounder g is kept out of the covariates, so only a supplied or learned probability can
adjust for it. Each probability is its cell's own frequency, so the answer is the stratified one.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import kdpe_jax as kdpe
from tests.closed_forms import FINISHED, standardised, stratified_effect
from tests.helpers import ate, quick_fit, stratified

TABLE = stratified().assign(w=1.0)


def frequencies(table):
    cells = table.groupby(["g", "a"])["w"].sum().unstack()
    return cells.div(cells.sum(axis=1), axis=0).loc[table["g"]].to_numpy()


def cell_means(table):
    return table.groupby(["g", "a"])["y"].mean().unstack().loc[table["g"]].to_numpy()


def blind(table, **options):
    probability = frequencies(table)
    given = {"outcome_predictions": 0 * probability, "propensity": probability}
    return quick_fit(table, covariates=[], weights="w", quiet=True, **given | options)


def assert_adjusted(fit, estimand, expected, *, within):
    found = fit.summary(estimand).iloc[0]
    assert found.value == pytest.approx(expected, abs=within * found.se)


@pytest.mark.parametrize(
    ("options", "within"), [({"stop": FINISHED}, 0.02), ({}, 0.5)], ids=["finished", "default"]
)
def test_a_supplied_propensity_adjusts_every_effect(options, within):
    fit = blind(TABLE, **options)
    for estimand, among in (
        (kdpe.ATE(), True),
        (kdpe.ATT(), TABLE["a"] == 1),
        (kdpe.ATC(), TABLE["a"] == 0),
    ):
        expected = stratified_effect(TABLE, among=among)(TABLE["w"])
        assert_adjusted(fit, estimand, expected, within=within)


def test_it_adjusts_a_distribution_and_a_subgroup_too():
    fit = blind(TABLE, stop=FINISHED)
    inverse = 1 / frequencies(TABLE)[TABLE.index, TABLE["a"]]
    control, treated = (
        np.quantile(own["y"], 0.5, weights=inverse[own.index], method="inverted_cdf")
        for _, own in TABLE.groupby("a")
    )
    # These are only as fine as the grid.
    assert_adjusted(fit, kdpe.QuantileEffect(0.5), treated - control, within=0.5)
    below = standardised(TABLE["w"], TABLE["y"] <= 2, TABLE["a"] == 1, TABLE["g"])
    assert_adjusted(fit, lambda density: density.cdf(1, 2.0), below, within=0.5)
    inside = TABLE["g"] > 0
    expected = stratified_effect(TABLE[inside])(TABLE["w"][inside])
    assert_adjusted(fit.subgroup(inside), kdpe.ATE(), expected, within=0.02)


def test_an_estimand_that_weighs_rows_gets_flows_with_its_own_representer():
    """A policy treats where `z` is 1, which is just where treating helps. No feature holds `z`."""
    z = TABLE.index % 2
    table = TABLE.assign(y=TABLE["y"] + 4 * (TABLE["a"] == z) * (1 + TABLE["g"]))
    fit = blind(table, stop=FINISHED)

    def value(density):
        return density.weights @ density.outcome_mean[np.arange(len(z)), z.to_numpy()]

    followed = table["y"].where(table["a"] == z).groupby([z, table["g"]]).transform("mean")
    found = fit.estimate(value)
    assert found.score_solved and found.value == pytest.approx(followed.mean(), abs=0.02 * found.se)
    assert abs(value(fit.density) - found.value) > 4 * found.se
    assert fit.trace(value)["estimate"].iloc[-1] == pytest.approx(found.value)
    resampled = fit.bootstrap([value, kdpe.ATE()], replicates=20, progress=False)
    assert resampled.draws[:, 0].mean() == pytest.approx(found.value, abs=found.se)
    # One that weighs all rows alike is read from the same density as the built-in ones.
    difference = fit.estimate(lambda density: density.mean(1) - density.mean(0))
    assert difference.value == pytest.approx(ate(fit).value, rel=1e-12)


def test_what_only_the_propensity_explains_counts_one_and_a_half_times_in_the_error():
    means = cell_means(TABLE)
    own = means[TABLE.index, TABLE["a"]]
    explained = own - TABLE.groupby("a")["y"].transform("mean")
    inverse = (2 * TABLE["a"] - 1) / frequencies(TABLE)[TABLE.index, TABLE["a"]]
    terms = inverse * (TABLE["y"] - own + 1.5 * explained) + means @ [-1, 1]
    assert ate(blind(TABLE, stop=FINISHED)).se == pytest.approx(terms.sem(ddof=0), rel=0.02)


def test_without_its_learned_parts_the_flow_stays_confounded():
    fit = blind(TABLE, kernel_weights={"log_odds": 0, "inverse_probability": 0}, stop=FINISHED)
    unadjusted = TABLE.groupby("a")["y"].mean() @ [-1, 1]
    assert_adjusted(fit, kdpe.ATE(), unadjusted, within=0.02)
    assert unadjusted - stratified_effect(TABLE)(TABLE["w"]) > 3 * ate(fit).se
    assert "not doubly" in " ".join(str(fit).split())


def test_three_arms_under_sampling_weights():
    table = stratified(arms=3).assign(w=lambda t: 1.0 + 2 * (t["y"] > 3))
    fit = blind(table, stop=FINISHED)
    assert_adjusted(fit, kdpe.ATE(treated=1), stratified_effect(table)(table["w"]), within=0.02)
    pair = {"treated": 2, "control": 1}
    expected = stratified_effect(table, among=table["a"] == 2, **pair)(table["w"])
    assert_adjusted(fit, kdpe.ATT(**pair), expected, within=0.02)


def test_the_learned_chance_of_a_missing_outcome_adjusts():
    """Only the treatment's learner has the product, and a wide kernel stands no chance of it."""
    cells = itertools.product([-1.0, 1.0], [-1.0, 1.0], [0, 1], range(70))
    table = pd.DataFrame(cells, columns=["u", "v", "a", "place"]).eval("g = u * v")
    y = table["a"] + 2 * table["g"] + np.random.default_rng(0).normal(size=560)
    table["y"] = y.where(table["place"] < 49 + 14 * table["a"] * table["g"])
    expected = stratified_effect(table)(np.ones(560))
    options = {"covariates": ["u", "v"], "propensity": 0.5, "bandwidth": 1e4, "stop": FINISHED}
    options |= {"outcome_learner": DummyRegressor(), "folds": 1, "quiet": True}
    product = FunctionTransformer(lambda x: np.column_stack([x, x[:, 0] * x[:, 1] * x[:, -1]]))
    learner = make_pipeline(product, LogisticRegression(C=np.inf, tol=1e-8))
    fit = quick_fit(table, treatment_learner=learner, **options)
    assert_adjusted(fit, kdpe.ATE(), expected, within=0.02)
    assert ate(quick_fit(table, treatment_learner=DummyClassifier(), **options)).low > expected


def test_right_predictions_save_the_att_from_a_wrong_propensity():
    fit = blind(TABLE, outcome_predictions=cell_means(TABLE), propensity=0.5, stop=FINISHED)
    expected = stratified_effect(TABLE, among=TABLE["a"] == 1)(TABLE["w"])
    assert_adjusted(fit, kdpe.ATT(), expected, within=0.02)


def test_an_interval_that_rests_on_the_propensity_alone_is_about_as_wide_as_aipws():
    centred = TABLE.assign(y=TABLE["y"] - TABLE.groupby("a")["y"].transform("mean"))
    table = blind(centred).compare()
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
        blind(TABLE, kernel_weights=weights)
