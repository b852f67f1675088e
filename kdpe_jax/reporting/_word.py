"""A page as a Word file, by python-docx. Tables are Word's own, and figures are vectors."""

import io
import re
from collections.abc import Sequence
from typing import Any

from .._support import printable, require_extra
from ._page import Heading, Page, Paragraph, Picture, Table

_TEXT_INCHES = 6.5
_TALLEST_INCHES = 8.0
_MAIN = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
_IMAGE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/image"
# How Word 2016 and later find the vector form of a picture.
_SVG = (
    '<a:extLst xmlns:a="http://schemas.openxmlformats.org/drawingml/2006/main">'
    '<a:ext uri="{{96DAC541-7B7A-43D3-8B79-37D633B846F1}}"><asvg:svgBlip '
    'xmlns:asvg="http://schemas.microsoft.com/office/drawing/2016/SVG/main" '
    'xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships" '
    'r:embed="{}"/></a:ext></a:extLst>'
)
_AT_FOOT = 3
_RIGHT = 2
# In inches: a cell's two margins, and the least that is left for the rows' names.
_MARGINS = 0.18
_LEAST_NAMES = 1.4
_SHADES = {"answer": "EEF6FB", "warning": "FDF1E7"}


def require_word() -> Any:
    return require_extra("docx", "word")


def _text(text: str) -> str:
    """XML cannot hold these characters."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", printable(text))


def as_word(page: Page) -> bytes:
    return _Writer(page.title).written(page)


def _longest_part(cell: str) -> str:
    """A long interval may be broken at its "to"."""
    return cell if len(cell) < 15 else max(cell.replace(" to ", " to\n").split("\n"), key=len)


def _sizes(rows: Sequence[Sequence[str]]) -> tuple[float, list[float]]:
    """The largest type at which no number and no word of the head is broken, and the widths."""
    _, *columns = zip(*rows, strict=True)
    # As shares of the type's size, with room for any wider font that may stand in for ours.
    lengths = [
        min(
            max(
                *(0.64 * len(cell) for cell in map(_longest_part, body)),
                *(0.68 * len(word) for word in head.split()),
                0,
            ),
            16,
        )
        for head, *body in columns
    ]
    by_size = {size: [_MARGINS + one * size / 72 for one in lengths] for size in (10, 9, 8, 7)}
    fitting = (size for size, own in by_size.items() if sum(own) <= _TEXT_INCHES - _LEAST_NAMES)
    points = next(fitting, 7)
    widths = by_size[points]
    left = _TEXT_INCHES - sum(widths)
    names = _MARGINS + 0.5 * points / 72 * max(len(row[0]) for row in rows)
    first = max(min(names + 0.2, left), 0.8)
    return points, [first, *(width * (_TEXT_INCHES - first) / sum(widths) for width in widths)]


class _Writer:
    def __init__(self, title: str) -> None:
        self.docx = require_word()
        self.points = self.docx.shared.Pt
        self.inches = self.docx.shared.Inches
        self.document = self.docx.Document()
        self.counts = {"Table": 0, "Figure": 0}
        section = self.document.sections[0]
        section.left_margin = section.right_margin = self.inches(1)
        properties = self.document.core_properties
        properties.title = _text(title)[:255]
        properties.author = properties.comments = ""
        for name, size in {"Normal": 11, "Title": 16, "Heading 1": 13, "Caption": 10}.items():
            font = self.document.styles[name].font
            font.size = self.points(size)
            font.name = "Times New Roman"
            # A theme's font would take the place of that one.
            fonts = font.element.rPr.rFonts.attrib
            for theme in [key for key in fonts if key.endswith("Theme")]:
                del fonts[theme]
            font.color.rgb = self.docx.shared.RGBColor(0, 0, 0)

    def written(self, page: Page) -> bytes:
        if page.title:
            self.document.add_heading(_text(page.title), level=0)
        for block in page.blocks:
            match block:
                case Heading(text):
                    self.document.add_heading(_text(text))
                case Paragraph(text, kind):
                    self._paragraph(text, kind)
                case Table():
                    self._table(block)
                case Picture():
                    self._picture(block)
        file = io.BytesIO()
        self.document.save(file)
        return file.getvalue()

    def _element(self, tag: str, inside: str = "", **attributes: str) -> Any:
        listed = " ".join(f'w:{name}="{value}"' for name, value in attributes.items())
        return self.docx.oxml.parse_xml(f'<w:{tag} xmlns:w="{_MAIN}" {listed}>{inside}</w:{tag}>')

    def _paragraph(self, text: str, kind: str) -> None:
        paragraph = self.document.add_paragraph(_text(text))
        if kind in _SHADES:
            shade = self._element("shd", val="clear", color="auto", fill=_SHADES[kind])
            paragraph._p.get_or_add_pPr().append(shade)

    def _caption(self, kind: str, text: str) -> Any:
        self.counts[kind] += 1
        return self.document.add_paragraph(f"{kind} {self.counts[kind]}. {_text(text)}", "Caption")

    def _table(self, table: Table) -> None:
        """With a rule above and below its head, and one at its foot."""
        if table.caption:
            self._caption("Table", table.caption).paragraph_format.keep_with_next = True
        rows = [table.head, *table.body]
        points, inches = _sizes(rows)
        widths = list(map(self.inches, inches))
        grid = self.document.add_table(rows=0, cols=len(widths))
        grid.autofit = False
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = width
        for k, texts in enumerate(rows):
            row = grid.add_row()
            row._tr.get_or_add_trPr().append(self._element("cantSplit"))
            if k == 0:
                row._tr.get_or_add_trPr().append(self._element("tblHeader"))
            sides = ["top"] * (k == 0) + ["bottom"] * (k in (0, len(rows) - 1))
            rules = "".join(
                f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides
            )
            for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                cell._tc.get_or_add_tcPr().append(self._element("tcBorders", rules))
                cell.vertical_alignment = _AT_FOOT if k == 0 else None
                is_number = j > 0 and not (table.words and j == len(texts) - 1)
                shown = re.sub(r"(?<!\w)-(?=\d)", "\u2212", text) if is_number and k else text
                run = cell.paragraphs[0].add_run(_text(shown))
                run.font.size = self.points(points)
                run.bold = k == 0
                form = cell.paragraphs[0].paragraph_format
                form.space_before = form.space_after = self.points(1.5)
                form.line_spacing = 1
                form.alignment = _RIGHT if is_number else None
                form.keep_with_next = k == 0 or len(rows) < 25
                form.left_indent = self.points(12 * (j == 0 and k - 1 in table.indented))
        for note in table.notes or [""]:
            self.document.add_paragraph().add_run(_text(note)).font.size = self.points(9)

    def _picture(self, picture: Picture) -> None:
        width, height = picture.inches
        scale = min(1, _TEXT_INCHES / width, _TALLEST_INCHES / height)
        shape = self.document.add_picture(io.BytesIO(picture.png), width=self.inches(scale * width))
        self.document.paragraphs[-1].paragraph_format.keep_with_next = True
        shape._inline.docPr.set("descr", _text(picture.description))
        opc = self.docx.opc
        name = opc.packuri.PackURI(f"/word/media/figure{self.counts['Figure'] + 1}.svg")
        part = opc.part.Part(name, "image/svg+xml", picture.svg, self.document.part.package)
        link = self.docx.oxml.parse_xml(_SVG.format(self.document.part.relate_to(part, _IMAGE)))
        shape._inline.graphic.graphicData.pic.blipFill.blip.append(link)
        self._caption("Figure", f"{picture.description}.")
