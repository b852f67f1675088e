"""The columns that a program reads, in the forms that it reads them in."""

import numbers
import re
import types
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..tables import Columns, as_levels, as_numbers, read_outcome, require_same_rows, tidy
from ._labels import Choices, Labels

# In a condition: a column, == or !=, and a label in quotes.
_COMPARED = re.compile(r"""(?:`([^`]*)`|(\w+))\s*[!=]=\s*(['"])(.*?)\3""")


class _Column(NamedTuple):
    """As it was `given`, and by the name of each form that it has been read in."""

    given: pd.Series
    forms: dict[str, np.ndarray]

    def taken(self, rows: np.ndarray) -> "_Column":
        forms = {name: values[rows] for name, values in self.forms.items()}
        return _Column(self.given.iloc[rows].reset_index(drop=True), forms)


class Table:
    """While it has its `source`, it takes a copy of each column that is asked for.

    Attributes:
        events: For each response that is made of two labels, those that its 0 and 1 stand for.
    """

    def __init__(self, source: Columns | None, rows: int) -> None:
        self.source = source
        self.rows = rows
        self.index = source.index if source else None
        self.events: dict[str, tuple[Hashable, ...]] = {}
        self._columns: dict[str, _Column] = {}
        self._keys = {str(name): name for name in source.names} if source else {}

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def _column(self, name: Hashable, role: str) -> _Column:
        if self.source is not None:
            self.source.require(name, role)
            if str(name) not in self._columns:
                self._columns[str(name)] = _Column(self.source[name].copy(), {})
        return self._columns[str(name)]

    def given(self, name: Hashable, role: str = "a column") -> pd.Series:
        return self._column(name, role).given

    def shown(self, name: Hashable) -> np.ndarray:
        """Numbers with NaN for a gap, or else `Labels` with None."""
        given, forms = self._column(name, "law[...]")
        if "values" not in forms:
            values = plain_values(given)
            has_labels = values.dtype == object
            forms["values"] = Labels.of(values, Choices.of(given)) if has_labels else values
        return forms["values"]

    def values(self, name: Hashable) -> np.ndarray:
        return np.asarray(self.shown(name))

    def response(self, name: Hashable) -> np.ndarray:
        """As an outcome: two labels become 0 and 1, unless they are numbers."""
        given, forms = self._column(name, "a response")
        if "response" not in forms:
            is_categorical = isinstance(given.dtype, pd.CategoricalDtype)
            if is_categorical and self.values(name).dtype != object:
                given = pd.Series(self.values(name), name=given.name)
            forms["response"], events = read_outcome(given)
            if events:
                self.events[str(name)] = events
        return forms["response"]

    def by_position(self, given: Any, what: str) -> np.ndarray:
        """Something with an entry for each row, that did not come from the law."""
        require_same_rows(given, self.index, what)
        if isinstance(given, pd.Series) and given.dtype == "boolean":
            given = given.fillna(False).astype(bool)
        return np.asarray(given)

    def condition(self, text: str, caller: types.FrameType | None) -> Any:
        """In `DataFrame.query`'s language. `@name` is looked up in the `caller`."""
        words = {*re.findall(r"`([^`]*)`", text), *re.findall(r"\w+", text)}
        names = self.names if self.source is None else self.source.names
        columns = {str(name): self.given(name) for name in names if str(name) in words}
        for quoted, bare, _, label in _COMPARED.findall(text) if self.source else ():
            if (name := quoted or bare) in columns and columns[name].dtype.kind == "O":
                seen = tuple(columns[name].astype("category").cat.categories)
                Choices(name, seen, is_ordered=False).require(label)
        picked = pd.DataFrame(columns, pd.RangeIndex(self.rows), copy=False).eval(
            text,
            engine="python",
            local_dict=caller.f_locals if caller else {},
            global_dict=caller.f_globals if caller else {},
        )
        if isinstance(picked, pd.Series) and self.index is not None:
            return picked.set_axis(self.index)
        return picked

    def completed(self, donors: Mapping[str, np.ndarray]) -> Columns:
        """The columns that have been read, with some of their values taken from other rows."""
        given = {name: column.given.array for name, column in self._columns.items()}
        taken = {name: given[name].take(rows) for name, rows in donors.items()}
        named = {self._keys.get(name, name): values for name, values in (given | taken).items()}
        return Columns(pd.DataFrame(named, self.index))

    def rearranged(self, names: Collection[str], rows: np.ndarray, others: np.ndarray) -> "Table":
        """With the columns that it `names` at some `rows`, and the rest at some `others`."""
        table = Table(None, self.rows)
        table.index = self.index
        for name, column in self._columns.items():
            table._columns[name] = column.taken(rows if name in names else others)
        return table


def plain_values(given: pd.Series) -> np.ndarray:
    column = tidy(given)
    if (values := as_numbers(column)) is not None:
        return values
    codes, labels = as_levels(column)
    if all(isinstance(label, numbers.Real) for label in labels):
        return np.array([*labels, np.nan], float)[codes]
    return np.array([*labels, None], object)[codes]
