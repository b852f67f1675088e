"""The steps of the classical estimators of curves, from the fit that the flows start at.

Each `clip` is the least probability to divide by, and each `gradient` is in the jumps.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support import on_host
from ...flow import compiled_quickly
from ...inference import from_weights
from ...problems import TMLE_STEPS, TMLE_TOLERANCE, Comparison, Terms
from ._follow_up import Baseline, baseline, ratio
from ._hazards import jumps_of, masses_of, residuals_of, risks_of, scaled
from ._start import Start
from ._support import support


def _residuals(start: Start, base: Baseline, hazards: Array) -> Array:
    """In the shape of `hazards`, with 0 in the arms that a person was not in."""
    follow = start.follow
    left = residuals_of(follow, base, follow.own(hazards))
    return left[:, :, None] * jax.nn.one_hot(follow.arm, follow.arms)[None, ..., None]


@compiled_quickly
def one_step(start: Start, hazards: Array, clip: Array) -> tuple[Array, Array]:
    """The jumps at these hazards, and after each person's weighted residuals are added to them."""
    follow = start.follow
    base = baseline(start.follow, start.weights)
    step = ratio(_residuals(start, base, hazards), start.expected_exposure(base, hazards, clip))
    jumps, change = jax.jvp(
        lambda moved: jumps_of(follow, base, start.weights, moved), [hazards], [step]
    )
    return jumps, jumps + change


@compiled_quickly
def efficient_terms(start: Start, hazards: Array, clip: Array, gradient: Array) -> Terms:
    """phi = the plug-in's own term + sum_k dPsi / d hazard_k x residual_k / expected exposure_k."""
    follow = start.follow
    weights = start.weights

    def jumps(in_baseline: Array, in_mean: Array, hazards: Array) -> Array:
        return jumps_of(follow, baseline(follow, in_baseline), in_mean, hazards)

    found, pull = jax.vjp(jumps, weights, weights, hazards)
    in_baseline, in_mean, in_hazards = pull(gradient)
    base = baseline(follow, weights)
    step = ratio(_residuals(start, base, hazards), start.expected_exposure(base, hazards, clip))
    return Terms(
        covariates=from_weights(weights, in_mean),
        regressions=from_weights(weights, in_baseline) + (in_hazards * step).sum(axis=(0, 2, 3)),
        small_counts=support(start, found, gradient).small_counts,
    )


@compiled_quickly
def full_data_residuals(start: Start, clip: Array, gradient: Array) -> Array:
    """One a person, with the mean square that h(T) - E[h(T) | A, X] would have with no censoring.

    h is the function of the time and cause whose mean the estimand takes. That residual is a sum
    over intervals of c_k (event_k - hazard_k), where c_k is what an event then changes h by. The
    terms are uncorrelated, and each is seen with the probability G_k of still being followed. So
    each is divided by the root of G_k. Where the event falls within its interval is one more term.
    """
    follow = start.follow
    hazards = start.hazards
    base = baseline(follow, start.weights)
    risks, pull = jax.vjp(
        lambda moved: risks_of(base, jnp.ones_like(start.weights), moved), hazards
    )
    in_risks = risks.gradients(follow, gradient)
    (in_hazards,) = pull(in_risks._replace(shares=jnp.zeros_like(in_risks.shares)))

    followed = jnp.maximum(start.followed, clip)
    # With the propensity taken out, the expected exposure is the chance of being at risk.
    at_risk = start._replace(propensity=jnp.ones_like(start.propensity)).expected_exposure(
        base, hazards, clip
    )
    terms = ratio(in_hazards * _residuals(start, base, hazards), at_risk) * jnp.sqrt(followed)[None]

    cause = jnp.minimum(follow.kind, follow.causes - 1)
    interval = follow.interval[follow.exit]
    timing = (
        gradient[follow.arm, cause, follow.exit] - in_risks.increments[follow.arm, cause, interval]
    )
    followed_then = followed[jnp.arange(len(interval)), follow.arm, interval]
    timing = jnp.where(follow.kind < follow.causes, ratio(timing, jnp.sqrt(followed_then)), 0)
    return terms.sum(axis=(0, 2, 3)) + timing


@compiled_quickly
def targeted(start: Start, clip: Array, gradient: Array) -> tuple[Array, Array]:
    """Iterated TMLE, with one clever covariate an arm (Moore and van der Laan, 2009)."""
    follow = start.follow
    weights = start.weights
    base = baseline(start.follow, start.weights)
    free = base.open[: follow.causes, None]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hazards, _, steps = state
        # An entrant's mass depends on times when they were not at risk, which no score can mend.
        masses = masses_of(follow, base, weights, hazards)
        in_hazards = jax.grad(
            lambda h: jnp.vdot(risks_of(base, masses, h).jumps(follow), gradient)
        )(hazards)
        clever = ratio(
            in_hazards, weights[None, :, None, None] * start.expected_exposure(base, hazards, clip)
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
        lambda state: (state[1] > TMLE_TOLERANCE) & (state[2] < TMLE_STEPS),
        step,
        (start.hazards, jnp.array(jnp.inf), jnp.array(0)),
    )
    return hazards, gap <= TMLE_TOLERANCE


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
def _pooled_terms(start: Start, clip: Array, gradient: Array) -> Terms:
    jumps, pull = jax.vjp(functools.partial(_pooled, start, clip), start.weights)
    return Terms(
        covariates=jnp.zeros_like(start.weights),
        regressions=from_weights(start.weights, pull(gradient)[0]),
        small_counts=support(start, jumps, gradient).small_counts,
    )


def weighted(start: Start, clip: Array) -> Comparison:
    """Aalen-Johansen, weighted for treatment and censoring. Its error takes them as known."""

    def terms(gradient: Array) -> Terms:
        return jax.tree.map(on_host, _pooled_terms(start, clip, gradient))

    return Comparison(_pooled_jumps(start, clip), terms)


def unadjusted(start: Start) -> Comparison:
    """Clipped at 1, every weight is alike."""
    even = jax.device_put(np.ones(start.propensity.shape))
    return weighted(start._replace(propensity=even), clip=jax.device_put(np.ones(())))
