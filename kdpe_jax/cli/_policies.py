"""Policies from the flags --policy and --shift."""

import argparse
import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from ._study import as_value


def read_policies(arguments: argparse.Namespace, treatments: list[Any]) -> dict[str, Any]:
    """With any shift comes "observed", which changes nothing."""
    policies = {}
    levels = [value for column in treatments for value in column.dropna().unique()[:100]]
    if not arguments.shift and (arguments.floor is not None or arguments.ceiling is not None):
        raise ValueError(
            "--floor and --ceiling bound a --shift, and there is none. Leave them out."
        )
    low = -math.inf if arguments.floor is None else arguments.floor
    high = math.inf if arguments.ceiling is None else arguments.ceiling
    if not low <= high:
        raise ValueError(f"--floor {low:g} must not be above --ceiling {high:g}.")
    given: list[tuple[str, list[Any]]] = [("observed", [None])] if arguments.shift else []
    for name, texts in getattr(arguments, "policy", ()):
        given.append((name, [as_value(text, levels) for text in texts]))
    for name, texts in arguments.shift:
        steps = np.asarray(pd.to_numeric(pd.Series(texts), errors="coerce"))
        if not np.isfinite(steps).all():
            raise ValueError(f"--shift {name} must be given numbers; got {','.join(texts)}.")
        given.append((name, [functools.partial(_shifted, step, low, high) for step in steps]))
    for name, rules in given:
        if name in policies:
            raise ValueError(f"Two policies are called {name!r}. Give each its own name.")
        policies[name] = rules[0] if len(rules) == 1 else rules
    return policies


def _shifted(step: float, low: float, high: float, table: pd.DataFrame, column: str) -> Any:
    """Someone who is already past a bound stays where they are."""
    dose = table[column].to_numpy(float)
    return np.clip(dose + step, np.minimum(low, dose), np.maximum(high, dose))
