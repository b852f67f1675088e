"""The features that a regression's flow takes from an inverse-probability estimator's weights.

Saved fits hold coefficients of these: a change to a formula needs a new version of the format.
"""

import numpy as np

from ...inference import KernelWeights, whitening
from ._steps import Readout, Step

# Added to a chance over its mean: before its logarithm, and, over records^(3/4), its inverse.
_LOG_FLOOR, _INVERSE_FLOOR = 0.02, 10
# What one regression leaves unsolved is passed on to the next, so the inverses count this often.
_INVERSES = 4
_UNSUPPORTED = 0.2
# A small shift has weights near 1, and an effect whose error is as small as their spread.
_LEAST_SPREAD = 0.5


def weight_features(
    step: Step, masses: np.ndarray, readout: Readout, kernel: KernelWeights, is_dose: bool
) -> np.ndarray:
    """Blocks by people by features: of this period's factor, then of the whole product.

    The people's `masses` are 0 for those who have left. A curve needs each times its basis.
    """
    parts = kernel.constant, kernel.log_odds, _INVERSES * np.asarray(kernel.inverse_probability)
    roots = np.sqrt(np.array(parts, float))
    now = roots * _of_weights(step.ratios, masses, step.seen, is_dose)
    if readout.basis.shape[-1] > 1:
        whitened = readout.basis @ whitening(readout.gram(masses / masses.sum()))
        return (now[..., None] * whitened[..., None, :]).reshape(*now.shape[:2], -1)
    whole = np.zeros_like(now)
    if np.any(step.past[masses > 0] != 1):
        whole = roots * _of_weights(step.ratios * step.past, masses, step.seen, is_dose)
    return np.concatenate([now, whole], axis=-1)


def _of_weights(
    weights: np.ndarray, masses: np.ndarray, seen: np.ndarray, is_dose: bool
) -> np.ndarray:
    """1, the weight's logarithm and the weight, tamed and centred. All are 0 where it is."""
    member = weights > 0
    queries, records = masses * member[1:], masses * seen * member[0]
    if not records.any():
        return np.zeros((*weights.shape, 3))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(queries * values[1:]) / queries.sum()

    chance = 1 / np.where(member, weights, 1)
    chance /= mean(chance)
    # Past the records' least chance a slope in these would be a guess. If many queries lie past the
    # least few, there is no overlap, and those few are flukes of the learner.
    among = np.sort(chance[0, records > 0])
    few = among[min(int(len(among) ** 0.25), len(among) - 1)]
    chance = np.maximum(chance, few if mean(chance < few) > _UNSUPPORTED else among[0])
    count = records.sum() ** 2 / (records @ records)
    log, inverse = np.log(chance + _LOG_FLOOR), 1 / (chance + _INVERSE_FLOOR / count**0.75)
    log, inverse = log - mean(log), inverse / mean(inverse) - 1
    spread = np.sqrt(mean(log**2))
    gain = _LEAST_SPREAD / spread if is_dose and 1e-6 < spread < _LEAST_SPREAD else 1
    return np.stack([np.ones_like(log), gain * log, gain * inverse], axis=-1) * member[..., None]
