"""Small arithmetic that runs in NumPy, unless it is being traced.

Outside a jitted function, each JAX operation is one more program to compile for each shape. Code
written with these compiles nothing on the host, and still works under `jit`, `vmap` and `grad`. So
a fit and a batched study share their formulas.
"""

import sys
from typing import Any

import numpy as np


def _tracers(arrays: Any) -> list[Any]:
    """Those among a pytree's leaves. There are none until some other layer has loaded JAX."""
    jax = sys.modules.get("jax")
    leaves = [] if jax is None else jax.tree.leaves(arrays)
    return [leaf for leaf in leaves if jax and isinstance(leaf, jax.core.Tracer)]


def is_traced(*arrays: Any) -> bool:
    return bool(_tracers(arrays))


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is traced, and otherwise `numpy`."""
    return sys.modules["jax.numpy"] if is_traced(arrays) else np


def on_host(array: Any) -> Any:
    """As NumPy's array, unless it is traced."""
    return array_module(array).asarray(array)


def with_entries(array: Any, at: Any, values: Any) -> Any:
    """A copy, after `array[at] = values`."""
    if is_traced(array, values):
        return array_module(array, values).asarray(array).at[at].set(values)
    array = np.array(array)
    array[at] = values
    return array


def totals(codes: Any, weights: Any, count: int) -> Any:
    """The sum of the weights at each code from 0 to `count` - 1."""
    if is_traced(codes, weights):
        return array_module(codes, weights).zeros(count).at[codes].add(weights)
    return np.bincount(codes, weights, count)[:count]


def tally(values: Any, kept: Any) -> tuple[Any, Any]:
    """The distinct values among those `kept`, in order, and how often each occurs.

    Traced, they are as many as the `values`, and the spare ones are infinite and occur 0 times.
    """
    if not is_traced(values, kept):
        return np.unique(values[kept], return_counts=True)
    xp = array_module(values, kept)
    ordered = xp.sort(xp.where(kept, values, np.inf))
    places = xp.cumsum(ordered != xp.append(ordered[:1], ordered[:-1]))
    distinct = xp.full(len(values), np.inf).at[places].set(ordered)
    return distinct, totals(places, xp.isfinite(ordered) * 1.0, len(values))


def evenly(count: int) -> np.ndarray:
    """Numbers in (0, 1) that stand in for random ones: the multiples of the golden ratio, less
    their whole parts. Any run of them is spread evenly, and they have no period.
    """
    return (0.5 + np.arange(count) * (5**0.5 - 1) / 2) % 1
