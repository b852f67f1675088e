"""A table from a Stata file."""

import struct
from pathlib import Path

import pandas as pd

from ..tables import MOST_CELLS, MOST_ROWS, require_within
from ._hints import Hints, spelling

# pandas holds the whole file, and a copy or two, while it reads any column.
_MEGABYTES = 1_000
_MOST_CODES = 10


def read_stata(path: Path, hints: Hints, notes: list[str]) -> pd.DataFrame:
    rows = _row_count(path)
    require_within(rows, MOST_ROWS, "rows", "Analyse a random sample of them.")
    remedy = "Save only the columns that you need."
    require_within(path.stat().st_size // 10**6, _MEGABYTES, "MB in the file", remedy)
    with pd.read_stata(path, iterator=True) as reader:
        names = hints.used(list(reader.variable_labels()))
    require_within(rows * len(names), MOST_CELLS, "cells", "Give --covariates.")
    codes = [name for name in names if name in {spelling(code, names) for code in hints.codes}]
    parts = [pd.read_stata(path, columns=codes, convert_categoricals=False)] if codes else []
    if rest := [name for name in names if name not in codes]:
        parts.append(_labelled(path, rest, notes))
    return pd.concat(parts, axis=1)[names]


def _unless_numbers(column: pd.Series) -> pd.Series:
    """Stata labels values, not variables: a number with a label on a few of its codes is a number.

    Those often stand for "refused" or "unknown", so they are not read as numbers unasked.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    numeric = [not isinstance(level, str) for level in column.cat.categories]
    if all(numeric):
        return column.astype(float)
    if sum(numeric) > _MOST_CODES:
        label = column.cat.categories[numeric.index(False)]
        raise ValueError(
            f"column {column.name!r} is numeric, but for labels such as {label!r}. Mark those "
            "values as missing, or name the column in --codes if they are real numbers."
        )
    return column


def _row_count(path: Path) -> int:
    """From the header, which has been tagged since format 117."""
    with path.open("rb") as file:
        start = file.read(200)
    if not start.startswith(b"<stata_dta>"):
        order = ">" if start[1] == 1 else "<"
        size = "H" if start[0] <= 102 else "I"
        return struct.unpack_from(order + size, start, 6)[0]
    order = "<" if b">LSF<" in start else ">"
    size = "I" if b">117<" in start else "Q"
    return struct.unpack_from(order + size, start, start.index(b"</K><N>") + 7)[0]


def _labelled(path: Path, names: list[str], notes: list[str]) -> pd.DataFrame:
    """pandas refuses a whole read if one column gives two codes one label, so find which do."""
    try:
        table = pd.read_stata(path, columns=names)
    except ValueError as error:
        if "not unique" not in str(error):
            raise
    else:
        return pd.DataFrame({name: _unless_numbers(table[name]) for name in names})
    if len(names) > 1:
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return pd.concat([_labelled(path, half, notes) for half in halves], axis=1)
    codes = pd.read_stata(path, columns=names, convert_categoricals=False)
    if codes[names[0]].nunique() > 2 * _MOST_CODES:
        raise ValueError(
            f"column {names[0]!r} has many values, and one label for several of them. Mark those "
            "as missing, name the column in --codes, or leave it out with --covariates."
        )
    notes.append(f"Column {names[0]!r} gives several codes one label, so its codes are the levels.")
    return codes.astype("category")
