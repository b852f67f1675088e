"""Figures of curves over time."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._figure import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's, which stay apart under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", ":")


def arm_style(arm: int) -> dict[str, Any]:
    turn, colour = divmod(arm, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _LINES[turn % len(_LINES)]}


def draw_curves(
    figure: "Figure",
    table: pd.DataFrame,
    at_risk: Callable[[np.ndarray], list[np.ndarray]],
    roles: Mapping[str, str],
    confidence: float,
) -> None:
    """A panel a cause, over one table of each arm's numbers `at_risk`."""
    quantity = "survival" if "survival" in table else "risk"
    causes = list(table["cause"].unique())
    levels = list(table["arm"].unique())
    heights = [3.6 if len(causes) == 1 else 2.4] * len(causes) + [0.22 * len(levels)]
    figure.set_size_inches(7, sum(heights) + 1.9)
    *panels, counts = figure.subplots(len(heights), height_ratios=heights)
    for axes, cause in zip(panels, causes, strict=True):
        for arm, level in enumerate(levels):
            rows = table[(table["cause"] == cause) & (table["arm"] == level)]
            _curve(axes, rows, quantity, arm_style(arm))
        named = f"Risk of {roles['event']} = {cause}"
        axes.set_ylabel("Survival" if quantity == "survival" else plain(named))
        axes.set_xlim(0, float(np.max(table["time"])) or 1)
        axes.set_ylim((None, 1) if quantity == "survival" else (0, None))
    title = plain(f"If {roles['treatment']} were, for everyone")
    handles = panels[0].get_lines()
    figure.legend(
        handles,
        map(plain, levels),
        title=title,
        loc="outside lower center",
        ncols=min(len(levels), 4),
        frameon=False,
    )
    shades = f"{100 * confidence:g}% intervals at each time (dark) and for the whole curve (light)"
    panels[0].set_title(shades, fontsize=9)
    panels[-1].set_xlabel(plain(roles["time"]))

    start, end = panels[-1].get_xlim()
    panels[-1].locator_params("x", nbins=6)
    ticks = np.array([tick for tick in panels[-1].get_xticks() if start <= tick <= end])
    for axes in panels:  # Or they would move from their numbers if the figure were resized.
        axes.set_xticks(ticks)
    for arm, numbers in enumerate(at_risk(ticks)):
        for tick, number in zip(ticks, numbers, strict=True):
            colour = arm_style(arm)["color"]
            counts.text(tick, arm, f"{number:,}", ha="center", va="center", color=colour)
    counts.set(xlim=(start, end), ylim=(len(levels) - 0.5, -0.5), xticks=[])
    counts.set_yticks(range(len(levels)), map(plain, levels))
    counts.tick_params(length=0, pad=26)
    counts.spines[:].set_visible(False)
    counts.set_title("Number at risk", fontsize=9, loc="left")


def _curve(axes: "Axes", rows: pd.DataFrame, quantity: str, style: dict) -> None:
    time = np.append(0, rows["time"])
    start = 1.0 if quantity == "survival" else 0.0
    for prefix in ("", "band_"):
        low = np.append(start, rows[prefix + "low"])
        high = np.append(start, rows[prefix + "high"])
        axes.fill_between(time, low, high, step="post", color=style["color"], alpha=0.13, lw=0)
    axes.step(time, np.append(start, rows[quantity]), where="post", **style)


def draw_censoring(figure: "Figure", table: pd.DataFrame, roles: Mapping[str, str]) -> None:
    figure.set_size_inches(7, 4)
    axes = figure.subplots()
    for arm, (level, rows) in enumerate(table.groupby(level="arm", sort=False)):
        time = rows.index.get_level_values("time")
        style = arm_style(arm)
        axes.plot(time, rows["followed"], label=plain(level), **style)
        axes.fill_between(
            time, rows["followed_low"], rows["followed"], color=style["color"], alpha=0.2, lw=0
        )
    axes.legend(title=plain(roles["treatment"]), frameon=False)
    axes.set(xlabel=plain(roles["time"]), ylabel="Chance of not being censored", ylim=(0, 1.02))
    axes.set_title("Mean over everyone, shaded down to the lowest twentieth", fontsize=9)
