"""Users' labels as text: one spelling for each, and nothing that a terminal would obey."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

# Control characters, line breaks, and the marks that reverse the direction of what follows.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """One line of text, with each control character spelt out as Python would."""
    return _ACTIVE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def as_cell(value: object) -> object:
    """For a file that a spreadsheet may open, which would run text that begins like a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    is_formula = unicodedata.normalize("NFKC", text).lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{text}" if is_formula and not re.fullmatch(r"[-+]?[\d.]*", text) else text


def composed(label: Any) -> Any:
    """Text in Unicode's composed form, where an accent and its letter are one character."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def as_level(label: Any, levels: Sequence[Any]) -> Any:
    """A label as the levels spell it: they are trimmed, and text unless they are numbers."""
    text = composed(str(label).strip())
    return text if label is not None and label not in levels and text in levels else label


def position(level: Any, levels: Sequence[Any], role: str = "treatment") -> int:
    """Of a column's level among all of them."""
    if (level := as_level(level, levels)) not in levels:
        raise ValueError(f"The {role} has no level {level!r}. Use one of {list(levels)}.")
    return levels.index(level)


def folded(label: object) -> str:
    """Equal for labels that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", str(label)).casefold()
