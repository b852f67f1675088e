"""From each row's part of an error to a covariance, over clusters and repeats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..problems import Terms
from ..tables import Subjects


@dataclass(frozen=True)
class Variance:
    """The arguments `variance` and `population` of `Fit.estimate`, checked."""

    kind: str = "flow"
    population: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in ("flow", "influence"):
            raise ValueError(f'variance must be "flow" or "influence"; got {self.kind!r}.')
        if not isinstance(self.population, bool | np.bool_):
            raise ValueError(f"population must be True or False; got {self.population!r}.")


class Clustered(Protocol):
    """Rows, each of which may be in a cluster."""

    @property
    def clusters(self) -> np.ndarray | None: ...

    @property
    def unit_count(self) -> int: ...


def sum_squares(influence: np.ndarray, data: Clustered) -> np.ndarray:
    """The covariance that these terms add up to.

    With G clusters, each one's rows are summed first, and the result is scaled by G / (G - 1)
    (Liang and Zeger, 1986).
    """
    if data.clusters is None:
        return influence @ influence.T
    sums = np.array([np.bincount(data.clusters, row) for row in influence])
    return sums @ sums.T * data.unit_count / (data.unit_count - 1)


def covariance_of(influence: np.ndarray, independent: np.ndarray, data: Subjects) -> np.ndarray:
    """From the subjects' terms, and those that belong to no subject."""
    return sum_squares(influence, data) + independent @ independent.T


def score_ratio(terms: Sequence[Terms], data: Subjects) -> float:
    """The largest score among an estimand's entries, in that score's standard errors.

    There are `terms` for each repeat.
    """
    score = np.mean([one.scores.sum(axis=1) for one in terms], axis=0)
    variances = [np.diag(covariance_of(one.scores, one.independent, data)) for one in terms]
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))


def pool(values: np.ndarray, within: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over repeats. Its variance is theirs, plus what the choice of repeats still adds."""
    spread = values - values.mean(axis=0)
    between = spread.T @ spread / max(len(values) * (len(values) - 1), 1)
    return values.mean(axis=0), np.mean(within, axis=0) + between
