"""Low-rank features f with K(x, x') = f(x) . f(x'), by a Nystrom approximation."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._compile import compiled_quickly
from ._kernels import AbstractKernel, pairwise
from ._linalg import eigenpairs, whitener

_CANDIDATES = 2048
_JITTER = 1e-12


@final
class FeatureMap(eqx.Module):
    """The kernel's leading eigenfunctions under the points' law, each times its root eigenvalue.

    Landmarks, twice the rank in number, come from a randomly pivoted Cholesky factorisation.
    Their span is then cut to its leading eigenfunctions, so that the first k features are
    themselves the best map of rank k.
    """

    kernel: AbstractKernel
    landmarks: Float[Array, "landmarks d"]
    projection: Float[Array, "landmarks rank"]

    def __init__(
        self,
        kernel: AbstractKernel,
        points: Array,
        weights: Array,
        rank: int,
        pivots: Array | None = None,
    ) -> None:
        if rank < 1:
            raise ValueError(f"rank must be at least 1; got {rank}.")
        points, weights = _candidates(points, weights, rank)
        landmarks = points
        if len(points) > 2 * rank:
            if pivots is None:
                pivots = _cholesky(*_constant((kernel, points, weights)), 2 * rank)[1]
            landmarks = points[pivots[: 2 * rank]]
        gram = pairwise(kernel, landmarks, landmarks)
        whiten = whitener(gram + _JITTER * jnp.diag(gram).max() * jnp.eye(len(gram)))
        features = kernel.gram(points, landmarks) @ whiten
        vectors = _leading(features.T @ (weights[:, None] * features), rank)
        self.kernel = kernel
        self.landmarks = landmarks
        self.projection = whiten @ vectors

    def __call__(self, points: Float[Array, "points d"]) -> Float[Array, "points rank"]:
        return self.kernel.gram(points, self.landmarks) @ self.projection


class Spectrum(NamedTuple):
    """A kernel's leading eigenvalues, and the landmarks of a `FeatureMap` of that rank or less."""

    values: np.ndarray
    pivots: Int[Array, " landmarks"]


def spectrum(kernel: AbstractKernel, points: Array, weights: Array, rank: int) -> Spectrum:
    """The eigenvalues are found on the host, to save compiling the map."""
    gram, pivots = _factor_gram(kernel, points, weights, rank)
    if not np.isfinite(gram := np.asarray(gram)).all():
        return Spectrum(np.full(rank, np.nan), pivots)
    return Spectrum(np.linalg.eigvalsh(gram)[::-1][:rank], pivots)


@compiled_quickly
def _factor_gram(
    kernel: AbstractKernel, points: Array, weights: Array, rank: int
) -> tuple[Array, Array]:
    points, weights = _candidates(points, weights, rank)
    factor, pivots = _cholesky(kernel, points, weights, 2 * rank)
    return (factor * weights[None]) @ factor.T, pivots


def _candidates(points: Array, weights: Array, rank: int) -> tuple[Array, Array]:
    if len(points) > max(_CANDIDATES, 4 * rank):
        rows = _systematic(weights, max(_CANDIDATES, 4 * rank))
        points = points[rows]
        weights = jnp.ones(len(rows))
    return points, weights / weights.sum()


def _constant(tree: tuple[AbstractKernel, Array, Array]) -> tuple[AbstractKernel, Array, Array]:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _systematic(weights: Array, count: int) -> Int[Array, " count"]:
    """One row from each of `count` strata of equal weight."""
    # The offsets vary so that a table with periodic rows is not sampled in step with them.
    targets = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    total = jnp.cumsum(weights)
    return jnp.searchsorted(total, targets * total[-1])


def _cholesky(
    kernel: AbstractKernel, points: Array, weights: Array, count: int
) -> tuple[Float[Array, "count points"], Int[Array, " count"]]:
    """A partial factor of the Gram matrix, and its pivots.

    Each is drawn in proportion to the variance left; greedy pivots would chase outliers.
    """
    diagonal = jax.vmap(kernel)(points, points)
    floor = _JITTER * diagonal.max()
    draws = jnp.asarray(np.random.default_rng(0).random(count))

    def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        factor, left = carry
        total = jnp.cumsum(weights * jnp.maximum(left, 1e-3 * floor))
        pivot = jnp.sum(total < draws[k] * total[-1])
        column = jax.vmap(kernel, (0, None))(points, points[pivot]) - factor[:, pivot] @ factor
        column = column / jnp.sqrt(jnp.maximum(left[pivot], 0) + floor)
        return (factor.at[k].set(column), left - column**2), pivot

    start = (jnp.zeros((count, len(points))), diagonal)
    (factor, _), pivots = jax.lax.scan(add, start, jnp.arange(count))
    return factor, pivots


def _leading(matrix: Array, rank: int) -> Array:
    """A basis of the leading eigenspace that can be differentiated.

    The derivative of `eigh` divides by gaps inside the space, where rotations change nothing.
    Only the first-order coupling to the discarded space is needed.
    """
    values, vectors = eigenpairs(matrix)
    change = matrix - jax.lax.stop_gradient(matrix)
    kept = vectors[:, :rank]
    rest = vectors[:, rank:]
    gap = values[None, :rank] - values[rank:, None]
    gap = jnp.where(gap > _JITTER * values[0], gap, jnp.inf)
    return kept + rest @ (rest.T @ change @ kept / gap)
