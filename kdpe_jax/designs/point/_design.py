"""One treatment at one time. Its model is a density on a grid, and its estimands take a `Density`.

The plain model debiases functions of means. The detailed one debiases the outcome's whole law.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np

from ...estimation import (
    AbstractDesign,
    Evaluation,
    Fitted,
    Reading,
    WeightError,
    Wording,
    clipping,
    differentiating,
    thin_outcomes,
    weight_error,
)
from ...flow import Density, Sample
from ...inference import (
    ArmMeans,
    Estimand,
    OfOrder,
    OutcomeProbability,
    bounds_of,
    by_position,
    differentiate,
    differentiate_built_in,
    has_step,
    is_built_in,
    needs_shape,
)
from ...models import DensityModel
from ...nuisance import Predictions
from ...problems import padded_weights
from ...tables import Outcomes
from ._arm_means import ArmMeansDesign
from ._density import (
    as_normal,
    as_users_see,
    changes_with_shape,
    make_sample,
    on_a_grid,
    on_two_points,
    require_grid_fits,
    with_shape,
)
from ._estimands import undefined, usual_estimands
from ._learners import Learners, at_arm_means
from ._outcome_law import tied_values
from ._warnings import bias_warnings, point_warnings, poor_overlap
from ._wording import point_wording


@final
class PointDesign(AbstractDesign[Outcomes]):
    name = "point"
    data_type = Outcomes
    learners_type = Learners
    lendable = ("propensity",)
    _shown: Density | None = None

    @functools.cached_property
    def sample(self) -> Sample:
        return make_sample(self.data)

    @functools.cached_property
    def _own_start(self) -> tuple[Density, float]:
        return self._start(self.predictions.start)

    def _start(self, predictions: Predictions) -> tuple[Density, float]:
        """The density for means, and its outcome's dispersion."""
        if self.recipe.compact or self.data.two_values:
            return on_two_points(self.data, self.sample, predictions, self.recipe.defaults)
        return on_a_grid(self.data, self.sample, predictions), 1.0

    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> DensityModel:
        is_own = predictions is self.predictions.start
        initial, dispersion = self._own_start if is_own else self._start(predictions)
        sample = self.sample
        clever_from = initial, sample
        if weights is not self.data.weights:
            resampled = padded_weights(weights)
            initial = dataclasses.replace(initial, weights=resampled)
            sample = eqx.tree_at(lambda one: one.weights, sample, resampled)
        return DensityModel(
            initial=initial,
            sample=sample,
            dispersion=np.asarray(dispersion, float),
            design_effect=np.asarray(self._design_effect),
            clever_from=clever_from,
            has_shape=False,
            clip=clip,
            defaults=self.recipe.defaults,
        )

    @functools.cached_property
    def _design_effect(self) -> float:
        return self.data.design_effect

    def within(self, subgroup: Outcomes) -> Self:
        """With no covariates the flows would only approach a survey's own means in the domain."""
        if subgroup.covariates.used or subgroup.survey is None:
            return super().within(subgroup)
        return type(self)(subgroup, at_arm_means(subgroup, self.predictions), self.recipe)

    def needs_detail(self, estimand: Estimand, fit: Fitted) -> bool:
        if (known := needs_shape(estimand, bool(self.data.two_values))) is not None:
            return known
        require_grid_fits(self.data)
        return changes_with_shape(self.data, estimand, self.shown(fit), fit.view)

    def detailed(self, model: DensityModel, predictions: Predictions) -> DensityModel:
        """The outcome's grid comes from the original rows, so all resamples have one shape."""
        is_own = predictions is self.predictions.start
        initial = self._own_shape if is_own else with_shape(self.data, self.sample, predictions)
        initial = dataclasses.replace(initial, weights=model.initial.weights)
        return dataclasses.replace(model, initial=initial, dispersion=np.ones(()), has_shape=True)

    @functools.cached_property
    def _own_shape(self) -> Density:
        return with_shape(self.data, self.sample, self.predictions.start)

    @property
    def holds_out_effects(self) -> bool:
        return "outcome" in self.predictions.scores

    def of_effects(self) -> ArmMeansDesign:
        return ArmMeansDesign(self.data, self.predictions, self.recipe)

    def view(self, summary: Density) -> Density:
        return as_users_see(summary, self.data, self._tied_values)

    @functools.cached_property
    def _tied_values(self) -> np.ndarray | None:
        return tied_values(self.data)

    def shown(self, fit: Fitted) -> Density:
        """The fit's view, but a continuous outcome is on a grid even if two nodes carried it."""
        if self.data.two_values or not self.recipe.compact:
            return fit.view
        if self._shown is None:
            normal = as_normal(fit.estimation().summary, self.sample)
            self._shown = self.view(jax.tree.map(np.asarray, normal))
        return self._shown

    def read(self, estimand: Estimand, summary: Density) -> Reading:
        if is_built_in(estimand):
            # Ours need no labels or covariates, and give the padding's rows no weight. So one
            # program serves many tables, where each operation would be compiled for each size.
            if isinstance(estimand, OutcomeProbability):
                estimand = dataclasses.replace(estimand, value=self.data.score_of(estimand.value))
            labels = ArmMeans(self.data.levels, np.zeros(len(self.data.levels)))
            value, gradient = differentiate_built_in(by_position(estimand, labels), summary)
            return Reading(np.asarray(value), lambda: [gradient])
        with differentiating(estimand):
            found = differentiate(lambda density: estimand(self.view(density)), summary)
        value, stacked = jax.device_get(found)

        def entry(k: int) -> Any:
            return jax.device_put(jax.tree.map(lambda entries: entries[k], stacked))

        return Reading(np.asarray(value), lambda: map(entry, range(value.size)))

    def changes(
        self, estimand: Estimand, reading: Reading, own: Density, others: Sequence[Density]
    ) -> np.ndarray:
        """Each density has nodes of its own, so each is read."""
        moves = [np.ravel(self.read(estimand, other).value - reading.value) for other in others]
        return np.column_stack(moves)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return usual_estimands(self.data, fit.view)

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        return undefined(estimand, self.data, fit.view)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        if isinstance(estimand, OfOrder):
            return bounds_of(estimand, 0.0, 1.0)
        # A fit saved by 0.1 keeps that release's intervals.
        known = self.data.two_values if self.recipe.kernel.weights is not None else None
        return bounds_of(estimand, *known) if known else super().bounds(estimand)

    def arms_read(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> np.ndarray:
        return np.flatnonzero(found.terms.diagnostics.reliance.any(axis=(0, 1)))

    def has_step(self, estimand: Estimand, summary: Density) -> bool:
        """The weights and the nodes are not fitted."""

        def of_fitted(fitted: dict[str, Any]) -> Any:
            return estimand(self.view(dataclasses.replace(summary, **fitted)))

        names = "propensity", "outcome", "observed"
        return has_step(of_fitted, {name: getattr(summary, name) for name in names})

    def traced(self, estimand: Estimand, fit: Fitted) -> str:
        return "outcome"

    def thin_data(self) -> list[str]:
        return thin_outcomes(self.data)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        return poor_overlap(self.data, fit)

    @functools.cached_property
    def weight_error(self) -> WeightError:
        assert self.observation_probability is not None
        return weight_error(self.data, self.observation_probability)

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        score = float(repeats[0].estimation().flows.solutions["outcome"].score)
        threshold = self.recipe.defaults.score_threshold / self.data.unit_count**2
        bias = bias_warnings(
            estimand,
            found,
            self.data,
            errors=[repeat.design.weight_error for repeat in repeats],
            unsolved=unsolved,
            tuned=self.recipe.tuned,
            score=min(score, threshold),
        )
        return point_warnings(estimand, repeats, found, self.data, bias=bias)

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        arms = found.terms.diagnostics.reliance.any(axis=(0, 1))
        least = np.minimum(
            self.predictions["propensity"], self.predictions.arrays.get("observed", 1)
        )
        return clipping(np.any(least[:, arms] < clip, axis=1), clip, self.data)

    def learned_parts(self) -> dict[str, str]:
        names = ["outcome", "propensity"]
        if "observed" in self.predictions.arrays:
            names.append("missingness")
        return {name: name for name in names}

    def wording(self, fit: Fitted) -> Wording:
        return point_wording(self.data, self.recipe)
