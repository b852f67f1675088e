"""Figures of how an effect depends on assumptions, and on covariates."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._figure import plain
from ._plots import _BLUE, _GREY, _ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_A_ROW = 3


def _contours(axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, null: float) -> None:
    lines = axes.contour(x, y, values, 8, colors=_GREY, linewidths=0.7, linestyles="solid")
    axes.clabel(lines, [v for v in lines.levels if v != null], fmt="%g", fontsize=8)
    if np.nanmin(values) < null < np.nanmax(values):
        axes.clabel(axes.contour(x, y, values, [null], colors=_ORANGE, linewidths=2), fmt="%g")


def draw_contours(
    figure: "Figure",
    treatment: np.ndarray,
    outcome: np.ndarray,
    values: np.ndarray,
    null: float,
    name: str,
    marked: pd.DataFrame,
) -> None:
    """`values` are by the `outcome`'s strength, then the `treatment`'s."""
    figure.set_size_inches(6.5, 5.2)
    axes = figure.subplots()
    _contours(axes, 100 * treatment, 100 * outcome, values, null)
    for k, (covariate, place) in enumerate(marked.clip(upper=0.95).iterrows()):
        x = 100 * place["treatment"]
        y = 100 * place["outcome"]
        axes.plot(x, y, "D", color=_BLUE, clip_on=False, zorder=3)
        axes.annotate(
            plain(covariate),
            xy=(x, y),
            # Weak benchmarks crowd together, so their names are fanned out.
            xytext=(14, 8 + 13 * (len(marked) - 1 - k)),
            textcoords="offset points",
            color=_BLUE,
            arrowprops={"arrowstyle": "-", "color": _BLUE, "lw": 0.5},
        )
    axes.set_title(plain(name), fontsize=10)
    axes.set_xlabel("Confounder's strength on the treatment (% of the weights' mean square)")
    axes.set_ylabel("On the outcome (% of its residual variance)")


def draw_tipping(
    figure: "Figure", table: pd.DataFrame, null: float, labels: list[str], name: str
) -> None:
    figure.set_size_inches(6.5, 5.2)
    axes = figure.subplots()
    value = table["value"].unstack().T
    low = table["low"].unstack().T
    high = table["high"].unstack().T
    shifts = value.index.to_numpy()
    # This is positive where the interval holds the null.
    inside = np.minimum(null - low.to_numpy(), high.to_numpy() - null)
    axes.contourf(shifts, shifts, inside, [0, np.inf], colors=_ORANGE, alpha=0.18)
    _contours(axes, shifts, shifts, value.to_numpy(), null)
    axes.plot(0, 0, "D", color=_BLUE, zorder=3)
    axes.annotate("missing at random", (0, 0), (6, 4), textcoords="offset points", color=_BLUE)
    axes.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    axes.set_title(plain(name), fontsize=10)


def draw_heterogeneity(
    figure: "Figure", table: pd.DataFrame, average: float, name: str, level: float
) -> None:
    """A panel a covariate. Its values are text if they are drawn as points."""
    panels = list(table.groupby(level="covariate", sort=False))
    columns = min(len(panels), _PANELS_A_ROW)
    rows = math.ceil(len(panels) / _PANELS_A_ROW)
    figure.set_size_inches(max(6.5, 1 + 2.7 * columns), 1.1 + 2.6 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    handles = {}
    for axes, (covariate, own) in zip(grid.flat, panels, strict=False):
        at = own.index.get_level_values("at").tolist()
        spans = ("band_", 0.18, f"Joint {100 * level:g}% band"), ("", 0.35, "Interval")
        as_points = isinstance(at[0], str)
        x = np.arange(len(at)) if as_points else np.array(at)
        for prefix, alpha, words in spans:
            low = own[f"{prefix}low"]
            high = own[f"{prefix}high"]
            style = {"color": _BLUE, "alpha": alpha, "linewidth": 0}
            if as_points:
                handles[words] = axes.bar(x, high - low, width=0.25, bottom=low, **style)
            else:
                handles[words] = axes.fill_between(x, low, high, **style)
        if as_points:
            crowded = sum(map(len, at)) > 24
            axes.set_xticks(
                x,
                map(plain, at),
                rotation=30 if crowded else 0,
                ha="right" if crowded else "center",
            )
            axes.set_xlim(-0.6, len(at) - 0.4)
            axes.use_sticky_edges = False
        axes.plot(x, own["value"], "o" if as_points else "-", color=_BLUE)
        axes.axhline(0, color=_GREY, linewidth=0.8)
        handles["Average effect"] = axes.axhline(
            average, color=_ORANGE, linewidth=1, linestyle="--"
        )
        axes.set_xlabel(plain(covariate))
    for axes in grid.flat[len(panels) :]:
        axes.set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel(plain(name))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
