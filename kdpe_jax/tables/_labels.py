"""What readers call a table's columns and levels."""

import collections
import difflib
import json
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from .._support import folded, require_extra, reworded

# Where pyreadstat keeps the columns' labels, and so where a table's `attrs` have them.
OF_COLUMNS = "column_names_to_labels"
_PARTS = "label", "unit", "levels"
_SAS_DATA = bytes(12) + b"\xc2\xea\x81\x60"
_EXAMPLE = '{"wt": {"label": "Weight", "unit": "kg"}, "sex": {"levels": {0: "Men", 1: "Women"}}}'


class Labels(NamedTuple):
    """`described` has JSON's types: for each column, any of a "label", a "unit" and "levels"."""

    described: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, given: Any) -> Self:
        """From the argument `labels`. A blank label, as a file gives to most columns, is none."""
        if isinstance(given, str | os.PathLike):
            given = labels_in(Path(given).expanduser())
        if isinstance(given, pd.Series):
            given = given.dropna().to_dict()
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f"labels must be a mapping such as {_EXAMPLE}, or a file; got {given!r}."
            )
        found = {str(name): _of_column(name, one) for name, one in (given or {}).items()}
        return cls({name: one for name, one in found.items() if one})

    def updated(self, other: "Labels") -> "Labels":
        names = self.described | other.described
        return Labels({n: self.described.get(n, {}) | other.described.get(n, {}) for n in names})

    def distinct(self, names: Iterable[str]) -> "Labels":
        """Any of these columns that would be called alike keep their names too."""
        names = set(names)
        counts = collections.Counter(map(self.name, names))
        clashing = (name for name in names & {*self.described} if counts[self.name(name)] > 1)
        own = {name: f"{self.described[name].get('label', name)} [{name}]" for name in clashing}
        return self.updated(Labels.read(own))

    def name(self, column: str) -> str:
        """With any unit."""
        own = self.described.get(column, {})
        return own.get("label", column) + (f" ({own['unit']})" if "unit" in own else "")

    def unit(self, column: str) -> str | None:
        return self.described.get(column, {}).get("unit")

    def has_levels(self, column: str) -> bool:
        return "levels" in self.described.get(column, {})

    def level(self, column: str, value: Any) -> Any:
        return self.described.get(column, {}).get("levels", {}).get(_key(value), value)

    def levels(self, column: str, values: Iterable[Hashable]) -> tuple[Any, ...]:
        values = tuple(values)
        found = tuple(self.level(column, value) for value in values)
        if len(set(found)) < len(found):
            raise ValueError(
                f"labels would call the levels {list(values)} of {column!r} {list(found)}. Give "
                "each its own label."
            )
        return found

    def term(self, text: str) -> str:
        """A column's name, or an encoded column's such as "race=2". Other text is left alone."""
        for name in self.described if text not in self.described else ():
            if text.startswith(f"{name}="):
                return f"{self.name(name)}={self.level(name, text.removeprefix(f'{name}='))}"
            if text == f"{name} (missing)":
                return f"{self.name(name)} (missing)"
        return self.name(text)

    def in_condition(self, text: str) -> str:
        """For text whose only words are names, levels and a condition's own."""

        level = r"""(?:"[^"]*"|'[^']*'|[\w.-]+)"""
        # As in "race is 1 or 2", where no comparison follows the 2.
        levels = rf"{level}(?: or {level}(?![\w.-]|\s*[<>=!]| is ))*"
        listed = rf"[\[(]{level}(?:,\s*{level})*[\])]"
        compared = (
            rf"(?:(?P<sign>\s*[=!]?=\s*| is | (?:not )?in (?=[\[(]))(?P<levels>{levels}|{listed}))?"
        )

        def replaced(found: re.Match[str]) -> str:
            name = found["name"]
            sign = (found["sign"] or "").replace("==", "=")
            shown = re.sub(
                level, lambda one: str(self.level(name, one[0].strip("'\""))), found["levels"] or ""
            )
            return f"{self.name(name)}{sign}{shown}"

        return re.sub(rf"`?(?<![\w'\"])(?P<name>{self._names})(?!\w)`?{compared}", replaced, text)

    def in_sentence(self, text: str) -> str:
        """For our own notes and warnings. A name that may be one of their words is replaced only
        where it is in quotes, or in a list of columns.
        """

        list_ends = text.rfind(". If codes") if text.startswith("Taken as quantities: ") else 0

        def replaced(found: re.Match[str]) -> str:
            name = found["name"]
            if found["quote"]:
                return f"'{self.name(name)}'"
            is_listed = (
                re.match(r" \([\d,]+\)[,.]", text[found.end() :]) or found.end() <= list_ends
            )
            is_code = re.search(r"[^\W\d][\d_]|[a-z][A-Z]|[a-z]\.[a-z]", name)
            return self.name(name) if is_listed or is_code else name

        pattern = rf"(?P<quote>')?(?<!\w)(?P<name>{self._names})(?!\w)(?(quote)')"
        return reworded(text, re.sub(pattern, replaced, text))

    @property
    def _names(self) -> str:
        """A pattern, which with no labels matches nothing."""
        return "|".join(map(re.escape, sorted(self.described, key=len, reverse=True))) or "(?!)"

    def renamed(self) -> dict[str, dict[str, Any]]:
        """What is left to know of the columns once they go by their labels."""
        return {
            self.name(n): {"unit": one["unit"]}
            for n, one in self.described.items()
            if "unit" in one
        }


def _key(level: Any) -> str:
    """1, 1.0, True and "1" are one level."""
    try:
        return repr(float(level))
    except (TypeError, ValueError):
        return {"True": "1.0", "False": "0.0"}.get(str(level), str(level).strip())


def _of_column(name: Hashable, given: Any) -> dict[str, Any]:
    if given is None or isinstance(given, str):
        given = {"label": given}
    if not isinstance(given, Mapping):
        raise TypeError(f"The label of {name!r} must be text, or as in {_EXAMPLE}; got {given!r}.")
    if not given.keys() & set(_PARTS):
        given = {"levels": given}
    if (others := given.keys() - set(_PARTS)) or not isinstance(given.get("levels", {}), Mapping):
        fault = f"has the keys {list(others)}" if others else "has levels that are not a mapping"
        raise ValueError(f"The label of {name!r} {fault}. Write it as in {_EXAMPLE}.")
    found: dict[str, Any] = {part: str(given.get(part) or "").strip() for part in _PARTS[:2]}
    found["levels"] = {_key(k): str(text) for k, text in given.get("levels", {}).items() if text}
    return {part: value for part, value in found.items() if value}


def reader_for(start: bytes) -> str | None:
    """The name of pyreadstat's function for a SAS or SPSS file that begins so."""
    if start.startswith((b"$FL2", b"$FL3")):
        return "read_sav"
    if start.startswith(b"HEADER RECORD*"):
        return "read_xport"
    return "read_sas7bdat" if start.startswith(_SAS_DATA) else None


def is_of_stata(path: Path, start: bytes) -> bool:
    return start.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in start)


def labels_in(path: Path) -> Any:
    """Those of a Stata, SPSS or SAS file, or a JSON file's mapping."""
    with path.open("rb") as file:
        start = file.read(16)
    if name := "read_dta" if is_of_stata(path, start) else reader_for(start):
        _, header = getattr(require_extra("pyreadstat", "files"), name)(path, metadataonly=True)
        return of_pyreadstat(vars(header))
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"Cannot read labels from {path}: it is not a Stata, SPSS or SAS file, nor JSON such "
            "as "
            f'{{"wt": "Weight"}} ({error}).'
        ) from None


def of_pyreadstat(header: Mapping[str, Any]) -> dict[str, Any]:
    """From its account of a file, which `pandas.read_spss` leaves in a table's `attrs`."""
    names = header.get(OF_COLUMNS) or {}
    levels = header.get("variable_value_labels") or {}
    return {n: {"label": names.get(n), "levels": levels.get(n, {})} for n in {**names, **levels}}


def doubts_about_labels(labels: Labels, names: Iterable[Any]) -> list[str]:
    """A codebook may cover more columns than these. So a label of another is doubted only if none
    fits, or if it nearly fits a column that has none.
    """
    names = set(map(str, names))
    strays = [name for name in labels.described if name not in names]
    if strays and len(strays) == len(labels.described):
        return [f"labels has no effect, for the fit uses no column among {strays[:5]}."]
    unlabelled = {folded(name): name for name in sorted(names - {*labels.described})}
    return [
        f"labels names {name!r}, which the fit does not use. Did you mean {unlabelled[close]!r}?"
        for name in strays
        for close in difflib.get_close_matches(folded(name), list(unlabelled), n=1, cutoff=0.85)
    ]
