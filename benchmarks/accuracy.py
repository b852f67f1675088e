"""Error and coverage on six problems, against TMLE, AIPW and DoubleML on the same predictions.

Every replicate is kept in the output folder, so a run that is stopped resumes.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import joblib
import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax.analysis._data import read_data
from kdpe_jax.analysis._estimate import wald_interval
from kdpe_jax.analysis._frames import Columns
from kdpe_jax.analysis._predictions import Learners
from kdpe_jax.inference._estimands import label
from kdpe_jax.simulation._study import summarise

from ._common import arguments, doubleml, report, timed

SIMULATED = {"DGP1": 300, "DGP2": 300, "KangSchafer": 1000, "TwentyCovariates": 1000}
PROBLEMS = [*SIMULATED, "IHDP", "ACIC"]
ROLES = {"treatment": "a", "outcome": "y"}
BASELINES = (kdpe.baselines.TMLE(), kdpe.baselines.AIPW(), kdpe.baselines.PlugIn())


def estimands(problem: str) -> list[Any]:
    return [kdpe.ATE(), kdpe.RiskRatio(), kdpe.OddsRatio()][: 3 if problem in SIMULATED else 1]


@functools.cache
def _truths(problem: str) -> list[float]:
    return [getattr(kdpe.dgps, problem)().truth(estimand) for estimand in estimands(problem)]


_read = functools.cache(pd.read_csv)


def replicate(problem: str, index: int, data: Path) -> tuple[pd.DataFrame, list[float]]:
    """A table with the columns a and y, and the true values."""
    if problem in SIMULATED:
        return getattr(kdpe.dgps, problem)().table(SIMULATED[problem], replicate=index), _truths(
            problem
        )
    if problem == "IHDP":
        rows = _read(data / "ihdp.csv.gz").query(f"replicate == {index + 1}")
        table = rows.filter(regex=r"^x\d").assign(a=rows["t"], y=rows["y"])
    else:
        rows = _read(sorted((data / "acic2016").glob("zymu_*.csv"))[index])
        outcome = rows["y1"].where(rows["z"] == 1, rows["y0"])
        table = _read(data / "acic2016" / "x.csv").assign(a=rows["z"], y=outcome)
    return table.reset_index(drop=True), [float((rows["mu1"] - rows["mu0"]).mean())]


def predictions(problem: str, index: int, data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The default learners' predictions, as `kdpe.fit(table, seed=index)` makes them."""
    study = read_data(Columns(replicate(problem, index, data)[0]), ROLES, None)
    return Learners().predict(study, np.random.default_rng(index))[:2]


@eqx.filter_jit
def _baselines(
    a: Any, y: Any, mean: Any, chance: Any, targets: list[Any], nodes: int | None
) -> Any:
    sample = kdpe.flow.Sample(y[:, None], a, y)
    initial = kdpe.flow.initial_density(sample, propensity=chance, outcome_mean=mean, nodes=nodes)
    return {method.name: method(initial, sample, targets) for method in BASELINES}


def _peers(table: pd.DataFrame, mean: np.ndarray, chance: np.ndarray, problem: str) -> list[dict]:
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    a, y, targets = table["a"].to_numpy(), table["y"].to_numpy(float), estimands(problem)
    with jax.enable_x64(True):
        nodes = None if problem in SIMULATED else 48
        results = jax.device_get(_baselines(a, y, mean, chance, targets, nodes))
    given = {"a": {"ml_g0": mean[:, :1], "ml_g1": mean[:, 1:], "ml_m": chance[:, 1:]}}
    bare = table[["a", "y"]].assign(x=0.0)
    peer = doubleml(bare, DMLDummyRegressor(), DMLDummyClassifier(), external_predictions=given)
    results["DoubleML"] = (peer.coef, peer.se, [True])
    rows = []
    for method, result in results.items():
        for estimand, value, se, converged in zip(targets, *result, strict=False):
            low, high = wald_interval(value, se, estimand.log_scale)
            numbers = {"value": value, "se": se, "low": low, "high": high, "converged": converged}
            rows.append({"method": method, "estimand": label(estimand), **numbers})
    return rows


def estimates(problem: str, index: int, data: Path, variant: str, cache: Path) -> pd.DataFrame:
    """`variant` is "peers", "default", or an argument of `fit` such as "bandwidth=tune"."""
    table, truths = replicate(problem, index, data)
    mean, chance = joblib.Memory(cache, verbose=0).cache(predictions)(problem, index, data)
    with warnings.catch_warnings(action="ignore"):
        if variant == "peers":
            rows = pd.DataFrame(_peers(table, mean, chance, problem))
        else:
            options = {"outcome_predictions": mean, "propensity": chance, "progress": False}
            name, _, value = variant.partition("=")
            if name == "bandwidth":
                options[name] = value if value == "tune" else float(value)
            elif name == "stop":
                options[name] = float(value) / len(table) ** 2
            fit, seconds = timed(lambda: kdpe.fit(table, **ROLES, **options))
            rows = fit.summary(estimands(problem)).reset_index()
            rows = rows.assign(method=variant, seconds=seconds)
    truth = dict(zip(map(label, estimands(problem)), truths, strict=True))
    return rows.assign(problem=problem, replicate=index, truth=rows["estimand"].map(truth))


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for (problem, estimand, method), own in rows.groupby(
        ["problem", "estimand", "method"], sort=False
    ):
        error = (own["value"] - own["truth"]).abs()
        line = {"problem": problem, "estimand": estimand, "method": method, "runs": len(own)}
        line |= summarise(own, own["truth"].to_numpy())
        line |= {
            "se/sd": line["mean_se"] / line["sd"],
            "mae": error.mean(),
            "mae_mcse": error.sem(),
        }
        line |= {"unsolved": (own["score_solved"] == False).mean()}  # noqa: E712
        lines.append(line | {"seconds": own["seconds"].median()})
    return pd.DataFrame(lines).drop(columns=["mean_se", "sd_mcse"])


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--tuned", type=int, default=10, help="replicates for the tuned fit")
    parser.add_argument("--sweep", type=int, default=100, help="replicates for other settings")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    a = parser.parse_args()
    available = {"IHDP": 100, "ACIC": len(list((a.data / "acic2016").glob("zymu_*.csv")))}
    available["TwentyCovariates"] = 250  # Its learners are the slowest by far.
    cache = a.out / "accuracy"
    run = joblib.Memory(cache, verbose=0).cache(estimates)

    def collect(count: int, variants: list[str]) -> pd.DataFrame:
        work = [
            joblib.delayed(run)(problem, index, a.data, variant, cache)
            for problem in a.problems
            for variant in variants
            for index in range(min(count, available.get(problem, count)))
        ]
        return pd.concat(joblib.Parallel(-1, verbose=1)(work))

    sweep = ["bandwidth=1", "bandwidth=2", "stop=0.1", "stop=0.001"]
    for title, name, count, variants in (
        ("The default against its peers", "accuracy", a.replicates, ["default", "peers"]),
        ("Other settings; stop is in units of 1 / n^2", "sweep", a.sweep, ["default", *sweep]),
        ("The tuned fit, on the first replicates", "tuned", a.tuned, ["default", "bandwidth=tune"]),
    ):
        if count:
            table = summary(collect(count, variants))
            shown = table if name == "accuracy" else table[table["estimand"] == "ATE"]
            report(title, shown, a.out / f"{name}.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import accuracy

    accuracy.main()
