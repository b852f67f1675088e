"""How each person's follow-up ended: by censoring, an event of either kind, or the last period."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support import BiasWarning, WarningText
from ...tables import Columns, as_numbers, first_row, read_outcome, tidy
from ._layout import Layout

_FEWEST = 10
# If this many people's flags all go back after censoring, that is a convention and not a slip.
_CONVENTION = 5


class FollowUp(NamedTuple):
    """By person.

    Attributes:
        last: The last period in which they were treated, counting from 0.
        lost: Whether they were censored in it.
        outcome: Theirs, or 1 for the event and 0 for any other end. NaN if they were lost.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
    """

    last: np.ndarray
    lost: np.ndarray
    outcome: np.ndarray
    events: tuple[Hashable, ...] | None


def cells(table: Columns, name: Hashable, rows: np.ndarray) -> pd.Series:
    """A column in these rows, as numbers if only the cells that are ignored made it text."""
    whole = table[name]
    column = whole.iloc[rows].reset_index(drop=True)
    if len(rows) == len(whole) or not (column.dtype == object or column.dtype == "string"):
        return column
    column = column.infer_objects()
    values = as_numbers(tidy(column)) if column.dtype.kind == "O" else None
    return column if values is None else pd.Series(values, name=column.name)


def read_follow_up(
    table: Columns,
    layout: Layout,
    require_rows: Callable[[Any, np.ndarray], None],
    notes: list[str],
    warnings: list[str],
) -> FollowUp:
    """`require_rows` is called with each period's label and who is at risk in it."""
    suspicions: list[str] = []
    try:
        follow = _read(table, layout, require_rows, notes, suspicions)
    except ValueError as error:  # The wrong coding of censoring shows as some other fault.
        raise ValueError(" ".join([*suspicions[:1], str(error)])) from None
    warnings += suspicions[:1] or _events_of_the_lost(table, layout, follow)
    return follow


def _read(
    table: Columns,
    layout: Layout,
    require_rows: Callable[[Any, np.ndarray], None],
    notes: list[str],
    warnings: list[str],
) -> FollowUp:
    """Go through the periods. In each, censoring comes first, then any event, among those left."""
    last = np.zeros(table.rows, int)
    lost = np.zeros(table.rows, bool)
    outcome = np.zeros(table.rows)
    events = None
    at_risk = np.ones(table.rows, bool)
    for t, period in enumerate(layout.periods):
        if t not in layout.between:
            require_rows(layout.labels[t], at_risk)
        last[at_risk] = t
        rows = np.flatnonzero(at_risk)
        if period.flag is not None:
            with layout.naming(rows):
                lost[rows] = _flags(table[period.flag].iloc[rows], "censoring") == layout.lost
        share = lost[rows].mean()
        if share > 0.5 and period.flag not in layout.implied:
            given = "censored" if layout.lost else "observed"
            other = "observed" if layout.lost else "censored"
            warnings.append(
                f"As {given}=, {period.flag!r} says that {share:.0%} of people are lost. If 1 in "
                f"it means {other}, pass it as {other}=."
            )
        rows = rows[~lost[rows]]
        if len(rows) < _FEWEST:
            enough = sum(whole < t for whole in layout.whole)
            earlier = f", with max_periods={enough}" if layout.aliases else ""
            raise ValueError(
                f"Only {len(rows)} people are followed through period {layout.labels[t]}, and it "
                f"needs {_FEWEST}. {f'End the study earlier{earlier}' if t else 'Add more people'}."
            )
        at_risk &= ~lost
        if period.event is not None:
            with layout.naming(rows):
                outcome[rows], ended = _events(table, period.event, period.competing, rows)
            at_risk[rows[ended]] = False
    if layout.outcome is not None:
        rows = np.flatnonzero(at_risk)
        with layout.naming(rows):
            outcome[rows], events = read_outcome(cells(table, layout.outcome, rows))
        if missing := int(np.isnan(outcome).sum()):
            notes.append(
                f"{missing:,} people have no {layout.outcome}, and count as censored in the last "
                "period: it is taken to be missing at random."
            )
        lost |= np.isnan(outcome)
    elif not outcome.any():
        raise ValueError(
            f"Nobody has the event, in {layout.periods[0].event!r} or later, so it shows no "
            "effect. Check that 1 marks it."
        )
    _refuse_returns(table, layout, last, lost, notes)
    return FollowUp(last, lost, outcome=np.where(lost, np.nan, outcome), events=events)


def _events_of_the_lost(table: Columns, layout: Layout, follow: FollowUp) -> list[str]:
    """Censoring comes first, so an event in the same period is not counted."""
    found = {}
    for t, period in enumerate(layout.periods):
        rows = np.flatnonzero(follow.lost & (follow.last == t))
        for name in (period.event, period.competing):
            if name is not None and (count := np.sum(flag_numbers(table[name].iloc[rows]) == 1)):
                found[name, period.flag] = count
    if not found:
        return []
    event, flag = next(iter(found))
    text = (
        f"{sum(found.values()):,} people have an event in the period in which they are marked as "
        f"lost, as in {event!r} and {flag!r}. Those events were not counted. If the mark only "
        "means that follow-up ended, the risks are wrong: mark as lost only those with no event."
    )
    return [WarningText(text, BiasWarning)]


def flag_numbers(column: pd.Series) -> np.ndarray:
    """NaN for anything else."""
    if column.dtype.kind not in "biuf":
        column = column.astype(object).replace({"True": 1, "False": 0, "TRUE": 1, "FALSE": 0})
    return pd.Series(pd.to_numeric(column, errors="coerce")).to_numpy(float, na_value=np.nan)


def _flags(column: pd.Series, role: str, excused: np.ndarray | bool = False) -> np.ndarray:
    """True for 1. Rows that are `excused` may hold anything."""
    values = flag_numbers(column)
    blank = column.isna().to_numpy()
    required = ~np.asarray(excused)
    lacking = required & blank
    if np.any(lacking):
        raise ValueError(
            f"The {role} {column.name!r} is missing for {first_row(lacking)}, who was still being "
            "followed. Give it 0 or 1. For someone who was lost, say so in censored= or observed=."
        )
    other = required & ~np.isin(values, (0, 1))
    if np.any(other):
        raise ValueError(
            f"The {role} {column.name!r} is {column[other].tolist()[0]!r} for {first_row(other)}. "
            "Code it as 0 and 1, or as False and True."
        )
    return values == 1


def _events(
    table: Columns, event: Hashable, competing: Hashable, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Who has the event, and who has either."""
    column = table[event].iloc[rows]
    competed = np.zeros(len(rows), bool)
    if competing is not None:
        flags = table[competing].iloc[rows]
        competed = _flags(flags, "competing event", excused=flag_numbers(column) == 1)
    happened = _flags(column, "event", excused=competed)
    both = happened & competed
    if np.any(both):
        raise ValueError(
            f"Both {event!r} and {competing!r} are 1 for {first_row(both)}. Keep only the one that "
            "came first."
        )
    return happened, happened | competed


def _refuse_returns(
    table: Columns, layout: Layout, last: np.ndarray, lost: np.ndarray, notes: list[str]
) -> None:
    """Censoring must be monotone: nobody who was lost is flagged as followed later."""
    for t, period in enumerate(layout.periods):
        gone = np.flatnonzero(lost & (last < t))
        if period.flag is None or t in layout.between or not len(gone):
            continue
        back = flag_numbers(table[period.flag].iloc[gone]) == 1 - layout.lost
        untreated = np.ones(len(gone), bool)
        if period.treatment is not None:
            untreated = table[period.treatment].iloc[gone].isna().to_numpy()
        if layout.lost and back.all() and len(gone) >= _CONVENTION and not layout.aliases:
            notes.append(f"{period.flag} is 0 for all who had been censored. They stay censored.")
            continue
        if layout.lost:  # With no treatment beside it, a 0 for "not censored" is only filler.
            back = back & ~untreated
        if np.any(back):
            row = gone[back][0]
            more = int(back.sum()) - 1
            others = f", and {more:,} more" if more else ""
            raise ValueError(
                f"Column {period.flag!r} brings back {layout.who(row)}, who was censored in "
                f"{layout.periods[last[row]].flag!r}{others}. "
                f"Censoring is final: set their later flags to {layout.lost} or blank, or fill in "
                "the periods that they missed."
            )
