"""A study's figures. matplotlib is imported only when one is drawn."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...reporting import plain, titled_figure
from ._measures import SHARES, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USUAL_MEASURES = "bias", "rmse", "coverage", "power"
NAMES = {
    "bias": "Bias",
    "sd": "Empirical SE",
    "rmse": "RMSE",
    "mse": "MSE",
    "mean_se": "Mean SE",
    "model_se": "Model SE",
    "se_error": "Relative error of the SE",
    "coverage": "Coverage",
    "centred_coverage": "Bias-eliminated coverage",
    "power": "Rejection rate",
    "length": "Interval length",
}
_IDEALS = {"bias": 0, "se_error": 0, "coverage": 0.95, "centred_coverage": 0.95}
# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_MARKERS = "os^Dv<>P"
_MOST_INTERVALS = 1000


class Panel(NamedTuple):
    """One method's `rows` of estimates, of one estimand, for one process and sample size.

    `keys` are those of the process and the size that vary in the study.
    """

    keys: dict[str, Any]
    dgp: str
    n: int
    method: str
    estimand: str
    truth: float
    null: float
    is_ratio: bool
    rows: pd.DataFrame

    @property
    def labels(self) -> dict[str, Any]:
        return self.keys | {"method": self.method, "estimand": self.estimand}


def _distinct(panels: list[Panel], *fields: str) -> list[Any]:
    each = (tuple(getattr(panel, field) for field in fields) for panel in panels)
    return [key if fields[1:] else key[0] for key in dict.fromkeys(each)]


def _title(panels: list[Panel], what: str) -> str:
    lines = [f"{', '.join(_distinct(panels, 'estimand'))}: {what}"]
    failed = sum(int(panel.rows["value"].isna().sum()) for panel in panels)
    unfinished = sum(int((~panel.rows["converged"]).sum()) for panel in panels) - failed
    counts = {"failed, and are left out": failed, "did not converge": unfinished}
    lines += [f"{count:,} estimates {fault}" for fault, count in counts.items() if count]
    return "\n".join(lines)


def measures_figure(panels: list[Panel], measures: Sequence[str]) -> "Figure":
    measures = [measures] if isinstance(measures, str) else list(measures)
    if not measures or not set(measures) <= set(NAMES):
        raise ValueError(f"measures must be among {list(NAMES)}; got {measures}.")
    title = _title(panels, "each measure with its 95% Monte Carlo interval")
    return titled_figure(functools.partial(_draw_measures, panels, measures), title, True)


def _draw_measures(panels: list[Panel], measures: list[str], figure: "Figure") -> None:
    """A row a process and a column a measure. Along each is the sample size, or else the method."""
    processes = _distinct(panels, "dgp")
    methods = _distinct(panels, "method")
    sizes = _distinct(panels, "n")
    height = 2.5 if sizes[1:] else 0.7 + 0.3 * len(methods)
    figure.set_size_inches(max(1 + 2.4 * len(measures), 7), 1 + height * len(processes))
    grid = figure.subplots(len(processes), len(measures), squeeze=False, sharey=not sizes[1:])
    table = pd.DataFrame(
        {"dgp": p.dgp, "n": p.n, "method": p.method} | summarise(p.rows, p.truth, p.null)
        for p in panels
    )
    for name, row in zip(processes, grid, strict=True):
        for measure, axes in zip(measures, row, strict=True):
            draw = _by_size if sizes[1:] else _by_method
            draw(axes, table.loc[table["dgp"] == name], measure, methods)
            axes.set_title(NAMES[measure], fontsize=10)
        row[0].set_ylabel(plain(name) + ("" if sizes[1:] else f"\nn = {sizes[0]:,}"))
    if sizes[1:]:
        handles = {}
        for axes in grid[:, 0]:
            lines, labels = axes.get_legend_handles_labels()
            handles |= dict(zip(labels, lines, strict=True))
        labels = [label.strip() for label in handles]
        figure.legend(handles.values(), labels, loc="outside lower center", ncols=4, frameon=False)


def _style(place: int) -> dict[str, Any]:
    colour = _COLOURS[place % len(_COLOURS)]
    return {"color": colour, "marker": _MARKERS[place % len(_MARKERS)], "ms": 4, "lw": 1.2}


def _bars(table: pd.DataFrame, measure: str) -> np.ndarray:
    """How far each interval reaches down and up. That of a share stops at 0 and at 1."""
    values = table[measure].to_numpy(float)
    reach = 1.96 * table[f"{measure}_mcse"].to_numpy(float)
    return np.minimum(reach, [values, 1 - values]) if measure in SHARES else reach


def _by_size(axes: "Axes", table: pd.DataFrame, measure: str, methods: list[str]) -> None:
    sizes = np.unique(table["n"])
    for place, method in enumerate(methods):
        if len(own := table.loc[table["method"] == method]):
            # Side by side, so that no interval hides another.
            aside = (sizes[-1] / sizes[0]) ** (0.1 * (place / max(len(methods) - 1, 1) - 0.5))
            errors = _bars(own, measure)
            label = f" {plain(method)}"  # One that began with an underscore would be left out.
            axes.errorbar(own["n"] * aside, own[measure], errors, label=label, **_style(place))
    if measure in _IDEALS:
        axes.axhline(_IDEALS[measure], color="#777777", lw=0.8, ls="--", zorder=0)
    axes.set_xscale("log")
    axes.set_xticks(sizes, [f"{n:,}" for n in sizes], rotation=45 * (len(sizes) > 4))
    axes.minorticks_off()
    axes.set_xlabel("Sample size")


def _by_method(axes: "Axes", table: pd.DataFrame, measure: str, methods: list[str]) -> None:
    for place, method in enumerate(methods):
        if len(own := table.loc[table["method"] == method]):
            axes.errorbar(own[measure], [place], xerr=_bars(own, measure), **_style(place))
    if measure in _IDEALS:
        axes.axvline(_IDEALS[measure], color="#777777", lw=0.8, ls="--", zorder=0)
    axes.set_yticks(range(len(methods)), list(map(plain, methods)))
    axes.set_ylim(len(methods) - 0.5, -0.5)
    axes.locator_params(axis="x", nbins=4)


def zipper_figure(panels: list[Panel]) -> "Figure":
    title = _title(panels, "95% intervals, with those that miss the truth in orange")
    return titled_figure(functools.partial(_draw_zippers, panels), title, True)


def _draw_zippers(panels: list[Panel], figure: "Figure") -> None:
    """A row for each process and size, and a column a method."""
    cells = _distinct(panels, "dgp", "n")
    methods = _distinct(panels, "method")
    figure.set_size_inches(max(1 + 2 * len(methods), 7), 0.8 + 2.2 * len(cells))
    grid = figure.subplots(len(cells), len(methods), squeeze=False, sharex="row", sharey=True)
    for (name, n), row in zip(cells, grid, strict=True):
        own = {panel.method: panel for panel in panels if (panel.dgp, panel.n) == (name, n)}
        for method, axes in zip(methods, row, strict=True):
            if method in own:
                _zipper(axes, own[method])
            else:
                axes.set_axis_off()
        ends = pd.concat([panel.rows[["low", "high"]] for panel in own.values()])
        # A few wild intervals would leave no room for the rest.
        low, high = ends["low"].quantile(0.005), ends["high"].quantile(0.995)
        if np.isfinite(high - low) and low < high:
            truth = next(iter(own.values())).truth
            margin = 0.05 * (high - low) * (not next(iter(own.values())).is_ratio)
            row[0].set_xlim(min(low, truth) - margin, max(high, truth) + margin)
        row[0].set_ylabel(f"{plain(name)}, n = {n:,}\nCentile of |z|")


def _zipper(axes: "Axes", panel: Panel) -> None:
    """Ranked by |estimate - truth| / SE, so with valid intervals the top 5% miss."""
    done = panel.rows.dropna(subset=["value", "low", "high"])
    low = done["low"].to_numpy()
    high = done["high"].to_numpy()
    scale = np.log if panel.is_ratio and panel.truth > 0 else np.asarray
    with np.errstate(all="ignore"):
        distance = abs(scale(done["value"]) - scale(panel.truth)) / (scale(high) - scale(low))
    order = np.argsort(np.asarray(distance))
    centiles = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
    misses = (panel.truth < low) | (high < panel.truth)
    shown = slice(None, None, 1 + (len(order) - 1) // _MOST_INTERVALS or 1)
    rows = order[shown]
    colours = [_COLOURS[1] if missed else _COLOURS[5] for missed in misses[rows]]
    width = float(np.clip(130 / max(len(rows), 1), 0.4, 2))
    axes.hlines(centiles[shown], low[rows], high[rows], colors=colours, lw=width, rasterized=True)
    axes.axvline(panel.truth, color="black", lw=0.8)
    axes.axhline(95, color="#777777", lw=0.8, ls="--")
    if scale is np.log:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(functools.partial(_minor_label, axes))
    axes.set_ylim(0, 100)
    covers = f"{1 - misses.mean():.0%} cover" if len(misses) else "no intervals"
    axes.set_title(f"{plain(panel.method)}: {covers}", fontsize=10)


def _minor_label(axes: "Axes", place: float, _: object) -> str:
    """Twos and fives, where there is room for them."""
    low, high = axes.get_xlim()
    return f"{place:g}" if f"{place:e}"[0] in "25" and high < 30 * low else ""
