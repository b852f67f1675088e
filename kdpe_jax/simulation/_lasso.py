"""The lasso from a Gram matrix, for the baselines that need one under `vmap`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..flow import eigenpairs

_ROUNDS = 60
_STEPS = 25


def lasso(
    gram: Float[Array, "p p"],
    moments: Float[Array, "fits p"],
    penalties: Float[Array, "fits p"],
    tolerance: float = 1e-3,
) -> tuple[Float[Array, "fits p"], Bool[Array, ""]]:
    """Minimise b' gram b / 2 - b' moments + penalties' |b| for each fit, and say if all converged.

    This is ADMM, which unlike coordinate descent is not slowed by nearly equal columns. It ends
    when the conditions for a minimum hold to `tolerance` times the fit's typical penalty.
    """
    values, vectors = eigenpairs(gram)
    values = jnp.maximum(values, 0)[None]
    finite = jnp.isfinite(penalties)
    typical = jnp.where(finite, penalties, 0).max(axis=1, keepdims=True)
    typical = jnp.maximum(typical, 1e-6 * jnp.abs(moments).max(axis=1, keepdims=True) + 1e-300)

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sparse, dual, stiffness = state
        dense = ((moments + stiffness * sparse - dual) @ vectors / (values + stiffness)) @ vectors.T
        pulled = stiffness * (1.6 * dense - 0.6 * sparse) + dual
        dual = jnp.clip(pulled, -penalties, penalties)
        return (pulled - dual) / stiffness, dual, stiffness

    def advance(carry: tuple) -> tuple:
        sparse, dual, stiffness = jax.lax.fori_loop(0, _STEPS, step, carry[0])
        # The dual is a subgradient of the penalty, so at a minimum it equals the score.
        gap = jnp.max(jnp.abs(moments - sparse @ gram - dual) / typical)
        # A step should weigh the coefficients and their penalties alike.
        size = jnp.abs(sparse * (penalties > 0)).sum(axis=1, keepdims=True)
        count = jnp.sum((sparse != 0) & (penalties > 0), axis=1, keepdims=True).astype(float)
        balanced = jnp.clip(typical * count / (size + 1e-300), 1e-4 * scale, scale)
        return (sparse, dual, jnp.where(carry[2] < 4, balanced, stiffness)), gap, carry[2] + 1

    scale = values.mean()
    zeros = jnp.zeros_like(moments)
    start = (zeros, zeros, jnp.full_like(typical, 0.03 * scale)), jnp.array(jnp.inf), jnp.array(0)
    end = jax.lax.while_loop(lambda c: (c[1] > tolerance) & (c[2] < _ROUNDS), advance, start)
    return end[0][0], end[1] <= tolerance
