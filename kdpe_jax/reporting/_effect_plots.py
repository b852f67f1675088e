"""Figures of a conditional effect."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimation import Estimate
from ._figure import plain
from ._plots import _BLUE, _GREY, _MOST_COVARIATES, _ORANGE, _rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_A_ROW = 3
_MOST_LEVELS = 15


def _name(average: Estimate) -> str:
    name = "Effect" if average.name.startswith("ATE") else average.name
    return "\n".join(map(plain, [*textwrap.wrap(name, 34), average._entries[0].contrast])).strip()


def _observed(axes: "Axes", x: np.ndarray, table: pd.DataFrame, average: Estimate) -> None:
    label = f"Observed, with {100 * average.level:g}% interval"
    axes.vlines(x, table["low"], table["high"], color=_BLUE)
    axes.plot(x, table["value"], "o", color=_BLUE, label=label)
    axes.axhline(average.value, color=_GREY, linewidth=1, linestyle="--", label="Average effect")


def _legend(figure: "Figure") -> None:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for own in pairs for handle, label in own}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)


def draw_checks(
    figure: "Figure", groups: pd.DataFrame, curves: pd.DataFrame, average: Estimate, is_own: bool
) -> None:
    """A score that is not our `own` may be on any scale."""
    figure.set_size_inches(9.5, 3.8)
    sorted_groups, *others = figure.subplots(1, 3)
    predicted = groups["predicted"].to_numpy()
    _observed(sorted_groups, predicted, groups, average)
    if is_own:
        sorted_groups.plot(predicted, predicted, color=_ORANGE, label="Predicted")
    sorted_groups.set_title("Sorted groups", fontsize=10)
    sorted_groups.set(xlabel="Mean prediction" if is_own else "Mean score", ylabel=_name(average))
    sorted_groups.locator_params(axis="x", nbins=5)
    words = {
        "toc": ("TOC curve", "Their benefit, less the average"),
        "qini": ("Qini curve", "Gain per person, over a lottery"),
    }
    for axes, (curve, (title, meaning)) in zip(others, words.items(), strict=True):
        own = curves.loc[curve]
        percent = 100 * own.index.to_numpy()
        style = {"color": _BLUE, "linewidth": 0}
        axes.fill_between(
            percent, own["band_low"], own["band_high"], alpha=0.15, **style, label="Joint band"
        )
        axes.fill_between(percent, own["low"], own["high"], alpha=0.3, **style, label="Interval")
        axes.plot(percent, own["value"], color=_BLUE)
        axes.axhline(0, color=_GREY, linewidth=0.8)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="Treated first (%)", ylabel=meaning, xlim=(0, 100))
    _legend(figure)


def draw_along(figure: "Figure", tables: Sequence[pd.DataFrame], average: Estimate) -> None:
    """A panel a covariate. Groups too small for an interval are left out."""
    columns = min(len(tables), _PANELS_A_ROW)
    rows = math.ceil(len(tables) / _PANELS_A_ROW)
    figure.set_size_inches(max(6.5, 1 + 2.8 * columns), 1.1 + 2.6 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, whole in zip(grid.flat, tables, strict=False):
        table = whole.dropna(subset="value")
        is_common = table["share"].rank(method="first", ascending=False) <= _MOST_LEVELS
        table = table.loc[is_common]
        if table["at"].count() > 2:
            _on_scale(axes, table, average)
        else:
            x = np.arange(len(table))
            _observed(axes, x, table, average)
            axes.plot(x, table["predicted"], "D", color=_ORANGE, label="Predicted")
            is_crowded = sum(map(len, table.index)) > 24
            slant = {"rotation": 40, "ha": "right"} if is_crowded else {}
            axes.set_xticks(x, map(plain, table.index), **slant)
            axes.set_xlim(-0.6, len(x) - 0.4)
        axes.set_xlabel(plain(whole.index.name))
    for axes in grid.flat[len(tables) :]:
        axes.set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel(_name(average))
    _legend(figure)


def _on_scale(axes: "Axes", table: pd.DataFrame, average: Estimate) -> None:
    """Rows that lack the covariate are drawn to the right of the rest."""
    at = table["at"].to_numpy()
    is_gap = np.isnan(at)
    low = np.nanmin(at)
    high = np.nanmax(at)
    x = np.where(is_gap, high + 0.3 * (high - low), at)
    predicted = table["predicted"].to_numpy()
    _observed(axes, x, table, average)
    axes.plot(at, predicted, color=_ORANGE, label="Predicted")
    axes.locator_params(axis="x", nbins=5)
    if is_gap.any():
        axes.plot(x[is_gap], predicted[is_gap], "D", color=_ORANGE)
        ticks = [tick for tick in axes.get_xticks() if axes.get_xlim()[0] <= tick <= high]
        axes.set_xticks([*ticks, *x[is_gap]], [*(f"{tick:g}" for tick in ticks), "missing"])


def draw_importance(figure: "Figure", table: pd.DataFrame) -> None:
    table = table.head(_MOST_COVARIATES)
    figure.set_size_inches(8, 1.5 + 0.28 * len(table))
    shares, confirmed = figure.subplots(1, 2, sharey=True)
    rows = _rows(shares, table.index)
    shares.barh(rows, 100 * table["share"], color=_ORANGE, height=0.6)
    shares.set_xlabel("Share in the predictions' variation (%)")
    confirmed.hlines(rows, table["low"], table["high"], color=_BLUE)
    confirmed.plot(table["value"], rows, "o", color=_BLUE)
    confirmed.locator_params(axis="x", nbins=4)
    confirmed.axvline(0, color=_GREY, linewidth=0.8)
    confirmed.set_xlabel("Variance confirmed on held-out rows")
