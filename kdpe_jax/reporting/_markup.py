"""Tables as LaTeX and as Markdown, in which no text of a user's can act as a command."""

import re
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
# Of characters: a longer first column is wrapped, and a longer line is set smaller.
_NARROW = 28
_LINE = 72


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
    def line(cells: Sequence[str], is_level: bool = False) -> str:
        numbers = (re.sub(r"(?<!\w)-(?=\d)", "$-$", _latex(cell)) for cell in cells[1:])
        return r"\quad " * is_level + " & ".join([_latex(cells[0]), *numbers]) + r" \\"

    columns = list(zip(*table.body, strict=True))
    names, *others = (max(map(len, column)) for column in columns)
    others = [
        max(size, *map(len, head.split() or [""]))
        for size, head in zip(others, table.head[1:], strict=True)
    ]
    room = max(_LINE, sum(others) + 3 * len(others) + _NARROW // 2)
    shares = [(size + 2) / room for size in others]
    first = min((names + 4) / room, 1 - sum(shares) - 0.035 * len(table.head))
    kinds = [rf">{{\raggedright\arraybackslash}}p{{{max(first, 0.12):.2f}\linewidth}}"]
    kinds += [rf">{{\raggedleft\arraybackslash}}p{{{share:.2f}\linewidth}}" for share in shares]
    size = r"\small" if room == _LINE else r"\scriptsize"
    head = [r"\toprule", line(table.head), r"\midrule"]
    body = [
        *(line(cells, k in table.indented) for k, cells in enumerate(table.body)),
        r"\bottomrule",
    ]
    caption = rf"\caption{{{_latex(table.caption)}}}"
    notes = [
        rf"\par\smallskip\noindent{{\footnotesize {_latex(note)}\par}}" for note in table.notes
    ]
    if len(table.body) <= _ROWS_A_PAGE:
        lines = [r"% \usepackage{array, booktabs}", r"\begin{table}[htbp]", caption, size]
        lines += [rf"\begin{{tabular}}{{{''.join(kinds)}}}", *head, *body, r"\end{tabular}"]
        return "\n".join([*lines, *notes, r"\end{table}", ""])
    lines = [r"% \usepackage{array, booktabs, longtable}", "{" + size]
    lines += [rf"\begin{{longtable}}{{{''.join(kinds)}}}", caption + r" \\"]
    lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}"]
    return "\n".join([*lines, *notes, "}", ""])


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
