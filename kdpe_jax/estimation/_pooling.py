"""Pool some estimands' evaluations on the repeats into one `Estimate`, with its warnings."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import ConvergenceWarning, IntervalWarning, WarningText, kish
from ..flow import RESULTS, has_converged
from ..inference import (
    Estimand,
    Flows,
    is_built_in,
    label,
    require_estimand,
)
from ..tables import NotEstimable, Subjects
from ._asked import Estimands, Null, as_list, entries_of, nulls_for, require_level
from ._cross_fit import CrossFitEstimator, evaluations
from ._design import Evaluation
from ._estimate import Entry, Estimate
from ._rubin import by_imputation, pool
from ._variance import Variance, covariance_of, score_ratio


def pooled_estimate(
    repeats: Sequence[CrossFitEstimator],
    estimands: Estimands,
    level: float,
    null: Null = None,
    variance: Variance | None = None,
) -> Estimate:
    return pooled(repeats, estimands, level, null=null, variance=variance)[0]


def pooled(
    repeats: Sequence[CrossFitEstimator],
    estimands: Estimands,
    level: float,
    *,
    null: Null = None,
    variance: Variance | None = None,
    extends: bool = True,
) -> tuple[Estimate, list[list["Errors"]]]:
    """Also each estimand's errors on each repeat. `extends` is as in `evaluations`."""
    require_level(level)
    listed = zip(as_list(estimands), nulls_for(estimands, null), strict=True)
    parts = [part_of(repeats, one, tested, variance, extends=extends) for one, tested in listed]
    estimate = joined(repeats, parts, level)
    if not isinstance(estimands, list | tuple):
        shape = parts[0].errors[0].value.shape
        value = estimate.value.reshape(shape) if shape else float(estimate.value[0])
        estimate = dataclasses.replace(estimate, value=value)
    return estimate, [part.errors for part in parts]


class Part(NamedTuple):
    """One estimand on every repeat, before those are pooled.

    Attributes:
        by_entry: Each entry's own degrees of freedom, if they may be fewer than the `freedom`.
    """

    name: str
    entries: list[Entry]
    errors: list["Errors"]
    warnings: list[str]
    is_solved: bool
    freedom: float
    by_entry: list[float]
    is_textbook: bool


def part_of(
    repeats: Sequence[CrossFitEstimator],
    estimand: Estimand,
    null: Null = None,
    variance: Variance | None = None,
    *,
    extends: bool = True,
) -> Part:
    first = repeats[0]
    variance = variance or Variance()
    found, errors = _errors_of(repeats, estimand, variance, extends)
    entries = entries_of(
        estimand,
        found[0].value.shape,
        null,
        view=first.view,
        bounds=first.design.bounds(estimand),
        formula=first.design.formula(estimand, first),
    )
    ratio = score_ratio([one.terms for one in found], first.data)
    limit = first.recipe.defaults.unsolved_score
    return Part(
        name=label(estimand),
        entries=entries,
        errors=errors,
        warnings=_warnings(estimand, repeats, found, errors[0], ratio if ratio > limit else 0.0),
        is_solved=ratio <= limit,
        freedom=_freedom(estimand, first, found[0], variance),
        by_entry=[] if variance.is_textbook else first.design.freedom(found[0].reading),
        is_textbook=variance.is_textbook,
    )


def with_own_terms(by_fit: Sequence[Sequence[Part]]) -> list[Part]:
    """The parts of several fits, whose terms that belong to no subject are taken as independent.

    Each fit's are reduced to a square root of their covariance, in columns of its own.
    """
    sizes = [sum(len(part.entries) for part in parts) for parts in by_fit]
    found = []
    for k, parts in enumerate(by_fit):
        errors: list[list[Errors]] = [[] for _ in parts]
        for of_repeat in zip(*(part.errors for part in parts), strict=True):
            terms = np.vstack([one.independent for one in of_repeat])
            root = (
                np.asarray(np.linalg.qr(terms.T, mode="r")).T
                if terms.shape[1] > len(terms)
                else terms
            )
            before = sum(sizes[:k])
            placed = np.pad(root, ((0, 0), (before, sum(sizes) - before - root.shape[1])))
            ends = np.cumsum([len(part.entries) for part in parts])
            for own, one, rows in zip(errors, of_repeat, np.split(placed, ends[:-1]), strict=True):
                own.append(one._replace(independent=rows))
        found += [part._replace(errors=own) for part, own in zip(parts, errors, strict=True)]
    return found


def joined(repeats: Sequence[CrossFitEstimator], parts: Sequence[Part], level: float) -> Estimate:
    """The joint estimate of all of their entries, in one row."""
    values = []
    within = []
    for repeat, *errors in zip(repeats, *(part.errors for part in parts), strict=True):
        values.append(np.concatenate([one.value.ravel() for one in errors]))
        influence = np.vstack([one.influence for one in errors])
        independent = np.vstack([one.independent for one in errors])
        assigned = repeat.data.survey and np.vstack([one.assigned for one in errors])
        within.append(
            covariance_of(
                influence,
                independent,
                repeat.data,
                is_textbook=parts[0].is_textbook,
                assigned=assigned,
            )
        )
    freedom = min(part.freedom for part in parts)
    by_entry = [one for part in parts for one in part.by_entry]
    estimate = Estimate(
        name=", ".join(part.name for part in parts),
        value=values[0],
        covariance=within[0],
        level=float(level),
        converged=all(one.converged for part in parts for one in part.errors),
        score_solved=all(part.is_solved for part in parts),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
        _entries=tuple(entry for part in parts for entry in part.entries),
        _freedom=np.minimum(by_entry, freedom) if by_entry else freedom,
    )
    return pool(repeats, np.array(values), within, estimate._log_scale).into(estimate)


def _freedom(
    estimand: Estimand, repeat: CrossFitEstimator, found: Evaluation, variance: Variance
) -> float:
    """The degrees of freedom: one less than the clusters that it rests on, or any survey's own if
    those are fewer.

    If most of a survey's weight is in a few units, so that Kish's count of them is under half, its
    own shrink in that proportion.
    """
    data = repeat.data
    of_survey = repeat.design.survey_freedom
    if data.clusters is None:
        return of_survey
    if data.survey is not None and not variance.is_textbook:
        share = kish(np.bincount(data.units, data.weights)) / data.unit_count
        of_survey = max(of_survey * float(share), 1) if share < 0.5 else of_survey
    # Release 0.2 counted every level of the first treatment, and its saved fits keep that.
    earlier = min(Subjects.arm_units(data)) - 1
    if repeat.recipe.release is not None and earlier > 0:
        return earlier
    return min(of_survey, max(repeat.design.fewest_units(estimand, repeat, found) - 1, 1))


class Errors(NamedTuple):
    """An estimand on one repeat, with the terms that the chosen variance counts."""

    value: np.ndarray
    influence: np.ndarray
    independent: np.ndarray
    converged: bool
    assigned: np.ndarray


def _errors_of(
    repeats: Sequence[CrossFitEstimator], estimand: Estimand, variance: Variance, extends: bool
) -> tuple[list[Evaluation], list[Errors]]:
    """Each has an entry a repeat."""
    first = repeats[0]
    for repeat, *_ in by_imputation(repeats):
        if reason := repeat.design.why_undefined(estimand, repeat):
            raise NotEstimable(reason)
    if not variance.population and (reason := first.design.why_population_only(estimand, first)):
        raise ValueError(reason)
    found = evaluations(repeats, estimand, extends=extends)
    errors = []
    for repeat, one in zip(repeats, found, strict=True):
        terms = repeat.textbook_terms(one) if variance.is_textbook else one.terms
        influence = terms.influence if variance.population else terms.regressions
        assigned = repeat.assigned(estimand, terms)
        errors.append(Errors(one.value, influence, terms.independent, one.converged, assigned))
    return found, errors


def _warnings(
    estimand: Estimand,
    repeats: Sequence[CrossFitEstimator],
    found: Sequence[Evaluation],
    errors: Errors,
    unsolved: float,
) -> list[str]:
    name = label(estimand)
    design = repeats[0].design
    warnings = []
    for evaluation in found:
        warnings += [text for flows in evaluation.flows for text in failures(flows)]
    if not all(np.isfinite(part).all() for part in errors[:3]):
        text = f"{name} or its derivative is not finite at the fitted density."
        return [*warnings, WarningText(text, IntervalWarning)]
    if not (errors.influence.any(axis=1) | errors.independent.any(axis=1)).all():
        cause = (
            "it does not vary smoothly with the density (a constant, a rounding or a quantile "
            "among tied values)"
        )
        if found[0].terms.influence.any(axis=1).all():
            cause = "it depends only on what population=False takes as fixed"
        text = f"{name} has a standard error of 0, because {cause}. Its interval is not valid."
        warnings.append(WarningText(text, IntervalWarning))
    elif not is_built_in(estimand) and design.has_step(estimand, found[0].estimation.summary):
        text = (
            f"{name} has a step in it: it compares or rounds fitted values. Its interval takes the "
            "results of that as known, so it is too short if they could have gone the other way. "
            "Use a smooth form, such as jax.nn.sigmoid, or a rule that is fixed in advance."
        )
        warnings.append(WarningText(text, IntervalWarning))
    warnings += design.warnings(estimand, repeats, found, unsolved)
    return warnings + unstable(estimand, repeats)


def unstable(estimand: Estimand, repeats: Sequence[CrossFitEstimator]) -> list[str]:
    """Warnings if an estimand divides by something that may be 0."""
    estimate = functools.partial(pooled_estimate, repeats, level=0.95)
    return repeats[0].design.unstable(estimand, repeats[0], estimate)


def failures(flows: Flows) -> list[str]:
    return [
        WarningText(
            f"The {name} flow did not converge. {RESULTS[solution.result]}", ConvergenceWarning
        )
        for name, solution in flows.solutions.items()
        if not has_converged(solution)
    ]


def one_number(estimand: Estimand | None, repeat: CrossFitEstimator, purpose: str) -> Estimand:
    """`estimand`, checked, or the design's first."""
    if estimand is None:
        return repeat.design.default_estimands(repeat)[0]
    if isinstance(estimand, list | tuple):
        raise TypeError(f"{purpose} takes one estimand at a time, not a list.")
    require_estimand(estimand)
    if reason := repeat.design.why_undefined(estimand, repeat):
        raise NotEstimable(reason)
    if repeat.design.read(estimand, repeat.estimation().summary).value.ndim:
        raise ValueError(
            f"{purpose} needs an estimand that is one number; {label(estimand)} is not."
        )
    return estimand
