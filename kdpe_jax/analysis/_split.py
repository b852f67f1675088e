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
from ..inference._debias import run_flows
from ..inference._estimands import Estimand, QuantileEffect, is_function_of_means, label
from ..inference._influence import Gradient, contributions, differentiate
from ._arrays import as_users_see, make_initial, make_sample
from ._data import Data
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
    reliance: np.ndarray
    moved_by: frozenset[str]
    shape: bool
    jumps: bool
    converged: bool


class Split:
    def __init__(
        self,
        data: Data,
        predictions: Predictions,
        design: Design,
        options: dict[str, Any],
        *,
        initial: Density | None = None,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        self.data, self.predictions, self.design, self.options = data, predictions, design, options
        self.sample = make_sample(data)
        if initial is None:
            initial = make_initial(data, self.sample, predictions, shape=False)
        self.initial = initial
        self.means = self._run(initial, None, solutions)

    def _run(
        self, initial: Density, outcome: Outcome | None, solutions: Mapping[str, Solution] | None
    ) -> Debiased:
        clustered = self.data.clusters is not None
        return run_flows(
            initial,
            self.sample,
            self.design,
            factors_of(initial, outcome),
            self.options,
            clustered=clustered,
            solutions=solutions,
        )

    @functools.cached_property
    def shape(self) -> Debiased:
        """The flow with features of the outcome's whole shape, run when first needed."""
        initial = make_initial(self.data, self.sample, self.predictions, shape=True)
        kept = {f.factor.name: f.solution for f in self.means._fits if f.factor.name != "outcome"}
        return self._run(initial, SHAPE, kept)

    @functools.cached_property
    def density(self) -> Density:
        """The density for means as users see it, in NumPy arrays that need no JAX setting."""
        return as_users_see(jax.tree.map(np.asarray, self.means.density), self.data)

    def gradient(self, estimand: Estimand, debiased: Debiased) -> tuple[Any, Gradient]:
        try:
            return differentiate(lambda d: estimand(as_users_see(d, self.data)), debiased.density)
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
        value, gradient = self.gradient(estimand, debiased)
        if shape := self._needs_shape(estimand, value):
            debiased = self.shape
            value, gradient = self.gradient(estimand, debiased)
        reliance, moved = _inspect(gradient)
        parts = (*contributions(debiased, gradient), reliance)
        flow, efficient, reliance = (np.asarray(part)[:, : self.data.rows] for part in parts)
        return Reading(
            value=np.asarray(value),
            contributions=flow,
            efficient=efficient,
            reliance=reliance,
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


@compiled
def _inspect(gradient: Gradient) -> tuple[jax.Array, dict[str, jax.Array]]:
    masses = {"weights": gradient.weights, **gradient.factors}
    moved = jax.tree.map(lambda slope: jnp.any(slope != 0), masses)
    return jnp.ptp(gradient.factors["outcome"], axis=-1), moved
