"""The two kinds of law that a regression may have on its nodes, each under an exponential tilt.

Rows come last, so that sums over the nodes vectorise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._density import log_mass


class Moments(NamedTuple):
    """Of the response in each row. `normaliser` is what the tilt added to the log-partition."""

    mean: Float[Array, "response size"]
    covariance: Float[Array, "response response size"]
    normaliser: Float[Array, " size"]


def log_odds(probabilities: Array) -> Array:
    return log_mass(probabilities) - log_mass(1 - probabilities)


def one_of(nodes: Float[Array, "nodes response"], logits: Float[Array, "nodes size"]) -> Moments:
    """The variable takes one node: a multinomial law, with masses softmax(logits).

    Before the tilt, `logits` were logarithms of masses, so the normaliser is logsumexp(logits).
    """
    peak = jax.lax.stop_gradient(logits.max(axis=0))
    masses = jnp.exp(logits - peak[None])
    total = masses.sum(axis=0)
    masses = masses / total[None]
    normaliser = peak + jnp.log(total)
    if nodes.shape[1] == 1:
        mean = (nodes * masses).sum(axis=0, keepdims=True)
        return Moments(mean, (masses * (nodes - mean) ** 2).sum(axis=0)[None, None], normaliser)
    # Raw moments are matrix products. They lose digits only if the initial fit is all but perfect.
    mean = nodes.T @ masses
    return Moments(mean, _squares(nodes, masses) - mean[:, None] * mean[None], normaliser)


def each_of(
    nodes: Float[Array, "nodes response"],
    initial: Float[Array, "nodes size"],
    logits: Float[Array, "nodes size"],
    exposure: Float[Array, "nodes size"],
) -> Moments:
    """Each node is `exposure` trials of an event, and the response sums the events' nodes.

    This is a discrete-time hazard h = expit(logits). With g a node's value and sums over nodes,
    the mean is sum exposure h g, and the covariance is sum exposure h (1 - h) g g'.
    """
    hazards = jax.nn.sigmoid(logits)
    expected = exposure * hazards
    normaliser = (exposure * (jax.nn.softplus(logits) - jax.nn.softplus(initial))).sum(axis=0)
    return Moments(nodes.T @ expected, _squares(nodes, expected * (1 - hazards)), normaliser)


def _squares(nodes: Array, masses: Array) -> Array:
    """In each row, the sum over the nodes g of mass times g g'."""
    return jnp.tensordot(nodes.T[:, None] * nodes.T[None], masses, axes=1)
