"""A document as a list of blocks. Its text is plain, and each format escapes it."""

import io
import math
import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from .._support import require_extra
from ._discretion import anonymous

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    """Its `kind` is "answer", "warning" or empty."""

    text: str
    kind: str


class Table(NamedTuple):
    """Each row begins with its name.

    Attributes:
        words: Whether the last column has text, and not numbers.
        indented: The rows that are levels of the one above them.
    """

    head: Sequence[str]
    body: Sequence[Sequence[str]]
    words: bool = False
    caption: str = ""
    notes: Sequence[str] = ()
    indented: Collection[int] = ()


class Picture(NamedTuple):
    """`png` stands in for the `svg` where a reader cannot draw that, and is made only for Word."""

    description: str
    inches: tuple[float, float]
    svg: bytes
    png: bytes


Block = Heading | Paragraph | Table | Picture


def cell(value: object) -> str:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


class Page:
    def __init__(self, title: str, *, for_word: bool = False) -> None:
        self.title = title
        self.for_word = for_word
        self.blocks: list[Block] = []

    def heading(self, text: str) -> None:
        self.blocks.append(Heading(text))

    def say(self, lines: Iterable[str], kind: str = "") -> None:
        self.blocks += [Paragraph(anonymous(line), kind) for line in lines]

    def add(self, table: Table) -> None:
        self.blocks.append(table._replace(notes=list(map(anonymous, table.notes))))

    def rows(self, head: Sequence[str], *body: Sequence[str], words: bool = False) -> None:
        self.add(Table(head, body, words))

    def table(self, table: pd.DataFrame) -> None:
        def name(key: object) -> str:
            return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)

        head = [name(tuple(table.index.names)), *(str(c).replace("_", " ") for c in table.columns)]
        body = [[name(key), *map(cell, row)] for key, *row in table.itertuples(name=None)]
        self.rows(head, *body)

    def figure(self, figure: "Figure", description: str) -> None:
        """It is closed. As an image, its text can never be taken for part of the page."""
        pyplot = require_extra("matplotlib.pyplot", "plot")
        svg = io.BytesIO()
        png = io.BytesIO()
        try:
            figure.savefig(svg, format="svg", metadata={"Date": None})
            if self.for_word:
                figure.savefig(png, format="png", dpi=200)
        finally:
            pyplot.close(figure)
        width, height = map(float, figure.get_size_inches())
        self.blocks.append(Picture(description, (width, height), svg.getvalue(), png.getvalue()))
