"""The default library's gradient boosting, on one thread."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from .._support import one_openmp_thread

_PATIENCE = 5
_VALIDATION_SHARE = 10
_RARE = 10
_Predict = Callable[[np.ndarray], np.ndarray]


@functools.cache
def _lightgbm() -> Any:
    """None where it cannot load: it needs the system's OpenMP, which a Mac may lack."""
    try:
        return importlib.import_module("lightgbm")
    except (ImportError, OSError):
        return None


def boosting_name() -> str:
    """The two libraries grow slightly different trees, so a fit shows which it had."""
    return "boosting" if _lightgbm() else "boosting (scikit-learn)"


class Boosting(BaseEstimator):
    """Histogram boosting by LightGBM or, failing that, by scikit-learn's slower kind.

    This is gradient boosting of trees (Friedman, 2001). With `stops`, it stops early, once the
    loss on a held-out tenth of the rows has not fallen for a few rounds.
    """

    def __init__(
        self, classify: bool, rounds: int, rate: float, leaves: int, bins: int, stops: bool = False
    ) -> None:
        self.classify = classify
        self.rounds = rounds
        self.rate = rate
        self.leaves = leaves
        self.bins = bins
        self.stops = stops

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        weights = None if sample_weight is None else sample_weight / sample_weight.mean()
        rounds = self.rounds
        stops = self.stops
        if self.classify:
            self.classes_, y, counts = np.unique(y, return_inverse=True, return_counts=True)
            # Stopping early takes a tenth of each class, which a very rare one cannot spare.
            if stops and counts.min() < _RARE:
                rounds = 10
                stops = False
        else:
            # LightGBM holds its target in single precision.
            self.centre_ = y.mean()
            self.scale_ = y.std() or 1.0
            y = (y - self.centre_) / self.scale_
        train = self._by_lightgbm if _lightgbm() else self._by_scikit_learn
        self.predict_ = train(x, y, weights, rounds=rounds, stops=stops)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.centre_ + self.scale_ * self.predict_(x)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        probability = self.predict_(x)
        if probability.ndim == 1:
            return np.column_stack([1 - probability, probability])
        return probability

    def _by_lightgbm(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, rounds: int, stops: bool
    ) -> _Predict:
        lightgbm = _lightgbm()
        classes = len(self.classes_) if self.classify else 0
        settings = {
            "objective": {0: "l2", 2: "binary"}.get(classes, "multiclass"),
            "num_class": classes if classes > 2 else 1,
            "learning_rate": self.rate,
            "num_leaves": self.leaves,
            "max_bin": self.bins,
            "bin_construct_sample_cnt": 20_000,
            "lambda_l2": 1.0,
            "early_stopping_round": _PATIENCE if stops else 0,
            # Left to itself it would time two layouts and take the faster, so runs could differ.
            "force_row_wise": True,
            "num_threads": 1,
            "verbosity": -1,
        }

        def part(rows: np.ndarray | slice) -> Any:
            return lightgbm.Dataset(
                x[rows], y[rows], weight=None if weights is None else weights[rows]
            )

        train = part(slice(None))
        valid = []
        if stops:
            # Every tenth row of a shuffle within classes is a stratified validation set.
            strata = y if self.classify else np.zeros(len(y))
            order = np.lexsort((np.random.default_rng(0).random(len(y)), strata))
            held = np.zeros(len(y), bool)
            held[order[::_VALIDATION_SHARE]] = True
            train = part(~held)
            valid = [part(held)]
        model = lightgbm.train(settings, train, num_boost_round=rounds, valid_sets=valid)
        return functools.partial(model.predict, num_threads=1)

    def _by_scikit_learn(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, rounds: int, stops: bool
    ) -> _Predict:
        kind: Any = (
            HistGradientBoostingClassifier if self.classify else HistGradientBoostingRegressor
        )
        model = kind(
            max_iter=rounds,
            learning_rate=self.rate,
            max_leaf_nodes=self.leaves,
            max_bins=self.bins,
            l2_regularization=1.0,
            early_stopping=stops,
            n_iter_no_change=_PATIENCE,
            random_state=0,
        )

        def alone(method: Callable[..., Any], *arguments: Any) -> Any:
            with one_openmp_thread():
                return method(*arguments)

        alone(model.fit, x, y, weights)
        return functools.partial(alone, model.predict_proba if self.classify else model.predict)
