"""Whether a user's function has a step, which autodiff takes to be flat.

The share of people who benefit is one: its gradient in the conditional effects is 0, though the
share moves with them. Such a function shows itself in the operations that it is traced to.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jaxtyping import PyTree

_ROUNDINGS = {"ceil", "floor", "floor_divide", "heaviside", "rint", "round", "sign", "trunc"}
# A test for equality guards against a special case, and gives no step.
_GUARDS = {"eq", "ne", "is_finite", "isclose", "isfinite", "isinf", "isnan", "allclose"}
# These packages' functions compare values too, but only to be continuous, as `interp` is.
_LIBRARIES = str(Path(jax.__file__).parent), str(Path(__file__).parents[1])


def has_step(function: Callable[[PyTree], Any], fitted: PyTree) -> bool:
    """Whether it makes a truth value, a whole number or a rounding out of what is `fitted`."""

    def with_constants_known(fitted: PyTree) -> Any:
        with jax.ensure_compile_time_eval():
            return function(fitted)

    try:
        jaxpr = jax.make_jaxpr(with_constants_known)(fitted).jaxpr
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # It branches on them in Python.
        return True
    return first_step(jaxpr) is not None


def first_step(jaxpr: Jaxpr) -> list[tuple[str, int]] | None:
    """The files and lines that led to a step in its inputs, innermost first, if it has one."""
    if (equation := _step(jaxpr, jaxpr.invars)) is None:
        return None
    frames = getattr(equation.source_info.traceback, "frames", ())
    return [(frame.file_name, frame.line_num) for frame in frames]


def _step(jaxpr: Jaxpr, fitted: Iterable[Var]) -> JaxprEqn | None:
    depends = set(fitted)
    for equation in jaxpr.eqns:
        is_fitted = [isinstance(one, Var) and one in depends for one in equation.invars]
        name = equation.params.get("name", equation.primitive.name)
        if not any(is_fitted) or name in _GUARDS:
            continue
        inner = list(jaxprs_in_params(equation.params))
        if name not in ("cond", "scan", "while"):
            inner = [body for body in inner if not _is_of_library(body)]
        for body in inner:
            # A branch or a loop takes its operands last.
            pairs = zip(reversed(body.invars), reversed(is_fitted), strict=False)
            if step := _step(body, [variable for variable, flag in pairs if flag]):
                return step
        smooth = [one for one in equation.outvars if _is_real(one)]
        if not inner and (name in _ROUNDINGS or not smooth):
            return equation
        depends.update(smooth)
    return None


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _is_of_library(jaxpr: Jaxpr) -> bool:
    return (jaxpr.debug_info.func_filename or "").startswith(_LIBRARIES)
