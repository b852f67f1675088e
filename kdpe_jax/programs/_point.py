"""A program at some fitted values: what it computes, and how each row depends on them."""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..tables import NotEstimable, first_row
from ._data import Programmed
from ._lines import Line
from ._program import Partials, Program, Run
from ._recording import are_same


class Point(NamedTuple):
    """`fitted` and `partials` have an entry for each query. The `weights` sum to 1."""

    program: Program
    weights: np.ndarray
    fitted: list[np.ndarray]
    run: Run
    partials: list[Partials]

    @classmethod
    def at(cls, data: Programmed, means: Sequence[np.ndarray]) -> "Point":
        """Each regression's `means` are blocks by subjects by arms."""
        program = data.live()
        weights = data.weights / data.weights.sum()
        fitted = data.fitted(means)
        run = program.run(weights, fitted)
        for mean in run.means:
            if not weights @ mean.where:
                raise NotEstimable(f"The mean in {mean.line} has no rows. Check its condition.")
            require_numbers(mean.rows, mean.where, mean.line)
        if not np.isfinite(run.entries).all():
            raise NotEstimable(
                f"The parameter is not finite, though its means are: {run.averages[:8]}. Check "
                "that it does not divide by 0, or take the logarithm or the root of too little."
            )
        partials = [program.partials(weights, fitted, run.averages, q) for q in range(len(fitted))]
        for one in partials:
            for mean, rows in zip(run.means, one.means, strict=True):
                require_numbers(rows, mean.where, mean.line, "derivative")
            for k, (asked, rows) in enumerate(zip(run.regressions, one.responses, strict=True)):
                require_numbers(asked.response, data.records[k], asked.line)
                require_numbers(rows, data.records[k], asked.line, "derivative")
        return cls(program, weights, fitted, run, partials)


def require_numbers(
    rows: np.ndarray, counted: np.ndarray, line: Line, what: str = "expression"
) -> None:
    is_finite = np.isfinite(rows).reshape(len(rows), -1).all(axis=1)
    if (broken := counted & ~is_finite).any():
        raise NotEstimable(
            f"In {line}, the {what} is not finite in {first_row(broken)}. If a column has gaps "
            "there, or a regression has no such rows, leave them out by where=. Otherwise look for "
            "a division by 0, or a logarithm or a root of too little."
        )


class Shuffled:
    """Tells which of a point's arrays are functions of some columns alone.

    Those columns are shuffled together, and everything else in another order. Such an array is then
    shuffled as they were, and no other is.
    """

    def __init__(self, point: Point, names: Collection[str]) -> None:
        rng = np.random.default_rng(0)
        self._point = point
        self._names = set(names)
        self._order = rng.permutation(len(point.weights))
        self._others = rng.permutation(len(point.weights))
        table = point.program.table.rearranged(names, self._order, self._others)
        self._program = point.program._replace(table=table)
        self._run = self._program.run(point.weights, point.fitted, self._held)

    def _held(self, place: slice, _: object) -> np.ndarray:
        return self._point.run.averages[place]

    def _follows(self, own: np.ndarray, shuffled: np.ndarray) -> bool:
        return are_same(own[self._order] if own.ndim else own, shuffled)

    def knows_settings(self, query: int, names: Collection[str]) -> bool:
        """Whether these columns are known, as a query has them."""
        own, shuffled = (run.queries[query].settings for run in (self._point.run, self._run))
        return all(
            self._follows(own[name], shuffled[name]) if name in own else name in self._names
            for name in names
        )

    def knows_step(self, query: int, name: str) -> bool:
        """Whether it is known how far a query shifts a column."""
        runs = (self._point.run, self._point.program), (self._run, self._program)
        columns = [(run.queries[query].settings, own.table.values(name)) for run, own in runs]
        return self._follows(*(settings.get(name, given) - given for settings, given in columns))

    def knows_records(self, regression: int) -> bool:
        runs = self._point.run, self._run
        return self._follows(*(run.regressions[regression].records for run in runs))

    def knows_where(self, mean: int) -> bool:
        return self._follows(*(run.means[mean].where for run in (self._point.run, self._run)))

    @functools.cached_property
    def _fitted(self) -> list[np.ndarray]:
        run = self._point.run
        values = []
        for q, (query, own) in enumerate(zip(run.queries, self._point.fitted, strict=True)):
            is_known = self.knows_settings(q, run.regressions[query.regression].on)
            values.append(own[self._order if is_known else self._others])
        return values

    def knows_partials(self, query: int) -> tuple[list[bool], list[bool]]:
        """Of each response, and of each mean."""
        point = self._point
        own = point.partials[query]
        other = self._program.partials(point.weights, self._fitted, point.run.averages, query)
        return (
            list(map(self._follows, own.responses, other.responses)),
            list(map(self._follows, own.means, other.means)),
        )
