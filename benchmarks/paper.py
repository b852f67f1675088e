"""The three tables and two figures of arXiv 2603.08945. A run that is stopped resumes."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

import kdpe_jax as kdpe
from kdpe_jax import baselines, flow
from kdpe_jax.simulation.processes._dgp import true_density

from ._common import arguments, report, timed

N = 300
RULES = {
    "SC1": flow.DensityPlateau(),
    "SC2": flow.ScorePlateau(),
    "SC3": flow.VanishingDirection(),
    "SC4": flow.VarianceDominated(),
    "SC5": kdpe.inference.InfluenceSolved(kdpe.ATE()),
}
LIMITS = (100, 150, 200)
METHODS = {
    f"{name}, {limit} steps": baselines.PaperULFS(stop=rule, max_steps=limit)
    for limit in LIMITS
    for name, rule in RULES.items()
} | {
    "KDPE": baselines.IterativeKDPE(),
    "TMLE": baselines.TMLE(),
    "One-step TMLE": baselines.OneStepTMLE(),
}
FIRST = ["SC1, 100 steps", "KDPE", "TMLE", "One-step TMLE"]
SECOND = [f"{name}, 200 steps" for name in RULES]
COLUMNS = [
    "dgp",
    "estimand",
    "method",
    "converged",
    "failed",
    "bias x100",
    "sd",
    "rmse",
    "rmse_mcse",
]


def efficiency_bound(dgp: kdpe.dgps.DGP) -> float:
    """The ATE's least asymptotic standard deviation at n = 300."""
    with jax.enable_x64(True):
        law = true_density(dgp)
    q = np.asarray(law.outcome_mean)
    effect = q[:, 1] - q[:, 0]
    variance = (q * (1 - q) / law.propensity).sum(axis=1) + (effect - law.weights @ effect) ** 2
    return float(np.sqrt(law.weights @ variance / N))


def figure(studies: dict, methods: list[str], path: Path) -> None:
    size = (2.3 * len(methods), 4.8)
    canvas, grid = plt.subplots(
        2, len(methods), figsize=size, sharex="row", sharey="row", layout="constrained"
    )
    for row, (dgp, study) in zip(grid, studies.items(), strict=True):
        truth = study.truth["ATE"]
        spread = efficiency_bound(dgp)
        points = truth + spread * np.linspace(-3.5, 3.5, 200)
        for axes, method in zip(row, methods, strict=True):
            values = study.estimates.query(f"method == '{method}' and estimand == 'ATE'")["value"]
            axes.hist(values, points[::5], density=True, color="#9ecae1", label="Estimates")
            limit = norm.pdf(points, truth, spread)
            axes.plot(
                points, limit, color="#6a3d9a", label="Limiting normal at the efficiency bound"
            )
            axes.set(title=f"{dgp.name}: {method}", xlabel="ATE")
            axes.title.set_fontsize(10)
            axes.spines[["top", "right"]].set_visible(False)
    canvas.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    canvas.savefig(path, dpi=100)


def studies_of(methods: dict, replicates: int, folder: Path) -> tuple[dict, pd.DataFrame]:
    options = {"n": N, "replicates": replicates, "methods": methods}
    # Small chunks stay in a CPU's cache, and do not wait for the slowest of many replicates.
    options["chunk"] = 2 * jax.local_device_count()
    options["learner"] = kdpe.learners.paper_super_learner()
    studies = {
        dgp: kdpe.simulate(dgp, folder=f"{folder}-{dgp.name}", **options)
        for dgp in (kdpe.dgps.DGP1(), kdpe.dgps.DGP2())
    }
    table = pd.concat([study.summary().assign(dgp=dgp.name) for dgp, study in studies.items()])
    table["bias x100"] = 100 * table["bias"]
    return studies, table


def default_rows(replicates: int, out: Path) -> None:
    """Our own default, on the same samples and predictions as the paper's methods."""
    table = studies_of({"default": baselines.ULFS()}, replicates, out / "paper-default")[1]
    report("Table 1: our default", table[COLUMNS], out / "paper-default.csv")


def run(replicates: int, out: Path) -> None:
    studies, table = studies_of(METHODS, replicates, out / "paper")
    for number, methods in ((1, FIRST), (2, SECOND)):
        rows = table[table["method"].isin(methods)].sort_values(["dgp", "estimand"], kind="stable")
        report(f"Table {number}", rows[COLUMNS], out / f"paper-table{number}.csv")
    stepped = table[table["method"].str.endswith("steps")]
    wide = stepped.pivot_table("rmse", ["dgp", "method", "converged"], "estimand", sort=False)
    report("Table 3: RMSE by iteration limit", wide.reset_index(), out / "paper-table3.csv")
    print("\nEfficiency bounds:", {dgp.name: round(efficiency_bound(dgp), 4) for dgp in studies})
    figure(studies, FIRST, out / "paper-figure1.png")
    figure(studies, SECOND, out / "paper-figure2.png")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--default-only", action="store_true", help="only our default's rows")
    a = parser.parse_args()
    default_rows(a.replicates, a.out)
    if not a.default_only:
        print(f"{timed(lambda: run(a.replicates, a.out))[1] / 60:.1f} minutes")


if __name__ == "__main__":
    main()
