"""Low-rank features f with K(x, x') = f(x) . f(x'), by a Nystrom approximation.

With landmarks Z, K(x, x') is about K(x, Z) K(Z, Z)^-1 K(Z, x') (Williams and Seeger, 2001). So
K(x, Z) W are features, for any W with W W' = K(Z, Z)^-1.
"""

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
    themselves the best map of rank k: f(x) = K(x, Z) W V, where V holds the leading eigenvectors
    of the second moment of K(x, Z) W. `projection` is W V.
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
                pivots = _constant_pivots(kernel, points, weights, count=2 * rank)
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
    """With K about F' F, the small matrix F diag(weights) F' has the kernel's eigenvalues."""
    points, weights = _candidates(points, weights, rank)
    factor, pivots = _cholesky(kernel, points, weights, count=2 * rank)
    return (factor * weights[None]) @ factor.T, pivots


def _candidates(points: Array, weights: Array, rank: int) -> tuple[Array, Array]:
    """The points that may be landmarks, with their masses: a sample of them, if they are many."""
    most = max(_CANDIDATES, 4 * rank)
    if len(points) > most:
        rows = _systematic(weights, most)
        points = points[rows]
        weights = jnp.ones(len(rows))
    return points, weights / weights.sum()


def _constant_pivots(
    kernel: AbstractKernel, points: Array, weights: Array, count: int
) -> Int[Array, " count"]:
    """The choice of landmarks is discrete, so it is not differentiated."""
    kernel, points, weights = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, (kernel, points, weights)
    )
    return _cholesky(kernel, points, weights, count)[1]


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

    This is randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022). With F the factor so
    far, a pivot p is drawn in proportion to its weight times the residual variance, diag(K - F' F).
    F then gains the row (K - F' F)[p] over the root of that variance. Greedy pivots would chase
    outliers.
    """
    diagonal = jax.vmap(kernel)(points, points)
    floor = _JITTER * diagonal.max()
    draws = jnp.asarray(np.random.default_rng(0).random(count))

    def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        factor, residual = carry
        total = jnp.cumsum(weights * jnp.maximum(residual, 1e-3 * floor))
        pivot = jnp.sum(total < draws[k] * total[-1])
        column = jax.vmap(kernel, (0, None))(points, points[pivot]) - factor[:, pivot] @ factor
        column = column / jnp.sqrt(jnp.maximum(residual[pivot], 0) + floor)
        return (factor.at[k].set(column), residual - column**2), pivot

    start = (jnp.zeros((count, len(points))), diagonal)
    (factor, _), pivots = jax.lax.scan(add, start, jnp.arange(count))
    return factor, pivots


def _leading(matrix: Array, rank: int) -> Array:
    """A basis of the leading eigenspace that can be differentiated.

    The derivative of `eigh` divides by gaps inside the space, where rotations change nothing.
    Only the first-order coupling to the discarded space is needed: under a change dM in the
    matrix, a kept vector v_k moves by the sum over discarded j of v_j (v_j' dM v_k) / (l_k - l_j),
    where l are the eigenvalues.
    """
    values, vectors = eigenpairs(matrix)
    change = matrix - jax.lax.stop_gradient(matrix)  # Its value is 0, and its derivative is dM.
    kept = vectors[:, :rank]
    rest = vectors[:, rank:]
    gap = values[None, :rank] - values[rank:, None]
    gap = jnp.where(gap > _JITTER * values[0], gap, jnp.inf)
    return kept + rest @ (rest.T @ change @ kept / gap)
