"""The bounds on an omitted confounder U, in populations where its strength is known exactly.

Each table lists every kind of subject, weighted by their probability. The learners are saturated,
so a fit without U is exactly the parameter that adjusting for the rest would identify.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import kdpe_jax as kdpe
from kdpe_jax.analyses._sensitivity import _understated
from tests.designs.survival.studies import quick_fit, tangled
from tests.engine.studies import COMMON, N, draw, fitted

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
SATURATED = {"weights": "w", "covariates": ["x"], "folds": 1, "progress": False}
TREES = {"outcome_learner": DecisionTreeRegressor(), "treatment_learner": DecisionTreeClassifier()}


def population(**probabilities):
    """Binary columns, each with its probability given the earlier ones, and some copies."""
    table = pd.DataFrame(
        itertools.product((0, 1), repeat=len(probabilities)), columns=probabilities
    )
    table["w"] = 1.0
    for name, probability in probabilities.items():
        table["w"] *= np.where(table[name], probability(table), 1 - probability(table))
    return pd.concat([table] * (400 // len(table)), ignore_index=True)


def mean(table, values):
    return np.average(values, weights=table["w"])


def given(table, values, by, **fixed):
    """E[values | by], in each row. Columns that are `fixed` are set to that value."""
    rows = table.assign(total=table["w"] * values)
    for name, value in fixed.items():
        rows = rows[rows[name] == value]
    sums = rows.groupby(by)[["total", "w"]].sum()
    return table[by].join((sums["total"] / sums["w"]).rename("mean"), on=by)["mean"]


def inverse(table, name, value, by):
    return (table[name] == value) / given(table, table[name] == value, by)


def assert_bounded(found, table, truth, stages, least_share):
    """Each stage is a residual, its regression's columns, and its weight without U and with it."""
    scale = outcome = odds = 0
    for residual, columns, short, long in stages:
        scale += np.sqrt(mean(table, residual**2) * mean(table, short**2))
        explained = given(table, residual, [*columns, "u"])
        outcome = max(outcome, mean(table, explained**2) / mean(table, residual**2))
        odds = max(odds, mean(table, (long - short) ** 2) / mean(table, short**2))
    estimate = found.bounds(0, 0)["lower"]
    bounds = found.bounds(outcome, odds / (1 + odds))
    assert bounds["upper"] - estimate == pytest.approx(np.sqrt(outcome * odds) * scale, rel=1e-4)
    # The bias is a fair share of the bound, which is therefore not empty.
    assert least_share < abs(truth - estimate) / (bounds["upper"] - estimate) <= 1


def test_sequential_regressions():
    table = population(
        x=lambda t: 0.5,
        u=lambda t: 0.5,
        a1=lambda t: expit(0.5 * t.x + t.u - 0.8),
        l=lambda t: expit(t.a1 + t.u - 1),
        a2=lambda t: expit(0.5 * t.l + t.a1 + t.u - 1.2),
        noise=lambda t: 0.5,
    )
    table["y"] = table.x + table.l + table.a2 + 1.5 * table.u + table.noise
    truth = 1 + np.mean(expit([0, 1]) - expit([-1, 0]))
    fit = kdpe.fit_longitudinal(
        table,
        treatment=["a1", "a2"],
        time_varying=[[], ["l"]],
        outcome="y",
        policies={"never": 0, "always": 1},
        **SATURATED | TREES,
    )

    def weights(a, *hidden):
        first = inverse(table, "a1", a, ["x", *hidden])
        return first, first * inverse(table, "a2", a, ["x", "a1", "l", *hidden])

    history = ["x", "a1", "l", "a2"]
    last = (table.y - given(table, table.y, history)) * (table.a1 == table.a2)
    short = weights(1)[1] - weights(0)[1]
    stages = [(last, history, short, weights(1, "u")[1] - weights(0, "u")[1])]
    for a in (0, 1):
        later = given(table, table.y, history[:3], a2=a)
        residual = (later - given(table, later, history[:2])) * (table.a1 == a)
        stages.append((residual, history[:2], weights(a)[0], weights(a, "u")[0]))
    assert_bounded(fit.sensitivity(), table, truth, stages, least_share=0.4)


def test_mediation():
    table = population(
        x=lambda t: 0.5,
        u=lambda t: 0.5,
        a=lambda t: expit(0.5 * t.x - 0.2),
        m=lambda t: expit(t.a + 1.5 * t.u - 1.2),
        noise=lambda t: 0.5,
    )
    table["y"] = table.x + table.a + table.m + 1.5 * table.u + table.noise
    truth = np.mean(expit([-0.2, 1.3]) - expit([-1.2, 0.3]))
    fit = kdpe.fit_mediation(table, treatment="a", mediators="m", outcome="y", **SATURATED | TREES)

    def weights(*hidden):
        treated = inverse(table, "a", 1, ["x", *hidden])
        laws = [given(table, table.m, ["x", *hidden], a=a) for a in (0, 1)]
        ratio = np.where(table.m, laws[0] / laws[1], (1 - laws[0]) / (1 - laws[1]))
        return treated * (1 - ratio), treated - inverse(table, "a", 0, ["x", *hidden])

    fitted = given(table, table.y, ["x", "m"], a=1)
    stages = [
        ((table.y - fitted) * table.a, ["x", "a", "m"], weights()[0], weights("u")[0]),
        (fitted - given(table, fitted, ["x", "a"]), ["x", "a"], weights()[1], weights("u")[1]),
    ]
    assert_bounded(fit.sensitivity(), table, truth, stages, least_share=0.15)


@pytest.mark.parametrize("estimand", [kdpe.RiskDifference(at=2), kdpe.RMSTDifference(at=3)])
def test_hazards_under_censoring(estimand):
    """Events come at the times 1 and 2, censoring between them, and the study ends at 3."""

    def hazard(t):
        return expit(0.5 * t.x - 0.5 * t.a + 1.5 * t.u - 1.5)

    table = population(
        x=lambda t: 0.5,
        u=lambda t: 0.5,
        a=lambda t: expit(0.5 * t.x + t.u - 0.8),
        first=hazard,
        second=hazard,
        lost=lambda t: 0.2 + 0.3 * t.x,
    )
    uncensored = np.where(table["first"], 1, np.where(table["second"], 2, 3))
    table["time"] = np.minimum(uncensored, np.where(table["lost"], 1.5, 3))
    table["event"] = 1 * (table["time"].isin([1, 2]))
    outcome = 1.0 * (uncensored <= 2 if isinstance(estimand, kdpe.RiskDifference) else uncensored)
    effects = given(table, outcome, ["x", "u"], a=1) - given(table, outcome, ["x", "u"], a=0)

    def cumulative(a):
        alive = {t: given(table, uncensored > t, ["x"], a=a) for t in (1, 2)}
        return -np.log(pd.DataFrame(alive))

    followed = -np.log(pd.DataFrame({1.5: 0.8 - 0.3 * table.x}))
    fit = kdpe.fit_survival(
        table,
        treatment="a",
        time="time",
        event="event",
        outcome_predictions={a: cumulative(a) for a in (0, 1)},
        censoring_predictions=dict.fromkeys((0, 1), followed),
        propensity=given(table, table.a, ["x"]).to_numpy(),
        covariates=["x"],
        weights="w",
    )
    short, long = (
        inverse(table, "a", 1, by) - inverse(table, "a", 0, by) for by in (["x"], ["x", "u"])
    )
    stage = outcome - given(table, outcome, ["x", "a"]), ["x", "a"], short, long
    assert_bounded(fit.sensitivity(estimand), table, mean(table, effects), [stage], least_share=0.9)


def test_there_is_no_bound_under_delayed_entry():
    with pytest.raises(ValueError, match="no valid bound under delayed entry"):
        quick_fit(tangled(), entry="entry").sensitivity()


def test_the_late_is_bounded_by_the_ends_of_its_two_parts():
    table = population(
        x=lambda t: 0.5,
        u=lambda t: 0.5,
        z=lambda t: expit(0.5 * t.x + 0.6 * t.u - 0.5),
        complies=lambda t: 0.7,
        keen=lambda t: 0.3 + 0.4 * t.u,
        noise=lambda t: 0.5,
    )
    table["a"] = np.where(table.complies, table.z, table.keen)
    table["y"] = table.x + table.a + table.u + table.noise
    learners = TREES | {"instrument_learner": DecisionTreeClassifier()}
    fit = kdpe.fit_instrument(
        table, instrument="z", treatment="a", outcome="y", **SATURATED | learners
    )
    short, long = (
        inverse(table, "z", 1, by) - inverse(table, "z", 0, by) for by in (["x"], ["x", "u"])
    )
    for column, part in (("y", kdpe.IntentionToTreat()), ("a", kdpe.FirstStage())):
        stage = table[column] - given(table, table[column], ["x", "z"]), ["x", "z"], short, long
        assert_bounded(fit.sensitivity(part), table, 0.7, [stage], least_share=0.9)

    top = fit.sensitivity(kdpe.IntentionToTreat()).bounds(0.5, 0.05)
    bottom = fit.sensitivity(kdpe.FirstStage()).bounds(0.5, 0.05)
    late = fit.sensitivity().bounds(0.5, 0.05)
    assert late["lower"] == pytest.approx(top["lower"] / bottom["upper"])
    assert late["upper"] == pytest.approx(top["upper"] / bottom["lower"])
    assert late["lower"] < 1 < late["upper"]
    assert fit.sensitivity().bounds(1, 0.9)["upper"] == np.inf


def test_a_shrunken_learner_does_not_make_a_shift_look_robust():
    """A normal dose of unit variance, shifted by d, has weights of variance exp(d^2) - 1."""
    table, base, rng = draw(0)
    table["a"] = 0.4 * table["x3"] + rng.normal(size=N)
    table["y"] = base + 0.3 * table["a"] + rng.normal(size=N)
    policies = {"up": lambda table, column: table[column] + 0.1}
    options = COMMON | {"treatment_learner": LogisticRegression(C=1e-4), "policies": policies}
    fit = kdpe.fit_dose(table, treatment="a", outcome="y", **options)
    found = fit.sensitivity(benchmarks="x3")
    widest = found.bounds(outcome=1, treatment=0.5)
    # With residuals of unit variance, the bias is then at most nu.
    assert (widest["upper"] - widest["lower"]) / 2 == pytest.approx(np.expm1(0.01) ** 0.5, rel=0.2)
    assert "shrunk the weights" in str(found.warnings)
    assert "shrunk" not in str(fitted("dose").sensitivity(benchmarks="x3").warnings)


def test_a_benchmark_that_cannot_explain_its_own_change_is_doubted():
    changes = {"outcome": 0.7, "treatment": [0.0, 0.2], "change": 0.2}
    (text,) = _understated(pd.DataFrame(changes, ["weak", "fair"]), scale=0.5, se=0.03)
    assert "Omitting weak" in text
