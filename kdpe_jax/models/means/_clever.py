"""The clever covariates of a regression of means: the weights that its flow should span."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._defaults import Defaults
from ..._support import kish
from ...inference import CleverCovariates
from ._targets import MeanRegression, Spanned, Target, as_blocks


def readers(
    target: Target, regressions: Mapping[str, MeanRegression]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each regression in a target's line, with the subjects at whom it is read."""
    queried = np.ones(target.basis.shape[1], bool)
    for name in target.riesz:
        yield name, queried
        queried = regressions[name].records


def spanned_by_targets(
    name: str, regressions: Mapping[str, MeanRegression], targets: Sequence[Target]
) -> tuple[Spanned, ...]:
    """Every target's Riesz representer on one regression.

    A contrast of two targets may have weights that nearly cancel. So each further weight also
    comes as its ratio to the first.
    """
    records = regressions[name].records

    def reads_elsewhere(target: Target) -> bool:
        return not all(regressions[other].records[records].all() for other in target.riesz)

    distinct = []
    spanned = []
    # First come the targets that read it at its own records, whose weight is the plainest.
    for target in sorted(targets, key=reads_elsewhere):
        riesz = target.riesz.get(name)
        if riesz is None or any(np.array_equal(riesz, other) for other in distinct):
            continue
        queried = dict(readers(target, regressions))[name]
        if distinct:
            spanned.append(Spanned(as_blocks(riesz / distinct[0]), queried, is_shift=True))
        spanned.append(Spanned(as_blocks(riesz), queried, has_constant=not distinct))
        distinct.append(riesz)
    return tuple(spanned)


def clever_covariates(
    spanned: Spanned, records: np.ndarray, weights: np.ndarray, defaults: Defaults
) -> CleverCovariates:
    """Blocks by subjects by covariates: 1, the weight's logarithm and the weight, floored and
    centred. All are 0 where the weight is. `weights` are the subjects'.
    """
    included = spanned.weights > 0
    at_records = weights * records * included[0]
    at_queries = weights * spanned.queried * included[1:]
    constant = log = inverse = np.zeros(included.shape)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(at_queries * values[1:]) / at_queries.sum()

    if at_records.any():
        probability = 1 / np.where(included, spanned.weights, 1)
        probability /= mean(probability)
        # Past the records' least probability, a slope in these would be a guess.
        ordered = np.sort(probability[0, at_records > 0])
        few_least = ordered[min(int(len(ordered) ** 0.25), len(ordered) - 1)]
        has_no_overlap = mean(probability < few_least) > defaults.unsupported_share
        probability = np.maximum(probability, few_least if has_no_overlap else ordered[0])

        floor = defaults.sequence_inverse_floor / kish(at_records) ** defaults.floor_exponent
        log = np.log(probability + defaults.log_floor)
        log -= mean(log)
        inverse = 1 / (probability + floor)
        inverse = np.sqrt(defaults.sequence_inverse_multiple) * (inverse / mean(inverse) - 1)

        spread = np.sqrt(mean(log**2))
        is_small_shift = spanned.is_shift and 1e-6 < spread < defaults.least_shift_spread
        gain = defaults.least_shift_spread / spread if is_small_shift else 1
        constant = 1.0 * included
        log = gain * log * included
        inverse = gain * inverse * included
    return CleverCovariates.of(
        constant=constant[..., None][..., : int(spanned.has_constant)],
        log_odds=log[..., None],
        inverse_probability=inverse[..., None],
    )
