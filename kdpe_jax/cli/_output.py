"""JSON as every command prints it."""

import json
import math
from collections.abc import Hashable
from typing import Any

from ..results import JointReport


def print_json(content: dict[str, Any]) -> None:
    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))


def named_levels(pair: tuple[Hashable, Hashable] | None) -> dict[str, Any]:
    return {} if pair is None else {"treated": pair[0], "control": pair[1]}


def as_json(estimate: Any) -> dict[str, Any]:
    fields = ("value", "se", "ci", "p_value", "converged", "score_solved", "warnings")
    entry = estimate._entries[0]
    contrast = {"contrast": entry.formula} if entry.formula else {}
    found = {name: getattr(estimate, name) for name in fields}
    if math.isfinite(estimate.degrees_of_freedom):
        found["degrees_of_freedom"] = estimate.degrees_of_freedom
    if estimate._missing_information is not None:
        found["missing_information"] = estimate.missing_information
    return found | named_levels(entry.levels) | contrast


def joint_json(joint: Any, level: float, notes: list[str]) -> dict[str, Any]:
    """Its "outcomes" are the rows of its summary. An ordered one has "estimates" too."""
    report = JointReport(joint, level)
    family, keys = joint._estimate(None, level)
    estimates = joint._usual_of_order(level)
    return {
        "estimates": {estimate.name: as_json(estimate) for estimate in estimates},
        "outcomes": joint._table(family, keys).reset_index().to_dict("records"),
        "level": level,
        "converged": joint.converged,
        "rows": joint._first._data.rows,
        "notes": [*report.study, *report.notes, *notes],
        "warnings": joint._warnings_with([family, *estimates]),
    }
