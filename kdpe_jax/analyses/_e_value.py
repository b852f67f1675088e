"""How strong an unmeasured confounder must be, as a risk ratio, to explain an effect away.

For a risk ratio R above 1 the E-value is R + sqrt(R (R - 1)) (VanderWeele and Ding, 2017).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..estimation import CrossFitEstimator, Estimate
from ..inference import (
    ATE,
    AbstractScaledContrast,
    Estimand,
    OddsRatio,
    RiskDifference,
    RiskRatio,
    SurvivalDifference,
    SurvivalRatio,
    is_built_in,
    label,
)
from ..tables import NotEstimable

# The log risk ratio that a difference of one standard deviation counts as, in the same paper.
_PER_DEVIATION = 0.91
_OF_SURVIVAL = SurvivalDifference | SurvivalRatio


class _Pair(NamedTuple):
    estimate: float
    interval: float


class EValue(_Pair):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    _of = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}{self._of}"


class RiskRatioOf(NamedTuple):
    """The risk ratio that an effect counts as, and its interval."""

    name: str
    value: float
    low: float
    high: float
    warnings: tuple[str, ...] = ()

    @property
    def e_value(self) -> EValue:
        nearer_limit = float(np.clip(1, self.low, self.high))
        found = EValue(estimate=_of_ratio(self.value), interval=_of_ratio(nearer_limit))
        found._of = f", of {self.name} as a risk ratio of {self.value:.3g}"
        return found


def has_risk_ratio(estimand: Estimand) -> bool:
    """Whether it compares two risks, or two mean outcomes, over everyone."""
    kinds = ATE | RiskDifference | RiskRatio | OddsRatio | AbstractScaledContrast
    return is_built_in(estimand) and isinstance(estimand, kinds | _OF_SURVIVAL)


def risk_ratio_of(
    estimand: Any, repeat: CrossFitEstimator, estimate: Callable[[Estimand], Estimate]
) -> RiskRatioOf:
    """Of the two means that an `estimand` compares, on whatever scale."""
    if not has_risk_ratio(estimand):
        raise NotEstimable(
            "An E-value is for a built-in contrast of two risks or mean outcomes over everyone, "
            f"and {label(estimand)} is not one. Use the report's first effect, or try sensitivity."
        )
    # An effect among the compliers is explained away exactly when that of the instrument is.
    difference = _on_scale(estimand, "difference")
    difference = (difference.quotient(repeat.view) or [difference])[0]
    if repeat.design.wording(repeat).of_risks:
        ratio = estimate(_on_scale(difference, "ratio"))
        return RiskRatioOf(ratio.name, ratio.value, *ratio.ci, ratio.warnings)
    found = estimate(difference)
    data: Any = repeat.data
    spread = np.sqrt(np.cov(data.outcome[data.observed], aweights=data.weights[data.observed]))
    value, low, high = np.exp(_PER_DEVIATION * np.array([found.value, *found.ci]) / spread)
    return RiskRatioOf(found.name, value, low, high, found.warnings)


def _on_scale(contrast: Any, scale: str) -> Any:
    if isinstance(contrast, AbstractScaledContrast):
        return dataclasses.replace(contrast, scale=scale)
    given = {name: value for name, value in vars(contrast).items() if value is not None}
    if isinstance(contrast, _OF_SURVIVAL):
        return SurvivalRatio(**given) if scale == "ratio" else SurvivalDifference(**given)
    if scale == "ratio":
        return RiskRatio(**given)
    return RiskDifference(**given) if "at" in given else ATE(**given)


def _of_ratio(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))
