"""A page as one HTML file that needs nothing else."""

import base64
import html
from collections.abc import Sequence

from .._support import printable
from ._page import Block, Heading, Page, Paragraph, Picture, Table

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
tbody th, .words { white-space: normal }
th:first-child, .words { text-align: left }
thead th { border-bottom: 1.5px solid #333; white-space: normal; vertical-align: bottom }
tbody th { font-weight: normal }
tbody .level { padding-left: 1.8rem }
caption { text-align: left; font-weight: bold; padding: .2rem .6rem }
.note { font-size: .85rem }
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
  img { max-width: 80%; max-height: 22cm }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def as_html(page: Page) -> str:
    head = (
        f'<meta charset="utf-8"><title>{_text(page.title)}</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<style>{_STYLE}</style>"
    )
    body = "\n".join([f"<h1>{_text(page.title)}</h1>", *map(_block, page.blocks)])
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _text(text: object) -> str:
    return html.escape(printable(text))


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h2>{_text(text)}</h2>"
        case Paragraph(text, kind):
            return f'<p class="{kind}">{_text(text)}</p>'
        case Picture():
            source = f"data:image/svg+xml;base64,{base64.b64encode(block.svg).decode()}"
            return f'<img alt="{_text(block.description)}" src="{source}">'
        case Table():
            return _table(block)


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str, is_level: bool = False) -> str:
        kinds = [""] * (len(cells) - 2) + [' class="words"' if table.words else ""]
        rest = (f"<{tag}{k}>{_text(v)}</{tag}>" for k, v in zip(kinds, cells[1:], strict=True))
        first = '<th class="level">' if is_level else "<th>"
        return f"<tr>{first}{_text(cells[0])}</th>{''.join(rest)}</tr>"

    caption = f"<caption>{_text(table.caption)}</caption>" * bool(table.caption)
    body = "".join(row(cells, "td", k in table.indented) for k, cells in enumerate(table.body))
    inside = f"{caption}<thead>{row(table.head, 'th')}</thead><tbody>{body}</tbody>"
    notes = "".join(f'\n<p class="note">{_text(note)}</p>' for note in table.notes)
    return f'<div class="table"><table>{inside}</table></div>{notes}'
