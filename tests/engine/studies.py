"""One study of each design, on the same covariates, with a known effect that grows with `x2`.

With a `wave`, the outcome also follows cos(2 x1), which no linear learner can fit.
The `steepness` is that of an arm's log odds in `x3`.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from tests.engine.surrogate import fit_surrogate

N = 600
COMMON = {"covariates": ["x1", "x2", "x3"], "folds": 2, "progress": False}
COMMON |= {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}


def draw(wave, seed=0, n=N):
    """A table of the covariates, the part of the outcome that they explain, and a generator."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=COMMON["covariates"])
    return table, 0.5 * table["x3"] + wave * np.cos(2 * table["x1"]), rng


def coin(rng, log_odds):
    return 1 * (rng.random(len(log_odds)) < expit(log_odds))


def point(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["a"] = coin(rng, steepness * table["x3"])
    table["y"] = base + table["a"] * (1 + table["x2"]) + rng.normal(size=N)
    return kdpe.fit(table, treatment="a", outcome="y", rank=16, **COMMON | options)


def hazard(base, a, x2):
    return 0.3 * np.exp(base + a * (0.5 + 0.6 * x2))


def survival(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["a"] = coin(rng, steepness * table["x3"])
    event = rng.exponential(1 / hazard(base, table["a"], table["x2"]))
    lost = np.minimum(rng.exponential(8, N), 5)
    table = table.assign(time=np.minimum(event, lost), event=1 * (event <= lost))
    learners = dict.fromkeys(["outcome_learner", "censoring_learner"], LogisticRegression())
    roles = {"treatment": "a", "time": "time", "event": "event", "at": 2}
    return kdpe.fit_survival(table, **roles, **COMMON | learners | options)


def survival_truth():
    table, base, _ = draw(0, n=10**6)
    effects = np.exp(-2 * hazard(base, 0, 0)) - np.exp(-2 * hazard(base, 1, table["x2"]))
    return effects.mean(), np.mean(effects * table["x2"])


def longitudinal(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["a1"] = coin(rng, steepness * table["x3"])
    table["l2"] = 0.5 * table["a1"] + rng.normal(size=N)
    table["a2"] = coin(rng, 0.5 * table["l2"] + 1.5 * table["a1"] - 0.8)
    table["y"] = base + table["l2"] + table["a2"] * (0.5 + table["x2"]) + rng.normal(size=N)
    roles = {"treatment": ["a1", "a2"], "time_varying": [[], ["l2"]], "outcome": "y"}
    policies = {"never": 0, "always": 1}
    return kdpe.fit_longitudinal(table, **roles, policies=policies, **COMMON | options)


def dose(wave=0, **options):
    table, base, rng = draw(wave)
    table["a"] = 0.4 * table["x3"] + rng.normal(size=N)
    table["y"] = base + 2 * table["a"] * (1 + table["x2"]) + rng.normal(size=N)
    policies = {"up": lambda table, column: table[column] + 0.5}
    return kdpe.fit_dose(table, treatment="a", outcome="y", policies=policies, **COMMON | options)


def mediation(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["a"] = coin(rng, steepness * table["x3"])
    table["m"] = 0.25 * table["a"] * (2 + table["x2"]) + rng.normal(size=N)
    table["y"] = base + table["a"] + 2 * table["m"] + rng.normal(size=N)
    return kdpe.fit_mediation(table, treatment="a", mediators="m", outcome="y", **COMMON | options)


def instrument(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["z"] = coin(rng, steepness * table["x3"])
    kind = rng.random(N)
    table["a"] = 1 * ((kind < 0.15) | ((kind < 0.85) & (table["z"] == 1)))
    table["y"] = base + (kind < 0.15) + table["a"] * (1 + table["x2"]) + 0.5 * rng.normal(size=N)
    roles = {"instrument": "z", "treatment": "a", "outcome": "y"}
    learners = {"instrument_learner": LogisticRegression()}
    return kdpe.fit_instrument(table, **roles, **COMMON | learners | options)


def surrogate(wave=0, steepness=0.6, **options):
    table, base, rng = draw(wave)
    table["a"] = coin(rng, steepness * table["x3"])
    table["s"] = table["a"] * (1 + table["x2"]) + rng.normal(size=N)
    table["y"] = (base + table["s"] + rng.normal(size=N)).where(coin(rng, 1 + 0.5 * table["s"]) > 0)
    return fit_surrogate(table, treatment="a", surrogate="s", outcome="y", **COMMON | options)


class Study(NamedTuple):
    """`truth` gives the first `effect` and its slope in x2. `other` is the level compared."""

    make: Callable
    effect: Callable
    other: object
    truth: Callable = lambda: (1, 1)

    def fit(self, **options):
        with warnings.catch_warnings(action="ignore", category=kdpe.KDPEWarning):
            return self.make(**options)


STUDIES = {
    "point": Study(point, kdpe.ATE(), 1),
    "survival": Study(survival, kdpe.RiskDifference(at=2), 1, survival_truth),
    "longitudinal": Study(longitudinal, kdpe.ATE(), "always"),
    "dose": Study(dose, kdpe.ATE(), "up"),
    "mediation": Study(mediation, kdpe.IndirectEffect(), 1, lambda: (1, 0.5)),
    "instrument": Study(instrument, kdpe.LATE(), 1),
    "surrogate": Study(surrogate, kdpe.ATE(), 1),
}


@functools.cache
def fitted(design):
    return STUDIES[design].fit()
