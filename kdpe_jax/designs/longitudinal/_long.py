"""A table with a row for each person and period, as one with a row a person."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._support import BiasWarning, WarningText
from ...tables import (
    MOST_CELLS,
    Columns,
    as_categorical,
    first_row,
    read_groups,
    refuse_copied_flag,
    require_within,
)
from ._follow_up import flag_numbers
from ._layout import Layout, Period, Roles, is_list, listed, name_of
from ._schedule import Calendar, read_schedule
from ._stops import add_column, with_stops

# Of people's periods. If more have no visit or several, the periods' length does not suit them.
_ILL_FITTING = 0.25


class LongTable:
    """Column `x` of period 3 becomes `x_3`.

    Attributes:
        rows: People by periods: each one's first row there, or -1. With a `period_length`, one in
            which they had no visit has their last row before it.
        visited: The same shape: whether they had a row of their own.
        people_order: As in `Subjects`.
    """

    def __init__(
        self, table: Columns, calendar: Calendar, notes: list[str], warnings: list[str]
    ) -> None:
        if calendar.person is None:
            raise ValueError("A long table needs person=, the column that says whose each row is.")
        table.require(calendar.person, "person")
        table.require(calendar.period, "period")
        self.table = table
        self.calendar = calendar
        self.notes = notes
        self.warnings = warnings
        appearance = read_groups(table[calendar.person], "person")
        self.schedule = read_schedule(table[calendar.period], appearance, calendar, notes, warnings)
        self.labels = self.schedule.labels
        people, self.people, self.people_order = _ordered_people(
            table[calendar.person], appearance, self.schedule.times
        )
        shape = len(self.people), len(self.labels)
        remedy = "Give a longer period_length or max_periods, or analyse a random sample."
        require_within(shape[0] * shape[1], MOST_CELLS // 10, "periods of people", remedy)
        self._refuse_repeats(people)

        # The rows that are kept, by person and then time, and the place of each in `rows`.
        order = np.lexsort((self.schedule.times, people))
        self._order = order[self.schedule.periods[order] < shape[1]]
        self._cells = people[self._order] * shape[1] + self.schedule.periods[self._order]
        self.visited = np.zeros(shape, bool)
        self.visited.flat[self._cells] = True
        self._people = people
        self._last = pd.Series(self.schedule.periods).groupby(people).max().to_numpy()
        self._going_on = self._last[:, None] >= np.arange(shape[1])
        self.rows = self._first_of(np.ones(table.rows, bool))
        if calendar.period_length is not None:
            self._say_how_visits_fit()

    def _who(self, person: Any) -> str:
        return f"Person {name_of(self.people[person])} of {self.calendar.person!r}"

    def _refuse_repeats(self, people: np.ndarray) -> None:
        again = pd.DataFrame({"person": people, "time": self.schedule.times}).duplicated()
        if again.any():
            row = int(np.argmax(again))
            period = self.calendar.period
            raise ValueError(
                f"{self._who(people[row])} has period {self.table[period].iloc[row]} of {period!r} "
                f"more than once ({first_row(again)}). Keep one row for each person and period."
            )

    def _first_of(self, is_wanted: np.ndarray) -> np.ndarray:
        """As `rows`, but each period's first that `is_wanted`, or else its last."""
        places = np.full(self.visited.shape, -1)
        lasts = np.flatnonzero(np.diff(self._cells, append=-1))
        places.flat[self._cells[lasts]] = lasts
        if self.calendar.period_length is not None:
            places = np.where(self._going_on, np.maximum.accumulate(places, axis=1), -1)
        wanted = np.flatnonzero(is_wanted[self._order])
        cells, firsts = np.unique(self._cells[wanted], return_index=True)
        places.flat[cells] = wanted[firsts]
        return np.where(places < 0, -1, self._order[places])

    def _say_how_visits_fit(self) -> None:
        going_on = self._going_on
        empty = int(np.sum(going_on & ~self.visited))
        crowded = int(np.sum(np.bincount(self._cells) > 1))
        if empty:
            self.notes.append(
                f"In {empty:,} of people's {going_on.sum():,} periods there was no visit, and the "
                "last one's covariates and treatment were carried forward."
            )
        if crowded:
            self.notes.append(
                f"In {crowded:,} of people's periods there were several visits. The first gave the "
                "covariates and the treatment, and any could give an event."
            )
        if max(empty, crowded) > _ILL_FITTING * going_on.sum():
            what, other = ("no visit", "longer") if empty > crowded else ("extra visits", "shorter")
            text = (
                f"{max(empty, crowded) / going_on.sum():.0%} of people's periods have {what}, so "
                f"they blur when things happened. Try a {other} period_length."
            )
            self.warnings.append(WarningText(text, BiasWarning))

    def widened(self, roles: Roles, others: Mapping[str, Hashable]) -> tuple[Columns, Layout]:
        """`others` are the roles of the design, such as the weights."""
        coding, flag = roles.flags
        plain = Period(
            covariates=listed(roles.time_varying),
            treatment=_one("treatments", roles.treatments),
            flag=_one(coding, flag),
            competing=_one("competing", roles.competing),
            event=_one("event", roles.event),
        )
        if any(map(is_list, plain.covariates)):
            raise ValueError(
                f"In a long table time_varying is a plain list; got {plain.covariates}."
            )
        fixed = [*listed(roles.baseline), *others.values()]
        names = [*plain.covariates, *(name for name in plain[1:] if name is not None)]
        for name in [*fixed, *names, *listed(roles.outcome)]:
            self.table.require(name, "a column of the study")
            if name in names and name in [*fixed, roles.outcome]:
                raise ValueError(f"Column {name!r} is given in two roles. Give it one of them.")
        remedy = "Name fewer time-varying covariates, or use fewer periods."
        require_within(self.rows.size * len(names), MOST_CELLS, "cells of people's periods", remedy)
        lost = int(coding == "censored")
        ends = self._ends_follow_up(plain, lost)
        ending = self._first_of(ends)
        columns = {name: _at(self.table[name], self.rows[:, 0]) for name in fixed}
        if roles.outcome is not None:
            at_end = np.where(self.visited[:, -1], ending[:, -1], -1)
            columns[roles.outcome] = _at(self.table[roles.outcome], at_end)
            self.warnings += self._events_as_outcome(roles.outcome)
        layout = Layout(
            baseline=listed(roles.baseline),
            periods=[],
            outcome=roles.outcome,
            lost=lost,
            labels=self.labels,
            people=self.people,
            aliases=[{name: f"{name}_{label}" for name in names} for label in self.labels],
        )
        given = {name: self.table[name] for name in names}
        for t, aliases in enumerate(layout.aliases or ()):
            for name, wide in aliases.items():
                rows = ending if name in (plain.flag, plain.competing, plain.event) else self.rows
                add_column(columns, wide, _at(given[name], rows[:, t]))
            layout.periods.append(self._period(t, plain, aliases, columns))
        goes_on = ~np.any((ending >= 0) & ends[ending], axis=1)
        layout = with_stops(layout, columns, last=self._last, goes_on=goes_on, notes=self.notes)
        return Columns(pd.DataFrame(columns).set_axis(self.people)), layout

    def _ends_follow_up(self, plain: Period, lost: int) -> np.ndarray:
        """By row."""
        ends = np.zeros(self.table.rows, bool)
        # A flag may rightly stay on in blank rows that follow the end.
        measured = [self.table[name].notna() for name in (plain.treatment, *plain.covariates)]
        is_visit = np.any(measured, axis=0)
        for name, value in ((plain.flag, lost), (plain.competing, 1), (plain.event, 1)):
            if name is not None:
                flags = flag_numbers(self.table[name]) == value
                refuse_copied_flag(self._people[is_visit], flags[is_visit], name)
                ends |= flags
        return ends

    def _events_as_outcome(self, name: Hashable) -> list[str]:
        """A warning if it looks like the flag of an event that ends a person's rows."""
        values = flag_numbers(self.table[name])
        periods = self.schedule.periods[values == 1]
        is_last = periods == self._last[self._people[values == 1]]
        is_flag = np.all(np.isin(values, (0, 1)) | np.isnan(values))
        if not (is_flag and is_last.all() and np.any(periods < len(self.labels) - 1)):
            return []
        text = (
            f"The outcome {name!r} is read from the last period alone, but it is 1 on the last row "
            "of people who left earlier. If it is an event that ends follow-up, give it as event=."
        )
        return [WarningText(text, BiasWarning)]

    def _period(
        self,
        t: int,
        plain: Period,
        aliases: dict[Hashable, Hashable],
        columns: dict[Any, pd.Series],
    ) -> Period:
        """A treatment that is blank for everyone was given only earlier."""
        period = Period([aliases[name] for name in plain.covariates], *map(aliases.get, plain[1:]))
        if t and columns[period.treatment].isna().all():
            period = period._replace(treatment=None)
        if self.calendar.period_length is not None and np.any(
            ~self.visited[:, t] & (self.rows[:, t] >= 0)
        ):
            period.covariates.append(name := f"visit in period {self.labels[t]}")
            add_column(columns, name, pd.Series(1.0 * self.visited[:, t]))
        return period

    def require_rows(self, label: int | float, at_risk: np.ndarray) -> None:
        """Everyone who is still in the study has a row for this period."""
        lacking = at_risk & (self.rows[:, self.labels.index(label)] < 0)
        if not lacking.any():
            return
        more = int(lacking.sum()) - 1
        others = f", nor have {more:,} more" if more else ""
        raise ValueError(
            f"{self._who(np.argmax(lacking))} has no row for period {label} of "
            f"{self.calendar.period!r}{others}. Add that row, or end the person's follow-up before "
            "it by censoring. Or give period_length=, to count time from each person's first row "
            "and carry a visit forward to the next."
        )

    def require_fixed(self, names: list[Hashable], at_risk: np.ndarray) -> None:
        """These columns keep their first value, or are blank, while each person is followed."""
        for name in names:
            codes = np.append(pd.factorize(self.table[name])[0], -1)[self.rows]
            changed = (at_risk.T & (codes >= 0) & (codes != codes[:, :1])).any(axis=1)
            if changed.any():
                raise ValueError(
                    f"{self._who(np.argmax(changed))} has a value of {name!r} that is not that of "
                    "their first period. Give each person one value, or if it is a covariate, move "
                    "it to time_varying."
                )


def _at(column: pd.Series, rows: np.ndarray) -> pd.Series:
    return column.reindex(rows).reset_index(drop=True)


def _one(argument: str, value: Any) -> Hashable:
    names = listed(value)
    if len(names) > 1:
        raise ValueError(f"In a long table {argument} is one column for all periods; got {names}.")
    return names[0] if names else None


def _ordered_people(
    column: pd.Series, codes: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, pd.Index, str | None]:
    """In the order that they appear, or sorted if their rows are not in the order of time.

    These are each row's person, each person's label, and the `people_order`.
    """
    labels = column.iloc[np.unique(codes, return_index=True)[1]]
    order = np.argsort(as_categorical(labels).cat.codes.to_numpy(), kind="stable")
    if np.all(np.diff(order) > 0):
        return codes, pd.Index(labels), None
    if np.any(pd.Series(times).groupby(codes).diff() < 0):
        return np.argsort(order)[codes], pd.Index(labels.iloc[order]), "sorted"
    return codes, pd.Index(labels), "appearance"
