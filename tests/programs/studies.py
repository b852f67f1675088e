"""A table of few values, on which any parameter has a closed form: its saturated estimate."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from tests.closed_forms import FINISHED

N = 600
LINEAR = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
QUICK = {"folds": 2, "progress": False, **LINEAR}
# Cross-fitted predictions would differ within a cell.
EXACT = {"folds": 1, "stop": FINISHED}


def discrete():
    rng = np.random.default_rng(0)
    g = rng.integers(3, size=N)
    a = 1 * (rng.random(N) < expit(0.7 * (g == 1) - 0.3))
    m = 1 * (rng.random(N) < 0.35 + 0.3 * a)
    y = a * (1 + g**2 / 2) + g + 2 * (g == 1) + 1.5 * m * (1 + a) + rng.normal(size=N)
    seen = np.where(rng.random(N) < 0.85 - 0.2 * (g == 1), y, np.nan)
    columns = {"g": g, "a": a, "m": m, "y": y, "seen": seen, "w": rng.uniform(0.5, 1.5, N)}
    return pd.DataFrame(columns).assign(site=np.arange(N) // 4, label=np.where(a, "drug", "none"))


class Saturated:
    """A law whose regressions are the weighted means of cells. The weights may be complex."""

    def __init__(self, table, weights):
        self.table = table
        self.weights = weights

    def __getitem__(self, name):
        return self.table[name].to_numpy()

    def counted(self, where):
        return self.weights * (1 if where is None else self.table.eval(where).to_numpy())

    def mean(self, values, where=None):
        weights = self.counted(where)
        return (weights * np.nan_to_num(values)).sum(-1, keepdims=True) / weights.sum(-1)[..., None]

    def regress(self, response, on, where=None):
        values = self[response] if isinstance(response, str) else response
        weights = self.counted(where) * ~np.isnan(values)
        cells = self.table[on].drop_duplicates().to_numpy()

        def members(table):
            return 1.0 * (table[on].to_numpy()[:, None] == cells).all(axis=2)

        totals = weights @ members(self.table)
        means = (weights * np.nan_to_num(values)) @ members(self.table) / (totals + 1e-300)

        def at(**settings):
            return means @ members(self.table.assign(**settings)).T

        return type("Regression", (), {"at": staticmethod(at)})


def saturated(table, parameter):
    return lambda weights: parameter(Saturated(table, weights))[..., 0]


def fit_quietly(table, parameter, **options):
    with warnings.catch_warnings(action="ignore", category=kdpe.KDPEWarning):
        return kdpe.fit_parameter(table, parameter, **QUICK | options)
