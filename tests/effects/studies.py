"""A confounded study whose effect is known: 2 for the old outside the north, and otherwise -1."""

import functools

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from tests.helpers import quick_fit

N = 600


def people(seed=0, n=N):
    rng = np.random.default_rng(seed)
    region = rng.choice(["east", "north", "west"], n)
    return pd.DataFrame({"age": rng.uniform(20, 80, n), "region": region, "x": rng.normal(size=n)})


def effect_of(table):
    return np.where((table["age"] > 50) & (table["region"] != "north"), 2.0, -1.0)


def study(seed=0):
    table = people(seed).set_axis(pd.Index([f"p{k}" for k in range(N)], name="person"))
    rng = np.random.default_rng([seed, 1])
    treated = rng.logistic(size=N) < 0.5 * table["x"]
    outcome = table["x"] + treated * effect_of(table) + 0.5 * rng.normal(size=N)
    return table.assign(a=np.where(treated, "pill", "none"), y=outcome)


def fit_of(table, **options):
    learner = (
        {} if "propensity" in options else {"treatment_learner": LogisticRegression(max_iter=999)}
    )
    return quick_fit(table, quiet=True, **learner | options)


@functools.cache
def fitted():
    return fit_of(study())


@functools.cache
def conditional():
    return fitted().cate()
