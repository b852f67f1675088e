"""The differences between two levels that a policy can make the most of."""

from collections.abc import Hashable
from typing import Any

from ._curve_estimands import (
    RMST,
    Risk,
    RiskDifference,
    RMSTDifference,
    Survival,
    SurvivalDifference,
    TimeLost,
    TimeLostDifference,
)
from ._estimands import ATE, ArmMean, Estimand
from ._instrument import InstrumentMean, IntentionToTreat
from ._traits import on_log_scale

# What each is a difference of, and that in words.
_OF_ONE_LEVEL: dict[type, tuple[Any, str]] = {
    ATE: (ArmMean, "the mean outcome"),
    IntentionToTreat: (InstrumentMean, "the mean outcome"),
    RiskDifference: (Risk, "the risk by time {at}"),
    SurvivalDifference: (Survival, "survival to time {at}"),
    RMSTDifference: (RMST, "the RMST up to time {at}"),
    TimeLostDifference: (TimeLost, "the time lost by time {at}"),
}


def under_level(difference: Estimand, level: Hashable) -> Estimand | None:
    """The mean, risk or time that a difference compares, had everyone received one level."""
    if type(difference) not in _OF_ONE_LEVEL or on_log_scale(difference):
        return None
    shared = {k: v for k, v in vars(difference).items() if k in ("at", "cause")}
    return _OF_ONE_LEVEL[type(difference)][0](level, **shared)


def measure_of(difference: Estimand) -> str:
    cause = vars(difference).get("cause")
    words = _OF_ONE_LEVEL[type(difference)][1].format(**vars(difference))
    return words if cause is None else f"{words} (cause {cause})"


def levels_among(difference: Estimand, view: Any) -> tuple[Hashable, ...]:
    """All that such a difference might compare."""
    return view.instrument_levels if isinstance(difference, IntentionToTreat) else view.levels


def is_of_harm(difference: Estimand) -> bool:
    """Whether it is of an event that people would usually avoid."""
    return isinstance(difference, RiskDifference | TimeLostDifference)
