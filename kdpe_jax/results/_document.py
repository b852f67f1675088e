"""What a fit's HTML report holds, in order."""

import functools
import warnings
from typing import Any

import pandas as pd

from .._support import KDPEWarning
from ..effects import ConditionalEffect, Policy, write_section
from ..estimation import computing
from ..inference import DoseEffect
from ..reporting import (
    LEAST_SHOWN,
    Page,
    baseline_of,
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
_BALANCE = (
    "The arms' standardised differences, which weighting should bring below about 0.1. What it "
    "leaves is adjusted for by the outcome's model alone, so the estimate leans on that."
)


def document(fit: Any, level: float, cate: ConditionalEffect | None, policy: Policy | None) -> str:
    """`fit` is a `Result`, which adds its own `_curves` and `_robustness`."""
    report = fit._report(level)
    data = fit._data
    with computing():
        methods = methods_paragraph(fit._repeats, fit._settings, report.wording, level)
    wording = report.wording
    first, effect = report.findings[0]
    page = Page(report.title)
    head, *rows = report.table()
    page.say([wording.question])
    page.say([report.answer], "answer")
    page.say(warning_lines(report.warnings), "warning")
    if not report.warnings:
        page.say(["The estimates have no warnings."])

    page.heading("The study")
    page.say(wording.study)
    baseline = baseline_of(data, by_arm=len(data.levels) > 1 and not wording.of_policies)
    page.table(baseline.table)
    weighted = " Means and shares are weighted." if "weights" in data.roles else ""
    hidden = f"Counts under {LEAST_SHOWN} are not shown, nor are those that would give one back."
    page.say([f"Baseline characteristics. {hidden}{weighted}"])

    page.heading("Effects")
    page.rows(head, *rows, words=True)
    page.say(wording.assumptions)
    page.figure(fit._plot("effects", None, level), "The effects in the table, with their intervals")
    for kind in fit._curves():
        # A curve reaches further than the table does, so it may have warnings of its own.
        with warnings.catch_warnings(record=True, action="always", category=KDPEWarning) as raised:
            page.figure(fit._plot(kind, None, level), f"The {kind}, with intervals and a band")
        texts = dict.fromkeys(str(one.message) for one in raised or ())
        page.say([f"Warning: {text}" for text in texts if text not in report.warnings], "warning")
    write_section(page, cate, policy, said=report.warnings)
    page.heading("Other methods")
    page.say([f"{effect.name} from the same predictions. The first row is this report's method."])
    _comparison(page, head[:4], fit.compare(first, level=level), report.warnings)

    if hasattr(fit, "overlap"):
        page.heading("Overlap and balance" if hasattr(fit, "balance") else "Overlap")
    # With no policy for a dose, the table would only be of the doses as they were.
    checks = {} if isinstance(first, DoseEffect) else _CHECKS
    if not checks:
        page.say(["The curve needs every kind of row at every dose, and warns otherwise."])
    for check, reading in checks.items():
        if hasattr(fit, check):
            page.say([reading])
            page.table(getattr(fit, check)())
            if check in fit._plots():
                page.figure(fit._plot(check, None, 0.95), f"The plot of {check}")
    if hasattr(fit, "balance"):
        _balance(page, fit, baseline.withheld)

    page.heading("Sensitivity")
    fit._robustness(page, report)

    page.heading("Methods, to adapt")
    page.say([methods])
    page.heading("Details")
    notes = [note for note in report.notes if note not in wording.assumptions]
    page.say([*notes, versions(fit._settings.seed)])
    return page.html()


def _comparison(page: Page, head: list[str], table: pd.DataFrame, said: list[str]) -> None:
    rows = []
    for method, value, se, low, high in table[["value", "se", "low", "high"]].itertuples():
        interval = f"{number(low, se)} to {number(high, se)}"
        rows.append([str(method), number(value, se), number(se, se), interval])
    page.rows(head, *rows)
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
