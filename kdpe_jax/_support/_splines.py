"""Cubic B-splines on evenly spaced knots, for NumPy's arrays or JAX's."""

from typing import Any


def cubic_spline(gap: Any) -> Any:
    """The spline at `gap` spacings from its centre, where it is 1."""
    gap = abs(gap)
    return ((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 4
