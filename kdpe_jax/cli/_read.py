"""A table from a CSV, TSV, Parquet, Excel or Stata file."""

import gzip
import io
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..analysis import _limits
from ..analysis._extras import require_extra
from . import _cells, _text

# Cells of text take about fifteen times their size on disk while they are being read.
_TEXT_BYTES = 500_000_000


class Hints(NamedTuple):
    """What the user said of the file. `needed` is None when every column is."""

    wanted: list[str]
    needed: list[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def read_table(path: Path, hints: Hints, notes: list[str]) -> pd.DataFrame:
    """The format comes from the content, since a file's ending is often wrong."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    try:
        if start.startswith(b"PAR1"):
            return _parquet(path, hints)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _excel(path, hints, notes, modern=start.startswith(b"PK"))
        if start.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in start):
            return _stata(path)
        return _delimited(path, hints, notes, zipped=start.startswith(b"\x1f\x8b"))
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        own = type(error) is ValueError
        cause = error if own else f"it is damaged or of another format ({error}). Save it again."
        raise ValueError(f"Cannot read {path}: {cause}") from error


def _parquet(path: Path, hints: Hints) -> pd.DataFrame:
    file = require_extra("pyarrow.parquet", "files").ParquetFile(path)
    names, rows = file.schema_arrow.names, file.metadata.num_rows
    columns = hints.needed if hints.needed and set(hints.needed) <= set(names) else names
    _limits.require_within(rows, _limits.ROWS, "rows", "Analyse a random sample of them.")
    _limits.require_within(rows * len(columns), _limits.CELLS, "cells", "Give --covariates.")
    table = file.read(list(dict.fromkeys(columns))).to_pandas()
    named = [name for name in table.index.names if name in hints.wanted]
    return table.reset_index(named) if named else table


def _stata(path: Path) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        table = pd.read_stata(path)
    for name, column in table.items():
        # Stata labels values, not variables: a number with a label on a few of its codes is a
        # number, and those codes usually mean "refused" or "unknown".
        if isinstance(column.dtype, pd.CategoricalDtype):
            numeric = [not isinstance(level, str) for level in column.cat.categories]
            if sum(numeric) > 10:
                table[name] = column.astype(object)
    return table


def _excel(path: Path, hints: Hints, notes: list[str], modern: bool) -> pd.DataFrame:
    engine = "openpyxl" if modern else "xlrd"
    require_extra(engine, "files")
    with warnings.catch_warnings(action="ignore"):
        sheets = pd.read_excel(
            io.BytesIO(path.read_bytes()),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine=engine,
        )

    def has_columns(sheet: pd.DataFrame) -> bool:
        return set(hints.wanted) <= {str(cell).strip() for cell in sheet.head(100).to_numpy().flat}

    fitting = [name for name, sheet in sheets.items() if has_columns(sheet)]
    names = [hints.sheet] if hints.sheet else fitting or list(sheets)
    if len(names) > 1 or names[0] not in sheets:
        raise ValueError(f"it has the sheets {list(sheets)}. Choose one with --sheet.")
    if len(sheets) > 1:
        notes.append(f"Read the sheet {names[0]!r}.")
    return _typed(sheets[names[0]].to_numpy().tolist(), hints, notes, None)


def _delimited(path: Path, hints: Hints, notes: list[str], zipped: bool) -> pd.DataFrame:
    with gzip.open(path) if zipped else path.open("rb") as file:
        raw = file.read(_TEXT_BYTES + 1)
    if len(raw) > _TEXT_BYTES:
        raise ValueError(f"it has over {_TEXT_BYTES // 10**6} MB of text. Save it as Parquet.")
    rows, separator = _text.split(
        _text.decode(raw, hints.encoding, notes), hints.wanted, hints.separator
    )
    return _typed(rows, hints, notes, separator)


def _typed(rows: list[list], hints: Hints, notes: list[str], separator: str | None) -> pd.DataFrame:
    table = _cells.tabulate(rows, hints.wanted, notes)
    if hints.needed is not None and set(hints.needed) <= set(table.columns):
        # Columns that play no part must not stop the run, though they may settle the decimal mark.
        try:
            return _cells.convert(
                table.loc[:, table.columns.isin(hints.needed)], hints.decimal, separator
            )
        except ValueError:
            pass
    return _cells.convert(table, hints.decimal, separator)
