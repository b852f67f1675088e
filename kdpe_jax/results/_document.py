"""What a fit's HTML report holds, in order."""

import warnings
from typing import Any

import pandas as pd

from .._support import KDPEWarning
from ..estimation import computing
from ..inference import DoseEffect
from ..reporting import (
    LEAST_SHOWN,
    Page,
    baseline_table,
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
    "balance": "The arms' standardised differences, which weighting should bring below about 0.1. "
    "What it leaves is adjusted for by the outcome's model alone, so the estimate leans on that.",
}


def document(fit: Any, level: float) -> str:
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
    page.table(baseline_table(data, by_arm=not wording.of_policies))
    weighted = " Means and shares are weighted." if "weights" in data.roles else ""
    page.say([f"Baseline characteristics. Counts under {LEAST_SHOWN} are not given.{weighted}"])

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
    page.heading("Other methods")
    page.say([f"{effect.name} from the same predictions. The first row is this report's method."])
    _comparison(page, head[:4], fit.compare(first, level=level), report.warnings)

    page.heading("Overlap and balance" if hasattr(fit, "balance") else "Overlap")
    # With no policy for a dose, the table would only be of the doses as they were.
    checks = {} if isinstance(first, DoseEffect) else _CHECKS
    if not checks:
        page.say(["The curve needs every kind of row at every dose, and warns otherwise."])
    for check, reading in checks.items():
        if hasattr(fit, check) and (table := _check(fit, check)) is not None:
            page.say([reading])
            page.table(table)
            if check in fit._plots():
                page.figure(fit._plot(check, None, 0.95), f"The plot of {check}")

    page.heading("Sensitivity")
    fit._robustness(page, report)

    page.heading("Methods, to adapt")
    page.say([methods])
    page.heading("Details")
    notes = [note for note in report.notes if note not in wording.assumptions]
    page.say([*notes, versions(fit._settings)])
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


def _check(fit: Any, check: str) -> pd.DataFrame | None:
    if check != "balance":
        return getattr(fit, check)()
    if not fit._data.covariates.used:
        return None
    levels = fit._data.levels[1:]
    tables = {level: fit.balance(treated=level) for level in levels}
    return pd.concat(tables, names=["level"]) if len(levels) > 1 else tables[levels[0]]
