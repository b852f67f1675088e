"""Pool some estimands' evaluations on the repeats into one `Estimate`, with its warnings."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import ConvergenceWarning, IntervalWarning, WarningText
from ..flow import RESULTS, has_converged
from ..inference import (
    AbstractContrast,
    Estimand,
    Flows,
    is_built_in,
    label,
    null_of,
    on_log_scale,
    require_estimand,
)
from ..tables import NotEstimable, Subjects
from ._cross_fit import CrossFitEstimator, evaluations
from ._design import Evaluation
from ._estimate import Entry, Estimate
from ._variance import Variance, covariance_of, pool, score_ratio

Estimands = Estimand | Sequence[Estimand]
Null = float | Sequence[Any] | np.ndarray | None


def as_list(estimands: Any) -> list[Estimand]:
    listed = list(estimands) if isinstance(estimands, list | tuple) else [estimands]
    if not listed:
        raise ValueError("Give at least one estimand, such as kdpe.ATE().")
    for estimand in listed:
        require_estimand(estimand)
    return listed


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
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    first = repeats[0]
    data = first.data
    listed = as_list(estimands)
    entries = []
    warnings = []
    solved = True
    freedom = np.inf
    by_entry = []
    by_estimand: list[list[Errors]] = []
    for estimand, tested in zip(listed, nulls_for(estimands, null), strict=True):
        found, errors = _errors_of(repeats, estimand, variance or Variance(), extends)
        entries += _entries(estimand, found[0].value.shape, tested, first)
        ratio = score_ratio([one.terms for one in found], data)
        limit = first.recipe.defaults.unsolved_score
        solved &= ratio <= limit
        warnings += _warnings(estimand, repeats, found, errors[0], ratio if ratio > limit else 0.0)
        freedom = min(freedom, _freedom(estimand, first, found[0]))
        if variance is None or variance.kind == "flow":
            by_entry += first.design.freedom(found[0].reading)
        by_estimand.append(errors)

    values = []
    within = []
    for of_repeat in zip(*by_estimand, strict=True):
        values.append(np.concatenate([one.value.ravel() for one in of_repeat]))
        influence = np.vstack([one.influence for one in of_repeat])
        independent = np.vstack([one.independent for one in of_repeat])
        within.append(covariance_of(influence, independent, data))
    value, covariance = pool(np.array(values), within)
    if not isinstance(estimands, list | tuple):
        shape = by_estimand[0][0].value.shape
        value = value.reshape(shape) if shape else float(value[0])
    estimate = Estimate(
        name=", ".join(label(estimand) for estimand in listed),
        value=value,
        covariance=covariance,
        level=float(level),
        converged=all(one.converged for errors in by_estimand for one in errors),
        score_solved=solved,
        warnings=tuple(dict.fromkeys(warnings)),
        _entries=tuple(entries),
        _freedom=np.minimum(by_entry, freedom) if by_entry else freedom,
    )
    return estimate, by_estimand


def _freedom(estimand: Estimand, repeat: CrossFitEstimator, found: Evaluation) -> float:
    """The degrees of freedom: one less than the clusters that it rests on."""
    data = repeat.data
    if data.clusters is None:
        return np.inf
    # Release 0.2 counted every level of the first treatment, and its saved fits keep that.
    earlier = min(Subjects.arm_units(data)) - 1
    if repeat.recipe.release is not None and earlier > 0:
        return earlier
    return repeat.design.fewest_units(estimand, repeat, found) - 1


class Errors(NamedTuple):
    """An estimand on one repeat, with the terms that the chosen variance counts."""

    value: np.ndarray
    influence: np.ndarray
    independent: np.ndarray
    converged: bool


def _errors_of(
    repeats: Sequence[CrossFitEstimator], estimand: Estimand, variance: Variance, extends: bool
) -> tuple[list[Evaluation], list[Errors]]:
    """Each has an entry a repeat."""
    first = repeats[0]
    if reason := first.design.why_undefined(estimand, first):
        raise NotEstimable(reason)
    if not variance.population and (reason := first.design.why_population_only(estimand, first)):
        raise ValueError(reason)
    found = evaluations(repeats, estimand, extends=extends)
    errors = []
    for repeat, one in zip(repeats, found, strict=True):
        terms = repeat.textbook_terms(one) if variance.kind == "influence" else one.terms
        influence = terms.influence if variance.population else terms.regressions
        errors.append(Errors(one.value, influence, terms.independent, one.converged))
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


def nulls_for(estimands: Estimands, null: Null) -> list[Null]:
    """One `null` for each estimand: a list of estimands may have a list of them."""
    count = len(as_list(estimands))
    if not (isinstance(estimands, list | tuple) and isinstance(null, list | tuple | np.ndarray)):
        return [null] * count
    if len(null) != count:
        raise ValueError(f"null must be one number, or one for each of the {count} estimands.")
    return list(null)


def _entries(
    estimand: Estimand, shape: tuple[int, ...], null: Null, repeat: CrossFitEstimator
) -> list[Entry]:
    name = label(estimand)
    ratio = on_log_scale(estimand)
    try:
        nulls = np.broadcast_to(
            np.asarray(null_of(estimand) if null is None else null, float), shape
        )
        if null is not None and not np.all(np.isfinite(nulls) & ((nulls > 0) | (not ratio))):
            raise ValueError
    except (TypeError, ValueError):
        kind = "a positive number" if ratio else "a number" + ", or one an entry" * bool(shape)
        raise ValueError(f"null for {name} must be {kind}; got {null!r}.") from None
    bounds = repeat.design.bounds(estimand)
    levels = estimand.arms(repeat.view) if isinstance(estimand, AbstractContrast) else None
    formula = repeat.design.formula(estimand, repeat)
    return [
        Entry(f"{name}[{k}]" if shape else name, ratio, float(value), bounds, levels, formula)
        for k, value in enumerate(nulls.flat)
    ]
