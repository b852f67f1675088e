"""Small arithmetic that runs in NumPy, unless it is being traced.

Outside a jitted function, each JAX operation is one more program to compile for each shape. Code
written with these compiles nothing on the host, and still works under `jit`, `vmap` and `grad`.
"""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


def array_module(*arrays: PyTree) -> Any:
    """`jax.numpy` if any of these is traced, and otherwise `numpy`."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))
    return jnp if is_traced else np


def on_host(array: Any) -> Any:
    """As NumPy's array, unless it is traced."""
    return array_module(array).asarray(array)
