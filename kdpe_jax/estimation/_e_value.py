"""How strong an unmeasured confounder must be, as a risk ratio, to explain an effect away."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..inference import AbstractContrast, AbstractScaledContrast, Estimand, RiskRatio
from ._estimate import Estimate

# The log risk ratio that a difference of one standard deviation counts as.
_PER_DEVIATION = 0.91


class EValue(NamedTuple):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    estimate: float
    interval: float


class RiskRatioOf(NamedTuple):
    """The risk ratio that an effect counts as, and its interval."""

    name: str
    value: float
    low: float
    high: float

    @property
    def e_value(self) -> EValue:
        return EValue(_of_ratio(self.value), _of_ratio(float(np.clip(1, self.low, self.high))))


def risk_ratio_of(
    difference: AbstractContrast,
    data: Any,
    of_risks: bool,
    estimate: Callable[[Estimand], Estimate],
) -> RiskRatioOf:
    """Unless it is one `of_risks`, the `data` have each subject's outcome."""
    if of_risks:
        found = estimate(_as_ratio(difference))
        return RiskRatioOf(found.name, found.value, *found.ci)
    found = estimate(difference)
    seen = data.observed
    spread = np.sqrt(np.cov(data.outcome[seen], aweights=data.weights[seen]))
    ratios = np.exp(_PER_DEVIATION * np.array([found.value, *found.ci]) / spread)
    return RiskRatioOf(found.name, *ratios)


def _as_ratio(difference: AbstractContrast) -> Estimand:
    if isinstance(difference, AbstractScaledContrast):
        return dataclasses.replace(difference, scale="ratio")
    return RiskRatio(
        **{f.name: getattr(difference, f.name) for f in dataclasses.fields(difference)}
    )


def _of_ratio(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))
