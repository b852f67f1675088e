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
from ._instrument import IntentionToTreat
from ._traits import on_log_scale

_OF_ONE_LEVEL: dict[type, Any] = {
    ATE: ArmMean,
    IntentionToTreat: ArmMean,
    RiskDifference: Risk,
    SurvivalDifference: Survival,
    RMSTDifference: RMST,
    TimeLostDifference: TimeLost,
}


def under_level(difference: Estimand, level: Hashable) -> Estimand | None:
    """The mean, risk or time that a difference compares, had everyone received one level."""
    if type(difference) not in _OF_ONE_LEVEL or on_log_scale(difference):
        return None
    shared = {k: v for k, v in vars(difference).items() if k in ("at", "cause")}
    return _OF_ONE_LEVEL[type(difference)](level, **shared)


def is_of_harm(difference: Estimand) -> bool:
    """Whether it is of an event that people would usually avoid."""
    return isinstance(difference, RiskDifference | TimeLostDifference)
