"""The network as a scikit-learn estimator. Inputs are padded, so that tables share its programs."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator

from ..flow import compiled
from . import _bases
from ._network import FARTHEST, UNITS, Examples, Perceptron, member, steps_for, trained

_MOST_COLUMNS = 256
# Rows are padded to the first of these that holds them, and thinned to the last.
_ROWS = 2**14, 2**18
_PIECE = 1024

_trained = compiled(trained)
_predicted: Any = compiled(Perceptron.__call__)


class NetworkLearner(BaseEstimator):
    """The mean of the networks with these `members`' numbers.

    The last `indicators` columns of its design code the arm.
    """

    def __init__(
        self,
        classify: bool,
        indicators: int,
        units: int = UNITS,
        members: Sequence[int] = (0, 1),
        steps: int | None = None,
    ) -> None:
        self.classify = classify
        self.indicators = indicators
        self.units = units
        self.members = members
        self.steps = steps

    def fit(self, x: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        rows, inflation = _bases.thin(y, self.classify, most=_ROWS[-1])
        weights = inflation if sample_weight is None else inflation * sample_weight[rows]
        x = x[rows]
        y = y[rows]
        if self.classify:
            self.classes_ = np.unique(y)
            target = 1.0 * (y[:, None] == self.classes_[1:])
        else:
            self.centre_ = y.mean()
            self.scale_ = y.std() or 1.0
            self.range_ = _bases.widened(y)
            target = (y[:, None] - self.centre_) / self.scale_
        covariates, arms = self._split(x)
        self.prepare_ = _bases.preparation(covariates)
        self.shares_ = arms.mean(axis=0)
        prepared = self.prepare_(covariates)
        every = np.arange(prepared.shape[1])
        self.columns_ = _bases.strongest(prepared, target, every, _MOST_COLUMNS)

        size = next(size for size in _ROWS if len(x) <= size)
        inputs, heads = self._inputs(prepared, arms, size)
        examples = Examples(
            x=inputs,
            heads=heads,
            target=_padded(target, size, target.shape[1]),
            weights=_padded(weights[:, None] / weights.mean(), size, 1)[:, 0],
            classify=np.asarray(self.classify),
        )
        shape = inputs.shape[1], heads.shape[1], target.shape[1]
        members = [member(number, *shape, units=self.units) for number in self.members]
        steps = np.asarray(self.steps or steps_for(len(x)), np.int32)
        self.networks_ = [_trained(one, examples, steps) for one in members]
        return self

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(x, [x.shape[1] - self.indicators])

    def _inputs(
        self, prepared: np.ndarray, arms: np.ndarray, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        inputs = prepared[:, self.columns_].clip(-FARTHEST, FARTHEST)
        width = max(16, 1 << (inputs.shape[1] - 1).bit_length())
        heads = np.column_stack([np.ones(len(arms)), arms - self.shares_])
        return _padded(inputs, size, width), _padded(heads, size, max(heads.shape[1], 2))

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        def outputs(piece: np.ndarray) -> np.ndarray:
            covariates, arms = self._split(piece)
            inputs = self._inputs(self.prepare_(covariates), arms, _PIECE)
            each = [np.asarray(_predicted(network, *inputs), float) for network in self.networks_]
            return np.mean(each, axis=0)[: len(piece)]

        return _bases.in_pieces(outputs, x, rows=_PIECE)

    def predict(self, x: np.ndarray) -> np.ndarray:
        return np.clip(self.centre_ + self.scale_ * self._outputs(x)[:, 0], *self.range_)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(np.pad(self._outputs(x), ((0, 0), (1, 0))), axis=1)


def _padded(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    whole = np.zeros((rows, columns), np.float32)
    whole[: len(values), : values.shape[1]] = values
    return whole


class AbstractAdaptable(abc.ABC):
    """A learner of ours that takes its form from the task that it is given."""

    @abc.abstractmethod
    def _estimator(self, classify: bool, indicators: int) -> BaseEstimator: ...
