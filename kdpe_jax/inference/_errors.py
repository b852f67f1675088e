"""Each subject's part of an estimate's error, by reverse mode along a chain."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._chain import Chain, Flows, LinkFit

# A solved score is a fraction of its standard error. Even one that the flow cannot see is about
# one standard error by chance, so only an excess over that is evidence of bias.
_UNSOLVED = 1.5


class Gradient(NamedTuple):
    """An estimand's derivatives in a chain's weights and masses, with a first axis of entries."""

    weights: Float[Array, "*entries subjects"]
    masses: dict[str, Float[Array, "..."]]


def chain_gradient(function: Callable[[Chain], ArrayLike], chain: Chain) -> tuple[Array, Gradient]:
    """The function's value, and the gradient of each of its entries."""

    def flat(at: Gradient) -> tuple[Array, Array]:
        value = jnp.asarray(function(chain._replace(weights=at.weights, masses=at.masses)), float)
        return value.reshape(-1), value

    gradient, value = jax.jacrev(flat, has_aux=True)(Gradient(chain.weights, chain.masses))
    return value, gradient


def first_entry(gradient: Gradient) -> Gradient:
    return jax.tree.map(lambda entries: entries[0], gradient)


def centred(masses: Array, slope: Array) -> Array:
    """A gradient in masses, less its mean under them: masses can only move among the nodes."""
    return slope - (masses * slope).sum(axis=-1, keepdims=True)


def tilt_gradient(
    masses: Array, nodes: Array, slope: Array
) -> Float[Array, "queries groups response"]:
    """A gradient in masses, as one in each query's tilt. Projecting that gives one in theta."""
    return (masses * centred(masses, slope)) @ nodes


def record_weights(fit: LinkFit, slope: Array) -> Float[Array, "records response"]:
    """What a unit of each record's residual adds to an estimand: f(O_i) . M grad_theta Psi.

    The gradient `slope` is projected at the queries, and the result is evaluated at the records.
    """
    link, count = fit.link, fit.matrix.shape[-1] // fit.nodes.shape[1]
    if link.exposure is None:
        in_tilt = tilt_gradient(fit.masses, fit.nodes, slope)
    else:
        in_tilt = (fit.masses * (1 - fit.masses) * slope) @ fit.nodes
    in_theta = link.queried.features.project(in_tilt, count)
    solved = (fit.matrix @ in_theta.reshape(len(in_theta), -1, 1)).reshape(in_theta.shape)
    return link.records.features.evaluate(solved)[jnp.arange(len(link.group)), link.group]


class ChainErrors(NamedTuple):
    """By subject, for one entry of an estimand.

    Attributes:
        contributions: Their part of the error.
        leftover: What each link's final residuals count for, which a finished flow sums to 0.
    """

    contributions: Float[Array, "*entries subjects"]
    leftover: dict[str, Float[Array, "*entries subjects"]]


def chain_errors(flows: Flows, gradient: Gradient, masses: Array | None = None) -> ChainErrors:
    """The estimate's error is, to first order, the sum of the `contributions`.

    A link's coefficients are off by M times the mean of its residuals' features. Where its
    response came from a source, an error in the source's masses is an error in that response. So
    the weights of its records are a gradient in those masses, and are added to the source's own
    before its turn comes.

    `masses` are the subjects' in the estimand, if they are not their weights in the flows.
    """
    fits, slopes, weights = flows.fits, dict(gradient.masses), flows.chain.weights
    centre = (weights if masses is None else masses) @ gradient.weights
    total, leftover = weights * (gradient.weights - centre), {}
    for name, fit in reversed(fits.items()):
        link, per_residual = fit.link, record_weights(fit, slopes[name])
        part = link.by_subject((per_residual * fit.residuals).sum(axis=1))
        total += part - weights * part.sum()
        leftover[name] = link.by_subject((per_residual * fit.leftover).sum(axis=1))
        if link.source is not None:
            source = fits[link.source.link]
            response = functools.partial(link.source.response, values=source.link.values)
            per_response = per_residual * (link.weights * link.at_risk / fit.scale)[:, None]
            slopes[link.source.link] += jax.vjp(response, source.masses)[1](per_response)[0]
    return ChainErrors(total, leftover)


def is_solved(score: ArrayLike, spread: ArrayLike) -> ArrayLike:
    """Whether P_n phi is near enough to 0, given its standard error."""
    return abs(cast(Array, score)) <= _UNSOLVED * spread
