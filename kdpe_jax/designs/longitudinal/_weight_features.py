"""The features that a regression's flow takes from an inverse-probability estimator's weights.

Saved fits hold coefficients of these: a change to a formula needs a new version of the format.
"""

import numpy as np

from ...estimation import features_of_weights
from ...inference import KernelWeights, whitening
from ._steps import Readout, Step


def weight_features(
    step: Step, masses: np.ndarray, readout: Readout, kernel: KernelWeights, is_dose: bool
) -> np.ndarray:
    """Blocks by people by features: of this period's factor, then of the whole product.

    The people's `masses` are 0 for those who have left. A curve needs each times its basis.
    """

    def features(weights: np.ndarray) -> np.ndarray:
        return features_of_weights(weights, masses * step.seen, masses, kernel, is_dose)

    now = features(step.ratios)
    if readout.basis.shape[-1] > 1:
        whitened = readout.basis @ whitening(readout.gram(masses / masses.sum()))
        return (now[..., None] * whitened[..., None, :]).reshape(*now.shape[:2], -1)
    whole = np.zeros_like(now)
    if np.any(step.past[masses > 0] != 1):
        whole = features(step.ratios * step.past)
    return np.concatenate([now, whole], axis=-1)
