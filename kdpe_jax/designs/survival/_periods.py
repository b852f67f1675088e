"""The few long periods that the learners see, and what each person was at risk of in each."""

from collections.abc import Callable

import numpy as np

from ..._support import array_module, is_traced
from ...tables import MOST_CELLS, Column, Covariates, Frame, require_within
from ._data import SurvivalData
from ._grid import choose_cuts, edges, entry_clock, nelson_aalen

_PERIODS = 5


def period_cuts(data: SurvivalData) -> np.ndarray:
    """Traced, the spare ones stay, and give periods that nobody is at risk in."""
    cuts = choose_cuts(data, min(_PERIODS, len(data.cuts) + 1))
    return cuts if is_traced(cuts) else cuts[np.isfinite(cuts)]


def person_periods(data: SurvivalData, cuts: np.ndarray) -> Frame:
    """The covariates, then for each period after the first whether it has begun.

    From such steps a linear model makes any baseline, and a tree splits as it would on time.
    """
    periods = len(cuts) + 1
    covariates = data.covariates
    cells = covariates.values.size * periods
    require_within(cells, MOST_CELLS, "cells of people's periods", "Name fewer covariates.")
    people = np.arange(data.rows).repeat(periods)
    steps = np.tile(np.tri(periods, periods - 1, -1), (data.rows, 1))
    starts = [f"cut {k + 1}" for k in range(len(cuts))] if is_traced(cuts) else cuts.tolist()
    columns = (Column(f"{data.roles['time']} after {start}", "number") for start in starts)
    both = Covariates(
        data.xp.hstack([covariates.values[people], steps]), (*covariates.columns, *columns)
    )
    return Frame(both, group=data.treatment[people], groups=len(data.levels), subjects=people)


def trials_of(data: SurvivalData, cuts: np.ndarray, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """People by periods: who had this kind, and what share of the period they were at risk for.

    Time is measured by the pooled Nelson-Aalen cumulative hazard, on which scale the baseline
    hazard is constant. A period with the event counts whole. Among ties, a lower kind leaves first.
    """
    xp = data.xp
    clock = nelson_aalen(data, kind)
    ends = clock(edges(cuts))
    exits = xp.where(data.kind < kind, clock(data.time, before=True), clock(data.time))
    entries = np.zeros(data.rows) if data.entry is None else clock(data.entry) * (data.entry > 0)
    events = xp.eye(len(cuts) + 1)[xp.searchsorted(cuts, data.time)] * (data.kind == kind)[:, None]
    return events, xp.maximum(events, _shares(entries, exits, ends))


def entry_trials(data: SurvivalData, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same with time run backwards from each person's exit, and their entry as the event."""
    assert data.entry is not None
    clock = entry_clock(data)
    entries = clock(data.entry, before=True)
    exits = clock(data.time, before=True)
    events = np.eye(len(cuts) + 1)[np.searchsorted(cuts, data.entry)] * (data.entry > 0)[:, None]
    return events, np.maximum(events, _shares(entries, exits, clock(edges(cuts))))


def _shares(starts: np.ndarray, stops: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Of each period between the `ends`, that each person's span covers."""
    xp = array_module(stops, ends)
    covered = xp.minimum(stops[:, None], ends[1:]) - xp.maximum(starts[:, None], ends[:-1])
    return covered / xp.maximum(xp.diff(ends), 1e-300)


def overlaps(data: SurvivalData, clock: Callable[..., np.ndarray]) -> np.ndarray:
    """The share of each period's cumulative hazard that falls in each interval."""
    xp = data.xp
    periods = clock(edges(period_cuts(data)))[:, None]
    intervals = clock(edges(data.cuts))
    shared = xp.minimum(periods[1:], intervals[1:]) - xp.maximum(periods[:-1], intervals[:-1])
    return xp.maximum(shared, 0) / xp.maximum(xp.diff(periods, axis=0), 1e-300)
