"""`eqx.filter_jit`, with XLA options that halve the time spent compiling for a CPU."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from .._support import require_unforked

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Our programs are hundreds of small fusions around matrix products. The products run in library
# kernels, so these options do not slow them.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """JAX takes options only from an outermost `jit`, so under a transformation none are given."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[..., _Result]:
        options: Any = {"compiler_options": _options()}
        return eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        require_unforked()
        is_outermost = get_opaque_trace_state() == _untraced()
        return (outermost() if is_outermost else nested)(*args, **kwargs)

    return call


@functools.cache
def _untraced() -> object:
    """JAX's state outside all transformations, which is that of any new thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this jaxlib knows, and that the user has not set in XLA_FLAGS."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in _CPU_OPTIONS.items() if k not in flags and _is_known({k: v})}


def _is_known(option: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=option).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
