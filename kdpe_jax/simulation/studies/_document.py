"""A study's report, laid out as Morris, White and Crowther (2019) advise."""

import math

from ...reporting import Page, versions
from ._cell import Cell
from ._measures import contrast, summarise
from ._plots import NAMES, USUAL_MEASURES, Panel, measures_figure, zipper_figure

_ACCURACY = "bias", "sd", "rmse"
_INTERVALS = "model_se", "se_error", "coverage", "centred_coverage", "power"
_PAIRED = {
    "rmse_ratio": "RMSE ratio",
    "precision_gain": "Gain in precision",
    "coverage_difference": "Coverage difference",
    "power_difference": "Rejection difference",
}


def document(
    title: str,
    cells: list[Cell],
    panels: list[Panel],
    warnings: list[str],
    seed: int,
    *,
    for_word: bool,
) -> Page:
    page = Page(f"Simulation study of {title}", for_word=for_word)
    page.say(warnings, kind="warning")
    page.heading("What was simulated")
    processes = {cell.name: cell for cell in cells}
    truths = [
        [cell.name, cell.design, name, _against(cell, name), f"{value:.5g}"]
        for cell in processes.values()
        for name, value in cell.truth.values.items()
    ]
    page.rows(["Process", "Design", "Estimand", "Compares", "True value"], *truths)
    methods = ", ".join(dict.fromkeys(panel.method for panel in panels))
    page.say(
        [
            f"The methods were {methods}. They saw the same samples. Any that were not written in "
            f"plain Python shared one initial fit, by {type(cells[0].learner).__name__}.",
            "Monte Carlo standard errors are in brackets. Measures are over the replicates that "
            "gave a number, whether or not they converged, and intervals are at 95%. The model SE "
            "is the root mean square of the standard errors. Bias-eliminated coverage is that of "
            "the mean estimate.",
        ]
    )
    for name in dict.fromkeys(panel.estimand for panel in panels):
        _add_estimand(page, [panel for panel in panels if panel.estimand == name])
    page.heading("Software")
    page.say([versions(seed)])
    return page


def _against(cell: Cell, name: str) -> str:
    return " against ".join(map(str, cell.truth.pairs.get(name, ())))


def _add_estimand(page: Page, panels: list[Panel]) -> None:
    name = panels[0].estimand
    page.heading(name)
    page.figure(measures_figure(panels, USUAL_MEASURES), f"The main measures for {name}")
    rows = [summarise(panel.rows, panel.truth, panel.null) for panel in panels]
    counts = [
        [f"{row['failed']:,}", f"{len(panel.rows) - row['failed'] - row['converged']:,}"]
        for panel, row in zip(panels, rows, strict=True)
    ]
    head = [*_head(panels), "Failed", "Not converged", *(NAMES[one] for one in _ACCURACY)]
    each = zip(panels, counts, rows, strict=True)
    page.rows(head, *([*_keys(p), *count, *_cells(row, _ACCURACY)] for p, count, row in each))
    page.say([f"The rejection rate is how often an interval excludes {panels[0].null:g}."])
    head = [*_head(panels), *(NAMES[one] for one in _INTERVALS)]
    each = zip(panels, rows, strict=True)
    page.rows(head, *([*_keys(panel), *_cells(row, _INTERVALS)] for panel, row in each))

    reference = panels[0].method
    others = {(one.dgp, one.n): one.rows for one in panels if one.method == reference}
    paired = [
        [*_keys(one), *_cells(contrast(one.rows, other, one.truth, one.null), tuple(_PAIRED))]
        for one in panels
        if one.method != reference and (other := others.get((one.dgp, one.n))) is not None
    ]
    if paired:
        page.say([f"Each method against {reference}, on the same replicates:"])
        page.rows([*_head(panels), *_PAIRED.values()], *paired)
    page.figure(zipper_figure(panels), f"Every replicate's interval for {name}")


def _head(panels: list[Panel]) -> list[str]:
    return [*({"dgp": "Process", "n": "n"}[key] for key in panels[0].keys), "Method"]


def _keys(panel: Panel) -> list[str]:
    values = panel.keys.values()
    return [*(f"{value:,}" if isinstance(value, int) else value for value in values), panel.method]


def _cells(row: dict[str, float], measures: tuple[str, ...]) -> list[str]:
    return [with_error(row[name], row[f"{name}_mcse"]) for name in measures]


def with_error(value: float, error: float) -> str:
    """To the second digit of its Monte Carlo error."""
    if not math.isfinite(value):
        return ""
    if not (math.isfinite(error) and error > 1e-9 * abs(value)):
        return f"{value:.3g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{places}f} ({error:,.{places}f})"
