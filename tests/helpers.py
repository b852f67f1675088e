"""Small problems with known answers, shared by the tests."""

import json
import os
import warnings
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax import flow
from kdpe_jax.inference import first_entry, from_weights, gradient_in_laws, regression_terms

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())


def optimised(function):
    """For a long run, which is worth the compiler's effort that `conftest` spares elsewhere."""
    level = "xla_backend_optimization_level"
    known = level in os.environ.get("XLA_FLAGS", "")
    return eqx.filter_jit(function, compiler_options={level: 1} if known else {})


def problem(x, a, y, propensity, mean, **options):
    sample = flow.Sample(x, a, y)
    return flow.initial_density(sample, propensity=propensity, outcome_mean=mean, **options), sample


def reference_problem():
    s = {name: np.array(values) for name, values in REFERENCE["sample"].items()}
    propensity = np.column_stack([1 - s["propensity"], s["propensity"]])
    return problem(s["x"][:, None], s["a"], s["y"], propensity, s["outcome_mean_by_arm"])


@eqx.filter_jit
def _projection_flow(*given, **options):
    return flow.ProjectionFlow(*given, **options)


def paper_flow(**options):
    return _projection_flow(*reference_problem(), flow.Gaussian(0.5**0.5), **options)


def arrays(seed, n=60, arms=2, continuous=False):
    """Covariates, treatment, outcome and a deliberately poor initial fit."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    a = np.argmax(np.arange(arms) * x[:, :1] * 0.5 + rng.gumbel(size=(n, arms)), axis=1)
    a[:arms] = np.arange(arms)
    signal = 0.5 * a + x[:, 0] - 0.5 * x[:, 1] ** 2
    y = signal + rng.normal(size=n) if continuous else (rng.random(n) < expit(signal)) * 1.0
    mean = expit(0.3 * x[:, :1] + 0.1 * np.arange(arms))
    return x, a, y, rng.dirichlet(np.full(arms, 30.0), n), mean


def study(seed=0, n=250, binary=False):
    """A confounded table. With a continuous outcome the effect is 1 + x2, so the ATE is 1."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.7 * x1)) * 1
    signal = a * (1 + x2) + x1
    y = (rng.random(n) < expit(signal - 0.5)) * 1 if binary else signal + rng.normal(size=n)
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": y})


def stratified(arms=2):
    """Three strata `g`, which confound. Neither the means nor the effects are linear in it."""
    rng = np.random.default_rng(0)
    g = rng.integers(3, size=560)
    odds = 0.7 * np.outer(g - 1, [0, 1, -1][:arms])
    a = np.argmax(odds + rng.gumbel(size=odds.shape), axis=1)
    y = a * (1 + g**2 / 2) + g + 2 * (g == 1) + (1 + 0.3 * a) * rng.normal(size=560)
    return pd.DataFrame({"g": g, "a": a, "y": y})


def quick_fit(table, *, binary=False, quiet=False, **options):
    """`fit` with GLMs and one rank, so that the tests share a few compiled programs."""
    defaults = {"treatment": "a", "outcome": "y", "rank": 16, "progress": False}
    if "outcome_predictions" not in options:
        defaults["outcome_learner"] = LogisticRegression() if binary else LinearRegression()
    if "propensity" not in options:
        defaults["treatment_learner"] = LogisticRegression()
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", UserWarning)
        return kdpe.fit(table, **defaults | options)


def quiet_subgroup(fit, where):
    with warnings.catch_warnings(action="ignore", category=kdpe.KDPEWarning):
        return fit.subgroup(where)


def ate(fit):
    return fit.summary(kdpe.ATE()).iloc[0]


def by_reverse_mode(flows, function):
    """Each subject's part of the error of a function of the laws, by one pass of plain autodiff."""
    value, gradients = gradient_in_laws(function, flows.laws)
    gradient = first_entry(gradients)
    of_regressions = regression_terms(flows, gradient.masses).influence
    return value, from_weights(flows.weights, gradient.weights) + of_regressions
