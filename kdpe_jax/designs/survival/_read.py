"""From a table to a checked survival study."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ..._support import LARGE_ROWS, require_count
from ...inference import one_time
from ...tables import (
    Columns,
    NotEstimable,
    first_row,
    read_events,
    read_subjects,
    read_times,
    refuse_copies,
    require_every_arm,
    require_within,
    stray_values,
)
from ._data import SurvivalData
from ._grid import choose_cuts

_MOST_INTERVALS = 200
# People times levels times intervals times kinds of exit. Each takes about 100 bytes.
_MOST_HAZARDS = 150_000_000


def read_data(
    table: Columns,
    roles: Mapping[str, Hashable],
    covariates: Iterable[Hashable] | None,
    censored: object = None,
    intervals: int | None = None,
    at: Any = None,
) -> SurvivalData:
    subjects = read_subjects(table, roles, covariates)
    notes = []
    warnings = []
    time = read_times(table[roles["time"]], "time", notes)
    codes, causes = read_events(table[roles["event"]], censored, warnings)
    entry = None
    if roles.get("entry") is not None:
        entry = read_times(table[roles["entry"]], "entry", notes)
        if len(notes) == 1:
            raise ValueError(f"{notes[0]} Give the time and the entry in the same units.")
    data = SurvivalData(
        **vars(subjects),
        time=time,
        event=codes + 1,
        entry=entry if entry is not None and entry.any() else None,
        causes=causes,
        cuts=np.zeros(0),
        at=() if at is None else tuple(map(one_time, at if np.ndim(at) else [at])),
    )
    require_every_arm(data)
    if not data.event[data.weights > 0].any():
        raise ValueError(f"Everyone with an event has weight 0 in {data.roles['weights']!r}.")
    refuse_copies(data.covariates, data.treatment, {"time": time, "event": codes * 1.0}, data.roles)
    _check_entry(data)
    _check_times(data)
    cuts = choose_cuts(data, _interval_count(intervals, data))
    data = dataclasses.replace(data, cuts=cuts, at=data.report_times())
    return data.annotated(notes, [*warnings, *stray_values(data.covariates, {})])


def _check_times(data: SurvivalData) -> None:
    for level, end in zip(data.levels, data.follow_up(), strict=True):
        if max(data.at, default=0) > end:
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
