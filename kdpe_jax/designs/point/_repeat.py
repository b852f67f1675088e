"""The links of (X, A, Y): the outcome, the propensity and any missingness.

Chain 0 debiases functions of means. Chain 1 has features of the outcome's whole shape.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ...estimation import AbstractRepeat, Recipe, Wording, differentiating
from ...flow import SHAPE, Density, FeatureBlocks, Link, Solution, compiled
from ...inference import (
    Chain,
    Debiased,
    Estimand,
    Gradient,
    as_debiased,
    bounds_of,
    by_position,
    density_of,
    differentiate,
    factor_features,
    factor_links,
    is_built_in,
    needs_shape,
)
from ...nuisance import Predictions
from ._cautions import bias_cautions, point_cautions
from ._data import PointData
from ._density import as_users_see, make_initial, make_sample, padded_density
from ._diagnostics import poor_overlap, thin_data
from ._estimands import undefined, usual_estimands
from ._evaluation import PointEvaluation, changes_with_shape, evaluate_density
from ._learners import Learners, reach_of
from ._patterns import WeightError, weight_error
from ._wording import point_wording


@final
class PointRepeat(AbstractRepeat[PointData]):
    name, data_type, learners_type, traced = "point", PointData, Learners, "outcome"

    def __init__(
        self,
        data: PointData,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
        law: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`law` is the outcome's initial nodes and masses, if they were saved."""
        self.sample = make_sample(data)
        if law is None:
            self.initial = make_initial(data, self.sample, predictions, shape=False)
        else:
            self.initial = padded_density(self.sample, predictions, *law)
        self._features = self._features_for(self.initial, recipe)
        self._debiased: dict[int, Debiased] = {}
        super().__init__(data, predictions, recipe, solutions)

    def _features_for(self, initial: Density, recipe: Recipe) -> dict[str, FeatureBlocks]:
        return factor_features(recipe.features["covariates"], initial, self.sample, recipe.weights)

    @functools.cached_property
    def shape_initial(self) -> Density:
        return make_initial(self.data, self.sample, self.predictions, shape=True)

    def start(self, detail: int) -> Density:
        return self.shape_initial if detail else self.initial

    def links(self, predictions: Predictions, weights: Array, detail: int) -> dict[str, Link]:
        initial, features, sample = self.start(detail), self._features, self.sample
        if predictions is not self.predictions:
            # The outcome's grid comes from the original rows, so all replicates have one shape.
            initial = make_initial(self.data, sample, predictions, shape=bool(detail))
            features = self._features_for(initial, self.recipe)
        if weights is not self.weights:
            initial, sample = (
                eqx.tree_at(lambda x: x.weights, x, weights) for x in (initial, sample)
            )
        return factor_links(initial, sample, features, SHAPE if detail else None)

    def shared_solutions(self, detail: int) -> dict[str, Solution]:
        return {name: end for name, end in self.flows().solutions.items() if name != "outcome"}

    def view(self, chain: Chain) -> Density:
        return as_users_see(density_of(chain, self.initial), self.data)

    @functools.cached_property
    def seen(self) -> Density:
        """In NumPy arrays, which need no JAX setting."""
        return as_users_see(jax.tree.map(np.asarray, self.debiased().density), self.data)

    def debiased(self, detail: int = 0) -> Debiased:
        if detail not in self._debiased:
            parts = self.start(detail), self.sample, self.flows(detail), self.data.design_effect
            self._debiased[detail] = as_debiased(*parts)
        return self._debiased[detail]

    def gradient(self, estimand: Estimand, chain: Chain) -> tuple[Array, Gradient]:
        return self.gradient_at(estimand, density_of(chain, self.initial))

    def gradient_at(self, estimand: Estimand, density: Density) -> tuple[Array, Gradient]:
        if is_built_in(estimand):
            # Ours need no labels or covariates, and give the padding's rows no weight. So one
            # program serves many tables, where each operation would be compiled for each size.
            return _differentiate(by_position(estimand, self.seen), density)
        with differentiating(estimand):
            return differentiate(lambda d: estimand(as_users_see(d, self.data)), density)

    def evaluate(self, estimand: Estimand) -> PointEvaluation:
        shape, found = needs_shape(estimand, bool(self.data.two_values)), None
        if not shape:
            found = self.gradient_at(estimand, self.debiased().density)
            shape = shape is None and changes_with_shape(self.data, self.seen, estimand, found[0])
        if shape or found is None:
            found = self.gradient_at(estimand, self.debiased(1).density)
        return evaluate_density(self.data, self.debiased(int(shape)), *found, int(shape))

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
        return weight_error(self.data, reach_of(self.predictions))

    @classmethod
    def cautions(
        cls,
        estimand: Estimand,
        found: Sequence[PointEvaluation],
        repeats: Sequence[Self],
        unsolved: float,
    ) -> list[str]:
        first = repeats[0]
        score = float(first.flows().solutions["outcome"].score)
        errors = [repeat.weight_error for repeat in repeats]
        bias = bias_cautions(
            estimand, found, errors, first.data, unsolved, first.recipe.tuned, score
        )
        return point_cautions(estimand, found, [r.seen for r in repeats], first.data, bias)

    def thin_data(self) -> list[str]:
        return thin_data(self.data)

    def poor_overlap(self) -> list[str]:
        return poor_overlap(self.data, self.seen)

    def wording(self) -> Wording:
        return point_wording(self.data, self.recipe)

    def saved_arrays(self) -> dict[str, Any]:
        arrays = super().saved_arrays()
        arrays["outcome_mean"], arrays["outcome_nodes"] = (
            arrays.pop("outcome"),
            self.initial.outcome_nodes,
        )
        return arrays | {"outcome_masses": np.asarray(self.initial.outcome)[: self.data.rows]}

    @classmethod
    def restored(
        cls, data: PointData, saved: Predictions, recipe: Recipe, solutions: Mapping[str, Solution]
    ) -> Self:
        arrays = dict(saved.arrays)
        law = arrays.pop("outcome_nodes"), arrays.pop("outcome_masses")
        arrays = {"outcome": arrays.pop("outcome_mean")} | {
            name: arrays[name] for name in ("propensity", "observed") if name in arrays
        }
        return cls(data, Predictions(arrays, saved.scores), recipe, solutions, law)


_differentiate = compiled(differentiate)
