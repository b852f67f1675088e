"""`eqx.filter_jit`, with XLA options that cut the time spent compiling for a CPU."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._support import collector_paused, require_unforked

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Our programs are hundreds of small fusions around matrix products. The products run in library
# kernels, so these options do not slow them.
_LEVEL = "xla_backend_optimization_level"
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    # XLA's own order of work holds up to twice the memory.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    _LEVEL: 1,
}
# Up to here an unoptimised fit runs a third of a second longer, and compiles some seconds sooner.
_QUICK_ROWS = 2_560


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a program that may run long, or many times."""
    return _jitted(function, level=lambda _: 1)


def compiled_quickly(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For one that runs a few times a fit. On a small table, optimising it would never pay."""

    def level(arguments: object) -> int:
        shapes = (leaf.shape for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf))
        return int(any(length > _QUICK_ROWS for shape in shapes for length in shape))

    return _jitted(function, level)


def _jitted(
    function: Callable[_Arguments, _Result], level: Callable[[object], int]
) -> Callable[_Arguments, _Result]:
    """JAX takes options only from an outermost `jit`, so under a transformation none are given."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost(level: int) -> Callable[..., _Result]:
        options: Any = {"compiler_options": options_at(level)}
        return eqx.filter_jit(_naming_arguments(function), **options)

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        require_unforked()
        if get_opaque_trace_state() != _untraced():
            return nested(*args, **kwargs)
        with collector_paused():
            result = outermost(level((args, kwargs)))(*args, **kwargs)
        return _with_arguments(result, (args, kwargs))

    return call


@dataclass(frozen=True)
class _Argument:
    """Stands for an array that a function hands back as it came, which `jit` would copy."""

    place: int


def _naming_arguments(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = enumerate(jax.tree.leaves((args, kwargs)))
        names = {id(leaf): _Argument(place) for place, leaf in leaves if eqx.is_array(leaf)}
        return jax.tree.map(lambda leaf: names.get(id(leaf), leaf), function(*args, **kwargs))

    return call


def _with_arguments(result: Any, arguments: Any) -> Any:
    leaves = jax.tree.leaves(arguments)

    def restored(leaf: Any) -> Any:
        if not isinstance(leaf, _Argument):
            return leaf
        given = leaves[leaf.place]
        # One of NumPy's could be changed later, so that is copied.
        return given if isinstance(given, jax.Array) else jax.device_put(np.array(given))

    return jax.tree.map(restored, result)


@functools.cache
def _untraced() -> object:
    """JAX's state outside all transformations, which is that of any new thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def options_at(level: int) -> dict[str, Any]:
    """For the `compiler_options` of an outermost `jit`."""
    return {name: level if name == _LEVEL else value for name, value in _options().items()}


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this jaxlib knows, and that the user has not set in XLA_FLAGS."""
    flags = os.environ.get("XLA_FLAGS", "")
    free = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    if not free or jax.default_backend() != "cpu":
        return {}
    if _is_known(free):
        return free
    return {name: value for name, value in free.items() if _is_known({name: value})}


def _is_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
