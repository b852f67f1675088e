"""Reasons to doubt one estimate, each with its remedy."""

from collections.abc import Sequence

import numpy as np

from ..._support import BiasWarning, OverlapWarning, WarningText
from ...estimation import POOR_SHARE, covariance_of, sum_squares, thin_arm, unsolved_text
from ...flow import Density
from ...inference import Estimand, bounds_of, is_function_of_means, label
from ...tables import Outcomes
from ._diagnostics import unsupported
from ._evaluation import PointEvaluation
from ._patterns import WeightError

# A bias is reported if it is this many of its own standard errors, and of the estimate's.
_EVIDENT = 1.8
_MATERIAL = 0.5


def _shared_bias(
    found: Sequence[PointEvaluation], errors: list[WeightError], data: Outcomes
) -> float:
    """The bias, in standard errors, from patterns that both learners miss; 0 if it may be chance.

    Where a row's weight is too large by some share, so is its residual's part in the estimate.
    Those parts add up to noise, unless the outcome's fit is off in the same places.
    """
    terms = [one.from_outcome * error.share for one, error in zip(found, errors, strict=True)]
    bias = np.abs(np.mean([term.sum(axis=1) for term in terms], axis=0))
    noise = np.mean([np.diag(sum_squares(term, data)) for term in terms], axis=0)
    variances = [np.diag(covariance_of(one.contributions, one.allowance, data)) for one in found]
    evident = bias > _EVIDENT * np.sqrt(noise)
    return float(np.max(evident * bias / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))


def bias_warnings(
    estimand: Estimand,
    found: Sequence[PointEvaluation],
    errors: list[WeightError],
    data: Outcomes,
    unsolved: float,
    tuned: bool,
    score: float,
) -> list[str]:
    """`score` is where the outcome's flow stopped."""
    name = label(estimand)
    sentences = []
    if (bias := _shared_bias(found, errors, data)) > _MATERIAL:
        names = dict.fromkeys(name for error in errors for name in error.covariates)
        sentences.append(
            f"{name} may be biased by {bias:.1f} standard errors or more: the outcome's fit and "
            f"the treatment's both miss a pattern in {', '.join(list(names)[:4])}. Use more "
            "flexible learners, or add products or steps of those covariates to the table."
        )
        if not tuned:
            sentences.append('A strong pattern is also mended by bandwidth="tune".')
    if unsolved:
        # Where the learners are known to be at fault, a longer flow would mostly hide the fault.
        stop = 1e-3 * min(0.01 / data.unit_count**2, score)
        remedy = (
            f" Run the flow further with stop={stop:.0e}, or use better learners; for part of the "
            "rows use fit.subgroup."
        )
        sentences.append(unsolved_text(estimand, unsolved) + ("" if sentences else remedy))
    return [WarningText(" ".join(sentences), BiasWarning)] if sentences else []


def _out_of_range(
    estimand: Estimand, found: Sequence[PointEvaluation], data: Outcomes
) -> list[str]:
    low, high = bounds_of(estimand, np.nanmin(data.outcome), np.nanmax(data.outcome))
    value = np.mean([one.value for one in found])
    # An arm whose outcomes all lie at one end of the range has its mean there, give or take.
    slack = 0.1 * (high - low)
    if low - slack <= value <= high + slack:
        return []
    text = (
        f"{label(estimand)} is {value:.4g}, yet the values of {data.roles['outcome']!r} allow only "
        f"{low:.4g} to {high:.4g}, so it rests on a learner's extrapolation. Check the overlap, "
        "and the covariates for stray values."
    )
    return [WarningText(text, BiasWarning)]


def point_warnings(
    estimand: Estimand,
    found: Sequence[PointEvaluation],
    densities: list[Density],
    data: Outcomes,
    bias: list[str],
) -> list[str]:
    name = label(estimand)
    first = found[0]
    warnings = []
    share = 0.0
    for one, density in zip(found, densities, strict=True):
        total = np.maximum(one.reliance.sum(axis=(1, 2)), 1e-300)
        share += np.max((one.reliance * unsupported(density)).sum(axis=(1, 2)) / total) / len(found)
    varies = first.contributions.any(axis=1).all()
    if varies and not first.uses_weights and not is_function_of_means(estimand):
        warnings.append(
            f"{name} does not use density.weights, so it ignores any sampling weights or "
            "subgroup, and its interval treats the covariates as fixed. Average over rows with "
            "density.weights."
        )
    if first.jumps:
        text = (
            f"{name} cuts the outcome between two nodes of its grid, an error that its interval "
            "leaves out. For a threshold use density.cdf, or make the outcome binary."
        )
        warnings.append(WarningText(text, BiasWarning))
    warnings += _out_of_range(estimand, found, data) + bias
    for arm in np.flatnonzero(first.allowance.any(axis=0)):
        warnings += thin_arm(data, int(arm))
    if share > POOR_SHARE:
        text = (
            f"Poor overlap: {name} rests on extrapolation, for {share:.0%} of its weight falls "
            "where the arm in question is hardly ever seen."
        )
        warnings.append(WarningText(text, OverlapWarning))
    return warnings
