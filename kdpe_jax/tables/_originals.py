"""The user's own columns and row labels, for conditions to see what `DataFrame.query` sees."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

Arrays = dict[str, np.ndarray]
# Types that JSON lacks, and what reads each back from its text.
_OBJECTS: dict[str, tuple[type, Callable[[str], object]]] = {
    "decimal": (Decimal, Decimal),
    "time": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
}


@dataclass(frozen=True)
class Originals:
    """Columns indexed by position, and the table's `index` if it had one."""

    columns: dict[str, pd.Series]
    index: pd.Index | None

    def describe(self, arrays: Arrays) -> dict[str, Any]:
        """A description in JSON's types. What it points to is added to `arrays`."""
        index: Any = None
        if self.index is not None:
            levels = [self.index.get_level_values(k) for k in range(self.index.nlevels)]
            index = [[_plain(level.name), _pack(level, arrays)] for level in levels]
        columns = {name: _pack(column, arrays) for name, column in self.columns.items()}
        return {"columns": columns, "index": index}

    @classmethod
    def restore(cls, described: dict[str, Any], arrays: Arrays) -> "Originals":
        columns = {name: _unpack(column, arrays) for name, column in described["columns"].items()}
        columns = {name: column.rename(name) for name, column in columns.items()}
        levels = [
            pd.Index(_unpack(level, arrays), name=_label(name))
            for name, level in described["index"] or ()
        ]
        if len(levels) > 1:
            return cls(columns, pd.MultiIndex.from_arrays(levels))
        return cls(columns, levels[0] if levels else None)


def _pack(values: Any, arrays: Arrays) -> dict[str, Any]:
    """Keeps what a comparison depends on: the type, any order of levels, and NA apart from NaN."""

    def keep(array: object) -> str:
        name = f"original{len(arrays)}"
        arrays[name] = np.asarray(array)
        return name

    column: Any = pd.Series(values.array, dtype=values.dtype)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = keep(column.cat.codes)
        levels = _pack(dtype.categories, arrays)
        return {
            "kind": "categorical",
            "levels": levels,
            "codes": codes,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_pack(end, arrays) for end in (column.array.left, column.array.right)]
        return {"kind": "intervals", "ends": ends, "closed": column.array.closed}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"kind": "times", "values": keep(column.dt.tz_convert(None)), "zone": _zone(column)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "periods", "values": keep(column.array.asi8), "type": str(dtype)}
    if dtype.kind in "biufmM" and isinstance(dtype, np.dtype):
        return {"kind": "array", "values": keep(column)}
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"kind": "nullable", "values": keep(filled), "missing": keep(column.isna())}
    codes, labels = pd.factorize(column)
    text = "string" if getattr(dtype, "na_value", None) is pd.NA else "str"
    return {
        "kind": "labels",
        "labels": [_plain(label) for label in labels],
        "codes": keep(codes.astype(np.int32)),
        "type": text if dtype.type is str else "object",
    }


def _zone(times: Any) -> str:
    """Not every library's zones have a name that pandas reads. Then the first offset stands in."""
    try:
        return str(pd.DatetimeTZDtype(tz=str(times.dtype.tz)).tz)
    except (LookupError, TypeError, ValueError, OSError):
        return str(datetime.timezone(times.dropna().iloc[0].utcoffset()))


def _plain(label: object) -> object:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    for name, (kind, _) in _OBJECTS.items():
        if isinstance(label, kind):
            return [name, str(label)]
    return label if isinstance(label, str | int | float | None) else str(label)


def _label(plain: Any) -> Any:
    return _OBJECTS[plain[0]][1](plain[1]) if isinstance(plain, list) else plain


def _unpack(described: dict[str, Any], arrays: Arrays) -> pd.Series:
    match described["kind"]:
        case "categorical":
            levels = pd.Index(_unpack(described["levels"], arrays))
            codes: Any = arrays[described["codes"]]
            return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=described["ordered"]))
        case "intervals":
            left, right = (_unpack(end, arrays) for end in described["ends"])
            return pd.Series(
                pd.arrays.IntervalArray.from_arrays(left, right, closed=described["closed"])
            )
        case "times":
            times: Any = pd.Series(arrays[described["values"]])
            return times.dt.tz_localize("UTC").dt.tz_convert(described["zone"])
        case "periods":
            return pd.Series(pd.arrays.PeriodArray(arrays[described["values"]], described["type"]))
        case "array":
            return pd.Series(arrays[described["values"]])
        case "nullable":
            return pd.Series(pd.array(arrays[described["values"]])).mask(
                arrays[described["missing"]]
            )
        case _:
            labels = np.array([*map(_label, described["labels"]), np.nan], object)[
                arrays[described["codes"]]
            ]
            # Before pandas 3, "str" would turn a missing value into the text "nan".
            return pd.Series(labels, dtype=described["type"]).mask(arrays[described["codes"]] < 0)
