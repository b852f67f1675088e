"""A fit in words and a table, as text or HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support._text import printable
from ..inference._learned import KernelWeights
from ._data import Data
from ._estimate import Estimate
from ._settings import Settings
from ._split import Split

_MEANINGS = {
    "ATE": "average effect",
    "ATT": "effect in the treated",
    "ATC": "effect in the controls",
    "RiskRatio": "ratio of risks",
    "OddsRatio": "marginal odds ratio",
    "ArmMean": "mean if all had this level",
}


class Report(NamedTuple):
    title: str
    study: list[str]
    estimates: list[Estimate]
    notes: list[str]
    warnings: list[str]

    def table(self) -> list[list[str]]:
        level = f"{100 * self.estimates[0].level:g}% interval"
        rows = [["", "Estimate", "SE", level, "p", ""]]
        for e in self.estimates:
            kind = e.name.partition("(")[0]
            value, se, low, high = (_number(x, e.se) for x in (e.value, e.se, *e.ci))
            p = (
                ""
                if math.isnan(e.p_value)
                else "<0.001"
                if e.p_value < 0.001
                else f"{e.p_value:.3f}"
            )
            # With more than two levels the name says which are compared.
            contrast = e._entries[0].contrast if e.name == kind else ""
            meaning = ", ".join(filter(None, [_MEANINGS[kind], contrast]))
            meaning += " (see warnings)" * bool(e.warnings)
            rows.append([e.name, value, se, f"{low} to {high}", p, meaning])
        return rows

    def text(self) -> str:
        rows = self.table()
        widths = [max(len(row[j]) for row in rows) for j in range(5)]
        table = [
            "  ".join(
                [row[0].ljust(widths[0]), *map(str.rjust, row[1:5], widths[1:]), row[5]]
            ).rstrip()
            for row in rows
        ]
        footer = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join(
            [printable(self.title), *map(_wrap, self.study), "", *table, "", *map(_wrap, footer)]
        )

    def html(self) -> str:
        def tag(name: str, text: str) -> str:
            # A dollar sign in an element of its own cannot pair up into notebook mathematics.
            return f"<{name}>{html.escape(printable(text)).replace('$', '<span>$</span>')}</{name}>"

        head, *body = self.table()
        rows = ["".join(tag("th", cell) for cell in head)]
        rows += [tag("th", row[0]) + "".join(tag("td", cell) for cell in row[1:]) for row in body]
        return "".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                f"<p>{tag('strong', self.title)}</p>",
                *(tag("p", line) for line in self.study),
                "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>",
                *(tag("p", line) for line in self.notes),
                *(f"<p>{tag('strong', 'Warning: ' + line)}</p>" for line in self.warnings),
                "</div>",
            ]
        )


def _wrap(text: str) -> str:
    return textwrap.fill(printable(text), 96, subsequent_indent="  ")


def _number(value: float, se: float) -> str:
    """As many decimals as show two digits of the standard error, and one more near rounding."""
    if not (math.isfinite(value) and 1e-7 < se < 1e10 and abs(value) < 1e15):
        return f"{value:.4g}"
    return f"{value:,.{max(0, 1 - math.floor(math.log10(se / 3)))}f}"


def build(
    splits: Sequence[Split], settings: Settings, estimates: list[Estimate], warnings: Sequence[str]
) -> Report:
    data = splits[0].data
    title = f"Effect of {data.roles['treatment']} on {data.roles['outcome']}"
    if settings.subgroup:
        title += f", in the subgroup {settings.subgroup}"
    own = [text for estimate in estimates for text in estimate.warnings]
    notes = [_initial_fit(splits, settings), _flows(splits), *data.notes]
    _, weights, _, tuned = splits[0].recipe
    if weights is not None and (tuned or weights != KernelWeights()):
        listed = ", ".join(f"{part} {float(w):.3g}" for part, w in weights._asdict().items())
        robust = (
            "" if weights.inverse_probability else " With the last at 0 it is not doubly robust."
        )
        notes.insert(2, f"Kernel{', tuned' * tuned}: {listed}.{robust}")
    if weights is None:
        notes.append(
            "This fit was made by kdpe_jax 0.1, and keeps that release's numbers. They are not "
            "doubly robust, and their intervals may be too short: fit the table again."
        )
    return Report(title, _study(data), estimates, notes, list(dict.fromkeys([*warnings, *own])))


def _study(data: Data) -> list[str]:
    counted = data.weights > 0
    sizes = np.bincount(data.treatment[counted])
    arms = [f"{level} ({size:,} rows)" for level, size in zip(data.levels, sizes, strict=True)]
    rows = f"Rows used: {counted.sum():,} of {data.rows:,}"
    if "weights" in data.roles:
        rows += f", weighted by {data.roles['weights']}"
    if data.clusters is not None:
        rows += f", in {data.unit_count:,} clusters of {data.roles['cluster']}"
    outcome = "Outcome: continuous."
    if data.binary:
        reference, event = data.events or (0, 1)
        outcome = f"Outcome: the risk of {event}; {reference} is the reference."
    elif data.two_values:
        outcome = "Outcome: numeric, with two values."
    if missing := int(np.sum(counted & ~data.observed)):
        outcome += f" It is missing in {missing:,} rows, which are kept as missing at random."
    names = data.covariates.sources
    shown = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    return [
        f"{rows}.",
        f"Treatment: {', '.join(arms[1:])} against the reference {arms[0]}.",
        outcome,
        f"Adjusted for: {shown or 'nothing'}.",
    ]


def _initial_fit(splits: Sequence[Split], settings: Settings) -> str:
    scores = splits[0].predictions.scores
    sources = {
        factor: scores[factor][-1].learner if factor in scores else "supplied"
        for factor in splits[0].means.solutions
    }
    if len(set(sources.values())) == 1:
        text = sources["outcome"]
    else:
        text = ", ".join(f"{factor} {source}" for factor, source in sources.items())
    if scores:
        folds = settings.folds
        text += f"; {folds} folds" if folds > 1 else "; not cross-fitted"
        text += f", repeated {len(splits)} times" if len(splits) > 1 else ""
        text += f"; seed {settings.seed}"
    return f"Initial fit: {text}."


def _flows(splits: Sequence[Split]) -> str:
    first = splits[0].means
    converged = all(split.means.converged for split in splits)
    steps = ", ".join(f"{name} {int(s.steps)}" for name, s in first.solutions.items())
    rules = {s.rule for s in first.solutions.values()} - {None, "ScoreBelow"}
    ending = "converged" if converged else "DID NOT CONVERGE"
    ending += f" by {', '.join(sorted(map(str, rules)))}" if rules else ""
    return (
        f"Flow: {ending} (steps: {steps}); rank {first.rank}, "
        f"trace error {float(first.trace_error):.2%}."
    )
