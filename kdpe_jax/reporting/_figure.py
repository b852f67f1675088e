"""A figure's frame: its title and, for a journal, its size. matplotlib is imported only to draw."""

import functools
import numbers
import re
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._support import printable, require_extra
from ..tables import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In millimetres: most journals' one column and two.
_WIDTHS = {"single": 85, "double": 175}
_MM_AN_INCH = 25.4
_USUAL_POINTS = 10
# Marks the numbers that stand to the right of a forest plot's rows.
BESIDE = "beside"
# A character is about this wide, as a share of its size.
_ASPECT = 0.56


def plain(text: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def inches_of(width: Any) -> float | None:
    """From the argument `width`."""
    millimetres = _WIDTHS.get(width) if isinstance(width, str) else width
    if width is None:
        return None
    if not isinstance(millimetres, numbers.Real) or not 60 <= float(millimetres) <= 400:
        raise ValueError(
            f'width must be "single", "double", or 60 to 400 millimetres; got {width!r}.'
        )
    return float(millimetres) / _MM_AN_INCH


def titled_figure(
    draw: Callable[["Figure"], None],
    title: str,
    converged: bool,
    *,
    inches: float | None = None,
) -> "Figure":
    """At a journal's width in `inches` it has no title, since its caption will say that."""
    pyplot = require_extra("matplotlib.pyplot", "plot")
    figure = pyplot.figure(layout="constrained", FigureClass=_embedding())
    try:
        draw(figure)
    except Exception:
        pyplot.close(figure)
        raise
    lines = [plain(title)] * (inches is None) + ["The flow did not converge"] * (not converged)
    if lines:
        figure.suptitle("\n".join(lines), fontsize=11)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if inches is not None:
        _resize(figure, inches)
    _wrap(figure)
    if pyplot.get_backend().endswith("inline"):
        pyplot.close(figure)  # A notebook shows the returned figure, and would show it twice.
    return figure


@functools.cache
def _embedding() -> Any:
    """Journals refuse the Type 3 fonts that matplotlib would put in a PDF."""
    matplotlib = require_extra("matplotlib", "plot")

    class Figure(require_extra("matplotlib.figure", "plot").Figure):
        def savefig(self, *arguments: Any, **options: Any) -> None:
            with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
                super().savefig(*arguments, **options)

        def __reduce__(self) -> Any:
            return object.__new__, (Figure.__base__,), self.__getstate__()

    return Figure


def _named_ticks(figure: "Figure") -> list[Any]:
    """The axes whose ticks were given their text."""
    found = (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis))
    return [one for one in found if type(one.get_major_locator()).__name__ == "FixedLocator"]


def _texts(figure: "Figure") -> list[Any]:
    return figure.findobj(require_extra("matplotlib.text", "plot").Text)


def relabelled(figure: "Figure", labels: Labels, treatment: str) -> "Figure":
    """For one that was drawn from the table's own names: its texts that are a column's name or two
    levels of the `treatment`, and its ticks along a column that has labels for its levels.
    """

    def changed(text: str, change: Callable[[str], Any]) -> str:
        given = text.replace(r"\$", "$")
        lines = str(change(given)).split("\n")
        return text if lines == given.split("\n") else "\n".join(map(plain, lines))

    def said(text: str) -> str:
        level = functools.partial(labels.level, treatment)
        pair = r"([^\n,]+) against ([^\n,]+)$"
        text = re.sub(
            rf"(?:(?<=\n)|(?<=, )){pair}", lambda m: f"{level(m[1])} against {level(m[2])}", text
        )
        return labels.term(text)

    columns = {
        plain(shown): name for name in labels.described for shown in (name, labels.name(name))
    }
    for axis in _named_ticks(figure):
        column = columns.get(axis.label.get_text())
        change = functools.partial(labels.level, column) if column else labels.term
        axis.set_ticklabels([changed(tick.get_text(), change) for tick in axis.get_ticklabels()])
    named = [
        text for axes in figure.axes for text in (axes.xaxis.label, axes.yaxis.label, *axes.texts)
    ]
    for text in named:
        text.set_text(changed(text.get_text(), said))
    return figure


def _resize(figure: "Figure", inches: float) -> None:
    """Type goes to between 6 and 8 points, and the height shrinks with it."""
    scale = (7 if inches < 5 else 8) / _USUAL_POINTS
    figure.set_size_inches(inches, figure.get_figheight() * scale)
    for text in _texts(figure):
        text.set_fontsize(max(text.get_fontsize() * scale, 6))
    for axes in figure.axes:
        beside = [text for text in axes.texts if text.get_gid() == BESIDE and inches < 6]
        for (
            text
        ) in beside:  # A narrow figure has no room for them there, so they go above their lines.
            text.set(x=0.5, y=text.get_position()[1] - 0.32, ha="center", fontsize=6)
            text.set_bbox({"facecolor": "white", "linewidth": 0, "pad": 0.5})
        figure.set_figheight(figure.get_figheight() + 0.06 * len(beside))
        axes.tick_params(labelsize=_USUAL_POINTS * scale)
        for line in axes.get_lines():
            line.set(
                markersize=line.get_markersize() * scale, linewidth=line.get_linewidth() * scale
            )


def _wrap(figure: "Figure") -> None:
    """Long labels take more lines, and the figure grows to hold them."""
    width, height = figure.get_size_inches()

    def wrapped(text: Any, inches: float) -> str:
        room = max(int(inches * 72 / (_ASPECT * text.get_fontsize())), 8)
        lines = text.get_text().split("\n")
        return "\n".join(textwrap.fill(line, room, break_long_words=False) for line in lines)

    def geometry(axes: Any) -> tuple[int, int]:
        grid = axes.get_subplotspec()
        return grid.get_gridspec().get_geometry() if grid else (1, 1)

    extra = 0.0
    margin = 0.0
    for axes in figure.axes:
        if axes.yaxis in _named_ticks(figure) and (ticks := axes.get_yticklabels()):
            names = [wrapped(tick, 0.36 * width).split("\n") for tick in ticks]
            axes.set_yticklabels(list(map("\n".join, names)))
            size = float(ticks[0].get_fontsize()) / 72
            spare = max(1.25 * max(map(len, names)) - 2, 0)
            extra += len(names) * size * spare / geometry(axes)[1]
            margin = max(margin, *(size * _ASPECT * len(line) for name in names for line in name))
    for axes in figure.axes:
        rows, columns = geometry(axes)
        across = (0.8 * width - margin) / columns
        for text, inches in (
            (axes.title, across),
            (axes.xaxis.label, across),
            (axes.yaxis.label, 0.7 * height / rows + 0.4),
        ):
            text.set_text(wrapped(text, inches))
    for text in figure.texts:
        text.set_text(wrapped(text, 0.95 * (height if text.get_rotation() else width)))
        extra += text.get_text().count("\n") * float(text.get_fontsize()) / 60
    for legend in figure.legends:
        legend.get_title().set_text(wrapped(legend.get_title(), 0.9 * width))
        for text in legend.get_texts():
            text.set_text(wrapped(text, 0.75 * width / min(len(legend.get_texts()), 4)))
    figure.set_size_inches(width, height + extra)
