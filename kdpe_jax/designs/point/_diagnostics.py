"""Checks of a fit: thin data, overlap and E-values."""

from typing import NamedTuple

import numpy as np

from ...estimation import (
    FEW_EVENTS,
    few_clusters,
    hardly_seen,
    overlap_cautions,
    rough_arm,
    small_arm,
)
from ...flow import Density, Outcome
from ._data import PointData


class EValue(NamedTuple):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    estimate: float
    interval: float


def e_value_of(ratio: float, low: float, high: float) -> EValue:
    def of(value: float) -> float:
        value = max(value, 1 / value)
        return float(value + np.sqrt(value * (value - 1)))

    return EValue(of(ratio), of(float(np.clip(1, low, high))))


def thin_arm(data: PointData, arm: int) -> list[str]:
    seen, small = data.arm_outcomes(arm), small_arm(data, arm)
    if small or not data.binary:
        return small
    if (rarer := int(min(seen.sum(), len(seen) - seen.sum()))) >= FEW_EVENTS:
        return []
    kind = ("event" if rarer == seen.sum() else "non-event") + "s" * (rarer != 1)
    count = f"only {rarer}" if rarer else "no"
    return [rough_arm(data, arm, f"{count} {kind} of {data.roles['outcome']!r}")]


def thin_data(data: PointData) -> list[str]:
    cautions = [text for arm in range(len(data.levels)) for text in thin_arm(data, arm)]
    cautions += few_clusters(data)
    outcome = data.roles["outcome"]
    if data.two_values and not data.binary:
        low, high = data.two_values
        cautions.append(
            f"The outcome {outcome!r} takes only the values {low:g} and {high:g}, which were "
            "analysed as numbers. For risks and their ratios, code it as 0 and 1."
        )
    return cautions


def unsupported(density: Density) -> np.ndarray:
    """Rows by arms: where an outcome under that arm is hardly ever seen."""
    return hardly_seen(np.asarray(density.weights), np.asarray(Outcome().reach(density)))


def poor_overlap(data: PointData, density: Density) -> list[str]:
    consequence = (
        "an effect over all rows, such as the ATE, rests on extrapolation. Consider the ATT, the "
        "ATC or a subgroup."
    )
    shares = np.asarray(density.weights) @ unsupported(density)
    return overlap_cautions(data, shares, "rows", consequence)
