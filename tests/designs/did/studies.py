"""Small panels, and quick fits of them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

DATA = Path(__file__).parents[2] / "data" / "did"
ROLES = {"unit": "unit", "period": "year", "first_treated": "first", "outcome": "y"}
LINEAR = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}


def panel(seed=0, n=240, confounding=1.0):
    """In 2001 to 2004, with cohorts 2003 and 2004. The effect is 1 at adoption, and then 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    first = np.array([0, 2004, 2003])[np.digitize(confounding * x + rng.logistic(size=n), [0, 1])]
    units = pd.DataFrame({"unit": range(n), "x": x, "first": first, "w": rng.integers(1, 4, n)})
    table = units.merge(pd.DataFrame({"year": range(2001, 2005)}), how="cross")
    effect = (table["first"] > 0) * (table["year"] - table["first"] + 1).clip(lower=0)
    y = table["unit"] % 7 + table["x"] * (table["year"] - 2001) + effect
    return table.assign(y=y + 0.5 * rng.normal(size=len(table)), on=1 * (effect > 0))


def fit_of(table, **options):
    return kdpe.fit_did(table, **(ROLES | {"progress": False} | options))


def quietly(table, **options):
    with warnings.catch_warnings(action="ignore", category=kdpe.KDPEWarning):
        return fit_of(table, **options)


def adjusted(table, **options):
    return quietly(table, **({"covariates": ["x"]} | LINEAR | options))


def numbers(fit, by="cell", **options):
    with warnings.catch_warnings(action="ignore", category=kdpe.KDPEWarning):
        return fit.aggregate(by, **options)[["value", "se"]].to_numpy()
