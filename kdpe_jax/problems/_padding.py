"""Rows padded to a few sizes, so that tables share compiled programs."""

import jax
import numpy as np
from jaxtyping import Array

from .._support import LARGE_ROWS, SMALL_ROWS, is_traced

_SIZES = (
    SMALL_ROWS // 16,
    SMALL_ROWS // 4,
    SMALL_ROWS // 2,
    SMALL_ROWS,
    2 * SMALL_ROWS,
    LARGE_ROWS,
)


def padded_size(rows: int) -> int:
    """Wide steps for small tables, where compiling costs most; finer ones for large tables."""
    if rows <= LARGE_ROWS:
        return next(size for size in _SIZES if rows <= size)
    step = (1 << (rows - 1).bit_length()) // (8 if rows <= 65536 else 16)
    return -(-rows // step) * step


def pad(values: np.ndarray, zeros: bool = False) -> np.ndarray:
    """Add rows up to the padded size: copies of the last, or zeros. Traced values have
    their size already.
    """
    if is_traced(values):
        return values
    widths = [(0, padded_size(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, widths) if zeros else np.pad(values, widths, mode="edge")


def padded_weights(weights: np.ndarray) -> Array:
    """Weights that sum to 1, with 0 for the padding. Call it inside `computing()`."""
    return jax.device_put(pad(weights / weights.sum(), zeros=True))
