"""A user's function, run again at any fitted values, and its derivatives.

Those are in forward mode, where a gap in a row that no mean counts cannot spoil the other rows.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import array_module, is_traced
from ._law import Asked, Law, Mean, Query, Regression
from ._table import Table

# The name, if the function returns a mapping, and the shape of each array that it returns.
Shapes = list[tuple[str | None, tuple[int, ...]]]
_Averaged = Callable[[slice, Callable[[], Any]], Any]


class Run(NamedTuple):
    """All that it asked of the law, and the `entries` of what it returned."""

    regressions: list[Asked]
    queries: list[Query]
    means: list[Mean]
    entries: Any
    shapes: Shapes

    @property
    def averages(self) -> np.ndarray:
        """Every mean's numbers."""
        return np.concatenate([np.zeros(0), *(mean.value for mean in self.means)])

    @property
    def responses(self) -> list[Any]:
        return [regression.response for regression in self.regressions]


class Partials(NamedTuple):
    """In one query's value at a row: of that row's responses, and of its part in each mean."""

    responses: list[np.ndarray]
    means: list[np.ndarray]


def _as_computed(_: slice, computed: Callable[[], Any]) -> Any:
    return computed()


class Program(NamedTuple):
    function: Callable[[Law], Any]
    table: Table

    def run(
        self,
        weights: np.ndarray,
        fitted: Sequence[Any] | Callable[[int], Any],
        averaged: _Averaged = _as_computed,
    ) -> Run:
        """`fitted` has each query's values. `averaged` is as in `Law`."""
        law = Law(self.table, weights, fitted if callable(fitted) else fitted.__getitem__, averaged)
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), np.errstate(all="ignore"):
            entries, shapes = _flattened(self.function(law))
        return Run(law._regressions, law._queries, law._means, entries, shapes)

    def partials(
        self, weights: np.ndarray, fitted: Sequence[np.ndarray], averages: np.ndarray, query: int
    ) -> Partials:
        """With the means held at their `averages`."""

        def expressions(own: Any) -> Partials:
            values = [*fitted[:query], own, *fitted[query + 1 :]]
            run = self.run(weights, values, lambda place, _: averages[place])
            return Partials(run.responses, [mean.rows for mean in run.means])

        with jax.enable_x64(True):
            _, found = jax.jvp(expressions, (fitted[query],), (np.ones(len(weights)),))
        return jax.tree.map(np.asarray, found)

    def in_means(
        self, weights: np.ndarray, fitted: Sequence[np.ndarray], count: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivatives of the entries and of each response in the `count` numbers of the means,
        through any later means too.
        """

        def outputs(shifts: Any) -> tuple[Any, list[Any]]:
            run = self.run(weights, fitted, lambda place, computed: computed() + shifts[place])
            return run.entries, run.responses

        with jax.enable_x64(True):
            return jax.tree.map(np.array, jax.jacfwd(outputs)(np.zeros(count)))


def _flattened(returned: Any) -> tuple[Any, Shapes]:
    named = returned.items() if isinstance(returned, Mapping) else [(None, returned)]
    arrays = {}
    for name, value in named:
        leaves = jax.tree.leaves(value)
        is_numeric = leaves and not any(isinstance(leaf, Regression | str) for leaf in leaves)
        if not is_numeric or isinstance(value, Mapping):
            raise TypeError(
                "The function must return a number, an array, or a mapping from names to those, "
                f"made from law.mean(...); got {type(value).__name__}."
            )
        xp = jax.numpy if is_traced(leaves) else np
        arrays[None if name is None else str(name)] = xp.asarray(value, float)
    flat = [array.ravel() for array in arrays.values()]
    entries = array_module(flat).concatenate([np.zeros(0), *flat])
    return entries, [(name, array.shape) for name, array in arrays.items()]
