"""`fit_survival` on simulated problems: error against AIPW, coverage, and the effect of the grid.

Estimates are kept in the output folder, so a run that is stopped resumes.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax.estimation import answers, computing
from kdpe_jax.simulation.processes._survival_dgp import true_curves

from ._common import arguments, report, resumable
from .survival_problems import PROBLEMS, Problem

ROLES: dict[str, Any] = {"treatment": "a", "time": "time", "event": "event", "progress": False}
ESTIMANDS = [*(kdpe.RiskDifference(at=at, cause=1) for at in (1, 3)), kdpe.RMSTDifference(at=3)]
_truth = functools.cache(true_curves)


def _fit(problem: Problem, replicate: int, **options: Any) -> kdpe.SurvivalFit:
    table = problem.process.table(problem.n, replicate=replicate)
    return kdpe.fit_survival(table, **ROLES, **problem.options, n_jobs=1, **options)


def accuracy(name: str, replicate: int) -> list[dict[str, Any]]:
    """A row an estimand, then one for each arm's curve of the first cause at its default times."""
    fit = _fit(problem := PROBLEMS[name], replicate)
    rows = []
    with computing():
        truth = _truth(problem.process)
        repeat = fit._repeats[0]
        model = repeat.design.model(clip=0.01)
        for estimand in [*ESTIMANDS, kdpe.MedianSurvival(0)]:
            true = float(estimand(truth))
            if repeat.design.why_undefined(estimand, repeat) or not true < 4:
                continue
            found = fit.estimate(estimand)
            (aipw,) = answers("aipw", estimand, [repeat.design], [model], clip=0.01)
            row = {"what": "effect" if estimand in ESTIMANDS else "median", "name": found.name}
            row |= {"error": found.value - true, "aipw": aipw.value - true, "se": found.se}
            rows.append(row | {"covered": found.ci[0] <= true <= found.ci[1]})
        curves = fit.curves()
        for arm, curve in curves[curves["cause"] == 1].groupby("arm"):
            true = np.asarray(truth.risk(arm, curve["time"].to_numpy(), 1))
            inside = (curve["band_low"] <= true) & (true <= curve["band_high"])
            each = (curve["low"] <= true) & (true <= curve["high"])
            rows += [{"what": "band", "covered": inside.all()}]
            rows += [{"what": "curve", "covered": each.mean()}]
    return [row | {"converged": fit.converged} for row in rows]


def grid(name: str, replicate: int) -> list[dict[str, Any]]:
    """How far twice the intervals move each estimate, in its standard errors."""
    usual, fine = (
        _fit(PROBLEMS[name], replicate, intervals=k).estimate(ESTIMANDS) for k in (20, 40)
    )
    return [{"move": move} for move in np.abs(usual.value - fine.value) / usual.se]


def _line(rows: pd.DataFrame) -> dict[str, Any]:
    effects = rows[rows["what"] == "effect"]
    squares = (effects[["error", "aipw"]] ** 2).groupby(effects["name"])
    means = squares.mean()
    ratios = np.sqrt(means["error"] / means["aipw"])
    # Each replicate's part in the logarithm of the ratios' geometric mean.
    parts = (effects[["error", "aipw"]] ** 2 / squares.transform("mean")) @ [0.5, -0.5]
    ratio = np.exp(np.log(ratios).mean())
    covered = rows.groupby("what")["covered"].mean()
    return {
        "ratio": ratio,
        "ratio_mcse": ratio * parts.groupby(effects["replicate"]).mean().sem(),
        "worst ratio": ratios.max(),
        "lowest effect": effects.groupby("name")["covered"].mean().min(),
        **covered.reindex(["effect", "curve", "band", "median"]).to_dict(),
        "converged": rows["converged"].mean(),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--part", choices=["accuracy", "grid"], default="accuracy")
    parser.add_argument("--replicates", type=int, default=160)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    rows = resumable(
        globals()[a.part], a.problems, a.replicates, a.out / f"survival-{a.part}", a.jobs
    )
    problems = rows.groupby("problem", sort=False)
    if a.part == "grid":
        table = problems["move"].agg(["mean", "max", lambda move: np.mean(move > 0.1)])
        table = table.set_axis(["mean", "largest", "share above 0.1"], axis=1).reset_index()
        report("Moves in standard errors", table, a.out / "survival-grid.csv")
        return
    lines = [
        {"problem": k, "set aside": PROBLEMS[str(k)].set_aside, **_line(v)} for k, v in problems
    ]
    table = pd.DataFrame(lines)
    report("RMSE over AIPW's, and coverage", table, a.out / "survival-accuracy.csv")
    print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import survival

    survival.main()
