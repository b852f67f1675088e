"""What the user said of a file, and which of its columns their names mean."""

from collections.abc import Hashable, Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, TypeVar

from .._support import folded

_Choice = TypeVar("_Choice", bound=Hashable)


def spelling(name: str, choices: Iterable[_Choice]) -> _Choice | str:
    """The one choice that differs from `name` only in letter case, unless one is `name` itself."""
    choices = list(choices)
    exact = [choice for choice in choices if str(choice) == name]
    close = exact or [choice for choice in choices if folded(choice) == folded(name)]
    return close[0] if len(set(close)) == 1 else name


class Hints(NamedTuple):
    """`wanted` columns mark the header, `needed` is None when every column is, and `labels` are
    columns whose cells name things, even when they look like numbers. `codes` are read without
    their value labels. If it `is_verbatim`, text is never read as numbers.
    """

    wanted: list[str]
    needed: list[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    formats: Path | None = None
    labels: Sequence[str] = ()
    codes: Sequence[str] = ()
    is_verbatim: bool = False
    # Columns that match one of these are needed too.
    patterns: Sequence[str] = ()

    def found_in(self, cells: Iterable[object]) -> int:
        """How many of the wanted names are among these cells."""
        return len({folded(cell).strip() for cell in cells} & set(map(folded, self.wanted)))

    def unused(self, *usable: str) -> list[str]:
        """A note for each flag that was given, but is not one of those `usable` on this file."""
        flags = {"encoding", "separator", "decimal", "sheet", "formats"} - set(usable)
        given = [flag for flag in sorted(flags) if getattr(self, flag) is not None]
        return [
            f"--{flag} was not used, for it is not an option of this kind of file."
            for flag in given
        ]

    def keeps_codes(self, name: str, names: list[str]) -> bool:
        return name in {spelling(code, names) for code in self.codes}

    def used(self, names: list[str]) -> list[str]:
        """The columns to read: all if one is not there, so that the error can list them."""
        needed = [spelling(name, names) for name in self.needed or ()]
        if needed:
            needed += [n for n in names if any(fnmatchcase(str(n), one) for one in self.patterns)]
        return [n for n in names if n in needed] if needed and set(needed) <= set(names) else names
