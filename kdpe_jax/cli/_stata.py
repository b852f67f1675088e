"""A table from a Stata file."""

import struct
from pathlib import Path

import pandas as pd

from ..tables import OF_COLUMNS, require_row_count
from ._hints import Hints
from ._limits import require_shape, require_size
from ._value_labels import codes_for_levels, unless_numbers


def read_stata(path: Path, hints: Hints, notes: list[str]) -> pd.DataFrame:
    rows = _row_count(path)
    require_row_count(rows)
    require_size(path.stat().st_size)
    with pd.read_stata(path, iterator=True) as reader:
        labels = reader.variable_labels()
    names = hints.used(list(labels))
    require_shape(rows, len(names))
    codes = [name for name in names if hints.keeps_codes(name, names)]
    parts = [pd.read_stata(path, columns=codes, convert_categoricals=False)] if codes else []
    if rest := [name for name in names if name not in codes]:
        parts.append(_labelled(path, rest, notes))
    table = pd.concat(parts, axis=1)[names]
    table.attrs[OF_COLUMNS] = {name: labels[name] for name in names}
    return table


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
        return pd.DataFrame({name: unless_numbers(table[name], notes) for name in names})
    if len(names) > 1:
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        return pd.concat([_labelled(path, half, notes) for half in halves], axis=1)
    codes = pd.read_stata(path, columns=names, convert_categoricals=False)
    return codes_for_levels(pd.Series(codes[names[0]]), notes).to_frame()
