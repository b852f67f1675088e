"""A page as a Word file, by python-docx. Tables are Word's own, and figures are vectors."""

import io
import re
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
_SHADES = {"answer": "EEF6FB", "warning": "FDF1E7"}


def require_word() -> Any:
    return require_extra("docx", "word")


def _text(text: str) -> str:
    """XML cannot hold these characters."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", printable(text))


def as_word(page: Page) -> bytes:
    return _Writer(page.title).written(page)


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
        sizes = [
            min(max(*map(len, column[1:]), *map(len, column[0].split()), 1), 42) + 3
            for column in zip(*rows, strict=True)
        ]
        widths = [self.inches(_TEXT_INCHES * size / sum(sizes)) for size in sizes]
        grid = self.document.add_table(rows=0, cols=len(sizes))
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
                is_number = j > 0 and not (table.words and j == len(texts) - 1)
                shown = re.sub(r"(?<!\w)-(?=\d)", "\u2212", text) if is_number and k else text
                run = cell.paragraphs[0].add_run(_text(shown))
                run.font.size = self.points(9.5 if sum(sizes) < 100 else 8)
                run.bold = k == 0
                form = cell.paragraphs[0].paragraph_format
                form.space_after = self.points(2)
                form.alignment = 2 if is_number else 0
                form.keep_with_next = k == 0 or len(rows) < 20 and k < len(rows) - 1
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
