"""From a table to a checked survival study."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._support import LARGE_ROWS, ROUND_OFF, Days, require_count
from ...inference import as_times, one_time
from ...tables import (
    Columns,
    Derived,
    NotEstimable,
    as_names,
    first_row,
    read_events,
    read_subjects,
    refuse_copies,
    renamed_rows,
    require_every_arm,
    require_within,
    screen,
    with_ties,
)
from ._clock import Clock, Timing, read_clock
from ._data import SurvivalData
from ._grid import choose_cuts
from ._spells import joined_spells, person_of_spells

_MOST_INTERVALS = 200
# People times levels times intervals times kinds of exit. Each takes about 100 bytes.
_MOST_HAZARDS = 150_000_000


def read_data(
    table: Columns,
    roles: Mapping[str, Hashable],
    timing: Timing,
    covariates: Iterable[Hashable] | None,
    intervals: int | None = None,
    at: Any = None,
) -> tuple[Columns, SurvivalData]:
    """Also the table with a row a person. The `roles` are those beside the `timing`."""
    table.require_rows()
    given = {role: name for role, name in roles.items() if name is not None or role == "treatment"}
    for role, name in given.items():
        table.require(name, role)
    covariates = None if covariates is None else as_names(covariates)
    notes = []
    warnings = []
    clock = read_clock(table, timing, notes, warnings)
    codes, causes = read_events(clock.event, timing.censored, warnings)
    event = clock.event.name if timing.events[1:] else timing.events[0]
    named = {"treatment": roles["treatment"], "time": timing.time, "event": event}
    named |= {"entry": timing.entry, **roles}
    table = Derived(
        table, {event: clock.event}, spent=[*timing.events, timing.start, timing.person]
    )

    first = last = np.arange(table.rows)
    person = timing.person
    if person is None and (timing.entry, timing.start) != (None, None):
        person = person_of_spells(table, clock, cluster=roles.get("cluster"))
    if person is not None:
        table.require(person, "person")
        for name in covariates or ():
            table.require(name, "a covariate")
        taken = [*named.values(), *table.labels]
        others = [name for name in table.names if name not in taken]
        first, last = joined_spells(
            table,
            clock,
            person=person,
            has_event=codes >= 0,
            fixed=given,
            covariates=others if covariates is None else covariates,
            notes=notes,
            warnings=warnings,
        )
        table = Derived(table, {}, rows=first)
        table.index = pd.Index(table[person])

    time, entry = _since_start(clock, first, last, named, notes)

    def row_of(subject: int) -> str:
        return f"row {first[subject] + 1:,}"

    try:
        subjects = read_subjects(table, named, covariates)
        subjects = dataclasses.replace(subjects, people_order=_order_of(table, person))
        data = SurvivalData(
            **vars(subjects),
            time=time,
            event=codes[last] + 1,
            entry=entry if entry.any() else None,
            causes=causes,
            cuts=np.zeros(0),
            at=_report_times(at, clock.in_days),
            in_days=clock.in_days,
        )
        data = _checked(data, intervals)
    except ValueError as error:
        error.args = (renamed_rows(str(error), row_of),)
        raise
    return table, screen(data.annotated(notes, warnings), {}, row_of)


def _since_start(
    clock: Clock,
    first: np.ndarray,
    last: np.ndarray,
    roles: Mapping[str, Hashable],
    notes: list[str],
) -> list[np.ndarray]:
    """The time and the entry of each person, from their `first` row and their `last`."""
    start = clock.start[first]
    time = clock.time[last] - start
    if np.any(time < 0):
        early = first_row(np.isin(np.arange(len(clock.time)), last[time < 0]))
        raise ValueError(
            f"The time {roles['time']!r} or the event comes before {clock.origin!r} in {early}. "
            "Correct those rows, or drop them yourself."
        )
    if clock.origin is not None:
        notes.append(f"Time counts {'in days ' * clock.in_days}from {clock.origin}.")
    return with_ties(time, np.maximum(clock.entry[first] - start, 0))


def _order_of(table: Columns, person: Hashable) -> str | None:
    is_plain = person is None or table[person].is_monotonic_increasing
    return None if is_plain else "appearance"


def _report_times(at: Any, in_days: bool) -> tuple[float, ...]:
    if at is None:
        return ()
    as_times(at, in_days)
    times = map(one_time, at if np.ndim(at) else [at])
    # A saved fit would not keep a length of time apart from a number.
    return tuple(
        (int(t) if t.is_integer() else float(t)) if isinstance(t, Days) else t for t in times
    )


def _checked(data: SurvivalData, intervals: int | None) -> SurvivalData:
    """With its grid, and the times of its report."""
    require_every_arm(data)
    if not data.event[data.weights > 0].any():
        raise ValueError(f"Everyone with an event has weight 0 in {data.roles['weights']!r}.")
    outcomes = {"time": data.time, "event": data.event * 1.0}
    refuse_copies(data.covariates, data.treatment, outcomes, data.roles)
    _check_entry(data)
    _check_times(data)
    cuts = choose_cuts(data, _interval_count(intervals, data))
    return dataclasses.replace(data, cuts=cuts, at=data.report_times())


def _check_times(data: SurvivalData) -> None:
    if data.entry is not None and data.at and max(data.at) <= data.entry.min() > 0:
        raise ValueError(
            f"at={max(data.at):g} is not after the first entry, at {data.entry.min():g}. Ask for a "
            "later time. To count from each person's own entry, give that column as start= too."
        )
    for level, end in zip(data.levels, data.follow_up(), strict=True):
        if max(data.at, default=0) > end * (1 + ROUND_OFF):
            later = "" if data.entry is None else f" If others enter later: {later_start(data)}"
            raise ValueError(
                f"at={max(data.at):g} is past the follow-up of level {level!r}, which ends at "
                f"{end:.10g}. Ask for a time up to that.{later}"
            )


def _interval_count(given: int | None, data: SurvivalData) -> int:
    each = data.rows * len(data.levels) * (len(data.causes) + 1)
    if given is None:
        # The grid's error does not fall with the number of people, as the standard error does.
        given = 40 if data.rows > LARGE_ROWS and 40 * each <= _MOST_HAZARDS / 4 else 20
    require_count("intervals", given, least=1)
    require_within(given, _MOST_INTERVALS, "intervals", "Lower intervals.")
    remedy = "Lower intervals, merge causes, or analyse a random sample."
    what = "hazards (people, levels, intervals and causes)"
    require_within(each * given, _MOST_HAZARDS, what, remedy)
    return int(given)


def _check_entry(data: SurvivalData) -> None:
    if data.entry is None:
        return
    time = data.roles["time"]
    entry = data.roles["entry"]
    if np.any(late := (data.entry >= data.time) & (data.entry > 0)):
        raise ValueError(
            f"The entry {entry!r} is not before the time {time!r} in {first_row(late)}, who were "
            "never at risk. Count both from the start of treatment, or drop those rows yourself."
        )
    require_survivors(data)


def require_survivors(data: SurvivalData) -> None:
    if data.entry is None:
        return
    for arm, level in enumerate(data.levels):
        risk = data.risk_set(arm)
        all_had_events = risk.events == risk.people
        wiped = risk.times[: risk.start][all_had_events[: risk.start]]
        if len(wiped):
            raise NotEstimable(
                f"Everyone of level {level!r} who had entered by time {wiped[-1]:g} had an "
                "event by then, so its survival would be 0 before the others enter. "
                + later_start(data)
            )


def later_start(data: SurvivalData) -> str:
    time = data.roles["time"]
    entry = data.roles["entry"]
    return (
        f"Start at a time t when many are at risk: keep the rows with {time!r} above t, and raise "
        f"{entry!r} to at least t."
    )
