"""Tables as LaTeX and as Markdown, in which no text of a user's can act as a command."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from .._support import printable
from ._page import Table

_IN_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # pdfLaTeX has no letters for these.
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "\u2212": "$-$",
}
_CAPITALS = "GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|PHI|PSI|OMEGA"
_GREEK = re.compile(rf"GREEK (?:SMALL LETTER (?!OMICRON)(\w+)|CAPITAL LETTER ({_CAPITALS}))")
# A float with more rows would run off the page.
_ROWS_A_PAGE = 36
# The characters of numbers that a line has room for, beside the rows' names.
_ROOM = 48


def _letter(character: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[1].lower() if greek[1] else greek[2].title()
        return "$\\" + name.replace("amda", "ambda") + "$"
    if "₀" <= character <= "₉":
        return rf"\textsubscript{{{unicodedata.digit(character)}}}"
    return _IN_LATEX.get(character, character)


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, printable(text))))


def as_latex(table: Table) -> str:
    def line(cells: Sequence[str], is_level: bool) -> str:
        numbers = (re.sub(r"(?<!\w)-(?=\d)", "$-$", _latex(cell)) for cell in cells[1:])
        return r"\quad " * is_level + " & ".join([_latex(cells[0]), *numbers]) + r" \\"

    def stacked(name: str, width: int) -> str:
        lines = textwrap.wrap(printable(name), max(width, 14), break_long_words=False)
        joined = r"\\".join(map(_latex, lines))
        return rf"\shortstack[r]{{{joined}}}" if lines[1:] else joined

    widths = [max(map(len, column)) for column in zip(*table.body, strict=True)]
    is_wide = sum(max(width, 8) for width in widths[1:]) > _ROOM
    size = r"\scriptsize\setlength{\tabcolsep}{3pt}" if is_wide else r"\small"
    head = [r"\toprule", " & ".join(map(stacked, table.head, widths)) + r" \\", r"\midrule"]
    body = [line(cells, k in table.indented) for k, cells in enumerate(table.body)]
    caption = rf"\caption{{{_latex(table.caption)}}}"
    notes = [
        rf"\par\smallskip\noindent{{\footnotesize {_latex(note)}\par}}" for note in table.notes
    ]
    ragged = r">{\raggedright\arraybackslash}"
    numbers = "r" * len(widths[1:])
    if len(table.body) <= _ROWS_A_PAGE:
        lines = [r"% \usepackage{booktabs, tabularx}", r"\begin{table}[htbp]", caption, size]
        lines.append(rf"\begin{{tabularx}}{{\linewidth}}{{@{{}}{ragged}X{numbers}@{{}}}}")
        lines += [*head, *body, r"\bottomrule", r"\end{tabularx}", *notes, r"\end{table}"]
    else:
        lines = [r"% \usepackage{array, booktabs, longtable}", "{" + size]
        lines.append(rf"\begin{{longtable}}{{@{{}}{ragged}p{{0.28\linewidth}}{numbers}@{{}}}}")
        lines += [caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead", *body]
        lines += [r"\bottomrule", r"\end{longtable}", *notes, "}"]
    return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    """Some readers know no backslash before < or &."""
    text = re.sub(r"([\\`*_\[\]|$~^#@!]|:(?=//))", r"\\\1", printable(text).replace("&", "&amp;"))
    return text.replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(table: Table) -> str:
    def line(cells: Sequence[str], is_level: bool = False) -> str:
        return "| " + "&emsp;" * is_level + " | ".join(map(_markdown, cells)) + " |"

    lines = [f"**{_markdown(table.caption)}**", "", line(table.head)]
    lines.append("|:---|" + "---:|" * (len(table.head) - 1))
    lines += [line(cells, k in table.indented) for k, cells in enumerate(table.body)]
    return "\n\n".join(["\n".join(lines), *map(_markdown, table.notes)]) + "\n"
