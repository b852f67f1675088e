"""The intervals of time, and a study laid out on them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, tally
from ...models import FollowUp
from ._data import SurvivalData


def choose_cuts(data: SurvivalData, intervals: int) -> np.ndarray:
    """Ends of intervals that share the events and the cumulative hazard about evenly.

    The second keeps each hazard small where few people are left. If there are few enough times of
    events, each has its own interval.
    """
    xp = data.xp
    counted = data.weights > 0
    times, events = tally(data.time, counted & (data.event > 0))
    hazard = events / (data.at_risk(counted, times) + 10)
    progress = xp.cumsum(0.6 * events / events.sum() + 0.4 * hazard / hazard.sum())
    wanted = np.arange(1, intervals + 1) / intervals - 1e-9
    count = xp.count_nonzero(events)
    chosen = xp.where(count > intervals, xp.searchsorted(progress, wanted), np.arange(intervals))
    ends = xp.append(times, np.inf)[xp.minimum(chosen, count)]
    ends = xp.sort(xp.where(xp.diff(chosen, prepend=-1) > 0, ends, np.inf))
    return xp.where(xp.isfinite(ends[1:]), ends[:-1], np.inf)


def edges(cuts: np.ndarray) -> np.ndarray:
    return array_module(cuts).pad(cuts, 1, constant_values=(-np.inf, np.inf))


def nelson_aalen(data: SurvivalData, kind: int) -> Callable[..., np.ndarray]:
    """Everyone's cumulative hazard of one kind, t -> sum_{s <= t} events(s) / at risk(s).

    It is a clock for the learners, so weights and ties need no care. With `before`, it leaves
    out what happens at the time itself.
    """
    everyone = np.arange(data.rows) < data.count
    times, events = tally(data.time, everyone & (data.kind == kind))
    return _clock(times, events / data.xp.maximum(data.at_risk(everyone, times), 1))


def entry_clock(data: SurvivalData) -> Callable[..., np.ndarray]:
    """The same for late entries, with time run backwards: of those at risk just after a time, the
    share who entered at it. It owes nothing to the hazards of events.
    """
    assert data.entry is not None
    times, entries = np.unique(data.entry[data.entry > 0], return_counts=True)
    at_risk = data.at_risk(np.ones(data.rows, bool), np.nextafter(times, np.inf))
    return _clock(times, entries / at_risk)


def _clock(times: np.ndarray, steps: np.ndarray) -> Callable[..., np.ndarray]:
    xp = array_module(steps)
    total = xp.append(0.0, xp.cumsum(steps))

    def at(time: np.ndarray, before: bool = False) -> np.ndarray:
        return total[xp.searchsorted(times, time, side="left" if before else "right")]

    return at


def follow_up_of(data: SurvivalData, rows: int, defaults: Defaults) -> FollowUp:
    """Padded to this many `rows`, which alone decides its shapes."""
    xp = data.xp

    def pad(values: np.ndarray, size: int = rows) -> np.ndarray:
        return xp.pad(values, (0, size - len(values)), mode="edge")

    times = tally(xp.append(0.0, data.time), np.ones(data.rows + 1, bool))[0]
    entry = None
    if data.entry is not None:
        entry = pad(np.searchsorted(times, data.entry, side="right") * (data.entry > 0))
    leaving = pad(xp.searchsorted(times, data.time))
    times = pad(xp.minimum(times, data.time.max()), rows + 1)
    used = xp.isfinite(data.cuts).sum() + 1
    rank = np.arange(len(data.cuts) + 1)[:, None]
    # The kernel on time is the cosine basis of the interval's rank r among K: a constant, then
    # sqrt(2) cos(pi j (r + 1/2) / K), each times its amplitude.
    amplitudes = np.array(defaults.time_amplitudes)
    order = np.arange(len(amplitudes))
    waves = xp.cos(np.pi * order * (rank + 0.5) / used) * np.where(order, 2**0.5, 1)
    # Typed loosely, for the fields are annotated as JAX's arrays.
    arrays: dict[str, Any] = {
        "arm": pad(data.treatment),
        "kind": pad(data.kind),
        "exit": leaving,
        "entry": entry,
        "times": times,
        "interval": xp.searchsorted(data.cuts, times),
        "basis": waves * amplitudes * (order < used),
        "marks": (np.array(defaults.time_marks) * used).astype(int),
    }
    return FollowUp(**arrays, arms=len(data.levels), causes=len(data.causes), defaults=defaults)
