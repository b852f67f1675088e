"""The other five designs where a learner most easily goes wrong: error, coverage and warnings.

A *steep* problem has an arm that is missing from each end of one index, along which the outcome
rises like a sigmoid. A *smooth* one is confounded by a small random network of ten covariates.
Estimates are kept in the output folder, so a run that is stopped resumes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyClassifier

import kdpe_jax as kdpe

from . import laws
from ._common import arguments, report, resumable

_ROWS = 2000
_COMMON = {"n_jobs": 1, "progress": False}


class Confounding(NamedTuple):
    """Covariates, the log odds of an arm, and a prognosis of variance near 1."""

    table: pd.DataFrame
    log_odds: np.ndarray
    prognosis: np.ndarray


def steep(rng: laws.Rng, n: int) -> Confounding:
    x = rng.normal(size=(n, 10))
    index = (x[:, 0] + x[:, 1] + x[:, 2]) / np.sqrt(3)
    prognosis = 0.6 * index - 1.8 * np.tanh(1.3 * index) + 0.4 * x[:, 3]
    return Confounding(pd.DataFrame(x).add_prefix("x"), 3.5 * index, prognosis)


def smooth(rng: laws.Rng, n: int) -> Confounding:
    law = laws.network(rng, n)
    log_odds = np.log(law.propensity / (1 - law.propensity))
    return Confounding(pd.DataFrame(law.x).add_prefix("x"), log_odds, law.untreated / 2)


class Study(NamedTuple):
    """A fit that is yet to be made, its estimand, and each row's part of the truth."""

    fit: Callable[[], Any]
    estimand: Any
    effects: np.ndarray


def survival(rng: laws.Rng, drawn: Confounding) -> Study:
    table, log_odds, prognosis = drawn
    a = rng.binomial(1, expit(log_odds))
    rates = 0.3 * np.exp(prognosis - 0.5 * np.arange(2)[:, None])
    event = rng.exponential(1 / np.choose(a, rates))
    lost = np.minimum(rng.exponential(8, len(a)), 4)
    table = table.assign(a=a, time=np.minimum(event, lost), event=1 * (event < lost))
    roles = {"treatment": "a", "time": "time", "event": "event"}
    fit = functools.partial(kdpe.fit_survival, table, **roles, **_COMMON)
    return Study(fit, kdpe.RiskDifference(at=2), np.exp(-2 * rates[0]) - np.exp(-2 * rates[1]))


def delayed(rng: laws.Rng, drawn: Confounding) -> Study:
    """A trial in which the sick enter late, with a hazard's learner that ignores the covariates."""
    table, _, prognosis = drawn
    a = rng.integers(2, size=len(table))
    rates = 0.3 * np.exp(0.8 * prognosis - 0.5 * np.arange(2)[:, None])
    event = rng.exponential(1 / np.choose(a, rates))
    entry = rng.uniform(0, 2, len(a)) * (rng.random(len(a)) < expit(0.3 + 1.2 * prognosis))
    lost = np.minimum(entry + rng.exponential(8, len(a)), 4)
    table = table.assign(a=a, entry=entry, time=np.minimum(event, lost), event=1 * (event < lost))
    roles = {"treatment": "a", "time": "time", "event": "event", "entry": "entry"}
    options = _COMMON | {"outcome_learner": DummyClassifier()}
    fit = functools.partial(kdpe.fit_survival, table[event > entry], **roles, **options)
    return Study(fit, kdpe.Risk(0, at=2), -np.expm1(-2 * rates[0]))


def longitudinal(rng: laws.Rng, drawn: Confounding) -> Study:
    table, log_odds, prognosis = drawn
    baseline = list(table)
    first = rng.binomial(1, expit(log_odds))
    marker = 0.5 * first + 0.3 * prognosis + rng.normal(size=len(first))
    second = rng.binomial(1, expit(0.5 * marker + 2 * first - 1.2))
    y = prognosis + 0.4 * (first + second + marker) + rng.normal(0, 0.4, len(first))
    fit = functools.partial(
        kdpe.fit_longitudinal,
        table.assign(a1=first, l2=marker, a2=second, y=y),
        treatment=["a1", "a2"],
        covariates=baseline,
        time_varying=[[], ["l2"]],
        outcome="y",
        policies={"never": 0, "always": 1},
        **_COMMON,
    )
    return Study(fit, kdpe.ATE(), np.ones(1))


def dose(rng: laws.Rng, drawn: Confounding) -> Study:
    """The log odds set the dose, with noise that is small beside a steep problem's."""
    table, log_odds, prognosis = drawn
    a = 0.6 * log_odds + rng.normal(size=len(table))
    y = prognosis + 0.5 * a + rng.normal(0, 0.4, len(table))
    fit = functools.partial(
        kdpe.fit_dose,
        table.assign(a=a, y=y),
        treatment="a",
        outcome="y",
        policies={"more": lambda table, column: table[column] + 0.5},
        curve=False,
        **_COMMON,
    )
    return Study(fit, kdpe.ATE(), np.full(1, 0.25))


def mediation(rng: laws.Rng, drawn: Confounding) -> Study:
    table, log_odds, prognosis = drawn
    a = rng.binomial(1, expit(log_odds))
    mediator = 0.6 * a + 0.5 * prognosis + rng.normal(size=len(a))
    y = prognosis + 0.5 * a + 0.5 * mediator + rng.normal(0, 0.4, len(a))
    roles = {"treatment": "a", "mediators": "m", "outcome": "y"}
    table = table.assign(a=a, m=mediator, y=y)
    fit = functools.partial(kdpe.fit_mediation, table, **roles, **_COMMON)
    return Study(fit, kdpe.DirectEffect(), np.full(1, 0.5))


def instrument(rng: laws.Rng, drawn: Confounding) -> Study:
    table, log_odds, prognosis = drawn
    z = rng.binomial(1, expit(log_odds))
    hidden, noise = rng.normal(size=(2, len(z)))
    a = 1 * (2 * z - 1 + 0.3 * prognosis + hidden > 0)
    table = table.assign(z=z, a=a, y=2 * prognosis + a + 0.4 * (hidden + noise))
    roles = {"instrument": "z", "treatment": "a", "outcome": "y"}
    fit = functools.partial(kdpe.fit_instrument, table, **roles, **_COMMON)
    return Study(fit, kdpe.LATE(), np.ones(1))


PROBLEMS = {
    f"{design.__name__}-{kind.__name__}": (design, kind)
    for design in (survival, longitudinal, dose, mediation, instrument)
    for kind in (steep, smooth)
} | {"delayed-smooth": (delayed, smooth)}


def _study(name: str, seed: int, rows: int) -> Study:
    design, kind = PROBLEMS[name]
    rng = np.random.default_rng([26, seed])
    return design(rng, kind(rng, rows))


@functools.cache
def _truth(name: str) -> float:
    return float(_study(name, seed=2**31, rows=1_000_000).effects.mean())


def run(name: str, replicate: int) -> list[dict[str, Any]]:
    study = _study(name, replicate, _ROWS)
    table = study.fit().compare(study.estimand).loc[["ulfs-kdpe", "aipw"]]
    truth = _truth(name)
    covered = (table["low"] <= truth) & (truth <= table["high"])
    columns = {"error": table["value"] - truth, "covered": covered}
    columns |= {"length": table["high"] - table["low"], "warns": table["warnings"] != ""}
    return pd.DataFrame(columns).reset_index().to_dict("records")


def _line(rows: pd.DataFrame) -> pd.Series:
    squares = rows["error"] ** 2
    rmse = np.sqrt(squares.mean())
    errors = {"bias": rows["error"].mean(), "rmse": rmse, "rmse_mcse": squares.sem() / 2 / rmse}
    means = rows[["covered", "length", "warns"]].mean().to_dict()
    return pd.Series({"runs": len(rows)} | errors | means)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    rows = resumable(run, a.problems, a.replicates, a.out / "stress", a.jobs)
    table = rows.groupby(["problem", "method"], sort=False).apply(_line, include_groups=False)
    report("Error, coverage and warnings", table.reset_index(), a.out / "stress.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import stress

    stress.main()
