"""How many events and people an estimate rests on, and its allowance if they are few. Pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...inference import imagined_events
from ._follow_up import ratio
from ._start import Start


class Support(NamedTuple):
    """What one number rests on, by arm.

    Attributes:
        horizon: The position of the last time that it reads with anyone at risk, or -1 for none.
        events: How many of the events that it reads were seen.
        allowance: A further term of its error, for events that might have been seen.
    """

    horizon: Array
    events: Array
    allowance: Array


def support(start: Start, jumps: Array, slope: Array) -> Support:
    """For a gradient in the jumps. Few events, or few people left, make residuals too small."""
    follow = start.follow
    counted = (start.weights > 0) * 1.0
    arms = jnp.arange(len(jumps))
    counts = follow.counts(counted)[:, : follow.causes]
    read = slope != 0
    events = (counts * read).sum(axis=(1, 2))
    at_risk = follow.staying(counted) + follow.counts(counted).sum(axis=1)
    place = jnp.arange(len(follow.times))[None] * (at_risk > 0)
    horizon = jnp.where(read.any(axis=1), place, -1).max(axis=1)

    members = jax.nn.one_hot(follow.arm, follow.arms)
    carried = members * start.weights[:, None]
    carried /= start.propensity + 0.05 * (start.weights @ start.propensity)[None]
    person = (carried**2).sum(axis=0) / carried.sum(axis=0) ** 2
    rows = counted @ members
    # An event moves one of those at risk from their own future to the present.
    worth = (slope * jumps).sum(axis=1)
    future = worth.sum(axis=1, keepdims=True) - worth.cumsum(axis=1)
    moved = (1 - jumps.sum(axis=1).cumsum(axis=1))[:, None] * slope - future[:, None]
    size = read * moved * ratio((person * rows)[:, None], at_risk)[:, None]

    # An unseen one would come when those of all arms do.
    timing = (counts.sum(axis=0, keepdims=True) + 1e-9) * (read & (at_risk > 0)[:, None])
    mean, square = (ratio((timing * size**k).sum((1, 2)), timing.sum((1, 2))) for k in (1, 2))
    seen = jnp.minimum(events, ratio((counts * size**2).sum(axis=(1, 2)), square))
    variance = imagined_events(seen, rows, start.design_effect) * square
    # For a risk of any cause, few people with no event are as thin as few events.
    left = (at_risk - counts.sum(axis=1))[arms, horizon]
    last = slope[arms, :, horizon]
    last = jnp.abs(last * (last == slope[..., 0])).min(axis=1)
    variance += imagined_events(left, rows, start.design_effect) * (last * person) ** 2
    return Support(
        horizon, events, jnp.where(mean < 0, -1, 1) * start.design_effect * jnp.sqrt(variance)
    )
