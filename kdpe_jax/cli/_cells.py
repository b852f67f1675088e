"""Rows of cells, from text or a spreadsheet, into a table with typed columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"}
# Next to numbers these can only mean missing; among labels they may be labels.
_MISSING_NUMBER = r"(?i)na|none|-|\u2013|\u2014|\?|\.[a-z]"
_SPACERS = " \u00a0\u202f'\u2019"
_AGGREGATE = re.compile(r"(grand )?(totals?|sum|mean|average)\b:?", re.IGNORECASE)


def _is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def tabulate(rows: list[list[Any]], wanted: list[str], notes: list[str]) -> pd.DataFrame:
    """Find the header and check the rows below it. Cells keep their type."""
    lines = [(k + 1, row) for k, row in enumerate(rows) if not all(map(_is_blank, row))]
    if not lines:
        raise ValueError("it is empty.")

    def fitness(k: int) -> tuple[int, int]:
        cells = [str(cell).strip() for cell in lines[k][1] if not _is_blank(cell)]
        return len(set(cells) & set(wanted)), min(len(cells), len(lines[-1][1]) - 1)

    top = max(range(min(len(lines), 100)), key=fitness)
    (start, header), body = lines[top], lines[top + 1 :]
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
    if body and any(
        isinstance(c, str) and _AGGREGATE.fullmatch(c.strip()) for c in body[-1][1][:1]
    ):
        first = [row[0] for _, row in body]
        if first.count(first[-1]) == 1:
            raise ValueError(f"line {body[-1][0]} looks like a row of totals. Remove it.")
    table = pd.DataFrame(
        [row[: len(names)] for _, row in body], columns=pd.Index(names), dtype=object
    )
    return _without_unnamed(table, notes)


def _without_unnamed(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    unnamed = [k for k, name in enumerate(table.columns) if not name]
    for k in unnamed:
        if not all(map(_is_blank, table.iloc[:, k])):
            notes.append(f"Column {k + 1} has no name, as row numbers often do, and was left out.")
    return table.iloc[:, [k for k in range(table.shape[1]) if k not in unnamed]]


def _pattern(decimal: str) -> str:
    group = re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|\d+)"
    point = re.escape(decimal)
    return rf"[-+\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def convert(table: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    """Turn text cells into missing values and numbers, under one decimal mark for the file."""
    columns = [_trimmed(table.iloc[:, k]) for k in range(table.shape[1])]
    readable = [{mark: _numbers(column, mark) for mark in ".,"} for column in columns]
    if decimal is None:
        decimal = _decimal_mark(columns, readable, separator)
    typed = [
        _labels(column) if numbers[decimal] is None else numbers[decimal]
        for column, numbers in zip(columns, readable, strict=True)
    ]
    return pd.concat(typed, axis=1) if typed else table


def _trimmed(column: pd.Series) -> pd.Series:
    def trim(cell: Any) -> Any:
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
    plain = text[number].str.replace(
        f"[{_SPACERS}{',' if decimal == '.' else '.'}]", "", regex=True
    )
    plain = plain.str.replace(",", ".").str.replace("\u2212", "-")
    # Leading zeros mark a code, and so do more digits than a float can tell apart.
    if plain.str.fullmatch(r"\d+").all() and plain.str.fullmatch(r"0\d+|\d{16,}").any():
        return None
    return column.mask(
        is_text, plain.astype(object).map(float).reindex(column.index)
    ).infer_objects()


def _decimal_mark(
    columns: list[pd.Series], readable: list[dict[str, pd.Series | None]], separator: str | None
) -> str:
    only: dict[str, pd.Series] = {}
    either = None
    for column, numbers in zip(columns, readable, strict=True):
        point, comma = numbers["."], numbers[","]
        if (point is None) != (comma is None):
            only.setdefault("." if comma is None else ",", column)
        elif point is not None and comma is not None and not point.equals(comma):
            either = column
    if len(only) == 2:
        raise ValueError(
            f"column {only['.'].name!r} has decimal points and {only[','].name!r} decimal commas. "
            "Write them alike."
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
