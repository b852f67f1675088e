"""Whether a prediction of the effect, or a ranking by it, agrees with held-out rows' scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..estimation import Estimate
from ._sample import Sample, estimate_like, mid_shares

_HALVES = 200


class Evidence(NamedTuple):
    """The rows' `scores`, whose mean is the `average`. `unsettled` is as in `Scores`.

    Attributes:
        inflation: Of a variance, if what is checked was itself learned from the other folds.
    """

    sample: Sample
    scores: np.ndarray
    unsettled: np.ndarray
    precision: np.ndarray
    average: Estimate
    inflation: float = 1.0

    def times(self, sign: int) -> "Evidence":
        return self._replace(scores=sign * self.scores)

    def _of_loadings(self, loadings: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """The covariance of `loadings @ scores`. Only its departure from the mean is inflated."""
        weights = self.sample.weights
        of_mean = np.outer(loadings.sum(axis=1), weights * (self.scores - weights @ self.scores))
        unsettled = loadings @ self.unsettled.T
        learning = (self.inflation - 1) * self.sample.covariance(influence - of_mean)
        return self.sample.covariance(influence) + learning + unsettled @ unsettled.T

    def slope(self, predicted: np.ndarray) -> Estimate:
        """Of the best linear predictor of the effect (Chernozhukov et al., 2018)."""
        weights = self.sample.weights * self.precision
        weights = weights / weights.sum()
        centred = predicted - weights @ predicted
        loadings = weights * centred / max(weights @ centred**2, 1e-300)
        slope = loadings @ self.scores
        residuals = self.scores - weights @ self.scores - slope * centred
        # These are HC3's residuals, since a few rows may have most of the weight.
        leverage = np.minimum(weights + loadings * centred, 0.99)
        influence = loadings * residuals / (1 - leverage)
        covariance = self._of_loadings(loadings[None], influence[None])
        return estimate_like(self.average, "Calibration slope", slope, covariance)

    def group_means(self, groups: np.ndarray, names: Sequence[str]) -> Estimate:
        """`groups` has each row's position among the `names`, or -1."""
        loadings = self.sample.weights * (groups == np.arange(len(names))[:, None])
        loadings /= loadings.sum(axis=1, keepdims=True)
        means = loadings @ self.scores
        influence = loadings * (self.scores - means[:, None]) / np.sqrt(1 - loadings.clip(max=0.99))
        return estimate_like(self.average, names, means, self._of_loadings(loadings, influence))

    def resampled(
        self, statistic: Callable[[np.ndarray, np.ndarray], np.ndarray], names: str | Sequence[str]
    ) -> Estimate:
        """A `statistic` of the weights and the scores that is linear in the scores.

        Its covariance is that over halves of the clusters (Yadlowsky et al., 2025).
        """
        sample = self.sample
        rng = np.random.default_rng(0)
        draws = []
        for _ in range(_HALVES):
            is_drawn = rng.permutation(sample.unit_count) < sample.unit_count // 2
            draws.append(statistic(sample.weights * is_drawn[sample.units], self.scores))
        covariance = self.inflation * np.atleast_2d(np.cov(np.transpose(draws)))
        for moves in self.unsettled:
            change = statistic(sample.weights, moves)
            covariance += np.outer(change, change)
        value = statistic(sample.weights, self.scores)
        return estimate_like(self.average, names, value, covariance)


class Ranking:
    """Rows by falling priority. Those that tie are taken in a random order, on average."""

    def __init__(self, priority: np.ndarray) -> None:
        self._ties = np.unique(-priority, return_inverse=True)[1]

    def gains(self, weights: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The Qini curve: from treating each of these top shares, over as many at random.

        Divided by the share, it is the targeting operator characteristic (TOC).
        """
        weights = weights / weights.sum()
        masses = np.bincount(self._ties, weights)
        sums = np.bincount(self._ties, weights * (scores - weights @ scores))
        return np.interp(shares, np.cumsum(np.append(0, masses)), np.cumsum(np.append(0, sums)))

    def rate(self, weights: np.ndarray, scores: np.ndarray, *, is_qini: bool) -> float:
        """The mean over the rows of the TOC, or of the Qini curve, at each row's own share."""
        counts = np.bincount(self._ties, weights > 0).astype(int)
        masses = np.bincount(self._ties, weights) / weights.sum()
        steps = np.repeat(masses / counts.clip(1), counts)
        shares = np.cumsum(steps)
        gains = self.gains(weights, scores, shares)
        return float(steps @ (gains if is_qini else gains / shares))


def sorted_groups(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Each row's group, of about equal weight and in rising order. Ties stay together."""
    distinct, ties = np.unique(values, return_inverse=True)
    if len(distinct) <= count:
        return ties
    return np.unique((count * mid_shares(values, weights)).astype(int), return_inverse=True)[1]
