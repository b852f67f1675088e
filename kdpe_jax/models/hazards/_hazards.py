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
_TOLERANCE = 1e-4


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
    """The events expected in each arm and interval, and their derivative in the log odds.

    With weights w, exposures E and hazards h, these are sum w E h and sum w E h (1 - h).
    """
    mean = base.exposure[: len(own)] * own
    return follow.by_arm(weights, mean), follow.by_arm(weights, mean * (1 - own))


def residuals_of(follow: FollowUp, base: Baseline, own: Array) -> Array:
    """The martingale residuals of each cause, dN - E h, wherever the baseline is `open`."""
    return (base.events[:-1] - base.exposure[:-1] * own) * base.open[:-1, follow.arm]


class _Search(NamedTuple):
    """A search for each arm's and interval's offset to the log odds, between `low` and `high`."""

    offset: Float[Array, "kinds arms intervals"]
    low: Float[Array, "kinds arms intervals"]
    high: Float[Array, "kinds arms intervals"]
    largest_move: Array
    steps: Array


def calibrated(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """The hazards with their odds scaled so that each arm expects, in each interval, the events
    that it had. This is Breslow's baseline, and solves every score of time alone.

    The offset b solves sum_i w_i E_i expit(logit h_i + b) = sum_i w_i dN_i.
    """
    kinds = len(hazards)
    own = follow.own(hazards)
    observed = follow.by_arm(weights, base.events[:kinds])
    free = base.open[:kinds]

    def expected_at(offset: Array) -> tuple[Array, Array]:
        return expected(follow, base, weights, scaled(own, jnp.exp(offset)[:, follow.arm]))

    def improve(search: _Search) -> _Search:
        # Newton's step for log(expected / observed), or bisection if that would leave the bracket.
        offset = search.offset
        mean, information = jax.lax.stop_gradient(expected_at(offset))
        gap = jnp.log(jnp.where(free, ratio(jax.lax.stop_gradient(observed), mean), 1))
        low = jnp.where(gap > 0, offset, search.low)
        high = jnp.where(gap < 0, offset, search.high)
        newton = offset + gap * ratio(mean, information)
        moved = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return _Search(moved, low, high, jnp.abs(moved - offset).max(), search.steps + 1)

    def is_unfinished(search: _Search) -> Array:
        return (search.largest_move > _TOLERANCE) & (search.steps < _MOST_STEPS)

    far = jnp.full(observed.shape, _MOST_OFFSET)
    start = _Search(
        offset=0 * far, low=-far, high=far, largest_move=jnp.array(jnp.inf), steps=jnp.array(0)
    )
    offset = jax.lax.while_loop(is_unfinished, improve, start).offset
    # One more Newton step polishes the root, and its derivative is the implicit function's.
    mean, information = expected_at(offset)
    offset += jnp.where(free, ratio(observed - mean, jax.lax.stop_gradient(information)), 0)
    fixed = jnp.round(base.hazards[:kinds, None])
    return jnp.where(free[:, None], scaled(hazards, jnp.exp(offset)[:, None]), fixed)


def lasting(hazards: Float[Array, "... intervals"]) -> Array:
    """Survival to the start of each interval k: prod_{j < k} (1 - h_j)."""

    def advance(survival: Array, hazard: Array) -> tuple[Array, Array]:
        return survival * (1 - hazard), survival

    by_interval = jnp.moveaxis(hazards, -1, 0)
    _, survival = jax.lax.scan(advance, jnp.ones_like(by_interval[0]), by_interval)
    return jnp.moveaxis(survival, 0, -1)


def any_cause(hazards: Array | list[Array]) -> Float[Array, "people arms intervals"]:
    """The all-cause hazard, 1 - prod_c (1 - h_c)."""
    return 1 - product(1 - hazard for hazard in hazards)


def unopposed(base: Baseline, hazards: Array | list[Array], cause: int) -> Array:
    """The probability that, within an interval, none of these kinds comes before a `cause` would.

    It is prod_{k != c} (1 - earlier[k, c] h_k).
    """
    return product(
        1 - base.earlier[kind, cause][None] * hazard
        for kind, hazard in enumerate(hazards)
        if kind != cause
    )


def exits(base: Baseline, hazards: Array | list[Array]) -> list[Array]:
    """The cause-specific hazards: h_c times `unopposed`, scaled to sum to the all-cause hazard."""
    if len(hazards) == 1:
        return [hazards[0]]
    first = [hazard * unopposed(base, hazards, cause) for cause, hazard in enumerate(hazards)]
    # With two causes these add up already.
    whole = 1 if len(first) == 2 else ratio(any_cause(hazards), total(first))
    return [whole * share for share in first]


def incidence(base: Baseline, hazards: Array) -> list[Array]:
    """By cause, the increments of each person's cumulative incidence: survival times `exits`."""
    survival = lasting(any_cause(hazards))
    return [survival * probability for probability in exits(base, hazards)]


def entered(follow: FollowUp, base: Baseline, hazards: Array) -> Float[Array, " people"]:
    """Each person's survival to their own entry, prod (1 - passed h), with a floor."""
    if base.passed is None:
        return jnp.ones(len(follow.arm))
    escaped = 1 - base.passed[: len(hazards)] * follow.own(hazards)
    survival = jnp.exp(jnp.log(escaped + 1e-30).sum(axis=(0, 2)))
    return jnp.maximum(survival, follow.defaults.least_entry_survival)


def masses_of(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """The covariates' law, w / S(entry | x) normalised.

    A late entrant also stands for those like them who had an event before they could enter.
    """
    masses = weights / entered(follow, base, hazards)
    return masses / masses.sum()


def risks_of(base: Baseline, masses: Array, hazards: Array) -> Risks:
    """The g-formula: each person's `incidence`, averaged over the covariates' law."""
    means = [jnp.tensordot(masses, risk, 1) for risk in incidence(base, hazards)]
    return Risks(jnp.stack(means, axis=1), base.shares)


def jumps_of(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    return risks_of(base, masses_of(follow, base, weights, hazards), hazards).jumps(follow)
