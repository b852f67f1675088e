"""A fit in words and a table, as text or HTML."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._support import Bias, WarningText, printable
from ..estimation import (
    OVERLAP_REMEDY,
    CrossFitEstimator,
    Estimate,
    Settings,
    Wording,
    by_imputation,
    sampling_lines,
    some_names,
)
from ..inference import AbstractContrast, DoseEffect, Estimand, label
from ._answer import Finding, from_and_to, number, percent, rounding_errors

# A terminal's usual lines, and the most rows that a summary has when it cannot fit them.
_SCREEN = 24
_MOST_ROWS = 20
_MEANINGS = {
    "ATT": "effect in the treated",
    "ATC": "effect in the controls",
    "ATO": "effect where the arms overlap",
    "RiskRatio": "ratio of risks",
    "OddsRatio": "marginal odds ratio",
    "DoseEffect": "along the curve",
    "RMSTDifference": "time gained",
    "TimeLostDifference": "time lost to it",
    "MedianDifference": "in median survival",
    "RMST": "mean time with no event",
    "WinOdds": "odds of a higher outcome",
    "MannWhitney": "chance of a higher outcome",
    "LATE": "effect in the compliers",
    "IntentionToTreat": "the instrument's effect",
    "FirstStage": "its effect on uptake",
    "ComplierMean": "mean if the compliers had this level",
}


class Report(NamedTuple):
    """The last of its `notes` is on the solver, and `fit_warnings` are of the fit as a whole.

    Attributes:
        shown: The findings in its table, which in a summary are not all of them.
        pooled: Its note that imputed tables were pooled, if they were.
        missing: The rest of that note: how much information the first estimate lacks.
        initial_fit: Its note on the learners.
        ending: Whether the flows converged, in words.
    """

    title: str
    answer: str
    wording: Wording
    findings: list[Finding]
    shown: list[Finding]
    notes: list[str]
    fit_warnings: list[str]
    pooled: list[str]
    missing: list[str]
    initial_fit: str
    ending: str
    is_summary: bool = False

    @property
    def estimates(self) -> list[Estimate]:
        return [finding.estimate for finding in self.shown]

    @property
    def warnings(self) -> list[str]:
        own = (text for estimate in self.estimates for text in estimate.warnings)
        return list(dict.fromkeys([*self.fit_warnings, *own]))

    @property
    def merged_warnings(self) -> list[str]:
        """The `warnings` for a reader, with each cause of bias once, for all of its estimands."""
        sizes: dict[Bias, dict[str, float]] = {}
        for estimate in self.estimates:
            for text in estimate.warnings:
                if isinstance(text, WarningText) and text.bias:
                    sizes.setdefault(text.bias, {})[estimate.name] = text.size

        def merged(text: str) -> str:
            bias = getattr(text, "bias", None)
            return bias.warning(sizes[bias]) if bias and bias in sizes else text

        return list(dict.fromkeys(map(merged, self.warnings)))

    def summary(self, is_main: Callable[[Estimand], bool], more: str) -> "Report":
        """As much as fits a screen: every finding, or the contrasts, or the main ones.

        `more` is how the reader gets the rest. Warnings take what room they need.
        """
        contrasts = [
            f for f in self.findings if f.estimate._entries[0].levels or is_main(f.estimand)
        ]
        main = [f for f in self.findings if is_main(f.estimand)][:_MOST_ROWS]

        def showing(shown: list[Finding]) -> Report:
            left = [f.estimate for f in self.findings if not any(f is kept for kept in shown)]
            said = set(self._replace(shown=shown).warnings)
            warned = sum(not said.issuperset(estimate.warnings) for estimate in left)
            rest = ""
            if left:
                noun = "estimates" if len(left) > 1 else "estimate"
                others = f" ({warned} with other warnings)" if warned else ""
                rest = f"{len(left)} more {noun}{others} and "
            last = f"Flow: {self.ending}. {more} has {rest}the solver's figures."
            return self._replace(shown=shown, notes=[*self.notes[:-1], last], is_summary=True)

        tried = [showing(shown) for shown in (self.findings, contrasts, main)]
        return next((one for one in tried if one._text([]).count("\n") < _SCREEN), tried[-1])

    def table(self) -> list[list[str]]:
        rows = [["", "Estimate", "SE", f"{100 * self.estimates[0].level:g}% interval", "p", ""]]
        errors = iter(rounding_errors(self.estimates))
        for finding in self.shown:
            for row in finding.estimate._rows():
                se = next(errors)
                value = number(row["value"], se)
                interval = f"{number(row['low'], se)} to {number(row['high'], se)}"
                p_value = p_value_text(row["p_value"])
                name, meaning = self._words(finding, row["estimand"])
                if row["warnings"]:
                    meaning += " (see warnings)"
                rows.append(
                    [name, value, number(row["se"], se), interval, p_value, meaning.strip()]
                )
        return rows

    def _words(self, finding: Finding, name: str) -> tuple[str, str]:
        """A row's name and meaning. With over two levels the name says which are compared."""
        estimand = finding.estimand
        entry = finding.estimate._entries[0]
        named = isinstance(estimand, AbstractContrast) and estimand.control is not None
        if named and self.is_summary and not isinstance(estimand, DoseEffect):
            # The answer above has given the reference.
            name = label(dataclasses.replace(cast(Any, estimand), control=None))
        # Where the levels have no rows of their own, each difference gives them.
        no_levels = all(estimate._entries[0].levels for estimate in self.estimates)
        ends = from_and_to(finding, self.findings) if no_levels else ""
        meaning = "" if named and ends else self._meaning(estimand)
        contrast = "" if named else entry.contrast
        return name, entry.formula or ", ".join(filter(None, [meaning, contrast, ends]))

    def _meaning(self, estimand: Any) -> str:
        kind = type(estimand).__name__
        of_risks = self.wording.of_risks
        if kind == "RiskDifference" and estimand.cause is None:
            by_cause = any(getattr(f.estimand, "cause", None) is not None for f in self.findings)
            return "any cause" if by_cause else ""
        if kind in ("ArmMean", "Risk"):
            done = "followed it" if self.wording.of_policies else "had this level"
            return f"{'risk' if of_risks else 'mean'} if all {done}"
        if kind == "ATE":
            return "risk difference" if of_risks else "average effect"
        return _MEANINGS.get(kind, "")

    def text(self) -> str:
        return self._text(self.merged_warnings)

    def _text(self, warnings: list[str]) -> str:
        rows = self.table()
        numbers = aligned([row[:-1] for row in rows])
        table = [f"{line}  {row[-1]}".rstrip() for line, row in zip(numbers, rows, strict=True)]
        head = filter(None, [self.title, self.answer, *warning_lines(warnings)])
        foot = [*self.wording.study, *self.notes]
        return "\n".join([*map(wrapped, head), "", *table, "", *map(wrapped, foot)])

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
                tag("p", self.answer),
                *(f"<p>{tag('strong', line)}</p>" for line in warning_lines(self.merged_warnings)),
                "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>",
                f"<p>{'<br>'.join(tag('span', n) for n in [*self.wording.study, *self.notes])}</p>",
                "</div>",
            ]
        )


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table as lines of text, with its names to the left and its numbers to the right."""
    cells = [list(map(printable, row)) for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells]


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """For a reader of them all, who needs the remedy for poor overlap only once."""
    lines = []
    for text in warnings:
        if any(OVERLAP_REMEDY in line for line in lines):
            text = text.replace(f" {OVERLAP_REMEDY}", "")
        lines.append(f"Warning: {text}")
    return lines


def p_value_text(p: float) -> str:
    if math.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def p_value_words(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), width=96, subsequent_indent="  ")


def title_of(wording: Wording, settings: Settings) -> str:
    within = f", in the subgroup {settings.subgroup}" if settings.subgroup else ""
    return wording.title + within


def build_report(
    repeats: Sequence[CrossFitEstimator],
    settings: Settings,
    findings: list[Finding],
    answer: Callable[[list[Finding], Wording], str],
    warnings: Sequence[str],
) -> Report:
    wording = repeats[0].design.wording(repeats[0])
    rows, *others = wording.study
    wording = wording._replace(study=[rows, *sampling_lines(repeats[0].data), *others])
    title = title_of(wording, settings)
    converged = all(repeat.flows.all_converged() for repeat in repeats)
    said = "" if converged else "The flow DID NOT CONVERGE, so do not use these numbers. "
    ending = "converged" if converged else "DID NOT CONVERGE"
    pooled, missing = _pooling(repeats, findings[0].estimate)
    initial_fit = _initial_fit(repeats, settings)
    notes = [
        *wording.assumptions,
        *repeats[0].data.notes,
        *filter(None, [" ".join(pooled + missing)]),
        *wording.notes,
        *_bandwidths(repeats[0], settings),
        initial_fit,
        f"Flow: {ending}{_solver(repeats[0], wording)}",
    ]
    said += answer(findings, wording)
    return Report(
        title=title,
        answer=said,
        wording=wording,
        findings=findings,
        shown=findings,
        notes=notes,
        fit_warnings=list(warnings),
        pooled=pooled,
        missing=missing,
        initial_fit=initial_fit,
        ending=ending,
    )


def _bandwidths(repeat: CrossFitEstimator, settings: Settings) -> list[str]:
    if not repeat.recipe.tuned or settings.bandwidth is None:
        return []
    pairs = sorted(zip(settings.bandwidth.tolist(), repeat.data.kernel_columns, strict=False))
    listed = some_names([f"{name} {width:.3g}" for width, name in pairs])
    return [f"Bandwidths, tuned, from the narrowest: {listed}."]


def _pooling(repeats: Sequence[CrossFitEstimator], first: Estimate) -> tuple[list[str], list[str]]:
    if (count := len(by_imputation(repeats))) == 1:
        return [], []
    share = np.max(first.missing_information)
    more = " More imputations would steady it." * bool(100 * share > 2 * count)
    pooled = f"Pooled over {count} imputed tables by Rubin's rules."
    missing = f"For the first estimate, {percent(share)} of the information is missing.{more}"
    return [pooled], [missing]


def _initial_fit(repeats: Sequence[CrossFitEstimator], settings: Settings) -> str:
    scores = repeats[0].predictions.scores
    sources = {
        factor: scores[task][-1].learner if task in scores else "supplied"
        for factor, task in repeats[0].design.learned_parts().items()
    }
    if len(set(sources.values())) == 1:
        text = next(iter(sources.values()))
    else:
        text = ", ".join(f"{factor} {source}" for factor, source in sources.items())
    text = text or "sample means"
    if settings.is_quick:
        text += "; quick effort"
    if scores:
        folds = settings.folds
        text += f"; {folds} folds" if folds > 1 else "; not cross-fitted"
        splits = len(by_imputation(repeats)[0])
        text += f", repeated {splits} times" if splits > 1 else ""
        text += f"; seed {settings.seed}"
    return f"Initial fit: {text}."


def _solver(repeat: CrossFitEstimator, wording: Wording) -> str:
    flows = repeat.flows
    features = flows.fits[flows.names[0]].regression.records.features
    counts = {name: int(end.steps) for name, end in flows.solutions.items()}
    steps = ", ".join(f"{name} {count}" for name, count in counts.items())
    if wording.of_regressions:
        steps = f"at most {max(counts.values())} a regression"
    rules = {s.rule for s in flows.solutions.values()} - {None, "ScoreBelow"}
    by = f" by {', '.join(sorted(map(str, rules)))}" if rules else ""
    error = f"trace error {float(features.trace_error):.2%}"
    return f"{by} (steps: {steps}); rank {features.rank}, {error}{wording.grid}."


def paragraphs(estimate: Estimate, lines: list[str]) -> str:
    """An estimate, these lines about it, then its warnings."""
    first = repr(dataclasses.replace(estimate, warnings=()))
    warnings = [f"Warning: {text}" for text in estimate.warnings]
    return "\n".join([first, *map(wrapped, [*lines, *warnings])])
