"""The candidates of the default Super Learner."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, RidgeCV

from .._support import LARGE_ROWS
from . import _bases
from ._task import Estimator

# The GLMs have a few hundred parameters at most, which this many rows pin down.
_GLM_ROWS = 20_000
_PENALTIES = np.logspace(-2, 4.5, 14)
_SMALLEST_ARM = 20


class BasisGLM(BaseEstimator):
    """A ridge-penalised linear or logistic model on an expansion of the columns.

    The penalty is chosen by the leave-one-out error of least squares, which has a closed
    form; the logistic model takes the same penalty on its own scale.
    """

    def __init__(
        self, basis: Callable[[np.ndarray, np.ndarray], _bases.Expansion], classify: bool
    ) -> None:
        self.basis = basis
        self.classify = classify

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        weight = np.ones(len(x)) if sample_weight is None else sample_weight
        rows, inflation = _thin(y, self.classify)
        x, y, weight = x[rows], y[rows], weight[rows] * inflation
        weight = weight / weight.mean()
        self.centre_, self.scale_ = x.mean(axis=0), x.std(axis=0)
        # A rare indicator must not escape the penalty by being blown up to unit variance.
        indicator = ((x == 0) | (x == 1)).all(axis=0)
        self.scale_[indicator | (np.ptp(x, axis=0) == 0)] = 0.5
        x = (x - self.centre_) / self.scale_
        # The stack cannot see how far a model extrapolates in the arm that a row did not get.
        self.reach_ = _widened(x)
        self.unskew_ = _bases.unskewed(x)
        x = self.unskew_(x)
        if self.classify:
            self.classes_ = np.unique(y)
            target = (y[:, None] == self.classes_[1:]).astype(float)
        else:
            target, self.range_ = y[:, None], _widened(y)
        with warnings.catch_warnings():
            # A candidate that fits badly is given no weight by the stack.
            for category in (ConvergenceWarning, LinAlgWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            self.expand_ = self.basis(x, target)
            design = self.expand_(x)
            ridge: Any = RidgeCV(alphas=_PENALTIES).fit(design, target, weight)
            self.model_: Any = ridge
            if self.classify:
                curvature = max(
                    float(np.mean((target - ridge.predict(design).reshape(target.shape)) ** 2)),
                    1e-3,
                )
                self.model_ = LogisticRegression(
                    C=1 / (max(ridge.alpha_, 1.0) * curvature),
                    solver="newton-cholesky" if len(self.classes_) == 2 else "lbfgs",
                    tol=1e-3 * curvature,
                ).fit(design, y, weight)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        values = self._apply(self.model_.predict, x).reshape(-1)
        return values if self.classify else np.clip(values, *self.range_)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.model_.predict_proba, x)

    def _apply(self, method: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        x = np.clip((x - self.centre_) / self.scale_, *self.reach_)
        pieces = np.array_split(x, -(-len(x) // 4096))
        return np.concatenate([method(self.expand_(self.unskew_(piece))) for piece in pieces])


def _widened(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = values.min(axis=0), values.max(axis=0)
    return 2 * low - high, 2 * high - low


def _thin(y: np.ndarray, classify: bool) -> tuple[np.ndarray, np.ndarray]:
    """Some of the rows, with rare classes kept whole, and the weights that undo it."""
    strata = y if classify else np.zeros(len(y))
    classes = np.unique(strata)
    rows, inflation = [], []
    for value in classes:
        members = np.flatnonzero(strata == value)
        room = _GLM_ROWS // len(classes) if len(y) > _GLM_ROWS else len(y)
        rows.append(_bases.at_most(room, members))
        inflation.append(np.full(len(rows[-1]), len(members) / len(rows[-1])))
    order = np.argsort(np.concatenate(rows))
    return np.concatenate(rows)[order], np.concatenate(inflation)[order]


class ByArm(BaseEstimator):
    """One model an arm, for a design whose last `indicators` columns code the arm."""

    def __init__(self, estimator: Any, indicators: int, classify: bool) -> None:
        self.estimator = estimator
        self.indicators = indicators
        self.classify = classify

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        x, arm = self._split(x)
        weight = np.ones(len(x)) if sample_weight is None else sample_weight
        self.classes_ = np.array([0, 1])
        self.models_ = []
        for level in range(self.indicators + 1):
            rows = arm == level if np.any(arm == level) else np.ones(len(x), bool)
            enough = rows.sum() >= _SMALLEST_ARM and np.ptp(y[rows]) > 0
            model: Any = clone(self.estimator) if enough else DummyRegressor()
            self.models_.append(model.fit(x[rows], y[rows], sample_weight=weight[rows]))
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        x, arm = self._split(x)
        mean = np.empty(len(x))
        for level in np.unique(arm):
            model, rows = self.models_[level], arm == level
            if self.classify and not isinstance(model, DummyRegressor):
                mean[rows] = model.predict_proba(x[rows])[:, 1]
            else:
                mean[rows] = model.predict(x[rows])
        return mean

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        mean = self.predict(x)
        return np.column_stack([1 - mean, mean])

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arm = x[:, -self.indicators :] @ np.arange(1, self.indicators + 1)
        return x[:, : -self.indicators], arm.astype(int)


class _RareSafeBoosting(HistGradientBoostingClassifier):
    """Early stopping validates on a tenth of each class, which a very rare one cannot spare."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Self:
        if np.unique(y, return_counts=True)[1].min() < 10:
            self.set_params(early_stopping=False, max_iter=10, l2_regularization=1.0)
        return super().fit(X, y, sample_weight, **options)


def default_library(rows: int, classes: int, *, indicators: int) -> dict[str, Estimator]:
    """Named candidates for `rows` rows, whose last `indicators` columns code the arm."""
    classify = classes > 0
    boosting: Any = HistGradientBoostingClassifier if classify else HistGradientBoostingRegressor
    stepwise, sparse = (
        BasisGLM(functools.partial(basis, indicators=indicators), classify)
        for basis in (_bases.stepwise, _bases.sparse)
    )
    if rows > LARGE_ROWS:
        # With this many rows boosting needs little help, and each candidate costs seconds.
        strong: Any = _RareSafeBoosting if classify else boosting
        options = {"learning_rate": 0.15, "max_iter": 300, "n_iter_no_change": 5}
        return {"stepwise": stepwise, "boosting": strong(early_stopping=True, **options)}
    small = rows < 2000
    library: dict[str, Any] = {
        "linear": BasisGLM(_bases.linear, classify),
        "splines": BasisGLM(_bases.additive, classify),
        "stepwise": stepwise,
        "sparse": sparse,
        "radial": BasisGLM(_bases.radial, classify),
        "boosting": boosting(
            max_iter=40 if small else 150,
            learning_rate=0.12 if small else 0.08,
            max_leaf_nodes=5 if small else 12,
            max_bins=63 if small else 255,
            l2_regularization=1.0,
            early_stopping=False,
        ),
    }
    if indicators:
        bases = [_bases.linear, _bases.radial, _bases.sparse]
        for basis in bases if classify else [*bases, _bases.index]:
            per_arm = ByArm(BasisGLM(basis, classify), indicators, classify)
            library[f"{basis.__name__} by arm"] = per_arm
    return library
