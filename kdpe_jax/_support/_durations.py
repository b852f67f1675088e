"""Lengths of time, such as "5 years", as days."""

import datetime
import re

import numpy as np

_YEAR = 365.25
_DAYS = {"year": _YEAR, "month": _YEAR / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}
_SHORT = {"y": "year", "yr": "year", "mo": "month", "w": "week", "wk": "week", "d": "day"}


class Days(float):
    """A number that was given as a length of time, and so has a meaning only among days."""


def as_days(length: object) -> Days | None:
    """None unless it is a length of time: a timedelta, or a number and a unit as text."""
    if isinstance(length, Days):
        return length
    if isinstance(length, datetime.timedelta):
        return Days(length / datetime.timedelta(days=1))
    if isinstance(length, np.timedelta64):
        # NumPy will not divide years or months by days.
        unit = {"Y": "year", "M": "month"}.get(np.datetime_data(length.dtype)[0])
        return Days(length.astype(int) * _DAYS[unit] if unit else length / np.timedelta64(1, "D"))
    if not isinstance(length, str):
        return None
    found = re.fullmatch(r"\s*(\d*\.?\d+)[\s-]*([a-z]+?)s?\s*", length.lower())
    if not found or (unit := _SHORT.get(found[2], found[2])) not in _DAYS:
        return None
    return Days(float(found[1]) * _DAYS[unit])


def days_in_words(days: float) -> str:
    """In years or months if it is a whole number of them."""
    unit = next((one for one in ("year", "month") if days and not days % _DAYS[one]), "day")
    count = days / _DAYS[unit]
    return f"{count:g} {unit}{'' if count == 1 else 's'}"
