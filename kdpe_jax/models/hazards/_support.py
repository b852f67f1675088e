"""How many events and people an estimate rests on, and its small-count correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...inference import imagined_events, softened_inverse, typical_share, weighted_mean
from ._follow_up import ratio
from ._start import Start


class Support(NamedTuple):
    """What one number rests on, by arm.

    Attributes:
        horizon: The position of the last time that it reads with anyone at risk, or -1 for none.
        events: How many of the events that it reads were seen.
        small_counts: A further term of its error, for events that might have been seen.
    """

    horizon: Array
    events: Array
    small_counts: Array


def support(start: Start, jumps: Array, gradient: Array) -> Support:
    """For a `gradient` in the jumps. Arrays are arms by causes by times, or lack the causes.

    The correction is that of `inference.small_count`, with an arm for a cell. Only an event's size
    differs, since it depends on when the event comes.
    """
    follow = start.follow
    defaults = follow.defaults
    counted = (start.weights > 0) * 1.0
    counts = follow.counts(counted)[:, : follow.causes]
    at_risk = follow.staying(counted) + follow.counts(counted).sum(axis=1)
    is_read = gradient != 0
    events = (counts * is_read).sum(axis=(1, 2))
    position = jnp.arange(len(follow.times))[None] * (at_risk > 0)
    horizon = jnp.where(is_read.any(axis=1), position, -1).max(axis=1)

    in_arm = jax.nn.one_hot(follow.arm, follow.arms)
    people = counted @ in_arm
    mean_propensity = weighted_mean(start.weights, start.propensity)
    inverse_weights = softened_inverse(start.propensity, mean_propensity, defaults)
    share = typical_share((in_arm * start.weights[:, None] * inverse_weights).T)

    # An event moves one of those at risk from their own future to the present. As in Greenwood's
    # formula, that person stands for all who have not yet had one.
    worth = (gradient * jumps).sum(axis=1)
    future_worth = worth.sum(axis=1, keepdims=True) - worth.cumsum(axis=1)
    survival = 1 - jumps.sum(axis=1).cumsum(axis=1)
    moved = survival[:, None] * gradient - future_worth[:, None]
    size = is_read * moved * ratio((share * people)[:, None], at_risk)[:, None]

    # An unseen event would come when those of all arms do. Seen ones count by their squared sizes.
    timing = (counts.sum(axis=0, keepdims=True) + 1e-9) * (is_read & (at_risk > 0)[:, None])
    mean_size = ratio((timing * size).sum(axis=(1, 2)), timing.sum(axis=(1, 2)))
    squared_size = ratio((timing * size**2).sum(axis=(1, 2)), timing.sum(axis=(1, 2)))
    seen = jnp.minimum(events, ratio((counts * size**2).sum(axis=(1, 2)), squared_size))
    variance = imagined_events(seen, people, start.design_effect, defaults) * squared_size

    # For a risk of any cause, few people with no event are as thin as few events.
    arms = jnp.arange(follow.arms)
    survivors = (at_risk - counts.sum(axis=1))[arms, horizon]
    at_horizon = gradient[arms, :, horizon]
    survivor_size = share * jnp.abs(at_horizon * (at_horizon == gradient[..., 0])).min(axis=1)
    variance += imagined_events(survivors, people, start.design_effect, defaults) * survivor_size**2

    side = jnp.where(mean_size < 0, -1, 1)
    return Support(horizon, events, side * start.design_effect * jnp.sqrt(variance))
