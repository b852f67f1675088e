"""A held-out loss cheap enough to tune by: the flow in closed form, with C and I held fixed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..flow import (
    AbstractKernel,
    Coefficients,
    ConditionalFlow,
    Density,
    FeatureBlocks,
    Sample,
    ScoreBelow,
    linear_flow,
    whitener,
)
from ._clever import KernelWeights, outcome_features
from ._response import linear_response

_LOG_TIMES = np.linspace(-3, 35, 153)


def held_out_loss(
    initial: Density,
    sample: Sample,
    kernel: AbstractKernel,
    weights: KernelWeights,
    *,
    landmarks: Array,
    halves: Array,
    stop: ScoreBelow,
) -> Float[Array, ""]:
    """Minus the log-likelihood, to second order, that each half's flow gains on the other half.

    The `landmarks` are rows that stay the same for every kernel, which keeps the loss smooth.
    """
    points = sample.covariates[landmarks]
    whiten = whitener(kernel.gram(points, points) + 1e-8 * jnp.eye(len(points)))
    features = kernel.gram(sample.covariates, points) @ whiten
    blocks = FeatureBlocks.from_rows(
        features, sample.treatment, initial.propensity.shape[1], jnp.zeros(())
    )
    blocks = blocks.with_clever(*outcome_features(initial, sample, weights))
    flow = ConditionalFlow(initial, sample, blocks)

    def of_half(half: Array) -> tuple[Coefficients, Coefficients, Array]:
        part = flow.reweighted(jnp.where(halves == half, sample.weights, 0))
        mean, second, information = part.moments(part.origin())
        return _at_event(mean, second, information, stop.level(part.size)), mean, information

    end, mean, information = jax.vmap(of_half)(jnp.arange(2))
    other = end[::-1]
    # A grid that had to widen its normal law understates the gain by as much.
    widening = flow.information() if len(initial.outcome_nodes) > 2 else 1
    return widening * jnp.vdot(other, jnp.matvec(information, other) / 2 - mean) / 2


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
