"""Tables as people have them, at a usual size and at ten times that: time and memory.

Each measurement has a process of its own, and is of a job that has run there before. Memory is
the most that Python and NumPy held at once during it, which leaves out JAX's own.
"""

import functools
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.cli._hints import Hints
from kdpe_jax.cli._read import read_table

from ._common import apart, arguments, report

_Job = Callable[[], object]
_COMMON = {"treatment_learner": LogisticRegression(), "censoring_learner": LogisticRegression()}
_COMMON |= {"treatment": "a", "person": "id", "folds": 2, "progress": False}


def visits(people: int, periods: int) -> pd.DataFrame:
    """About one every six months, at dates that are text. People's rows just stop."""
    rng = np.random.default_rng(0)
    shape = people, periods
    days = rng.integers(2000, size=(people, 1)) + 183 * np.arange(periods)
    days += rng.integers(-40, 40, shape)
    marker = rng.normal(size=shape)
    died = rng.random(shape) < expit(marker - 2.5) * 4 / periods
    leaves = died | (rng.random(shape) < 0.3 / periods)
    dates = np.datetime64("2000-01-01") + days
    columns = {
        "id": np.arange(people).repeat(periods),
        "seen": dates.astype(str),
        "next": np.column_stack([dates[:, 1:], dates[:, -1] + 183]).astype(str),
        "sex": rng.choice(["f", "m"], people).repeat(periods),
        "ward": rng.choice(["east", "west", "north"], shape),
        "marker": marker,
        "a": 1 * (rng.random(shape) < expit(marker / 2)),
        "died": 1 * died,
    }
    table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    return table[np.ravel(leaves.cumsum(axis=1) - leaves == 0)].reset_index(drop=True)


def _over_time(table: pd.DataFrame, at: int) -> kdpe.LongitudinalFit:
    return kdpe.fit_longitudinal(
        table,
        period="seen",
        period_length="6 months",
        covariates=["sex"],
        time_varying=["marker", "ward"],
        event="died",
        policies={"never": 0, "always": 1},
        memory=1,
        max_periods=at,
        at=at,
        outcome_learner=LinearRegression(),
        **_COMMON,
    )


def people_over_time(scale: int, folder: Path) -> _Job:
    return functools.partial(_over_time, visits(2000 * scale, periods=4), at=4)


def periods(scale: int, folder: Path) -> _Job:
    return functools.partial(_over_time, visits(2000, periods=4 * scale), at=4 * scale)


def start_stop_dates(scale: int, folder: Path) -> _Job:
    table = visits(5000 * scale, periods=4)
    table["a"] = table.groupby("id")["a"].transform("first")
    roles = {"entry": "seen", "time": "next", "event": "died", "at": "1 year"}
    learner = LogisticRegression()
    return lambda: kdpe.fit_survival(table, **roles, outcome_learner=learner, **_COMMON)


def saved_fit(scale: int, folder: Path) -> _Job:
    _over_time(visits(2000 * scale, periods=4), at=4).save(folder / "fit")
    return functools.partial(kdpe.load, folder / "fit")


def _file(writer: str, scale: int, folder: Path) -> _Job:
    import pyreadstat
    import rdata

    table = pd.DataFrame(np.random.default_rng(0).normal(size=(10_000 * scale, 20))).add_prefix("x")
    path = folder / "table"
    if writer == "write_rds":
        rdata.write_rds(path, table)
    else:
        getattr(pyreadstat, writer)(table, path)
    return functools.partial(read_table, path, Hints(["x0"]), [])


JOBS: dict[str, Callable[[int, Path], _Job]] = {
    "irregular visits, 2,000 people": people_over_time,
    "irregular visits, 4 periods": periods,
    "start-stop dates, 5,000 people": start_stop_dates,
    "loading a fit of 2,000 people": saved_fit,
    "SAS transport, 10,000 rows": functools.partial(_file, "write_xport"),
    "SPSS, 10,000 rows": functools.partial(_file, "write_sav"),
    "R, 10,000 rows": functools.partial(_file, "write_rds"),
}


def measured(name: str, scale: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        job = JOBS[name](scale, Path(folder))
        job()
        start = time.process_time()
        job()
        seconds = time.process_time() - start
        tracemalloc.start()
        job()
        return {"CPU seconds": seconds, "MB": tracemalloc.get_traced_memory()[1] / 1e6}


def main() -> None:
    a = arguments(__doc__).parse_args()
    rows = [{"job": name, "scale": k} | apart(measured, name, k) for name in JOBS for k in (1, 10)]
    report("Time and memory", pd.DataFrame(rows), a.out / "growth.csv")


if __name__ == "__main__":
    main()
