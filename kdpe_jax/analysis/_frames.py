"""Any supported kind of table, as pandas columns indexed by position."""

import difflib
from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


class Columns:
    """A table whose columns are converted when asked for, so unused ones cost nothing."""

    def __init__(self, table: Any) -> None:
        self.names: list[Any]
        self.index = table.index if isinstance(table, pd.DataFrame) else None
        if isinstance(table, pd.DataFrame):
            self.names, self.rows = list(table.columns), len(table)
        elif isinstance(table, Mapping):
            self.names, self.rows = list(table), _common_length(table)
        else:
            try:
                table = nw.from_native(table, eager_only=True)
            except TypeError:
                raise TypeError(
                    "table must be a pandas, polars or Arrow table, or a mapping of column names "
                    f"to arrays; got {type(table).__name__}. Read a file, or collect a lazy "
                    "frame, first."
                ) from None
            self.names, self.rows = list(table.columns), len(table)
        self._table = table

    def require(self, name: Hashable, role: str) -> None:
        if not isinstance(name, Hashable) or isinstance(name, pd.Series):
            raise TypeError(f"{role} must be a column's name; got a {type(name).__name__}.")
        if name not in self.names:
            folded = {str(n).casefold(): n for n in self.names}
            close = [
                folded[n] for n in difflib.get_close_matches(str(name).casefold(), folded, n=1)
            ]
            shown = ", ".join(repr(n) for n in self.names[:12]) + ", ..." * (len(self.names) > 12)
            remedy = f"Did you mean {close[0]!r}?" if close else f"Its columns are {shown}."
            raise ValueError(f"The table has no column {name!r}, given as {role}. {remedy}")
        if self.names.count(name) > 1:
            raise ValueError(f"The table has more than one column named {name!r}. Rename them.")

    def __getitem__(self, name: Any) -> pd.Series:
        column = self._table[name]
        if isinstance(column, pd.Series):
            column = column.reset_index(drop=True)
        elif np.ma.isMaskedArray(column) or isinstance(column, list | tuple | pd.Categorical):
            column = pd.Series(column)
        else:
            native = nw.from_native(column, series_only=True, pass_through=True)
            is_series = isinstance(native, nw.Series)
            column = _from_narwhals(native) if is_series else pd.Series(np.asarray(column))
        return column.rename(str(name))


def _from_narwhals(column: nw.Series) -> pd.Series:
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy())
    values = pd.Series(column.to_list(), dtype=object)
    if isinstance(column.dtype, nw.Enum):
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return values.astype("category") if column.dtype == nw.Categorical else values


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


def require_same_rows(given: Any, index: pd.Index | None, what: str) -> None:
    """Rows are matched by position. Refuse a pandas object whose labels suggest another order."""
    if index is None or not isinstance(given, pd.Series | pd.DataFrame) or len(given) != len(index):
        return
    # Plain 0, 1, 2, ... labels mean positions, unless the table has them in another order.
    plain = given.index.equals(pd.RangeIndex(len(given))) and not given.index.isin(index).all()
    if not (plain or given.index.equals(index)):
        raise ValueError(
            f"{what} has a different index from the table, so their rows may not match. Reindex "
            "it like the table, or pass an array in the table's order."
        )
