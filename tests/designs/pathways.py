"""Small studies with a mediator or an instrument, whose answers are known without the library."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

QUICK = {"treatment": "a", "outcome": "y", "folds": 2, "progress": False}
QUICK |= {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}


def mediated(seed=0, n=600, binary=False):
    """`m` is binary. `shift` is normal, with a mean of 0.6 a + x2 / 2."""
    rng = np.random.default_rng(seed)
    x2, spread, noise = rng.normal(size=(3, n))
    a = 1 * (rng.random(n) < expit(0.6 * x2))
    m = 1 * (rng.random(n) < 0.3 + 0.35 * a)
    signal = 0.5 * a + m * (1 + a) + x2
    y = 1 * (rng.random(n) < expit(signal - 1)) if binary else signal + noise
    return pd.DataFrame({"x2": x2, "a": a, "m": m, "shift": 0.6 * a + x2 / 2 + spread, "y": y})


def mediation_fit(table, **options):
    return kdpe.fit_mediation(table, **QUICK | {"mediators": "m", "covariates": ["x2"]} | options)


def offered(seed=0, n=600, compliers=0.5, always=0.2):
    """The compliers' means are 0 and 1. Those who always take the treatment are unlike them."""
    rng = np.random.default_rng(seed)
    (x2, noise) = rng.normal(size=(2, n))
    kind = rng.random(n)
    z = 1 * (rng.random(n) < expit(0.6 * x2))
    keen = kind < always
    complies = ~keen & (kind < always + compliers)
    a = 1 * (keen | (complies & (z == 1)))
    y = a + 2 * keen - 1.0 * ~(keen | complies) + x2 + 0.5 * (x2**2 - 1) + 0.5 * noise
    return pd.DataFrame({"x2": x2, "z": z, "a": a, "y": y})


def instrument_fit(table, **options):
    given = {"instrument": "z", "covariates": ["x2"]}
    given |= {} if "propensity" in options else {"instrument_learner": LogisticRegression()}
    return kdpe.fit_instrument(table, **QUICK | given | options)
