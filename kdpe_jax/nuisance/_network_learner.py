"""The network as a scikit-learn estimator. Inputs are padded, so that tables share its programs."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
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


class NetworkInputs(NamedTuple):
    """From a design to the networks' inputs and heads.

    Attributes:
        columns: Those of the prepared covariates that are used.
        shares: The mean of each of the design's last columns, which code the arm.
    """

    prepare: _bases.Preparation
    columns: np.ndarray
    shares: np.ndarray

    def __call__(self, x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        covariates, arms = _split(x, len(self.shares))
        inputs = self.prepare(covariates)[:, self.columns].clip(-FARTHEST, FARTHEST)
        width = max(16, 1 << (inputs.shape[1] - 1).bit_length())
        heads = np.column_stack([np.ones(len(arms)), arms - self.shares])
        return _padded(inputs, size, width), _padded(heads, size, max(heads.shape[1], 2))


class Networks(NamedTuple):
    """All that a trained learner needs to predict. A mean is held from `low` to `high`."""

    inputs: NetworkInputs
    members: list[Perceptron]
    centre: float
    scale: float
    low: float
    high: float

    def outputs(self, x: np.ndarray) -> np.ndarray:
        def of_piece(piece: np.ndarray) -> np.ndarray:
            inputs = self.inputs(piece, _PIECE)
            each = [np.asarray(_predicted(network, *inputs), float) for network in self.members]
            return np.mean(each, axis=0)[: len(piece)]

        return _bases.in_pieces(of_piece, x, rows=_PIECE)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.clip(self.centre + self.scale * self.outputs(x)[:, 0], self.low, self.high)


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
        centre = y.mean()
        scale = y.std() or 1.0
        if self.classify:
            self.classes_ = np.unique(y)
            target = 1.0 * (y[:, None] == self.classes_[1:])
        else:
            target = (y[:, None] - centre) / scale
        covariates, arms = _split(x, self.indicators)
        prepare = _bases.preparation(covariates)
        prepared = prepare(covariates)
        columns = _bases.strongest(prepared, target, np.arange(prepared.shape[1]), _MOST_COLUMNS)
        read = NetworkInputs(prepare, columns, arms.mean(axis=0))

        size = next(size for size in _ROWS if len(x) <= size)
        inputs, heads = read(x, size)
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
        networks = [jax.device_get(_trained(one, examples, steps)) for one in members]
        low, high = map(float, _bases.widened(y))
        self.networks_ = Networks(read, networks, float(centre), float(scale), low, high)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.networks_(x)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return softmax(np.pad(self.networks_.outputs(x), ((0, 0), (1, 0))), axis=1)


def _split(x: np.ndarray, indicators: int) -> list[np.ndarray]:
    return np.hsplit(x, [x.shape[1] - indicators])


def _padded(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    whole = np.zeros((rows, columns), np.float32)
    whole[: len(values), : values.shape[1]] = values
    return whole


class AbstractAdaptable(abc.ABC):
    """A learner of ours that takes its form from the task that it is given."""

    @abc.abstractmethod
    def _estimator(self, classify: bool, indicators: int) -> BaseEstimator: ...
