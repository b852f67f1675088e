"""Any supported kind of table, as pandas columns indexed by position."""

import difflib
import sys
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._support import folded
from ._limits import require_row_count
from ._values import as_categorical

_FOR_PANDAS = (list, tuple, pd.Index, pd.api.extensions.ExtensionArray)


class Columns:
    """A table whose columns are converted when asked for, so unused ones cost nothing.

    Attributes:
        index: The row labels of a pandas table, or of a mapping's Series.
        labels: The columns of an Arrow table that were a pandas table's index.
        attrs: What a pandas table says of itself, such as its columns' labels.
        called: The argument that it was given as, for messages.
    """

    called = "table"
    attrs: Mapping[Any, Any] = types.MappingProxyType({})

    def __init__(self, table: Any, called: str = "table") -> None:
        self.called = called
        self.names: list[Any]
        self.index: pd.Index | None = None
        self.labels: list[str] = []
        if isinstance(table, pd.DataFrame):
            self.names = list(table.columns)
            self.rows = len(table)
            self.index = table.index
            self.attrs = table.attrs
        elif isinstance(table, Mapping):
            self.names = list(table)
            self.rows = _common_length(table)
            self.index = _common_index(table)
        elif _is_arrow(table) and hasattr(table, "column_names"):
            self.names = list(table.column_names)
            self.rows = len(table)
            stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
            self.labels = [name for name in stored if isinstance(name, str)]
        else:
            try:
                table = nw.from_native(table, eager_only=True)
            except TypeError:
                raise TypeError(
                    f"{called} must be a pandas, polars or Arrow table, or a mapping of column "
                    f"names to arrays; got {type(table).__name__}. Read a file, or collect a lazy "
                    "frame, first."
                ) from None
            self.names = list(table.columns)
            self.rows = len(table)
        self._table = table

    def require(self, name: Hashable, role: str) -> None:
        if not isinstance(name, Hashable) or isinstance(name, pd.Series):
            raise TypeError(f"{role} must be a column's name; got a {type(name).__name__}.")
        if name not in self.names:
            spelt = {folded(n): n for n in self.names}
            close = [spelt[n] for n in difflib.get_close_matches(folded(name), spelt, n=1)]
            shown = ", ".join(repr(n) for n in self.names[:12])
            if len(self.names) > 12:
                shown += ", ..."
            remedy = f"Did you mean {close[0]!r}?" if close else f"Its columns are {shown}."
            if self.index is not None and name is not None and name in self.index.names:
                remedy = "It is in the index, so pass table.reset_index()."
            raise ValueError(f"The {self.called} has no column {name!r}, given as {role}. {remedy}")
        if self.names.count(name) > 1:
            raise ValueError(
                f"The {self.called} has more than one column named {name!r}. Rename them."
            )

    def require_rows(self) -> None:
        require_row_count(self.rows)
        if not self.rows:
            raise ValueError(f"The {self.called} has no rows.")

    def __getitem__(self, name: Any) -> pd.Series:
        column = self._table[name]
        if isinstance(column, pd.Series) and isinstance(column.dtype, pd.ArrowDtype):
            stored: Any = column.array
            if _is_dictionary(stored.__arrow_array__()):
                column = stored.__arrow_array__()
        if isinstance(column, pd.Series):
            column = column.reset_index(drop=True)
        elif _is_arrow(column):
            column = _from_arrow(column, was_categorical=_was_categorical(self._table, name))
        elif np.ma.isMaskedArray(column) or isinstance(column, _FOR_PANDAS):
            column = pd.Series(column, copy=True).reset_index(drop=True)
        else:
            native = nw.from_native(column, series_only=True, pass_through=True)
            is_series = isinstance(native, nw.Series)
            column = _from_narwhals(native) if is_series else pd.Series(np.array(column))
        return column.rename(str(name))


class Derived(Columns):
    """A table with some columns `changed` or added, and then with only some of its `rows`.

    The `spent` columns have served their role, and so are not covariates by default.
    """

    def __init__(
        self,
        table: Columns,
        changed: Mapping[Any, Any],
        *,
        spent: Iterable[Any] = (),
        rows: np.ndarray | None = None,
    ) -> None:
        self.names = [*table.names, *(name for name in changed if name not in table.names)]
        self.rows = table.rows if rows is None else len(rows)
        self.index = table.index if rows is None else None
        self.labels = [*table.labels, *spent]
        self.called = table.called
        self._table = table
        self._changed = changed
        self._kept = slice(None) if rows is None else rows

    def __getitem__(self, name: Any) -> pd.Series:
        column = pd.Series(self._changed[name]) if name in self._changed else self._table[name]
        return column.iloc[self._kept].reset_index(drop=True).rename(str(name))


def _is_arrow(thing: object) -> bool:
    return type(thing).__module__.partition(".")[0] == "pyarrow"


def _is_dictionary(column: Any) -> bool:
    return hasattr(column.type, "index_type")


def _was_categorical(table: Any, name: str) -> bool:
    """Whether an Arrow table records that a column was a pandas categorical or an R factor."""
    if not _is_arrow(table):
        return False
    if b"r" in (table.schema.metadata or {}):
        return _is_dictionary(table[name])
    columns = (table.schema.pandas_metadata or {}).get("columns", ())
    return any(c["field_name"] == name and c["pandas_type"] == "categorical" for c in columns)


def _from_arrow(column: Any, was_categorical: bool) -> pd.Series:
    """A dictionary's order is the user's only if it is marked as ordered, or came from pandas or R.

    Otherwise it is an accident of which row came first. Parquet keeps no dictionary of numbers.
    """
    if _is_dictionary(column):
        arrow = sys.modules["pyarrow"]
        kind = column.type  # Older releases need signed indices.
        signed = arrow.dictionary(arrow.int32(), kind.value_type, kind.ordered)
        values = pd.Series(column.cast(signed).to_pandas())
        return values if was_categorical or kind.ordered else as_categorical(values)
    exact = column.null_count and str(column.type) in ("int64", "uint64")
    values = _from_list(column.to_pylist()) if exact else pd.Series(column.to_pandas())
    return as_categorical(values) if was_categorical else values


def _from_narwhals(column: nw.Series) -> pd.Series:
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy())
    values = _from_list(column.to_list())
    if isinstance(column.dtype, nw.Enum):
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories), ordered=True))
    return as_categorical(values) if column.dtype == nw.Categorical else values


def _from_list(values: list[object]) -> pd.Series:
    """Whole numbers with gaps become floats, as in pandas, unless that would merge some."""
    long = any(isinstance(value, int) and abs(value) > 2**53 for value in values)
    return pd.Series(values, dtype=object if long else None)


def _common_index(table: Mapping) -> pd.Index | None:
    series = {name: column for name, column in table.items() if isinstance(column, pd.Series)}
    indexes = [column.index for column in series.values()]
    index = min(indexes, key=_is_plain, default=None)
    for name, column in series.items():
        if not _same_rows(column.index, index):
            other = next(key for key, one in series.items() if one.index is index)
            raise ValueError(
                f"Columns {name!r} and {other!r} each have a different index, so their rows may "
                "not match. Pass pandas.DataFrame(table) to match them by label, or arrays to "
                "match them by position."
            )
    return index


def _common_length(table: Mapping) -> int:
    lengths = {}
    for name, values in table.items():
        if (
            isinstance(values, str)
            or not hasattr(values, "__len__")
            or getattr(values, "ndim", 1) != 1
        ):
            raise ValueError(f"Column {name!r} must be a one-dimensional array, one value a row.")
        lengths.setdefault(len(values), name)
    if len(lengths) > 1:
        told = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"The columns must all have one length, but {told}.")
    return next(iter(lengths), 0)


def _is_plain(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _same_rows(labels: pd.Index, index: pd.Index | None) -> bool:
    if index is None or len(labels) != len(index):
        return True
    # Plain 0, 1, 2, ... labels mean positions, unless the table has them in another order.
    plain = _is_plain(labels) and not labels.isin(index).all()
    return plain or labels.equals(index)


def require_same_rows(given: object, index: pd.Index | None, what: str) -> None:
    """Rows are matched by position. Refuse a pandas object whose labels suggest another order."""
    if isinstance(given, pd.Series | pd.DataFrame) and not _same_rows(given.index, index):
        raise ValueError(
            f"{what} has a different index from the table, so their rows may not match. Reindex "
            "it like the table, or pass rows in the table's order with no index."
        )
