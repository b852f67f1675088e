"""Tables as a journal takes them, and the formats that they are written in."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import atomically, require_count, require_writable
from ..estimation import Estimate
from ._answer import number, percent, rounding_errors
from ._html import as_html
from ._markup import as_latex, as_markdown
from ._page import Page, Table
from ._report import p_value_text, warning_lines
from ._word import as_word, require_word

_FORMATS = {"markdown": "markdown", "latex": "latex", "word": "word", "docx": "word"}
_ENDINGS = {".md": "markdown", ".tex": "latex", ".docx": "word"}
NOT_CONVERGED = "The flow DID NOT CONVERGE, so do not use these numbers."


def effects_table(
    estimates: Sequence[Estimate],
    *,
    caption: str,
    notes: Sequence[str],
    warnings: Sequence[str],
    adjusted: np.ndarray | None = None,
    digits: int | None = None,
) -> Table:
    """With its `adjusted` p-values, the one estimate is a family, and gets a band too."""
    is_family = adjusted is not None
    if digits is not None:
        require_count("digits", digits, 0)
    level = f"{100 * estimates[0].level:g}%"
    head = ["", "Estimate", f"{level} CI", "SE", "P value"]
    head += [f"Simultaneous {level} CI", "Adjusted P value"] * is_family
    is_imputed = estimates[0]._missing_information is not None

    def shown(*values: float, se: float) -> str:
        return " to ".join(number(v, se) if digits is None else f"{v:,.{digits}f}" for v in values)

    body = []
    errors = iter(rounding_errors(estimates))
    for estimate in estimates:
        family = [*estimate.simultaneous_ci, adjusted] if is_family else []
        for k, row in enumerate(estimate._rows()):
            se = next(errors)
            cells = [row["estimand"], shown(row["value"], se=se)]
            cells += [shown(row["low"], row["high"], se=se), shown(row["se"], se=se)]
            cells.append(p_value_text(row["p_value"]))
            if is_family:
                low, high, p_value = (np.ravel(values)[k] for values in family)
                cells += [shown(low, high, se=se), p_value_text(p_value)]
            body.append(cells + [percent(row.get("missing_information", 0))] * is_imputed)
    failed = [NOT_CONVERGED] * (not all(estimate.converged for estimate in estimates))
    said = [*failed, " ".join([*notes, "CI: confidence interval. SE: standard error."])]
    head += ["Missing information"] * is_imputed
    return Table(head, body, caption=caption, notes=[*said, *warning_lines(warnings)])


def format_of(given: Any) -> tuple[str, Path | None]:
    """From a format's name, or a file whose ending gives it."""
    if isinstance(given, str) and given.lower() in _FORMATS:
        form, path = _FORMATS[given.lower()], None
    elif isinstance(given, str | os.PathLike) and Path(given).suffix.lower() in _ENDINGS:
        form, path = _ENDINGS[Path(given).suffix.lower()], require_writable(given)
    else:
        raise ValueError(
            'A table needs a format, "markdown", "latex" or "word", or a file that ends in '
            f"{', '.join(_ENDINGS)}; got {str(given)!r}."
        )
    if form == "word":
        require_word()
    return form, path


def written_tables(tables: Sequence[Table], form: str, path: Path | None) -> Any:
    """Their text, or a Word file's bytes. With a `path` they go there instead."""
    page = Page("")
    for table in tables:
        page.add(table)
    if form == "word":
        content = as_word(page)
    else:
        blocks: Any = page.blocks
        content = "\n".join(map(as_latex if form == "latex" else as_markdown, blocks))
    if path is None:
        return content
    with atomically(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return None


def is_for_word(path: str | os.PathLike[str]) -> bool:
    """Before the work begins, this also checks that the file can be written."""
    require_writable(path)
    return Path(path).suffix.lower() == ".docx" and bool(require_word())


def write_page(page: Page, path: str | os.PathLike[str]) -> None:
    content = as_word(page) if page.for_word else as_html(page).encode()
    with atomically(path) as file:
        file.write(content)
