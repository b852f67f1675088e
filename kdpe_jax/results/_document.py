"""What a fit's report holds, in order. Each `fit` here is a `Result`'s copy for its readers."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._support import KDPEWarning
from ..effects import ConditionalEffect, Policy, write_section
from ..estimation import Estimate, by_imputation, computing
from ..inference import DoseEffect
from ..reporting import (
    METHODS,
    Baseline,
    Page,
    Report,
    Table,
    baseline_of,
    effects_table,
    methods_paragraph,
    number,
    versions,
    warning_lines,
)

# The tables and plots that a design may have, and how to read each.
_CHECKS = {
    "overlap": "Every kind of row should have a fair chance of each level that is compared. "
    '"Unsupported" is the share that has not, and the effective size is what the weights leave.',
    "mediator_overlap": "The same for the mediators: those of one arm should be seen in the other.",
}
_IGNORE_BIAS = "plug-in", "ipw", "unadjusted"
_BALANCE = (
    "The arms' standardised differences, which weighting should bring below about 0.1. What it "
    "leaves is adjusted for by the outcome's model alone, so the estimate leans on that."
)


def document(
    fit: Any, level: float, cate: ConditionalEffect | None, policy: Policy | None, *, for_word: bool
) -> Page:
    """A design's result adds its own `_curves` and `_robustness`."""
    report = fit._report(level)
    wording = report.wording
    first, effect = report.findings[0]
    page = Page(report.title, for_word=for_word)
    write_opening(page, wording.question, report.answer, report.merged_warnings)
    baseline = write_study(page, fit, wording.study)

    page.heading("Effects")
    page.add(effects_of(report, is_alone=False))
    page.say(wording.assumptions)
    page.figure(fit._plot("effects", None, level), "The effects in the table, with their intervals")
    for kind in fit._curves():
        # A curve reaches further than the table does, so it may have warnings of its own.
        with warnings.catch_warnings(record=True, action="always", category=KDPEWarning) as raised:
            page.figure(fit._plot(kind, None, level), f"The {kind}, with intervals and a band")
        texts = dict.fromkeys(str(one.message) for one in raised or ())
        page.say([f"Warning: {text}" for text in texts if text not in report.warnings], "warning")
    treatment = fit._original._data.arm_name
    write_section(page, cate, policy, said=report.warnings, labels=fit._labels, treatment=treatment)
    page.heading("Other methods")
    page.say([f"{effect.name} from the same predictions. The first row is this report's method."])
    _comparison(page, fit.compare(first, level=level), level, report.warnings)

    write_checks(page, fit, baseline, has_policies=not isinstance(first, DoseEffect))
    page.heading("Sensitivity")
    fit._robustness(page, report)
    write_ending(page, fit, report, wording.method)
    return page


def write_opening(page: Page, question: str, answer: str, warnings: list[str]) -> None:
    page.say([question])
    page.say([answer], "answer")
    page.say(warning_lines(warnings), "warning")
    if not warnings:
        page.say(["The estimates have no warnings."])


def baseline_table(fit: Any) -> Baseline:
    tables = [own[0].data for own in by_imputation(fit._original._repeats)]
    by_arm = len(tables[0].levels) > 1 and not fit._wording.of_policies
    return baseline_of(tables, fit._labels, by_arm=by_arm)


def effects_of(report: Report, *, is_alone: bool = True, digits: int | None = None) -> Table:
    """On its own, it says what was adjusted for and pooled, and has the report's warnings."""
    notes = [*report.wording.study, *report.pooled, *report.missing]
    return effects_table(
        report.estimates,
        caption=report.title + compared(report.estimates),
        notes=notes * is_alone,
        warnings=report.merged_warnings * is_alone,
        digits=digits,
    )


def compared(estimates: Sequence[Estimate]) -> str:
    """For a caption: the two levels of every contrast, unless they differ or its rows say them."""
    pairs = {entry.pair for estimate in estimates for entry in estimate._entries if entry.levels}
    is_said = all(pair in estimate.name for pair in pairs for estimate in estimates[:1])
    return "" if len(pairs) != 1 or is_said else f", {pairs.pop()}"


def chosen_tables(makers: Mapping[str, Callable[[], list[Table]]], which: Any) -> list[Table]:
    if which not in (None, *makers):
        raise ValueError(f"which must be one of {list(makers)}, or left out; got {which!r}.")
    return [table for name, make in makers.items() if which in (None, name) for table in make()]


def write_study(page: Page, fit: Any, lines: list[str]) -> Baseline:
    page.heading("The study")
    page.say(lines)
    baseline = baseline_table(fit)
    page.add(baseline.table)
    return baseline


def write_checks(page: Page, fit: Any, baseline: Baseline, *, has_policies: bool) -> None:
    if hasattr(fit, "overlap"):
        page.heading("Overlap and balance" if hasattr(fit, "balance") else "Overlap")
        page.say(["These are of the first imputed table."] * (len(by_imputation(fit._repeats)) > 1))
    # With no policy for a dose, the table would only be of the doses as they were.
    if not has_policies:
        page.say(["The curve needs every kind of row at every dose, and warns otherwise."])
    for check, reading in _CHECKS.items():
        if has_policies and hasattr(fit, check):
            page.say([reading])
            page.table(getattr(fit, check)())
            if check in fit._plots():
                page.figure(fit._plot(check, None, 0.95), f"The plot of {check}")
    if hasattr(fit, "balance"):
        _balance(page, fit, baseline.withheld)


def write_ending(page: Page, fit: Any, report: Report, method: str) -> None:
    wording = report.wording._replace(method=method)
    page.heading("Methods, to adapt")
    with computing():
        page.say([methods_paragraph(fit._repeats, fit._settings, wording, report.estimates)])
    page.heading("Details")
    notes = [note for note in report.notes if note not in wording.assumptions]
    page.say([*notes, versions(fit._settings.seed)])


def _comparison(page: Page, table: pd.DataFrame, level: float, said: list[str]) -> None:
    rows = []
    biased = [METHODS[method] for method in _IGNORE_BIAS if method in table.index]
    table = table.rename(index=METHODS)
    for method, value, se, low, high in table[["value", "se", "low", "high"]].itertuples():
        interval = f"{number(low, se)} to {number(high, se)}"
        rows.append([str(method), number(value, se), interval, number(se, se)])
    page.rows(["", "Estimate", f"{100 * level:g}% CI", "SE"], *rows)
    if biased:
        page.say([f"These methods' intervals ignore their bias: {'; '.join(biased)}."])
    further: dict[str, list[str]] = {}
    for method, text in table["warnings"].items():
        for known in said:
            text = text.replace(known, "")
        further.setdefault(text.strip(), []).append(str(method))
    page.say([f"For {', '.join(names)}: {text}" for text, names in further.items() if text])


def _balance(page: Page, fit: Any, withheld: set[str]) -> None:
    tables = fit._balances(without=withheld)
    first, *others = tables.values()
    if first.empty:
        return
    page.say([_BALANCE + " Levels whose counts are not shown above are left out." * bool(withheld)])
    page.table(pd.concat(tables, names=["level"]) if others else first)
    draw = functools.partial(fit._draw_balance, without=withheld)
    page.figure(fit._figure(draw), "The plot of balance")
