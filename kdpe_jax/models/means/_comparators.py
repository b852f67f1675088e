"""Further classical estimators of means, each written for one target."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ..._support import array_module
from ...inference import gram_inverse
from ...problems import Comparator, Comparison, Reader
from ._model import MeansModel
from ._targets import Numbers


def comparator_of(estimator: Callable[[MeansModel, int], Numbers]) -> Comparator:
    """From an `estimator` of one target, given the model and the target's position."""

    def comparator(model: MeansModel, read: Reader) -> Comparison:
        numbers = model.estimated(functools.partial(estimator, model), read)
        return Comparison(numbers.value, functools.partial(model.efficient, numbers))

    return comparator


def unadjusted_target(
    model: MeansModel, position: int, columns: Mapping[str, np.ndarray]
) -> Numbers:
    """Each regression by least squares, on only these `columns` of its frame."""
    target = model.targets[position]
    weights = model.weights
    xp = array_module(weights)
    means = {}
    designs = {}
    solvers = {}
    for name in reversed(list(target.riesz)):
        regression = model.regressions[name]
        centred = columns[regression.frame] - weights @ columns[regression.frame]
        designs[name] = xp.column_stack([np.ones(len(weights)), centred])
        weighted = designs[name].T * weights * regression.records
        solvers[name] = gram_inverse(weighted @ designs[name]) @ weighted
        means[name] = xp.stack([designs[name] @ (solvers[name] @ regression.response(means))] * 2)

    # The delta method, from the target back through its sources.
    residuals = np.zeros(len(weights))
    in_means = weights
    for name in target.riesz:
        regression = model.regressions[name]
        in_response = in_means @ designs[name] @ solvers[name]
        residuals = residuals + in_response * (regression.response(means) - means[name][0])
        in_means = in_response * regression.shares
    return model.numbers_at(position, means)._replace(residuals=residuals[None])
