"""Columns of dates, as numbers of days."""

import contextlib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from ._values import DATE, first_row

# Such as 12JAN2020, as SAS and Stata write it, or Jan 12, 2020.
_WITH_MONTH = r"(?i)(\d{1,2}[ -]?[a-z]{3,9}\.?[ -]?|[a-z]{3,9}\.? \d{1,2},? )\d{4}"
_PARTS = re.compile(r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d+)")


def holds_dates(column: pd.Series, share: float = 0.5) -> bool:
    """As dates, as numbers such as 20201231, or as over this `share` of its text."""
    given = _given(column).dropna()
    kind = types.infer_dtype(given)
    if kind in ("datetime64", "datetime", "date", "period"):
        return True
    if not len(given) or kind in ("timedelta64", "timedelta", "boolean"):
        return False
    if types.is_numeric_dtype(given):
        return bool(given.between(18000101, 22001231).all() and _compact(given).notna().all())
    text = given.iloc[:1000].astype(str)
    return bool((text.str.fullmatch(DATE) | text.str.fullmatch(_WITH_MONTH)).mean() > share)


def days_of(columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """Since 1970, with NaN for a blank. They are read together, since they share one convention.

    Times in a zone are taken by the first such column's clock, so that a day is always 24 hours.
    """
    columns = [_given(column) for column in columns]
    day_first = _has_day_first(columns)
    dates = [_parsed(column, day_first) for column in columns]
    zones = {one.name: one.dt.tz for one in dates if one.notna().any()}
    zone = next(filter(None, zones.values()), None)
    if zone is not None and None in zones.values():
        plain = next(name for name, own in zones.items() if own is None)
        raise ValueError(
            f"Column {plain!r} has no time zone, and others have. Give all one or none."
        )
    local = [one.dt.tz_convert(zone).dt.tz_localize(None) if one.dt.tz else one for one in dates]
    epoch = np.datetime64(0, "s")
    return [(one.to_numpy("datetime64[us]") - epoch) / np.timedelta64(1, "D") for one in local]


def _given(column: pd.Series) -> pd.Series:
    """With text trimmed, and blank text missing."""
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column
    values = column.astype(object).map(lambda v: (v.strip() or None) if isinstance(v, str) else v)
    return values.infer_objects()


def _compact(numbers: pd.Series) -> pd.Series:
    text = numbers.map(lambda number: f"{number:.10g}", na_action="ignore")
    return pd.to_datetime(text, format="%Y%m%d", errors="coerce")


def _has_day_first(columns: Sequence[pd.Series]) -> bool:
    """Of dates with the year last. Some day must be past the 12th, or they could be either."""
    days_first = {}
    either = None
    for column in columns:
        for text in pd.unique(column.dropna()) if not types.is_numeric_dtype(column) else ():
            if not (isinstance(text, str) and (found := _PARTS.match(text))):
                continue
            first, second, year = found.groups()
            where = f"{text!r} in column {column.name!r}"
            if len(year) != 4:
                raise ValueError(f"{where} does not give its century. {_REMEDY}")
            if max(int(first), int(second)) > 12:
                days_first.setdefault(int(first) > 12, where)
            elif int(first) != int(second):
                either = either or where
    if len(days_first) == 2:
        raise ValueError(
            f"{days_first[True]} has the day first, and {days_first[False]} the month. Write "
            "them alike."
        )
    if either and not days_first:
        raise ValueError(f"{either} could have the day or the month first. {_REMEDY}")
    return True in days_first


_REMEDY = (
    "Write dates as 2020-12-31, convert them with pandas.to_datetime, or give the command --dates."
)


def _parsed(column: pd.Series, day_first: bool) -> pd.Series:
    if types.is_numeric_dtype(column):
        dates = _compact(column)
    elif types.infer_dtype(column) == "period":
        dates = column.dt.to_timestamp()
    else:
        dates = column if column.dtype.kind == "M" else _from_objects(column, day_first)
    if np.any(failed := dates.isna() & column.notna()):
        raise ValueError(
            f"Column {column.name!r} holds dates, but also {column[failed].tolist()[0]!r} in "
            f"{first_row(failed)}. Correct it, or leave it blank."
        )
    return pd.Series(dates.array, name=column.name)


def _from_objects(column: pd.Series, day_first: bool) -> pd.Series:
    def year_first(value: object) -> object:
        if isinstance(value, int | float):  # pandas would take it as nanoseconds.
            return None
        order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
        return _PARTS.sub(order, value) if isinstance(value, str) else value

    codes, values = pd.factorize(column)
    spelt = pd.Series([*map(year_first, values), None], dtype=object)
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(spelt, format="mixed", errors="coerce")
        if dates.dtype.kind == "M":
            return pd.Series(dates.array[codes], column.index)
    # Their offsets from UTC differ, as in summer and winter.
    dates = pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True)
    return pd.Series(dates.array[codes], column.index)
