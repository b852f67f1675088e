"""`fit_longitudinal` on simulated problems: error against the baselines, and coverage.

Estimates are kept in the output folder, so a run that is stopped resumes.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import kdpe_jax as kdpe
from kdpe_jax.estimation import answers, computing

from ._common import arguments, report, resumable
from .longitudinal_problems import PROBLEMS, dose_response

_RIVALS = "sdr", "tmle", "plug-in"


def accuracy(name: str, replicate: int) -> list[dict[str, Any]]:
    """A row for the effect, then one for each policy's mean."""
    process, n, options, *_ = PROBLEMS[name]
    table = process.table(n, replicate=replicate)
    fit = kdpe.fit_longitudinal(table, **process.roles, **options, n_jobs=1, progress=False)
    estimands = [kdpe.ATE(), *map(kdpe.ArmMean, process.policies)]
    found = fit.estimate(estimands)
    truth = np.array(list(map(process.truth, estimands)))
    columns = {"effect": [True, False, False], "ours": found.value - truth}
    columns["covered"] = 1.0 * ((found.ci[0] <= truth) & (truth <= found.ci[1]))
    with computing():
        design = fit._repeats[0].design
        model = design.model(clip=0.01)
        for method in _RIVALS:
            each = [answers(method, one, [design], [model], clip=0.01)[0] for one in estimands]
            columns[method] = np.array([one.value for one in each]) - truth
            terms = [np.append(one.terms.influence, one.terms.small_counts) for one in each]
            se = list(map(np.linalg.norm, terms))
            columns[f"{method} covered"] = 1.0 * (np.abs(columns[method]) < 1.96 * np.array(se))
    return pd.DataFrame(columns).assign(converged=fit.converged).to_dict("records")


def curve(name: str, replicate: int) -> list[dict[str, Any]]:
    """Whether the intervals and the band cover the spline nearest to the true curve."""
    table, true_curve = dose_response(replicate)
    fit = kdpe.fit_dose(table, treatment="a", outcome="y", n_jobs=1, progress=False)
    found = fit.curves()
    doses = table["a"].to_numpy()
    knots = np.quantile(doses, [0.05, 0.35, 0.65, 0.95])
    spline = CubicSpline(knots, np.eye(4), bc_type="natural")

    def basis(at: np.ndarray) -> np.ndarray:
        inside = at.clip(knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (at - inside)[:, None]

    truth = basis(found["dose"].to_numpy()) @ np.linalg.lstsq(basis(doses), true_curve(doses))[0]
    each, band = ((found[p + "low"] <= truth) & (truth <= found[p + "high"]) for p in ("", "band_"))
    return [{"pointwise": each.mean(), "band": float(band.all())}]


def _line(rows: pd.DataFrame) -> dict[str, Any]:
    effects = rows[rows["effect"]]
    squares = effects[["ours", *_RIVALS]] ** 2
    shares = np.sqrt(squares.mean() / squares["sdr"].mean())
    parts = (squares / squares.mean())[["ours", "sdr"]] @ [0.5, -0.5]
    return {
        "runs": len(effects),
        "ratio": shares["ours"],
        "ratio_mcse": shares["ours"] * parts.sem(),
        "tmle's": shares["tmle"],
        "plug-in's": shares["plug-in"],
        "coverage": effects["covered"].mean(),
        "of means": rows[~rows["effect"]]["covered"].mean(),
        "sdr's coverage": effects["sdr covered"].mean(),
        "converged": rows["converged"].mean(),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--part", choices=["accuracy", "curve"], default="accuracy")
    parser.add_argument("--replicates", type=int, default=160)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    path = a.out / f"longitudinal-{a.part}"
    if a.part == "curve":
        rows = resumable(curve, ["dose"], a.replicates, path, a.jobs)
        report(
            "Coverage", rows[["pointwise", "band"]].agg(["mean", "sem"]), path.with_suffix(".csv")
        )
        return
    problems = resumable(accuracy, a.problems, a.replicates, path, a.jobs).groupby(
        "problem", sort=False
    )
    table = pd.DataFrame([{"problem": name, **_line(rows)} for name, rows in problems])
    report("RMSE over SDR's, and coverage", table, path.with_suffix(".csv"))
    print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import longitudinal

    longitudinal.main()
