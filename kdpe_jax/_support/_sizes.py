"""Counts that the user gives, effective sizes, and those at which every layer changes its ways."""

import numbers
from typing import Any

from ._arrays import array_module

# Up to this many rows, compiling takes far longer than running.
SMALL_ROWS = 10_240
# Past this many rows, passes over the data dominate the cost and some shortcuts are taken.
LARGE_ROWS = 30_000
# A value that passes a threshold by less than this share of it is on it. That covers numbers that
# were once stored in single precision, as Stata's are.
ROUND_OFF = 1e-7


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


def kish(weights: Any) -> Any:
    """The effective size of a sample with these weights (Kish, 1965)."""
    xp = array_module(weights)
    weights = weights / xp.maximum(weights.max(), 1e-300)
    return weights.sum() ** 2 / xp.maximum(weights @ weights, 1)
