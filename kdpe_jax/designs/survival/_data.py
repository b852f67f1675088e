"""A study's table, with each person's time and how it ended."""

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._support import ROUND_OFF, totals
from ...tables import Labels, Subjects

_FEW_AT_RISK = 10


class RiskSet(NamedTuple):
    """An arm at each time when someone left, until it first runs empty after having `enough`.

    Attributes:
        empties: Whether nobody was at risk just after.
        start: The first position with `enough`. Only delayed entry puts any before it.
    """

    times: np.ndarray
    people: np.ndarray
    events: np.ndarray
    empties: np.ndarray
    needed: float
    start: int

    @property
    def enough(self) -> np.ndarray:
        return self.people >= self.needed


@dataclass(frozen=True, kw_only=True)
class SurvivalData(Subjects):
    """The subjects, each at risk after `entry` and up to `time`.

    Attributes:
        event: 0 if censored, and otherwise the cause's position in `causes`, counting from 1.
        entry: None if all were at risk from the start, which 0 also means.
        cuts: The time at which each interval but the last ends. Spare ones are infinite.
        at: The report's times, which subgroups share.
        in_days: Whether the times came as dates or lengths of time, and so are known to be days.
    """

    structure: ClassVar[tuple[str, ...]] = (*Subjects.structure, "exits")
    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None
    causes: tuple[Hashable, ...]
    cuts: np.ndarray
    at: tuple[float, ...]
    in_days: bool = False

    @property
    def rare(self) -> np.ndarray:
        return self.event > 0

    def relabelled(self, labels: Labels) -> Self:
        causes = labels.levels(self.roles["event"], self.causes)
        return dataclasses.replace(super().relabelled(labels), causes=causes)

    def informants(self) -> list[np.ndarray]:
        """Each cause's indicator, and its Nelson-Aalen hazard while at risk (White and Royston,
        2009). Censoring counts as one more cause.
        """
        entry = np.zeros(self.rows) if self.entry is None else self.entry
        times, place = np.unique(self.time, return_inverse=True)
        left = np.searchsorted(np.sort(self.time), times)
        at_risk = np.maximum(np.searchsorted(np.sort(entry), times, side="right") - left, 1)
        entered = np.searchsorted(times, entry)
        columns = super().informants()
        for cause in range(len(self.causes) + 1):
            has_it = 1.0 * (self.event == cause)
            hazard = np.append(0, np.cumsum(np.bincount(place, has_it) / at_risk))
            columns += [has_it, hazard[place + 1] - hazard[entered]]
        return columns

    @property
    def kind(self) -> np.ndarray:
        """As in `FollowUp`. Censoring at or after the last event hides none, and is set apart."""
        outlasted = self.time >= self.xp.max(self.time, where=self.event > 0, initial=0)
        return self.xp.where(self.event > 0, self.event - 1, len(self.causes) + outlasted)

    @property
    def exits(self) -> np.ndarray:
        """How many who count left by each `kind`."""
        return totals(self.kind, self.weights > 0, len(self.causes) + 2)

    @property
    def is_censored(self) -> bool:
        """Whether anyone who counts was, before the last event."""
        return bool(self.exits[len(self.causes)])

    @property
    def hazard_names(self) -> list[str]:
        if len(self.causes) > 1:
            return [f"hazard ({cause})" for cause in self.causes]
        return ["hazard"]

    @property
    def ends(self) -> np.ndarray:
        """The last time of an event in each interval that has one."""
        last = self.time[self.rare].max()
        return np.append(self.cuts[self.cuts < last], last)

    def members(self, arm: int) -> np.ndarray:
        return (self.treatment == arm) & (self.weights > 0)

    def arm_events(self) -> np.ndarray:
        return totals(self.treatment, 1.0 * self.rare * (self.weights > 0), len(self.levels))

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(self.rare * 1.0)

    def at_risk(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How many of these `rows` were at risk at each time t: those with entry < t <= time."""
        xp = self.xp
        gone = xp.searchsorted(xp.sort(xp.where(rows, self.time, np.inf)), times)
        if self.entry is None:
            return xp.count_nonzero(rows) - gone
        late = np.sort(self.entry[rows & (self.entry > 0)])
        yet_to_enter = len(late) - np.searchsorted(late, times)
        return np.count_nonzero(rows) - gone - yet_to_enter

    def risk_set(self, arm: int) -> RiskSet:
        rows = self.members(arm)
        times, place = np.unique(self.time[rows], return_inverse=True)
        count = self.at_risk(rows, times)
        events = np.bincount(place, self.rare[rows])
        # An arm that never has fifty at risk needs a fifth of the most that it has.
        needed = min(_FEW_AT_RISK, count.max() / 5)
        empties = self.at_risk(rows, np.nextafter(times, np.inf)) == 0
        start = int(np.argmax(count >= needed))
        end = start + int(empties[start:].argmax()) + 1
        return RiskSet(
            times=times[:end],
            people=count[:end],
            events=events[:end],
            empties=empties[:end],
            needed=needed,
            start=start,
        )

    def follow_up(self) -> np.ndarray:
        """The end of each arm's risk set, or infinity if its last people all had an event."""
        xp = self.xp
        ends = []
        if self.entry is None:
            for members in map(self.members, range(len(self.levels))):
                last = xp.max(self.time, where=members, initial=0)
                is_censored = (members & (self.time == last) & ~self.rare).any()
                ends.append(xp.where(is_censored, last, math.inf))
            return xp.array(ends)
        for arm, risk in enumerate(map(self.risk_set, range(len(self.levels)))):
            last = risk.times[-1] == self.time[self.members(arm)].max()
            ends.append(math.inf if last and risk.events[-1] == risk.people[-1] else risk.times[-1])
        return np.array(ends)

    def horizon(self, share: float = 0.0) -> float:
        """The last time at which every arm has enough people at risk, and this `share` of them."""
        risks = map(self.risk_set, range(len(self.levels)))
        return float(
            min(r.times[r.enough & (r.people >= share * r.people.max())][-1] for r in risks)
        )

    def report_times(self) -> tuple[float, ...]:
        """`at`, or a round time if none is given or a subgroup's follow-up ends before it."""
        if self.at and max(self.at) <= self.follow_up().min() * (1 + ROUND_OFF):
            return self.at
        end = self.horizon(share=0.1)
        if end == 0:
            return (0,)
        # It is rounded down to two significant digits, or more if that would lose most follow-up.
        began = 0 if self.entry is None else self.entry.min()
        digits = 2 + (math.floor(math.log10(end / (end - began))) if end > began else 0)
        unit = 10.0 ** (math.floor(math.log10(end)) + 1 - digits)
        time = min(float(f"{math.floor(end / unit + 1e-9) * unit:.{digits}g}"), end)
        return (int(time) if time.is_integer() else time,)
