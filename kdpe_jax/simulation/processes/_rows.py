"""A process that is written for one row: covariates made from uniform numbers, and a treatment."""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy.stats import qmc

from ...flow import compiled
from ._process import AbstractProcess, Drawer, require_repeatable


class AbstractRowProcess(eqx.Module, AbstractProcess):
    covariates: eqx.AbstractVar[Callable[[Array], Any]]
    propensity: eqx.AbstractVar[Callable[[Array], Any]]
    dimension: eqx.AbstractVar[int]
    observe: eqx.AbstractVar[Callable[[Array], Any] | None]
    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def _law(self, x: Any, arm: Array) -> Array:
        """The numbers that set the outcome's law in one row and arm."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, n: int) -> PyTree: ...

    def _first(self, n: int, seed: int, replicate: int = 0) -> PyTree:
        """What `draw` gives for one replicate, in NumPy's arrays."""
        with jax.enable_x64(True):
            drawn = draw_replicates(self.draw, n, np.asarray(seed), np.array([replicate]))
        return jax.tree.map(lambda part: np.asarray(part)[0], drawn)

    def _probe(self, n: int, seed: int) -> list[Any]:
        return [np.mean(np.square(part)) for part in jax.tree.leaves(self._first(n, seed))]

    def _check(self) -> None:
        # JAX clamps an index that is out of range, where NumPy raises.
        def shape(function: Callable[[Any], Any], given: np.ndarray) -> tuple[int, ...]:
            return jax.eval_shape(lambda: jnp.atleast_1d(jnp.asarray(function(given)))).shape

        middle = functools.partial(np.full, fill_value=0.5)
        with jax.enable_x64(True), contextlib.suppress(AttributeError, TypeError):
            try:
                x = middle(shape(self.covariates, middle(self.dimension)))
                for function in filter(None, (self.propensity, self.observe)):
                    shape(function, x)
                shape(lambda x: self._law(x, jnp.zeros(())), x)
            except IndexError as error:
                raise ValueError(
                    f"A function of {self.name} reads past the end of its argument ({error}). "
                    f"`covariates` gets `dimension` uniforms, now {self.dimension}, and the others "
                    "get what it returns."
                ) from None
        require_repeatable(self.name, self._traced_row, middle(self.dimension))

    def _traced_row(self, uniforms: Array) -> tuple[Array, Array, Array]:
        try:
            return self._row(uniforms)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"Write the functions of {self.name} with jax.numpy, and jnp.where in place "
                "of `if`."
            ) from error

    def _row(self, uniforms: Array) -> tuple[Array, Array, Array]:
        """The covariates as they are seen, and each arm's probability and law."""
        x = jnp.atleast_1d(jnp.asarray(self.covariates(uniforms), float))
        probability = jnp.ravel(jnp.asarray(self.propensity(x), float))
        if len(probability) == 1:
            probability = jnp.concatenate([1 - probability, probability])
        laws = jax.vmap(lambda arm: self._law(x, arm))(jnp.arange(len(probability), dtype=float))
        seen = x if self.observe is None else jnp.atleast_1d(self.observe(x))
        return seen, probability, laws

    def _draw_rows(self, key: PRNGKeyArray, n: int) -> tuple[Array, Array, Array, Array]:
        """Covariates, arms, the laws in those arms, and a uniform number for each outcome."""
        uniforms = jax.random.uniform(key, (n, self.dimension + 2), minval=1e-16)
        x, probability, laws = jax.vmap(self._row)(uniforms[:, 2:])
        arm = (uniforms[:, :1] > jnp.cumsum(probability, axis=1)[:, :-1]).sum(axis=1)
        return x, arm, laws[jnp.arange(n), arm], uniforms[:, 1]

    def _rows_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_row` at each point, checked."""
        x, probability, laws = map(np.asarray, _rows(self, points))
        if not (np.isfinite(x).all() and np.isfinite(laws).all()):
            raise ValueError(f"The functions of {self.name} are not always finite.")
        if not (np.all(probability >= 0) and np.allclose(probability.sum(axis=1), 1)):
            raise ValueError(
                f"The propensity of {self.name} must give probabilities that sum to 1."
            )
        return x, probability, laws


def column_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def key_of(seed: np.ndarray | Array, index: np.ndarray | Array) -> PRNGKeyArray:
    """Each replicate depends on the seed and its own index, and on nothing else."""
    return jax.random.fold_in(jax.random.key(seed), index)


@compiled
def draw_replicates(
    draw: Drawer, n: int, seed: np.ndarray | Array, indices: np.ndarray | Array
) -> PyTree:
    return jax.vmap(lambda index: draw(key_of(seed, index), n))(indices)


@compiled
def _rows(dgp: AbstractRowProcess, uniforms: Any) -> tuple[Array, Array, Array]:
    return jax.vmap(dgp._row)(uniforms)


def quadrature(dimension: int, log2_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in the unit cube, and their masses: composite Gauss-Legendre, or Sobol's points."""
    if dimension > 2:
        points = qmc.Sobol(dimension, bits=40, rng=0).random_base2(log2_points)
        return np.clip(points, 1e-16, None), np.full(len(points), 1 / len(points))
    # Panels shrink towards the ends, where the quantile function of an unbounded law is steep.
    tail = 10.0 ** -np.arange(3, 11)
    edges = np.unique([*np.linspace(0, 1, 401 if dimension == 1 else 41), *tail, *(1 - tail)])
    nodes, masses = np.polynomial.legendre.leggauss(8 if dimension == 1 else 5)
    width = np.diff(edges)[:, None]
    nodes = (edges[:-1, None] + width * (nodes + 1) / 2).ravel()
    masses = (width * masses / 2).ravel()
    index = np.indices((len(nodes),) * dimension).reshape(dimension, -1).T
    return nodes[index], masses[index].prod(axis=1)
