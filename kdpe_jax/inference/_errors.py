"""Each subject's part of an estimate's error, by reverse mode along a chain."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..flow import Source, compiled_quickly
from ._flows import Flows, Laws, RegressionFit

# A solved score is a fraction of its standard error. Even one that the flow cannot see is about
# one standard error by chance, so only an excess over that is evidence of bias.
_UNSOLVED = 1.5


class Gradient(NamedTuple):
    """An estimand's derivatives in a chain's weights and masses, with a first axis of entries."""

    weights: Float[Array, "*entries subjects"]
    masses: dict[str, Float[Array, "..."]]


def gradient_in_laws(function: Callable[[Laws], ArrayLike], laws: Laws) -> tuple[Array, Gradient]:
    """The function's value, and the gradient of each of its entries."""

    def flat(at: Gradient) -> tuple[Array, Array]:
        value = jnp.asarray(function(laws._replace(weights=at.weights, masses=at.masses)), float)
        return value.reshape(-1), value

    gradient, value = jax.jacrev(flat, has_aux=True)(Gradient(laws.weights, laws.masses))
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


def record_weights(fit: RegressionFit, slope: Array) -> Float[Array, "records response"]:
    """What a unit of each record's residual adds to an estimand: f(O_i) . M grad_theta Psi.

    The gradient `slope` is projected at the queries, and the result is evaluated at the records.
    """
    regression = fit.regression
    count = fit.matrix.shape[-1] // fit.nodes.shape[1]
    if regression.exposure is None:
        in_tilt = tilt_gradient(fit.masses, fit.nodes, slope)
    else:
        in_tilt = (fit.masses * (1 - fit.masses) * slope) @ fit.nodes
    in_theta = regression.queried.features.project(in_tilt, count)
    solved = (fit.matrix @ in_theta.reshape(len(in_theta), -1, 1)).reshape(in_theta.shape)
    return regression.records.features.evaluate(solved)[
        jnp.arange(len(regression.group)), regression.group
    ]


class InfluenceTerms(NamedTuple):
    """By subject, for one entry of an estimand.

    Attributes:
        contributions: Their part of the error.
        final_residuals: What each link's final residuals count for, which a finished flow sums to 0.
    """

    contributions: Float[Array, "*entries subjects"]
    final_residuals: dict[str, Float[Array, "*entries subjects"]]


def influence_terms(
    flows: Flows, gradient: Gradient, masses: Array | None = None
) -> InfluenceTerms:
    """The estimate's error is, to first order, the sum of the `contributions`.

    A link's coefficients are off by M times the mean of its residuals' features. Where its
    response came from a source, an error in the source's masses is an error in that response. So
    the weights of its records are a gradient in those masses, and are added to the source's own
    before its turn comes.

    `masses` are the subjects' in the estimand, if they are not their weights in the flows.
    """
    fits = flows.fits
    slopes = dict(gradient.masses)
    weights = flows.laws.weights
    centre = (weights if masses is None else masses) @ gradient.weights
    total = weights * (gradient.weights - centre)
    final_residuals = {}
    for name, fit in reversed(fits.items()):
        part, final_residuals[name], per_response = _link_errors(fit, slopes[name])
        total += part
        if (source := fit.regression.source) is not None:
            ends = fits[source.regression], fit
            slopes[source.regression] += _pulled(source, *ends, slopes[name], per_response)
    return InfluenceTerms(total, final_residuals)


def sequence_errors(
    fits: Mapping[str, RegressionFit], name: str, slope: Array, owners: np.ndarray
) -> np.ndarray:
    """What one link and its line of sources add to the error, given the `slope` in its masses.

    It is as in `influence_terms`, but the tilt that goes back into the residuals also leaves the
    queries, so that it cancels between two sequences that are nearly the same. A source that is
    carried keeps it there: its weights are of a law that the estimand itself depends on, and
    learning them adds to the error. `owners` are the subjects of the leading queries. It runs a
    link at a time, so any lengths share two programs.
    """
    weights = np.asarray(fits[name].regression.subject_weights)
    total = np.zeros(len(weights))
    leaves = True
    while True:
        source = fits[name].regression.source
        part, undone, per_response = _one_link_errors(_alone(fits[name]), slope)
        taken = leaves * np.bincount(owners, np.asarray(undone)[: len(owners)], len(weights))
        total += np.asarray(part) - taken + weights * taken.sum()
        if source is None:
            return total
        ends = _alone(fits[source.regression]), _alone(fits[name])
        name = source.regression
        nameless = dataclasses.replace(source, regression="")
        slope = _one_pulled(nameless, *ends, slope, per_response)
        leaves = source.carry is None


def _link_errors(fit: RegressionFit, slope: Array) -> tuple[Array, Array, Array]:
    """A link's contributions and leftover, and the gradient in its response."""
    regression = fit.regression
    per_residual = record_weights(fit, slope)
    part = regression.by_subject((per_residual * fit.residuals).sum(axis=1))
    return (
        part - regression.subject_weights * part.sum(),
        regression.by_subject((per_residual * fit.final_residuals).sum(axis=1)),
        per_residual * (regression.weights * regression.at_risk / fit.scale)[:, None],
    )


def _pulled(
    source: Source, first: RegressionFit, fit: RegressionFit, slope: Array, per_response: Array
) -> Array:
    """Gradients in a link's masses and response, as one in the masses of its source, `first`."""
    response = functools.partial(source.response, values=first.regression.values)
    pulled = jax.vjp(response, first.masses)[1](per_response)[0]
    if source.carry is None:
        return pulled
    # A start that is moved moves the masses, less what the flow takes back to fit the records.
    taken = jax.ops.segment_sum(per_response, source.queries, len(slope))
    net = (slope - taken[..., None] * fit.regression.values[None, None])[:, 0]
    in_odds = fit.masses[:, 0].prod(axis=1) * (net[:, 1] - net[:, 0])
    carried = functools.partial(source.carry.log_odds, weights=fit.regression.subject_weights)
    return pulled + jax.vjp(carried, first.masses)[1](in_odds)[0]


def _alone(fit: RegressionFit) -> RegressionFit:
    return fit._replace(regression=dataclasses.replace(fit.regression, source=None))


@compiled_quickly
def _one_link_errors(fit: RegressionFit, slope: Array) -> tuple[Array, Array, Array]:
    part, _, per_response = _link_errors(fit, slope)
    in_tilt = tilt_gradient(fit.masses, fit.nodes, slope)
    return part, (in_tilt * (fit.undone if fit.undone.size else 0)).sum(axis=(1, 2)), per_response


_one_pulled = compiled_quickly(_pulled)


def is_solved(score: ArrayLike, spread: ArrayLike) -> ArrayLike:
    """Whether P_n phi is near enough to 0, given its standard error."""
    return abs(cast(Array, score)) <= _UNSOLVED * spread
