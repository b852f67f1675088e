"""Tables as LaTeX and as Markdown, in which no text of a user's can act as a command."""

import math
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
# In LaTeX's own article: the lines of a float that fits a page, and a line's characters by size.
_LINES_A_PAGE = 40
_LINES = {"small": 74, "footnotesize": 81, "scriptsize": 87}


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
    heads = (
        len(name) if len(name) <= 14 else max(map(len, name.split())) for name in table.head[1:]
    )
    taken = sum(max(pair) + 2 for pair in zip(widths[1:], heads, strict=True))
    size = next(
        (size for size, room in _LINES.items() if room - taken >= min(widths[0], 28)), "scriptsize"
    )
    left = max(_LINES[size] - taken, 12)
    height = sum(math.ceil(1.1 * len(cells[0]) / left) for cells in table.body)
    height += sum(len(text) / _LINES["footnotesize"] + 1 for text in (table.caption, *table.notes))
    type_size = rf"\{size}\setlength{{\tabcolsep}}{{4pt}}"
    head = [r"\toprule", " & ".join(map(stacked, table.head, widths)) + r" \\", r"\midrule"]
    body = [line(cells, k in table.indented) for k, cells in enumerate(table.body)]
    caption = rf"\caption{{{_latex(table.caption)}}}"
    notes = [
        rf"\par\smallskip\noindent{{\footnotesize {_latex(note)}\par}}" for note in table.notes
    ]
    ragged = r">{\raggedright\arraybackslash}"
    numbers = "r" * len(widths[1:])
    if height <= _LINES_A_PAGE:
        lines = [r"% \usepackage{booktabs, tabularx}", r"\begin{table}[htbp]", caption, type_size]
        lines.append(rf"\begin{{tabularx}}{{\linewidth}}{{@{{}}{ragged}X{numbers}@{{}}}}")
        lines += [*head, *body, r"\bottomrule", r"\end{tabularx}", *notes, r"\end{table}"]
    else:
        first = rf"p{{{0.95 * left / _LINES[size]:.2f}\linewidth}}"
        lines = [r"% \usepackage{array, booktabs, longtable}", "{" + type_size]
        lines.append(rf"\begin{{longtable}}{{@{{}}{ragged}{first}{numbers}@{{}}}}")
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
