"""From each row's part of an error to a covariance, over clusters and repeats."""

import numpy as np

from ..tables import Subjects


def sum_squares(contributions: np.ndarray, data: Subjects) -> np.ndarray:
    """The covariance that these terms add up to, with each cluster's rows summed first."""
    if data.clusters is None:
        return contributions @ contributions.T
    sums = np.array([np.bincount(data.clusters, row) for row in contributions])
    return sums @ sums.T * data.unit_count / (data.unit_count - 1)


def covariance_of(terms: np.ndarray, allowance: np.ndarray, data: Subjects) -> np.ndarray:
    return sum_squares(terms, data) + allowance @ allowance.T


def pool(values: np.ndarray, within: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over repeats. Its variance is theirs, plus what the choice of repeats still adds."""
    spread = values - values.mean(axis=0)
    between = spread.T @ spread / max(len(values) * (len(values) - 1), 1)
    return values.mean(axis=0), np.mean(within, axis=0) + between
