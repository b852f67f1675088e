"""What an interval must allow for when an arm has seen few events, or none.

A variance made of residuals is near 0 there, though no events in m rows leaves a risk of 3.7 / m
in the exact 95% interval. So the variance counts some events that might have been seen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..flow import Density, Outcome, Sample, compiled_quickly

# 1.96 sqrt(3.5) is the exact upper limit of a count of 0. They fade out by this many events.
_IMAGINED = 3.5
_ENOUGH = 20


class FewEvents(NamedTuple):
    """By arm. An event is any outcome other than a lowest or highest value that most rows have.

    Attributes:
        usual: That value.
        event: A typical event's value, going by those of all arms.
        share: The root of the number of imagined events, times each one's share of the arm.
    """

    usual: Float[Array, " arms"]
    event: Float[Array, " arms"]
    share: Float[Array, " arms"]

    def allowance(self, nodes: Array, slope: Float[Array, "rows arms nodes"]) -> Array:
        """Each arm's added error, for an estimand with this `slope` in the outcome's masses."""
        at = jax.vmap(jnp.interp, (0, None, 0))
        total = slope.sum(axis=0)
        return self.share * (at(self.event, nodes, total) - at(self.usual, nodes, total))


def imagined_events(events: ArrayLike, rows: ArrayLike, design_effect: ArrayLike) -> Array:
    """How many to add to the variance of a count of `events` among `rows`."""
    events = jnp.asarray(events)
    fading = jnp.maximum(1 - events / design_effect / _ENOUGH, 0) * jnp.maximum(
        1 - 2 * events / rows, 0
    )
    return _IMAGINED * fading


@compiled_quickly
def few_events(initial: Density, sample: Sample, design_effect: ArrayLike) -> FewEvents:
    """`design_effect` is how many events come together: 1 unless the rows are clustered."""
    y = sample.outcome
    weights = sample.weights * sample.observed

    def of_arm(arm: Array, observation_probability: Array) -> FewEvents:
        members = (sample.treatment == arm) & (weights > 0)
        lowest = y.min(where=members, initial=jnp.inf)
        highest = y.max(where=members, initial=-jnp.inf)
        ends = jnp.stack([lowest, highest])
        others = (members[None] & (y[None] != ends[:, None])).sum(axis=1).astype(float)
        usual = ends[others.argmin()]
        events = others.min()
        rows = members.sum().astype(float)
        imagined = imagined_events(events, rows, design_effect)

        # A subgroup with no events in any arm borrows their size from the rows outside it.
        is_event = sample.observed & (y != usual)
        donors = jnp.where(is_event, weights + 1e-30, 0)
        mean, square = (donors @ (y - usual) ** k / (donors.sum() + 1e-300) for k in (1, 2))
        event = usual + jnp.where(mean < 0, -1, 1) * jnp.sqrt(square)
        event = jnp.where(is_event.any(), event, 1 - usual)

        # Where events were oversampled, one that was not seen would have had their low weight.
        in_arm = jnp.where(members, weights, 0)
        among_events = _typical(jnp.where(is_event, weights, 0))
        sampled = jnp.where(among_events > 0, among_events / _typical(in_arm), 1)
        carried = in_arm / (
            observation_probability + 0.05 * sample.weights @ observation_probability
        )
        each = design_effect * sampled * _typical(carried) / carried.sum()
        return FewEvents(usual, event, jnp.sqrt(imagined) * each)

    observation_probability = Outcome().observation_probability(initial)
    return jax.lax.stop_gradient(
        jax.vmap(of_arm)(jnp.arange(observation_probability.shape[1]), observation_probability.T)
    )


def _typical(weights: Array) -> Array:
    """The weight of a row drawn in proportion to its weight."""
    return weights @ weights / (weights.sum() + 1e-300)
