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


def eigenpairs(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix, largest first, held constant."""
    values, vectors = _one_at_a_time(
        lambda m: tuple(jnp.linalg.eigh(m)), jax.lax.stop_gradient(matrix)
    )
    return values[::-1], vectors[:, ::-1]
