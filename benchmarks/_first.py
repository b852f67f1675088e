"""A new process's first fits, as a user's script would make them. It imports only its own tool.

Run as `python -m benchmarks._first TOOL CACHE FILE...`; it prints when each report was done.
"""

import json
import sys
import time
import warnings

import pandas as pd


def report(tool: str, table: pd.DataFrame) -> str:
    """The columns a, y and any w are the treatment, the outcome and the weights."""
    if tool == "ours":
        import kdpe_jax as kdpe

        return str(
            kdpe.fit(table, treatment="a", outcome="y", weights="w" if "w" in table else None)
        )
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    probability = HistGradientBoostingClassifier
    binary = table["y"].nunique() == 2
    learners = probability() if binary else HistGradientBoostingRegressor(), probability()
    numbers = pd.get_dummies(table.drop(columns="w", errors="ignore"), dtype=float)
    weights = table["w"].to_numpy() if "w" in table else None
    data = DoubleMLData(numbers, y_col="y", d_cols="a")
    return str(DoubleMLIRM(data, *learners, n_folds=5, weights=weights).fit())


def main(tool: str, cache: str, *files: str) -> None:
    warnings.simplefilter("ignore")
    if tool == "ours" and cache:
        import kdpe_jax as kdpe

        kdpe.enable_cache(cache)
    ends = []
    for file in files:
        print(report(tool, pd.read_csv(file)))
        ends.append(time.time())
    print(json.dumps(ends))


if __name__ == "__main__":
    main(*sys.argv[1:])
