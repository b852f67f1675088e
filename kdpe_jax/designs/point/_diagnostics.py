"""Checks of a fit: overlap and E-values."""

from typing import NamedTuple

import numpy as np

from ...estimation import (
    hardly_seen,
    overlap_cautions,
)
from ...flow import Density, Outcome
from ...tables import Outcomes


class EValue(NamedTuple):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    estimate: float
    interval: float


def e_value_of(ratio: float, low: float, high: float) -> EValue:
    def of(value: float) -> float:
        value = max(value, 1 / value)
        return float(value + np.sqrt(value * (value - 1)))

    return EValue(of(ratio), of(float(np.clip(1, low, high))))


def unsupported(density: Density) -> np.ndarray:
    """Rows by arms: where an outcome under that arm is hardly ever seen."""
    return hardly_seen(np.asarray(density.weights), np.asarray(Outcome().reach(density)))


def poor_overlap(data: Outcomes, density: Density) -> list[str]:
    consequence = (
        "an effect over all rows, such as the ATE, rests on extrapolation. Consider the ATT, the "
        "ATC or a subgroup."
    )
    shares = np.asarray(density.weights) @ unsupported(density)
    return overlap_cautions(data, shares, "rows", consequence)
