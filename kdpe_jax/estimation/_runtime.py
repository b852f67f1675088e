"""The settings under which the table layer computes, each restored afterwards."""

import contextlib
from collections.abc import Iterator

import jax

from .._support import one_blas_thread, require_unforked


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Double precision, and one BLAS thread.

    JAX's factorisations here are small. The BLAS's extra threads spin between them, which takes
    cores from XLA and slows a fit severalfold when the machine has other work.
    """
    require_unforked()
    with jax.enable_x64(True), one_blas_thread():
        yield
