"""From each person's hazards to the arms' curves. Pure JAX.

Hazards are kinds by people by arms by intervals, each as if there were no other kind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._follow_up import Baseline, FollowUp, ratio

_MOST_OFFSET, _MOST_STEPS = 60.0, 80
# An entrant stands for at most one over this many people.
LEAST_SURVIVAL = 0.02


class Risks(NamedTuple):
    """The curves: each interval's risk, and how that is spread over its times."""

    increments: Float[Array, "arms causes intervals"]
    shares: Float[Array, "arms causes times"]

    def jumps(self, follow: FollowUp) -> Float[Array, "arms causes times"]:
        return self.increments[..., follow.interval] * self.shares

    def slopes(self, follow: FollowUp, in_jumps: Array) -> "Risks":
        """A gradient in the `jumps`, as one in each field."""
        in_shares = in_jumps * self.increments[..., follow.interval]
        return Risks(follow.by_interval(in_jumps * self.shares), in_shares)


def scaled(hazards: Array, factor: Array) -> Array:
    """With their odds multiplied. On arrays this large, a logarithm would be most of the cost."""
    return hazards * factor / (1 - hazards + hazards * factor)


def _expected(
    follow: FollowUp, base: Baseline, weights: Array, hazards: Array, offset: Array
) -> tuple[Array, Array]:
    """The events in each arm and interval, and their derivative in the offset of the log odds."""
    chance = scaled(follow.own(hazards), jnp.exp(offset)[:, follow.arm])
    mean = base.exposure[: len(hazards)] * chance
    return follow.by_arm(weights, mean), follow.by_arm(weights, mean * (1 - chance))


def offsets(
    follow: FollowUp, base: Baseline, weights: Array, hazards: Array
) -> Float[Array, "kinds arms intervals"]:
    """Of the log odds, so that each arm expects in each interval about the events that it had.

    This is Breslow's baseline, and solves every score of time alone.
    """
    wanted, free = follow.by_arm(weights, base.events[: len(hazards)]), base.open[: len(hazards)]

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Newton's step for the logarithm, or bisection if that would leave the bracket.
        offset, low, high, _, steps = state
        mean, information = _expected(follow, base, weights, hazards, offset)
        gap = jnp.log(jnp.where(free, ratio(wanted, mean), 1))
        low, high = jnp.where(gap > 0, offset, low), jnp.where(gap < 0, offset, high)
        tried = offset + gap * ratio(mean, information)
        moved = jnp.where((tried >= low) & (tried <= high), tried, (low + high) / 2)
        return moved, low, high, jnp.abs(moved - offset).max(), steps + 1

    far = jnp.full(wanted.shape, _MOST_OFFSET)
    return jax.lax.while_loop(
        lambda state: (state[3] > 1e-4) & (state[4] < _MOST_STEPS),
        improve,
        (0 * far, -far, far, jnp.array(jnp.inf), jnp.array(0)),
    )[0]


def calibrated(
    follow: FollowUp,
    base: Baseline,
    weights: Array,
    hazards: Array,
    offset: Array,
    added: Array | float = 0.0,
) -> Array:
    """The hazards under their `offsets`, after one more of Newton's steps, which has the root's
    derivative. `added` counts as further events.
    """
    kinds = len(hazards)
    mean, information = _expected(follow, base, weights, hazards, offset)
    gap = follow.by_arm(weights, base.events[:kinds]) + added - mean
    offset += jnp.where(base.open[:kinds], ratio(gap, jax.lax.stop_gradient(information)), 0)
    free, fixed = base.open[:kinds, None], jnp.round(base.hazards[:kinds, None])
    return jnp.where(free, scaled(hazards, jnp.exp(offset)[:, None]), fixed)


def lasting(hazards: Float[Array, "... intervals"]) -> Array:
    """The chance of getting through every earlier interval."""

    def advance(left: Array, hazard: Array) -> tuple[Array, Array]:
        return left * (1 - hazard), left

    steps = jnp.moveaxis(hazards, -1, 0)
    return jnp.moveaxis(jax.lax.scan(advance, jnp.ones_like(steps[0]), steps)[1], 0, -1)


def any_cause(hazards: Array) -> Float[Array, "people arms intervals"]:
    return 1 - product(1 - hazards)


def product(factors: Array) -> Array:
    """Over a short first axis. It differentiates more cheaply than `prod`."""
    return factors[0] if len(factors) == 1 else factors[0] * product(factors[1:])


def unopposed(base: Baseline, hazards: Array) -> Float[Array, "causes people arms intervals"]:
    """The chance that, within an interval, none of these kinds comes before each cause would."""
    return product(1 - base.earlier[: len(hazards), :, None] * hazards[:, None])


def incidence(base: Baseline, hazards: Array) -> Float[Array, "causes people arms intervals"]:
    """Each person's chance of each cause in each interval."""
    leaving = any_cause(hazards)
    risk = (lasting(leaving) * leaving)[None]
    if len(hazards) == 1:
        return risk
    first = hazards * unopposed(base, hazards)
    return risk * ratio(first, first.sum(axis=0, keepdims=True))


def entered(follow: FollowUp, base: Baseline, hazards: Array) -> Float[Array, " people"]:
    """Each person's chance of lasting until their own entry."""
    if base.passed is None:
        return jnp.ones(len(follow.arm))
    escaped = 1 - base.passed[: len(hazards)] * follow.own(hazards)
    return jnp.exp(jnp.log(jnp.maximum(escaped, 1e-30)).sum(axis=(0, 2)))


def risks_of(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Risks:
    """A late entrant also stands for those like them who had an event before they could enter."""
    masses = weights / jnp.maximum(entered(follow, base, hazards), LEAST_SURVIVAL)
    total = jnp.einsum("i,ciak->ack", masses / masses.sum(), incidence(base, hazards))
    return Risks(total, base.shares)
