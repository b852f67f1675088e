"""Dense factorisations that are safe to batch. Nothing else in the package calls LAPACK.

On a CPU, jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and blocks one of the
pool's threads until it is done. When as many such calls run at once as there are cores, the
process hangs for good. So on a CPU these functions take a batch one matrix at a time, however it
was made; other devices keep their batched kernels.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

_LEAST_LIFT = 1e-14


def _one_at_a_time(function: Callable[[Array], PyTree], matrices: Array) -> PyTree:
    single = jax.custom_batching.sequential_vmap(function)
    for _ in range(matrices.ndim - 2):
        single = jax.vmap(single)
        function = jax.vmap(function)
    return jax.lax.platform_dependent(matrices, cpu=single, default=function)


@jax.custom_jvp
def inverse(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return _one_at_a_time(jnp.linalg.inv, matrices)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """d(A^-1) = -A^-1 dA A^-1."""
    value = inverse(*primals)
    return value, -value @ tangents[0] @ value


@jax.custom_jvp
def whitener(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper triangular W with W' gram W = 1."""

    def single(matrix: Array) -> Array:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True).T

    return _one_at_a_time(single, gram)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dW = -W U, where U is upper triangular and U + U' = W' d(gram) W."""
    value = whitener(*primals)
    change = value.T @ tangents[0] @ value
    return value, -value @ (jnp.triu(change) + jnp.triu(change, 1)) / 2


def cholesky(matrices: Float[Array, "batch n n"]) -> Float[Array, "batch n n"]:
    """The lower triangular factors of semidefinite matrices, held constant.

    Rounding can leave such a matrix indefinite. So its diagonal is raised by a share of itself,
    the least of a few that gives a factor.
    """

    def single(matrix: Array) -> Array:
        def raised(last: tuple[Array, Array]) -> tuple[Array, Array]:
            share = last[0]
            lifted = matrix + jnp.diag(share * jnp.diag(matrix) + 1e-200)
            return 30 * share, jnp.linalg.cholesky(lifted, symmetrize_input=False)

        def failed(last: tuple[Array, Array]) -> Array:
            share, factor = last
            return jnp.isnan(factor[-1, -1]) & (share < 1)

        start = jnp.array(_LEAST_LIFT), jnp.full_like(matrix, jnp.nan)
        return jax.lax.while_loop(failed, raised, start)[1]

    return _one_at_a_time(single, jax.lax.stop_gradient(matrices))


def triangular_inverse(lower: Float[Array, "batch n n"]) -> Float[Array, "batch n n"]:
    return _one_at_a_time(lambda m: solve_triangular(m, jnp.eye(len(m)), lower=True), lower)


def eigenpairs(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix, largest first, held constant."""
    values, vectors = _one_at_a_time(
        lambda m: tuple(jnp.linalg.eigh(m)), jax.lax.stop_gradient(matrix)
    )
    return values[::-1], vectors[:, ::-1]
