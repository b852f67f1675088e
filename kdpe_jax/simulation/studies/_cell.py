"""The replicates of one process at one sample size."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...estimation import wald_interval
from ...inference import on_log_scale
from ..methods import AbstractMethod, Function
from ..processes import Truth


class Chunk(NamedTuple):
    """Arrays are replicates by methods by estimands. `errors` say why replicates failed.

    `ends` has a last axis for those of an estimator's own interval, and is NaN for Wald's.
    """

    indices: np.ndarray
    value: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    errors: dict[int, str]
    ends: np.ndarray


class Cell(NamedTuple):
    """`name` is the process's in the study. Its `chunks` grow as the study runs."""

    name: str
    n: int
    design: str
    learner: object
    methods: dict[str, AbstractMethod | Function]
    truth: Truth
    chunks: list[Chunk]
    notes: list[str]

    def left(self, replicates: int) -> np.ndarray:
        done = [index for chunk in self.chunks for index in chunk.indices]
        return np.setdiff1d(np.arange(replicates), done)

    def errors(self, replicates: int) -> dict[int, str]:
        found = {k: text for chunk in self.chunks for k, text in chunk.errors.items()}
        return {k: found[k] for k in sorted(found) if k < replicates}

    def estimates(self, replicates: int) -> pd.DataFrame:
        """A row for each replicate, each method, and each estimand that the method estimates."""
        chunks = self.chunks
        estimands = self.truth.estimands
        indices, first = np.unique(np.concatenate([c.indices for c in chunks]), return_index=True)
        rows = first[indices < replicates]
        value = np.concatenate([chunk.value for chunk in chunks])[rows]
        se = np.concatenate([chunk.se for chunk in chunks])[rows]
        converged = np.concatenate([chunk.converged for chunk in chunks])[rows]
        value = np.where(np.isfinite(value), value, np.nan)
        log = np.array([on_log_scale(estimand) for estimand in estimands.values()])
        with np.errstate(all="ignore"):
            low, high = wald_interval(value, se, log)
        ends = np.moveaxis(np.concatenate([chunk.ends for chunk in chunks])[rows], -1, 0)
        low, high = np.where(np.isnan(ends), [low, high], ends)
        columns = {"value": value, "se": se, "low": low, "high": high, "converged": converged}
        index = pd.MultiIndex.from_product(
            [range(replicates), list(self.methods), list(estimands)],
            names=["replicate", "method", "estimand"],
        )
        is_estimated = np.ones(value.shape, bool)
        for k, method in enumerate(self.methods.values()):
            if isinstance(method, Function):
                is_estimated[:, k] = np.isin(range(len(estimands)), method._places(estimands))
        flat = {name: column[is_estimated] for name, column in columns.items()}
        return pd.DataFrame(flat, index=index[is_estimated.ravel()]).reset_index()
