"""Each subject's part of an estimate's error: the delta method, by reverse mode.

A regression's flow ends at coefficients theta that are off by M times the mean of its residuals'
features, where M = d theta / d m is the flow's response to its data. So for an estimand Psi,

    record i adds   w_i r_i f(O_i) . M grad_theta Psi,

with w_i its weight and r_i its residual. The factor f . M grad Psi is the flow's own estimate of
the Riesz representer, which is why no influence function has to be derived.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support import array_module
from ..flow import Source, compiled_quickly
from ._flows import Flows, Laws, RegressionFit


class Gradient(NamedTuple):
    """An estimand's derivatives in the subjects' weights, and in each regression's masses."""

    weights: Float[Array, "*entries subjects"]
    masses: dict[str, Float[Array, "..."]]


def gradient_in_laws(function: Callable[[Laws], ArrayLike], laws: Laws) -> tuple[Array, Gradient]:
    """The function's value, and the gradient of each of its entries, along a first axis."""

    def flat(at: Gradient) -> tuple[Array, Array]:
        value = jnp.asarray(function(laws._replace(weights=at.weights, masses=at.masses)), float)
        return value.reshape(-1), value

    gradient, value = jax.jacrev(flat, has_aux=True)(Gradient(laws.weights, laws.masses))
    return value, gradient


def first_entry(gradient: Gradient) -> Gradient:
    return jax.tree.map(lambda entries: entries[0], gradient)


def from_weights(weights: Array, gradient: Array) -> Array:
    """Each subject's part of an error, from a gradient in their weights, which sum to 1.

    This is the infinitesimal jackknife (Jaeckel, 1972).
    """
    return weights * (gradient - weights @ gradient)


def centred(masses: Array, gradient: Array) -> Array:
    """A gradient in masses, less its mean under them: masses can only move among the nodes."""
    return gradient - (masses * gradient).sum(axis=-1, keepdims=True)


def tilt_gradient(
    masses: Array, nodes: Array, gradient: Array
) -> Float[Array, "queries groups response"]:
    """A gradient in masses, as one in each query's tilt. Projecting that gives one in theta."""
    return (masses * centred(masses, gradient)) @ nodes


def record_weights(fit: RegressionFit, gradient: Array) -> Float[Array, "records response"]:
    """What a unit of each record's residual adds to an estimand: f(O_i) . M grad_theta Psi.

    The `gradient` in the masses is projected at the queries, and then evaluated at the records.
    """
    regression = fit.regression
    if regression.exposure is None:
        in_tilt = tilt_gradient(fit.masses, fit.nodes, gradient)
    else:
        in_tilt = (fit.masses * (1 - fit.masses) * gradient) @ fit.nodes
    features = fit.matrix.shape[-1] // fit.nodes.shape[1]
    in_theta = regression.queried.features.project(in_tilt, features)
    solved = (fit.matrix @ in_theta.reshape(len(in_theta), -1, 1)).reshape(in_theta.shape)
    in_every_group = regression.records.features.evaluate(solved)
    return in_every_group[jnp.arange(len(regression.group)), regression.group]


class RegressionTerms(NamedTuple):
    """By subject, for one number.

    Attributes:
        influence: What the regressions add to its error.
        final_residuals: What their final residuals count for, which a finished flow sums to 0.
    """

    influence: Float[ArrayLike, " subjects"]
    final_residuals: Float[ArrayLike, " subjects"]


def regression_terms(flows: Flows, gradients: Mapping[str, Array]) -> RegressionTerms:
    """For a number with these `gradients` in some regressions' masses."""
    return _backwards(flows, gradients)[0]


def response_gradients(flows: Flows, gradients: Mapping[str, Array]) -> dict[str, Array]:
    """That number's gradient in each regression's response: w_i alpha(O_i) for record i, with alpha
    the flow's own Riesz representer.
    """
    return _backwards(flows, gradients)[1]


def _backwards(
    flows: Flows, gradients: Mapping[str, Array]
) -> tuple[RegressionTerms, dict[str, Array]]:
    """From the last regression to the first.

    Where a regression's response came from a source, an error in the source is an error in that
    response. So the weights of its records are a gradient in the source's masses, and are added to
    the source's own before its turn comes. Each turn is one program, so outside `jit` sequences of
    any length share two.
    """
    fits = flows.fits
    carriers = [fit.regression.carrier for fit in fits.values()]
    carried = {source.regression for source in carriers if source is not None}
    gradients = dict(gradients)
    # In a program, an array of NumPy's would be a constant that is kept for good.
    zeros = jax.device_put(array_module(flows.weights).zeros(flows.weights.shape))
    terms = RegressionTerms(zeros, zeros)
    in_responses = {}
    for name, fit in reversed(fits.items()):
        if name not in gradients:
            continue
        gradient = gradients.pop(name)
        terms, in_response = _added(terms, _alone(fit), gradient, np.asarray(name not in carried))
        in_responses[name] = in_response
        for source in fit.regression.sources:
            nameless = dataclasses.replace(source, regression="")
            earlier = _alone(fits[source.regression])
            pulled = _pulled(nameless, earlier, _alone(fit), gradient, in_response)
            own = gradients.get(source.regression)
            gradients[source.regression] = pulled if own is None else own + pulled
    return terms, in_responses


def _alone(fit: RegressionFit) -> RegressionFit:
    """A source's name is static, so without it regressions of one shape share a program."""
    return fit._replace(regression=dataclasses.replace(fit.regression, sources=()))


@compiled_quickly
def _added(
    terms: RegressionTerms, fit: RegressionFit, gradient: Array, leaves_queries: ArrayLike
) -> tuple[RegressionTerms, Array]:
    """The `terms` with one regression's added, and the gradient in its response.

    What only the clever covariates explain was put back into the residuals. Separate queries give
    it up in turn, so that it cancels between two policies that are nearly the same. A source whose
    correction is carried keeps it at its queries: its weights are of a law that the estimand itself
    depends on, and learning them adds to the error.
    """
    regression = fit.regression
    per_residual = record_weights(fit, gradient)
    own = regression.by_subject((per_residual * fit.residuals).sum(axis=1))
    if fit.restored_tilt.size:
        in_tilt = tilt_gradient(fit.masses, fit.nodes, gradient)
        given_up = regression.queries_by_subject((in_tilt * fit.restored_tilt).sum(axis=(1, 2)))
        own -= jnp.where(leaves_queries, given_up, 0)
    final = regression.by_subject((per_residual * fit.final_residuals).sum(axis=1))
    total = RegressionTerms(
        influence=terms.influence + own - regression.subject_weights * own.sum(),
        final_residuals=terms.final_residuals + final,
    )
    return total, per_residual * (regression.weights * regression.at_risk / fit.scale)[:, None]


@compiled_quickly
def _pulled(
    source: Source, earlier: RegressionFit, fit: RegressionFit, in_masses: Array, in_response: Array
) -> Array:
    """Gradients in a regression's masses and response, as one in those of the `earlier` source."""
    response = functools.partial(source.response, values=earlier.regression.values)
    (pulled,) = jax.vjp(response, earlier.masses)[1](in_response)
    if source.carry is None:
        return pulled
    # A start that is moved moves the masses, less what the flow takes back to fit the records.
    taken_back = jax.ops.segment_sum(in_response, source.queries, len(in_masses))
    net = (in_masses - taken_back[..., None] * fit.regression.values[None, None])[:, 0]
    in_log_odds = fit.masses[:, 0].prod(axis=1) * (net[:, 1] - net[:, 0])
    log_odds = functools.partial(source.carry.log_odds, weights=fit.regression.subject_weights)
    (through_start,) = jax.vjp(log_odds, earlier.masses)[1](in_log_odds)
    return pulled + through_start
