"""The arrays of a problem that a default can change, so that a saved fit need not make them again.

A flow's end is saved as coefficients. These are what those multiply, and what they tilt.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..flow import Regression
from ..problems import Problem

# Each saved array's place in a `Regression`. These names are part of the format.
_BY_ROW = {
    "response": ("response",),
    "initial": ("records", "masses"),
    "clever": ("records", "features", "clever"),
    "query_initial": ("queries", "masses"),
    "query_clever": ("queries", "features", "clever"),
    "carry_basis": ("carrier", "carry", "basis"),
    "carry_start": ("carrier", "carry", "start"),
}
_WHOLE = {
    "values": ("values",),
    "nodes": ("nodes",),
    "dispersion": ("dispersion",),
    "scale": ("records", "features", "scale"),
    "query_scale": ("queries", "features", "scale"),
    "carry_solver": ("carrier", "carry", "solver"),
}


def _at(regression: Regression, path: tuple[str, ...]) -> Any:
    found: Any = regression
    for name in path:
        found = None if found is None else getattr(found, name)
    return found


def describe_problem(
    problem: Problem, prefix: str, arrays: dict[str, Any]
) -> dict[str, dict[str, str]]:
    """Add to the `arrays`, and give each regression's keys among them. Some share an array."""
    keys: dict[int, str] = {}
    described = {}
    for name, regression in problem.regressions.items():
        described[name] = {}
        for part, path in (_BY_ROW | _WHOLE).items():
            if not eqx.is_array(array := _at(regression, path)):
                continue
            if id(array) not in keys:
                keys[id(array)] = f"{prefix}{name}/{part}"
                arrays[keys[id(array)]] = _unpadded(array) if part in _BY_ROW else array
            described[name][part] = keys[id(array)]
    return described


def restore_problem(
    problem: Problem, described: Mapping[str, Mapping[str, str]], arrays: Mapping[str, np.ndarray]
) -> Problem:
    """The `problem` that the installed code poses, with the saved arrays in place of its own."""
    on_device = {}
    regressions = {}
    for name, regression in problem.regressions.items():
        for part, key in described.get(name, {}).items():
            path = (_BY_ROW | _WHOLE)[part]
            if key not in on_device:
                saved = arrays[key]
                if part in _BY_ROW:
                    saved = saved[np.arange(len(_at(regression, path))).clip(max=len(saved) - 1)]
                on_device[key] = jax.device_put(saved)
            regression = _replaced(regression, path, on_device[key])
        regressions[name] = regression
    return Problem(problem.model, regressions, problem.frames)


def _replaced(owner: Any, path: tuple[str, ...], array: Any) -> Any:
    name, *rest = path
    value = _replaced(getattr(owner, name), tuple(rest), array) if rest else array
    if isinstance(owner, eqx.Module):
        return eqx.tree_at(lambda module: getattr(module, name), owner, value)
    return owner._replace(**{name: value})


def _unpadded(array: Any) -> np.ndarray:
    """Without the last rows that repeat the one before, which reading puts back."""
    rows = np.asarray(array)
    differs = (rows != rows[-1]).reshape(len(rows), -1).any(axis=1)
    return rows[: np.flatnonzero(differs).max(initial=-1) + 2]
