"""`fit_mediation` and `fit_instrument` on simulated problems: error against a peer, and coverage.

The peer has the same predictions. It is the multiply robust estimator, or for the LATE DoubleML.
Estimates are kept in the output folder, so a run that is stopped resumes.
"""

from typing import Any

import numpy as np
import pandas as pd

import kdpe_jax as kdpe

from ._common import arguments, report, resumable
from .pathway_problems import INSTRUMENT, MEDIATION, Problem, truths

_ESTIMANDS = {
    "IndirectEffect": kdpe.IndirectEffect(),
    "DirectEffect": kdpe.DirectEffect(),
    "ControlledDirectEffect(1)": kdpe.ControlledDirectEffect(1),
    "LATE": kdpe.LATE(),
    "ComplierMean(1)": kdpe.ComplierMean(1),
}
_COMMON = {"treatment": "a", "outcome": "y", "n_jobs": 1, "progress": False}


def _rows(fit: Any, problem: Problem) -> list[dict[str, Any]]:
    rows = []
    for name, truth in truths(problem.draw).items():
        table = fit.compare(_ESTIMANDS[name])
        errors = table["value"] - truth
        covered = (table["low"] <= truth) & (truth <= table["high"])
        row = {"estimand": name, "ours": errors["ulfs-kdpe"], "peer": errors["aipw"]}
        row |= {"covered": covered["ulfs-kdpe"], "peer covered": 1.0 * covered["aipw"]}
        rows.append(row | {"plug-in": errors["plug-in"], "converged": fit.converged})
    return rows


def mediation(name: str, replicate: int) -> list[dict[str, Any]]:
    problem = MEDIATION[name]
    fit = kdpe.fit_mediation(problem.table(replicate), **problem.options, **_COMMON)
    return _rows(fit, problem)


def _doubleml(table: pd.DataFrame, fit: Any) -> Any:
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.dummy import DummyClassifier, DummyRegressor

    first = fit._repeats[0]
    initial = first.estimation().problem.model.initial_means
    given = {"ml_m": first.predictions["propensity"][:, 1:]}
    for arm in range(2):
        given[f"ml_g{arm}"] = initial[f"outcome (arm {arm + 1})"][0, :, None]
        given[f"ml_r{arm}"] = first.predictions["uptake"][:, arm, None]
    data = DoubleMLData(table, y_col="y", d_cols="a", z_cols="z")
    model = DoubleMLIIVM(data, DummyRegressor(), DummyClassifier(), DummyClassifier())
    return model.fit(external_predictions={"a": given})


def instrument(name: str, replicate: int) -> list[dict[str, Any]]:
    problem = INSTRUMENT[name]
    truth = truths(INSTRUMENT[name].draw)["LATE"]
    table = problem.table(replicate)
    fit = kdpe.fit_instrument(table, instrument="z", **problem.options, **_COMMON)
    rows = _rows(fit, problem)
    peer = _doubleml(table, fit)
    pieces = fit.robust_set()
    error = peer.coef[0] - truth
    rows[0] |= {"peer": error, "peer covered": 1.0 * (abs(error) < 1.96 * peer.se[0])}
    rows[0]["robust"] = 1.0 * any(low <= truth <= high for low, high in pieces)
    rows[0]["unbounded"] = 1.0 * np.isinf(pieces).any()
    rows[0]["warned"] = 1.0 * any("is weak" in text for text in fit.warnings)
    return rows


def _line(rows: pd.DataFrame) -> pd.Series:
    squares = rows[["ours", "peer", "plug-in"]] ** 2
    shares = np.sqrt(squares.mean() / squares["peer"].mean())
    parts = (squares / squares.mean())[["ours", "peer"]] @ [0.5, -0.5]
    found = {"runs": len(rows), "ratio": shares["ours"], "ratio_mcse": shares["ours"] * parts.sem()}
    means = rows.filter(["covered", "peer covered", "robust", "unbounded", "warned", "converged"])
    return pd.Series(found | {"plug-in's": shares["plug-in"]} | dict(means.mean()))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--design", choices=["mediation", "instrument"], required=True)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--problems", nargs="+", choices=[*MEDIATION, *INSTRUMENT])
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    run, problems = (mediation, MEDIATION) if a.design == "mediation" else (instrument, INSTRUMENT)
    rows = resumable(run, a.problems or list(problems), a.replicates, a.out / a.design, a.jobs)
    table = rows.groupby(["problem", "estimand"], sort=False).apply(_line, include_groups=False)
    report("RMSE over the peer's, and coverage", table.reset_index(), a.out / f"{a.design}.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import pathways

    pathways.main()
