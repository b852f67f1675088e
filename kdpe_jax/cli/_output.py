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
