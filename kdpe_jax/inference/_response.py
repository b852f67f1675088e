"""How the end of a flow responds to its data: the source of the standard errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._defaults import Defaults
from ..flow import AbstractRegressionFlow, Coefficients, Tilted, inverse, times

_DOUBLINGS = 6
# Over the sum of the rates. Later than that, a rate that is 0 but for rounding could blow M up.
_LONGEST = 1e13


def response_at(
    flow: AbstractRegressionFlow, coefficients: Coefficients, time: Array
) -> Float[Array, "groups features features"]:
    """M = d theta / d m at `time`, for the flow linearised at `coefficients`."""
    _, second, information = flow.moments(coefficients)
    return linear_response(second, information, time)


def linear_response(second: Array, information: Array, time: Array) -> Array:
    """M at `time`, given the features' `second` moment C and their `information` I.

    M' = C (1 - I M) with M(0) = 0, so M(2t) = 2 M(t) - M(t) I M(t). One implicit Euler step and
    a few doublings solve it without inverting I, which is singular in practice.
    """
    rates = jax.lax.stop_gradient(jnp.sum(second * information, axis=(-2, -1), keepdims=True))
    horizon = jnp.minimum(time, _LONGEST / jnp.maximum(rates, 1e-200))
    # An implicit Euler step of length h from 0 gives M(h) = (1 + h C I)^-1 h C.
    step = horizon / 2**_DOUBLINGS * second
    matrix = inverse(jnp.eye(step.shape[-1])[None] + step @ information) @ step
    return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, m: 2 * m - m @ information @ m, matrix)


def clever_tilt(
    flow: AbstractRegressionFlow,
    coefficients: Coefficients,
    second: Array,
    information: Array,
    time: Array,
) -> Coefficients:
    """The part of the tilt that only the clever covariates could have made.

    It is their tilt, less what a flow on the fixed ones and the covariates would fit by `time`:
    (1 - M I) theta_clever, with M the response of that smaller flow.
    """
    place = np.arange(coefficients.shape[1]) % flow.rank
    is_fixed = (place < flow.features.fixed) | (place >= flow.features.clever_count)
    fixed = jnp.asarray(is_fixed, float)
    tilt = coefficients * (1 - fixed)[None]
    matrix = linear_response(second * jnp.outer(fixed, fixed)[None], information, time)
    return tilt - jnp.matvec(matrix, jnp.matvec(information, tilt))


def variance_time(flow: AbstractRegressionFlow, time: Array, defaults: Defaults) -> Array:
    """The time at which a variance reads M, for a flow that stopped at `time`."""
    earliest = defaults.variance_least_time * flow.size / flow.information()
    return jnp.maximum(defaults.variance_time_multiple * time, earliest)


def weighted_residuals(
    flow: AbstractRegressionFlow,
    coefficients: Coefficients,
    *,
    matrix: Array | None = None,
    restored: Coefficients | None = None,
) -> Float[Array, "rows response"]:
    """Each row's weighted residual, undoing the pull of the row's own leverage H under `matrix`.

    This is the HC2 correction (1 - H)^(-1/2) of MacKinnon and White (1985), cut at
    1 + H / 2 + 3 H^2 / 8 so that a row which fits itself exactly cannot blow it up. What the tilt
    `restored` explains is put back, to first order.
    """

    def each(block: Tilted) -> tuple[None, Array]:
        residual = block.residual
        if matrix is not None:
            leverage = functools.partial(_leverage_times, block, matrix[block.group])
            if len(residual) == 1:
                # H is then one number a row, which need be found only once.
                leverage = functools.partial(jnp.multiply, leverage(jnp.ones_like(residual)))
            once = leverage(residual)
            residual = residual + once / 2 + 3 * leverage(once) / 8
        if restored is not None:
            tilt = block.features.combine(restored[block.group].reshape(len(residual), -1))
            residual += (block.covariance * tilt[None]).sum(axis=1)
        return None, residual.T * block.weights[:, None]

    _, by_block = flow.over_blocks(coefficients, each)
    return flow.features.scatter(by_block)


def _leverage_times(block: Tilted, matrix: Array, values: Float[Array, "response size"]) -> Array:
    """H times `values`, in each row: H = w V f' M f, for its weight, covariance and features."""
    joined = block.features.joined()
    features = values.astype(joined.dtype)[:, None] * joined[None]
    moved = times(matrix, features.reshape(len(matrix), -1)).reshape(features.shape)
    tilt = (moved * joined.astype(float)[None]).sum(axis=1)
    return (block.covariance * tilt[None]).sum(axis=1) * block.weights[None]
