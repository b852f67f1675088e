"""TMLE's step for a regression of means, with the Riesz representer as a weight."""

import numpy as np
from scipy.special import expit, logit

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
    offset = logit((means - low) / (high - low))
    coefficients = _logistic(offset[0], basis[0], (response - low) / (high - low), weights)
    return low + (high - low) * expit(offset + basis @ coefficients)


def _logistic(
    offset: np.ndarray, basis: np.ndarray, response: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """By Newton's method, with no step that moves any log odds by more than 1."""
    coefficients = np.zeros(basis.shape[1])
    for _ in range(TMLE_STEPS):
        probability = expit(offset + basis @ coefficients)
        information = basis.T * (weights * probability * (1 - probability)) @ basis
        step = gram_inverse(information) @ basis.T @ (weights * (response - probability))
        size = np.abs(basis @ step).max()
        coefficients += step / max(size, 1)
        if size < 1e-9:
            break
    return coefficients
