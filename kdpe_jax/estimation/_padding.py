"""Rows padded to a few sizes, so that tables share compiled programs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def padded_size(rows: int) -> int:
    """A power of two for small tables, where compiling costs most; finer steps for large ones."""
    power = 1 << max(8, (rows - 1).bit_length())
    step = power if rows <= 4096 else power // 8 if rows <= 65536 else power // 16
    return -(-rows // step) * step


def pad(values: np.ndarray, zeros: bool = False) -> np.ndarray:
    """Add rows up to the padded size: copies of the last, or zeros."""
    widths = [(0, padded_size(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, widths) if zeros else np.pad(values, widths, mode="edge")


def padded_weights(weights: np.ndarray) -> Array:
    """Weights that sum to 1, with 0 for the padding. Call it inside `computing()`."""
    return jnp.asarray(pad(weights / weights.sum(), zeros=True))
