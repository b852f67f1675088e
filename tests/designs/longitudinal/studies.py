"""Small studies over time whose answers are known without the library."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

GLM = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
STATIC = {"always": 1, "never": 0}
PERIODS = 1, 2, 3
WIDE = {
    "treatments": ["A1", "A2", "A3"],
    "baseline": ["W"],
    "time_varying": [["L1"], ["L2"], ["L3"]],
}
EVENTS = WIDE | {
    role: [f"{x}{t}" for t in PERIODS]
    for role, x in zip(("censored", "competing", "event"), "CDY", strict=True)
}
LONG = {"treatments": "A", "baseline": ["W"], "time_varying": ["L"], "person": "id", "period": "t"}
LONG |= {"censored": "C", "competing": "D", "event": "Y"}


def high(w, level, treated):
    return expit(-0.3 + 0.8 * w + 1.2 * level - 1.4 * treated)


def hazards(level, treated):
    """Of the competing event, then of the event."""
    return 0.04 + 0.06 * level, expit(-2.2 + 1.8 * level - 0.8 * treated)


def cohort(seed=0, n=600):
    """Binary covariates, censoring and two events. Cells are blank once a person has left."""
    rng = np.random.default_rng(seed)

    def draw(probability):
        return 1.0 * (rng.random(n) < probability)

    table = {"W": draw(0.5)}
    level = 0
    treated = 0
    gone = np.zeros(n, bool)
    for t in PERIODS:
        level = draw(high(table["W"], level, treated))
        treated = draw(expit(-0.9 + 1.3 * level + 0.9 * treated))
        now = level, treated, draw(0.03 + 0.08 * level), *map(draw, hazards(level, treated))
        for name, values in zip("LACDY", now, strict=True):
            table[f"{name}{t}"] = np.where(gone, np.nan, values)
            gone |= (name in "CDY") & (values == 1)
    return pd.DataFrame(table)


def true_risks(rule):
    """By each period, summing over every path of the covariates. `rule` maps L to a treatment."""
    risks = np.zeros(3)
    for w, *levels in itertools.product((0, 1), repeat=4):
        mass = 0.5
        free = 1.0
        shares = []
        before = (0, 0)
        for level in levels:
            probability = high(w, *before)
            mass *= probability if level else 1 - probability
            rival, hazard = hazards(*(before := (level, rule(level))))
            shares.append(free * (1 - rival) * hazard)
            free *= (1 - rival) * (1 - hazard)
        risks += mass * np.cumsum(shares)
    return risks


def when_high(table, column):
    return table[column.replace("A", "L")] == 1


def lengthened(table):
    long = pd.wide_to_long(table.assign(id=table.index + 100), list("LACDY"), "id", "t")
    return long.reset_index().dropna(subset="A")


def quick_fit(table, roles=EVENTS, **options):
    learners = GLM | {"censoring_learner": LogisticRegression()}
    given = learners | {"policies": STATIC, "folds": 2, "progress": False} | options
    return kdpe.fit_longitudinal(table, **roles | given)


def doses(seed=0, n=600):
    """E[Y(a)] is 1 + a - a^2 / 4, and the dose has mean 0 and variance 1.25."""
    x2, noise, error = np.random.default_rng(seed).normal(size=(3, n))
    a = 0.5 * x2 + noise
    return pd.DataFrame({"x2": x2, "a": a, "y": 1 + a - a**2 / 4 + x2 + 0.3 * a * x2 + 0.5 * error})


def up(table, column):
    return table[column] + 0.3


def quick_dose_fit(table, **options):
    given = GLM | {"policies": {"up": up}, "folds": 2, "progress": False} | options
    return kdpe.fit_dose(table, treatment="a", outcome="y", **given)
