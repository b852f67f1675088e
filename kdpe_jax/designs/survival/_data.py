"""A study's table, with each person's time and how it ended."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ...tables import Subjects

FEW_AT_RISK = 10


@dataclass(frozen=True, kw_only=True)
class SurvivalData(Subjects):
    """The subjects, each at risk after `entry` and up to `time`.

    Attributes:
        event: 0 if censored, and otherwise the cause's position in `causes`, counting from 1.
        entry: None if all were at risk from the start, which 0 also means.
        cuts: The time at which each interval but the last ends. Spare ones are infinite.
        at: The times that the user chose for the report.
    """

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None
    causes: tuple[Hashable, ...]
    cuts: np.ndarray
    at: tuple[float, ...]

    @property
    def rare(self) -> np.ndarray:
        return self.event > 0

    @property
    def kind(self) -> np.ndarray:
        """As in `FollowUp`. Censoring at or after the last event hides none, and is set apart."""
        outlasted = self.time >= self.time[self.event > 0].max()
        return np.where(self.event > 0, self.event - 1, len(self.causes) + outlasted)

    @property
    def link_names(self) -> list[str]:
        return [f"hazard of {cause}" for cause in self.causes] if self.causes[1:] else ["hazard"]

    def members(self, arm: int) -> np.ndarray:
        return (self.treatment == arm) & (self.weights > 0)

    def arm_events(self) -> np.ndarray:
        return np.bincount(self.treatment, self.rare & (self.weights > 0))

    def at_risk(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """How many of these `rows` were at risk at each time."""
        gone = np.searchsorted(np.sort(self.time[rows]), times)
        if self.entry is None:
            return np.count_nonzero(rows) - gone
        late = np.sort(self.entry[rows & (self.entry > 0)])
        return np.count_nonzero(rows) - gone - (len(late) - np.searchsorted(late, times))

    def follow_up(self) -> np.ndarray:
        """Each arm's last time, or infinity if its survival is 0 from then on."""
        ends = []
        for rows in map(self.members, range(len(self.levels))):
            last = self.time[rows].max()
            ends.append(math.inf if self.event[rows & (self.time == last)].all() else last)
        return np.array(ends)

    def horizon(self, share: float = 0.0) -> float:
        """The last time at which every arm has ten people at risk, and this `share` of them.

        An arm that never has fifty needs a fifth of the most that it has.
        """
        ends = []
        for rows in map(self.members, range(len(self.levels))):
            count = self.at_risk(rows, times := np.unique(self.time[rows]))
            enough = max(min(FEW_AT_RISK, count.max() / 5), share * count.max())
            ends.append(times[count >= enough][-1])
        return float(min(ends))

    def report_times(self) -> tuple[float, ...]:
        """Those chosen, unless past a subgroup's follow-up, or else a round one."""
        if self.at and max(self.at) <= self.follow_up().min():
            return self.at
        end = self.horizon(0.1)
        if end == 0:
            return (0,)
        unit = 10.0 ** (math.floor(math.log10(end)) - 1)
        time = min(float(f"{math.floor(end / unit + 1e-9) * unit:.2g}"), end)
        return (int(time) if time.is_integer() else time,)
