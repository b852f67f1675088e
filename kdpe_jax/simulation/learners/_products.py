"""A forward search for squares and products of columns, which a network is slow to find.

A product is taken if it predicts the target *or* the arm, since one that matters a little to each
can confound a lot: the double selection of Belloni, Chernozhukov and Hansen (2014).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...flow import inverse

PRODUCTS = 8
# The largest of m null statistics is near 2 log m. A little less will do for a product's price,
# since the network can still drop it.
_PRICE = 1.6


def products(
    x: Float[Array, "rows columns"], targets: Float[Array, "rows targets"], weights: Array
) -> Float[Array, "rows products"]:
    """Standardised, as `x` is, in the order found. Those that were not worth their price are 0."""
    shares = weights / weights.sum()
    size = 1 / (shares @ shares)
    columns = jnp.any(x != 0, axis=0).sum().astype(x.dtype)
    is_square = np.eye(x.shape[1], dtype=bool)
    rivals = jnp.where(is_square, columns, columns**2 / 2)
    prices = _PRICE * jnp.log(rivals + 3)
    means = (shares[:, None] * x).T @ x

    def statistics(r: Float[Array, " rows"]) -> Float[Array, "columns columns"]:
        """Of the robust score test, (Σ r z)² / Σ (r z)², for each centred product z."""
        score = (r[:, None] * x).T @ x
        squares = r[:, None] ** 2 * x
        variance = (squares * x).T @ x**2 - 2 * means * (squares.T @ x) + means**2 * (r @ r)
        return score**2 / variance.clip(1e-6 * (r @ r) + 1e-30)

    def with_another(k: Array, found: Array) -> Array:
        design = jnp.concatenate([jnp.ones_like(x[:, :1]), x, found], axis=1)
        weighted = shares[:, None] * design
        gram = weighted.T @ design + jnp.eye(design.shape[1], dtype=x.dtype) / size
        slopes = inverse(gram) @ (weighted.T @ targets)
        residuals = shares[:, None] * (targets - design @ slopes)
        # A null statistic has mean 1. Targets that add nothing should not add up to a choice.
        excess = (jax.lax.map(statistics, residuals.T) - 1).clip(0).sum(axis=0)
        merit = 1 + excess - prices
        one, other = jnp.divmod(merit.argmax(), x.shape[1])
        product = x[:, one] * x[:, other] - means[one, other]
        deviation = jnp.sqrt(shares @ product**2).clip(1e-6)
        return found.at[:, k].set((merit.max() > 0) * product / deviation)

    return jax.lax.fori_loop(0, PRODUCTS, with_another, jnp.zeros((len(x), PRODUCTS), x.dtype))
