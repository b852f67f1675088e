"""JSON as every command prints it."""

import json
import math
from collections.abc import Hashable
from typing import Any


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
    return (
        {name: getattr(estimate, name) for name in fields} | named_levels(entry.levels) | contrast
    )
