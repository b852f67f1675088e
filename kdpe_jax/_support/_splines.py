"""Cubic B-splines on evenly spaced knots, for NumPy's arrays or JAX's."""

from typing import Any


def cubic_spline(gap: Any) -> Any:
    """The spline at `gap` spacings from its centre: (2 - |gap|)_+^3 / 4 - (1 - |gap|)_+^3."""
    outer = (2 - abs(gap)).clip(0)
    inner = (outer - 1).clip(0)
    return outer * outer * outer / 4 - inner * inner * inner  # NumPy's cube is far slower.
