"""The links of (X, A, Y): the outcome, the propensity and any missingness.

Chain 0 debiases functions of means. Chain 1 has features of the outcome's whole shape.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ...estimation import AbstractRepeat, Recipe, Wording, differentiating, thin_outcomes
from ...flow import SHAPE, Density, FeatureBlocks, Regression, Solution
from ...inference import (
    Debiased,
    Estimand,
    Gradient,
    Laws,
    as_debiased,
    bounds_of,
    by_position,
    density_of,
    differentiate,
    differentiate_built_in,
    factor_features,
    factor_regressions,
    is_built_in,
    needs_shape,
)
from ...nuisance import Predictions, observation_probability_of
from ...tables import Outcomes
from ._density import (
    as_normal,
    as_users_see,
    make_initial,
    make_sample,
    mean_law,
    padded_density,
    require_grid_fits,
)
from ._diagnostics import poor_overlap
from ._estimands import undefined, usual_estimands
from ._evaluation import PointEvaluation, changes_with_shape, evaluate_density
from ._learners import Learners
from ._patterns import WeightError, weight_error
from ._warnings import bias_warnings, point_warnings
from ._wording import point_wording


@final
class PointRepeat(AbstractRepeat[Outcomes]):
    name = "point"
    data_type = Outcomes
    learners_type = Learners

    def __init__(
        self,
        data: Outcomes,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
        law: tuple[np.ndarray, np.ndarray, float] | None = None,
    ) -> None:
        """`law` is the outcome's initial nodes, masses and dispersion, if they were saved."""
        self.data = data
        self.sample = make_sample(data)
        self._means_only = recipe.compact and not data.two_values
        self.initial, self._dispersion = self._initial(predictions, law)
        self._features = self._features_for(self.initial, recipe)
        self._debiased: dict[int, Debiased] = {}
        super().__init__(data, predictions, recipe, solutions)

    def _initial(
        self, predictions: Predictions, law: tuple[np.ndarray, np.ndarray, float] | None = None
    ) -> tuple[Density, float]:
        """Chain 0's density, and its outcome's dispersion."""
        if law is None and not self._means_only:
            return make_initial(self.data, self.sample, predictions, shape=False), 1.0
        nodes, masses, dispersion = law or mean_law(self.data, predictions["outcome"])
        return padded_density(self.sample, predictions, nodes, masses), dispersion

    def _features_for(self, initial: Density, recipe: Recipe) -> dict[str, FeatureBlocks]:
        return factor_features(recipe.features["covariates"], initial, self.sample, recipe.weights)

    @functools.cached_property
    def shape_initial(self) -> Density:
        return make_initial(self.data, self.sample, self.predictions, shape=True)

    def start(self, detail: int) -> Density:
        return self.shape_initial if detail else self.initial

    def regressions(
        self, predictions: Predictions, weights: Array, detail: int
    ) -> dict[str, Regression]:
        initial = self.start(detail)
        features = self._features
        sample = self.sample
        dispersion = 1.0 if detail else self._dispersion
        if predictions is not self.predictions:
            # The outcome's grid comes from the original rows, so all replicates have one shape.
            if detail:
                initial = make_initial(self.data, sample, predictions, shape=True)
            else:
                initial, dispersion = self._initial(predictions)
            features = self._features_for(initial, self.recipe)
        if weights is not self.weights:
            initial, sample = (
                eqx.tree_at(lambda x: x.weights, x, weights) for x in (initial, sample)
            )
        regressions = factor_regressions(initial, sample, features, SHAPE if detail else None)
        spread = jax.device_put(np.asarray(dispersion, float))
        return regressions | {
            "outcome": dataclasses.replace(regressions["outcome"], dispersion=spread)
        }

    def shared_solutions(self, detail: int) -> dict[str, Solution]:
        return {name: end for name, end in self.flows().solutions.items() if name != "outcome"}

    def view(self, laws: Laws) -> Density:
        return as_users_see(density_of(laws, self.initial), self.data)

    @functools.cached_property
    def seen(self) -> Density:
        """In NumPy arrays, which need no JAX setting."""
        return as_users_see(jax.tree.map(np.asarray, self.debiased().density), self.data)

    @functools.cached_property
    def shown(self) -> Density:
        """`seen`, but a continuous outcome is on a grid even if two nodes carried its means."""
        if not self._means_only:
            return self.seen
        normal = as_normal(self.debiased().density, self.sample)
        return as_users_see(jax.tree.map(np.asarray, normal), self.data)

    def debiased(self, detail: int = 0) -> Debiased:
        if detail not in self._debiased:
            parts = self.start(detail), self.sample, self.flows(detail), self.data.design_effect
            self._debiased[detail] = as_debiased(*parts)
        return self._debiased[detail]

    def gradient(self, estimand: Estimand, laws: Laws) -> tuple[Array, Gradient]:
        return self.gradient_at(estimand, density_of(laws, self.initial))

    def gradient_at(self, estimand: Estimand, density: Density) -> tuple[Array, Gradient]:
        if is_built_in(estimand):
            # Ours need no labels or covariates, and give the padding's rows no weight. So one
            # program serves many tables, where each operation would be compiled for each size.
            return differentiate_built_in(by_position(estimand, self.seen), density)
        with differentiating(estimand):
            return differentiate(lambda d: estimand(as_users_see(d, self.data)), density)

    def evaluate(self, estimand: Estimand) -> PointEvaluation:
        shape = needs_shape(estimand, bool(self.data.two_values))
        if shape is None:
            require_grid_fits(self.data)
            shape = changes_with_shape(self.data, estimand, self.shown, self.seen)
        debiased = self.debiased(int(shape))
        found = self.gradient_at(estimand, debiased.density)
        return evaluate_density(self.data, debiased, *found, int(shape))

    def default_estimands(self) -> list[Estimand]:
        return usual_estimands(self.data, self.seen)

    def why_undefined(self, estimand: Estimand) -> str | None:
        return undefined(estimand, self.data, self.seen)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        # A fit saved by 0.1 keeps that release's intervals.
        known = self.data.two_values if self.recipe.weights is not None else None
        return bounds_of(estimand, *known) if known else super().bounds(estimand)

    @functools.cached_property
    def weight_error(self) -> WeightError:
        return weight_error(self.data, observation_probability_of(self.predictions))

    @classmethod
    def warnings(
        cls,
        estimand: Estimand,
        found: Sequence[PointEvaluation],
        repeats: Sequence[Self],
        unsolved: float,
    ) -> list[str]:
        first = repeats[0]
        score = float(first.flows().solutions["outcome"].score)
        errors = [repeat.weight_error for repeat in repeats]
        bias = bias_warnings(
            estimand, found, errors, first.data, unsolved, first.recipe.tuned, score
        )
        return point_warnings(estimand, found, [r.seen for r in repeats], first.data, bias)

    def traced(self, estimand: Estimand) -> str:
        return "outcome"

    def thin_data(self) -> list[str]:
        return thin_outcomes(self.data)

    def poor_overlap(self) -> list[str]:
        return poor_overlap(self.data, self.seen)

    def wording(self) -> Wording:
        return point_wording(self.data, self.recipe)

    def saved_arrays(self) -> dict[str, Any]:
        arrays = super().saved_arrays()
        arrays["outcome_mean"] = arrays.pop("outcome")
        arrays["outcome_nodes"] = self.initial.outcome_nodes
        arrays["outcome_dispersion"] = np.asarray(self._dispersion)
        return arrays | {"outcome_masses": np.asarray(self.initial.outcome)[: self.data.rows]}

    @classmethod
    def restored(
        cls, data: Outcomes, saved: Predictions, recipe: Recipe, solutions: Mapping[str, Solution]
    ) -> Self:
        arrays = dict(saved.arrays)
        dispersion = float(arrays.pop("outcome_dispersion", 1))
        law = arrays.pop("outcome_nodes"), arrays.pop("outcome_masses"), dispersion
        arrays = {"outcome": arrays.pop("outcome_mean")} | {
            name: arrays[name] for name in ("propensity", "observed") if name in arrays
        }
        return cls(data, Predictions(arrays, saved.scores), recipe, solutions, law)
