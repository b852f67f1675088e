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
    is_function_of_means,
    label,
    on_log_scale,
    require_estimand,
)
from ..inference._influence import UNSOLVED
from ._data import Data
from ._diagnostics import POOR_SHARE, failures, unsupported
from ._estimate import Estimate
from ._shape import MOST_LEVELS
from ._split import Reading, Split


def as_list(estimands: Any) -> list[Estimand]:
    listed = list(estimands) if isinstance(estimands, list | tuple) else [estimands]
    if not listed:
        raise ValueError("Give at least one estimand, such as kdpe.ATE().")
    for estimand in listed:
        require_estimand(estimand)
    return listed


def read_estimate(splits: Sequence[Split], estimands: Any, level: float) -> Estimate:
    """The mean over splits. Its variance is theirs, plus what the choice of splits still adds."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    data, listed = splits[0].data, as_list(estimands)
    names, logs, cautions, solved, readings = [], [], [], True, []
    for estimand in listed:
        if reason := undefined(estimand, splits[0]):
            raise ValueError(reason)
        own = [split.read(estimand) for split in splits]
        name, size = label(estimand), own[0].value.size
        names += [name] if own[0].value.ndim == 0 else [f"{name}[{k}]" for k in range(size)]
        logs += [on_log_scale(estimand)] * size
        ratio = _score_ratio(own, data)
        solved &= bool(ratio <= UNSOLVED)
        cautions += _cautions(estimand, own, splits, ratio)
        readings.append(own)

    by_split = list(zip(*readings, strict=True))
    values = np.array([np.concatenate([r.value.ravel() for r in own]) for own in by_split])
    within = [_covariance(np.vstack([r.contributions for r in own]), data) for own in by_split]
    spread = values - values.mean(axis=0)
    between = spread.T @ spread / max(len(values) * (len(values) - 1), 1)
    value: Any = values.mean(axis=0)
    if not isinstance(estimands, list | tuple):
        shape = readings[0][0].value.shape
        value = value.reshape(shape) if shape else float(value[0])
    return Estimate(
        name=", ".join(label(estimand) for estimand in listed),
        value=value,
        covariance=np.mean(within, axis=0) + between,
        level=float(level),
        converged=all(r.converged for own in readings for r in own),
        score_solved=solved,
        warnings=tuple(dict.fromkeys(cautions)),
        _names=tuple(names),
        _log_scale=np.array(logs),
        _freedom=np.inf if data.clusters is None else min(data.arm_units()) - 1,
    )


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


def _covariance(contributions: np.ndarray, data: Data) -> np.ndarray:
    if data.clusters is None:
        return contributions @ contributions.T
    sums = np.array([np.bincount(data.clusters, row) for row in contributions])
    return sums @ sums.T * data.unit_count / (data.unit_count - 1)


def _score_ratio(readings: list[Reading], data: Data) -> float:
    """The largest |P_n phi| among an estimand's entries, in its own standard errors."""
    score = np.mean([r.efficient.sum(axis=1) for r in readings], axis=0)
    variance = np.mean([np.diag(_covariance(r.efficient, data)) for r in readings], axis=0)
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(variance, 1e-300))))


def _cautions(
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
        return [*cautions, f"{name} or its derivative is not finite at the fitted density."]
    if not first.contributions.any(axis=1).all():
        cautions.append(
            f"{name} has a standard error of 0, because it does not vary smoothly with the "
            "density (a constant, a rounding or a quantile among tied values). Its interval is "
            "not valid."
        )
    elif "weights" not in first.moved_by and not is_function_of_means(estimand):
        cautions.append(
            f"{name} does not use density.weights, so it ignores any sampling weights or "
            "subgroup, and its interval treats the covariates as fixed. Average over rows with "
            "density.weights."
        )
    if first.jumps:
        cautions.append(
            f"{name} cuts the outcome between two nodes of its grid, an error that its interval "
            "leaves out. For a threshold use density.cdf, or make the outcome binary."
        )
    if ratio > UNSOLVED:
        cautions.append(
            f"The flow left the score of {name} unsolved ({ratio:.1f} standard errors from zero), "
            "so it may be biased. Try a smaller stop or bandwidth, or better learners; for part "
            "of the rows use fit.subgroup."
        )
    if share > POOR_SHARE:
        cautions.append(
            f"Poor overlap: {name} rests on extrapolation, for {share:.0%} of its weight falls "
            "where the arm in question is hardly ever seen."
        )
    return cautions


def default_estimands(split: Split) -> list[Estimand]:
    """Each level against the reference, then each arm's mean."""
    levels = split.data.levels
    kinds = [ATE, RiskRatio, OddsRatio, ATT, ATC] if split.data.binary else [ATE, ATT, ATC]
    pairs = [{"treated": level, "control": levels[0]} for level in levels[1:]]
    contrasts = [kind(**pair) for pair in (pairs if len(levels) > 2 else [{}]) for kind in kinds]
    return [e for e in contrasts if not undefined(e, split)] + [ArmMean(v) for v in levels]
