"""A study by period: who is still there, and what each policy would give them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._support import is_traced
from ...tables import Covariates, Subjects


@dataclass(frozen=True, kw_only=True)
class AbstractPeriods(Subjects):
    """`covariates` are the baseline's, and `treatment` is the first if it has levels.

    Periods are counted from 0. Where a person has left, the arrays hold another's values.

    Attributes:
        labels: What each period is called.
        treatments: Each period's column, and `choices` its levels, or None for a dose. A period
            with no treatment repeats the last column's name, and has one level.
        between: The periods that are only a step between two others, in which people are lost.
        later: Each period's covariates and then its treatment, encoded.
        stages: For each of those columns, twice its period, plus 1 if it is the treatment's.
        memory: How many past periods the learners see, or None for all.
        last: The last period in which each person was treated.
        lost: Whether they were censored in it.
        outcome: Theirs, or 1 for the event and 0 for any other end. NaN if they were lost.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
        horizons: The periods by which there is a risk. Empty for an outcome at the end.
        given: Periods by people: the dose received, or the level's position.
        rules: Periods by policies by people by levels: the position that the policy gives to
            someone who would have received that level, or in the first place its dose.
        pairs: Strata by people: the doses at which a dose-response curve is read.
        dose_weights: In a subgroup, what makes the doses received, and then each stratum of the
            pairs, stand for its own doses.
        weighs_doses: Whether a subgroup gets those. In a fit that release 0.2 saved it does not.
    """

    structure: ClassVar[tuple[str, ...]] = (
        *Subjects.structure,
        "two_values",
        "is_natural",
        "reads_received",
        "count_lost",
    )
    policies: tuple[Hashable, ...]
    labels: tuple[int | float, ...]
    treatments: tuple[str, ...]
    choices: tuple[list[Any] | None, ...]
    later: Covariates
    stages: np.ndarray
    memory: int | None
    last: np.ndarray
    lost: np.ndarray
    outcome: np.ndarray
    events: tuple[Hashable, ...] | None
    horizons: tuple[int, ...]
    given: np.ndarray
    rules: np.ndarray
    pairs: np.ndarray | None
    dose_weights: np.ndarray | None = None
    weighs_doses: bool = True
    between: tuple[int, ...] | None = None

    @property
    def periods(self) -> int:
        return len(self.labels)

    @property
    def treated(self) -> list[int]:
        """The periods that have a treatment."""
        return [self.treatments.index(name) for name in dict.fromkeys(self.treatments)]

    @property
    def ends(self) -> tuple[int, ...]:
        """The periods at which a sequence of regressions begins, to work backwards."""
        return self.horizons or (self.periods - 1,)

    def at_risk(self, t: int) -> np.ndarray:
        return self.last >= t

    def rows_at(self, t: int) -> np.ndarray:
        """The rows of those at risk. Traced, their number is unknown, so these are all the rows."""
        return np.arange(self.rows) if is_traced(self.last) else np.flatnonzero(self.at_risk(t))

    def count_lost(self, t: int) -> int:
        return int(np.sum(self.at_risk(t) & ~self.seen(t)))

    def seen(self, t: int) -> np.ndarray:
        """Who was at risk in a period, and not censored in it."""
        return self.last >= t + self.lost

    def stand_ins(self, t: int) -> np.ndarray:
        """A row for each person: their own, or if they have left, that of someone at risk."""
        at_risk = self.at_risk(t)
        return self.xp.where(at_risk, np.arange(self.rows), at_risk.argmax())

    @property
    def regimes(self) -> range:
        """The policies, and then any curve."""
        curves = 0 if self.pairs is None else 1
        return range(len(self.policies) + curves)

    def assigned(self, t: int, policy: int) -> np.ndarray:
        """Blocks by people: what a policy gives them. The one after the last is the curve."""
        if policy == len(self.policies):
            assert self.pairs is not None
            return self.pairs
        natural = self.given[t].astype(int) if self.choices[t] else 0
        return self.rules[t, policy, np.arange(self.rows), natural][None]

    def is_natural(self, t: int, policy: int) -> bool:
        """Whether it leaves everyone with what they would have received."""
        if levels := self.choices[t]:
            return bool(np.all(self.rules[t, policy, :, : len(levels)] == np.arange(len(levels))))
        return bool(np.all(self.assigned(t, policy) == self.given[t]))

    def agrees(self, t: int, policy: int) -> np.ndarray:
        """Who received in this period something that the policy could have given them."""
        if levels := self.choices[t]:
            return (self.rules[t, policy, :, : len(levels)] == self.given[t, :, None]).any(axis=1)
        return np.ones(self.rows, bool)

    def followers(self, policy: int) -> np.ndarray:
        """Periods by people: who is at risk, and has agreed with the policy up to then."""
        steps = [self.agrees(t, policy) & self.at_risk(t) for t in range(self.periods)]
        return np.logical_and.accumulate(steps)

    def reads_received(self, t: int, policy: int) -> bool:
        """Whether the level that it gives depends on the one that would have been received."""
        return bool(np.ptp(self.rules[t, policy, :, : len(self.choices[t] or ())], axis=1).any())

    def _is_dynamic(self, t: int, policy: int) -> bool:
        """Whether people who would have had one level are given different ones."""
        return bool(
            self.choices[t] and np.ptp(self.rules[t, policy, self.at_risk(t)], axis=0).any()
        )

    def blocks(self, t: int, regimes: range | list[int]) -> np.ndarray:
        """What was received, and under it what each of these gives."""
        return self.xp.vstack([self.given[t], *(self.assigned(t, regime) for regime in regimes)])
