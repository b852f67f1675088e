"""Times to an event with known answers, and a plain Aalen-Johansen to check against."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.designs.survival._clock import Timing
from kdpe_jax.designs.survival._read import read_data
from kdpe_jax.tables import Columns

ROLES = {"treatment": "a", "time": "time", "event": "event"}
# One set of shapes, and so of compiled programs, has every complication.
TANGLED = {"causes": 3, "arms": 3, "late": True, "n": 750}
_SUPPLIED = {
    "outcome": "outcome_predictions",
    "censoring": "censoring_predictions",
    "treatment": "propensity",
}


def hazard(x, a):
    return 0.3 * np.exp(0.8 * x - 0.5 * a)


def true_risk(a, at):
    x, masses = np.polynomial.hermite_e.hermegauss(60)
    return masses @ -np.expm1(-at * hazard(x, a)) / masses.sum()


def people(seed=0, n=500, causes=1, arms=2, late=False):
    """`x` drives the treatment, the events and the censoring. Causes share the `hazard`."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = rng.binomial(arms - 1, expit(0.7 * x))
    event = rng.exponential(1 / hazard(x, a))
    entry = rng.uniform(-0.5, 2, n).clip(0) * late
    lost = np.minimum(entry + rng.exponential(6 * np.exp(-0.6 * x)), 5)
    cause = (event <= lost) * (1 + rng.binomial(causes - 1, expit(z)))
    table = pd.DataFrame({"x": x, "z": z, "a": a, "time": np.minimum(event, lost), "event": cause})
    return table.assign(entry=entry).query("time > entry") if late else table


def tangled(seed=0):
    """Few enough rows, even with one more, for the smallest padded size."""
    return people(seed, **TANGLED)[:639]


def quick_fit(table, quiet=False, **options):
    """With GLMs, for whatever is not supplied. The `TANGLED` fits get few features."""
    learners = {
        f"{k}_learner": LogisticRegression() for k, v in _SUPPLIED.items() if v not in options
    }
    options = {"rank": 4} | options if "entry" in options else options
    with warnings.catch_warnings():
        if quiet:
            warnings.simplefilter("ignore", kdpe.KDPEWarning)
        return kdpe.fit_survival(table, **ROLES | learners | {"progress": False} | options)


def aalen_johansen(table, at, cause, weights):
    """Of one arm's rows. Complex weights give derivatives."""
    time = table["time"].to_numpy()
    event = table["event"].to_numpy()
    entry = table["entry"].to_numpy() if "entry" in table else 0 * time
    alive = 1
    risk = 0
    for now in np.unique(time[(event > 0) & (time <= at)]):
        at_risk = weights @ ((time >= now) & ((entry < now) | (entry == 0)))
        risk = risk + alive * (weights @ ((time == now) & (event == cause))) / at_risk
        alive = alive * (1 - weights @ ((time == now) & (event > 0)) / at_risk)
    return risk


def jackknife_se(table, at, cause, weights):
    steps = weights * (1 + 1e-20j * np.eye(len(weights)))
    return np.linalg.norm(aalen_johansen(table, at, cause, steps).imag * 1e20)


def read(table, covariates=None, at=None, **changes):
    """The study, with nothing fitted."""
    roles = ROLES | changes
    events = roles.pop("event")
    timing = {name: roles.pop(name) for name in Timing._fields if name in roles}
    timing = Timing(events=events if isinstance(events, list) else [events], **timing)
    return read_data(Columns(table), roles, timing, covariates, at=at)[1]
