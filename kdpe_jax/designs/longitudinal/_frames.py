"""The columns that the learners and the kernel see in each period."""

import dataclasses
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._support import is_traced
from ...tables import Column, Covariates, Frame
from ._doses import marks_of
from ._periods import AbstractPeriods


@dataclass(frozen=True, kw_only=True)
class AbstractFramed(AbstractPeriods):
    def earliest(self, t: int) -> int:
        return earliest_seen(t, self.memory, self.between or ())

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

    @property
    def baseline(self) -> Covariates:
        return self.history(0, np.arange(self.rows))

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

    def is_stacked(self, t: int) -> bool:
        """Whether the kernel needs the treatment. Not if each policy has one for each history."""
        if not (levels := self.choices[t]):
            return True
        return len(levels) > 2 and any(self.reads_received(t, k) for k in range(len(self.policies)))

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
