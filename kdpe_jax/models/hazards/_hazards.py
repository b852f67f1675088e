"""From each person's hazards to the arms' curves. Pure JAX.

Hazards are kinds by people by arms by intervals, each as if there were no other kind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._follow_up import Baseline, FollowUp, product, ratio, total

_MOST_OFFSET = 60.0
_MOST_STEPS = 80


class Risks(NamedTuple):
    """The curves: each interval's risk, and how that is spread over its times."""

    increments: Float[Array, "arms causes intervals"]
    shares: Float[Array, "arms causes times"]

    def jumps(self, follow: FollowUp) -> Float[Array, "arms causes times"]:
        return self.increments[..., follow.interval] * self.shares

    def gradients(self, follow: FollowUp, in_jumps: Array) -> "Risks":
        """A gradient in the `jumps`, as one in each field."""
        in_shares = in_jumps * self.increments[..., follow.interval]
        return Risks(follow.by_interval(in_jumps * self.shares), in_shares)


def scaled(hazards: Array, factor: Array) -> Array:
    """With their odds multiplied. On arrays this large, a logarithm would be most of the cost."""
    return hazards * factor / (1 - hazards + hazards * factor)


def expected(
    follow: FollowUp, base: Baseline, weights: Array, own: Float[Array, "kinds people intervals"]
) -> tuple[Array, Array]:
    """The events in each arm and interval, and their derivative in the log odds."""
    mean = base.exposure[: len(own)] * own
    return follow.by_arm(weights, mean), follow.by_arm(weights, mean * (1 - own))


def residuals_of(follow: FollowUp, base: Baseline, own: Array) -> Array:
    """Each cause's events less those expected, wherever the baseline is free."""
    return (base.events[:-1] - base.exposure[:-1] * own) * base.open[:-1, follow.arm]


def calibrated(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """The hazards with their odds scaled so that each arm expects, in each interval, the events
    that it had. This is Breslow's baseline, and solves every score of time alone.
    """
    kinds = len(hazards)
    own = follow.own(hazards)
    wanted = follow.by_arm(weights, base.events[:kinds])
    free = base.open[:kinds]

    def at(offset: Array) -> tuple[Array, Array]:
        return expected(follow, base, weights, scaled(own, jnp.exp(offset)[:, follow.arm]))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Newton's step for the logarithm, or bisection if that would leave the bracket.
        offset, low, high, _, steps = state
        mean, information, goal = jax.lax.stop_gradient((*at(offset), wanted))
        gap = jnp.log(jnp.where(free, ratio(goal, mean), 1))
        low = jnp.where(gap > 0, offset, low)
        high = jnp.where(gap < 0, offset, high)
        tried = offset + gap * ratio(mean, information)
        moved = jnp.where((tried >= low) & (tried <= high), tried, (low + high) / 2)
        return moved, low, high, jnp.abs(moved - offset).max(), steps + 1

    far = jnp.full(wanted.shape, _MOST_OFFSET)
    offset = jax.lax.while_loop(
        lambda state: (state[3] > 1e-4) & (state[4] < _MOST_STEPS),
        improve,
        (0 * far, -far, far, jnp.array(jnp.inf), jnp.array(0)),
    )[0]
    # One more step polishes the root, and has its derivative.
    mean, information = at(offset)
    offset += jnp.where(free, ratio(wanted - mean, jax.lax.stop_gradient(information)), 0)
    fixed = jnp.round(base.hazards[:kinds, None])
    return jnp.where(free[:, None], scaled(hazards, jnp.exp(offset)[:, None]), fixed)


def lasting(hazards: Float[Array, "... intervals"]) -> Array:
    """The chance of getting through every earlier interval."""

    def advance(left: Array, hazard: Array) -> tuple[Array, Array]:
        return left * (1 - hazard), left

    steps = jnp.moveaxis(hazards, -1, 0)
    return jnp.moveaxis(jax.lax.scan(advance, jnp.ones_like(steps[0]), steps)[1], 0, -1)


def any_cause(hazards: Array | list[Array]) -> Float[Array, "people arms intervals"]:
    return 1 - product(1 - hazard for hazard in hazards)


def unopposed(base: Baseline, hazards: Array | list[Array], cause: int) -> Array:
    """The chance that, within an interval, no other of these kinds comes before a cause would."""
    return product(
        1 - base.earlier[kind, cause][None] * hazard
        for kind, hazard in enumerate(hazards)
        if kind != cause
    )


def exits(base: Baseline, hazards: Array | list[Array]) -> list[Array]:
    """By cause, the chance of it in an interval for someone who has got that far."""
    if len(hazards) == 1:
        return [hazards[0]]
    first = [hazard * unopposed(base, hazards, cause) for cause, hazard in enumerate(hazards)]
    # With two causes these add up already.
    whole = 1 if len(first) == 2 else ratio(any_cause(hazards), total(first))
    return [whole * share for share in first]


def incidence(base: Baseline, hazards: Array) -> list[Array]:
    """By cause, each person's chance of it in each arm and interval."""
    alive = lasting(any_cause(hazards))
    return [alive * probability for probability in exits(base, hazards)]


def entered(follow: FollowUp, base: Baseline, hazards: Array) -> Float[Array, " people"]:
    """Each person's chance of lasting until their own entry."""
    if base.passed is None:
        return jnp.ones(len(follow.arm))
    escaped = 1 - base.passed[: len(hazards)] * follow.own(hazards)
    return jnp.maximum(
        jnp.exp(jnp.log(escaped + 1e-30).sum(axis=(0, 2))), follow.defaults.least_entry_survival
    )


def masses_of(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """A late entrant also stands for those like them who had an event before they could enter."""
    masses = weights / entered(follow, base, hazards)
    return masses / masses.sum()


def risks_of(base: Baseline, masses: Array, hazards: Array) -> Risks:
    means = [jnp.tensordot(masses, risk, 1) for risk in incidence(base, hazards)]
    return Risks(jnp.stack(means, axis=1), base.shares)


def jumps_of(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    return risks_of(base, masses_of(follow, base, weights, hazards), hazards).jumps(follow)
