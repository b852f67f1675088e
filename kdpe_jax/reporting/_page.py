"""One HTML file that needs nothing else. Every text is escaped here, and nowhere before."""

import base64
import html
import io
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .._support import printable, require_extra
from ._discretion import anonymous

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 54rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
.answer, .warning { padding: .6rem .9rem; border-left: 4px solid #0072b2; background: #eef6fb }
.warning { border-color: #d55e00; background: #fdf1e7 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap }
th:first-child, .words { text-align: left }
thead th { border-bottom: 1.5px solid #333; white-space: normal; vertical-align: bottom }
tbody th { font-weight: normal }
tbody tr { border-bottom: 1px solid #e5e5e5 }
img { display: block; max-width: 100%; margin: 1rem 0 }
img, tr, .warning { break-inside: avoid }
@media (max-width: 40rem) {
  table { font-size: .72rem }
  th, td { padding: .2rem .3rem }
  tbody th { white-space: normal; overflow-wrap: anywhere; min-width: 6rem }
}
@media print {
  body { font-size: 10.5pt; margin: 0; max-width: none }
  .table { overflow: visible }
  table { font-size: 8pt }
  tbody th, .words { white-space: normal }
  img { max-width: 80%; max-height: 22cm }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(text: object) -> str:
    return html.escape(printable(text))


def cell(value: object) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [f"<h1>{_text(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def say(self, lines: Iterable[str], kind: str = "") -> None:
        self._parts += [f'<p class="{kind}">{_text(anonymous(line))}</p>' for line in lines]

    def rows(self, head: Sequence[str], *body: Sequence[str], words: bool = False) -> None:
        """Each row begins with its name. With `words`, it ends with text."""

        def row(cells: Sequence[str], tag: str) -> str:
            kinds = [""] * (len(cells) - 2) + [' class="words"' if words else ""]
            rest = (f"<{tag}{k}>{_text(v)}</{tag}>" for k, v in zip(kinds, cells[1:], strict=True))
            return f"<tr><th>{_text(cells[0])}</th>{''.join(rest)}</tr>"

        inside = f"<thead>{row(head, 'th')}</thead><tbody>{''.join(row(r, 'td') for r in body)}"
        self._parts.append(f'<div class="table"><table>{inside}</tbody></table></div>')

    def table(self, table: pd.DataFrame) -> None:
        def name(key: object) -> str:
            return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)

        head = [name(tuple(table.index.names)), *(str(c).replace("_", " ") for c in table.columns)]
        body = [[name(key), *map(cell, row)] for key, *row in table.itertuples(name=None)]
        self.rows(head, *body)

    def figure(self, figure: "Figure", description: str) -> None:
        """It is closed. As an image, its text can never be taken for part of the page."""
        pyplot = require_extra("matplotlib.pyplot", "plot")
        drawn = io.BytesIO()
        try:
            figure.savefig(drawn, format="svg", metadata={"Date": None})
        finally:
            pyplot.close(figure)
        source = f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
        self._parts.append(f'<img alt="{_text(description)}" src="{source}">')

    def html(self) -> str:
        head = (
            f'<meta charset="utf-8"><title>{_text(self._title)}</title>'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<style>{_STYLE}</style>"
        )
        body = "\n".join(self._parts)
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )
