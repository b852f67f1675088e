"""`fit_longitudinal` and `fit_dose` against published answers and cleverly, and on long studies.

The part `speed` needs `pip install cleverly`.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)

import kdpe_jax as kdpe

from ._common import apart, arguments, report, spent, timed
from .longitudinal_problems import MAIN_TERMS, periods_of
from .studies import NHEFS

_STATIC = {"always": 1, "never": 0}
_BOOSTING = {
    "outcome_learner": HistGradientBoostingRegressor(max_iter=50),
    "treatment_learner": HistGradientBoostingClassifier(max_iter=50),
}
_FORESTS = {
    "outcome_learner": RandomForestRegressor(20, min_samples_leaf=10),
    "treatment_learner": RandomForestClassifier(20, min_samples_leaf=10),
}


def published(data: Path) -> pd.DataFrame:
    rows = []

    def add(what: str, found: kdpe.Estimate, references: Any, errors: Any) -> None:
        for k, values in enumerate(np.column_stack([found.value, found.se, references, errors])):
            rows.append([f"{what} {k + 1}", *values])

    def listed(letter: str, periods: int) -> list[str]:
        return [f"{letter}{t}" for t in range(1, periods + 1)]

    table = pd.read_csv(data / "zepid_longitudinal.csv")
    roles = {"treatments": listed("A", 3), "event": listed("Y", 3), "time_varying": listed("L", 3)}
    risks = [kdpe.Risk(name, at=3) for name in _STATIC]
    fit = kdpe.fit_longitudinal(table, **roles, baseline=["W"], policies=_STATIC)
    add("zepid, LTMLE", fit.estimate(risks), [0.424, 0.629], [0.027, 0.038])

    table = pd.read_csv(data / "lmtp_sim_cens.csv")
    roles = {
        "treatments": listed("A", 2),
        "observed": listed("C", 2),
        "time_varying": listed("L", 2),
    }
    policies = {"observed": None, "up": lambda table, column: table[column] + 0.5}
    fit = kdpe.fit_longitudinal(table, **roles, outcome="Y", policies=policies)
    add("lmtp, truth", fit.estimate(list(map(kdpe.ArmMean, policies))), [0.8, 0.88], [0, 0])

    table = pd.read_csv(data / "nhefs_dose.csv")
    covariates = NHEFS
    fit = kdpe.fit_dose(
        table, treatment="smkintensity82_71", outcome="wt82_71", covariates=covariates
    )
    found = fit.estimate(lambda means: means.polynomial(2))
    add("NHEFS, quadratic", found, [2.0, -0.109, 0.0027], [0.3, 0.032, 0.0024])

    table = pd.read_csv(data / "nhefs.csv")
    for outcome in ("wt82_71", "death"):
        point = kdpe.fit(table, treatment="qsmk", outcome=outcome, covariates=covariates)
        fit = kdpe.fit_longitudinal(
            table, treatments="qsmk", outcome=outcome, baseline=covariates, policies=_STATIC
        )
        expected = point.estimate(kdpe.ATE())
        add(f"NHEFS {outcome}, kdpe.fit", fit.estimate(kdpe.ATE()), expected.value, expected.se)
    return pd.DataFrame(rows, columns=["what", "ours", "se", "reference", "its se"])


def _ours(table: pd.DataFrame, roles: dict[str, Any], learners: dict[str, Any]) -> float:
    return (
        kdpe.fit_longitudinal(table, **roles, **learners, progress=False).estimate(kdpe.ATE()).value
    )


def _cleverly(table: pd.DataFrame, roles: dict[str, Any], learners: dict[str, Any]) -> float:
    import cleverly

    design = cleverly.LongitudinalTreatment(
        outcome="Y",
        treatment=roles["treatments"],
        baseline=roles["baseline"],
        time_varying=roles["time_varying"],
    )
    models = cleverly.ModelSpec(**learners, pseudo_learner=learners["outcome_learner"])
    bounds = cleverly.Targeting(q_bounds=(table["Y"].min() - 1, table["Y"].max() + 1))
    method = cleverly.TMLEMethod(
        models=models, targeting=bounds, cross_fitting=cleverly.CrossFitting(n_folds=5)
    )
    estimand = cleverly.RegimeContrast(_STATIC, "never")
    found = cleverly.CausalStudy(table, design=design).estimate(estimand, method)
    return found.psi(list(found.estimates)[-1])


def speed(rounds: int) -> pd.DataFrame:
    """The effect and its error, from 5,000 people, four periods and five folds."""
    process = periods_of(4)
    rows = []
    table = process.table(5000)
    for name, learners in {
        "main terms": MAIN_TERMS,
        "boosting": _BOOSTING,
        "forests": _FORESTS,
    }.items():
        jobs = [
            functools.partial(tool, table, process.roles, learners) for tool in (_ours, _cleverly)
        ]
        effects = [job() for job in jobs]
        seconds = np.median([[spent(job) for job in jobs] for _ in range(rounds)], axis=0)
        rows.append([name, *effects, *seconds[:, 0], *(seconds[0] / seconds[1])])
    columns = [
        "learners",
        "our effect",
        "theirs",
        "our seconds",
        "their seconds",
        "ratio",
        "of CPU",
    ]
    return pd.DataFrame(rows, columns=columns)


def long_study(periods: int) -> dict[str, float]:
    process = periods_of(periods)
    programs = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: programs.append(name)
    )
    table = process.table(5000)

    def job() -> str:
        return str(kdpe.fit_longitudinal(table, **process.roles, **MAIN_TERMS, memory=1))

    first = timed(job)[1]
    warm = min(timed(job)[1] for _ in range(2))
    count = sum(name.endswith("backend_compile_duration") for name in programs)
    return {"periods": periods, "programs": count, "first": first, "warm": warm}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parts = ["published", "speed", "periods"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    a = parser.parse_args()
    jobs = {
        "published": lambda: published(a.data),
        "speed": lambda: speed(3),
        "periods": lambda: pd.DataFrame([apart(long_study, count) for count in (3, 6, 12, 24)]),
    }
    with warnings.catch_warnings(action="ignore"):
        for part in a.parts:
            report(part, jobs[part](), a.out / f"longitudinal-{part}.csv")


if __name__ == "__main__":
    main()
