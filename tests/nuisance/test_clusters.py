"""Confounders that are nested in the clusters, and the variance under clusters and repeats."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold, KFold

import kdpe_jax as kdpe
from kdpe_jax.nuisance._folds import deal, matched_sets
from kdpe_jax.tables import read_outcomes
from kdpe_jax.tables._frames import Columns
from tests.closed_forms import assert_bootstrap_is_linear
from tests.helpers import ate, quick_fit, study

WARD = np.arange(250) % 50


def wards(seed):
    """Fifty wards, two to a hospital. A ward's habits move both treatment and outcome."""
    rng = np.random.default_rng(seed)
    habit = rng.normal(size=50)[WARD]
    (x1, noise) = rng.normal(size=(2, 250))
    a = (rng.random(250) < expit(habit)) * 1
    columns = {"x1": x1, "ward": pd.Categorical(WARD), "hospital": WARD // 2, "a": a}
    return pd.DataFrame(columns | {"y": a + x1 + 2 * habit + noise})


def test_a_nested_confounder_is_adjusted_for():
    """The outcome is its ward's habit plus the effect, so any ward left unlearned would show."""
    table = wards(0)
    habit = table.groupby(WARD)["a"].transform("mean")
    table["y"] = table["a"] + table["x1"] + 4 * habit
    assert ate(quick_fit(table, cluster="hospital", quiet=True)).value == pytest.approx(1, abs=0.02)
    assert ate(quick_fit(table.drop(columns="ward"), cluster="hospital", quiet=True)).low > 1.5


def test_it_may_be_indicators_or_the_cluster_itself_by_number():
    table = wards(0).drop(columns="hospital").assign(ward=WARD)
    own = quick_fit(table, covariates=["x1", "ward"], cluster="ward", quiet=True)
    flags = quick_fit(table.join(pd.get_dummies(WARD)), cluster="ward", quiet=True)
    pd.testing.assert_frame_equal(own.predictions(), flags.predictions(), atol=1e-6)
    assert own.learners().loc["outcome", "loss"].iloc[0] < 2  # It is 5 if wards are not learned.
    assert "spread over the folds" in " ".join(str(own).split())


@pytest.mark.parametrize("roles", [{}, {"cluster": "hospital"}])
def test_a_matched_pair_is_never_held_out_together(roles):
    table = wards(0).assign(ward=pd.Categorical(np.arange(250) // 2), hospital=np.arange(250) // 50)
    data = read_outcomes(
        Columns(table), {"treatment": "a", "outcome": "y"} | roles, ["x1", "ward"]
    ).screened()
    fold = deal(data, data.observed, 5, np.random.default_rng(0))
    assert np.all(fold[::2] != fold[1::2]) and set(np.bincount(fold)) == {50}
    assert "100% of rows are in levels of at most" in next(matched_sets(data))


def test_a_paired_cluster_trial_keeps_its_clusters_whole_despite_a_crossover():
    table = wards(0).assign(pair=pd.Categorical(WARD // 2), a=(WARD % 2) | (np.arange(250) == 0))
    roles = {"treatment": "a", "outcome": "y", "cluster": "ward"}
    data = read_outcomes(Columns(table), roles, ["x1", "pair"]).screened()
    fold = deal(data, data.observed, 5, np.random.default_rng(0))
    assert (pd.Series(fold).groupby(WARD).nunique() == 1).all()


def test_one_dominant_cluster_or_weight_is_warned_of():
    table = study().assign(big=np.maximum(np.arange(250) // 2, 84))
    for role, values in (
        ("cluster", table["big"]),
        ("weights", np.where(table.index == 3, 999, 1)),
    ):
        with pytest.warns(kdpe.KDPEWarning) as caught:
            quick_fit(table.assign(big=values), **{role: "big"})
        assert "most of its weight in about" in str(caught.pop(kdpe.IntervalWarning).message)


def test_the_users_folds_are_checked_against_the_clusters():
    with pytest.warns(kdpe.KDPEWarning, match="holds out whole levels of ward"):
        quick_fit(wards(0), cluster="hospital", folds=GroupKFold())
    with pytest.warns(kdpe.KDPEWarning, match="splits clusters of 'hospital'"):
        quick_fit(wards(0).drop(columns="ward"), cluster="hospital", folds=KFold())
    with pytest.raises(ValueError, match="'ward' has levels that each hold only one level"):
        quick_fit(wards(0).assign(a=WARD % 2), cluster="hospital")


def test_weights_and_a_propensity_may_be_covariates_too():
    table = study().assign(w=1 + np.arange(250) % 2, p=lambda t: expit(0.7 * t["x1"]))
    options = {"weights": "w", "propensity": "p", "quiet": True}
    shared = quick_fit(table, covariates=["x2", "w", "p"], **options)
    copied = quick_fit(table.assign(u=table["w"], v=table["p"]).drop(columns="x1"), **options)
    assert ate(shared).value == pytest.approx(ate(copied).value)


def test_the_bootstrap_resamples_whole_clusters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"ward": WARD, "a": WARD % 2, "y": rng.normal(size=50)[WARD]})
    table["y"] += 0.3 * rng.normal(size=250)
    fit = quick_fit(table, cluster="ward", propensity=0.5, outcome_predictions=np.zeros((250, 2)))
    assert_bootstrap_is_linear(fit, kdpe.ATE(), clusters=WARD)


def test_repeats_add_the_variance_of_their_mean():
    table = study().assign(x3=np.random.default_rng(0).normal(size=250))
    fit = quick_fit(table, repeats=3, outcome_learner=LinearRegression())
    parts = [fit.predictions(repeat=k) for k in range(3)]
    alone = pd.DataFrame(
        ate(quick_fit(table, outcome_predictions=p["outcome"], propensity=p["propensity"]))
        for p in parts
    )
    between = alone["value"].var() / 3
    assert ate(fit).value == pytest.approx(alone["value"].mean(), rel=1e-9) and between > 1e-6
    assert ate(fit).se ** 2 - np.mean(alone["se"] ** 2) == pytest.approx(between, rel=1e-4)
