"""Timing, output and the peer that several benchmarks share."""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import joblib
import numpy as np
import pandas as pd

from kdpe_jax._support import atomically

_BATCH = 20


def arguments(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    if data:
        parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    return parser


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def spent(function: Callable[[], Any]) -> tuple[float, float]:
    """Seconds by the clock, and of CPU."""
    start = time.process_time()
    return timed(function)[1], time.process_time() - start


def warm(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the median seconds of a warm call, and what the first call took beyond that."""
    result, first = timed(function)
    seconds = float(np.median([timed(function)[1] for _ in range(repeats)]))
    return result, seconds, max(first - seconds, 0)


def report(title: str, table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


_Rows = Callable[[str, int], list[dict[str, Any]]]


def resumable(
    run: _Rows, problems: list[str], replicates: int, folder: Path, jobs: int
) -> pd.DataFrame:
    """The rows of every problem and replicate. Batches that the folder holds are not run again."""
    work = [
        joblib.delayed(_batch)(run, name, start, min(start + _BATCH, replicates), folder)
        for start in range(0, replicates, _BATCH)
        for name in problems
    ]
    return pd.concat(joblib.Parallel(jobs)(work), ignore_index=True)


def _batch(run: _Rows, name: str, start: int, stop: int, folder: Path) -> pd.DataFrame:
    path = folder / f"{name}-{start}-{stop}.csv"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            runs = {k: run(name, k) for k in range(start, stop)}
        rows = [row | {"problem": name, "replicate": k} for k, run in runs.items() for row in run]
        with atomically(path) as file:
            table = pd.DataFrame(rows)
            table.astype(dict.fromkeys(table.filter(["covered"]), float)).to_csv(file, index=False)
    return pd.read_csv(path)


def doubleml(
    table: pd.DataFrame, outcome_learner: Any, treatment_learner: Any, **options: Any
) -> Any:
    """DoubleML's five-fold interactive model, on a table with the columns a and y."""
    from doubleml import DoubleMLData, DoubleMLIRM

    data = DoubleMLData(table, y_col="y", d_cols="a")
    return DoubleMLIRM(data, outcome_learner, treatment_learner, n_folds=5).fit(**options)


def uncached() -> dict[str, str]:
    """An environment with no compilation cache, not even the kdpe command's."""
    return os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}


def apart(function: Callable[..., dict[str, float]], *given: Any) -> dict[str, float]:
    """Call a benchmark's function in a new process, and add that process's peak memory."""
    module = sys.modules[function.__module__].__spec__
    assert module is not None
    line = [sys.executable, "-m", __name__, module.name, function.__name__, json.dumps(given)]
    done = subprocess.run(line, stdout=subprocess.PIPE, check=True, env=uncached())
    return json.loads(done.stdout.splitlines()[-1])


def _serve(module: str, name: str, given: str) -> None:
    import resource  # Windows has none, and the other benchmarks run there.

    with warnings.catch_warnings(action="ignore"):
        result = getattr(importlib.import_module(module), name)(*json.loads(given))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(json.dumps(result | {"peak GB": peak}))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
