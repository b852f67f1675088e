"""The factors of a `Density` as nuisance regressions."""

import dataclasses
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._base import Coefficients
from ._blocks import FeatureBlocks, sample_features
from ._compile import compiled_quickly
from ._density import Density
from ._factors import AbstractFactor, Outcome, Response
from ._kernels import AbstractKernel
from ._precision import require_float64
from ._regression import AbstractView, Regression, Rows
from ._regression_flow import AbstractRegressionFlow
from ._sample import Sample


@final
class _FactorView(AbstractView):
    initial: Density
    sample: Sample
    factor: AbstractFactor

    def density(self, masses: Array) -> Density:
        return self.factor.replace(self.initial, masses)


def factor_regression(
    initial: Density, sample: Sample, features: FeatureBlocks, factor: AbstractFactor
) -> Regression:
    """Each row is a subject, a record and a query."""
    view = _FactorView(initial, sample, factor)
    bare_initial, bare_sample = without_covariates(initial, sample)
    values, masses, response, group = _observations(bare_initial, bare_sample, factor)
    return Regression(
        values,
        response.at_nodes,
        Rows(features, masses),
        group,
        response.at_rows,
        response.included,
        sample.weights,
        view=view,
    )


def without_covariates(initial: Density, sample: Sample) -> tuple[Density, Sample]:
    """Leaving out the columns and labels lets tables of any width share one compiled program."""
    no_columns = sample.covariates[:, :0] if sample.covariates.shape[1] else sample.covariates
    bare = dataclasses.replace(initial, covariates=no_columns, levels=None, names=())
    return bare, eqx.tree_at(lambda s: s.covariates, sample, no_columns)


@compiled_quickly
def _observations(
    initial: Density, sample: Sample, factor: AbstractFactor
) -> tuple[Array, Array, Response, Array]:
    response = factor.response(initial, sample)
    arms = initial.propensity.shape[1]
    # An arm outside the density's range cannot raise under jit; the flow ends `not_finite`.
    valid = jnp.all((sample.treatment >= 0) & (sample.treatment < arms))
    response = response._replace(at_nodes=jnp.where(valid, response.at_nodes, jnp.nan))
    return factor.values(initial), factor.masses(initial), response, factor.group(sample)


@final
class ConditionalFlow(AbstractRegressionFlow):
    """The flow of one factor of the density, with features minus their conditional mean.

    The kernel is k(x, x') 1{a = a'} g(y) . g(y') / v0, where g are the factor's features and v0
    their mean squared initial residual. The log-likelihood rises at exactly the score.

    Args:
        initial: A density with X on the sample's rows.
        sample: The observations.
        kernel: The kernel k on the covariates.
        factor: `Outcome()`, `Propensity()` or `Missingness()`.
        rank: The number of features of k.

    Examples:
        >>> problem = flow.ConditionalFlow(initial, sample, flow.Gaussian(0.4), rank=8)
        >>> bool(flow.solve(problem).converged)
        True
    """

    factor: AbstractFactor

    def __init__(
        self,
        initial: Density,
        sample: Sample,
        kernel: AbstractKernel | FeatureBlocks,
        *,
        factor: AbstractFactor | None = None,
        rank: int = 128,
    ) -> None:
        require_float64((initial, sample))
        if len(initial.weights) != len(sample.weights):
            raise ValueError(
                f"The density has {len(initial.weights)} rows and the sample "
                f"{len(sample.weights)}. A conditional flow needs X on the sample's rows; for X "
                "on a quadrature grid use ProjectionFlow."
            )
        self.factor = Outcome() if factor is None else factor
        if not isinstance(kernel, FeatureBlocks):
            kernel = sample_features(sample, kernel, arms=initial.propensity.shape[1], rank=rank)
        self._start(factor_regression(initial, sample, kernel, self.factor))

    def direction(self, coefficients: Coefficients) -> Array:
        return self.factor.on_grid(super().direction(coefficients))
