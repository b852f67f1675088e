"""Run the flow of every factor of a density."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float

from .._defaults import Defaults
from .._support import on_host
from ..flow import (
    AbstractKernel,
    Density,
    FeatureBlocks,
    Outcome,
    Regression,
    Sample,
    Solution,
    compiled_quickly,
    factor_regression,
    factors_of,
    sample_features,
    without_covariates,
)
from ._clever import factor_features, read_weights
from ._flows import Flows, Laws, run_flows
from ._kernel import default_kernel
from ._small_counts import SmallCount, arm_counts


@final
class Debiased(eqx.Module):
    """The density after every factor's flow, from which `influence` reads any estimand.

    Attributes:
        density: The debiased density.
        sample: The observations.

    Examples:
        >>> list(inference.debias(initial, sample, rank=8).solutions)
        ['outcome', 'propensity']
    """

    density: Density
    sample: Sample
    _flows: Flows
    _small_counts: SmallCount | None

    @property
    def solutions(self) -> dict[str, Solution]:
        """How each flow went: "outcome", "propensity" and, if there is one, "missingness"."""
        solutions = self._flows.solutions.items()
        return {name: dataclasses.replace(end, density=self.density) for name, end in solutions}

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return self._flows.converged

    @property
    def rank(self) -> int:
        """The number of covariate features."""
        return self._flows.fits["outcome"].regression.records.features.rank

    @property
    def trace_error(self) -> Float[Array, ""]:
        """The share of the kernel's trace that they leave out."""
        return self._flows.fits["outcome"].regression.records.features.trace_error


def debias(
    initial: Density,
    sample: Sample,
    *,
    kernel: AbstractKernel | None = None,
    outcome: Outcome | None = None,
    rank: int = Defaults.rank,
    kernel_weights: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> Debiased:
    """Run the conditional flow of the outcome, the propensity and any missingness.

    Beside `kernel`, the outcome's flow has features made from the propensity in `initial`.

    Args:
        initial: A density with X on the sample's rows.
        sample: The observations.
        kernel: A kernel on the covariates. Default `default_kernel(sample)`.
        outcome: The outcome's features. The default, y alone, debiases functions of means only.
        rank: The number of covariate features.
        kernel_weights: The weights of the outcome kernel's parts, as in `kdpe_jax.fit`.
        **options: Passed to `kdpe_jax.flow.solve`: `stop`, `solver`, `tolerance` and the rest.

    Examples:
        >>> debiased = inference.debias(initial, sample, rank=8)
        >>> print(f"{kdpe.ATE()(debiased.density):.2f}")
        0.10
    """
    kernel = default_kernel(sample) if kernel is None else kernel
    shared = sample_features(sample, kernel, arms=initial.propensity.shape[1], rank=rank)
    defaults = Defaults()
    features = factor_features(shared, initial, sample, read_weights(kernel_weights), defaults)
    regressions = factor_regressions(initial, sample, features, outcome)
    flows = run_flows(regressions, options, defaults=defaults)
    return as_debiased(initial, sample, flows, defaults=defaults)


def factor_regressions(
    initial: Density, sample: Sample, features: Mapping[str, FeatureBlocks], outcome: Outcome | None
) -> dict[str, Regression]:
    """A regression for each factor of a density, none of them another's source."""
    initial, sample = without_covariates(initial, sample)
    return {
        factor.name: factor_regression(initial, sample, features[factor.name], factor)
        for factor in factors_of(initial, outcome)
    }


def density_of(laws: Laws, like: Density) -> Density:
    """`like`, with the weights of the `laws` and with the factors that they hold."""
    density = eqx.tree_at(
        lambda d: (d.weights, d.outcome_nodes), like, replace=(laws.weights, laws.values["outcome"])
    )
    for factor in factors_of(like):
        if factor.name in laws.masses:
            density = factor.replace(density, laws.masses[factor.name])
    return density


def as_debiased(
    initial: Density,
    sample: Sample,
    flows: Flows,
    *,
    defaults: Defaults,
    design_effect: ArrayLike = 1.0,
) -> Debiased:
    # The covariates' kernel alone is release 0.1's, which had no small-count correction.
    corrects = flows.fits["outcome"].regression.records.features.clever is not None
    density, counts = _final_density_and_counts(
        flows.laws,
        initial,
        sample,
        design_effect=on_host(design_effect),
        corrects=corrects,
        defaults=defaults,
    )
    return Debiased(density, sample, flows, counts)


@compiled_quickly
def _final_density_and_counts(
    laws: Laws,
    initial: Density,
    sample: Sample,
    *,
    design_effect: ArrayLike,
    corrects: bool,
    defaults: Defaults,
) -> tuple[Density, SmallCount | None]:
    density = density_of(laws._replace(weights=initial.weights), initial)
    counts = arm_counts(initial, sample, design_effect, defaults) if corrects else None
    return density, counts
