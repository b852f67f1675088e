"""The average effect's error and coverage, against an oracle and against peers run end to end.

Each method's estimates are kept in the output folder, so a run that is stopped resumes, and the
tables show every method that has been run there. After a change to the package pass --again.
"""

import argparse
import shutil
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import joblib
import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax._support import atomically
from kdpe_jax.nuisance import _stack
from kdpe_jax.simulation.studies import summarise

from . import peers, problems
from ._common import arguments, report
from .peers import Rows
from .problems import GROUPS, PROBLEMS, Replicate

OURS = "ulfs-kdpe"
_Method = Callable[[Replicate, int], Rows]


def fit_of(drawn: Replicate, seed: int, **options: Any) -> kdpe.Fit:
    options = drawn.options | options
    return kdpe.fit(
        drawn.table, treatment="a", outcome="y", seed=seed, n_jobs=1, progress=False, **options
    )


def _row(method: str, fit: kdpe.Fit, drawn: Replicate) -> dict[str, Any]:
    if drawn.is_contest_att:
        return {"method": method, **fit.estimate(kdpe.ATT(), population=False)._rows()[0]}
    return {"method": method, **fit.estimate(kdpe.ATE())._rows()[0]}


def default(drawn: Replicate, seed: int) -> Rows:
    """Ours, and for an ATE the classical estimators on the same predictions."""
    fit = fit_of(drawn, seed)
    if drawn.is_contest_att:
        return [_row(OURS, fit, drawn)]
    return fit.compare().drop(index="unadjusted").reset_index().to_dict("records")


def quick(drawn: Replicate, seed: int) -> Rows:
    return [_row("quick", fit_of(drawn, seed, effort="quick"), drawn)]


def unraced(drawn: Replicate, seed: int) -> Rows:
    """Every candidate is trained for every fold."""
    with mock.patch.object(_stack, "_NEGLIGIBLE", 0):
        return [_row("unraced", fit_of(drawn, seed), drawn)]


def tuned(drawn: Replicate, seed: int) -> Rows:
    return [_row("tuned", fit_of(drawn, seed, bandwidth="tune"), drawn)]


def bootstrap(drawn: Replicate, seed: int) -> Rows:
    resampled = fit_of(drawn, seed).bootstrap(kdpe.ATE(), replicates=100, progress=False)
    return [{"method": "bootstrap", **resampled._rows()[0]}]


@eqx.filter_jit
def _baseline(method: Any, x: Any, a: Any, y: Any, given: dict, nodes: int | None) -> Any:
    sample = kdpe.flow.Sample(x, a, y)
    fitted = {"propensity": given["propensity"], "observed": given.get("observed")}
    initial = kdpe.flow.initial_density(
        sample, outcome_mean=given["outcome"], nodes=nodes, **fitted
    )
    return method(initial, sample, [kdpe.ATE()])


def rivals(drawn: Replicate, seed: int) -> Rows:
    """The paper's other rivals, on our predictions and within all of their size limits."""
    repeat = fit_of(drawn, seed)._repeats[0]
    data = repeat.design.data
    arrays = data.covariates.matrix(), data.treatment, data.outcome
    if data.rows > 2000 or arrays[0].shape[1] > 30:
        return []
    b = kdpe.baselines
    rows = []
    for method in (b.AutoDML(), b.UndersmoothedHAL(), b.UndersmoothedHAR(), b.NumericalOneStep()):
        with jax.enable_x64(True):
            nodes = None if data.binary else 32
            found = _baseline(method, *arrays, repeat.predictions.arrays, nodes)
        value, se, converged = (part[0] for part in jax.device_get(found))
        rows.append(peers.wald_row(method.name, value, se) | {"converged": converged})
    return rows


_PEERS = peers.doubleml, peers.light, peers.forest, peers.bart
METHODS: dict[str, _Method] = {
    method.__name__: method
    for method in (default, quick, unraced, tuned, bootstrap, rivals, peers.oracle, *_PEERS)
}


def _run(method: str, name: str, runs: range, data: Path, out: Path) -> None:
    for index in runs:
        if (path := out / method / f"{name}-{index}.csv").exists():
            continue
        drawn = problems.replicate(name, index, data)
        if METHODS[method] in _PEERS and drawn.table["y"].isna().any():
            return
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            rows = pd.DataFrame(METHODS[method](drawn, index))
        if rows.empty:
            return
        known = {"problem": name, "replicate": index, "truth": drawn.truth}
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomically(path) as file:
            rows.assign(**known, seconds=time.process_time() - start).to_csv(file, index=False)


def _kept(names: list[str], out: Path) -> pd.DataFrame:
    paths = [
        path
        for name in names
        for method in METHODS
        for index in range(PROBLEMS[name].runs)
        if (path := out / method / f"{name}-{index}.csv").exists()
    ]
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)


def contest_entries(ours: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """ACIC 2016's best entries, on those of our runs whose draws are the contest's own."""
    name = ours["problem"].iloc[0]
    runs = problems.contest_rows(folder)
    runs = runs.assign(run=runs.index - PROBLEMS[name].first).query("matches_contest == 1")
    best = pd.read_csv(folder / "scores.csv").nsmallest(3, "rmse")["method"]
    entries = pd.read_csv(folder / "entries.csv").merge(runs, on=["setting", "replicate"])
    entries = entries[entries["method"].isin(best) & entries["run"].isin(ours["replicate"])]
    scaled = entries[["estimate", "low", "high", "satt"]].div(entries["sd_y"], axis=0)
    return scaled.rename(columns={"estimate": "value", "satt": "truth"}).assign(
        method=entries["method"], problem=name, replicate=entries["run"], se=np.nan, converged=True
    )


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem and method.

    `ratio` is our default's RMSE over that method's and `length_ratio` the same of the intervals'
    lengths, both on the replicates that the two share.
    """
    texts = rows["warnings"].fillna("").astype(str)
    rows = rows.assign(
        square=(rows["value"] - rows["truth"]) ** 2,
        length=rows["high"] - rows["low"],
        warns=texts != "",
    )
    lines = []
    for (problem, method), own in rows.groupby(["problem", "method"], sort=False):
        line = {"problem": problem, "method": method, "runs": len(own)}
        line |= summarise(own, own["truth"].to_numpy())
        line |= own[["length", "warns"]].mean().to_dict() | {"seconds": own["seconds"].median()}
        ours = rows[(rows["problem"] == problem) & (rows["method"] == OURS)]
        both = ours.merge(own, on="replicate", suffixes=("", "_other"))
        squares = both[["square", "square_other"]]
        ratio = np.sqrt(squares["square"].mean() / squares["square_other"].mean())
        # The methods share their replicates, so the ratio's error comes from paired differences.
        paired = (squares / squares.mean()) @ [0.5, -0.5]
        line |= {"ratio": ratio, "ratio_mcse": ratio * paired.sem()}
        lines.append(line | {"length_ratio": both["length"].mean() / both["length_other"].mean()})
    return pd.DataFrame(lines).drop(columns=["mean_se", "sd", "sd_mcse", "bias_mcse", "failed"])


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """Over problems: the geometric mean and the range of the ratios, and the mean coverage."""
    lines = []
    for method, own in table.groupby("method", sort=False):
        ratio = np.exp(np.log(own["ratio"]).mean())
        error = ratio * np.linalg.norm(own["ratio_mcse"] / own["ratio"]) / len(own)
        line = {"method": method, "problems": len(own), "ratio": ratio, "ratio_mcse": error}
        line |= {"best": own["ratio"].min(), "worst": own["ratio"].max()}
        line |= {"coverage": own["coverage"].mean(), "lowest": own["coverage"].min()}
        line |= {"coverage_mcse": np.linalg.norm(own["coverage_mcse"]) / len(own)}
        lines.append(line | {"seconds": own["seconds"].mean()})
    return pd.DataFrame(lines)


def _options() -> argparse.Namespace:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--group", choices=GROUPS, default="set-aside")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, help="in place of a group")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["default", "oracle"])
    parser.add_argument("--replicates", type=int, default=500, help="the most for any problem")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--again", action="store_true", help="discard these methods' estimates")
    return parser.parse_args()


def main() -> None:
    a = _options()
    names = a.problems or list(GROUPS[a.group])
    out = a.out / "accuracy"
    for method in a.methods if a.again else ():
        shutil.rmtree(out / method, ignore_errors=True)
    # A worker compiles for each size of table, so it keeps to one problem for a while.
    work = [
        joblib.delayed(_run)(method, name, runs[start : start + 20], a.data, out)
        for method in a.methods
        for name in names
        if (runs := range(min(a.replicates, PROBLEMS[name].runs)))
        for start in runs[::20]
    ]
    joblib.Parallel(a.jobs)(work)
    rows = _kept(names, out)
    if PROBLEMS[names[0]].source == "ACIC 2016":
        rows = pd.concat([rows, contest_entries(rows, a.data / "acic2016")])
    table = summary(rows)
    title = "chosen" if a.problems else a.group
    report("By problem", table, a.out / f"accuracy-{title}.csv")
    report("Overall", overall(table), a.out / f"accuracy-{title}-overall.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import accuracy

    accuracy.main()
