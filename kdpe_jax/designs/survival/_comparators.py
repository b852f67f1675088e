"""The usual estimators of curves, from the fit that the flows start at. Pure JAX.

Each takes the `Start`, the least probability to divide by, and `read`, which gives an estimand's
value and gradient at some jumps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...estimation import Answer
from ...flow import compiled_quickly
from ._errors import from_weights
from ._follow_up import Baseline, baseline, ratio
from ._hazards import jumps_of, masses_of, residuals_of, risks_of, scaled
from ._start import Start
from ._support import support

Read = Callable[[Array], tuple[Array, Array]]
# TMLE stops this many standard errors from solving its score.
_SOLVED = 1e-3
_MOST_STEPS = 60


def plug_in(start: Start, clip: Array, read: Read) -> Answer:
    """It borrows AIPW's error."""
    value, slope = read(_one_step(start, start.hazards, clip)[0])
    return Answer(value, *_efficient(start, start.hazards, clip, slope))


def aipw(start: Start, clip: Array, read: Read) -> Answer:
    """The curves are corrected, and the estimand is read off them. They may not be monotone."""
    value, slope = read(_one_step(start, start.hazards, clip)[1])
    return Answer(value, *_efficient(start, start.hazards, clip, slope))


def tmle(start: Start, clip: Array, read: Read) -> Answer:
    """One clever covariate an arm, for the estimand linearised at AIPW's curves."""
    hazards, converged = _target(start, clip, read(_one_step(start, start.hazards, clip)[1])[1])
    value, slope = read(_one_step(start, hazards, clip)[0])
    return Answer(value, *_efficient(start, hazards, clip, slope), converged)


def weighted(start: Start, clip: Array, read: Read) -> Answer:
    """Aalen-Johansen, weighted for treatment and censoring. Its error takes them as known."""
    value, slope = read(_pooled_jumps(start, clip))
    return Answer(value, *_pooled_errors(start, clip, slope))


def unadjusted(start: Start, clip: Array, read: Read) -> Answer:
    """Clipped at 1, every weight is alike."""
    even, whole = jax.device_put((np.ones(start.propensity.shape), np.ones(())))
    return weighted(start._replace(propensity=even), whole, read)


def _residuals(start: Start, base: Baseline, hazards: Array) -> Array:
    """In the shape of `hazards`, with 0 in the arms that a person was not in."""
    follow = start.follow
    left = residuals_of(follow, base, follow.own(hazards))
    return left[:, :, None] * jax.nn.one_hot(follow.arm, follow.arms)[None, ..., None]


@compiled_quickly
def _one_step(start: Start, hazards: Array, clip: Array) -> tuple[Array, Array]:
    """The jumps at these hazards, and after each person's weighted residuals are added to them."""
    follow = start.follow
    base = baseline(start.follow, start.weights)
    step = ratio(_residuals(start, base, hazards), start.expected_exposure(base, hazards, clip))
    jumps, change = jax.jvp(
        lambda moved: jumps_of(follow, base, start.weights, moved), [hazards], [step]
    )
    return jumps, jumps + change


@compiled_quickly
def _efficient(start: Start, hazards: Array, clip: Array, slope: Array) -> tuple[Array, Array]:
    follow = start.follow
    weights = start.weights

    def jumps(weights: Array, hazards: Array) -> Array:
        return jumps_of(follow, baseline(follow, weights), weights, hazards)

    found, pull = jax.vjp(jumps, weights, hazards)
    (in_weights, in_hazards) = pull(slope)
    base = baseline(follow, weights)
    step = ratio(_residuals(start, base, hazards), start.expected_exposure(base, hazards, clip))
    scores = (in_hazards * step).sum(axis=(0, 2, 3))
    terms = from_weights(weights, in_weights) + scores - weights * scores.sum()
    return terms, support(start, found, slope).allowance


@compiled_quickly
def _target(start: Start, clip: Array, slope: Array) -> tuple[Array, Array]:
    follow = start.follow
    weights = start.weights
    base = baseline(start.follow, start.weights)
    free = base.open[: follow.causes, None]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hazards, _, steps = state
        # An entrant's mass depends on times when they were not at risk, which no score can mend.
        masses = masses_of(follow, base, weights, hazards)
        gradient = jax.grad(lambda h: jnp.vdot(risks_of(base, masses, h).jumps(follow), slope))(
            hazards
        )
        clever = ratio(
            gradient, weights[None, :, None, None] * start.expected_exposure(base, hazards, clip)
        )
        scores = weights[:, None] * (clever * _residuals(start, base, hazards)).sum(axis=(0, 3))
        spread = follow.own(clever**2 * hazards * (1 - hazards)) * base.exposure[: follow.causes]
        size = ratio(scores.sum(axis=0), follow.by_arm(weights, spread).sum(axis=(0, 2)))
        # No step moves the log odds of anyone who was at risk by more than 1.
        furthest = jnp.abs(
            follow.own(clever) * (spread > 0) * size[follow.arm][None, :, None]
        ).max()
        tilt = clever * (size / jnp.maximum(furthest, 1))[None, None, :, None]
        gap = ratio(jnp.abs(scores.sum(axis=0)).max(), jnp.linalg.norm(scores))
        return (
            jnp.where(free, scaled(hazards, jnp.exp(tilt.clip(-30, 30))), hazards),
            gap,
            steps + 1,
        )

    hazards, gap, _ = jax.lax.while_loop(
        lambda state: (state[1] > _SOLVED) & (state[2] < _MOST_STEPS),
        step,
        (start.hazards, jnp.array(jnp.inf), jnp.array(0)),
    )
    return hazards, gap <= _SOLVED


def _pooled(start: Start, clip: Array, weights: Array) -> Array:
    follow = start.follow
    base = baseline(start.follow, weights)
    seen = start.propensity[..., None] * start.followed
    inverse = 1 / follow.own(jnp.maximum(seen, jnp.maximum(clip, 1e-12))[None])
    events, exposure = (
        follow.by_arm(weights, part[: follow.causes] * inverse)
        for part in (base.events, base.exposure)
    )
    fixed = jnp.round(base.hazards[: follow.causes])
    hazards = jnp.where(base.open[: follow.causes], jnp.minimum(ratio(events, exposure), 1), fixed)
    return risks_of(base, jnp.ones(1), hazards[:, None]).jumps(follow)


@compiled_quickly
def _pooled_jumps(start: Start, clip: Array) -> Array:
    return _pooled(start, clip, start.weights)


@compiled_quickly
def _pooled_errors(start: Start, clip: Array, slope: Array) -> tuple[Array, Array]:
    jumps, pull = jax.vjp(lambda weights: _pooled(start, clip, weights), start.weights)
    return from_weights(start.weights, pull(slope)[0]), support(start, jumps, slope).allowance


COMPARATORS = {
    "tmle": tmle,
    "aipw": aipw,
    "plug-in": plug_in,
    "ipw": weighted,
    "unadjusted": unadjusted,
}
