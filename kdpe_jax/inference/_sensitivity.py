"""How the end of a flow responds to its data: the source of the standard errors."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..flow import ConditionalFlow
from ..flow._base import Coefficients
from ..flow._conditional import Tilted
from ..flow._design import times
from ..flow._linalg import inverse

_DOUBLINGS = 6
# The learner also puts noise into directions that the flow stopped short of. The weights take
# those in if they are read at this multiple of the flow's time, and at this many times n at least.
_LATER, _EARLIEST = 5.0, 100.0


def sensitivity(
    flow: ConditionalFlow, coefficients: Coefficients, time: Array
) -> Float[Array, "groups features features"]:
    """M = d theta / d m at `time`, for the flow linearised at `coefficients`.

    M' = C (1 - I M) with M(0) = 0, so M(2t) = 2 M(t) - M(t) I M(t). One implicit Euler step and
    a few doublings solve it without inverting I, which is singular in practice.
    """
    _, second, information = flow.moments(coefficients)
    step = time / 2**_DOUBLINGS * second
    matrix = inverse(jnp.eye(step.shape[-1])[None] + step @ information) @ step
    return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, m: 2 * m - m @ information @ m, matrix)


def horizon(flow: ConditionalFlow, time: Array) -> Array:
    """The time at which the weights behind the standard error are read."""
    return jnp.maximum(_LATER * time, _EARLIEST * flow.sample.size / flow.information())


def residuals(
    flow: ConditionalFlow, coefficients: Coefficients, matrix: Array | None
) -> Float[Array, "rows response"]:
    """Each row's weighted residual, undoing the pull of the row's own leverage H under `matrix`.

    This is the HC2 correction (1 - H)^(-1/2), cut at its second-order term so that a row which
    fits itself exactly cannot blow it up.
    """

    def each(block: Tilted) -> tuple[None, Array]:
        residual = block.residual
        if matrix is not None:
            pull = functools.partial(_pull, block, matrix[block.group])
            if len(residual) == 1:
                pull = functools.partial(jnp.multiply, pull(jnp.ones_like(residual)))
            once = pull(residual)
            residual = residual + once / 2 + 3 * pull(once) / 8
        return None, residual.T * block.weights[:, None]

    return flow.design.scatter(flow.over_blocks(coefficients, each)[1])


def _pull(block: Tilted, matrix: Array, values: Float[Array, "response size"]) -> Array:
    """H times `values`, in each row."""
    features = values.astype(block.features.dtype)[:, None] * block.features[None]
    moved = times(matrix, features.reshape(len(matrix), -1)).reshape(features.shape)
    tilt = (moved * block.features.astype(float)[None]).sum(axis=1)
    return (block.covariance * tilt[None]).sum(axis=1) * block.weights[None]
