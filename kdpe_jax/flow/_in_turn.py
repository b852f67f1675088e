"""One function on a sequence of inputs, compiled once for all that have one shape."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

_Result = TypeVar("_Result")


def in_turn(
    function: Callable[[Any], _Result], makers: Sequence[Callable[[list[_Result]], PyTree]]
) -> list[_Result]:
    """`function` of what each maker makes from the results before its own. Use it under `jit`.

    XLA compiles a copy of a function wherever it is called. So a run of makers whose arrays have
    the same shapes becomes a loop, in which only the makers are told apart.
    """
    function = jax.jit(function)  # It is then traced once for each shape.
    results: list[_Result] = []
    while len(results) < len(makers):
        results = results + _next_run(function, makers[len(results) :], results)
    return results


def _next_run(
    function: Callable[[Any], _Result],
    makers: Sequence[Callable[[list[_Result]], PyTree]],
    before: list[_Result],
) -> list[_Result]:
    """Later makers are tried on the results' shapes, which is all that tracing needs."""
    first, *later = makers
    run = [first]
    shapes = None
    if later:
        inputs = jax.eval_shape(lambda: first(before))
        shapes = jax.eval_shape(function, inputs)
        for maker in later:
            own = jax.eval_shape(lambda more, m=maker: m(before + more), [shapes] * len(run))
            if not _alike(own, inputs):
                break
            run.append(maker)
    return _looped(function, run, before, shapes) if run[1:] else [function(first(before))]


def _alike(first: PyTree, second: PyTree) -> bool:
    def form(tree: PyTree) -> tuple:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    return form(first) == form(second)


def _looped(
    function: Callable[[Any], _Result],
    makers: list[Callable[[list[_Result]], PyTree]],
    before: list[_Result],
    shapes: PyTree,
) -> list[_Result]:
    def listed(stacked: PyTree, count: int) -> list[_Result]:
        return [jax.tree.map(lambda each, k=k: each[k], stacked) for k in range(count)]

    branches = [
        lambda stacked, k=k, maker=maker: maker(before + listed(stacked, k))
        for k, maker in enumerate(makers)
    ]

    def turn(stacked: PyTree, k: Array) -> tuple[PyTree, None]:
        result = function(jax.lax.switch(k, branches, stacked))
        return jax.tree.map(lambda each, own: each.at[k].set(own), stacked, result), None

    empty = jax.tree.map(lambda s: jnp.zeros((len(makers), *s.shape), s.dtype), shapes)
    return listed(jax.lax.scan(turn, empty, jnp.arange(len(makers)))[0], len(makers))
