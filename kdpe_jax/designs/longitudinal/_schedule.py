"""Which period each row of a long table is in."""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support import as_days, days_in_words, require_count
from ...tables import days_of, first_row, holds_dates, require_within

_MOST_PERIODS = 500
# With fewer who begin late than this, their first rows have more likely gone missing.
_FEWEST_LATE = 10
# Months differ in length by less than this share.
_UNEVEN = 0.15
IRREGULAR = "If visits' times vary, give period_length=."


class Calendar(NamedTuple):
    """The arguments of `fit_longitudinal` that make a table long."""

    person: Hashable
    period: Hashable
    period_length: Any = None
    max_periods: Any = None


class Schedule(NamedTuple):
    """By row, its `periods`, counting from 0, and `times` that order a person's rows.

    Attributes:
        labels: What each period is called. Later ones are left out.
    """

    periods: np.ndarray
    times: np.ndarray
    labels: tuple[int | float, ...]


class _Times(NamedTuple):
    """`kind` is "numbers", "days" or "order"."""

    values: np.ndarray
    kind: str


def read_schedule(
    column: pd.Series, people: np.ndarray, calendar: Calendar, notes: list[str], warnings: list[str]
) -> Schedule:
    times = _read_times(column)
    if calendar.period_length is not None and times.kind == "numbers" and holds_dates(column):
        times = _Times(days_of([column])[0], "days")
    if calendar.period_length is None:
        periods, labels = _by_value(column, times, people, notes, warnings)
    else:
        periods = _by_length(column.name, times, people, calendar.period_length, notes)
        labels = None
    count = int(periods.max()) + 1
    if calendar.max_periods is not None:
        require_count("max_periods", calendar.max_periods, least=1)
        if later := np.sum(periods >= calendar.max_periods):
            notes.append(
                f"The {later:,} rows after the first {calendar.max_periods} periods were left out."
            )
        count = min(count, calendar.max_periods)
    require_within(count, _MOST_PERIODS, "periods", "Give a longer period_length, or max_periods.")
    return Schedule(
        periods=periods,
        times=times.values,
        labels=tuple(range(1, count + 1)) if labels is None else labels[:count],
    )


def _as_numbers(column: pd.Series) -> np.ndarray | None:
    if column.dtype.kind in "mM":
        return None
    values = pd.Series(pd.to_numeric(column.astype(object), errors="coerce"))
    return values.to_numpy(float) if values.notna().all() else None


def _read_times(column: pd.Series) -> _Times:
    if column.isna().any():
        raise ValueError(
            f"The period {column.name!r} is missing in {first_row(column.isna())}. Fill it in."
        )
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if (values := _as_numbers(column)) is not None:
        # Three steps of 0.1 are 0.3.
        distinct, places = np.unique(values, return_inverse=True)
        values = np.array([float(f"{value:.12g}") for value in distinct])[places]
        if not ordered or np.all(np.diff(values[np.argsort(column.cat.codes)]) >= 0):
            return _Times(values, "numbers")
    if ordered:
        return _Times(column.cat.codes.to_numpy(float), "order")
    if column.dtype.kind == "m":
        return _Times(column.to_numpy("timedelta64[us]") / np.timedelta64(1, "D"), "days")
    if holds_dates(column):
        return _Times(days_of([column])[0], "days")
    raise ValueError(
        f"The period {column.name!r} holds text, such as {column.iloc[0]!r}, "
        "whose order is not known. Make it a number, a date or an ordered categorical."
    )


def _by_value(
    column: pd.Series, times: _Times, people: np.ndarray, notes: list[str], warnings: list[str]
) -> tuple[np.ndarray, tuple[int | float, ...] | None]:
    """Each distinct time is a period. Also their labels, if they keep their own."""
    name = column.name
    values, example, periods = np.unique(times.values, return_index=True, return_inverse=True)
    by_person = pd.Series(periods).groupby(people)
    first = by_person.min().to_numpy()
    has_gaps = by_person.max().to_numpy() - first >= by_person.size().to_numpy()
    if has_gaps.mean() > 0.5:
        raise ValueError(
            f"The period {name!r} has {len(values):,} different values, and most people skip some "
            f"of them. {IRREGULAR}"
        )
    if (late := np.count_nonzero(first)) >= _FEWEST_LATE:
        steps = np.diff(values)
        if np.ptp(steps) > _UNEVEN * steps.max():
            raise ValueError(
                f"{late:,} people have no row for the first period of {name!r}, and the periods "
                "differ in length. To count time from each person's first row, give period_length=."
            )
        warnings.append(
            f"{late:,} people have no row for the first period of {name!r}. They were taken to "
            "have entered later, so each person's periods count 1, 2, ... from their own first "
            "row. To say that this is right, give period_length=. If those rows are only missing, "
            "add them or drop those people."
        )
        return periods - first[people], None
    if times.kind == "numbers" and values[0] >= 0:
        return periods, tuple(int(v) if v.is_integer() else v for v in values.tolist())
    ends = column.iloc[example[[0, -1]]].astype(str).tolist()
    notes.append(f"Periods 1 to {len(values)} are {name} from {ends[0]} to {ends[1]}.")
    return periods, None


def _by_length(
    name: Hashable, times: _Times, people: np.ndarray, length: Any, notes: list[str]
) -> np.ndarray:
    """A row is in the period whose start is nearest, counting from its person's first row."""
    days = as_days(length)
    if days is not None and times.kind != "days":
        raise ValueError(
            f"period_length is a length of time, but {name!r} does not hold dates. Give a number "
            "in that column's unit."
        )
    if days is None and times.kind == "days":
        raise ValueError(
            f'{name!r} holds dates, so period_length needs a unit: "6 months", say; got {length!r}.'
        )
    size = length if days is None else days
    if isinstance(size, bool) or not isinstance(size, numbers.Real) or not 0 < float(size) < np.inf:
        raise ValueError(
            f'period_length must be a number above 0, or such as "6 months"; got {length!r}.'
        )
    size = float(size)
    since = times.values - pd.Series(times.values).groupby(people).transform("min").to_numpy()
    words = days_in_words(size) if times.kind == "days" else f"{size:g} of {name}"
    notes.append(f"Periods last {words}, and count 1, 2, ... from each person's first row.")
    return np.floor(since / size + 0.5 + 1e-9).clip(max=2**31).astype(int)
