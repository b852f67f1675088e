"""Which of the built-in estimands a survival study has."""

import numpy as np

from ..._support import IntervalWarning, WarningText, position
from ...inference import (
    RMST,
    Curves,
    Estimand,
    MedianDifference,
    MedianSurvival,
    PastFollowUp,
    Risk,
    RiskDifference,
    RiskRatio,
    RMSTDifference,
    TimeLostDifference,
    is_built_in,
    label,
    levels_of,
    mismatch,
)
from ._data import SurvivalData


def undefined(estimand: Estimand, curves: Curves) -> str | None:
    """Why an estimand has no value on these curves, if it has none."""
    if reason := mismatch(estimand, over_time=True):
        return reason
    try:
        value = np.asarray(estimand(curves))
    except PastFollowUp as error:
        return str(error)
    name = label(estimand)
    if not is_built_in(estimand):
        reason = f"{name} is NaN on these curves, as a quantile is if follow-up ends before it."
        return reason if np.isnan(value).all() else None
    if isinstance(estimand, MedianSurvival | MedianDifference):
        for level in levels_of(estimand, curves):
            if np.isnan(curves.quantile(level, 0.5)):
                end = curves.follow_up[position(level, curves.levels)]
                return (
                    f"{name} is not defined: survival under level {level!r} is still "
                    f"{curves.survival(level, end):.0%} when its follow-up ends. Use the RMST, or "
                    "a lower quantile with curves.quantile."
                )
    # A survival of 0 is one less a sum, and so only nearly 0.
    if estimand.log_scale and not 1e-9 < value < 1e9:
        return f"{name} is not defined, for it is 0 under one of the levels. Use the difference."
    return None


def usual_estimands(data: SurvivalData, curves: Curves) -> list[Estimand]:
    """At each of the report's times: each level against the reference, then each by itself."""
    levels = data.levels
    several = len(data.causes) > 1
    pairs = [{"treated": level, "control": levels[0]} for level in levels[1:]]
    pairs = pairs if len(levels) > 2 else [{}]
    causes = data.causes if several else [None]
    kinds = (
        [RiskDifference, RiskRatio, TimeLostDifference] if several else [RiskDifference, RiskRatio]
    )
    found = []
    for at in data.report_times():
        for pair in pairs:
            for cause in causes:
                found += [kind(at=at, cause=cause, **pair) for kind in kinds]
            if several:  # Of any cause.
                found.append(RiskDifference(at=at, **pair))
            found.append(RMSTDifference(at=at, **pair))
        found += [Risk(level, at=at, cause=cause) for cause in causes for level in levels]
        found += [RMST(level, at=at) for level in levels]
    found += [MedianDifference(**pair) for pair in pairs] + [MedianSurvival(v) for v in levels]
    return [e for e in found if not (undefined(e, curves) or late_medians(e, data, curves))]


def late_medians(estimand: Estimand, data: SurvivalData, curves: Curves) -> list[str]:
    """Warnings about a median whose curve is not clearly past a half while enough are at risk."""
    if not isinstance(estimand, MedianSurvival | MedianDifference):
        return []
    warnings = []
    for level in levels_of(estimand, curves):
        risk = data.risk_set(position(level, data.levels))
        reached = float(curves.risk(level, risk.times[risk.enough][-1]))
        if reached < 0.5 + (0.5 / risk.events.sum()) ** 0.5:
            text = (
                f"Survival under level {level!r} is hardly below a half while enough people are at "
                "risk, so its median may lie far outside the interval, or past follow-up. Use the "
                "RMST."
            )
            warnings.append(WarningText(text, IntervalWarning))
    return warnings
