"""Figures of a difference in differences."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..estimation import Estimate
from ._curve_plots import arm_style
from ._figure import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {"event": "Time since adoption", "cohort": "Cohort", "period": "Period"}
_MOST_TICKS = 12


def _effects(axes: "Axes", table: pd.DataFrame, places: np.ndarray) -> None:
    axes.axhline(0, color="#777777", linewidth=0.8)
    for is_before, name in ((True, "Before adoption"), (False, "After")):
        own = (table["is_before"] == is_before).to_numpy()
        if own.any():
            rows = table[own]
            colour = arm_style(int(is_before))["color"]
            axes.vlines(places[own], rows["band_low"], rows["band_high"], colour, linewidth=1)
            axes.vlines(places[own], rows["low"], rows["high"], colour, linewidth=3, alpha=0.6)
            axes.plot(places[own], rows["value"], "o", color=colour, markersize=5, label=name)


def _ticks(axes: "Axes", places: np.ndarray, labels: Sequence[Hashable], most: int) -> None:
    names = [plain(label) for label in labels]
    step = math.ceil(len(names) / most)
    is_long = max(map(len, names)) > 5
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(places[::step], names[::step], **(slanted if is_long else {}))


def _key(level: float) -> str:
    return f"{100 * level:g}% intervals (thick), and a band for all at once (thin)"


def draw_aggregate(figure: "Figure", table: pd.DataFrame, outcome: str, level: float) -> None:
    """`table` also says which of its rows are before adoption."""
    figure.set_size_inches(7, 4.4)
    axes = figure.subplots()
    by = str(table.index.name)
    places = table.index.to_numpy(float) if by == "event" else np.arange(len(table))
    _effects(axes, table, places)
    if by == "event":
        axes.locator_params("x", integer=True)
    else:
        _ticks(axes, places, list(table.index), _MOST_TICKS)
    axes.margins(x=0.5 / len(table))
    axes.set(xlabel=_AXES[by], ylabel=plain(f"Effect on {outcome}"))
    axes.set_title(_key(level), fontsize=9)
    if table["is_before"].any():
        figure.legend(loc="outside lower center", ncols=2, frameon=False)


def draw_cells(
    figure: "Figure", table: pd.DataFrame, periods: Sequence[Hashable], outcome: str, level: float
) -> None:
    """A panel for each cohort."""
    cohorts = list(table.groupby(level="cohort", sort=False))
    width = min(len(cohorts), 3)
    height = math.ceil(len(cohorts) / width)
    figure.set_size_inches(8, 1.5 + 1.9 * height)
    grid = figure.subplots(height, width, sharey=True, squeeze=False).ravel()
    for axes, (cohort, rows) in zip(grid, cohorts, strict=False):
        places = [periods.index(period) for period in rows.index.get_level_values("period")]
        _effects(axes, rows, np.array(places))
        _ticks(axes, np.arange(len(periods)), periods, _MOST_TICKS // width + 1)
        axes.set_xlim(-0.5, len(periods) - 0.5)
        axes.set_title(plain(f"Cohort {cohort}"), fontsize=9)
    for axes in grid[len(cohorts) :]:
        axes.remove()
    figure.supylabel(plain(f"Effect on {outcome}"), fontsize=10)
    marks = {line.get_label(): line for axes in figure.axes for line in axes.lines[1:]}
    place = "outside lower center"
    figure.legend(
        handles=list(marks.values()), title=_key(level), loc=place, ncols=2, frameon=False
    )


def draw_trend_bounds(
    figure: "Figure", table: pd.DataFrame, effect: Estimate, null: float, breakdown: float
) -> None:
    figure.set_size_inches(7, 4.4)
    axes = figure.subplots()
    style = {"color": arm_style(0)["color"], "linewidth": 0}
    interval = f"{100 * effect.level:g}% interval"
    axes.fill_between(table.index, table["low"], table["high"], alpha=0.15, label=interval, **style)
    axes.fill_between(
        table.index, table["lower"], table["upper"], alpha=0.4, label="Bounds", **style
    )
    axes.axhline(null, color="#777777", linewidth=0.8)
    if 0 < breakdown < math.inf:
        colour = arm_style(1)["color"]
        axes.axvline(breakdown, color=colour, linestyle="--", label=f"Breakdown, {breakdown:.2f}")
    axes.margins(x=0)
    axes.set_xlabel("M: how far trends may part in a period, over the most that they did before")
    axes.set_ylabel(plain(effect.name))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
