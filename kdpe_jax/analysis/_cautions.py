"""Reasons to doubt one estimate, each with its remedy."""

from collections.abc import Sequence

import numpy as np

from .._support._warnings import BiasWarning, Caution, IntervalWarning, OverlapWarning
from ..inference._estimands import Estimand, bounds_of, is_function_of_means, label
from ..inference._influence import UNSOLVED
from ._data import Data
from ._diagnostics import POOR_SHARE, failures, thin_arm, unsupported
from ._split import Reading, Split
from ._variance import covariance_of, sum_squares

# A bias is reported if it is this many of its own standard errors, and of the estimate's.
_EVIDENT, _MATERIAL = 1.8, 0.5


def score_ratio(readings: list[Reading], data: Data) -> float:
    """The largest |P_n phi| among an estimand's entries, in its own standard errors."""
    score = np.mean([r.efficient.sum(axis=1) for r in readings], axis=0)
    variance = np.mean(
        [np.diag(covariance_of(r.efficient, r.allowance, data)) for r in readings], axis=0
    )
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(variance, 1e-300))))


def _shared_bias(readings: list[Reading], splits: Sequence[Split]) -> float:
    """The bias, in standard errors, from patterns that both learners miss; 0 if it may be chance.

    Where a row's weight is too large by some share, so is its residual's part in the estimate.
    Those parts add up to noise, unless the outcome's fit is off in the same places.
    """
    data = splits[0].data
    terms = [r.from_outcome * s.weight_error.share for r, s in zip(readings, splits, strict=True)]
    bias = np.abs(np.mean([term.sum(axis=1) for term in terms], axis=0))
    noise = np.mean([np.diag(sum_squares(term, data)) for term in terms], axis=0)
    variances = [np.diag(covariance_of(r.contributions, r.allowance, data)) for r in readings]
    evident = bias > _EVIDENT * np.sqrt(noise)
    return float(np.max(evident * bias / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))


def _bias_caution(
    name: str, readings: list[Reading], splits: Sequence[Split], ratio: float
) -> list[str]:
    first, sentences = splits[0], []
    if (bias := _shared_bias(readings, splits)) > _MATERIAL:
        names = dict.fromkeys(name for split in splits for name in split.weight_error.covariates)
        sentences.append(
            f"{name} may be biased by {bias:.1f} standard errors or more: the outcome's fit and "
            f"the treatment's both miss a pattern in {', '.join(list(names)[:4])}. Use more "
            "flexible learners, or add products or steps of those covariates to the table."
        )
        if not first.recipe.tuned:
            sentences.append('A strong pattern is also mended by bandwidth="tune".')
    if ratio > UNSOLVED:
        # Where the learners are known to be at fault, a longer flow would mostly hide the fault.
        reached = float(first.means.solutions["outcome"].score)
        stop = 1e-3 * min(0.01 / first.data.unit_count**2, reached)
        remedy = (
            f" Run the flow further with stop={stop:.0e}, or use better learners; for part of the "
            "rows use fit.subgroup."
        )
        sentences.append(
            f"The flow left the score of {name} unsolved ({ratio:.1f} standard errors from zero), "
            f"so it may be biased.{'' if sentences else remedy}"
        )
    return [Caution(" ".join(sentences), BiasWarning)] if sentences else []


def _out_of_range(estimand: Estimand, readings: list[Reading], data: Data) -> list[str]:
    low, high = bounds_of(estimand, np.nanmin(data.outcome), np.nanmax(data.outcome))
    value = np.mean([reading.value for reading in readings])
    # An arm whose outcomes all lie at one end of the range has its mean there, give or take.
    slack = 0.1 * (high - low)
    if low - slack <= value <= high + slack:
        return []
    text = (
        f"{label(estimand)} is {value:.4g}, yet the values of {data.roles['outcome']!r} allow only "
        f"{low:.4g} to {high:.4g}, so it rests on a learner's extrapolation. Check the overlap, "
        "and the covariates for stray values."
    )
    return [Caution(text, BiasWarning)]


def cautions_for(
    estimand: Estimand, readings: list[Reading], splits: Sequence[Split], ratio: float
) -> list[str]:
    name, cautions, share = label(estimand), [], 0.0
    for reading, split in zip(readings, splits, strict=True):
        cautions += failures(split.shape if reading.shape else split.means)
        total = np.maximum(reading.reliance.sum(axis=(1, 2)), 1e-300)
        poor = (reading.reliance * unsupported(split)).sum(axis=(1, 2))
        share += np.max(poor / total) / len(splits)
    first = readings[0]
    if not (np.isfinite(first.value).all() and np.isfinite(first.contributions).all()):
        text = f"{name} or its derivative is not finite at the fitted density."
        return [*cautions, Caution(text, IntervalWarning)]
    if not first.contributions.any(axis=1).all():
        text = (
            f"{name} has a standard error of 0, because it does not vary smoothly with the "
            "density (a constant, a rounding or a quantile among tied values). Its interval is "
            "not valid."
        )
        cautions.append(Caution(text, IntervalWarning))
    elif "weights" not in first.moved_by and not is_function_of_means(estimand):
        cautions.append(
            f"{name} does not use density.weights, so it ignores any sampling weights or "
            "subgroup, and its interval treats the covariates as fixed. Average over rows with "
            "density.weights."
        )
    if first.jumps:
        text = (
            f"{name} cuts the outcome between two nodes of its grid, an error that its interval "
            "leaves out. For a threshold use density.cdf, or make the outcome binary."
        )
        cautions.append(Caution(text, BiasWarning))
    cautions += _out_of_range(estimand, readings, splits[0].data)
    cautions += _bias_caution(name, readings, splits, ratio)
    for arm in np.flatnonzero(first.allowance.any(axis=0)):
        cautions += thin_arm(splits[0].data, int(arm))
    if share > POOR_SHARE:
        text = (
            f"Poor overlap: {name} rests on extrapolation, for {share:.0%} of its weight falls "
            "where the arm in question is hardly ever seen."
        )
        cautions.append(Caution(text, OverlapWarning))
    return cautions
