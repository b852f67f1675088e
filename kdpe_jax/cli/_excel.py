"""A workbook's sheet as rows of cells.

pandas would read an error, a formula that was never calculated and a merged cell as empty, so
the two libraries behind it are used directly.
"""

import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from .._support import require_extra
from ..tables import require_within
from ._cells import UNCALCULATED
from ._hints import Hints, spelling

# Reading this much takes a minute or two, and about a gigabyte.
_MEGABYTES = 200
_CELLS = 5_000_000
_REMEDY = "Save the sheet as CSV or Parquet."
Rows = list[list[object]]


def read_sheet(path: Path, hints: Hints, notes: list[str], modern: bool) -> Rows:
    require_within(path.stat().st_size // 10**6, _MEGABYTES, "MB in the workbook", _REMEDY)
    return _xlsx(path, hints, notes) if modern else _xls(path, hints, notes)


def _xlsx(path: Path, hints: Hints, notes: list[str]) -> Rows:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_within(size // 10**6, _MEGABYTES, "MB in the unpacked workbook", _REMEDY)
    excel = require_extra("openpyxl.reader.excel", "files")
    utils = require_extra("openpyxl.utils", "files")
    with path.open("rb") as file:

        def opened(stored: bool) -> Any:
            reader = excel.ExcelReader(file, read_only=True, data_only=stored, keep_links=False)
            reader.read()
            return reader

        def cells(reader: Any, name: str, **options: Any) -> Iterator[tuple[Any, ...]]:
            reader.wb[name].reset_dimensions()  # Some programs record the wrong ones.
            return reader.wb[name].iter_rows(**options)

        book = opened(stored=True)
        names = [sheet.title for sheet in book.wb.worksheets]
        name = _choose(names, lambda sheet: cells(book, sheet, values_only=True), hints, notes)
        member = next(
            part.target for sheet, part in book.parser.find_sheets() if sheet.name == name
        )
        source = book.archive.read(member)
        if size := re.search(rb'dimension ref="A1:([A-Z]+\d+)"', source[:2000]):
            height, width = utils.coordinate_to_tuple(size[1].decode())
            # Formatted empty cells widen the stated size, so it only vouches for a refusal.
            if height * width > _CELLS:
                require_within(len(re.findall(rb"[:<]v>[^<]", source)), _CELLS, "cells", _REMEDY)
        rows = _collect([_value(cell) for cell in row] for row in cells(book, name))
        if re.search(rb"<(\w+:)?f[ >/]", source):
            formulas = [
                (i, j)
                for i, row in enumerate(cells(opened(stored=False), name))
                for j, cell in enumerate(row)
                if cell.data_type == "f"
            ]
            stale = b'fullCalcOnLoad="1"' in book.archive.read(book.parser.workbook_part_name)
            _mark_uncalculated(rows, formulas, stale=stale)
    for span in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source):
        left, top, _, bottom = utils.range_boundaries(span.decode())
        _fill_down(rows, top=top - 1, bottom=bottom, column=left - 1)
    return _rectangle(rows)


def _value(cell: Any) -> object:
    """A formula that gave empty text has a stored value, unlike one that was never run."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _mark_uncalculated(rows: Rows, formulas: list[tuple[int, int]], stale: bool) -> None:
    """Programs that cannot calculate store nothing for a formula, or store 0 for every one."""
    for i, j in formulas:
        rows[i] += [None] * (j + 1 - len(rows[i]))
    zeros = stale and not any(rows[i][j] for i, j in formulas)
    for i, j in formulas:
        if zeros or rows[i][j] is None:
            rows[i][j] = UNCALCULATED


def _xls(path: Path, hints: Hints, notes: list[str]) -> Rows:
    xlrd = require_extra("xlrd", "files")
    with xlrd.open_workbook(
        file_contents=path.read_bytes(), on_demand=True, ragged_rows=True, formatting_info=True
    ) as book:
        convert: dict[int, Callable[[Any], object]] = {
            xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
            xlrd.XL_CELL_BOOLEAN: bool,
            xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
            xlrd.XL_CELL_NUMBER: lambda number: int(number) if number.is_integer() else number,
        }

        def cells(name: str) -> Iterator[list[object]]:
            for row in book.sheet_by_name(name).get_rows():
                yield [convert.get(cell.ctype, str)(cell.value) for cell in row]

        name = _choose(book.sheet_names(), cells, hints, notes)
        rows = _collect(cells(name))
        for top, bottom, left, _ in book.sheet_by_name(name).merged_cells:
            _fill_down(rows, top=top, bottom=bottom, column=left)
    return _rectangle(rows)


def _choose(
    names: list[str],
    rows_of: Callable[[str], Iterable[Iterable[object]]],
    hints: Hints,
    notes: list[str],
) -> str:
    def has_columns(name: str) -> bool:
        top = itertools.chain.from_iterable(itertools.islice(rows_of(name), 100))
        return hints.found_in(top) == hints.found_in(hints.wanted)

    chosen = [spelling(hints.sheet, names)] if hints.sheet else list(filter(has_columns, names))
    chosen = chosen or names
    if len(chosen) > 1 or chosen[0] not in names:
        raise ValueError(f"it has the sheets {names}. Choose one with --sheet.")
    if len(names) > 1:
        notes.append(f"Read the sheet {chosen[0]!r}.")
    return chosen[0]


def _collect(source: Iterable[list[object]]) -> Rows:
    """The rows without their empty ends. A few far cells can stand for a huge rectangle."""
    rows = []
    filled = 0
    width = 0
    for row in source:
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        if row:
            filled += 1
        width = max(width, len(row))
        require_within(filled * width, _CELLS, "cells or more in the sheet", _REMEDY)
    return rows


def _fill_down(rows: Rows, top: int, bottom: int, column: int) -> None:
    """A cell merged over several rows holds for each. Under a header, those rows are empty."""
    if top < len(rows) and column < len(rows[top]):
        for row in rows[top + 1 : bottom]:
            if any(cell not in (None, "") for cell in row):
                row += [None] * (column + 1 - len(row))
                row[column] = rows[top][column]


def _rectangle(rows: Rows) -> Rows:
    width = max(map(len, rows), default=0)
    return [row and row + [None] * (width - len(row)) for row in rows]
