"""A study's people, with their histories and what each policy would give them."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._support import is_traced
from ...tables import Column, Covariates, Frame, Labels, NotEstimable, Subjects, two_values_of
from ._doses import dose_weights, marks_of


@dataclass(frozen=True, kw_only=True)
class History(Subjects):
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

    def earliest(self, t: int) -> int:
        return earliest_seen(t, self.memory, self.between or ())

    @property
    def ends(self) -> tuple[int, ...]:
        """The periods at which a sequence of regressions begins, to work backwards."""
        return self.horizons or (self.periods - 1,)

    @property
    def observed(self) -> np.ndarray:
        return ~self.lost

    @property
    def two_values(self) -> tuple[float, float] | None:
        """The outcome's values, if it has only two."""
        return (0.0, 1.0) if self.horizons else two_values_of(self.outcome)

    @property
    def rare(self) -> np.ndarray:
        return self.outcome == (self.two_values[1] if self.two_values else np.nan)

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(np.nan_to_num(self.outcome))

    @property
    def baseline(self) -> Covariates:
        return self.history(0, np.arange(self.rows))

    def gaps(self) -> dict[str, pd.Series]:
        """Those who have left are no donors."""
        later = self.later.gaps().items()
        return super().gaps() | {name: one.where(self._present_for(name)) for name, one in later}

    @property
    def _stems(self) -> dict[str, tuple[str, int | float]]:
        """For each column such as x_3, which a long table's x was spread into: x and 3."""
        names = super().column_names
        ends = [
            (name, label) for name in names for label in self.labels if name.endswith(f"_{label}")
        ]
        found = {name: (name.removesuffix(f"_{label}"), label) for name, label in ends}
        return {name: one for name, one in found.items() if one[0] not in names}

    @property
    def column_names(self) -> set[str]:
        return super().column_names | {stem for stem, _ in self._stems.values()}

    def labels_with(self, given: Labels) -> Labels:
        known = self.own_labels.updated(given).described
        by_period = {
            name: known[stem] | {"label": f"{known[stem].get('label', stem)} in period {period}"}
            for name, (stem, period) in self._stems.items()
            if stem in known and name not in known
        }
        return super().labels_with(Labels(by_period).updated(given))

    def relabelled(self, labels: Labels) -> Self:
        pairs = zip(self.treatments, self.choices, strict=True)
        is_binary = self.two_values == (0, 1)
        return dataclasses.replace(
            super().relabelled(labels),
            treatments=tuple(map(labels.name, self.treatments)),
            choices=tuple(own and list(labels.levels(name, own)) for name, own in pairs),
            events=self.labelled_events(labels, self.events) if is_binary else self.events,
        )

    def _present_for(self, name: str) -> np.ndarray:
        """Who was still there when one of the `later` columns was measured."""
        first = [column.source for column in self.later.columns].index(name)
        return self.at_risk(self.stages[first] // 2)

    def _is_dynamic(self, t: int, policy: int) -> bool:
        """Whether people who would have had one level are given different ones."""
        return bool(
            self.choices[t] and np.ptp(self.rules[t, policy, self.at_risk(t)], axis=0).any()
        )

    def count_gaps(self, name: str) -> int:
        if name not in self.later.sources:
            return super().count_gaps(name)
        return int(np.sum(self.later.missing(name) & self._present_for(name)))

    def informants(self) -> list[np.ndarray]:
        """Whoever has left has the mean of those who have not."""
        complete = self.later.without(self.later.gaps())
        columns = [*super().informants(), self.outcome, 1.0 * self.last, 1.0 * self.lost]
        for j in complete.used:
            values = complete.values[:, j]
            present = self._present_for(complete.columns[j].source)
            columns.append(np.where(present, values, values[present].mean()))
        return columns

    def completed(self, donors: Mapping[str, np.ndarray]) -> Self:
        doubts = [
            f"The policy {policy!r} differs between people, and was shown {list(donors)} with "
            "their gaps. If it reads those, make it say what a gap gets, or impute elsewhere and "
            "use kdpe.pool."
            for k, policy in enumerate(self.policies)
            if any(self._is_dynamic(t, k) for t in self.treated)
        ]
        return dataclasses.replace(
            super().completed(donors).annotated(warnings=doubts),
            later=self.later.completed(donors),
            stages=self.stages[self.later.unflagged(donors)],
        )

    @property
    def curve_doses(self) -> np.ndarray:
        """Those that the dose-response curve is projected over. Any that only pad are NaN."""
        if is_traced(self.given):
            return self.xp.where(self.weights > 0, self.given[0], np.nan)
        return self.given[0] if self.dose_weights is None else self.given[0, self.weights > 0]

    def arm_units(self) -> list[int]:
        """For each regime: how many independent units began as it does, and have an outcome."""
        usable = self.observed & (self.weights > 0)
        began = (self.agrees(0, regime) for regime in self.regimes)
        return [self.units_among(usable & rows) for rows in began]

    def within(self, members: np.ndarray, name: str) -> Self:
        """A level that no policy gives need not be there."""
        subgroup = dataclasses.replace(self, weights=self.weights * members)
        subgroup.require_units(f" in the subgroup {name}")
        if self.pairs is None:
            return subgroup
        if not self.weighs_doses:
            text = (
                "This fit was saved by an earlier release, so a subgroup's curve is projected over "
                "everyone's doses. For its own, fit the table again."
            )
            return subgroup.annotated(warnings=[text])
        emphasis = dose_weights(self.given[0], self.pairs, subgroup.weights)
        return dataclasses.replace(subgroup, dose_weights=emphasis)

    def require_units(self, where: str = "") -> None:
        """With one independent unit, a policy's mean would have no standard error."""
        unit = "people" if self.clusters is None else f"clusters of {self.cluster_name!r}"
        for policy, count in zip(self.policies, self.arm_units(), strict=False):
            if count < 2:
                raise NotEstimable(
                    f"Policy {policy!r} needs at least 2 {unit} that begin as it does and have an "
                    f"outcome, and has {count}{where}. Choose a policy nearer to what people "
                    "received, or use more rows."
                )
        if self.pairs is not None and len(np.unique(self.given[0, self.weights > 0])) < 3:
            raise NotEstimable(
                f"There are under three different doses{where}, which give no curve. Use more "
                "rows, or fit again with curve=False."
            )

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

    def assigned(self, t: int, policy: int) -> np.ndarray:
        """Blocks by people: what a policy gives them. The one after the last is the curve."""
        if policy == len(self.policies):
            assert self.pairs is not None
            return self.pairs
        natural = self.given[t].astype(int) if self.choices[t] else 0
        return self.rules[t, policy, np.arange(self.rows), natural][None]

    @property
    def regimes(self) -> range:
        """The policies, and then any curve."""
        curves = 0 if self.pairs is None else 1
        return range(len(self.policies) + curves)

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

    def is_stacked(self, t: int) -> bool:
        """Whether the kernel needs the treatment. Not if each policy has one for each history."""
        if not (levels := self.choices[t]):
            return True
        return len(levels) > 2 and any(self.reads_received(t, k) for k in range(len(self.policies)))

    def blocks(self, t: int, regimes: range | list[int]) -> np.ndarray:
        """What was received, and under it what each of these gives."""
        return self.xp.vstack([self.given[t], *(self.assigned(t, regime) for regime in regimes)])

    def without(self, names: Iterable[Hashable], argument: str) -> Self:
        """A covariate that changes over time may be named too."""
        columns = self.later.columns
        varying = (c for c, stage in zip(columns, self.stages, strict=True) if stage % 2 == 0)
        measured = Covariates(np.zeros((0, 0)), (*self.covariates.columns, *varying))
        unwanted = measured.named(names, argument)
        kept = [column.source not in unwanted for column in columns]
        return dataclasses.replace(
            self,
            covariates=self.covariates.without(unwanted),
            later=self.later.without(unwanted),
            stages=self.stages[kept],
        )

    def history(self, t: int, rows: np.ndarray) -> Covariates:
        """What the learners see of these people before the treatment of a period."""
        first = 2 * self.earliest(t)
        kept = np.flatnonzero((first <= self.stages) & (self.stages <= 2 * t))
        later = self.later.values[rows[:, None], kept]
        values = self.xp.hstack([self.covariates.values[rows], later])
        columns = [*self.covariates.columns, *(self.later.columns[j] for j in kept)]
        varies = np.ones(len(columns)) if is_traced(values) else np.ptp(values, axis=0) > 0
        marked = (c._replace(used=c.used and bool(v)) for c, v in zip(columns, varies, strict=True))
        return Covariates(values, tuple(marked))

    def with_treatment(
        self, t: int, rows: np.ndarray, blocks: np.ndarray, marked: bool = False
    ) -> Covariates:
        """Their history beside each of the `blocks` of treatments in turn, the observed first.

        A dose that is `marked` has an indicator of each of its atoms and bounds.
        """
        name = self.treatments[t]
        levels = self.choices[t]
        history = self.history(t, rows)
        blocks = blocks[:, rows]
        if levels:
            added = {Column(name, "level", level): blocks == k for k, level in enumerate(levels)}
        else:
            added = {Column(name, "number"): blocks}
            if marked and not is_traced(blocks):
                marks = marks_of(name, blocks, history)
                added |= {Column(mark, "number"): on for mark, on in marks.items()}
        repeated = Covariates(self.xp.tile(history.values, (len(blocks), 1)), history.columns)
        return repeated.extended({column: values.ravel() for column, values in added.items()})

    def frames(self) -> dict[str, Frame]:
        frames = {}
        everyone = np.arange(self.rows)
        for t in range(self.periods):
            present = self.at_risk(t)
            rows = self.stand_ins(t)
            blocks = self.blocks(t, self.regimes if self.is_stacked(t) else [])
            if len(blocks) > 1:
                columns = self.with_treatment(t, rows, blocks)
            else:
                columns = self.history(t, rows)
            subjects = np.tile(everyone, len(blocks))
            frames[frame_name(t)] = Frame(
                columns,
                group=np.zeros_like(subjects),
                groups=1,
                subjects=subjects,
                present=present[subjects],
            )
        return frames

    @property
    def kernel_columns(self) -> list[str]:
        stacked = [name for t, name in enumerate(self.treatments) if self.is_stacked(t)]
        seen = self.stages < 2 * self.periods - 1
        later = [
            column.source for column, kept in zip(self.later.columns, seen, strict=True) if kept
        ]
        return list(dict.fromkeys([*self.covariates.sources, *later, *stacked]))


def earliest_seen(t: int, memory: int | None, between: tuple[int, ...]) -> int:
    """The first period that the learners see in period `t`."""
    whole = [k for k in range(t + 1) if k not in between]
    return 0 if memory is None else whole[max(len(whole) - 1 - memory, 0)]


def frame_name(t: int) -> str:
    return f"period{t}"
