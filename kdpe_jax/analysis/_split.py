"""The flows that follow one cross-fit, and what estimands read off them.

Call these inside `jax.enable_x64`.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..flow import Density, Outcome, Solution
from ..flow._design import Design
from ..flow._factors import SHAPE, factors_of
from ..inference import Debiased
from ..inference._debias import run_flows
from ..inference._estimands import Estimand, label
from ..inference._influence import Gradient, contributions, differentiate
from ._arrays import as_users_see, make_initial, make_sample
from ._data import Data
from ._predictions import Predictions


class Reading(NamedTuple):
    """An estimand on one split. Arrays other than `value` have one row for each of its entries.

    Attributes:
        reliance: How much each entry depends on the outcome's law in each row and arm.
        moved_by: The factors, and "weights", that it depends on.
        shape: Whether it was read from the density for functionals beyond means.
    """

    value: np.ndarray
    contributions: np.ndarray
    efficient: np.ndarray
    reliance: np.ndarray
    moved_by: frozenset[str]
    shape: bool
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

    def read(self, estimand: Estimand) -> Reading:
        debiased = self.means
        value, gradient = self.gradient(estimand, debiased)
        reliance, moved, linear = _inspect(gradient)
        shape = not self.data.two_values and not (linear and any(moved.values()))
        if shape:
            debiased = self.shape
            value, gradient = self.gradient(estimand, debiased)
            reliance, moved, _ = _inspect(gradient)
        parts = (*contributions(debiased, gradient), reliance)
        flow, efficient, reliance = (np.asarray(part)[:, : self.data.rows] for part in parts)
        moved_by = frozenset(name for name, moves in moved.items() if moves)
        converged = bool(debiased.converged)
        return Reading(np.asarray(value), flow, efficient, reliance, moved_by, shape, converged)


@jax.jit
def _inspect(gradient: Gradient) -> tuple[jax.Array, dict[str, jax.Array], jax.Array]:
    """An estimand is a function of means just when its gradient is linear along the even nodes."""
    slope = gradient.factors["outcome"]
    reliance = jnp.ptp(slope, axis=-1)
    bend = jnp.abs(jnp.diff(slope, 2)).max(axis=(1, 2, 3), initial=0)
    linear = jnp.all(bend <= 1e-9 * reliance.max(axis=(1, 2)) + 1e-13 * jnp.abs(slope).max())
    moved = jax.tree.map(
        lambda g: jnp.any(g != 0), {"weights": gradient.weights, **gradient.factors}
    )
    return reliance, moved, linear
