"""Which of the built-in estimands a table has."""

import numpy as np

from ...flow import MOST_VALUES, Density
from ...inference import (
    ATC,
    ATE,
    ATT,
    ArmMean,
    Estimand,
    MannWhitney,
    OddsRatio,
    OutcomeProbability,
    QuantileEffect,
    RiskRatio,
    WinOdds,
    label,
    mismatch,
)
from ...tables import Outcomes


def undefined(estimand: Estimand, data: Outcomes, density: Density) -> str | None:
    """Why a built-in estimand has no meaning for this outcome, if it has none."""
    if reason := mismatch(estimand, over_time=False):
        return reason
    name = label(estimand)
    outcome = data.roles["outcome"]
    if isinstance(estimand, QuantileEffect):
        count = len(np.unique(data.outcome[data.observed]))
        if count <= MOST_VALUES:
            return (
                f"{name} needs a continuous outcome, and {outcome!r} has only {count} values. "
                "Estimate the ATE, or the probability of each value."
            )
    if isinstance(estimand, OutcomeProbability):
        count = len(np.unique(data.outcome[data.observed]))
        if count > MOST_VALUES:
            return (
                f"{name} needs an outcome with at most {MOST_VALUES} values, and {outcome!r} has "
                f"{count:,}. Group them, or estimate lambda density: density.cdf(level, value)."
            )
    if isinstance(estimand, RiskRatio | OddsRatio):
        odds = isinstance(estimand, OddsRatio)
        if odds and not 0 <= np.nanmin(data.outcome) <= np.nanmax(data.outcome) <= 1:
            return f"{name} needs an outcome between 0 and 1, and {outcome!r} is not. Use the ATE."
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


def usual_estimands(data: Outcomes, density: Density) -> list[Estimand]:
    """Each level against the reference, then each arm's mean, or its chance of each grade."""
    levels = data.levels
    kinds = [ATE, RiskRatio, OddsRatio, ATT, ATC] if data.binary else [ATE, ATT, ATC]
    of_arms: list[Estimand] = [ArmMean(level) for level in levels]
    if data.grades:
        kinds = [WinOdds, MannWhitney, ATE]
        seen = [grade for grade in data.grades if np.any(data.outcome == data.score_of(grade))]
        of_arms = [OutcomeProbability(level, grade) for level in levels for grade in seen]
    if len(levels) > 2:
        contrasts = [
            kind(treated=level, control=levels[0]) for level in levels[1:] for kind in kinds
        ]
    else:
        contrasts = [kind() for kind in kinds]
    defined = [contrast for contrast in contrasts if not undefined(contrast, data, density)]
    return defined + of_arms
