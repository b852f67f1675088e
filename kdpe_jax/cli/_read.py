"""A table from a CSV, TSV, Parquet, Excel, Stata, SAS, SPSS or R file."""

import gzip
import re
import warnings
from pathlib import Path

import pandas as pd

from .._support import require_extra
from ..tables import MOST_ROWS, Columns, is_of_stata, reader_for, require_within
from . import _cells, _text
from ._excel import read_sheet
from ._hints import Hints, spelling
from ._limits import require_shape
from ._r import is_of_r, read_r
from ._sas_spss import read_sas_or_spss
from ._stata import read_stata

# Cells of text take about fifteen times their size on disk while they are being read.
_TEXT_BYTES = 500_000_000


def read_table(path: Path, hints: Hints, notes: list[str]) -> pd.DataFrame:
    """The format comes from the content, since a file's ending is often wrong."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _by_format(path, start, hints, notes)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        ours = type(error) is ValueError
        cause = error if ours else f"it is damaged or of another format ({error}). Save it again."
        raise ValueError(f"Cannot read {path}: {cause}") from error


def _by_format(path: Path, start: bytes, hints: Hints, notes: list[str]) -> pd.DataFrame:
    if start.startswith(b"PAR1"):
        notes += hints.unused()
        return _parquet(path, hints)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        notes += hints.unused("sheet", "decimal")
        rows = read_sheet(path, hints, notes, modern=start.startswith(b"PK"))
        return _typed(rows, hints, notes, separator=None)
    if is_of_stata(path, start):
        notes += hints.unused()
        return read_stata(path, hints, notes)
    if reader := reader_for(start):
        return read_sas_or_spss(path, reader, hints, notes)
    if is_of_r(path, start):
        return read_r(path, start, hints, notes)
    notes += hints.unused("encoding", "separator", "decimal")
    return _delimited(path, hints, notes, zipped=start.startswith(b"\x1f\x8b"))


def _parquet(path: Path, hints: Hints) -> pd.DataFrame:
    file = require_extra("pyarrow.parquet", "files").ParquetFile(path)
    names = hints.used(file.schema_arrow.names)
    require_shape(file.metadata.num_rows, len(names))
    table = Columns(file.read(names))
    named = {spelling(name, names) for name in hints.wanted}
    for name in names:
        table.require(name, "a column")
    return pd.DataFrame({n: table[n] for n in names if n in named or n not in table.labels})


def _delimited(path: Path, hints: Hints, notes: list[str], zipped: bool) -> pd.DataFrame:
    too_long = ValueError(f"it has over {_TEXT_BYTES // 10**6} MB of text. Save it as Parquet.")
    if path.stat().st_size > _TEXT_BYTES:
        raise too_long
    with gzip.open(path) if zipped else path.open("rb") as file:
        raw = file.read(_TEXT_BYTES + 1)
    if len(raw) > _TEXT_BYTES:
        raise too_long
    text = _text.decode(raw, hints.encoding, notes)
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        # The header may be on any of the first hundred lines.
        filled = sum(1 for _ in re.finditer(r"[^\r\n]+", text))
        if filled > MOST_ROWS + 100:
            require_within(filled - 1, MOST_ROWS, "rows", "Analyse a sample of them.")
    rows, separator = _text.split(text, hints)
    return _typed(rows, hints, notes, separator)


def _typed(rows: list[list], hints: Hints, notes: list[str], separator: str | None) -> pd.DataFrame:
    table = _cells.tabulate(rows, hints, notes)
    used = table.columns.isin(hints.used(list(table.columns)))
    if hints.is_verbatim:
        return table.loc[:, used]
    _cells.check_for_errors(table.loc[:, used], notes)
    return _cells.convert(table.loc[:, used], table.loc[:, ~used], hints, separator, notes)
