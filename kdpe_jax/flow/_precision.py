"""The float64 requirement."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def require_float64(tree: PyTree) -> None:
    """Refuse single precision, in which the score cannot reach its threshold of 0.01 / n^2."""
    single = any(
        hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and leaf.dtype != jnp.float64
        for leaf in jax.tree.leaves(tree)
    )
    if single or jnp.result_type(float) != jnp.float64:
        raise TypeError(
            "The flow needs float64. Make its arrays and call it inside "
            "`with jax.enable_x64(True):`, or set JAX_ENABLE_X64=1 before Python starts."
        )
