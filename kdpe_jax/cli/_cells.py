"""Rows of cells, from text or a spreadsheet, into a table with typed columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..tables import merged_codes
from ._hints import Hints, spelling

UNCALCULATED = "#UNCALCULATED!"
_ERROR = r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|UNCALCULATED!|####+)|Err:5\d\d"
_MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"}
# Next to numbers these can only mean missing; among labels they may be labels.
_MISSING_NUMBER = r"(?i)na|none|-|\u2013|\u2014|\?|\.[a-z]"
_SPACERS = " \u00a0\u202f'\u2019"
_AGGREGATE = re.compile(r"(grand )?(totals?|sum|mean|average)\b:?", re.IGNORECASE)


def _is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def _is_aggregate(cell: object) -> bool:
    return isinstance(cell, str) and bool(_AGGREGATE.fullmatch(cell.strip()))


def tabulate(rows: list[list[object]], hints: Hints, notes: list[str]) -> pd.DataFrame:
    """Find the header and check the rows below it. Cells keep their type, rows their line."""
    lines = [(k + 1, row) for k, row in enumerate(rows) if not all(map(_is_blank, row))]
    if not lines:
        raise ValueError("it is empty.")

    def fitness(k: int) -> tuple[int, int]:
        cells = [str(cell).strip() for cell in lines[k][1] if not _is_blank(cell)]
        return hints.found_in(cells), min(len(cells), len(lines[-1][1]) - 1)

    top = max(range(min(len(lines), 100)), key=fitness)
    start, header = lines[top]
    body = lines[top + 1 :]
    if top:
        notes.append(f"The header is on line {start}; the lines above it were skipped.")
    names = ["" if _is_blank(cell) else str(cell).strip() for cell in header]
    while (
        names and not names[-1] and all(all(map(_is_blank, r[len(names) - 1 :])) for _, r in body)
    ):
        names.pop()
    for line, row in body:
        if len(row) < len(names) or not all(map(_is_blank, row[len(names) :])):
            raise ValueError(
                f"line {line} has {len(row)} cells and the header {len(names)}. Remove notes below "
                "the table, name every column, and quote any cell that holds the separator."
            )
        if row == header:
            raise ValueError(f"line {line} repeats the header. Remove it.")
    if body and any(map(_is_aggregate, body[-1][1][:1])):
        first = [row[0] for _, row in body]
        if first.count(first[-1]) == 1:
            raise ValueError(f"line {body[-1][0]} looks like a row of totals. Remove it.")
    cells = [row[: len(names)] for _, row in body]
    index = pd.Index([line for line, _ in body])
    table = pd.DataFrame(cells, index=index, columns=pd.Index(names), dtype=object)
    return _without_unnamed(table, notes)


def _without_unnamed(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    unnamed = [k for k, name in enumerate(table.columns) if not name]
    for k in unnamed:
        if not all(map(_is_blank, table.iloc[:, k])):
            notes.append(f"Column {k + 1} has no name, as row numbers often do, and was left out.")
    return table.iloc[:, [k for k in range(table.shape[1]) if k not in unnamed]]


def check_for_errors(table: pd.DataFrame, notes: list[str]) -> None:
    """A spreadsheet's failed formula is not a missing value, except for #N/A, which may be."""
    for name, column in table.items():
        marked = [(line, c) for line, c in column.items() if isinstance(c, str) and c[:1] in "#E"]
        for line, cell in marked:
            if cell == UNCALCULATED:
                raise ValueError(
                    f"column {name!r} has a formula with no stored value on line {line}. Open the "
                    "file in a spreadsheet program, recalculate it and save it."
                )
            if re.fullmatch(_ERROR, cell):
                raise ValueError(
                    f"column {name!r} has the error {cell} on line {line}. Correct that cell, or "
                    "empty it if the value is missing."
                )
        if lines := [line for line, cell in marked if cell == "#N/A"]:
            noun = "cells" if len(lines) > 1 else "cell"
            notes.append(
                f"Column {name!r} has #N/A in {len(lines):,} {noun}, from "
                f"line {lines[0]} on, which was read as missing."
            )


def _pattern(decimal: str) -> str:
    group = re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|\d+)"
    point = re.escape(decimal)
    return rf"[-+\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def convert(
    table: pd.DataFrame, unused: pd.DataFrame, hints: Hints, separator: str | None, notes: list[str]
) -> pd.DataFrame:
    """Turn text cells into missing values and numbers, under one decimal mark for the file."""
    columns = _readings(table)
    labels = {spelling(name, table.columns) for name in hints.labels}
    # Codes such as 2.1 say nothing of the mark. Unused columns are asked only if it is in doubt.
    voters = [reading for reading in columns if reading[0].name not in labels]
    if hints.decimal is None and any(_marks(numbers) == ".," for _, numbers in voters):
        voters = voters + _readings(unused)
    decimal = hints.decimal or _decimal_mark(voters, separator)
    typed = []
    for column, readings in columns:
        numbers = readings[decimal]
        if numbers is None and not (hints.decimal or any(_marks(reading) for _, reading in voters)):
            numbers = readings[","]  # Only labels, such as doses, have decimals.
        if numbers is not None and (pair := _merged(column, numbers)):
            if column.name in labels:
                numbers = None
            else:
                notes.append(
                    f"Column {column.name!r} has both {pair[0]} and {pair[1]}, which were read as "
                    "one number. If they are codes, name the column in --categorical."
                )
        typed.append(_labels(column) if numbers is None else numbers)
    return pd.concat(typed, axis=1) if typed else table


Readings = dict[str, pd.Series | None]


def _readings(table: pd.DataFrame) -> list[tuple[pd.Series, Readings]]:
    """Each column, with its numbers under each decimal mark."""
    columns = [_trimmed(table.iloc[:, k]) for k in range(table.shape[1])]
    return [(column, {mark: _numbers(column, mark) for mark in ".,"}) for column in columns]


def _marks(numbers: Readings) -> str:
    """The marks that a column could have, or none if it makes no difference."""
    point = numbers["."]
    comma = numbers[","]
    if point is not None and comma is not None and point.equals(comma):
        return ""
    return "".join(mark for mark in ".," if numbers[mark] is not None)


def _merged(column: pd.Series, numbers: pd.Series) -> tuple[str, str] | None:
    shared = numbers.notna() & numbers.duplicated(keep=False)
    first = shared & ~column.duplicated()
    return merged_codes(map(str, column[first]), numbers[first])


def _trimmed(column: pd.Series) -> pd.Series:
    def trim(cell: object) -> object:
        cell = cell.strip() if isinstance(cell, str) else cell
        return None if isinstance(cell, str) and cell in _MISSING else cell

    return pd.Series([trim(cell) for cell in column], name=column.name, dtype=object)


def _labels(column: pd.Series) -> pd.Series:
    words = column.dropna().astype(str).str.lower()
    if len(words) and words.isin(["true", "false"]).all():
        return (words == "true").reindex(column.index)
    return column


def _numbers(column: pd.Series, decimal: str) -> pd.Series | None:
    """The column with its text read as numbers, or None if some of it is not one."""
    is_text = np.array([isinstance(cell, str) for cell in column], bool)
    text = column[is_text].astype("string")
    number = text.str.fullmatch(_pattern(decimal))
    if not number.any() and not column[~is_text].notna().any():
        return None
    if not (number | text.str.fullmatch(_MISSING_NUMBER)).all() or text.empty:
        return None
    thousands = "," if decimal == "." else "."
    plain = text[number].str.replace(f"[{_SPACERS}{thousands}]", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("\u2212", "-")
    # Leading zeros mark a code, and so do more digits than a float can tell apart.
    if plain.str.fullmatch(r"\d+").all() and plain.str.fullmatch(r"0\d+|\d{16,}").any():
        return None
    values = plain.astype(object).map(float).reindex(column.index)
    return column.mask(is_text, values).infer_objects()


def _decimal_mark(voters: list[tuple[pd.Series, Readings]], separator: str | None) -> str:
    only = {_marks(numbers): column for column, numbers in reversed(voters) if _marks(numbers)}
    either = only.pop(".,", None)
    if len(only) == 2:
        raise ValueError(
            f"column {only['.'].name!r} has decimal points and {only[','].name!r} decimal commas. "
            "Write them alike, name a column of codes in --categorical, or give --decimal."
        )
    if only:
        return next(iter(only))
    if either is None:
        return "."
    example = next(cell for cell in either if isinstance(cell, str) and re.search(r"\d[.,]", cell))
    if separator == "," and "," not in example:
        return "."
    raise ValueError(
        f"{example!r} in column {either.name!r} could have a decimal mark or a thousands "
        "separator. Say which with --decimal . or --decimal ,"
    )
