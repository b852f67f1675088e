"""Who was at risk when, and each arm's curves with no covariates. Pure JAX.

Covariates act on one hazard an interval. Within an interval, events fall as they do in the arm's
own Aalen-Johansen curve, which also says how much of it a person who came or left was at risk
for. Of ties, the causes come in their order and censoring last.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._defaults import Defaults

_CERTAIN = 1 - 1e-7


@final
class FollowUp(eqx.Module):
    """Everyone's stay, as positions among the sorted `times`. Both kinds of row are padded.

    Attributes:
        kind: How it ended: by a cause, counting from 0; then by censoring; then by outlasting
            every event.
        entry: The first time at risk, or None if all were from the start.
        interval: That of each time.
        basis: The intervals' features of time, the constant first.
        marks: The intervals at which the kernel reads the learners' curves.
    """

    arm: Int[Array, " people"]
    kind: Int[Array, " people"]
    exit: Int[Array, " people"]
    entry: Int[Array, " people"] | None
    times: Float[Array, " times"]
    interval: Int[Array, " times"]
    basis: Float[Array, "intervals features"]
    marks: Int[Array, " marks"]
    arms: int = eqx.field(static=True)
    causes: int = eqx.field(static=True)
    defaults: Defaults = eqx.field(static=True)

    def counts(self, weights: Array) -> Float[Array, "arms kinds times"]:
        empty = jnp.zeros((self.arms, self.causes + 2, len(self.times)))
        return empty.at[self.arm, self.kind, self.exit].add(weights)

    def staying(self, weights: Array) -> Float[Array, "arms times"]:
        """The weight of those who are at risk at each time and do not leave at it."""
        change = jnp.zeros((self.arms, len(self.times))).at[self.arm, self.exit].add(weights)
        if self.entry is not None:
            change = change.at[self.arm, self.entry].add(-weights)
        # Summing from the end keeps the last few people's weights exact.
        later = jax.lax.cumsum(change, axis=1, reverse=True)[:, 1:]
        return jnp.maximum(jnp.pad(later, ((0, 0), (0, 1))), 0)

    def by_interval(self, values: Float[Array, "... times"]) -> Float[Array, "... intervals"]:
        return values @ jax.nn.one_hot(self.interval, len(self.basis))

    def own(self, values: Float[Array, "kinds people arms intervals"]) -> Array:
        """Each person's values in the arm that they were in."""
        mine = (self.arm[None, :, None] == arm for arm in range(self.arms))
        return total([jnp.where(rows, values[:, :, arm], 0) for arm, rows in enumerate(mine)])

    def by_arm(self, weights: Array, values: Float[Array, "kinds people intervals"]) -> Array:
        """Weighted sums, as kinds by arms by intervals."""
        members = jax.nn.one_hot(self.arm, self.arms) * weights[:, None]
        return jnp.einsum("ia,cik->cak", members, values)


class Baseline(NamedTuple):
    """Kinds are the causes, then censoring.

    Attributes:
        hazards: The chance of each kind within an interval, were there no other kind.
        events: 1 in the interval where a person had that kind.
        exposure: The trials that a person counts for, so that the `hazards` are the ratio of the
            weighted events to these. An event counts to the end of its interval.
        passed: The share of each interval's hazard that came before a person's entry.
        earlier: The chance that within an interval one kind would come before a given cause.
        shares: How an interval's risk of each cause is spread over its times.
    """

    hazards: Float[Array, "kinds arms intervals"]
    events: Float[Array, "kinds people intervals"]
    exposure: Float[Array, "kinds people intervals"]
    passed: Float[Array, "kinds people intervals"] | None
    earlier: Float[Array, "kinds causes arms intervals"]
    shares: Float[Array, "arms causes times"]

    @property
    def open(self) -> Bool[Array, "kinds arms intervals"]:
        """Elsewhere nobody had the event, or everybody did, and covariates have nothing to say."""
        return (self.hazards > 0) & (self.hazards < 1 - 2 * (1 - _CERTAIN))


def baseline(follow: FollowUp, weights: Float[Array, " people"]) -> Baseline:
    causes = follow.causes
    kinds = follow.causes + 1
    intervals = len(follow.basis)
    counts = follow.counts(weights).swapaxes(0, 1)
    at_risk = follow.staying(weights)[None] + jax.lax.cumsum(counts, axis=0, reverse=True)
    probability = jnp.minimum(ratio(counts, at_risk)[:kinds], _CERTAIN)
    step = -jnp.log1p(-probability)
    width = follow.by_interval(step)
    hazards = -jnp.expm1(-width)

    # Cumulative hazards since the start of each time's interval, before and after that time.
    start = (jnp.cumsum(width, axis=2) - width)[..., follow.interval]
    before = jnp.cumsum(step, axis=2) - step - start
    after = before + step
    gone, going = (ratio(-jnp.expm1(-c), hazards[..., follow.interval]) for c in (before, after))

    def spread(place: Array, part: Array) -> Array:
        """1 in the intervals before each person's time, and `part` in its own."""
        gap = jnp.arange(intervals)[None] - follow.interval[place][:, None]
        return jnp.where(gap[None] == 0, part[..., None], (gap < 0)[None] * 1.0)

    def trials(place: Array, share: Array) -> Array:
        hazard = hazards[:, follow.arm, follow.interval[place]]
        return ratio(share * (1 - hazard), 1 - share * hazard)

    order = jnp.arange(kinds)[:, None] - follow.kind[None]
    reached = jnp.where(order < 0, *(s[:, follow.arm, follow.exit] for s in (going, gone)))
    exposure = spread(follow.exit, jnp.where(order == 0, 1, trials(follow.exit, reached)))
    events = (order == 0)[..., None] * jax.nn.one_hot(follow.interval[follow.exit], intervals)[None]
    passed = None
    if follow.entry is not None:
        missed = gone[:, follow.arm, follow.entry]
        passed = spread(follow.entry, missed)
        exposure -= spread(follow.entry, trials(follow.entry, missed))

    tie = (jnp.arange(kinds)[:, None] - jnp.arange(causes)[None])[..., None, None]
    first = jnp.where(tie < 0, going[:, None], gone[:, None]) * (tie != 0)
    earlier = follow.by_interval(first * (going - gone)[None, :causes])
    alive = jnp.exp(-before[:causes].sum(axis=0)[None] - jnp.cumsum(step, axis=0) + step)
    jumps = (alive * probability)[:causes]
    shares = ratio(jumps, follow.by_interval(jumps)[..., follow.interval]).swapaxes(0, 1)
    return Baseline(hazards, events, exposure, passed, earlier, shares)


# Short axes are reduced term by term. Reductions, gathers and broadcasts along them are several
# times slower, above all in reverse mode.


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors, jnp.ones(()))


def ratio(top: Array, bottom: Array) -> Array:
    """0, with a gradient of 0, where there is nothing to divide by."""
    some = bottom > 1e-100
    return jnp.where(some, top / jnp.where(some, bottom, 1), 0)
