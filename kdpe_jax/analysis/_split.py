"""The flows that follow one cross-fit, and what estimands read off them.

Call these inside `computing()`.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..flow import Density, Outcome, Solution
from ..flow._compile import compiled
from ..flow._design import Design
from ..flow._factors import SHAPE, factors_of
from ..inference import Debiased
from ..inference._debias import Errors, run_flows
from ..inference._estimands import (
    Estimand,
    QuantileEffect,
    by_position,
    is_built_in,
    is_function_of_means,
    label,
)
from ..inference._influence import Gradient, differentiate, error_terms
from ..inference._learned import KernelWeights, designs_for
from ._arrays import as_users_see, make_initial, make_sample
from ._data import Data
from ._patterns import WeightError, weight_error
from ._predictions import Predictions
from ._shape import other_shape


class Reading(NamedTuple):
    """An estimand on one split. Arrays other than `value` have one row for each of its entries.

    Attributes:
        reliance: How much each entry depends on the outcome's law in each row and arm.
        moved_by: The factors, and "weights", that it depends on.
        shape: Whether it was read from the density for functionals beyond means.
        jumps: Whether it has a step between two nodes that have observations between them.
    """

    value: np.ndarray
    contributions: np.ndarray
    efficient: np.ndarray
    allowance: np.ndarray
    from_outcome: np.ndarray
    reliance: np.ndarray
    moved_by: frozenset[str]
    shape: bool
    jumps: bool
    converged: bool


class Recipe(NamedTuple):
    """What all of a fit's flows share.

    Attributes:
        design: The covariates' features.
        weights: Of the outcome kernel's parts. None in a fit saved by 0.1, which had only one.
        options: For `solve`.
        tuned: Whether the kernel was chosen on these rows.
    """

    design: Design
    weights: KernelWeights | None
    options: dict[str, Any]
    tuned: bool = False


class Split:
    def __init__(
        self,
        data: Data,
        predictions: Predictions,
        recipe: Recipe,
        *,
        initial: Density | None = None,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        self.data, self.predictions, self.recipe = data, predictions, recipe
        self.sample = make_sample(data)
        if initial is None:
            initial = make_initial(data, self.sample, predictions, shape=False)
        self.initial = initial
        self.designs = designs_for(recipe.design, initial, self.sample, recipe.weights)
        # A cluster's rows pull the fit together, and a tuned kernel was picked to fit these rows.
        # A row's own leverage undoes neither, but the cross-fitted residuals are free of both.
        self._errors: Errors = "final" if data.clusters is None and not recipe.tuned else "initial"
        self.means = self._run(initial, None, solutions, self._errors)

    def within(self, subgroup: Data) -> "Split":
        """The same predictions, with flows that solve a subgroup's own scores."""
        return Split(subgroup, self.predictions, self.recipe)

    def _run(
        self,
        initial: Density,
        outcome: Outcome | None,
        solutions: Mapping[str, Solution] | None,
        errors: Errors,
    ) -> Debiased:
        problem = initial, self.sample, self.designs, factors_of(initial, outcome)
        options, clump = self.recipe.options, self.data.design_effect
        return run_flows(*problem, options, errors=errors, clump=clump, solutions=solutions)

    @functools.cached_property
    def shape_initial(self) -> Density:
        """The initial fit for functionals beyond means."""
        return make_initial(self.data, self.sample, self.predictions, shape=True)

    @functools.cached_property
    def shape(self) -> Debiased:
        """The flow with features of the outcome's whole shape, run when first needed."""
        kept = {f.factor.name: f.solution for f in self.means._fits if f.factor.name != "outcome"}
        return self._run(self.shape_initial, SHAPE, kept, self._errors)

    def rerun_contributions(self, estimand: Estimand, shape: bool) -> np.ndarray:
        """Each row's part of the error that running the flows again would show, to first order."""
        solutions = {f.factor.name: f.solution for f in (self.shape if shape else self.means)._fits}
        start = (self.shape_initial, SHAPE) if shape else (self.initial, None)
        plain = self._run(*start, solutions, "rerun")
        terms = error_terms(plain, self.gradient(estimand, plain.density)[1])
        return np.asarray(terms.contributions)[:, : self.data.rows]

    @functools.cached_property
    def weight_error(self) -> WeightError:
        return weight_error(self.data, self.predictions.reach)

    @functools.cached_property
    def density(self) -> Density:
        """The density for means as users see it, in NumPy arrays that need no JAX setting."""
        return as_users_see(jax.tree.map(np.asarray, self.means.density), self.data)

    def gradient(self, estimand: Estimand, density: Density) -> tuple[Any, Gradient]:
        if is_built_in(estimand):
            # Ours need no labels or covariates, and give the padding's rows no weight. So one
            # program serves many tables, where each operation would be compiled for each size.
            return _differentiate(by_position(estimand, self.density), density)
        try:
            return differentiate(lambda d: estimand(as_users_see(d, self.data)), density)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                f"The estimand {label(estimand)} cannot be differentiated. Write it with "
                "jax.numpy in place of numpy, math or float()."
            ) from error

    def _needs_shape(self, estimand: Estimand, value: Any) -> bool:
        """A function of means has the same value under any law with those means."""
        if self.data.two_values or is_function_of_means(estimand):
            return False
        if isinstance(estimand, QuantileEffect):
            return True
        density = self.density
        ends = np.asarray(density.outcome_nodes)[[0, -1]]
        nodes, masses = other_shape(self.data, np.asarray(density.outcome_mean), ends)
        other = dataclasses.replace(density, outcome=masses, outcome_nodes=nodes)
        other = estimand(jax.tree.map(jnp.asarray, other))
        return not np.allclose(
            jnp.asarray(other), value, rtol=1e-9, atol=1e-12 * np.abs(value).max()
        )

    def read(self, estimand: Estimand) -> Reading:
        debiased = self.means
        value, gradient = self.gradient(estimand, debiased.density)
        if shape := self._needs_shape(estimand, value):
            debiased = self.shape
            value, gradient = self.gradient(estimand, debiased.density)
        reliance, moved = _inspect(gradient)
        terms, rows = jax.device_get(error_terms(debiased, gradient)), self.data.rows
        return Reading(
            value=np.asarray(value),
            contributions=np.asarray(terms.contributions)[:, :rows],
            efficient=np.asarray(terms.efficient)[:, :rows],
            allowance=np.asarray(terms.allowance),
            from_outcome=np.asarray(terms.from_outcome)[:, :rows],
            reliance=np.asarray(reliance)[:, :rows],
            moved_by=frozenset(name for name, moves in moved.items() if moves),
            shape=shape,
            jumps=shape and self._jumps(gradient),
            converged=bool(debiased.converged),
        )

    def _jumps(self, gradient: Gradient) -> bool:
        nodes = np.asarray(self.shape.density.outcome_nodes)
        steps = np.abs(np.diff(np.asarray(gradient.factors["outcome"].sum(axis=1))))
        beside = np.pad(steps, ((0, 0), (0, 0), (1, 1)))
        alone = steps > 1e9 * (beside[..., :-2] + beside[..., 2:])
        between = self.data.outcome[self.data.observed & ~np.isin(self.data.outcome, nodes)]
        gaps = np.searchsorted(nodes, between).clip(1, len(nodes) - 1) - 1
        return bool(alone[..., np.unique(gaps)].any())


_differentiate = compiled(differentiate)


@compiled
def _inspect(gradient: Gradient) -> tuple[jax.Array, dict[str, jax.Array]]:
    masses = {"weights": gradient.weights, **gradient.factors}
    moved = jax.tree.map(lambda slope: jnp.any(slope != 0), masses)
    return jnp.ptp(gradient.factors["outcome"], axis=-1), moved
