"""Delimited text as people save it, into rows of cells."""

import codecs
import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator

from ._hints import Hints

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", ",", "|")


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2000]:
        # Digits and separators in UTF-16 are half zero bytes, all on one side.
        even = raw[:2000:2].count(0)
        odd = raw[1:2000:2].count(0)
        if max(even, odd) < 10 * min(even, odd) + len(raw[:2000]) // 8:
            raise ValueError("it is not text. Save it as CSV, Parquet, Excel or Stata.")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        text = _legacy(raw, encoding, error.start, notes)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _legacy(raw: bytes, encoding: str | None, position: int, notes: list[str]) -> str:
    """The code page can change how labels look, but no number and no grouping of rows."""
    line = raw.count(b"\n", 0, position) + 1
    try:
        text = None if encoding else raw.decode("cp1252")
    except UnicodeDecodeError:
        text = None
    # If some of the file is UTF-8, one label could have two spellings.
    if text is None or not raw.decode("utf-8", "ignore").isascii():
        raise ValueError(
            f"line {line} is not valid {encoding or 'UTF-8'}. Give the file's encoding with "
            "--encoding (such as cp1250 or shift_jis), or save it as UTF-8."
        )
    notes.append(
        f"The file is not UTF-8 (line {line}) and was read as Windows-1252; if labels look "
        "wrong, give --encoding."
    )
    return text


def split(text: str, hints: Hints) -> tuple[list[list[str]], str]:
    """The rows, and the separator: the one that shows the wanted columns in a header."""
    separator = hints.separator or max(_SEPARATORS, key=lambda mark: _fitness(text, hints, mark))
    reader = _reader(text, separator)
    rows = []
    try:
        for row in reader:
            if len(row) > 1 and any(
                cell.count("\n") and cell.count(separator) >= len(row) for cell in row
            ):
                raise csv.Error("a quoted cell swallows whole rows")
            rows.append(row)
    except csv.Error as error:
        raise ValueError(
            f"its quotation marks do not pair up, from about line {len(rows) + 1} ({error}). "
            "Correct that line."
        ) from None
    return rows, separator


def _reader(text: str, separator: str, strict: bool = True) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fitness(text: str, hints: Hints, separator: str) -> tuple[int, int]:
    rows = list(itertools.islice(_reader(text[:100_000], separator, strict=False), 200))
    named = max(map(hints.found_in, rows), default=0)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return named, max(widths.values(), default=0)
