"""The small-count correction: what a variance gains where few events were seen, or none.

A variance made of residuals is near 0 there, though no events in m rows leave a risk of 3.7 / m in
the exact 95% interval (Clopper and Pearson, 1934). So in each cell of subjects, such as an arm, the
variance counts some events that might have been seen:

    added variance = imagined events x (design effect x one event's size x its typical weight)^2.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._defaults import Defaults
from .._support import array_module
from ..flow import Density, Outcome, Sample


def imagined_events(events: Any, rows: Any, design_effect: Any, defaults: Defaults) -> Any:
    """How many to add to the variance of a count of k `events` among m `rows`:

    3.5 (1 - k / (20 design effect)) (1 - 2 k / m),    while both factors are positive.
    """
    xp = array_module(events, rows, design_effect)
    too_few = xp.maximum(1 - events / design_effect / defaults.enough_events, 0)
    one_sided = xp.maximum(1 - 2 * events / rows, 0)
    return defaults.imagined_events * too_few * one_sided


def softened_inverse(probability: Any, mean_probability: Any, defaults: Defaults) -> Any:
    """The inverse-probability weight that an imagined event gets."""
    return 1 / (probability + defaults.weight_softening * mean_probability)


def typical_share(weights: Any) -> Any:
    """The share of the total that a row has, if it is drawn in proportion to its weight.

    That is one over Kish's effective size. The last axis is of rows.
    """
    return (weights**2).sum(axis=-1) / (weights.sum(axis=-1) ** 2 + 1e-300)


class SmallCount(NamedTuple):
    """Of a cell. An event is any outcome but the commoner extreme, such as a cost of 0.

    Attributes:
        usual: That extreme.
        event: A typical event's value, going by those of all cells.
        share: The root of the number of imagined events, times each one's share of the cell.
    """

    usual: Any
    event: Any
    share: Any


def small_count(
    *,
    outcome: Any,
    observed: Any,
    weights: Any,
    members: Any,
    inverse_weights: Any,
    design_effect: Any,
    defaults: Defaults,
    most_imagined: Any = math.inf,
) -> SmallCount:
    """The correction of one cell, whose `members` have an observed outcome and some weight.

    `inverse_weights` carry the cell to the population. With a first axis, each gives a `share`.
    """
    xp = array_module(outcome, weights, members, inverse_weights, design_effect)
    low = xp.min(outcome, where=members, initial=xp.inf)
    high = xp.max(outcome, where=members, initial=-xp.inf)
    above_low = xp.sum(members & (outcome != low))
    below_high = xp.sum(members & (outcome != high))
    usual = xp.where(above_low <= below_high, low, high)
    events = xp.minimum(above_low, below_high)
    imagined = imagined_events(events, xp.sum(members), design_effect, defaults)
    imagined = xp.minimum(imagined, most_imagined)

    # A subgroup with no events in any cell borrows their size from the rows outside it.
    is_event = observed & (outcome != usual)
    donors = xp.where(is_event, weights + 1e-30, 0)
    donors = donors / (donors.sum() + 1e-300)
    side = xp.where(donors @ (outcome - usual) < 0, -1, 1)
    size = xp.sqrt(donors @ (outcome - usual) ** 2)
    event = xp.where(is_event.any(), usual + side * size, 1 - usual)

    # Where events were oversampled, one that was not seen would have had their low weight.
    of_members = xp.where(members, weights, 0)
    of_events = xp.where(is_event, weights, 0)
    members_weight = typical_share(of_members) * of_members.sum()
    events_weight = typical_share(of_events) * of_events.sum()
    sampling = xp.where(events_weight > 0, events_weight / members_weight, 1)

    share = typical_share(xp.broadcast_to(of_members, inverse_weights.shape) * inverse_weights)
    return SmallCount(usual, event, xp.sqrt(imagined) * design_effect * sampling * share)


def arm_counts(
    initial: Density, sample: Sample, design_effect: ArrayLike, defaults: Defaults
) -> SmallCount:
    """Each arm is a cell. The fields have an entry an arm."""
    weights = sample.weights * sample.observed

    def of_arm(arm: Array, probability: Array) -> SmallCount:
        return small_count(
            outcome=sample.outcome,
            observed=sample.observed,
            weights=weights,
            members=(sample.treatment == arm) & (weights > 0),
            inverse_weights=softened_inverse(probability, sample.weights @ probability, defaults),
            design_effect=design_effect,
            defaults=defaults,
        )

    by_arm = Outcome().observation_probability(initial).T
    return jax.lax.stop_gradient(jax.vmap(of_arm)(jnp.arange(len(by_arm)), by_arm))


def arm_terms(
    counts: SmallCount, nodes: Array, gradient: Float[Array, "rows arms nodes"]
) -> Float[Array, " arms"]:
    """Each arm's added term, for an estimand with this `gradient` in the outcome's masses."""
    at = jax.vmap(jnp.interp, in_axes=(0, None, 0))
    in_arm = gradient.sum(axis=0)
    return counts.share * (at(counts.event, nodes, in_arm) - at(counts.usual, nodes, in_arm))
