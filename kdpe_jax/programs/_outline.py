"""How one regression is laid out for its queries.

A column that is set to its own levels gives *arms*, each with a flow of its own. Any other that is
set is *shifted*, and each way of shifting it is a *block* of further rows. The first block is the
rows as they are. The columns that no query sets are *kept*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support import OverlapWarning, WarningText, as_level
from ..tables import MOST_ARMS, NotEstimable, first_row, require_within
from ..tables import Labels as ColumnLabels
from ._law import Asked, Query
from ._table import Table

# A number with more values than this is a quantity, which a rule shifts.
_MOST_LEVELS = 10
# With more of the queries than this outside the data, nothing can be said of them.
_MOST_OUTSIDE = 0.5
_HEAP = 0.05


class Outline(NamedTuple):
    """It is saved, and so holds only JSON's types.

    Attributes:
        column: The response's name, unless it is an expression.
        where: Its condition in words, or empty.
        by: The columns that give its arms.
        arms: In words. With no such columns there is one, which is empty.
        blocks: How many there are.
    """

    column: str | None
    on: list[str]
    where: str
    line: int
    by: list[str]
    arms: list[str]
    shifted: list[str]
    blocks: int

    @property
    def kept(self) -> list[str]:
        return [name for name in self.on if name not in (*self.by, *self.shifted)]

    @property
    def response(self) -> str:
        return self.column or f"the expression in line {self.line}"

    def relabelled(self, labels: ColumnLabels) -> "Outline":
        return self._replace(
            column=self.column and labels.term(self.column),
            on=list(map(labels.name, self.on)),
            where=labels.in_condition(self.where),
            by=list(map(labels.name, self.by)),
            arms=list(map(labels.in_condition, self.arms)),
            shifted=list(map(labels.name, self.shifted)),
        )


class Layout(NamedTuple):
    """An arm is -1 where a row has none.

    Attributes:
        moves: For each block but the first, each shifted column's values.
        queries: Each one's block, and each row's arm.
    """

    outline: Outline
    arms: np.ndarray
    moves: list[np.ndarray]
    queries: list[tuple[int, np.ndarray]]
    warnings: list[str]


def layout_of(asked: Asked, queries: list[Query], table: Table, counted: np.ndarray) -> Layout:
    """`counted` are the rows that have weight."""
    records = asked.records & counted
    if not records.any():
        raise NotEstimable(f"The regression in {asked.line} has no rows. Check its condition.")
    moved = [name for name in asked.on if any(name in query.settings for query in queries)]
    columns = {name: table.values(name) for name in moved}
    for name, values in columns.items():
        if (gaps := pd.isna(values) & records).any():
            raise ValueError(
                f"The column {name!r} is set, but is missing in {first_row(gaps)} of the "
                f"regression in {asked.line}. Fill those rows in, or leave them out by where=."
            )
    by = [name for name in moved if _has_levels(name, columns[name][records], queries)]
    shifted = [name for name in moved if name not in by]
    cells = _joined([columns[name] for name in by], table.rows)
    known = cells[records].unique().sort_values()
    remedy = "Set fewer columns of one regression, or merge their levels."
    require_within(len(known), MOST_ARMS, f"combinations of {by} in {asked.line}", remedy)

    def at(query: Query, names: list[str]) -> list[np.ndarray]:
        return [_set(name, columns[name], query) for name in names]

    blocks = [np.array([columns[name] for name in shifted], float)]
    placed = []
    warnings = []
    for query in queries:
        own = np.array(at(query, shifted), float)
        is_same = [np.array_equal(own, block, equal_nan=True) for block in blocks]
        if not any(is_same):
            blocks.append(own)
            for name, values in zip(shifted, own, strict=True):
                warnings += _check_shift(name, values, columns[name][records], query)
        arms = known.get_indexer(_joined(at(query, by), table.rows))
        arms = np.where(np.isnan(own).any(axis=0), -1, arms) if shifted else arms
        if np.all(arms < 0):
            raise NotEstimable(
                f"In {query.line}, no row of the regression has those values of {by} together. "
                "Nothing can be learned there: set them to values that occur."
            )
        placed.append(([*is_same, True].index(True), arms))

    outline = Outline(
        column=asked.column,
        on=asked.on,
        where=asked.where,
        line=asked.line.number,
        by=by,
        arms=[_in_words(by, cell) for cell in known],
        shifted=shifted,
        blocks=len(blocks),
    )
    moves = [values for block in blocks[1:] for values in block]
    return Layout(outline, known.get_indexer(cells), moves, placed, warnings)


def _joined(columns: list[np.ndarray], rows: int) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(columns or [np.zeros(rows)])


def _in_words(names: list[str], cell: tuple) -> str:
    values = (f"{value:g}" if isinstance(value, float) else value for value in cell)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=False))


def _set(name: str, column: np.ndarray, query: Query) -> np.ndarray:
    """A column as a query has it, in the column's own type."""
    values = query.settings.get(name, column)
    if column.dtype != object:
        try:
            values = values.astype(float)
        except ValueError:
            raise ValueError(f"In {query.line}, {name!r} must be set to numbers.") from None
    elif not values.ndim:
        values = np.array(as_level(values.item(), pd.unique(column).tolist()), object)
    return np.broadcast_to(values, len(column)).astype(column.dtype)


def _has_levels(name: str, seen: np.ndarray, queries: list[Query]) -> bool:
    """Whether it is set only to values that are `seen`, of which it has few. Else it is shifted."""
    levels = np.sort(pd.unique(seen))
    setting = [query for query in queries if name in query.settings]
    fixed = [query for query in setting if not query.settings[name].ndim]
    needs_levels = bool(fixed) or seen.dtype == object or len(levels) <= 2
    if fixed and len(levels) > MOST_ARMS:
        raise NotEstimable(
            f"In {fixed[0].line}, {name!r} is set to one of its {len(levels):,} values. So few "
            f"rows have it that no interval is valid. Shift it, as in at({name}=law[{name!r}] + "
            "1), or group it into levels. For a whole curve, use kdpe.fit_dose."
        )
    for query in setting:
        values = _set(name, np.resize(levels, query.settings[name].size or 1), query)
        strange = values[~(pd.Index(values).isin(levels) | pd.isna(values))]
        if len(strange) and needs_levels:
            raise NotEstimable(
                f"In {query.line}, {name!r} is set to {strange.tolist()[0]!r}, which is outside "
                f"the data: the regression's rows have only {levels.tolist()[:20]}."
            )
        if len(strange):
            return False
    return needs_levels or len(levels) <= _MOST_LEVELS


def _check_shift(name: str, values: np.ndarray, seen: np.ndarray, query: Query) -> Iterator[str]:
    values = values[~np.isnan(values)]
    outside = (values < seen.min()) | (seen.max() < values)
    if not len(values) or outside.mean() > _MOST_OUTSIDE:
        raise NotEstimable(
            f"In {query.line}, {name!r} is set outside the data ({seen.min():.4g} to "
            f"{seen.max():.4g}) in most rows, where nothing can be learned. Shift it less."
        )
    distinct, counts = np.unique(values, return_counts=True)
    heap = distinct[counts.argmax()]
    if counts.max() / len(values) > _HEAP + 5 * np.mean(seen == heap):
        text = (
            f"In {query.line}, {name!r} is set to {heap:g} in {counts.max():,} rows, and hardly "
            "any row has that value. The estimate rests on the learner there, and its interval is "
            "too short. Leave those rows as they are, in place of capping them."
        )
        yield WarningText(text, OverlapWarning)
