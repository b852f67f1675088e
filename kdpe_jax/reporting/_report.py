"""A fit in words and a table, as text or HTML."""

import dataclasses
import html
import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from .._support import printable
from ..estimation import AbstractRepeat, Estimate, Settings

_MEANINGS = {
    "ATE": "average effect",
    "ATT": "effect in the treated",
    "ATC": "effect in the controls",
    "RiskRatio": "ratio of risks",
    "OddsRatio": "marginal odds ratio",
    "ArmMean": "mean if all {}",
    "RMSTDifference": "time gained",
    "Risk": "if all {}",
    "RMST": "mean time with no event",
    "LATE": "effect in the compliers",
    "IntentionToTreat": "the instrument's effect",
    "FirstStage": "its effect on uptake",
    "ComplierMean": "mean if the compliers {}",
}


class Report(NamedTuple):
    title: str
    study: list[str]
    estimates: list[Estimate]
    notes: list[str]
    warnings: list[str]
    exposure: str

    def table(self) -> list[list[str]]:
        level = f"{100 * self.estimates[0].level:g}% interval"
        rows = [["", "Estimate", "SE", level, "p", ""]]
        entries = (zip(e._entries, e._rows(), strict=True) for e in self.estimates)
        for entry, row in itertools.chain(*entries):
            name, p_value = row["estimand"], row["p_value"]
            value, se, low, high = (
                _number(row[k], row["se"]) for k in ("value", "se", "low", "high")
            )
            p = "" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
            # With more than two levels the name says which are compared.
            kind, _, given = name.partition("(")
            words = (
                _MEANINGS.get(kind, "").format(self.exposure),
                "" if "control=" in given else row["contrast"],
            )
            meaning = entry.formula or ", ".join(filter(None, words))
            meaning += " (see warnings)" * bool(row["warnings"])
            rows.append([name, value, se, f"{low} to {high}", p, meaning])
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


def title_of(repeats: Sequence[AbstractRepeat], settings: Settings) -> str:
    within = f", in the subgroup {settings.subgroup}" if settings.subgroup else ""
    return repeats[0].wording().title + within


def build_report(
    repeats: Sequence[AbstractRepeat],
    settings: Settings,
    estimates: list[Estimate],
    warnings: Sequence[str],
) -> Report:
    title, wording = title_of(repeats, settings), repeats[0].wording()
    warnings = [*warnings, *(text for estimate in estimates for text in estimate.warnings)]
    notes = [
        *wording.assumptions,
        _initial_fit(repeats, settings),
        _flows(repeats, wording.of_regressions),
        *wording.notes,
        *repeats[0].data.notes,
    ]
    exposure = "followed it" if wording.of_policies else "had this level"
    return Report(title, wording.study, estimates, notes, list(dict.fromkeys(warnings)), exposure)


def _initial_fit(repeats: Sequence[AbstractRepeat], settings: Settings) -> str:
    scores = repeats[0].predictions.scores
    sources = {
        factor: scores[task][-1].learner if task in scores else "supplied"
        for factor, task in repeats[0].learned_parts().items()
    }
    if len(set(sources.values())) == 1:
        text = next(iter(sources.values()))
    else:
        text = ", ".join(f"{factor} {source}" for factor, source in sources.items())
    if scores:
        folds = settings.folds
        text += f"; {folds} folds" if folds > 1 else "; not cross-fitted"
        text += f", repeated {len(repeats)} times" if len(repeats) > 1 else ""
        text += f"; seed {settings.seed}"
    return f"Initial fit: {text}."


def _flows(repeats: Sequence[AbstractRepeat], of_regressions: bool) -> str:
    first = repeats[0].flows()
    features = first.fits[first.names[0]].link.records.features
    converged = all(repeat.flows().all_converged() for repeat in repeats)
    counts = {name: int(end.steps) for name, end in first.solutions.items()}
    steps = ", ".join(f"{name} {count}" for name, count in counts.items())
    if of_regressions:
        steps = f"at most {max(counts.values())} a regression"
    rules = {s.rule for s in first.solutions.values()} - {None, "ScoreBelow"}
    ending = "converged" if converged else "DID NOT CONVERGE"
    ending += f" by {', '.join(sorted(map(str, rules)))}" if rules else ""
    return (
        f"Flow: {ending} (steps: {steps}); rank {features.rank}, "
        f"trace error {float(features.trace_error):.2%}."
    )


def paragraphs(estimate: Estimate, lines: list[str]) -> str:
    """An estimate, these lines about it, then its warnings."""
    first = repr(dataclasses.replace(estimate, warnings=()))
    doubts = [f"Warning: {text}" for text in estimate.warnings]
    return "\n".join([first, *map(_wrap, [*lines, *doubts])])
