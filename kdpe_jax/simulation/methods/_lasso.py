"""The lasso from a Gram matrix, for the baselines that need one under `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...flow import eigenpairs

_ROUNDS = 60
_STEPS = 25


class _Iterate(NamedTuple):
    """ADMM's sparse copy z of the coefficients, its dual y, and its penalty parameter rho."""

    sparse: Array
    dual: Array
    rho: Array


class _Round(NamedTuple):
    """`gap` is how far the conditions for a minimum are from holding."""

    iterate: _Iterate
    gap: Array
    number: Array


def lasso(
    gram: Float[Array, "p p"],
    moments: Float[Array, "fits p"],
    penalties: Float[Array, "fits p"],
    tolerance: float = 1e-3,
) -> tuple[Float[Array, "fits p"], Bool[Array, ""]]:
    """Minimise b' gram b / 2 - b' moments + penalties' |b| for each fit, and say if all converged.

    This is ADMM (Boyd et al., 2011), which unlike coordinate descent is not slowed by nearly equal
    columns. A step, over-relaxed by 1.6, is

        b = (gram + rho)^-1 (moments + rho z - y),     v = rho (1.6 b - 0.6 z) + y,
        y = clip(v, -penalties, penalties),            z = (v - y) / rho,

    of which the second line is soft thresholding. It ends when the conditions for a minimum hold to
    `tolerance` times the fit's typical penalty.
    """
    values, vectors = eigenpairs(gram)
    values = jnp.maximum(values, 0)[None]
    finite = jnp.isfinite(penalties)
    typical = jnp.where(finite, penalties, 0).max(axis=1, keepdims=True)
    typical = jnp.maximum(typical, 1e-6 * jnp.abs(moments).max(axis=1, keepdims=True) + 1e-300)

    scale = values.mean()

    def step(_: int, last: _Iterate) -> _Iterate:
        sparse, dual, rho = last
        dense = ((moments + rho * sparse - dual) @ vectors / (values + rho)) @ vectors.T
        relaxed = rho * (1.6 * dense - 0.6 * sparse) + dual
        dual = jnp.clip(relaxed, -penalties, penalties)
        return _Iterate((relaxed - dual) / rho, dual, rho)

    def advance(last: _Round) -> _Round:
        sparse, dual, rho = jax.lax.fori_loop(0, _STEPS, step, last.iterate)
        # The dual is a subgradient of the penalty, so at a minimum it equals the score.
        gap = jnp.max(jnp.abs(moments - sparse @ gram - dual) / typical)
        # A step should weigh the coefficients and their penalties alike. ADMM is sure to converge
        # only if rho settles, so it changes in the first rounds alone.
        size = jnp.abs(sparse * (penalties > 0)).sum(axis=1, keepdims=True)
        count = jnp.sum((sparse != 0) & (penalties > 0), axis=1, keepdims=True).astype(float)
        balanced = jnp.clip(typical * count / (size + 1e-300), 1e-4 * scale, scale)
        rho = jnp.where(last.number < 4, balanced, rho)
        return _Round(_Iterate(sparse, dual, rho), gap, last.number + 1)

    def unfinished(last: _Round) -> Array:
        return (last.gap > tolerance) & (last.number < _ROUNDS)

    zeros = jnp.zeros_like(moments)
    first = _Iterate(sparse=zeros, dual=zeros, rho=jnp.full_like(typical, 0.03 * scale))
    start = _Round(first, gap=jnp.array(jnp.inf), number=jnp.array(0))
    end = jax.lax.while_loop(unfinished, advance, start)
    return end.iterate.sparse, end.gap <= tolerance
