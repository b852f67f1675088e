"""Coverage of the variances that every design shares.

`--part counts` compares the small-count correction with format 3's, which each design had for
itself, and with none. `--part options` tries `variance=`, `population=` and `heterogeneity`. The
learners are GLMs, which are right for these studies or nearly so.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.estimation import computing
from kdpe_jax.results._earlier_formats import EarlierRelease

from ._common import arguments, report, resumable

ROWS = 500
_COMMON = {"covariates": ["x1", "x2"], "folds": 2, "progress": False, "n_jobs": 1}
_COMMON |= {"outcome": "y", "treatment_learner": LogisticRegression()}
Link = Callable[[np.ndarray], np.ndarray]


class Study(NamedTuple):
    """`effects` has each row's conditional effect, for each estimand."""

    table: pd.DataFrame
    effects: dict[Any, np.ndarray]
    fit: Callable[..., Any]
    roles: dict[str, Any]


def _coin(rng: np.random.Generator, probability: np.ndarray) -> np.ndarray:
    return 1 * (rng.random(len(probability)) < probability)


def longitudinal(t: pd.DataFrame, rng: np.random.Generator, link: Link) -> Study:
    def mean(first: Any, later: Any, second: Any) -> np.ndarray:
        return link(0.5 * t.x1 + 0.3 * first + 0.5 * later + second * (0.3 + 0.4 * t.x2))

    def under(a: int) -> np.ndarray:
        return (0.4 + 0.2 * a) * mean(a, 1, a) + (0.6 - 0.2 * a) * mean(a, 0, a)

    t["a1"] = _coin(rng, expit(0.6 * t.x1))
    t["l2"] = _coin(rng, 0.4 + 0.2 * t.a1)
    t["a2"] = _coin(rng, expit(0.8 * t.l2 + 1.5 * t.a1 - 1.1))
    t["y"] = mean(t.a1, t.l2, t.a2)
    effects = {kdpe.ATE(): under(1) - under(0), kdpe.ArmMean("never"): under(0)}
    roles = {"treatment": ["a1", "a2"], "time_varying": [[], ["l2"]]}
    roles["policies"] = {"never": 0, "always": 1}
    return Study(t, effects, kdpe.fit_longitudinal, roles)


def mediation(t: pd.DataFrame, rng: np.random.Generator, link: Link) -> Study:
    def mean(a: Any, m: Any) -> np.ndarray:
        return link(0.5 * t.x1 + a * (0.3 + 0.4 * t.x2) + 0.8 * m)

    def under(a: int, b: int) -> np.ndarray:
        probability = expit(1.2 * b - 0.6 + 0.4 * t.x2)
        return probability * mean(a, 1) + (1 - probability) * mean(a, 0)

    t["a"] = _coin(rng, expit(0.6 * t.x1))
    t["m"] = _coin(rng, expit(1.2 * t.a - 0.6 + 0.4 * t.x2))
    t["y"] = mean(t.a, t.m)
    effects = {
        kdpe.DirectEffect(): under(1, 0) - under(0, 0),
        kdpe.IndirectEffect(): under(1, 1) - under(1, 0),
        kdpe.ArmMean(0): under(0, 0),
    }
    return Study(t, effects, kdpe.fit_mediation, {"treatment": "a", "mediators": "m"})


def instrument(t: pd.DataFrame, rng: np.random.Generator, link: Link) -> Study:
    def mean(a: Any) -> np.ndarray:
        return link(0.5 * t.x1 + a * (0.6 + 0.4 * t.x2))

    t["z"] = _coin(rng, expit(0.6 * t.x1))
    kind = rng.random(len(t))
    t["a"] = 1 * ((kind < 0.15) | ((kind < 0.85) & (t.z == 1)))
    t["y"] = mean(t.a)
    effects = {kdpe.LATE(): mean(1) - mean(0), kdpe.ComplierMean(0): mean(0)}
    roles = {"instrument": "z", "treatment": "a", "instrument_learner": LogisticRegression()}
    return Study(t, effects, kdpe.fit_instrument, roles)


def point(t: pd.DataFrame, rng: np.random.Generator, link: Link) -> Study:
    t["a"] = _coin(rng, expit(0.6 * t.x1))
    t["y"] = link(0.5 * t.x1 + t.a * (0.3 + 0.4 * t.x2))
    effects = {kdpe.ATE(): link(0.5 * t.x1 + 0.3 + 0.4 * t.x2) - link(0.5 * t.x1)}
    return Study(t, effects, kdpe.fit, {"treatment": "a"})


DESIGNS = {design.__name__: design for design in (point, longitudinal, mediation, instrument)}


def _drawn(problem: str, seed: int, rows: int) -> tuple[Study, np.random.Generator]:
    rng = np.random.default_rng([25, seed])
    table = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"])
    return DESIGNS[problem.partition("_")[0]](table, rng, _link(problem)), rng


def _link(problem: str) -> Link:
    """A problem is a design, and for a binary outcome its log odds at the reference."""
    log_odds = problem.partition("_")[2]
    return (lambda index: expit(index + float(log_odds))) if log_odds else (lambda index: 3 * index)


@functools.cache
def _population(problem: str) -> Study:
    return _drawn(problem, 10**6, 200_000)[0]


def counts(problem: str, replicate: int) -> list[dict[str, Any]]:
    study, rng = _drawn(problem, replicate, ROWS)
    table = study.table.assign(y=_coin(rng, study.table["y"]))
    if table["y"].sum() < 2:  # A fit refuses an outcome that cannot be learned.
        return []
    fit = study.fit(table, outcome_learner=LogisticRegression(), **study.roles, **_COMMON)
    repeat = fit._repeats[0]
    rows = []
    for estimand, effects in _population(problem).effects.items():
        with computing():
            found = repeat.evaluate(estimand)
            model = EarlierRelease(3).amended(
                repeat.design.model(), repeat.design.name, repeat.data
            )
        added = {
            "none": 0,
            "format 3": np.asarray(found.reading.gradient) @ model.small_counts,
            "shared": found.terms.small_counts,
        }
        for method, terms in added.items():
            se = np.linalg.norm(np.append(found.terms.influence, terms))
            covered = abs(found.value - effects.mean()) < 1.96 * se
            rows.append(
                {"estimand": repr(estimand), "method": method, "covered": covered, "se": se}
            )
    return rows


def options(design: str, replicate: int) -> list[dict[str, Any]]:
    study, rng = _drawn(design, replicate, ROWS)
    table = study.table.assign(y=study.table["y"] + rng.normal(size=ROWS))
    fit = study.fit(table, outcome_learner=LinearRegression(), **study.roles, **_COMMON)
    estimand, effects = next(iter(study.effects.items()))
    everyone = _population(design)
    truth = everyone.effects[estimand]
    slope = np.polyfit(everyone.table["x2"], truth, 1)[0]
    asked = {
        "flow": (fit.summary(estimand).iloc[0], truth.mean()),
        "influence": (fit.summary(estimand, variance="influence").iloc[0], truth.mean()),
        "rows at hand": (fit.summary(estimand, population=False).iloc[0], effects.mean()),
        "slope": (fit.heterogeneity("x2", estimand=estimand).coefficients().loc["x2"], slope),
    }
    return [
        {"estimand": repr(estimand), "method": method, "se": row["se"]}
        | {"covered": row["low"] <= true <= row["high"]}
        for method, (row, true) in asked.items()
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--part", choices=["counts", "options"], default="counts")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    run = options
    problems = list(DESIGNS)
    if given.part == "counts":
        run = counts
        problems = [f"{design}_{log_odds}" for design in problems[1:] for log_odds in (-5, -4)]
    folder = given.out / f"variances-{given.part}"
    rows = resumable(run, problems, given.replicates, folder, given.jobs)
    table = rows.pivot_table(["covered", "se"], ["problem", "estimand"], "method")
    table.columns = [f"{figure}: {method}" for figure, method in table.columns]
    report("Coverage of 95% intervals", table.reset_index(), folder.with_suffix(".csv"))


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import variances

    variances.main()
