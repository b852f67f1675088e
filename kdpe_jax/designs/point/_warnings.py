"""Warnings about one estimate, each with its remedy."""

from collections.abc import Sequence

import numpy as np

from ..._support import Bias, BiasWarning, OverlapWarning, WarningText
from ...estimation import (
    OVERLAP_REMEDY,
    POOR_SHARE,
    Evaluation,
    Fitted,
    WeightError,
    covariance_of,
    overlap_warnings,
    sum_squares,
    thin_arm,
    unsolved_warning,
)
from ...flow import Outcome
from ...inference import ATE, Estimand, bounds_of, is_function_of_means, label
from ...tables import Outcomes

# A bias is reported if it is this many of its own standard errors, and of the estimate's.
_EVIDENT = 1.8
_MATERIAL = 0.5


def _observation_probability(fit: Fitted) -> np.ndarray:
    """After the propensity's flow, which may find poor overlap that its learner missed."""
    return np.asarray(Outcome().observation_probability(fit.view))


def poor_overlap(data: Outcomes, fit: Fitted) -> list[str]:
    consequence = (
        "an effect over all rows, such as the ATE, rests on extrapolation. If only one arm lacks "
        "rows, consider the ATT or the ATC. kdpe.ATO() weighs rows by their overlap."
    )
    probability = _observation_probability(fit)
    empty = fit.design.empty_cells
    return overlap_warnings(data, empty, probability, who="rows", consequence=consequence)


def _shared_bias(found: Sequence[Evaluation], errors: list[WeightError], data: Outcomes) -> float:
    """The bias, in standard errors, from patterns that both learners miss; 0 if it may be noise.

    Where a row's weight is too large by some share, so is its residual's part in the estimate.
    The bias is the sum of share times part. That is noise, unless the outcome's fit is off in the
    same places: it is the second-order remainder, the product of the two learners' errors.
    """
    residuals = [one.terms.diagnostics.final_residuals[:, : data.rows] for one in found]
    terms = [own * error.share for own, error in zip(residuals, errors, strict=True)]
    bias = np.abs(np.mean([term.sum(axis=1) for term in terms], axis=0))
    noise = np.mean([np.diag(sum_squares(term, data)) for term in terms], axis=0)
    variances = [
        np.diag(covariance_of(one.terms.influence, one.terms.independent, data)) for one in found
    ]
    evident = bias > _EVIDENT * np.sqrt(noise)
    return float(np.max(evident * bias / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))


def bias_warnings(
    estimand: Estimand,
    found: Sequence[Evaluation],
    data: Outcomes,
    *,
    errors: list[WeightError],
    unsolved: float,
    tuned: bool,
    score: float,
) -> list[str]:
    """`score` is where the outcome's flow stopped, or its default threshold if that is lower."""
    warnings: list[str] = []
    if (size := _shared_bias(found, errors, data)) > _MATERIAL:
        names = dict.fromkeys(name for error in errors for name in error.covariates)
        after = (
            " standard errors or more: the outcome's fit and the treatment's both miss a pattern "
            f"in {', '.join(list(names)[:4])}. Use more flexible learners, or add products or "
            "steps of those covariates to the table."
        )
        if not tuned:
            after += ' A strong pattern is also mended by bandwidth="tune".'
        warnings.append(Bias("", " may be biased by ", after).warning({label(estimand): size}))
    if unsolved:
        # Where the learners are known to be at fault, a longer flow would mostly hide the fault.
        stop = 1e-3 * score
        remedy = (
            f"Run the flow further with stop={stop:.0e}, or use better learners; for part of the "
            "rows use fit.subgroup."
        )
        warnings.append(unsolved_warning(estimand, unsolved, remedy="" if warnings else remedy))
    return warnings


def _out_of_range(estimand: Estimand, found: Sequence[Evaluation], data: Outcomes) -> list[str]:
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


def _has_a_step(data: Outcomes, fit: Fitted, found: Evaluation) -> bool:
    """Whether an estimand jumps between two nodes that have observations between them."""
    nodes = np.asarray(fit.estimation(is_detailed=True).summary.outcome_nodes)
    steps = np.abs(np.diff(found.terms.diagnostics.by_node))
    beside = np.pad(steps, ((0, 0), (0, 0), (1, 1)))
    alone = steps > 1e9 * (beside[..., :-2] + beside[..., 2:])
    between = data.outcome[data.observed & ~np.isin(data.outcome, nodes)]
    gaps = np.searchsorted(nodes, between).clip(1, len(nodes) - 1) - 1
    return bool(alone[..., np.unique(gaps)].any())


def _unsupported_share(
    repeats: Sequence[Fitted], found: Sequence[Evaluation], data: Outcomes
) -> np.ndarray:
    """How much of an estimand's weight lacks overlap: its worst entry's, averaged over repeats.

    First each row and arm counts apart. Then a row counts whole if it lacks any arm that it needs.
    """
    shares = np.zeros(2)
    for one, repeat in zip(found, repeats, strict=True):
        reliance = one.terms.diagnostics.reliance[:, : data.rows]
        total = np.maximum(reliance.sum(axis=(1, 2)), 1e-300)
        probability = _observation_probability(repeat)
        lacking = reliance * repeat.design.empty_cells.unsupported(data.weights, probability)
        by_arm = lacking.sum(axis=(1, 2))
        by_row = (reliance.sum(axis=2) * lacking.any(axis=2)).sum(axis=1)
        shares += np.max([by_arm / total, by_row / total], axis=1) / len(found)
    return shares


def point_warnings(
    estimand: Estimand,
    repeats: Sequence[Fitted],
    found: Sequence[Evaluation],
    data: Outcomes,
    *,
    bias: list[str],
) -> list[str]:
    name = label(estimand)
    first = found[0]
    warnings = []
    varies = first.terms.influence.any(axis=1).all()
    uses_weights = first.terms.diagnostics.uses_weights.any()
    if varies and not uses_weights and not is_function_of_means(estimand):
        warnings.append(
            f"{name} does not use density.weights, so it ignores any sampling weights or "
            "subgroup, and its interval treats the covariates as fixed. Average over rows with "
            "density.weights."
        )
    if first.is_detailed and _has_a_step(data, repeats[0], first):
        text = (
            f"{name} cuts the outcome between two nodes of its grid, an error that its interval "
            "leaves out. For a threshold use density.cdf, or make the outcome binary."
        )
        warnings.append(WarningText(text, BiasWarning))
    warnings += _out_of_range(estimand, found, data) + bias
    for arm in np.flatnonzero(first.terms.small_counts.any(axis=0)):
        warnings += thin_arm(data, int(arm))
    by_arm, by_row = _unsupported_share(repeats, found, data)
    if by_arm > POOR_SHARE:
        text = (
            f"Poor overlap: {name} rests on extrapolation, for {by_row:.0%} of its weight falls "
            f"on rows that are hardly ever seen in an arm that it needs. {OVERLAP_REMEDY}"
            + " Or weigh rows by their overlap, with kdpe.ATO()."
            * isinstance(estimand, ATE)
        )
        warnings.append(WarningText(text, OverlapWarning))
    return warnings
