"""The periods of a table and the times of adoption, from numbers, dates or ordered labels."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...inference import calendar_label
from ...tables import as_numbers, days_of, first_row, holds_dates, tidy

# Such as 2020Q1 or 2020-03. Q12020 is turned round first.
_PART_OF_YEAR = r"(\d{4})(?:[- ]?([Qq][1-4])|[-mM](0?[1-9]|1[0-2]))"
_NEVER_WORDS = "", "never", "never treated", "inf", "+inf", "infinity"
# Numbers such as 202012 and 202101 have one gap that is this many times the usual one.
_CODED_GAP = 7


class Calendar(NamedTuple):
    """Numbers are their own times. Dates and labels count periods.

    Attributes:
        times: The periods', in order.
        positions: Each row's period.
        adoptions: Each row's time of adoption, or infinity. None if no column gives it.
    """

    labels: list[Hashable]
    times: np.ndarray
    positions: np.ndarray
    adoptions: np.ndarray | None
    is_counted: bool = True
    is_dated: bool = False

    def label_at(self, time: float) -> Hashable:
        if not self.is_counted:
            return plain_number(time)
        last = int(np.searchsorted(self.times, time, side="right")) - 1
        later = time - self.times[last]
        return f"{self.labels[last]} + {later:g}" if later else self.labels[last]


def plain_number(value: float) -> int | float:
    rounded = round(float(value), 6)
    return int(rounded) if rounded.is_integer() else rounded


def read_calendar(
    period: pd.Series, first: pd.Series | None, notes: list[str], warnings: list[str]
) -> Calendar:
    """From the column of periods, and any that holds each row's `first` treated one."""
    if period.isna().any():
        raise ValueError(
            f"The period {period.name!r} is missing in {first_row(period.isna())}. Fill those rows "
            "in, or drop them."
        )
    if period.nunique() < 2:
        raise ValueError(
            f"The period {period.name!r} has one value. Give a long table, with rows from both "
            "before and after treatment."
        )
    is_ordered = isinstance(period.dtype, pd.CategoricalDtype) and period.cat.ordered
    plain = _plain(period)
    if holds_dates(plain):
        calendar = _of_dates(plain, first, warnings)
        if holds_dates(period.astype(str)) or period.dtype.kind in "iuf":
            return calendar
        # Quarters and months keep their own names.
        rows = np.unique(calendar.positions, return_index=True)[1]
        return calendar._replace(labels=[str(one) for one in period.iloc[rows]], is_dated=False)
    if (numbers := _numbers(plain)) is not None:
        return _of_numbers(numbers, period.name, first, notes, warnings)
    if is_ordered:
        return _of_labels(period, first)
    raise ValueError(
        f"The period {period.name!r} holds labels such as {period.iloc[0]!r}, whose order is not "
        "known. Use numbers, dates or an ordered categorical."
    )


def _plain(column: pd.Series) -> pd.Series:
    """Without categories, and with quarters and months as dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if pd.api.types.infer_dtype(column) != "string":
        return column
    turned = column.str.strip().str.replace(r"^([Qq][1-4])[- ]?(\d{4})$", r"\2\1", regex=True)
    parts = turned.str.extract(f"^{_PART_OF_YEAR}$").astype(object)
    if not parts[0][column.notna()].notna().all():
        return column
    quarters = pd.to_numeric(parts[1].map(lambda text: text[1], na_action="ignore"))
    months = pd.to_numeric(parts[2]).fillna(3 * quarters - 2)
    days = pd.DataFrame({"year": pd.to_numeric(parts[0]), "month": months, "day": 1})
    return pd.Series(pd.to_datetime(days), name=column.name)


def _numbers(column: pd.Series) -> np.ndarray | None:
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.astype(float).to_numpy()
    return as_numbers(tidy(column), codes=False)


def _blanked(first: pd.Series, zeros: bool) -> pd.Series:
    """With a blank for each way of saying never. That includes 0, with `zeros`."""
    codes, values = pd.factorize(first)
    words = [*_NEVER_WORDS, *(("0", "0.0") if zeros else ())]
    is_never = np.array([*(str(value).strip().lower() in words for value in values), True])
    return first.astype(object).mask(is_never[codes], None).infer_objects()


def _of_numbers(
    numbers: np.ndarray,
    name: Hashable,
    first: pd.Series | None,
    notes: list[str],
    warnings: list[str],
) -> Calendar:
    times, positions = np.unique(numbers, return_inverse=True)
    gaps = np.diff(times)
    steps = gaps / gaps.min()
    # Such as 2020.083 for February. Rounding would give one event time many values.
    is_counted = bool(np.any(times % 1) and np.allclose(steps, steps.round(), rtol=0.02))
    if is_counted:
        notes.append(f"{name!r} has fractions, so event time counts its periods.")
    elif np.ptp(gaps) > 0:
        uneven = f"The periods are unevenly spaced, and event time is a difference in {name!r}."
        if times[0] > 10_000 and gaps.max() >= _CODED_GAP * gaps.min():
            warnings.append(f"{uneven} If it codes a year and a part of one, give dates instead.")
        else:
            notes.append(uneven)
    labels: list[Hashable] = [plain_number(time) for time in times]
    adoptions = None if first is None else _numbered_adoptions(first, name, times, warnings)
    if not is_counted:
        return Calendar(labels, times, positions, adoptions, is_counted=False)
    counts = np.append(0, steps.round().cumsum())
    if adoptions is not None:
        adoptions = np.ceil((adoptions - times[0]) * counts[-1] / np.ptp(times) - 0.05)
    return Calendar(labels, counts, positions, adoptions)


def _numbered_adoptions(
    first: pd.Series, name: Hashable, times: np.ndarray, warnings: list[str]
) -> np.ndarray:
    given = _plain(_blanked(first, zeros=False))
    adoptions = None if holds_dates(given) else _numbers(given)
    if adoptions is None:
        raise ValueError(
            f"Column {first.name!r} must hold numbers, as the period {name!r} does, with 0 or a "
            "blank for never treated."
        )
    is_blank = np.isnan(adoptions)
    zero_is_period = times[0] <= 0 and is_blank.any()
    if times[0] < 0 <= times[-1] and not zero_is_period and np.any(adoptions == 0):
        raise ValueError(
            f"In {first.name!r}, 0 could mean never treated, or period 0 of {name!r}. Leave it "
            "blank for the never treated, or if there are none, number the periods from 1."
        )
    if times[0] == 0 and len(times) > 2 and not zero_is_period and np.any(adoptions == 0):
        warnings.append(
            f"In {first.name!r}, 0 was taken as never treated, though it is also a period. If it "
            "does mean that, leave it blank. If those were treated from the start, drop them."
        )
    is_never = is_blank if zero_is_period else is_blank | (adoptions == 0)
    return np.where(is_never, np.inf, adoptions)


def _of_dates(period: pd.Series, first: pd.Series | None, warnings: list[str]) -> Calendar:
    """A gap counts as the nearest whole number of usual ones, since months differ in length."""
    columns = [period] if first is None else [period, _plain(_blanked(first, zeros=True))]
    if columns[1:] and columns[1].notna().any() and not holds_dates(columns[1]):
        raise ValueError(
            f"The period {period.name!r} holds dates, and {columns[1].name!r} does not. Give both "
            "as dates, or both as numbers."
        )
    own, *adopted = days_of(columns)
    if np.isnan(own).any():
        raise ValueError(f"The period {period.name!r} is blank in {first_row(np.isnan(own))}.")
    days, positions = np.unique(own, return_inverse=True)
    usual = np.quantile(np.diff(days), 0.5, method="lower")
    times = np.append(0, np.cumsum(np.maximum(np.round(np.diff(days) / usual), 1)))
    labels = [calendar_label(np.datetime64(round(86_400 * day), "s")) for day in days]
    if first is None:
        return Calendar(labels, times, positions, None, is_dated=True)

    starts = np.nan_to_num(adopted[0], nan=math.inf)
    following = np.minimum(np.searchsorted(days, starts), len(days) - 1)
    beyond = np.ceil(np.maximum(starts - days[-1], 0) / usual - 0.1)
    beyond = np.where(starts > days[-1], np.maximum(beyond, 1), 0)
    if np.any(is_between := (starts > days[0]) & (starts < days[following])):
        warnings.append(
            f"In {first_row(is_between)}, {first.name!r} lies between two periods, and the later "
            "was taken as the first treated. If the earlier was partly treated, give that date or "
            "set anticipation=1."
        )
    return Calendar(labels, times, positions, times[following] + beyond, is_dated=True)


def _of_labels(period: pd.Series, first: pd.Series | None) -> Calendar:
    order = {str(label): float(time) for time, label in enumerate(period.cat.categories)}
    times, positions = np.unique(period.cat.codes.to_numpy(float), return_inverse=True)
    labels: list[Hashable] = [str(period.cat.categories[int(time)]) for time in times]
    if first is None:
        return Calendar(labels, times, positions, None)
    given = _blanked(first, zeros=True)
    adoptions = given.map(lambda label: order.get(str(label), np.nan)).to_numpy(float)
    if np.any(is_unknown := np.isnan(adoptions) & given.notna()):
        raise ValueError(
            f"Column {first.name!r} holds {given[is_unknown].iloc[0]!r} in {first_row(is_unknown)}"
            f", which is no period of {period.name!r}. Leave it blank for the never treated."
        )
    return Calendar(labels, times, positions, np.nan_to_num(adoptions, nan=math.inf))
