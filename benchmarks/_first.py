"""A new process's first fits, as a user's script would make them. It imports only its own tool.

Run as `python -m benchmarks._first TOOL CACHE FILE...`. It prints the clock and the CPU time at
which each report was done.
"""

import json
import sys
import time
import warnings
from typing import Any

import pandas as pd


def small_lightgbm(classify: bool) -> Any:
    """One thread is its cheapest, and on a small table its fastest."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    kind = LGBMClassifier if classify else LGBMRegressor
    return kind(n_estimators=100, num_leaves=8, learning_rate=0.05, n_jobs=1, verbosity=-1)


def report(tool: str, table: pd.DataFrame) -> str:
    """The columns a, y and any w are the treatment, the outcome and the weights.

    The `tool` is "peer", or one of our efforts.
    """
    if tool != "peer":
        import kdpe_jax as kdpe

        weights = "w" if "w" in table else None
        return str(kdpe.fit(table, treatment="a", outcome="y", weights=weights, effort=tool))
    from doubleml import DoubleMLData, DoubleMLIRM

    learners = small_lightgbm(table["y"].nunique() == 2), small_lightgbm(True)
    if len(table) > 20_000:
        learners = [learner.set_params(n_jobs=-1) for learner in learners]
    numbers = pd.get_dummies(table.drop(columns="w", errors="ignore"), dtype=float)
    weights = table["w"].to_numpy() if "w" in table else None
    data = DoubleMLData(numbers, y_col="y", d_cols="a")
    return str(DoubleMLIRM(data, *learners, n_folds=5, weights=weights).fit())


def main(tool: str, cache: str, *files: str) -> None:
    warnings.simplefilter("ignore")
    if tool != "peer" and cache:
        import kdpe_jax as kdpe

        kdpe.enable_cache(cache)
    ends = []
    for file in files:
        print(report(tool, pd.read_csv(file)))
        ends.append([time.time(), time.process_time()])
    print(json.dumps(ends))


if __name__ == "__main__":
    main(*sys.argv[1:])
