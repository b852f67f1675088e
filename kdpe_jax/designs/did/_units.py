"""The rows of a long table, gathered into units: a panel's, or the clusters of cross-sections."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...tables import as_categorical, first_row, read_groups, tidy
from ._calendar import Calendar, plain_number


class Units:
    """They are sorted by their labels, so the order of the rows changes no answer.

    Attributes:
        codes: Each row's unit.
    """

    def __init__(self, column: pd.Series, role: str, calendar: Calendar) -> None:
        appearance = read_groups(column, role)
        labels = column.iloc[np.unique(appearance, return_index=True)[1]]
        order = np.argsort(as_categorical(labels).cat.codes.to_numpy(), kind="stable")
        self.codes = np.argsort(order)[appearance]
        self.labels = pd.Index(labels.iloc[order])
        self.is_reordered = bool(np.any(np.diff(order) < 0))
        self.role = role
        self.calendar = calendar
        self._in_time = np.argsort(calendar.positions, kind="stable")

    def named(self, flags: np.ndarray) -> str:
        """Those that are flagged, for a message."""
        first, *others = np.flatnonzero(flags).tolist()
        label = self.labels[first]
        label = plain_number(label) if isinstance(label, float) else label
        more = f" and {len(others):,} more" if others else ""
        return f"{self.role} {label} of {self.labels.name!r}{more}"

    def any_row(self, flags: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, flags) > 0

    def first_rows(self, is_wanted: np.ndarray) -> np.ndarray:
        """Each unit's earliest row that is wanted, or -1."""
        wanted = self._in_time[is_wanted[self._in_time]]
        units, firsts = np.unique(self.codes[wanted], return_index=True)
        rows = np.full(len(self.labels), -1)
        rows[units] = wanted[firsts]
        return rows

    def changing(self, column: pd.Series | np.ndarray) -> np.ndarray:
        """The units that have two values of it, besides blanks."""
        values = pd.factorize(column)[0]
        first = values[self.first_rows(values >= 0)]
        return self.any_row((values >= 0) & (values != first[self.codes]))

    def require_fixed(self, column: pd.Series | np.ndarray, name: Hashable, remedy: str) -> None:
        if (changing := self.changing(column)).any():
            raise ValueError(f"Column {name!r} changes within {self.named(changing)}. {remedy}")

    def refuse_repeats(self, period: Hashable) -> None:
        places = self.codes * len(self.calendar.times) + self.calendar.positions
        again = pd.Series(places).duplicated().to_numpy()
        if again.any():
            row = int(np.argmax(again))
            unit = self.named(np.arange(len(self.labels)) == self.codes[row])
            label = self.calendar.labels[self.calendar.positions[row]]
            raise ValueError(
                f"Period {label} of {period!r} is repeated in {unit} ({first_row(again)}). Keep "
                "one row for each unit and period. If the rows are different people in one place, "
                "name the place as the cluster and give no unit."
            )

    def adoptions(
        self, treatment: pd.Series, is_needed: np.ndarray, notes: list[str]
    ) -> np.ndarray:
        """Each unit's time, from a column of 0 and 1 that only rows not needed may leave blank.

        It is infinite if never, minus infinity if its first row is treated, and NaN if it has no
        row for the period before its first treated one.
        """
        is_on, is_off = _switches(_coded(treatment, self.calendar, notes), is_needed)
        count = len(self.calendar.times)
        first_on = np.full(len(self.labels), count)
        last_off = np.full(len(self.labels), -1)
        np.minimum.at(first_on, self.codes[is_on], self.calendar.positions[is_on])
        np.maximum.at(last_off, self.codes[is_off], self.calendar.positions[is_off])
        if np.any(reverts := last_off >= first_on):
            k = int(np.argmax(reverts))
            start, stop = (self.calendar.labels[end[k]] for end in (first_on, last_off))
            if start == stop:
                raise ValueError(
                    f"The treatment {treatment.name!r} is both 0 and 1 in period {start} of "
                    f"{self.named(reverts)}. Give first_treated=, which may vary in a cluster."
                )
            raise ValueError(
                f"The treatment {treatment.name!r} switches off in {self.named(reverts)}: it is 1 "
                f"in period {start}, and 0 in {stop}. Treatment must last. Set it to 1 from the "
                "first treated period on, for the effect of having been treated, or drop those."
            )
        if leavers := int(np.sum((first_on == count) & (last_off < count - 1))):
            notes.append(
                f"{leavers:,} {self.role}s count as never treated, but are not seen to the end."
            )
        times = np.append(self.calendar.times, np.inf)[first_on]
        times[(first_on < count) & (first_on > last_off + 1)] = np.nan
        times[(first_on < count) & (last_off < 0)] = -np.inf
        return times


def _coded(treatment: pd.Series, calendar: Calendar, notes: list[str]) -> pd.Series:
    """Of two words, the treated is the one that comes later. A wrong guess would switch off."""
    codes, labels = pd.factorize(tidy(treatment))
    is_word = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").isna()
    if len(labels) != 2 or not is_word.all():
        return treatment
    later = int(np.argmax([calendar.positions[codes == k].mean() for k in range(2)]))
    notes.append(f"In {treatment.name!r}, {labels[later]!r} was taken as treated.")
    return pd.Series(np.where(codes < 0, np.nan, codes == later), name=treatment.name)


def _switches(treatment: pd.Series, is_needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which it is on, and those in which it is off."""
    column = tidy(treatment).astype(object)
    values = pd.to_numeric(column.where(column.notna(), np.nan), errors="coerce").to_numpy(float)
    if np.any(is_other := column.notna() & ~np.isin(values, (0, 1))):
        raise ValueError(
            f"The treatment {treatment.name!r} holds {treatment[is_other].tolist()[0]!r} in "
            f"{first_row(is_other)}. It must be 1 where a row is treated, and otherwise 0. For a "
            "column of first treated periods, use first_treated=."
        )
    if np.any(is_blank := np.isnan(values) & is_needed):
        raise ValueError(
            f"The treatment {treatment.name!r} is missing in {first_row(is_blank)}. Fill those "
            "rows in, or drop them."
        )
    return values == 1, values == 0
