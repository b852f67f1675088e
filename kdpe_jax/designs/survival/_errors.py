"""The debiased curves, and each person's part of an estimate's error. Pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...flow import compiled_quickly, inverse
from ...inference import Flows, Gradient, chain_errors, imagined_events
from ._follow_up import FollowUp, baseline, ratio
from ._hazards import Risks, calibrated, offsets, risks_of
from ._start import Start


class Debiased(NamedTuple):
    """The curves at the flows' end, and what every estimand's errors share.

    Attributes:
        steps: Each residual over its expected exposure: what it adds to an efficient score.
        smoother: Projects a function of the interval on the features of time, by information.
    """

    risks: Risks
    jumps: Array
    offsets: Array
    steps: Float[Array, "causes people intervals"]
    smoother: Float[Array, "causes arms features intervals"]


@compiled_quickly
def debiased(start: Start, weights: Array, ended: list[Array]) -> Debiased:
    """From the hazards that the flows ended at."""
    follow, base = start.follow, baseline(start.follow, weights)
    given = follow, base, weights, jnp.stack(ended)
    hazards = calibrated(*given, offset := offsets(*given))
    risks = risks_of(follow, base, weights, hazards)

    own, exposure = follow.own(hazards), base.exposure[: follow.causes]
    residuals = (base.events[: follow.causes] - exposure * own) * base.open[:-1, follow.arm]
    steps = ratio(residuals, follow.own(start.reach(base, hazards, 0.0)))
    information = follow.by_arm(weights, exposure * own * (1 - own))[..., None]
    weighted = (information * follow.basis[None, None]).mT
    gram = weighted @ follow.basis
    ridge = (1e-8 * gram[..., :1, :1] + 1e-100) * jnp.eye(gram.shape[-1])[None, None]
    return Debiased(risks, risks.jumps(follow), offset, steps, inverse(gram + ridge) @ weighted)


def from_weights(weights: Array, slope: Array) -> Array:
    """The infinitesimal jackknife: each person's part, from a gradient in the weights."""
    return weights * (slope - weights @ slope)


@compiled_quickly
def increment_errors(
    start: Start, flows: Flows, end: Debiased, slope: Array
) -> Float[Array, "2 people"]:
    """For a gradient in the increments: each person's part of the error, and of the efficient
    score.

    The flows' part is the chain's. The baseline's comes with the gradient in the weights, but from
    residuals as they were left, so it gets the flows' adjustments too, as far as the features of
    time can carry them.
    """
    follow, weights, fits = start.follow, start.weights, flows.fits
    ended = jnp.stack([fit.masses for fit in fits.values()])

    def value(weights: Array, ended: Array, added: Array, moved: Array) -> Array:
        base = baseline(follow, weights)
        hazards = calibrated(follow, base, weights, ended, end.offsets, added)
        return jnp.vdot(risks_of(follow, base, weights, hazards + moved).increments, slope)

    still = jnp.zeros_like(end.offsets), jnp.zeros_like(ended)
    slopes = jax.grad(value, (0, 1, 2, 3))(weights, ended, *still)
    in_weights, in_ended, per_event, in_hazards = slopes
    gradient = Gradient(in_weights, dict(zip(fits, in_ended, strict=True)))
    total = chain_errors(flows, gradient).contributions

    smooth = jnp.matvec(end.smoother, per_event)
    for cause, fit in enumerate(fits.values()):
        part = fit.scale * jnp.vecdot(smooth[cause, follow.arm], fit.residuals - fit.leftover)
        total += part - weights * part.sum()
    return jnp.stack([total, (follow.own(in_hazards) * end.steps).sum(axis=(0, 2))])


def share_errors(follow: FollowUp, weights: Array, slope: Array) -> Float[Array, " people"]:
    """Each person's part of the error, for a gradient in the shares."""
    return from_weights(
        weights, jax.grad(lambda w: jnp.vdot(baseline(follow, w).shares, slope))(weights)
    )


class Support(NamedTuple):
    """What one number rests on, by arm.

    Attributes:
        horizon: The position of the last time that it reads, or -1 if it reads none.
        events: How many of the events that it reads were seen.
        allowance: A further term of its error, for events that might have been seen.
    """

    horizon: Array
    events: Array
    allowance: Array


def support(start: Start, jumps: Array, slope: Array) -> Support:
    """For a gradient in the jumps. Few events, or few people left, make residuals too small."""
    follow, counted, arms = start.follow, (start.weights > 0) * 1.0, jnp.arange(len(jumps))
    counts, read = follow.counts(counted)[:, : follow.causes], slope != 0
    events = (counts * read).sum(axis=(1, 2))
    horizon = jnp.where(read.any(axis=1), jnp.arange(len(follow.times))[None], -1).max(axis=1)

    members = jax.nn.one_hot(follow.arm, follow.arms)
    carried = members * start.weights[:, None]
    carried /= start.propensity + 0.05 * (start.weights @ start.propensity)[None]
    person, rows = (carried**2).sum(axis=0) / carried.sum(axis=0) ** 2, counted @ members
    event = jnp.maximum(person, (jumps * read).sum(axis=(1, 2)) / jnp.maximum(events, 1))

    # An unseen event would come when those of all arms do.
    timing = (counts.sum(axis=0, keepdims=True) + 1e-9) * read
    mean, square = (ratio((timing * slope**k).sum((1, 2)), timing.sum((1, 2))) for k in (1, 2))
    variance = imagined_events(events, rows, start.clump) * square * event**2
    left, last = (
        follow.staying(counted)[arms, horizon],
        jnp.abs(slope[arms, :, horizon]).min(axis=1),
    )
    variance += imagined_events(left, rows, start.clump) * (last * person) ** 2
    return Support(horizon, events, jnp.where(mean < 0, -1, 1) * start.clump * jnp.sqrt(variance))


@compiled_quickly
def entry_errors(start: Start, risks: Risks, slope: Array) -> tuple[Array, Array, Support]:
    """For a gradient in the jumps: that in the increments, the shares' errors, and the support."""
    follow, slopes = start.follow, risks.slopes(start.follow, slope)
    errors = share_errors(follow, start.weights, slopes.shares)
    return slopes.increments, errors, support(start, risks.jumps(follow), slope)
