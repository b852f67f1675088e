"""What a regression takes from the weights that an inverse-probability estimator would use.

Saved fits hold coefficients of the features: a change to a formula needs a new version of the
format.
"""

import numpy as np

from ..inference import KernelWeights
from ._arms import kish

# Added to a chance over its mean: before its logarithm, and, over records^(3/4), its inverse.
_LOG_FLOOR = 0.02
_INVERSE_FLOOR = 10
# What one regression leaves unsolved is passed on to the next, so the inverses count this often.
_INVERSES = 4
_UNSUPPORTED = 0.2
# A small shift has weights near 1, and an effect whose error is as small as their spread.
_LEAST_SPREAD = 0.5


def features_of_weights(
    weights: np.ndarray,
    records: np.ndarray,
    queries: np.ndarray,
    kernel: KernelWeights,
    is_shift: bool = False,
) -> np.ndarray:
    """1, the weight's logarithm and the weight, tamed and centred. All are 0 where it is.

    The `weights` are blocks by subjects, with the records' block first. `records` and `queries`
    are the subjects' masses as each. The weights of a shift are ratios of two densities.
    """
    member = weights > 0
    queries = queries * member[1:]
    records = records * member[0]
    if not records.any():
        return np.zeros((*weights.shape, 3))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(queries * values[1:]) / queries.sum()

    probability = 1 / np.where(member, weights, 1)
    probability /= mean(probability)
    # Past the records' least chance a slope in these would be a guess. If many queries lie past the
    # least few, there is no overlap, and those few are flukes of the learner.
    among = np.sort(probability[0, records > 0])
    few = among[min(int(len(among) ** 0.25), len(among) - 1)]
    probability = np.maximum(
        probability, few if mean(probability < few) > _UNSUPPORTED else among[0]
    )
    log = np.log(probability + _LOG_FLOOR)
    inverse = 1 / (probability + _INVERSE_FLOOR / kish(records) ** 0.75)
    log = log - mean(log)
    inverse = inverse / mean(inverse) - 1
    spread = np.sqrt(mean(log**2))
    gain = _LEAST_SPREAD / spread if is_shift and 1e-6 < spread < _LEAST_SPREAD else 1
    parts = kernel.constant, kernel.log_odds, _INVERSES * np.asarray(kernel.inverse_probability)
    features = np.stack([np.ones_like(log), gain * log, gain * inverse], axis=-1)
    return np.sqrt(np.array(parts, float)) * features * member[..., None]
