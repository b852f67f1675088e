"""Figures of a fit."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from ..estimation import Estimate
from ..inference import AbstractContrast, Estimand, null_of, on_log_scale
from ..nuisance import Score
from ..tables import Subjects
from ._answer import number
from ._figure import BESIDE, plain
from ._names import METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE = "#0072B2"
_ORANGE = "#D55E00"
_GREY = "#777777"
_MOST_COVARIATES = 40
_DOUBLY_ROBUST = "sdr", "tmle", "aipw"


def _rows(axes: "Axes", labels: Iterable[object]) -> np.ndarray:
    names = [plain(text) for text in labels]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return np.arange(len(names))


def draw_effects(figure: "Figure", estimates: list[Estimate]) -> None:
    contrasts = [e for e in estimates if e._entries[0].levels] or estimates
    # Differences with other bounds are in other units.
    scales: dict[tuple, list[Estimate]] = {}
    for estimate in contrasts:
        entry = estimate._entries[0]
        scales.setdefault((entry.log_scale, entry.bounds), []).append(estimate)
    panels = list(scales.values())
    figure.set_size_inches(7, 0.7 + 0.7 * len(panels) + 0.35 * len(contrasts))
    grid = figure.subplots(
        len(panels), squeeze=False, height_ratios=[len(panel) for panel in panels]
    )
    for axes, panel in zip(grid[:, 0], panels, strict=True):
        table = pd.DataFrame([row for e in panel for row in e._rows()]).set_index("estimand")
        ratio = bool(panel[0]._log_scale[0])
        _forest(axes, table, [_ORANGE if text else _BLUE for text in table["warnings"]])
        entry = panel[0]._entries[0]
        axes.axvline(np.nan_to_num(entry.null), color=_GREY, linewidth=0.8)
        name = "Ratio" if ratio else "Difference" if entry.levels and not entry.null else "Estimate"
        pairs = table["contrast"].unique()
        if len(pairs) == 1 and pairs[0]:
            name += plain(f", {pairs[0]}")
        _label_scale(axes, ratio=ratio, name=name, level=panel[0].level)


def draw_outcomes(figure: "Figure", family: Estimate, spreads: np.ndarray | None) -> None:
    """With `spreads`, each row is drawn in its outcome's standard deviations."""
    table = pd.DataFrame(family._rows()).set_index("estimand").assign(warnings="")
    units = np.ones(len(table)) if spreads is None else spreads
    figure.set_size_inches(7, 1.7 + 0.27 * len(table))
    axes = figure.subplots()
    low, high = (np.ravel(end) / units for end in family.simultaneous_ci)
    axes.hlines(np.arange(len(table)), low, high, _BLUE, linewidth=0.6)
    _forest(axes, table, [_BLUE] * len(table), units)
    axes.axvline(np.nan_to_num(family._entries[0].null), color=_GREY, linewidth=0.8)
    name = "Estimate" if spreads is None else "In the outcome's standard deviations"
    _label_scale(axes, ratio=bool(family._log_scale.all()), name=name, level=family.level)
    axes.set_title("Thin lines cover all outcomes at once", fontsize=9)


def draw_comparison(
    figure: "Figure", table: pd.DataFrame, estimand: Estimand, name: str, level: float
) -> None:
    ratio = on_log_scale(estimand)
    figure.set_size_inches(7, 3.1)
    axes = figure.subplots()
    colours = [_BLUE, *("black" if name in _DOUBLY_ROBUST else _GREY for name in table.index[1:])]
    _forest(axes, table.rename(index=METHODS), list(np.where(table["converged"], colours, _ORANGE)))
    if isinstance(estimand, AbstractContrast):
        axes.axvline(np.nan_to_num(null_of(estimand)), color=_GREY, linewidth=0.8)
    _label_scale(axes, ratio=ratio, name=plain(name), level=level)


def _forest(axes: "Axes", table: pd.DataFrame, colours: list[str], units: Any = 1) -> None:
    """Each row is drawn in its `units`, and written out in its own."""
    flags = np.where(table["warnings"] != "", " (see warnings)", "")
    rows = _rows(axes, [f"{name}{flag}" for name, flag in zip(table.index, flags, strict=True)])
    numbers = table[["value", "low", "high"]].to_numpy()
    errors = table["se"].to_numpy()
    drawn = numbers / np.reshape(units, (-1, 1))
    for row, (value, *ends), colour in zip(rows, numbers, colours, strict=True):
        axes.plot(drawn[row, 1:], [row, row], drawn[row, 0], row, "o", color=colour)
        shown = [number(one, errors[row]) for one in (value, *ends)]
        place = axes.get_yaxis_transform()
        text = "{} ({} to {})".format(*shown).replace("-", "\u2212")
        axes.text(1.02, row, text, va="center", transform=place, gid=BESIDE)


def _label_scale(axes: "Axes", ratio: bool, name: str, level: float) -> None:
    if ratio:
        axes.set_xscale("log")
        ticks = _ratio_ticks(*axes.get_xlim())
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    else:
        axes.locator_params("x", nbins=4)
    axes.set_xlabel(f"{name}, with {100 * level:g}% interval")


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Round numbers, of which 1 is one. They double over a wide range, and else rise by steps."""
    if high / low > 4:
        base = 10.0 if high / low > 300 else 2.0
        step = np.ceil(np.log(high / low) / np.log(base) / 5)
        powers = step * np.arange(-5, 6)
        ticks = [float(f"{base**power:.3g}") for power in powers]
    else:
        steps = (factor * 10.0**power for power in range(-9, 9) for factor in (1, 2, 5))
        step = next(one for one in steps if (high - low) / one <= 5)
        ticks = [round(step * k, 10) for k in range(int(low / step), int(high / step) + 1)]
    return [tick for tick in ticks if low <= tick <= high]


def draw_overlap(figure: "Figure", data: Subjects, propensity: np.ndarray, given: str = "") -> None:
    levels = data.levels
    title = "Received" if data.arm_role == "treatment" else "Level"
    # Of two levels, the second's propensity says it all.
    arms = [1] if len(levels) == 2 else range(len(levels))
    figure.set_size_inches(7, 1 + 2.2 * len(arms))
    for axes, arm in zip(figure.subplots(len(arms), squeeze=False)[:, 0], arms, strict=True):
        probability = propensity[:, arm]
        handles = []
        for received in range(len(levels)):
            weights = data.weights * (data.treatment == received)
            shares, edges = np.histogram(
                probability, bins=40, range=(0, 1), weights=weights / weights.sum()
            )
            handles.append(axes.stairs(shares, edges, fill=True, alpha=0.5))
        axes.legend(handles, map(plain, levels), title=title, frameon=False, loc="upper right")
        axes.set_ylim(top=(1.3 + 0.14 * len(levels)) * axes.get_ylim()[1])  # Room for the legend.
        axes.set_xlabel(plain(f"Propensity for {data.arm_name} = {levels[arm]}{given}"))
        axes.set_ylabel("Share of the arm")


def draw_participation(figure: "Figure", data: Subjects, participation: np.ndarray) -> None:
    """The study's rows and the target's, by how much likelier each is to be in the target."""
    shares = np.bincount(data.treatment, data.weights)
    log_ratios = np.log(
        participation[:, 1].clip(1e-6) / participation[:, 0] * shares[0] / shares[1]
    )
    reach = max(float(np.abs(log_ratios[data.weights > 0]).max()), 1)
    figure.set_size_inches(7, 3.2)
    axes = figure.subplots()
    for table, name in enumerate(data.levels):
        weights = data.weights * (data.treatment == table) / shares[table]
        heights, edges = np.histogram(log_ratios, bins=41, range=(-reach, reach), weights=weights)
        axes.stairs(heights, np.exp(edges), fill=True, alpha=0.5, label=str(name))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (reach < 3 and f"{x:e}"[0] in "25"))
    axes.set_xlabel("How many times commoner such a row is in the target than in the study")
    axes.set_ylabel("Share of the table")
    axes.legend(frameon=False)


def draw_balance(figure: "Figure", by_level: list[pd.DataFrame], after: str) -> None:
    tables = pd.concat(by_level).abs()
    table = pd.DataFrame(tables.groupby(level=0).max()).nlargest(_MOST_COVARIATES, "before")
    if table.empty:
        raise ValueError("The fit has no covariates, so there is no balance to plot.")
    figure.set_size_inches(7, 1.6 + 0.25 * len(table))
    axes = figure.subplots()
    rows = _rows(axes, table.index)
    axes.plot(table["before"], rows, "o", color=_ORANGE, mfc="none", label="Before", clip_on=False)
    axes.plot(table["after"], rows, "o", color=_BLUE, label=after, clip_on=False)
    axes.axvline(0.1, color=_GREY, linewidth=0.8, linestyle="--")
    axes.set_xlim(left=0)
    worst = ", largest against the reference" if len(by_level) > 1 else ""
    axes.set_xlabel(f"Absolute standardised mean difference{worst}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def draw_learners(figure: "Figure", scores: dict[str, list[Score]]) -> None:
    if not scores:
        raise ValueError("The fit was given its predictions, so there are no learners to plot.")
    sizes = [len(panel) for panel in scores.values()]
    figure.set_size_inches(7, 0.6 + 0.6 * len(sizes) + 0.25 * sum(sizes))
    grid = figure.subplots(len(sizes), squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (factor, panel) in zip(grid, scores.items(), strict=True):
        weights = ["dropped" if one.scored < 1 else f"{one.weight:.0%}" for one in panel]
        names = [f"{one.learner} ({weight})" for one, weight in zip(panel, weights, strict=True)]
        rows = _rows(axes, [*names[:-1], panel[-1].learner])
        axes.scatter([s.loss for s in panel], rows, c=[_GREY] * (len(panel) - 1) + [_BLUE])
        axes.set_xlabel(f"Held-out mean squared error: {plain(factor)}")
        axes.locator_params("x", nbins=4)


def draw_flow(figure: "Figure", trace: pd.DataFrame, final: Estimate, name: str) -> None:
    figure.set_size_inches(7, 4.5)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(trace["time"], trace["estimate"], ".-", color=_BLUE)
    top.axhspan(*final.ci, color=_BLUE, alpha=0.12, linewidth=0)
    top.set_title(f"Shaded: the final estimate's {100 * final.level:g}% interval", fontsize=9)
    top.set_ylabel(textwrap.fill(plain(name), 24))
    bottom.plot(trace["time"], np.maximum(trace["score"], 1e-30), ".-", color=_BLUE)
    bottom.set(xscale="symlog", yscale="log", xlabel="Time along the flow", ylabel="Score")
    bottom.set_xlim(0, 1.5 * max(float(np.max(trace["time"])), 1))


class RobustSet(Protocol):
    def pieces(self) -> list[tuple[float, float]]: ...

    def p_values(self, values: np.ndarray, /) -> np.ndarray: ...


def draw_robust_set(figure: "Figure", ratio: RobustSet, wald: Estimate) -> None:
    """The p-value of each value of a ratio, by both tests. The set is where it is high enough."""
    pieces = ratio.pieces()
    level = wald.level
    width = 2 * (wald.ci[1] - wald.value)
    ends = [end for piece in pieces for end in piece if np.isfinite(end)]
    low = min([wald.value - width, *ends])
    high = max([wald.value + width, *ends])
    grid = np.linspace(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 800)
    values = np.sort(np.append(grid, wald.value))
    figure.set_size_inches(7, 3.6)
    axes = figure.subplots()
    axes.plot(values, ratio.p_values(values), color=_BLUE, label="Valid for any strength")
    usual = 2 * stats.t.sf(np.abs(values - wald.value) / wald.se, wald._freedom)
    axes.plot(values, usual, "--", color=_GREY, label="Usual test")
    for k, piece in enumerate(pieces):
        name = None if k else f"Robust {100 * level:g}% set"
        start, end = np.clip(piece, values[0], values[-1])
        axes.axvspan(start, end, color=_BLUE, alpha=0.12, linewidth=0, label=name)
    if not pieces:
        axes.set_title("The robust set is empty, for the instruments disagree", fontsize="medium")
    axes.axhline(1 - level, color=_GREY, linewidth=0.8)
    axes.set(xlim=values[[0, -1]], ylim=(0, 1.02), xlabel=plain(wald.name), ylabel="p-value")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
