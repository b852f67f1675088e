"""The errors of an estimand of a `Density`, with no hand-derived influence function."""

import dataclasses
import functools
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._defaults import Defaults
from ..flow import AbstractFactor, Density, Sample, compiled_quickly, factors_of
from ._debias import Debiased, density_of
from ._delta_method import Gradient, centred, first_entry, gradient_in_laws, regression_terms
from ._estimands import (
    ATC,
    ATE,
    ATO,
    ATT,
    AbstractContrast,
    AbstractEstimand,
    ArmMean,
    Estimand,
    OddsRatio,
    RiskRatio,
)
from ._flows import Laws
from ._small_counts import arm_terms
from ._traits import is_function_of_means


@final
class Influence(eqx.Module):
    """An estimate of k values, and what each row adds to its error.

    Attributes:
        value: The estimand at the debiased density, flattened.
        contributions: Each row's part of the error, by the flow's own weights. Sum them within
            clusters for a cluster-robust variance.
        efficient: Each row's part of P_n phi, where phi is the efficient influence function.
        allowance: One more term of the error for each arm, which is 0 unless it has few events.

    Examples:
        >>> found = inference.influence(inference.debias(initial, sample, rank=8), kdpe.ATE())
        >>> found.contributions.shape
        (1, 60)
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
        return jnp.abs(self.efficient.sum(axis=-1)) <= Defaults.unsolved_score * spread


def differentiate(estimand: Estimand, density: Density) -> tuple[Array, Gradient]:
    """The estimand's value, and the gradient of each of its entries."""
    factors = factors_of(density)
    masses = {factor.name: factor.masses(density) for factor in factors}
    laws = Laws(density.weights, masses, {"outcome": density.outcome_nodes})
    return gradient_in_laws(lambda moved: estimand(density_of(moved, density)), laws)


def differentiate_built_in(estimand: AbstractEstimand, density: Density) -> tuple[Array, Gradient]:
    """For one that names its arms by position. The gradient has no axis of entries.

    All functions of means share one program.
    """
    if isinstance(estimand, ArmMean):
        arms = [estimand.level] * 2
    elif isinstance(estimand, AbstractContrast) and is_function_of_means(estimand):
        arms = [estimand.control, estimand.treated]
    else:
        return _differentiate(estimand, density)
    kind = next(k for k, one in enumerate(_OF_MEANS) if type(one) is type(estimand))
    return _differentiate_means(np.asarray(kind), np.asarray(arms), density)


@compiled_quickly
def _differentiate(estimand: Estimand, density: Density) -> tuple[Array, Gradient]:
    value, gradient = differentiate(estimand, density)
    return value, first_entry(gradient)


_OF_MEANS = (ArmMean(1), ATE(), ATT(), ATC(), ATO(), RiskRatio(), OddsRatio())


@compiled_quickly
def _differentiate_means(
    kind: ArrayLike, arms: ArrayLike, density: Density
) -> tuple[Array, Gradient]:
    def estimand(whole: Density) -> Array:
        pair = {"propensity": whole.propensity[:, arms], "outcome": whole.outcome[:, arms]}
        return jax.lax.switch(kind, _OF_MEANS, dataclasses.replace(whole, **pair, observed=None))

    value, gradient = differentiate(estimand, density)
    return value, first_entry(gradient)


def least_favourable(factor: AbstractFactor, density: Density, gradient: Gradient) -> Array:
    """A factor's part of the efficient influence function, at each of its nodes."""
    probability = density.weights[:, None] * jnp.maximum(
        factor.observation_probability(density), 1e-8
    )
    direction = centred(factor.masses(density), gradient.masses[factor.name])
    return direction / jnp.where(probability > 0, probability, jnp.inf)[..., None]


def at_observations(
    factor: AbstractFactor, density: Density, sample: Sample, values: Array
) -> Float[Array, " rows"]:
    in_group = values[jnp.arange(len(values)), factor.group(sample)]
    return (in_group * factor.locate(density, sample)).sum(axis=1)


def efficient_parts(density: Density, sample: Sample, gradient: Gradient) -> tuple[Array, Array]:
    """phi(O_i) for one entry: the gradient in the masses, projected on each factor.

    The first part is that of the covariates and the treatment, and the second the outcome's.
    """
    of_design = gradient.weights - density.weights @ gradient.weights
    of_outcome = jnp.zeros_like(of_design)
    for factor in factors_of(density):
        direction = least_favourable(factor, density, gradient)
        if factor.by_arm:
            of_outcome += at_observations(factor, density, sample, direction)
        else:
            of_design += at_observations(factor, density, sample, direction)
    return of_design, of_outcome


def efficient_influence(density: Density, sample: Sample, gradient: Gradient) -> Array:
    """phi(O_i), the efficient influence function of one entry."""
    of_design, of_outcome = efficient_parts(density, sample, gradient)
    return of_design + of_outcome


class DensityTerms(NamedTuple):
    """Of one entry. The first two add up to each row's part of its error.

    Attributes:
        covariates: From the laws of the covariates and of the treatment.
        regressions: From those of the outcome and of its missingness.
        efficient: Each row's part of P_n phi.
        small_counts: One more term for each arm.
        final_residuals: What the final residuals of the `regressions` count for.
    """

    covariates: Float[Array, "*k rows"]
    regressions: Float[Array, "*k rows"]
    efficient: Float[Array, "*k rows"]
    small_counts: Float[Array, "*k arms"]
    final_residuals: Float[Array, "*k rows"]


def density_terms(debiased: Debiased, gradient: Gradient) -> DensityTerms:
    density = debiased.density
    sample = debiased.sample
    in_outcome = dict(gradient.masses)
    in_propensity = {"propensity": in_outcome.pop("propensity")}
    of_outcome = regression_terms(debiased._flows, in_outcome)
    of_propensity = regression_terms(debiased._flows, in_propensity)
    of_covariates = sample.weights * (gradient.weights - density.weights @ gradient.weights)
    small_counts = jnp.zeros(density.propensity.shape[1])
    if (counts := debiased._small_counts) is not None:
        small_counts = arm_terms(counts, density.outcome_nodes, gradient.masses["outcome"])
    return DensityTerms(
        covariates=of_covariates + of_propensity.influence,
        regressions=jnp.asarray(of_outcome.influence),
        efficient=sample.weights * efficient_influence(density, sample, gradient),
        small_counts=small_counts,
        final_residuals=jnp.asarray(of_outcome.final_residuals),
    )


@compiled_quickly
def _terms_by_entry(debiased: Debiased, gradient: Gradient) -> DensityTerms:
    return jax.lax.map(functools.partial(density_terms, debiased), gradient)


def influence(debiased: Debiased, estimand: Estimand) -> Influence:
    """Read any differentiable function of the density, scalar or array, with its error.

    Examples:
        >>> found = inference.influence(inference.debias(initial, sample, rank=8), kdpe.ATE())
        >>> print(f"{found.value[0]:.2f} (SE {found.se[0]:.2f})")
        0.10 (SE 0.13)
    """
    value, gradient = differentiate(estimand, debiased.density)
    terms = _terms_by_entry(debiased, gradient)
    return Influence(
        value=value.reshape(-1),
        contributions=terms.covariates + terms.regressions,
        efficient=terms.efficient,
        allowance=terms.small_counts,
    )
