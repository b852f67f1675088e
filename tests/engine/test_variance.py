"""The textbook's variance and the small-count correction, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import kdpe_jax as kdpe
from tests.engine.studies import N, coin

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
# Trees on their own rows give the cells' means, which leave the flow nothing to do.
SATURATED = {"covariates": ["x"], "folds": 1, "progress": False}
SATURATED |= {"outcome_learner": DecisionTreeRegressor()}
SATURATED |= {"treatment_learner": DecisionTreeClassifier()}


def discrete():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(3, size=N)})
    table["a"] = coin(rng, table["x"] - 1)
    table["l"] = coin(rng, table["a"] - 0.5)
    table["b"] = coin(rng, table["l"] - 0.5)
    table["y"] = table["a"] * table["x"] + table["l"] + table["b"] + rng.normal(size=N)
    return table


def given(table, values, by, **fixed):
    """The mean of `values` given the columns `by`, among rows with the `fixed` values."""
    among = (table[list(fixed)] == pd.Series(fixed)).all(axis=1)
    means = values[among].groupby([table[name] for name in by]).mean()
    return table[by].join(means.rename("mean"), on=by)["mean"]


def assert_variances(fit, estimand, covariates, residuals):
    """An influence function is a part from the covariates plus one from the residuals."""
    for population, expected in ((True, covariates + residuals), (False, residuals)):
        options = {"variance": "influence", "population": population}
        np.testing.assert_allclose(fit.influence(estimand, **options), expected, atol=1e-5)
        found = fit.estimate(estimand, **options)
        assert found.se == pytest.approx(np.sqrt(np.mean(expected**2) / N), rel=1e-5)


def test_the_ate_and_the_att():
    table = discrete()
    fit = kdpe.fit(table, treatment="a", outcome="y", rank=16, **SATURATED)
    a = table["a"]
    propensity = given(table, a, ["x"])
    effects = given(table, table["y"], ["x"], a=1) - given(table, table["y"], ["x"], a=0)
    residuals = table["y"] - given(table, table["y"], ["x", "a"])
    weights = a / propensity - (1 - a) / (1 - propensity)
    assert_variances(fit, kdpe.ATE(), effects - effects.mean(), weights * residuals)

    # Hahn (1998). For the rows at hand, it is fixed who was treated.
    spread = (effects - effects[a == 1].mean()) / a.mean()
    of_outcomes = propensity * weights * residuals / a.mean()
    assert_variances(fit, kdpe.ATT(), a * spread, of_outcomes)


def test_a_sequence_of_treatments():
    table = discrete()
    roles = {"treatment": ["a", "b"], "time_varying": [[], ["l"]], "outcome": "y"}
    fit = kdpe.fit_longitudinal(table, **roles, policies={"never": 0, "always": 1}, **SATURATED)
    later = given(table, table["y"], ["x", "l"], a=1, b=1)
    first = given(table, later, ["x"], a=1)
    weights = table["a"] / given(table, table["a"], ["x"])
    both = weights * table["b"] / given(table, table["b"], ["x", "l"], a=1)
    residuals = weights * (later - first) + both * (table["y"] - later)
    assert_variances(fit, kdpe.ArmMean("always"), first - first.mean(), residuals)


def test_a_risk():
    table = discrete().assign(event=1)
    table["time"] = 1 + (table["y"] > 1.5)
    risks = {a: given(table, table["time"] == 1, ["x"], a=a) for a in (0, 1)}
    propensity = given(table, table["a"], ["x"])
    fit = kdpe.fit_survival(
        table.assign(event=1 * (table["time"] == 1)),
        treatment="a",
        time="time",
        event="event",
        covariates=["x"],
        outcome_predictions={a: pd.DataFrame({1: -np.log(1 - risks[a])}) for a in (0, 1)},
        propensity=propensity.to_numpy(),
        progress=False,
    )
    residuals = table["a"] / propensity * ((table["time"] == 1) - risks[1])
    assert_variances(fit, kdpe.Risk(1, at=1), risks[1] - risks[1].mean(), residuals)


def test_no_events_give_about_the_exact_interval_in_every_design():
    """Clopper and Pearson's upper limit for no events in m rows is 1 - 0.025^(1 / m)."""
    table = discrete()
    table["y"] = table["a"] * table["b"]
    exact = 1 - 0.025 ** (1 / (table["a"] == 0).sum())
    common = {"outcome": "y", "covariates": ["x"], "progress": False}
    common |= {"outcome_learner": DecisionTreeRegressor(), "treatment_learner": DummyClassifier()}
    policies = {"none": 0, "all": 1}
    # The mediator's weights across the arms are wild, but the arm's own mean does not use them.
    table["m"] = 3 * table["a"] + np.random.default_rng(1).normal(size=N)
    mediated = common | {"treatment_learner": LogisticRegression(), "covariates": []}
    for fit, level in [
        (kdpe.fit(table, treatment="a", rank=16, **common), 0),
        (kdpe.fit_longitudinal(table, treatment=["a"], policies=policies, **common), "none"),
        (kdpe.fit_mediation(table, treatment="a", mediators="m", **mediated), 0),
    ]:
        assert 1.96 * fit.estimate(kdpe.ArmMean(level)).se == pytest.approx(exact, rel=0.03)
