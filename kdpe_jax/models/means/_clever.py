"""The clever covariates of a regression of means: the weights that its flow should span."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, is_traced, kish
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
    distinct = []
    spanned = []
    # First come the targets that read it at its own records, whose weight is the plainest.
    for target in sorted(targets, key=lambda target: target.is_crossed):
        riesz = target.riesz.get(name)
        if riesz is None or any(_is_same(riesz, other) for other in distinct):
            continue
        queried = dict(readers(target, regressions))[name]
        if distinct:
            spanned.append(Spanned(as_blocks(riesz / distinct[0]), queried, is_shift=True))
        spanned.append(Spanned(as_blocks(riesz), queried, has_constant=not distinct))
        distinct.append(riesz)
    return tuple(spanned)


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or (not is_traced(first, second) and np.array_equal(first, second))


def clever_covariates(
    spanned: Spanned, records: np.ndarray, weights: np.ndarray, defaults: Defaults
) -> CleverCovariates:
    """Blocks by subjects by covariates: 1, the weight's logarithm and the weight, floored and
    centred. All are 0 where the weight is. `weights` are the subjects'.
    """
    xp = array_module(spanned.weights, records, weights)
    if spanned.is_signed:
        return _standardised(spanned.weights, weights * records)
    included = spanned.weights > 0
    at_records = weights * records * included[0]
    at_queries = weights * spanned.queried * included[1:]
    count = xp.count_nonzero(at_records)

    def mean(values: np.ndarray) -> np.ndarray:
        return xp.sum(at_queries * values[1:]) / at_queries.sum()

    def kept(values: np.ndarray) -> np.ndarray:
        return xp.where(included & (count > 0), values, 0.0)[..., None]

    # With no records these are not numbers, and are not kept.
    with np.errstate(divide="ignore", invalid="ignore"):
        probability = 1 / xp.where(included, spanned.weights, 1)
        probability /= mean(probability)
        # Past the records' least probability, a slope in these would be a guess.
        ordered = xp.sort(xp.where(at_records > 0, probability[0], np.inf))
        few_least = ordered[xp.minimum(xp.floor(count**0.25).astype(int), count - 1)]
        has_no_overlap = mean(probability < few_least) > defaults.unsupported_share
        probability = xp.maximum(probability, xp.where(has_no_overlap, few_least, ordered[0]))

        floor = defaults.sequence_inverse_floor / kish(at_records) ** defaults.floor_exponent
        log = xp.log(probability + defaults.log_floor)
        log -= mean(log)
        inverse = 1 / (probability + floor)
        inverse = defaults.sequence_inverse_multiple**0.5 * (inverse / mean(inverse) - 1)

        spread = xp.sqrt(mean(log**2))
        is_small_shift = spanned.is_shift & (spread > 1e-6) & (spread < defaults.least_shift_spread)
        gain = xp.where(is_small_shift, defaults.least_shift_spread / spread, 1)
    return CleverCovariates.of(
        constant=kept(np.ones(included.shape))[..., : int(spanned.has_constant)],
        log_odds=kept(gain * log),
        inverse_probability=kept(gain * inverse),
    )


def _standardised(values: np.ndarray, at_records: np.ndarray) -> CleverCovariates:
    """It counts as log odds do, which also vary by about 1."""
    shares = at_records / max(at_records.sum(), 1e-300)
    centred = values - shares @ values[0]
    spread = np.sqrt(shares @ centred[0] ** 2) or np.inf
    none = np.zeros((*values.shape, 0))
    scaled = centred[..., None] / spread
    return CleverCovariates.of(constant=none, log_odds=scaled, inverse_probability=none)
