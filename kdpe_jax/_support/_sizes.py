"""Counts that the user gives, and the sizes at which every layer changes its ways."""

import numbers

# Up to this many rows, compiling takes far longer than running.
SMALL_ROWS = 10_240
# Past this many rows, passes over the data dominate the cost and some shortcuts are taken.
LARGE_ROWS = 30_000


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
