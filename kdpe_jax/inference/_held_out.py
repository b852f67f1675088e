"""The tuner's loss for any regression: what each half's flow gains on the other half.

It comes exactly, through diffrax's solve and its event, or quickly, from the flow in closed form
with C and I held fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..flow import (
    AbstractKernel,
    AbstractRegressionFlow,
    Coefficients,
    FeatureBlocks,
    Regression,
    RegressionFlow,
    Rows,
    ScoreBelow,
    eigenpairs,
    follow,
    whitener,
)
from ._clever import CleverCovariates, KernelWeights
from ._response import linear_response

_LOG_TIMES = np.linspace(-3, 35, 153)
# At this tolerance a gradient is good to about 1%, which is all that a step of Adam needs.
_TOLERANCE = 1e-4
_MOST_STEPS = 256
_Halves = Callable[[Array], AbstractRegressionFlow]


class HeldOutRegression(NamedTuple):
    """A regression with a row a subject, before any kernel is chosen.

    Attributes:
        points: The standardised columns that the kernel sees.
        landmarks: Rows that stay the same for every kernel, which keeps the loss smooth.
        halves: 0 or 1 for each row.
        masses: The initial law.
        fields: The other fields of its `Regression`.
    """

    points: Any
    landmarks: Any
    halves: Any
    clever: CleverCovariates
    masses: Array
    fields: dict[str, Any]


def held_out_loss(
    held: HeldOutRegression,
    kernel: AbstractKernel,
    weights: KernelWeights,
    stop: ScoreBelow,
    *,
    exact: bool,
) -> Float[Array, ""]:
    """Minus the log-likelihood that each half's flow gains on the other half."""
    landmarks = held.points[held.landmarks]
    whiten = whitener(kernel.gram(landmarks, landmarks) + 1e-8 * jnp.eye(len(landmarks)))
    features = kernel.gram(held.points, landmarks) @ whiten
    groups = held.masses.shape[1]
    blocks = FeatureBlocks.from_rows(features, held.fields["group"], groups, jnp.zeros(()))
    blocks = blocks.with_clever(*held.clever.weighted(weights))
    regression = Regression(records=Rows(blocks, held.masses), **held.fields)
    flow = RegressionFlow(regression)

    def of_half(half: Array) -> AbstractRegressionFlow:
        return flow.reweighted(jnp.where(held.halves == half, regression.subject_weights, 0))

    loss = (_exact_loss if exact else _linearised_loss)(of_half, stop)
    # A continuous outcome's law may be wider than its residuals, and understates the gain as much.
    on_a_grid = regression.exposure is None and len(regression.values) > 2
    is_continuous = on_a_grid | (regression.dispersion != 1)
    return jnp.where(is_continuous, flow.information(), 1) * loss


def _exact_loss(of_half: _Halves, stop: ScoreBelow) -> Array:
    """NaN unless both flows converge."""

    def one(half: Array) -> Array:
        end = follow(of_half(half), stop=stop, tolerance=_TOLERANCE, max_steps=_MOST_STEPS)
        gain = of_half(1 - half).field(end.coefficients).log_likelihood
        return jnp.where(end.converged, -gain, jnp.nan)

    return jax.vmap(one)(jnp.arange(2)).mean()


def _linearised_loss(of_half: _Halves, stop: ScoreBelow) -> Array:
    """To second order: theta . (I theta / 2 - m), with one half's m and I and the other's theta."""

    def one(half: Array) -> tuple[Coefficients, Coefficients, Array]:
        part = of_half(half)
        mean, second, information = part.moments(part.origin())
        return _at_event(mean, second, information, stop.level(part.size)), mean, information

    end, mean, information = jax.vmap(one)(jnp.arange(2))
    other = end[::-1]
    return jnp.vdot(other, jnp.matvec(information, other) / 2 - mean) / 2


def _at_event(mean: Coefficients, second: Array, information: Array, level: Array) -> Coefficients:
    """Where the linear flow's score falls to `level`. The gradient follows the stopping time."""
    scores = jnp.log(_scores(*jax.lax.stop_gradient((mean, second, information))) + 1e-300)
    goal = jnp.log(jax.lax.stop_gradient(level) + 1e-300)
    time = jnp.exp(jnp.interp(-goal, -scores, _LOG_TIMES))
    end = jnp.matvec(linear_response(second, information, time), mean)
    left = mean - jnp.matvec(information, end)
    velocity = jnp.matvec(second, left)
    # The score must stay at `level`, so a rise in it delays the event by itself over its rate of
    # fall. The delay is 0 in value, and only its derivative counts.
    score = jnp.vdot(left, velocity)
    fall = 2 * jnp.vdot(velocity, jnp.matvec(information, velocity))
    moving = (scores[0] > goal) & (fall > 0)
    delay = (score - jax.lax.stop_gradient(score)) / jnp.where(moving, fall, jnp.inf)
    return end + delay * velocity


def _scores(mean: Coefficients, second: Array, information: Array) -> Array:
    """The linear flow's at each of the times, which span too many powers of ten for one step.

    With C = R R' and R' I R = V diag(rates) V', it is |exp(-rates t) V' R' m|^2.
    """
    values, vectors = jax.vmap(eigenpairs)(second)
    root = vectors * jnp.sqrt(jnp.where(values > 1e-14 * values[:, :1], values, 0))[:, None]
    rates, vectors = jax.vmap(eigenpairs)(root.mT @ information @ root)
    squares = jnp.matvec((root @ vectors).mT, mean).ravel() ** 2
    return jnp.exp(-2 * jnp.outer(jnp.exp(_LOG_TIMES), jnp.maximum(rates, 0))) @ squares
