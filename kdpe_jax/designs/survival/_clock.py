"""Each person's times and event, from columns of numbers, lengths of time or dates."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support import BiasWarning, WarningText
from ...tables import Columns, days_of, first_row, holds_dates, read_times, with_ties

_FEWEST_PLACEHOLDERS = 5


class Timing(NamedTuple):
    """The arguments of `fit_survival` that say when people were followed, and how that ended."""

    time: Hashable
    events: list[Hashable]
    entry: Hashable = None
    start: Hashable = None
    person: Hashable = None
    censored: object = None


class Clock(NamedTuple):
    """By row. Times are on the table's own clock, on which each follow-up begins at its `start`.

    Attributes:
        event: The column, or one that is made from the events' dates.
        origin: The name of the column that gave the `start`, if one did.
    """

    time: np.ndarray
    entry: np.ndarray
    start: np.ndarray
    event: pd.Series
    origin: Hashable
    in_days: bool


def read_clock(table: Columns, timing: Timing, notes: list[str], warnings: list[str]) -> Clock:
    named = {"time": timing.time, "entry": timing.entry, "start": timing.start}
    named = {role: name for role, name in named.items() if name is not None or role == "time"}
    for role, name in [*named.items(), *(("event", name) for name in timing.events)]:
        table.require(name, role)
    if not timing.events:
        raise ValueError("event is empty. Name its column.")
    columns = {role: table[name] for role, name in named.items()}
    events = [table[name] for name in timing.events]
    origin = timing.entry if timing.start is None else timing.start
    if origin is not None and all(map(holds_dates, columns.values())):
        return _of_dates(columns, events, timing, warnings)._replace(origin=origin)
    if dated := [column.name for column in (*columns.values(), *events) if holds_dates(column)]:
        plain = [column.name for column in columns.values() if column.name not in dated]
        but = f", but {plain[0]!r} does not" if plain else ""
        raise ValueError(
            f"Column {dated[0]!r} holds dates{but}. With dates, the time must be one, and start= "
            "or entry= must be the date on which each person's follow-up began."
        )
    if events[1:]:
        raise ValueError(
            "Several columns in event must each hold the dates of one cause. Otherwise give one "
            "column, with 0 for censored and a label for each cause."
        )
    said: list[str] = []
    times = [read_times(column, role, said) for role, column in columns.items()]
    if 0 < len(said) < len(times):
        raise ValueError(f"{said[0]} Give the time and the entry in the same units.")
    notes += said
    found = dict(zip(columns, with_ties(*times), strict=True))
    start = found.get("start", np.zeros(table.rows))
    entry = found.get("entry", start)
    return Clock(found["time"], entry, start, events[0], origin=timing.start, in_days=bool(said))


def _of_dates(
    columns: dict[str, pd.Series], events: list[pd.Series], timing: Timing, warnings: list[str]
) -> Clock:
    """With no start, follow-up begins at entry."""
    # A cause that nobody had has a blank column.
    is_dated = [holds_dates(column, share=0) or column.isna().all() for column in events]
    if events[1:] and not all(is_dated):
        name = events[is_dated.index(False)].name
        raise ValueError(f"Several columns in event must each hold dates, and {name!r} does not.")
    days = days_of([*columns.values(), *(events if all(is_dated) else ())])
    found = dict(zip(columns, days, strict=False))
    event = events[0]
    if dates := days[len(columns) :]:
        if timing.censored is not None:
            raise ValueError("With an event's dates, a blank means censored. Leave out censored=.")
        event, first = _first_events(events, np.array(dates))
        warnings += _after_last_contact(first[first > found["time"]], event.name, timing.time)
        found["time"] = np.where(np.isnan(first), found["time"], first)
    for role, values in found.items():
        if np.any(blank := np.isnan(values)):
            remedy = "For someone with no event, give the date on which they were last seen."
            raise ValueError(
                f"The {role} {columns[role].name!r} is missing in {first_row(blank)}. "
                + (remedy if role == "time" else "Fill it in, or drop those rows yourself.")
            )
    start = found["start"] if "start" in found else found["entry"]
    return Clock(found["time"], found.get("entry", start), start, event, origin=None, in_days=True)


def _first_events(events: list[pd.Series], dates: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    """Each row's cause, or 0, and its date. On one day, the cause that is listed first wins."""
    first = np.fmin.reduce(dates)
    codes = np.where(np.isnan(first), 0, 1 + np.argmax(dates == first, axis=0))
    names = [str(column.name) for column in events]
    column = (
        pd.Categorical.from_codes(codes, pd.Index(["censored", *names])) if names[1:] else codes
    )
    return pd.Series(column, name=" or ".join(names)), first


def _after_last_contact(days: np.ndarray, event: Hashable, time: Hashable) -> list[str]:
    if not len(days):
        return []
    if (count := np.sum(days == days.max())) >= max(_FEWEST_PLACEHOLDERS, len(days) / 2):
        raise ValueError(
            f"{count:,} dates in {event!r} are {np.datetime64(int(days.max()), 'D')}, after the "
            "last contact. If that stands for no event, leave them blank."
        )
    text = (
        f"{len(days):,} dates in {event!r} come after the last contact in {time!r}, and were "
        "counted. But people with no event are censored at that contact, which biases the risks. "
        "If events were traced for everyone, give the end of that tracing as the time. Otherwise "
        "leave those dates blank."
    )
    return [WarningText(text, BiasWarning)]
