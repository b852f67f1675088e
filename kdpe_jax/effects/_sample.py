"""The rows that an effect is learned and checked on, and the errors of their weighted sums."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._support import kish
from ..estimation import Entry, Estimate, sum_squares
from ..nuisance import assign_folds, at_most
from ..tables import NotEstimable, Subjects, Survey

FOLDS = 5
UNBOUNDED = -math.inf, math.inf
_LEAST_ROWS = 30
_REFERENCE_ROWS = 10_000


class Sample(NamedTuple):
    """The rows of weight above 0. Their `weights` sum to 1, and a cluster lies within one fold."""

    weights: np.ndarray
    clusters: np.ndarray | None
    folds: np.ndarray
    survey: Survey | None = None

    @classmethod
    def of(cls, data: Subjects, seed: int) -> Self:
        counted = data.weights > 0
        units = pd.factorize(data.units[counted])[0]
        if len(units) < _LEAST_ROWS or units.max() + 1 < FOLDS:
            raise NotEstimable(
                f"Learning how an effect varies needs at least {_LEAST_ROWS} rows, in at least "
                f"{FOLDS} clusters if they have any. Use heterogeneity, or more rows."
            )
        survey = data.survey and data.survey.of_rows(counted)
        rng = np.random.default_rng(seed)
        folds = assign_folds(data.treatment[counted], units, FOLDS, rng, survey)
        weights = data.weights[counted] / data.weights.sum()
        return cls(weights, None if data.clusters is None else units, folds, survey)

    @property
    def units(self) -> np.ndarray:
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @property
    def unit_count(self) -> int:
        return int(self.units.max()) + 1

    @property
    def mean_groups(self) -> np.ndarray:
        return np.zeros(len(self.weights), int)

    @property
    def reference(self) -> np.ndarray:
        """Enough of the rows to stand for the covariates' distribution."""
        return at_most(_REFERENCE_ROWS, np.arange(len(self.weights)))

    def effective_size(self, values: np.ndarray) -> float:
        """How many independent rows of equal weight would give as good a mean of these values."""
        terms = self.weights * (values - self.weights @ values)
        design_effect = sum_squares(terms[None], self).item() / max(terms @ terms, 1e-300)
        return float(kish(self.weights)) / max(design_effect, 1)

    def percentiles(self, values: np.ndarray) -> np.ndarray:
        """Of each row within its fold. Across folds, ranks would depend on the rows' own outcomes,
        since those shaped the other folds' predictions.
        """
        found = np.zeros(len(values))
        for rows in self.folds == np.arange(FOLDS)[:, None]:
            found[rows] = mid_shares(values[rows], self.weights[rows])
        return found

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        return sum_squares(np.atleast_2d(influence), self)


def mid_shares(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weight that is below each value, with half of what ties with it."""
    ties = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(ties, weights)
    return ((np.cumsum(masses) - masses / 2) / masses.sum())[ties]


def inflation(by_fold: np.ndarray, weights: np.ndarray) -> float:
    """By how much cross-fitting raises the variance of a sum of f(X) times each row's noise.

    `by_fold` has each fold's f at some rows. Where f was itself fitted to noise, the product of two
    folds' noises enters the sum twice, once for each fold that is held out. That adds at most the
    share of E[f^2] that is f's own error, which the jackknife over folds estimates.
    """
    error = (FOLDS - 1) * by_fold.var(axis=0) @ weights
    return 1 + min(1.0, error / max(np.mean(by_fold**2, axis=0) @ weights, 1e-300))


def estimate_like(
    average: Estimate,
    names: str | Sequence[str],
    value: np.ndarray | float,
    covariance: np.ndarray,
    *,
    null: float = 0.0,
    bounds: tuple[float, float] = UNBOUNDED,
) -> Estimate:
    """With the level, degrees of freedom and warnings of the `average`."""
    is_one = isinstance(names, str)
    listed = [names] if is_one else list(names)
    entries = tuple(Entry(name, False, null, bounds, None) for name in listed)
    return dataclasses.replace(
        average,
        name=", ".join(listed),
        value=float(np.squeeze(value)) if is_one else np.asarray(value),
        covariance=covariance,
        _entries=entries,
        _missing_information=None,
    )


def as_columns(estimate: Estimate) -> dict[str, np.ndarray | bool]:
    low, high = estimate.ci
    columns = {"value": estimate.value, "se": estimate.se, "low": low, "high": high}
    return columns | {"p_value": estimate.p_value, "converged": estimate.converged}
