"""A table, with the regressions that a program asks of it."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..tables import (
    Columns,
    Covariates,
    Frame,
    Labels,
    NotEstimable,
    Subjects,
    two_values_of,
)
from ._outline import Outline
from ._program import Program


@dataclass(frozen=True, kw_only=True)
class Programmed(Subjects):
    """Its `covariates` are the columns that every regression keeps, and so may define a subgroup.
    Its arms, which only spread the folds, are those of the first regression that has some.

    Attributes:
        read_again: Gives the same for another copy of the table.
        name: The function's.
        shapes: Of what it returns.
        inputs: Every column that a regression is on, but those that give it arms.
        regressions: Each one's `Outline`.
        records: Regressions by subjects, like their `arms`.
        moves: The `moves` of each regression's `Layout` in turn.
        queries: Each one's regression and block. `query_arms` is those by subjects.
        outcome: The first regression's response, if that is a column.
        doubts: The warnings about the function itself, which every estimate repeats.
    """

    unsaved: ClassVar[tuple[str, ...]] = ("program", "read_again")
    program: Program | None
    read_again: Callable[[Columns], "Programmed"] | None = None
    name: str
    shapes: Sequence[Any]
    inputs: Covariates
    regressions: Sequence[Any]
    records: np.ndarray
    arms: np.ndarray
    moves: np.ndarray
    queries: Sequence[Any]
    query_arms: np.ndarray
    outcome: np.ndarray
    doubts: Sequence[str]

    @property
    def outlines(self) -> list[Outline]:
        return [Outline(*fields) for fields in self.regressions]

    def live(self) -> Program:
        if self.program is None:
            raise ValueError(
                "That needs the parameter's function, and a fit that was saved or pickled holds "
                "only its numbers. Fit it again with kdpe.fit_parameter."
            )
        return self.program

    def members(self, regression: int, arm: int) -> np.ndarray:
        return self.records[regression] & (self.arms[regression] == arm)

    def queries_of(self, regression: int) -> list[int]:
        return [q for q, (own, _) in enumerate(self.queries) if own == regression]

    def arms_read(self, regression: int) -> list[int]:
        arms = np.unique(self.query_arms[self.queries_of(regression)])
        return arms[arms >= 0].tolist()

    def fitted(self, means: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each query's values, from the first regressions' `means`: blocks by subjects by arms."""
        values = []
        for (regression, block), arms in zip(self.queries, self.query_arms, strict=True):
            is_known = regression < len(means)
            own = means[regression][block, np.arange(self.rows), arms] if is_known else np.nan
            values.append(np.where(arms >= 0, own, np.nan))
        return values

    def columns(self, names: Iterable[str]) -> Covariates:
        return self.inputs.without(set(self.inputs.sources) - set(names))

    def shifted(self, regression: int) -> np.ndarray:
        """Blocks by its shifted columns by subjects. A gap has the imputed value."""
        outlines = self.outlines
        own = outlines[regression]
        start = sum((one.blocks - 1) * len(one.shifted) for one in outlines[:regression])
        moves = self.moves[start : start + (own.blocks - 1) * len(own.shifted)]
        given = np.array([self.inputs.decoded(name).to_numpy(float) for name in own.shifted])
        moves = moves.reshape(own.blocks - 1, *given.shape)
        return np.concatenate([given[None], np.where(np.isnan(moves), given, moves)])

    def frame_name(self, regression: int) -> str:
        """Regressions with the same columns and no further blocks share a frame."""
        kinds = [(set(one.kept), one.shifted and k + 1) for k, one in enumerate(self.outlines)]
        return f"regression {kinds.index(kinds[regression]) + 1}"

    def frame(self, regression: int) -> Frame:
        outline = self.outlines[regression]
        columns = self.columns([*outline.kept, *outline.shifted])
        if not outline.shifted:
            return Frame(columns, np.zeros(self.rows, int), 1)
        values = np.tile(columns.values, (outline.blocks, 1))
        by_column = np.moveaxis(self.shifted(regression), 1, 0)
        for name, blocks in zip(outline.shifted, by_column, strict=True):
            values[:, [column.name for column in columns.columns].index(name)] = blocks.ravel()
        rows = np.arange(len(values))
        stacked = Covariates(values, columns.columns)
        return Frame(stacked, 0 * rows, 1, subjects=rows % self.rows, present=rows < self.rows)

    def frames(self) -> dict[str, Frame]:
        firsts = {self.frame_name(k): k for k in reversed(range(len(self.regressions)))}
        return {name: self.frame(k) for name, k in reversed(firsts.items())}

    @property
    def arm_name(self) -> str:
        return self.roles.get("treatment", "the rows")

    @property
    def observed(self) -> np.ndarray:
        return self.records[0]

    @property
    def rare(self) -> np.ndarray:
        ends = two_values_of(self.outcome[self.observed])
        return self.outcome == (ends[1] if ends else np.nan)

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(self.outcome)

    @property
    def baseline(self) -> Covariates:
        return self.inputs

    def arm_units(self) -> list[int]:
        """Of each regression's arms that are read."""
        places = [(k, arm) for k in range(len(self.regressions)) for arm in self.arms_read(k)]
        return [self.units_among(self.members(*place) & (self.weights > 0)) for place in places]

    def within(self, members: np.ndarray, name: str) -> Self:
        restricted = dataclasses.replace(self, weights=self.weights * members)
        restricted.require_records(f" within the subgroup {name}")
        return restricted

    def without(self, names: Iterable[Hashable], argument: str) -> Self:
        fewer = super().without(names, argument)
        unwanted = set(self.covariates.sources) - set(fewer.covariates.sources)
        return dataclasses.replace(fewer, inputs=self.inputs.without(unwanted))

    def gaps(self) -> dict[str, pd.Series]:
        """A column that is moved is a treatment, and one that is a response has its own model."""
        others = {name for one in self.outlines for name in (one.column, *one.shifted)}
        return {name: column for name, column in self.inputs.gaps().items() if name not in others}

    def informants(self) -> list[np.ndarray]:
        table = self.live().table
        responses = [table.response(one.column) for one in self.outlines if one.column is not None]
        inputs = self.inputs.without(self.gaps()).matrix()
        return [*super().informants(), *inputs.T, *responses, *(1.0 * self.arms)]

    def completed(self, donors: Mapping[str, np.ndarray]) -> Self:
        """A user's function is recorded again, for its conditions may read what was imputed."""
        done = dataclasses.replace(super().completed(donors), inputs=self.inputs.completed(donors))
        if self.program is None or self.read_again is None:
            return done
        again = self.read_again(self.program.table.completed(donors))
        own = {field.name for field in dataclasses.fields(Programmed)}
        own -= {field.name for field in dataclasses.fields(Subjects)} - {"covariates"}
        warnings = [text for text in done.warnings if text not in self.doubts]
        fields = {name: getattr(again, name) for name in own}
        return dataclasses.replace(done, **fields, warnings=(*warnings, *again.doubts))

    @property
    def column_names(self) -> set[str]:
        used = ([one.column, *one.on] for one in self.outlines)
        return super().column_names | {name for names in used for name in names if name}

    def relabelled(self, labels: Labels) -> Self:
        outlines = [outline.relabelled(labels) for outline in self.outlines]
        return dataclasses.replace(super().relabelled(labels), regressions=outlines)

    def describe(self, regression: int, arm: int | None = None) -> str:
        """Such as "y where a = 1"."""
        outline = self.outlines[regression]
        conditions = filter(None, [outline.where, "" if arm is None else outline.arms[arm]])
        return " where ".join(filter(None, [outline.response, " and ".join(conditions)]))

    def require_records(self, where: str = "") -> None:
        """Each needs two: one to learn from while the other is held out."""
        for k in range(len(self.regressions)):
            for arm in self.arms_read(k):
                if (count := self.units_among(self.members(k, arm) & (self.weights > 0))) < 2:
                    unit = "row" if self.clusters is None else "cluster"
                    raise NotEstimable(
                        f"The regression of {self.describe(k, arm)} has {count} {unit}{where}, and "
                        "needs at least 2. Merge levels, or use more rows."
                    )
