"""Checks of a fit's overlap."""

import numpy as np

from ...estimation import (
    hardly_seen,
    overlap_warnings,
)
from ...flow import Density, Outcome
from ...tables import Outcomes


def unsupported(density: Density) -> np.ndarray:
    """Rows by arms: where an outcome under that arm is hardly ever seen."""
    return hardly_seen(
        np.asarray(density.weights), np.asarray(Outcome().observation_probability(density))
    )


def poor_overlap(data: Outcomes, density: Density) -> list[str]:
    consequence = (
        "an effect over all rows, such as the ATE, rests on extrapolation. Consider the ATT, the "
        "ATC or a subgroup."
    )
    shares = np.asarray(density.weights) @ unsupported(density)
    return overlap_warnings(data, shares, "rows", consequence)
