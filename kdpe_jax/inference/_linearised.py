"""A held-out loss cheap enough to tune by: the flow in closed form, with C and I held fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..flow import (
    AbstractKernel,
    Coefficients,
    FeatureBlocks,
    Regression,
    RegressionFlow,
    Rows,
    ScoreBelow,
    linear_flow,
    whitener,
)
from ._clever import CleverCovariates, KernelWeights
from ._response import linear_response

_LOG_TIMES = np.linspace(-3, 35, 153)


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
    held: HeldOutRegression, kernel: AbstractKernel, weights: KernelWeights, stop: ScoreBelow
) -> Float[Array, ""]:
    """Minus the log-likelihood, to second order, that each half's flow gains on the other half.

    With m and I those of one half and theta the end of the other's, that is theta . (I theta / 2
    - m).
    """
    landmarks = held.points[held.landmarks]
    whiten = whitener(kernel.gram(landmarks, landmarks) + 1e-8 * jnp.eye(len(landmarks)))
    features = kernel.gram(held.points, landmarks) @ whiten
    groups = held.masses.shape[1]
    blocks = FeatureBlocks.from_rows(features, held.fields["group"], groups, jnp.zeros(()))
    blocks = blocks.with_clever(*held.clever.weighted(weights))
    regression = Regression(records=Rows(blocks, held.masses), **held.fields)
    flow = RegressionFlow(regression)

    def of_half(half: Array) -> tuple[Coefficients, Coefficients, Array]:
        part = flow.reweighted(jnp.where(held.halves == half, regression.subject_weights, 0))
        mean, second, information = part.moments(part.origin())
        return _at_event(mean, second, information, stop.level(part.size)), mean, information

    end, mean, information = jax.vmap(of_half)(jnp.arange(2))
    other = end[::-1]
    loss = jnp.vdot(other, jnp.matvec(information, other) / 2 - mean) / 2
    # A continuous outcome's law may be wider than its residuals, and understates the gain as much.
    on_a_grid = regression.exposure is None and len(regression.values) > 2
    is_continuous = on_a_grid | (regression.dispersion != 1)
    return jnp.where(is_continuous, flow.information(), 1) * loss


def _at_event(mean: Coefficients, second: Array, information: Array, level: Array) -> Coefficients:
    """Where the linear flow's score falls to `level`. The gradient follows the stopping time."""
    fixed = jax.lax.stop_gradient((mean, second, information))
    path = linear_flow(0.0, 0.0, jnp.zeros_like(mean), *fixed)
    scores = jnp.log(jax.vmap(path.score)(jnp.exp(_LOG_TIMES)) + 1e-300)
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
