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
