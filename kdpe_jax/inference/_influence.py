"""Standard errors by automatic differentiation, with no hand-derived influence function."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..flow import Density, Sample
from ..flow._compile import compiled
from ..flow._factors import AbstractFactor, factors_of
from ._debias import Debiased, FactorFit
from ._estimands import Estimand

# A solved score is a fraction of its standard error. Even one that the flow cannot see is about
# one standard error by chance, so only an excess over that is evidence of bias.
UNSOLVED = 1.5


class Gradient(NamedTuple):
    """An estimand's derivatives in a density's masses, laid out as each factor's table."""

    weights: Float[Array, "*values rows"]
    factors: dict[str, Float[Array, "..."]]


@final
class Influence(eqx.Module):
    """An estimate of k values, and what each row adds to its error.

    Attributes:
        value: The estimand at the debiased density, flattened.
        contributions: Each row's part of the error, by the flow's own weights. Sum them within
            clusters for a cluster-robust variance.
        efficient: Each row's part of P_n phi, where phi is the efficient influence function.
        allowance: One more term of the error for each arm, which is 0 unless it has few events.
    """

    value: Float[Array, " k"]
    contributions: Float[Array, "k rows"]
    efficient: Float[Array, "k rows"]
    allowance: Float[Array, "k arms"]

    @property
    def covariance(self) -> Float[Array, "*batch k k"]:
        return self.contributions @ self.contributions.mT + self.allowance @ self.allowance.mT

    @property
    def se(self) -> Float[Array, "*batch k"]:
        return jnp.linalg.norm(jnp.concatenate([self.contributions, self.allowance], -1), axis=-1)

    @property
    def score_solved(self) -> Bool[Array, "*batch k"]:
        """Whether |P_n phi| is within 1.5 of its own standard errors."""
        spread = jnp.linalg.norm(jnp.concatenate([self.efficient, self.allowance], -1), axis=-1)
        return jnp.abs(self.efficient.sum(axis=-1)) <= UNSOLVED * spread


def differentiate(estimand: Estimand, density: Density) -> tuple[Array, Gradient]:
    """The estimand's value, and the gradient of each of its entries."""
    factors = factors_of(density)

    def flat(masses: Gradient) -> tuple[Array, Array]:
        moved = eqx.tree_at(lambda d: d.weights, density, masses.weights)
        for factor in factors:
            moved = factor.replace(moved, masses.factors[factor.name])
        value = jnp.asarray(estimand(moved), float)
        return value.reshape(-1), value

    masses = Gradient(density.weights, {f.name: f.masses(density) for f in factors})
    gradient, value = jax.jacrev(flat, has_aux=True)(masses)
    return value, gradient


def centred(factor: AbstractFactor, density: Density, gradient: Gradient) -> Array:
    """One entry's gradient in a factor's masses, minus its conditional mean."""
    slope = gradient.factors[factor.name]
    return slope - (factor.masses(density) * slope).sum(axis=-1, keepdims=True)


def coefficient_gradient(
    factor: AbstractFactor, nodes: Array, density: Density, gradient: Gradient
) -> Float[Array, "rows groups response"]:
    """The estimand's derivative in each row's tilt; `Design.project` turns it into one in theta."""
    return (factor.masses(density) * centred(factor, density, gradient)) @ nodes


def least_favourable(factor: AbstractFactor, density: Density, gradient: Gradient) -> Array:
    """A factor's part of the efficient influence function, at each of its nodes."""
    chance = density.weights[:, None] * jnp.maximum(factor.reach(density), 1e-8)
    return centred(factor, density, gradient) / jnp.where(chance > 0, chance, jnp.inf)[..., None]


def at_observations(
    factor: AbstractFactor, density: Density, sample: Sample, values: Array
) -> Float[Array, " rows"]:
    own = values[jnp.arange(len(values)), factor.group(sample)]
    return (own * factor.locate(density, sample)).sum(axis=1)


def efficient_influence(density: Density, sample: Sample, gradient: Gradient) -> Array:
    """phi(O_i) for one entry: the gradient in the masses, projected on each factor."""
    total = _covariate_term(density, gradient)
    for factor in factors_of(density):
        direction = least_favourable(factor, density, gradient)
        total += at_observations(factor, density, sample, direction)
    return total


def _covariate_term(density: Density, gradient: Gradient) -> Array:
    return gradient.weights - density.weights @ gradient.weights


def flow_weights(
    fit: FactorFit, density: Density, sample: Sample, gradient: Gradient
) -> Float[Array, "rows response"]:
    """What a unit of each row's residual adds to one entry: f(O_i) . M grad_theta Psi."""
    design, width = fit.design, fit.nodes.shape[1]
    slope = coefficient_gradient(fit.factor, fit.nodes, density, gradient)
    slope = design.project(slope, fit.sensitivity.shape[-1] // width)
    solved = (fit.sensitivity @ slope.reshape(len(slope), -1, 1)).reshape(slope.shape)
    return design.evaluate(solved)[jnp.arange(len(sample.weights)), fit.factor.group(sample)]


class Terms(NamedTuple):
    """The arrays of an `Influence`, and what each outcome's final residual counts for."""

    contributions: Float[Array, "*k rows"]
    efficient: Float[Array, "*k rows"]
    allowance: Float[Array, "*k arms"]
    from_outcome: Float[Array, "*k rows"]


@compiled
def error_terms(debiased: Debiased, gradient: Gradient) -> Terms:
    """One compiled program serves every estimand."""
    density, sample, few = debiased.density, debiased.sample, debiased._few_events

    def one(gradient: Gradient) -> Terms:
        weights = [flow_weights(fit, density, sample, gradient) for fit in debiased._fits]
        total = sample.weights * _covariate_term(density, gradient)
        for fit, own in zip(debiased._fits, weights, strict=True):
            part = (own * fit.residuals).sum(axis=1)
            total += part - sample.weights * part.sum()
        allowance = jnp.zeros(density.propensity.shape[1])
        if few is not None:
            allowance = few.allowance(density.outcome_nodes, gradient.factors["outcome"])
        efficient = sample.weights * efficient_influence(density, sample, gradient)
        return Terms(
            total, efficient, allowance, (weights[0] * debiased._fits[0].leftover).sum(axis=1)
        )

    return jax.lax.map(one, gradient)


def influence(debiased: Debiased, estimand: Estimand) -> Influence:
    """Read any differentiable function of the density, scalar or array, with its error."""
    value, gradient = differentiate(estimand, debiased.density)
    terms = error_terms(debiased, gradient)
    return Influence(value.reshape(-1), terms.contributions, terms.efficient, terms.allowance)
