"""Does it matter, on small tables, that the stack is weighed on the rows that it then predicts?

The other way weighs each fold's stack on the other folds' held-out predictions.
"""

import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax.nuisance import _crossfit, _initial_fit, _stack
from kdpe_jax.nuisance._task import Task

from . import problems
from ._common import arguments, report
from .accuracy import OURS, fit_of, summary

PROBLEMS = ("DGP1", "nie_c", "scarce")
ROWS = 100
WAYS = (OURS, "other folds")


def replicate(name: str, index: int) -> list[dict[str, Any]]:
    drawn = problems.replicate(name, index, Path(), ROWS)
    kept = {}
    rows = []
    for way in WAYS:

        def stack(
            library: dict, task: Task, fold: np.ndarray, seed: int, way: str = way, **_: Any
        ) -> _crossfit.CrossFit:
            if task.subject not in kept:
                alone = (_crossfit.cross_fit({"": m}, task, fold, seed) for m in library.values())
                kept[task.subject] = np.stack([one.values for one in alone])
            held_out = kept[task.subject]
            values = np.empty(held_out.shape[1:])
            for k in np.unique(fold):
                used = np.flatnonzero((fold != k) | (way == OURS))
                mixes = _stack.stack_weights(held_out, task, used)
                values[fold == k] = np.einsum("am,mrac->rac", mixes, held_out[:, fold == k])
            return _crossfit.CrossFit(values, [], 1.0)

        with (
            mock.patch.object(_initial_fit, "cross_fit", stack),
            warnings.catch_warnings(action="ignore"),
        ):
            row = fit_of(drawn, index).estimate(kdpe.ATE())._rows()[0]
        known = {"problem": name, "replicate": index, "truth": drawn.truth, "seconds": np.nan}
        rows.append(row | known | {"method": way})
    return rows


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import stack

    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    cached = joblib.Memory(options.out / "stack", verbose=0).cache(stack.replicate)
    work = (joblib.delayed(cached)(p, k) for p in PROBLEMS for k in range(options.replicates))
    table = summary(pd.DataFrame(sum(joblib.Parallel(-1, verbose=1)(work), [])))
    report(f"The stack's weights, with {ROWS} rows", table, options.out / "stack.csv")
