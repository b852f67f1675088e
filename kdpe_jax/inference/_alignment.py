"""Regressions padded to one shape, so that all of a problem's share one compiled solve.

Padding is empty groups and features of 0, whose coefficients never move. It is done on the host,
where it needs no compiling of its own.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..flow import Regression, Rows, Solution

# The clever covariates are padded to a multiple of this many.
_CLEVER = 8
# Past this many rows the copies would cost more than another compilation.
_MOST_ROWS = 500_000


class Alignment(NamedTuple):
    """A padded regression, and which of its groups and features are the real one's."""

    regression: Regression
    groups: int
    features: np.ndarray

    def padded(self, coefficients: Array) -> Array:
        blocks = self.regression.records.features
        groups = self.regression.records.masses.shape[1]
        whole = np.zeros((groups, blocks.clever_count + blocks.rank))
        whole[: self.groups, self.features] = coefficients
        return jax.device_put(whole)

    def solution(self, end: Solution) -> Solution:
        def real(coefficients: Array) -> Array:
            return jax.device_put(np.asarray(coefficients)[..., : self.groups, self.features])

        trace = end.trace._replace(coefficients=real(end.trace.coefficients))
        return dataclasses.replace(end, coefficients=real(end.coefficients), trace=trace)

    def masses(self, masses: Array) -> Array:
        return jax.device_put(np.asarray(masses)[:, : self.groups])

    def matrix(self, matrix: Array) -> Array:
        return jax.device_put(
            np.asarray(matrix)[: self.groups, self.features[:, None], self.features]
        )


def align(regression: Regression, groups: int) -> Alignment | None:
    """The regression with this many groups, or None if it is better left as it is."""
    rows, real_groups, _ = regression.queried.masses.shape
    features = regression.records.features
    if regression.nodes.shape[1] > 1 or rows > _MOST_ROWS:
        return None
    count = features.clever_count
    width = _CLEVER * max(math.ceil(count / _CLEVER), 1)

    def widened(part: Rows) -> Rows:
        blocks = part.features
        masses = np.asarray(part.masses)
        clever = np.zeros((len(masses), groups, width))
        clever[:, :real_groups, :count] = 0 if blocks.clever is None else blocks.clever
        masses = np.pad(masses, ((0, 0), (0, groups - real_groups), (0, 0)), mode="edge")
        # A regression with one group can share features that are laid out for several.
        block_groups = np.asarray(blocks.groups)
        if real_groups == 1:
            block_groups = np.zeros_like(block_groups)
        blocks = dataclasses.replace(
            blocks,
            clever=jax.device_put(clever),
            groups=jax.device_put(block_groups),
            scale=jax.device_put(_number(blocks.scale)),
            parts=None,
        )
        return Rows(blocks, jax.device_put(masses))

    padded = dataclasses.replace(
        regression,
        records=widened(regression.records),
        queries=regression.queries and widened(regression.queries),
        dispersion=jax.device_put(_number(regression.dispersion)),
    )
    real_features = np.append(np.arange(count), width + np.arange(features.rank))
    return Alignment(padded, groups=real_groups, features=real_features)


def _number(value: Array | float) -> np.ndarray:
    return np.asarray(value, float)
