"""Figures of policies: by period, and by dose."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._curve_plots import arm_style
from ._figure import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 12


def _banded(axes: "Axes", rows: pd.DataFrame, x: str, y: str, style: dict, level: float) -> None:
    for prefix in ("", "band_"):
        low = rows[prefix + "low"]
        high = rows[prefix + "high"]
        axes.fill_between(rows[x], low, high, color=style["color"], alpha=0.13, lw=0)
    axes.plot(rows[x], rows[y], **style)
    shades = f"{100 * level:g}% intervals at each {x} (dark) and for the whole curve (light)"
    axes.set_title(shades, fontsize=9)


def _by_period(figure: "Figure", axes: "Axes", periods: np.ndarray) -> None:
    axes.set_xticks(periods[:: math.ceil(len(periods) / _MOST_TICKS)])
    axes.set_xlabel("Period")
    figure.legend(title="Policy", loc="outside lower center", ncols=4, frameon=False)


def draw_risks(figure: "Figure", table: pd.DataFrame, level: float) -> None:
    figure.set_size_inches(7, 4.6)
    axes = figure.subplots()
    for k, (name, rows) in enumerate(table.groupby("policy", sort=False)):
        style = arm_style(k) | {"marker": "o", "label": plain(name)}
        _banded(axes, rows, x="period", y="risk", style=style, level=level)
    axes.set(ylabel="Risk of the event by then", ylim=(0, None))
    _by_period(figure, axes, np.unique(table["period"]))


def draw_followers(figure: "Figure", table: pd.DataFrame) -> None:
    figure.set_size_inches(7, 4.6)
    axes = figure.subplots()
    for k, (name, rows) in enumerate(table.groupby(level="policy", sort=False)):
        periods = rows.index.get_level_values("period")
        colour = arm_style(k)["color"]
        axes.plot(periods, rows["followers"], "o-", color=colour, label=plain(name))
        axes.plot(periods, rows["effective_size"], "o--", color=colour, mfc="white")
    least = np.min(table["effective_size"])
    low = 0.9 * 10 ** np.floor(np.log10(least)) if least else 0
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(ylabel="People", ylim=(low, 1.5 * float(np.max(table["at_risk"]))))
    axes.set_title("Followers (solid), and their effective size when weighted (dashed)", fontsize=9)
    _by_period(figure, axes, np.unique(table.index.get_level_values("period")))


def draw_dose_curve(
    figure: "Figure", table: pd.DataFrame, doses: np.ndarray, roles: Mapping[str, str], level: float
) -> None:
    figure.set_size_inches(7, 4.8)
    axes, counts = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    _banded(axes, table, x="dose", y="mean", style=arm_style(0), level=level)
    axes.set_ylabel(plain(f"Smoothed mean of {roles['outcome']}"))
    counts.hist(
        doses, bins=40, range=(np.min(table["dose"]), np.max(table["dose"])), color="#777777"
    )
    counts.set(xlabel=plain(roles["treatment"]), ylabel="People")


def draw_doses(
    figure: "Figure", doses: Mapping[Hashable, np.ndarray], weights: np.ndarray, name: str
) -> None:
    figure.set_size_inches(7, 4)
    axes = figure.subplots()
    edges = np.histogram_bin_edges(list(doses.values()), bins=40)
    for k, (policy, given) in enumerate(doses.items()):
        shares = np.histogram(given, edges, weights=weights / weights.sum())[0]
        style = arm_style(k) | {"fill": k == 0, "alpha": 0.3 if k == 0 else 1}
        axes.stairs(shares, edges, label=plain(policy), **style)
    axes.legend(title="Policy", frameon=False)
    axes.set(xlabel=plain(name), ylabel="Share of people")
