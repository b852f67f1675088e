"""The ATE's error and coverage on many problems, against other methods on the same predictions.

Predictions and estimates are kept in the output folder, so a run that is stopped resumes. After a
change to the flows pass --again, which keeps only the predictions.
"""

import argparse
import functools
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import joblib
import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax._support._archive import atomically
from kdpe_jax.designs.point._design import PointDesign
from kdpe_jax.estimation._bandwidth import check_bandwidth
from kdpe_jax.estimation._estimate import wald_interval
from kdpe_jax.estimation._options import Options
from kdpe_jax.estimation._pipeline import fit_predictions
from kdpe_jax.estimation._settings import Settings
from kdpe_jax.nuisance._initial_fit import Predictions
from kdpe_jax.simulation._study import summarise

from . import problems
from ._common import arguments, doubleml, report, timed
from .problems import BOTH_WRONG, CHOSEN_ON, PROBLEMS, SET_ASIDE, Replicate

OURS = "ulfs-kdpe"
GROUPS = {"chosen on": CHOSEN_ON, "set aside": SET_ASIDE, "both wrong": BOTH_WRONG}
Rows = list[dict[str, Any]]


def fit_given(
    drawn: Replicate, given: Predictions, tune: bool = False, **weights: float
) -> kdpe.Fit:
    """`kdpe.fit` from its learners onwards; it takes no probabilities of being observed."""
    options = Options(bandwidth="tune" if tune else None, kernel_weights=weights, progress=False)
    bandwidth = check_bandwidth(None, drawn.data, options.defaults)
    settings = Settings(learners=None, folds=5, seed=0, bandwidth=bandwidth, tuning=None)
    rng = np.random.default_rng(0)
    parts = fit_predictions(
        PointDesign, drawn.data, [given], options=options, settings=settings, rng=rng
    )
    return kdpe.Fit(*parts)


def _row(method: str, estimate: kdpe.Estimate) -> dict[str, Any]:
    return {"method": method, **estimate._rows()[0]}


def default(drawn: Replicate, given: Predictions, **weights: float) -> Rows:
    return fit_given(drawn, given, **weights).compare().reset_index().to_dict("records")


def tuned(drawn: Replicate, given: Predictions) -> Rows:
    rows = []
    for method, tune in ((OURS, False), ("tuned", True)):
        estimate, seconds = timed(lambda t=tune: fit_given(drawn, given, t).estimate(kdpe.ATE()))
        rows.append(_row(method, estimate) | {"seconds": seconds})
    return rows


def bootstrap(drawn: Replicate, given: Predictions) -> Rows:
    fit = fit_given(drawn, given)
    resampled = fit.bootstrap(kdpe.ATE(), replicates=100, progress=False)
    return [_row(OURS, fit.estimate(kdpe.ATE())), _row("bootstrap", resampled)]


@eqx.filter_jit
def _baseline(method: Any, x: Any, a: Any, y: Any, given: dict, nodes: int | None) -> Any:
    sample = kdpe.flow.Sample(x, a, y)
    fitted = {"propensity": given["propensity"], "observed": given.get("observed")}
    initial = kdpe.flow.initial_density(
        sample, outcome_mean=given["outcome"], nodes=nodes, **fitted
    )
    return method(initial, sample, [kdpe.ATE()])


def rivals(drawn: Replicate, given: Predictions) -> Rows:
    """The paper's other rivals, on the problems that are within all of their size limits."""
    data = drawn.data
    b = kdpe.baselines
    rows = [row for row in default(drawn, given) if row["method"] in (OURS, "aipw")]
    arrays = data.covariates.matrix(), data.treatment, data.outcome
    for method in (b.AutoDML(), b.UndersmoothedHAL(), b.UndersmoothedHAR(), b.NumericalOneStep()):
        if data.rows <= 2000 and arrays[0].shape[1] <= 30:
            with jax.enable_x64(True):
                found = _baseline(method, *arrays, given.arrays, None if data.binary else 32)
            value, se, converged = (part[0] for part in jax.device_get(found))
            low, high = wald_interval(value, se, False)
            numbers = {"value": value, "se": se, "low": low, "high": high, "converged": converged}
            rows.append({"method": method.name, **numbers, "warnings": ""})
    return rows


def peer(drawn: Replicate, given: Predictions) -> Rows:
    """DoubleML, which takes no missing outcomes, as a check of our AIPW."""
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    rows = [row for row in default(drawn, given) if row["method"] == "aipw"]
    if given.get("observed") is None:
        mean = given["outcome"]
        probability = given["propensity"]
        theirs = {"a": {"ml_g0": mean[:, :1], "ml_g1": mean[:, 1:], "ml_m": probability[:, 1:]}}
        bare = drawn.table[["a", "y"]].assign(x=0.0)
        learners = (DMLDummyRegressor, DMLDummyClassifier)
        fitted = doubleml(bare, *(kind() for kind in learners), external_predictions=theirs)
        rows[0]["gap"] = abs(fitted.coef[0] - rows[0]["value"]) / rows[0]["se"]
    return rows


def _estimates(
    part: Callable[..., Rows], name: str, runs: int, data: Path, out: Path, folder: Path
) -> pd.DataFrame:
    tables = []
    for index in range(runs):
        path = folder / f"{name}-{index}.csv"
        if not path.exists():
            drawn = problems.replicate(name, index, data)
            given = problems.predictions(name, index, data, out / "predictions")
            with warnings.catch_warnings(action="ignore"), atomically(path) as file:
                pd.DataFrame(part(drawn, given)).assign(truth=drawn.truth).to_csv(file, index=False)
        tables.append(pd.read_csv(path).assign(problem=name, replicate=index))
    return pd.concat(tables)


def summary(rows: pd.DataFrame, against: str) -> pd.DataFrame:
    """A row for each problem and method. `ratio` is its RMSE over that of `against`."""
    lines = []
    texts = rows["warnings"].fillna("").astype(str)
    rows = rows.assign(error=rows["value"] - rows["truth"], warns=texts != "")
    rows["warns of bias"] = texts.str.contains("biased")
    for (problem, method), own in rows.groupby(["problem", "method"], sort=False):
        other = rows.query("problem == @problem and method == @against")
        squares = [part["error"].to_numpy() ** 2 for part in (own, other)]
        ratio = np.sqrt(squares[0].mean() / squares[1].mean())
        # The methods share their replicates, so the ratio's error comes from paired differences.
        paired = pd.Series(squares[0] / squares[0].mean() - squares[1] / squares[1].mean())
        line = {"group": next(key for key, group in GROUPS.items() if problem in group)}
        line |= {"problem": problem, "method": method, "runs": len(own)}
        line |= summarise(own, own["truth"].to_numpy())
        line |= {"ratio": ratio, "ratio_mcse": ratio * paired.sem() / 2}
        line |= {"se/sd": line["mean_se"] / line["sd"]}
        line |= own[["warns", "warns of bias"]].mean().to_dict()
        lines.append(line | own.filter(["seconds"]).median().to_dict())
    return pd.DataFrame(lines).drop(columns=["mean_se", "sd", "sd_mcse", "bias_mcse"])


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """Over problems: the geometric mean and the worst of the ratios, and the mean coverage."""
    lines = []
    counted = table[table["group"] != "both wrong"]
    for (group, method), own in pd.concat([counted, counted.assign(group="all")]).groupby(
        ["group", "method"], sort=False
    ):
        ratio = np.exp(np.log(own["ratio"]).mean())
        error = ratio * np.linalg.norm(own["ratio_mcse"] / own["ratio"]) / len(own)
        line = {"group": group, "method": method, "problems": len(own), "ratio": ratio}
        line |= {"ratio_mcse": error, "worst": own["ratio"].max()}
        line |= {"coverage": own["coverage"].mean(), "lowest": own["coverage"].min()}
        lines.append(line | {"coverage_mcse": np.linalg.norm(own["coverage_mcse"]) / len(own)})
    return pd.DataFrame(lines)


def _weight(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    return name, float(value)


def _options() -> argparse.Namespace:
    parser = arguments(__doc__, data=True)
    parts = ["default", "tuned", "bootstrap", "rivals", "peer"]
    parser.add_argument("--part", choices=parts, default="default")
    parser.add_argument("--replicates", type=int, default=500, help="the most for any problem")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--weights", nargs="+", type=_weight, default=[], metavar="PART=WEIGHT")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--again", action="store_true", help="discard the kept estimates")
    options = parser.parse_args()
    if options.weights and options.part != "default":
        parser.error("--weights goes with --part default only")
    return options


def main() -> None:
    a = _options()
    name = "-".join([a.part, *(f"{part}={weight:g}" for part, weight in a.weights)])
    folder = a.out / "estimates" / name
    if a.again:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    part = functools.partial(globals()[a.part], **dict(a.weights))
    work = [
        joblib.delayed(_estimates)(
            part, p, min(a.replicates, PROBLEMS[p].runs), a.data, a.out, folder
        )
        for p in a.problems
    ]
    rows = pd.concat(joblib.Parallel(a.jobs, verbose=1)(work))
    if a.part == "peer":
        print(f"DoubleML is within {rows['gap'].max():.1g} standard errors of our AIPW.")
        return
    table = summary(rows, OURS if a.part in ("tuned", "bootstrap") else "aipw")
    report("By problem", table, a.out / f"accuracy-{name}.csv")
    report("Overall", overall(table), a.out / f"accuracy-{name}-overall.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import accuracy

    accuracy.main()
