"""TMLE's step for a regression of means, with the Riesz representer as a weight."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import array_module
from ...inference import gram_inverse
from ...problems import TMLE_STEPS


def fluctuated(
    means: np.ndarray,
    *,
    basis: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    two_values: tuple[float, float] | None,
) -> np.ndarray:
    """`means` moved along a `basis`, until their weighted score there is 0. Both are in blocks.

    The move is linear, or logistic between `two_values` (Gruber and van der Laan, 2010).
    """
    if two_values is None:
        weighted = basis[0].T * weights
        coefficients = gram_inverse(weighted @ basis[0]) @ weighted @ (response - means[0])
        return means + basis @ coefficients
    low, high = two_values
    offset = array_module(means).log((means - low) / (high - means))
    coefficients = _logistic(offset[0], basis[0], (response - low) / (high - low), weights)
    return low + (high - low) * _expit(offset + basis @ coefficients)


class _Newton(NamedTuple):
    coefficients: np.ndarray
    size: np.ndarray
    steps: np.ndarray


def _logistic(
    offset: np.ndarray, basis: np.ndarray, response: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """By Newton's method, with no step that moves any log odds by more than 1."""
    xp = array_module(offset, basis, response, weights)

    def improved(last: _Newton) -> _Newton:
        probability = _expit(offset + basis @ last.coefficients)
        information = basis.T * (weights * probability * (1 - probability)) @ basis
        step = gram_inverse(information) @ basis.T @ (weights * (response - probability))
        size = xp.abs(basis @ step).max()
        return _Newton(last.coefficients + step / xp.maximum(size, 1), size, last.steps + 1)

    def unfinished(last: _Newton) -> Any:
        return (last.size >= 1e-9) & (last.steps < TMLE_STEPS)

    state = _Newton(np.zeros(basis.shape[1]), size=np.array(np.inf), steps=np.array(0))
    if xp is not np:
        return jax.lax.while_loop(unfinished, improved, state).coefficients
    while unfinished(state):
        state = improved(state)
    return state.coefficients


def _expit(log_odds: np.ndarray) -> np.ndarray:
    xp = array_module(log_odds)
    return xp.exp(-xp.logaddexp(0, -log_odds))
