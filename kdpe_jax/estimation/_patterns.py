"""Simple patterns in the covariates that a learner's residuals still follow.

The search covers each column, each product of two, and each sixth of a column's range. It is far
wider than the flow's features, and far cheaper than a learner.
"""

from typing import NamedTuple

import numpy as np

from ..tables import Covariates, Subjects

_MOST_ROWS = 30_000
_MOST_COLUMNS = 200
_MOST_TERMS = 24
_BANDS = 6


class Term(NamedTuple):
    """The product of one or two columns or, given `band`, an indicator of one column's range."""

    columns: tuple[int, ...]
    band: tuple[float, float] | None = None


class Patterns:
    """The terms of one table, searched on a fixed random part of a large one."""

    def __init__(self, covariates: Covariates, weights: np.ndarray) -> None:
        self._covariates = covariates
        rows = np.flatnonzero(weights > 0)
        if len(rows) > _MOST_ROWS:
            rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
        self._rows = rows
        self._weights = weights[rows]
        self._matrix = covariates.matrix()
        x = self._matrix[rows]
        self._centre = x.mean(axis=0)
        self._spread = np.maximum(x.std(axis=0), 1e-300)
        varies = np.flatnonzero(np.ptp(x, axis=0) > 0)
        self._columns = varies[:_MOST_COLUMNS]
        self._bands = []
        for j in self._columns:
            cuts = np.quantile(x[:, j], np.arange(1, _BANDS) / _BANDS, method="lower")
            if len(cuts := np.unique(cuts[cuts < x[:, j].max()])) > 1:
                edges = zip([-np.inf, *cuts], [*cuts, np.inf], strict=True)
                self._bands += [Term((j,), band) for band in edges]

    def _scaled(self, columns: np.ndarray | list[int], rows: np.ndarray | slice) -> np.ndarray:
        x = self._matrix[rows][:, columns]
        return np.clip((x - self._centre[columns]) / self._spread[columns], -3, 3)

    def _values(self, term: Term, rows: np.ndarray | slice) -> np.ndarray:
        if term.band is None:
            return self._scaled(list(term.columns), rows).prod(axis=1)
        x = self._matrix[rows, term.columns[0]]
        return (term.band[0] < x) & (x <= term.band[1])

    def find(self, residual: np.ndarray) -> list[Term]:
        """The terms whose score statistics stand out from noise, the strongest first.

        With r the weighted, centred residuals, a term f has sum r f / sqrt(sum r^2 (f - mean f)^2).
        """
        r = self._weights * (residual[self._rows] - self._mean(residual[self._rows]))
        products = self._product_scores(r)
        # Column 0 is the constant, so its products are the main terms, but for its own square.
        first, second = np.triu_indices(len(products))
        first = first[1:]
        second = second[1:]
        scores = list(products[first, second])
        for band in self._bands:
            inside = self._values(band, self._rows)
            centred = r * (inside - self._mean(inside))
            scores.append(centred.sum() / max(np.linalg.norm(centred), 1e-300))

        def term(k: int) -> Term:
            if k >= len(first):
                return self._bands[k - len(first)]
            return Term(tuple(int(self._columns[j - 1]) for j in (first[k], second[k]) if j))

        sizes = np.abs(scores)
        chosen = np.argsort(-sizes, kind="stable")[:_MOST_TERMS]
        # The largest of p standard normal scores is about sqrt(2 log p).
        return [term(k) for k in chosen if sizes[k] > max(np.sqrt(2 * np.log(len(sizes))), 2.5)]

    def _product_scores(self, r: np.ndarray) -> np.ndarray:
        """Of each product of two columns, the constant first, without forming the products."""
        u = np.column_stack([np.ones(len(r)), self._scaled(self._columns, self._rows)])
        mean = (u.T * self._weights) @ u / self._weights.sum()
        squares = r**2
        variance = (u.T**2 * squares) @ u**2 - 2 * mean * ((u.T * squares) @ u)
        variance += mean**2 * squares.sum()
        return (u.T * r) @ u / np.sqrt(np.maximum(variance, 1e-9 * squares.sum() + 1e-300))

    def fitted(self, terms: list[Term], residual: np.ndarray) -> np.ndarray:
        """The least-squares fit of `residual` on `terms`, centred, at every row."""
        total = np.zeros(len(residual))
        if terms:
            x = np.column_stack([self._values(term, self._rows) for term in terms])
            mean = self._mean(x)
            root = np.sqrt(self._weights)
            slopes = np.linalg.lstsq((x - mean) * root[:, None], residual[self._rows] * root)[0]
            for term, slope, centre in zip(terms, slopes, mean, strict=True):
                total += slope * (self._values(term, slice(None)) - centre)
        return total

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return self._weights @ values / self._weights.sum()

    def sources(self, terms: list[Term]) -> list[str]:
        """The covariates that these terms involve, in order of first appearance."""
        columns = [self._covariates.columns[j] for j in self._covariates.used]
        return list(dict.fromkeys(columns[j].source for term in terms for j in term.columns))


class WeightError(NamedTuple):
    """By what share each row's inverse-probability weight seems too large, and along what."""

    share: np.ndarray
    covariates: list[str]


def weight_error(data: Subjects, observation_probability: np.ndarray) -> WeightError:
    """`observation_probability` is the learned probability g of being observed in each arm.

    If the true one is g + e, the weight 1 / g is too large by the share e / g. Here e is the fit
    of the learner's residuals on the patterns that they follow.
    """
    patterns = Patterns(data.covariates, data.weights)
    share = np.zeros(data.rows)
    terms = []
    for arm, probability in enumerate(observation_probability.T):
        seen = (data.treatment == arm) & data.observed
        residual = seen - probability
        found = patterns.find(residual)
        relative = patterns.fitted(found, residual) / (probability + 0.05 * probability.mean())
        share[seen] = np.clip(relative[seen], -1, 1)
        terms += found[:4]
    return WeightError(share, patterns.sources(terms))
