"""Turn the splits' readings of some estimands into one `Estimate`, with its warnings."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..inference._estimands import (
    ATC,
    ATE,
    ATT,
    ArmMean,
    Estimand,
    OddsRatio,
    QuantileEffect,
    RiskRatio,
    bounds_of,
    compared,
    label,
    null_of,
    on_log_scale,
    require_estimand,
)
from ..inference._influence import UNSOLVED
from ._cautions import cautions_for, score_ratio
from ._data import NotEstimable
from ._estimate import Entry, Estimate
from ._shape import MOST_LEVELS
from ._split import Split
from ._variance import covariance_of, pool


def as_list(estimands: Any) -> list[Estimand]:
    listed = list(estimands) if isinstance(estimands, list | tuple) else [estimands]
    if not listed:
        raise ValueError("Give at least one estimand, such as kdpe.ATE().")
    for estimand in listed:
        require_estimand(estimand)
    return listed


def read_estimate(
    splits: Sequence[Split], estimands: Any, level: float, null: Any = None
) -> Estimate:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    data, listed = splits[0].data, as_list(estimands)
    entries, cautions, solved, readings = [], [], True, []
    for estimand, tested in zip(listed, nulls_for(estimands, null), strict=True):
        if reason := undefined(estimand, splits[0]):
            raise NotEstimable(reason)
        own = [split.read(estimand) for split in splits]
        entries += _entries(estimand, own[0].value.shape, tested, splits[0])
        ratio = score_ratio(own, data)
        solved &= bool(ratio <= UNSOLVED)
        cautions += cautions_for(estimand, own, splits, ratio)
        readings.append(own)

    by_split = list(zip(*readings, strict=True))
    values = np.array([np.concatenate([r.value.ravel() for r in own]) for own in by_split])
    within = [
        covariance_of(
            np.vstack([r.contributions for r in own]), np.vstack([r.allowance for r in own]), data
        )
        for own in by_split
    ]
    value: Any
    value, covariance = pool(values, within)
    if not isinstance(estimands, list | tuple):
        shape = readings[0][0].value.shape
        value = value.reshape(shape) if shape else float(value[0])
    return Estimate(
        name=", ".join(label(estimand) for estimand in listed),
        value=value,
        covariance=covariance,
        level=float(level),
        converged=all(r.converged for own in readings for r in own),
        score_solved=solved,
        warnings=tuple(dict.fromkeys(cautions)),
        _entries=tuple(entries),
        _freedom=np.inf if data.clusters is None else min(data.arm_units()) - 1,
    )


def nulls_for(estimands: Any, null: Any) -> list[Any]:
    """One `null` for each estimand: a list of estimands may have a list of them."""
    count = len(as_list(estimands))
    if not (isinstance(estimands, list | tuple) and isinstance(null, list | tuple | np.ndarray)):
        return [null] * count
    if len(null) != count:
        raise ValueError(f"null must be one number, or one for each of the {count} estimands.")
    return list(null)


def _entries(estimand: Estimand, shape: tuple[int, ...], null: Any, split: Split) -> list[Entry]:
    name, ratio = label(estimand), on_log_scale(estimand)
    try:
        nulls = np.broadcast_to(
            np.asarray(null_of(estimand) if null is None else null, float), shape
        )
        if null is not None and not np.all(np.isfinite(nulls) & ((nulls > 0) | (not ratio))):
            raise ValueError
    except (TypeError, ValueError):
        kind = "a positive number" if ratio else "a number" + ", or one an entry" * bool(shape)
        raise ValueError(f"null for {name} must be {kind}; got {null!r}.") from None
    # A fit saved by 0.1 keeps that release's intervals.
    known = split.data.two_values if split.recipe.weights is not None else None
    bounds = bounds_of(estimand, *known) if known else (-np.inf, np.inf)
    levels = compared(estimand, split.density)
    return [
        Entry(f"{name}[{k}]" if shape else name, ratio, float(value), bounds, levels)
        for k, value in enumerate(nulls.flat)
    ]


def one_number(estimand: Any, split: Split, purpose: str) -> Estimand:
    """`estimand`, checked, or by default the ATE of the second level against the reference."""
    levels = split.data.levels
    if estimand is None:
        return ATE() if len(levels) == 2 else ATE(treated=levels[1], control=levels[0])
    if isinstance(estimand, list | tuple):
        raise TypeError(f"{purpose} takes one estimand at a time, not a list.")
    require_estimand(estimand)
    if split.gradient(estimand, split.means.density)[0].ndim:
        raise ValueError(
            f"{purpose} needs an estimand that is one number; {label(estimand)} is not."
        )
    return estimand


def undefined(estimand: Estimand, split: Split) -> str | None:
    """Why a built-in estimand has no meaning for this outcome, if it has none."""
    data, name = split.data, label(estimand)
    outcome = data.roles["outcome"]
    if isinstance(estimand, QuantileEffect):
        count = len(np.unique(data.outcome[data.observed]))
        if count <= MOST_LEVELS:
            return (
                f"{name} needs a continuous outcome, and {outcome!r} has only {count} values. "
                "Estimate the ATE, or the probability of each value."
            )
    if isinstance(estimand, RiskRatio | OddsRatio):
        odds = isinstance(estimand, OddsRatio)
        if odds and not 0 <= np.nanmin(data.outcome) <= np.nanmax(data.outcome) <= 1:
            return f"{name} needs an outcome between 0 and 1, and {outcome!r} is not. Use the ATE."
        density = split.density
        for level in estimand.arms(density):
            seen = data.arm_outcomes(density.arm(level))
            if not seen.any() or (odds and seen.min() == 1):
                return (
                    f"{name} is not defined: {outcome!r} is {seen[0]:g} in every row of level "
                    f"{level!r}. Use the ATE."
                )
            if density.mean(level) <= 0 or (odds and density.mean(level) >= 1):
                return (
                    f"{name} is not defined: the mean of {outcome!r} under level {level!r} is "
                    f"{density.mean(level):.3g}. Use the ATE."
                )
    return None


def default_estimands(split: Split) -> list[Estimand]:
    """Each level against the reference, then each arm's mean."""
    levels = split.data.levels
    kinds = [ATE, RiskRatio, OddsRatio, ATT, ATC] if split.data.binary else [ATE, ATT, ATC]
    pairs = [{"treated": level, "control": levels[0]} for level in levels[1:]]
    contrasts = [kind(**pair) for pair in (pairs if len(levels) > 2 else [{}]) for kind in kinds]
    return [e for e in contrasts if not undefined(e, split)] + [ArmMean(v) for v in levels]
