"""Pool some estimands' evaluations on the repeats into one `Estimate`, with its warnings."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import ConvergenceWarning, IntervalWarning, WarningText
from ..flow import RESULTS, has_converged
from ..inference import (
    AbstractContrast,
    Estimand,
    Flows,
    is_solved,
    label,
    null_of,
    on_log_scale,
    require_estimand,
)
from ..tables import NotEstimable, Subjects
from ._estimate import Entry, Estimate
from ._repeat import AbstractRepeat, Evaluation
from ._variance import covariance_of, pool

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
    repeats: Sequence[AbstractRepeat], estimands: Estimands, level: float, null: Null = None
) -> Estimate:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    first = repeats[0]
    data = repeats[0].data
    listed = as_list(estimands)
    entries = []
    warnings = []
    solved = True
    evaluations = []
    for estimand, tested in zip(listed, nulls_for(estimands, null), strict=True):
        if reason := first.why_undefined(estimand):
            raise NotEstimable(reason)
        found = first.evaluations(estimand, repeats)
        entries += _entries(estimand, found[0].value.shape, tested, first)
        ratio = _score_ratio(found, data)
        solved &= (near := bool(is_solved(ratio, 1.0)))
        warnings += _warnings(estimand, found, repeats, 0.0 if near or np.isnan(ratio) else ratio)
        evaluations.append(found)

    values = []
    within = []
    for joint in zip(*evaluations, strict=True):
        values.append(np.concatenate([one.value.ravel() for one in joint]))
        terms = np.vstack([one.contributions for one in joint])
        within.append(covariance_of(terms, np.vstack([one.allowance for one in joint]), data))
    value, covariance = pool(np.array(values), within)
    if not isinstance(estimands, list | tuple):
        shape = evaluations[0][0].value.shape
        value = value.reshape(shape) if shape else float(value[0])
    return Estimate(
        name=", ".join(label(estimand) for estimand in listed),
        value=value,
        covariance=covariance,
        level=float(level),
        converged=all(one.converged for found in evaluations for one in found),
        score_solved=solved,
        warnings=tuple(dict.fromkeys(warnings)),
        _entries=tuple(entries),
        _freedom=np.inf if data.clusters is None else min(data.arm_units()) - 1,
    )


def _score_ratio(found: Sequence[Evaluation], data: Subjects) -> float:
    """The largest score among an estimand's entries, in that score's standard errors."""
    score = np.mean([one.scores.sum(axis=1) for one in found], axis=0)
    variances = [np.diag(covariance_of(one.scores, one.allowance, data)) for one in found]
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))


def _warnings(
    estimand: Estimand,
    found: Sequence[Evaluation],
    repeats: Sequence[AbstractRepeat],
    unsolved: float,
) -> list[str]:
    name = label(estimand)
    first = found[0]
    warnings = []
    for evaluation, repeat in zip(found, repeats, strict=True):
        warnings += failures(repeat.flows(evaluation.detail))
    if not (np.isfinite(first.value).all() and np.isfinite(first.contributions).all()):
        text = f"{name} or its derivative is not finite at the fitted density."
        return [*warnings, WarningText(text, IntervalWarning)]
    if not (first.contributions.any(axis=1) | first.allowance.any(axis=1)).all():
        text = (
            f"{name} has a standard error of 0, because it does not vary smoothly with the "
            "density (a constant, a rounding or a quantile among tied values). Its interval is "
            "not valid."
        )
        warnings.append(WarningText(text, IntervalWarning))
    return warnings + repeats[0].warnings(estimand, found, repeats, unsolved)


def failures(flows: Flows) -> list[str]:
    return [
        WarningText(
            f"The {name} flow did not converge. {RESULTS[solution.result]}", ConvergenceWarning
        )
        for name, solution in flows.solutions.items()
        if not has_converged(solution)
    ]


def one_number(estimand: Estimand | None, repeat: AbstractRepeat, purpose: str) -> Estimand:
    """`estimand`, checked, or the design's first."""
    if estimand is None:
        return repeat.default_estimands()[0]
    if isinstance(estimand, list | tuple):
        raise TypeError(f"{purpose} takes one estimand at a time, not a list.")
    require_estimand(estimand)
    if reason := repeat.why_undefined(estimand):
        raise NotEstimable(reason)
    if repeat.value(estimand).ndim:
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
    estimand: Estimand, shape: tuple[int, ...], null: Null, repeat: AbstractRepeat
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
    bounds = repeat.bounds(estimand)
    levels = estimand.arms(repeat.seen) if isinstance(estimand, AbstractContrast) else None
    formula = repeat.formula(estimand)
    return [
        Entry(f"{name}[{k}]" if shape else name, ratio, float(value), bounds, levels, formula)
        for k, value in enumerate(nulls.flat)
    ]
