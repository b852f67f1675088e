"""Timing, output and the peer that several benchmarks share."""

import argparse
import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd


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


def warm(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the median seconds of a warm call, and what the first call took beyond that."""
    result, first = timed(function)
    seconds = float(np.median([timed(function)[1] for _ in range(repeats)]))
    return result, seconds, max(first - seconds, 0)


@contextlib.contextmanager
def compile_clock() -> Iterator[dict[str, float]]:
    """Seconds that JAX spends compiling (or reading its cache), and tracing and lowering."""
    seconds = {"compile": 0.0, "lower": 0.0}

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seconds["compile"] += duration
        elif event.endswith("jaxpr_to_mlir_module_duration"):
            seconds["lower"] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def report(title: str, table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)


def doubleml(
    table: pd.DataFrame, outcome_learner: Any, treatment_learner: Any, **options: Any
) -> Any:
    """DoubleML's five-fold interactive model, on a table with the columns a and y."""
    from doubleml import DoubleMLData, DoubleMLIRM

    data = DoubleMLData(table, y_col="y", d_cols="a")
    return DoubleMLIRM(data, outcome_learner, treatment_learner, n_folds=5).fit(**options)


def cache_in(folder: str) -> dict[str, str]:
    """An environment in which the kdpe command keeps its compilation cache in `folder`."""
    kept = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return kept | {"XDG_CACHE_HOME": folder}
