"""Batched studies: their speed against loops of fits, their compiling, memory and accuracy.

Every loop runs in two processes, and every study on two cores. The part "accuracy" resumes from
the output folder.
"""

import functools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import kdpe_jax as kdpe
from kdpe_jax import baselines, dgps, learners

from ._common import apart, arguments, doubleml, report
from .device_check import PROCESSES

_CORES = 2
_ROWS = 500
_OTHERS = "DGP2", "KangSchafer", "TwentyCovariates"
_FITS = {
    "InformativeCensoring": kdpe.fit_survival,
    "Feedback": kdpe.fit_longitudinal,
    "DoseResponse": kdpe.fit_dose,
    "Mediated": kdpe.fit_mediation,
    "Encouragement": kdpe.fit_instrument,
}
Rows = Iterator[dict[str, Any]]


def _study(name: str, **options: Any) -> kdpe.Study:
    usual = {"n": _ROWS, "methods": [baselines.ULFS()], "learner": learners.SplineRidge()}
    return kdpe.simulate(getattr(dgps, name)(), **usual | options, jobs=_CORES, progress=False)


def _clocked(function: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """The result, and the seconds by the clock and of this process's CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function()
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def _in_worker(fit: Callable[[pd.DataFrame], float], table: pd.DataFrame) -> tuple:
    with warnings.catch_warnings(action="ignore"):
        value, seconds = _clocked(lambda: fit(table))
    return value, seconds[1], os.getpid(), time.process_time()


def _loop(fit: Callable[[pd.DataFrame], float], tables: list[pd.DataFrame]) -> dict[str, Any]:
    """`whole` is the workers' CPU time since they began, and `seconds` has that of these fits."""
    work = [joblib.delayed(_in_worker)(fit, table) for table in tables]
    done, seconds = _clocked(lambda: pd.DataFrame(joblib.Parallel(_CORES)(work)))
    whole = done.groupby(2)[3].max().sum() + seconds[1]
    return {"values": done[0], "seconds": seconds + np.array([0, done[1].sum()]), "whole": whole}


def _doubleml(tool: str, table: pd.DataFrame) -> float:
    learner = make_pipeline(SplineTransformer(10), LogisticRegression())
    if tool == "LightGBM":
        small = {"n_estimators": 100, "num_leaves": 8, "learning_rate": 0.05}
        learner = LGBMClassifier(**small, n_jobs=1, verbose=-1)
    return doubleml(table, learner, learner).coef[0]


def _of_dgp1(tool: str) -> dict[str, Any]:
    if tool == "ours":
        options = {"n": 300, "replicates": 500, "estimands": [kdpe.ATE()]}
        study, cold = _clocked(lambda: _study("DGP1", **options))
        again = [_clocked(lambda: _study("DGP1", **options))[1] for _ in range(3)]
        compiled = np.median(again, axis=0)
        values = study.estimates["value"]
    else:
        tables = [dgps.DGP1().table(300, replicate=k) for k in range(500)]
        fit = functools.partial(_doubleml, tool)
        first = _loop(fit, tables)
        cold = np.array([first["seconds"][0], first["whole"]])
        compiled = _loop(fit, tables)["seconds"]
        values = first["values"]
    rmse = np.sqrt(np.mean((values - dgps.DGP1().truth(kdpe.ATE())) ** 2))
    return {"cold": cold.tolist(), "compiled": compiled.tolist(), "rmse": rmse}


def _ratios(ours: Any, theirs: Any) -> dict[str, float]:
    clock, cpu = np.divide(theirs, ours)
    return {"our seconds": ours[0], "theirs": theirs[0], "times faster": clock, "in CPU time": cpu}


def peer(_: Any) -> Rows:
    """500 replicates of DGP1, against DoubleML."""
    ours = apart(_of_dgp1, "ours")
    for tool in ("splines", "LightGBM"):
        theirs = apart(_of_dgp1, tool)
        errors = {"our RMSE": ours["rmse"], "their RMSE": theirs["rmse"]}
        for part in ("cold", "compiled"):
            yield {"learners": tool, "start": part} | _ratios(ours[part], theirs[part]) | errors


def _own_fit(name: str, is_linear: bool) -> Callable[[pd.DataFrame], float]:
    process = getattr(dgps, name)()
    options = process.roles | {"n_jobs": 1, "progress": False}
    if is_linear:
        has_events = "time" in options
        options["outcome_learner"] = LogisticRegression() if has_events else LinearRegression()
        others = ["treatment", *["instrument"] * ("instrument" in options)]
        others += ["censoring"] * (has_events or "censored" in options)
        options |= {f"{role}_learner": LogisticRegression() for role in others}
    with jax.enable_x64(True):
        estimands = list(process._truth(None).estimands.values())
    fit = _FITS[name]
    return lambda table: np.ravel(fit(table, **options).estimate(estimands).value)[0]


def designs(given: Any) -> Rows:
    """A replicate's seconds once compiled, against warm fits of our own."""
    for name in (name for name in given.dgp if name in _FITS):
        cold = _clocked(lambda name=name: _study(name, replicates=100))[1]
        ours = _clocked(lambda name=name: _study(name, replicates=100, seed=1))[1]
        tables = [getattr(dgps, name)().table(_ROWS, replicate=k) for k in range(8)]
        for kind, is_linear in (("default", False), ("linear", True)):
            fit = _own_fit(name, is_linear)
            _loop(fit, tables[:4])
            ratios = _ratios(ours / 100, _loop(fit, tables)["seconds"] / len(tables))
            yield {"process": name, "their learners": kind, "compiling": (cold - ours)[0]} | ratios


def _compiling(sizes: list[int], replicates: int) -> dict[str, float]:
    """The seconds in XLA, and those that the first of two equal studies takes beyond the second."""
    seconds = []

    def record(event: str, duration: float, **_: Any) -> None:
        seconds.extend([duration] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(record)
    options = {"n": sizes, "replicates": replicates, "estimands": [kdpe.ATE()]}
    cold, warm = (_clocked(lambda: _study("DGP1", **options))[1][0] for _ in range(2))
    return {"in XLA": sum(seconds), "cold less warm": cold - warm, "warm": warm}


def grid(_: Any) -> Rows:
    """The seconds compiling, for one sample size and for four."""
    for sizes in ([1000], [125, 250, 500, 1000]):
        yield {"n": sizes} | apart(_compiling, sizes, 500)


def _many(replicates: int) -> dict[str, float]:
    _study("DGP1", n=300, replicates=replicates, estimands=[kdpe.ATE()])
    return {}


def memory(_: Any) -> Rows:
    """The peak of a new process."""
    for replicates in (200, 10_000):
        yield {"replicates": replicates} | apart(_many, replicates)


def precision(given: Any) -> Rows:
    """How far mixed precision moves each estimate and standard error, in standard errors."""
    for name in given.dgp:
        double, mixed = (
            _study(name, replicates=100, precision=kind).estimates for kind in ("double", "mixed")
        )
        moves = (mixed[["value", "se"]] - double[["value", "se"]]).abs().div(double["se"], axis=0)
        unfinished = int((mixed["converged"] != double["converged"]).sum())
        largest = {f"largest, {column}": moves[column].max() for column in moves}
        yield {"process": name, "mean": moves["value"].mean(), "other ends": unfinished} | largest


def accuracy(given: Any) -> Rows:
    """The flow's first estimand from each learner in JAX, against the default on the host."""
    each = {"host": learners.ScikitLearn(), "Network": learners.Network()}
    each["SplineRidge"] = learners.SplineRidge()
    for name in given.dgp:
        errors = {}
        for kind, learner in each.items():
            folder = Path(given.out) / "batched" / f"{name}-{kind}"
            study = _study(name, replicates=given.replicates, learner=learner, folder=folder)
            first = study.summary().iloc[0]
            rows = study.estimates.query("estimand == @first.estimand")
            errors[kind] = (rows["value"].to_numpy() - study.truth[first["estimand"]]) ** 2
            ratio = np.sqrt(errors[kind].mean() / errors["host"].mean())
            paired = errors[kind] / errors[kind].mean() - errors["host"] / errors["host"].mean()
            relative = {"over host": ratio, "mcse": ratio * paired.std() / 2 / len(paired) ** 0.5}
            measures = first[["failed", "bias", "rmse", "coverage"]].to_dict()
            yield {"process": name, "learner": kind} | measures | relative


PARTS = {part.__name__: part for part in (peer, designs, grid, memory, precision, accuracy)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--dgp", nargs="+", choices=[*PROCESSES, *_OTHERS])
    parser.add_argument("--replicates", type=int, default=200, help="of the part accuracy")
    parser.set_defaults(dgp=PROCESSES)
    given = parser.parse_args()
    for name in given.parts:
        table = pd.DataFrame(PARTS[name](given))
        report(PARTS[name].__doc__ or name, table, given.out / f"batched-{name}.csv")


if __name__ == "__main__":
    main()
