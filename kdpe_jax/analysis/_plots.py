"""Figures of a fit. matplotlib is imported only when one is drawn."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._support._text import printable
from ..inference._estimands import AbstractContrast, Estimand, label, on_log_scale
from ._extras import require_extra
from ._reading import one_number
from ._runtime import computing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._result import Fit

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#777777"
_MOST_COVARIATES = 40


def draw(fit: "Fit", kind: str, estimand: Any) -> "Figure":
    of_estimand = {"compare": _compare, "flow": _flow}
    kinds = {"effects": _effects, "overlap": _overlap, "balance": _balance, "learners": _learners}
    if kind in of_estimand:
        with computing():
            estimand = one_number(estimand, fit._splits[0], "This plot")
        kinds = {kind: functools.partial(of_estimand[kind], estimand=estimand)}
    elif kind not in kinds:
        raise ValueError(f"kind must be one of {[*kinds, *of_estimand]}; got {kind!r}.")
    elif estimand is not None:
        raise ValueError(f"Only the plots {list(of_estimand)} take an estimand. Leave it out.")
    pyplot = require_extra("matplotlib.pyplot", "plot")
    figure = pyplot.figure(layout="constrained")
    try:
        kinds[kind](fit, figure)
    except Exception:
        pyplot.close(figure)
        raise
    title = _plain(fit._default_report.title)
    figure.suptitle(title + ("" if fit.converged else "\nThe flow did not converge"), fontsize=11)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if pyplot.get_backend().endswith("inline"):
        pyplot.close(figure)  # A notebook shows the returned figure, and would show it twice.
    return figure


def _plain(text: Any) -> str:
    """A user's label, kept from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def _rows(axes: Any, labels: Iterable[Any]) -> np.ndarray:
    names = [_plain(text) for text in labels]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    return np.arange(len(names))


def _effects(fit: "Fit", figure: "Figure") -> None:
    contrasts = [e for e in fit._default_report.estimates if not e.name.startswith("ArmMean")]
    panels = [own for log in (0, 1) if (own := [e for e in contrasts if e._log_scale[0] == log])]
    figure.set_size_inches(7, 0.7 + 0.7 * len(panels) + 0.35 * len(contrasts))
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=[len(own) for own in panels])
    for axes, own in zip(grid[:, 0], panels, strict=True):
        table = pd.DataFrame([e._rows()[0] for e in own]).set_index("estimand")
        ratio = bool(own[0]._log_scale[0])
        _forest(axes, table, [_ORANGE if e.warnings else _BLUE for e in own])
        axes.axvline(float(ratio), color=_GREY, linewidth=0.8)
        which = f", {table['contrast'].iloc[0]}" if len(fit._data.levels) == 2 else ""
        _label_scale(axes, ratio, ("Ratio" if ratio else "Difference") + _plain(which))


def _compare(fit: "Fit", figure: "Figure", estimand: Estimand) -> None:
    table, ratio = fit.compare(estimand), on_log_scale(estimand)
    figure.set_size_inches(7, 3.1)
    axes = figure.subplots()
    colours = [_BLUE, "black", "black", _GREY, _GREY]
    _forest(axes, table, list(np.where(table["converged"], colours, _ORANGE)))
    if isinstance(estimand, AbstractContrast):
        axes.axvline(float(ratio), color=_GREY, linewidth=0.8)
    _label_scale(axes, ratio, _describe(fit, estimand))


def _describe(fit: "Fit", estimand: Estimand) -> str:
    if not isinstance(estimand, AbstractContrast):
        return _plain(label(estimand))
    treated, control = estimand.arms(fit.density)
    kind = label(dataclasses.replace(estimand, treated=None, control=None))
    return _plain(f"{kind}, {treated} against {control}")


def _forest(axes: Any, table: pd.DataFrame, colours: list[str]) -> None:
    flags = np.where(table["warnings"] != "", " (see warnings)", "")
    rows = _rows(axes, [f"{name}{flag}" for name, flag in zip(table.index, flags, strict=True)])
    numbers = table[["value", "low", "high"]].to_numpy()
    for row, (value, *ends), colour in zip(rows, numbers, colours, strict=True):
        axes.plot(ends, [row, row], value, row, "o", color=colour)
        text = "{:.4g} ({:.4g} to {:.4g})" if abs(value) >= 100 else "{:.3g} ({:.3g} to {:.3g})"
        place = axes.get_yaxis_transform()
        axes.text(1.02, row, text.format(value, *ends), va="center", transform=place)


def _label_scale(axes: Any, ratio: bool, name: str) -> None:
    if ratio:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        # Evenly spaced on the axis, and one of them at 1.
        gap = np.log(high / low) / 5
        steps = np.arange(np.ceil(np.log(low) / gap), np.log(high) / gap)
        ticks = sorted(
            {float(f"{tick:.{2 if gap > 0.15 else 3}g}") for tick in np.exp(gap * steps)}
        )
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    axes.set_xlabel(f"{name}, with 95% interval")


def _overlap(fit: "Fit", figure: "Figure") -> None:
    data, levels = fit._data, fit._data.levels
    arms = range(len(levels) == 2, len(levels))
    figure.set_size_inches(7, 1 + 2.2 * len(arms))
    for axes, arm in zip(figure.subplots(len(arms), squeeze=False)[:, 0], arms, strict=True):
        chance, handles = np.asarray(fit.density.propensity)[:, arm], []
        for own in range(len(levels)):
            weights = data.weights * (data.treatment == own)
            shares, edges = np.histogram(chance, 40, (0, 1), weights=weights / weights.sum())
            handles.append(axes.stairs(shares, edges, fill=True, alpha=0.5))
        axes.legend(handles, map(_plain, levels), title="Received", frameon=False)
        axes.set_xlabel(_plain(f"Propensity for {data.roles['treatment']} = {levels[arm]}"))
        axes.set_ylabel("Share of the arm")


def _balance(fit: "Fit", figure: "Figure") -> None:
    levels = fit._data.levels
    tables = pd.concat([fit.balance(treated=level).abs() for level in levels[1:]])
    table = pd.DataFrame(tables.groupby(level=0).max()).nlargest(_MOST_COVARIATES, "before")
    if table.empty:
        raise ValueError("The fit has no covariates, so there is no balance to plot.")
    figure.set_size_inches(7, 1.6 + 0.25 * len(table))
    axes = figure.subplots()
    rows = _rows(axes, table.index)
    axes.plot(table["before"], rows, "o", color=_ORANGE, mfc="none", label="Before", clip_on=False)
    axes.plot(
        table["after"], rows, "o", color=_BLUE, label="After the flow's weights", clip_on=False
    )
    axes.axvline(0.1, color=_GREY, linewidth=0.8, linestyle="--")
    axes.set_xlim(left=0)
    worst = ", largest against the reference" if len(levels) > 2 else ""
    axes.set_xlabel(f"Absolute standardised mean difference{worst}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _learners(fit: "Fit", figure: "Figure") -> None:
    scores = fit._splits[0].predictions.scores
    if not scores:
        raise ValueError("The fit was given its predictions, so there are no learners to plot.")
    sizes = [len(own) for own in scores.values()]
    figure.set_size_inches(7, 0.6 + 0.6 * len(sizes) + 0.25 * sum(sizes))
    grid = figure.subplots(len(sizes), squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (factor, own) in zip(grid, scores.items(), strict=True):
        rows = _rows(axes, [f"{s.learner} ({s.weight:.0%})" for s in own[:-1]] + [own[-1].learner])
        axes.scatter([s.loss for s in own], rows, c=[_GREY] * (len(own) - 1) + [_BLUE])
        axes.set_xlabel(f"Held-out mean squared error: {factor}")


def _flow(fit: "Fit", figure: "Figure", estimand: Estimand) -> None:
    trace = fit.trace(estimand)
    figure.set_size_inches(7, 4.5)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(trace["time"], trace["estimate"], ".-", color=_BLUE)
    top.set_ylabel(_describe(fit, estimand))
    bottom.plot(trace["time"], np.maximum(trace["score"], 1e-30), ".-", color=_BLUE)
    bottom.set(xscale="symlog", yscale="log", xlabel="Time along the flow", ylabel="Score")
    bottom.set_xlim(0, 1.5 * max(float(np.max(trace["time"])), 1))
