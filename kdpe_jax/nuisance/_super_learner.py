"""The candidates of the default Super Learner."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, clone

from .._support import LARGE_ROWS
from . import _bases
from ._boosting import Boosting, boosting_name
from ._network_learner import NetworkLearner
from ._ridge import logistic, multinomial, ridge
from ._task import Estimator

PENALTIES = np.logspace(-2, 4.5, 14)
_SMALLEST_ARM = 20
_NETWORKS = "network", "loose network"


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
        rows, inflation = _bases.thin(y, self.classify)
        # Most of the work is column by column.
        x = np.asfortranarray(x[rows])
        y = y[rows]
        weight = weight[rows] * inflation
        weight = weight / weight.mean()
        self.prepare_ = _bases.preparation(x)
        x = self.prepare_(x)
        if self.classify:
            self.classes_ = np.unique(y)
            target = (y[:, None] == self.classes_[1:]).astype(float)
        else:
            target = y[:, None]
            self.range_ = _bases.widened(y)
        # A candidate that fits badly is given no weight by the stack.
        with np.errstate(all="ignore"):
            self.expand_ = self.basis(x, target)
            self.model_ = self._model(self.expand_(x), target, weight)
        return self

    def _model(
        self, design: np.ndarray, target: np.ndarray, weight: np.ndarray
    ) -> _bases.Expansion:
        """From a design to means, or to the classes' probabilities."""
        least_squares = ridge(design, target, weight, PENALTIES)
        if not self.classify:
            return least_squares.predict
        # The log loss has the Hessian of least squares times p (1 - p), for which the mean squared
        # residual stands in. Scaling the penalty alike keeps the amount of shrinkage.
        curvature = max(float(np.mean((target - least_squares.predict(design)) ** 2)), 1e-3)
        penalty = max(least_squares.penalty, 1.0) * curvature
        if target.shape[1] > 1:
            classes = np.column_stack([1 - target.sum(axis=1), target])
            logits = multinomial(design, classes, weight, penalty)
            return lambda rows: softmax(logits.predict(rows), axis=1)
        log_odds = logistic(design, target[:, 0], weight, penalty)
        return lambda rows: expit(log_odds.predict(rows) * [-1, 1])

    def predict(self, x: np.ndarray) -> np.ndarray:
        low, high = self.range_
        return np.clip(self._apply(x)[:, 0], low, high)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self._apply(x)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return _bases.in_pieces(lambda piece: self.model_(self.expand_(self.prepare_(piece))), x)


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
        self.models_: list[Any] = []
        for level in range(self.indicators + 1):
            rows = arm == level if np.any(arm == level) else np.ones(len(x), bool)
            enough = rows.sum() >= _SMALLEST_ARM and np.ptp(y[rows]) > 0
            model: Any = clone(self.estimator)
            if enough:
                self.models_.append(model.fit(x[rows], y[rows], sample_weight=weight[rows]))
            else:
                self.models_.append(float(np.average(y[rows], weights=weight[rows])))
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        x, arm = self._split(x)
        mean = np.empty(len(x))
        for level in np.unique(arm):
            model = self.models_[level]
            rows = arm == level
            if isinstance(model, float):
                mean[rows] = model
            elif self.classify:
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


def default_boosting(rows: int, classify: bool) -> Boosting:
    if rows > LARGE_ROWS:
        return Boosting(classify, rounds=300, rate=0.15, leaves=31, bins=63, stops=True)
    if rows < 2000:
        return Boosting(classify, rounds=40, rate=0.12, leaves=5, bins=63)
    return Boosting(classify, rounds=60, rate=0.15, leaves=8, bins=63)


def default_networks(classify: bool, indicators: int) -> dict[str, Estimator]:
    """Each member is a candidate, so that the stack chooses between their priors."""
    return {
        name: NetworkLearner(classify, indicators, members=[number])
        for number, name in enumerate(_NETWORKS)
    }


def default_library(rows: int, classes: int, *, indicators: int) -> dict[str, Estimator]:
    """Named candidates for `rows` rows, whose last `indicators` columns code the arm.

    The first has main terms only, as in every default library.
    """
    classify = classes > 0
    linear = BasisGLM(_bases.linear, classify)
    stepwise = BasisGLM(functools.partial(_bases.stepwise, indicators=indicators), classify)
    sparse = BasisGLM(functools.partial(_bases.sparse, indicators=indicators), classify)
    boosting = default_boosting(rows, classify)
    networks = default_networks(classify, indicators)
    if rows > LARGE_ROWS:
        # With this many rows these need little help, and each candidate costs seconds.
        return {"linear": linear, boosting_name(): boosting, "stepwise": stepwise, **networks}
    library: dict[str, Any] = {
        "linear": linear,
        "splines": BasisGLM(_bases.additive, classify),
        "stepwise": stepwise,
        "sparse": sparse,
        boosting_name(): boosting,
        **networks,
    }
    if indicators:
        library["sparse by arm"] = ByArm(BasisGLM(_bases.sparse, classify), indicators, classify)
    if indicators and not classify:
        library["index by arm"] = ByArm(BasisGLM(_bases.index, classify), indicators, classify)
    return library


def short_library(rows: int, classes: int, *, indicators: int) -> dict[str, Estimator]:
    """The most useful of the default candidates, for a study that has many things to learn."""
    library = default_library(rows, classes, indicators=indicators)
    kept = "linear", "stepwise", "sparse", boosting_name(), *_NETWORKS
    return {name: model for name, model in library.items() if name in kept}


def quick_library(library: dict[str, Estimator]) -> dict[str, Estimator]:
    """Of any default `library`, the main terms and the stepwise search."""
    kept = next(iter(library)), "stepwise"
    return {name: model for name, model in library.items() if name in kept}


def earlier_library(library: dict[str, Any]) -> dict[str, Estimator]:
    """Any default `library` as release 0.2 had it, for the study folders that it began."""
    earlier: dict[str, Any] = {}
    for name, model in library.items():
        if name == "sparse by arm":
            for shared in ("linear", "radial"):
                earlier[f"{shared} by arm"] = _changed(model, estimator=earlier[shared])
        if isinstance(model, Boosting):
            earlier[name] = _earlier_boosting(model)
        elif name not in _NETWORKS:
            earlier[name] = _earlier_search(model)
        if name == "sparse" and "splines" in earlier:
            earlier["radial"] = _changed(earlier["linear"], basis=_bases.radial)
    if not earlier.keys() & {"splines", "sparse"}:  # A large table's had no main-terms model.
        del earlier[next(iter(earlier))]
    return earlier


def _earlier_boosting(model: Boosting) -> Boosting:
    """Above the smallest tables it had finer bins, and on the middling ones more trees."""
    if model.stops:
        return _changed(model, bins=255)
    if model.rounds == default_boosting(0, model.classify).rounds:
        return model
    return _changed(model, rounds=150, rate=0.08, leaves=12, bins=255)


def _earlier_search(model: Any) -> Any:
    """A copy in which any stepwise search is release 0.2's."""
    searches = _bases.stepwise, _bases.sparse
    changes = {
        name: functools.partial(value, is_earlier=True)
        for name, value in model.get_params().items()
        if getattr(value, "func", value) in searches
    }
    return _changed(model, **changes)


def _changed(model: Any, **settings: Any) -> Any:
    copy: Any = clone(model)
    return copy.set_params(**settings)
