"""Multiple imputation by chained equations (van Buuren, 2018), in scikit-learn's imputer.

Each gap takes the value of a *donor*: an observed row whose predictions are among the nearest. That
is predictive mean matching (Little, 1988). It gives only values that occur, for any kind of column.
"""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.neighbors import KDTree

from .._support import one_blas_thread
from ..tables import Subjects

# Those of R's mice.
_DONORS = 5
_ROUNDS = 5
# A column with at most so many values is taken as categories.
_FEW_VALUES = 8
_LEAST_OBSERVED = 10
_MOST_ROWS = 50_000
_PENALTIES = np.logspace(-2, 4, 13)
# Curves and products are in these units, and so are penalised more than the main terms.
_FURTHER_TERMS = 0.3
_ROWS_A_TERM = 5
_MOST_PRODUCTS = 300


class Matching(BaseEstimator):
    """Its predictions are random draws. The last column is the arm.

    A number is matched on its predicted mean and square, so that it may act on the outcome by
    either. Categories are matched on their predicted shares. Gaps are predicted under a Bayesian
    bootstrap of the regression, so that the imputations differ by its error too.

    Where gaps are common the nearest donors lie to one side. So a number moves by the difference in
    the predicted means (Schenker and Taylor, 1996), and then to the nearest value that occurs.
    """

    def __init__(self, most_levels: int, stream: Any) -> None:
        self.most_levels = most_levels
        self.stream = stream

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        rng = self.stream.rng
        rows = rng.permutation(len(x))[:_MOST_ROWS]
        self.seen_ = x[rows]
        self.values_ = y[rows]
        self.levels_ = [self._levels(column) for column in self.seen_.T]
        terms = self._terms(self.seen_)
        responses = self._responses(self.values_)
        fitted: Any = RidgeCV(_PENALTIES).fit(terms, responses)
        self.model_ = Ridge(fitted.alpha_).fit(terms, responses, rng.exponential(size=len(rows)))
        self.predicted_ = self._apart(fitted.predict(terms))
        self.tree_ = KDTree(self.predicted_)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        wanted = self._apart(self.model_.predict(self._terms(x)))
        nearest: Any = self.tree_.query(wanted, _DONORS, return_distance=False)
        donors = nearest[np.arange(len(x)), self.stream.rng.integers(_DONORS, size=len(x))]
        if self._levels(self.values_) is not None:
            return self.values_[donors]
        shifts = (wanted - self.predicted_[donors])[:, 0] * self.values_.std()
        known = np.unique(self.values_)
        return known[np.searchsorted((known[1:] + known[:-1]) / 2, self.values_[donors] + shifts)]

    def _apart(self, predictions: np.ndarray) -> np.ndarray:
        """Or every gap with the same predictions would draw on the same few donors."""
        columns = predictions.reshape(len(predictions), -1)
        return columns + 1e-6 * self.stream.rng.normal(size=columns.shape)

    def _levels(self, column: np.ndarray) -> np.ndarray | None:
        levels = pd.unique(column)
        return levels if len(levels) <= self.most_levels else None

    def _responses(self, y: np.ndarray) -> np.ndarray:
        if (levels := self._levels(y)) is not None:
            return 1.0 * (y[:, None] == levels)
        standard = _standardised(y, y)
        return np.column_stack([standard, _standardised(standard**2, standard**2) / 2])

    def _terms(self, x: np.ndarray) -> np.ndarray:
        main = []
        curves = []
        for column, seen, levels in zip(x.T, self.seen_.T, self.levels_, strict=True):
            if levels is None:
                main.append(standard := _standardised(column, seen)[:, None])
                curves += [standard**2, 3 * np.tanh(2 * standard)]
            else:
                main.append(2 * ((column[:, None] == levels[1:]) - 1 / len(levels)))
        linear = np.hstack(main)
        # Every product if there are rows enough, and otherwise those with the arm.
        room = min(len(self.seen_) // _ROWS_A_TERM, _MOST_PRODUCTS)
        first, second = np.triu_indices(linear.shape[1], 1)
        is_kept = (len(first) <= room) | (second >= linear.shape[1] - main[-1].shape[1])
        products = linear[:, first[is_kept][: 4 * room]] * linear[:, second[is_kept][: 4 * room]]
        further = _FURTHER_TERMS * np.hstack([products, *curves])
        return np.hstack([np.ones((len(x), 1)), linear, further])


def _standardised(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return ((values - seen.mean()) / (seen.std() or 1)).clip(-5, 5)


class _Stream:
    """One generator for all of the copies that the imputer makes of its estimator."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def __deepcopy__(self, _: object) -> Self:
        return self


def drawn_donors(
    studies: Sequence[Subjects], count: int, seed: int
) -> Iterator[dict[str, np.ndarray]]:
    """For each imputation and each covariate with gaps: the row whose value each row takes.

    The `studies` differ only in their outcomes, and all of those are in the model.
    """
    importlib.import_module("sklearn.experimental.enable_iterative_imputer")
    imputer: Any = importlib.import_module("sklearn.impute").IterativeImputer
    data = studies[0]
    counted = data.weights > 0
    gaps = data.gaps()
    for name, column in gaps.items():
        if (seen := column[counted].count()) < _LEAST_OBSERVED:
            raise ValueError(
                f"Covariate {name!r} has only {seen} values, too few to impute the rest from. "
                "Leave it out of the covariates."
            )
    levels = [len(one.cat.categories) for one in gaps.values() if hasattr(one, "cat")]
    incomplete = [
        np.where(one.isna(), np.nan, one.cat.codes if hasattr(one, "cat") else one)
        for one in gaps.values()
    ]
    others = {column.tobytes(): column for one in studies for column in one.informants()}
    usable = [one for one in others.values() if np.isfinite(one[counted]).sum() >= _LEAST_OBSERVED]
    matrix = np.column_stack([*incomplete, *usable, data.treatment])[counted]
    is_chain = np.isnan(matrix).any(axis=0).sum() > 1
    for index in range(count):
        rng = np.random.default_rng([seed, index, 1])
        matching = Matching(max([_FEW_VALUES, *levels]), _Stream(rng))
        chain = imputer(matching, max_iter=_ROUNDS if is_chain else 1, tol=0, skip_complete=True)
        # Random draws never settle, which the imputer would take for a fault.
        with (
            one_blas_thread(),
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
        ):
            completed = chain.set_params(initial_strategy="median").fit_transform(matrix)
        yield {
            name: _donors(given, values, counted)
            for name, given, values in zip(gaps, incomplete, completed.T, strict=False)
        }


def _donors(given: np.ndarray, completed: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A gap in a row that is not `counted` takes any value."""
    values = np.full(len(given), completed[0])
    values[counted] = completed
    order = np.argsort(given, kind="stable")
    return np.where(
        np.isnan(given), order[np.searchsorted(given[order], values)], np.arange(len(given))
    )
