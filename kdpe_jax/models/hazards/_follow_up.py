"""Who was at risk when, and each arm's curves with no covariates. Pure JAX.

Covariates act on one hazard an interval. Within an interval, events fall as they do in the arm's
own curve (Aalen and Johansen, 1978), which also says how much of the interval a person who came
or left was at risk for. At tied times, the causes come in their order and censoring last.

In the formulas, for one arm and one kind of exit k, h is the hazard of an interval. F(t) is the
share of h that falls at or before a time t in that interval, and F(t-) the share strictly before.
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
    """Everyone's follow-up, as positions among the sorted `times`. People and times are padded.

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

    @property
    def ends(self) -> Int[Array, "ends people"]:
        """The interval of each person's exit, and then that of any entry."""
        times = [self.exit] if self.entry is None else [self.exit, self.entry]
        return self.interval[jnp.stack(times)]

    def counts(self, weights: Array) -> Float[Array, "arms kinds times"]:
        """The weight of those who leave at each time, by each `kind`."""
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
        return total(
            jnp.where(self.arm[None, :, None] == arm, values[:, :, arm], 0)
            for arm in range(self.arms)
        )

    def by_arm(self, weights: Array, values: Float[Array, "kinds people intervals"]) -> Array:
        """Weighted sums, as kinds by arms by intervals."""
        members = jax.nn.one_hot(self.arm, self.arms) * weights[:, None]
        return jnp.einsum("ia,cik->cak", members, values)


class Baseline(NamedTuple):
    """Kinds are the causes, then censoring.

    Attributes:
        hazards: The probability of each kind within an interval, were there no other kind.
        events: 1 in the interval where a person had that kind.
        exposure: The trials that a person counts for, so that the `hazards` are the ratio of the
            weighted events to these. An event counts to the end of its interval.
        fractions: The part of the `exposure` that depends on the weights: the trials in the
            interval of each of a person's `ends`, which at entry are taken away.
        passed: The share of each interval's hazard that came before a person's entry.
        earlier: The probability that one kind comes before a given cause, if both would come
            within the interval.
        shares: How an interval's risk of each cause is spread over its times.
    """

    hazards: Float[Array, "kinds arms intervals"]
    events: Float[Array, "kinds people intervals"]
    exposure: Float[Array, "kinds people intervals"]
    fractions: Float[Array, "ends kinds people"]
    passed: Float[Array, "kinds people intervals"] | None
    earlier: Float[Array, "kinds causes arms intervals"]
    shares: Float[Array, "arms causes times"]

    @property
    def open(self) -> Bool[Array, "kinds arms intervals"]:
        """Elsewhere nobody had the event, or everybody did, and covariates have nothing to say."""
        return (self.hazards > 0) & (self.hazards < 1 - 2 * (1 - _CERTAIN))


class _ProductLimit(NamedTuple):
    """Each kind's Kaplan-Meier curve, started afresh in each interval.

    Attributes:
        probability: p(t), of that kind of exit at a time, for someone at risk of it.
        increment: -log(1 - p(t)).
        cumulative: The sum of the increments since the interval began, without t's own.
        hazards: h.
        share_before: F(t-).
        share_through: F(t).
    """

    probability: Float[Array, "kinds arms times"]
    increment: Float[Array, "kinds arms times"]
    cumulative: Float[Array, "kinds arms times"]
    hazards: Float[Array, "kinds arms intervals"]
    share_before: Float[Array, "kinds arms times"]
    share_through: Float[Array, "kinds arms times"]


def baseline(follow: FollowUp, weights: Float[Array, " people"]) -> Baseline:
    """The arms' hazards with no covariates, and each person's events and exposure under them."""
    curve = _product_limit(follow, weights)
    fractions = [_last_trials(follow, curve)]
    exposure = _up_to(follow, follow.exit, fractions[0])
    passed = None
    if follow.entry is not None:
        # Delayed entry takes away the exposure of someone who had left just before that time.
        missed = curve.share_before[:, follow.arm, follow.entry]
        passed = _up_to(follow, follow.entry, missed)
        before_entry = _trials(follow, curve, follow.entry, missed)
        exposure -= _up_to(follow, follow.entry, before_entry)
        fractions.append(-before_entry)
    return Baseline(
        hazards=curve.hazards,
        events=_events(follow),
        exposure=exposure,
        fractions=jnp.stack(fractions),
        passed=passed,
        earlier=_comes_earlier(follow, curve),
        shares=_incidence_shares(follow, curve),
    )


def _exit_probability(follow: FollowUp, weights: Array) -> Float[Array, "kinds arms times"]:
    """p_k(t) = d_k(t) / Y_k(t), where d_k is the weight that leaves by kind k.

    The risk set settles ties: Y_k(t) is the weight that stays past t, plus sum_{j >= k} d_j(t).
    """
    counts = follow.counts(weights).swapaxes(0, 1)
    at_risk = follow.staying(weights)[None] + jax.lax.cumsum(counts, axis=0, reverse=True)
    # Outlasting every event has no hazard, and a certain exit would have an infinite logarithm.
    return jnp.minimum(ratio(counts, at_risk)[: follow.causes + 1], _CERTAIN)


def _product_limit(follow: FollowUp, weights: Array) -> _ProductLimit:
    """h = 1 - prod_s (1 - p(s)) and F(t) = (1 - prod_{s <= t} (1 - p(s))) / h, in each interval."""
    probability = _exit_probability(follow, weights)
    increment = -jnp.log1p(-probability)
    over_interval = follow.by_interval(increment)
    hazards = -jnp.expm1(-over_interval)

    at_start = (jnp.cumsum(over_interval, axis=2) - over_interval)[..., follow.interval]
    cumulative = jnp.cumsum(increment, axis=2) - increment - at_start
    hazard_at_time = hazards[..., follow.interval]
    return _ProductLimit(
        probability=probability,
        increment=increment,
        cumulative=cumulative,
        hazards=hazards,
        share_before=ratio(-jnp.expm1(-cumulative), hazard_at_time),
        share_through=ratio(-jnp.expm1(-(cumulative + increment)), hazard_at_time),
    )


def _events(follow: FollowUp) -> Float[Array, "kinds people intervals"]:
    is_own_kind = jnp.arange(follow.causes + 1)[:, None] == follow.kind[None]
    in_interval = jax.nn.one_hot(follow.interval[follow.exit], len(follow.basis))
    return is_own_kind[..., None] * in_interval[None]


def _last_trials(follow: FollowUp, curve: _ProductLimit) -> Float[Array, "kinds people"]:
    """A person has one trial for each interval that they completed, and these for the last.

    The kind that they left by gets a whole trial. Any other gets the `_trials` of F(exit) if it
    comes before theirs at a tie, and of F(exit-) if it comes after.
    """
    kinds = jnp.arange(follow.causes + 1)[:, None]
    share = jnp.where(
        kinds < follow.kind[None],
        curve.share_through[:, follow.arm, follow.exit],
        curve.share_before[:, follow.arm, follow.exit],
    )
    return jnp.where(kinds == follow.kind[None], 1, _trials(follow, curve, follow.exit, share))


def _trials(
    follow: FollowUp,
    curve: _ProductLimit,
    time: Int[Array, " people"],
    share: Float[Array, "kinds people"],
) -> Float[Array, "kinds people"]:
    """What it counts for to be at risk for a `share` s of an interval: s (1 - h) / (1 - s h).

    The person would have had the event in the rest of it with probability
    r = h (1 - s) / (1 - s h). The product-limit estimate is self-consistent (Efron, 1967):
    h times the people at the start equals the events plus the sum of r. So h is the ratio of
    events to trials if the person counts for 1 - r / h.
    """
    hazard = curve.hazards[:, follow.arm, follow.interval[time]]
    return ratio(share * (1 - hazard), 1 - share * hazard)


def _up_to(
    follow: FollowUp, time: Int[Array, " people"], part: Float[Array, "kinds people"]
) -> Float[Array, "kinds people intervals"]:
    """1 in the intervals before each person's `time`, `part` in its own, and 0 in later ones."""
    gap = jnp.arange(len(follow.basis))[None] - follow.interval[time][:, None]
    return jnp.where(gap[None] == 0, part[..., None], (gap < 0)[None] * 1.0)


def _comes_earlier(
    follow: FollowUp, curve: _ProductLimit
) -> Float[Array, "kinds causes arms intervals"]:
    """For kind k and cause c: sum_t F_k(t-) dF_c(t), with F_k(t) if k wins ties, and 0 if k = c."""
    kinds = jnp.arange(follow.causes + 1)
    causes = jnp.arange(follow.causes)
    order = (kinds[:, None] - causes[None])[..., None, None]
    has_come = jnp.where(order < 0, curve.share_through[:, None], curve.share_before[:, None])
    cause_comes = (curve.share_through - curve.share_before)[None, : follow.causes]
    return follow.by_interval(has_come * (order != 0) * cause_comes)


def _incidence_shares(follow: FollowUp, curve: _ProductLimit) -> Float[Array, "arms causes times"]:
    """The Aalen-Johansen jumps S(t-) prod_{j < c} (1 - p_j(t)) p_c(t), over their interval's sum.

    S is survival from all causes since the interval began.
    """
    before_time = curve.cumulative[: follow.causes].sum(axis=0)[None]
    event_free = jnp.exp(-before_time - jnp.cumsum(curve.increment, axis=0) + curve.increment)
    jumps = (event_free * curve.probability)[: follow.causes]
    return ratio(jumps, follow.by_interval(jumps)[..., follow.interval]).swapaxes(0, 1)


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
