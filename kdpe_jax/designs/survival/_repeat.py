"""The links of a survival study: each cause's hazard. Its estimands take `Curves`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...estimation import (
    AbstractRepeat,
    Evaluation,
    Recipe,
    Wording,
    differentiating,
    pad,
    padded_size,
)
from ...flow import Regression, Solution
from ...inference import Curves, Estimand, Flows, KernelWeights, Laws, curve_bounds
from ...nuisance import Predictions
from ._data import SurvivalData
from ._errors import Debiased, debiased, entry_errors, increment_errors
from ._estimands import late_medians, undefined, usual_estimands
from ._grid import follow_up_of
from ._learners import Learners
from ._read import require_survivors
from ._start import Start, hazard_regressions, start_of
from ._support import Support
from ._warnings import estimate_warnings, poor_entry, poor_overlap, thin_data
from ._wording import survival_wording


@dataclass(frozen=True, kw_only=True)
class CurveEvaluation(Evaluation):
    """`support` has a row for each entry, and its horizons are times, or -1."""

    support: Support


@final
class SurvivalRepeat(AbstractRepeat[SurvivalData]):
    name = "survival"
    data_type = SurvivalData
    learners_type = Learners

    def __init__(
        self,
        data: SurvivalData,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        follow = follow_up_of(data, padded_size(data.rows))
        self._times = follow.times
        self._follow = jax.device_put(follow)
        self._design_effect = jax.device_put(np.asarray(data.design_effect_of(data.rare * 1.0)))
        self._limits = data.follow_up(), data.arm_events()
        super().__init__(data, predictions, recipe, solutions)

    @functools.cached_property
    def start(self) -> Start:
        return self._start(self.predictions, self.weights)

    def within(self, subgroup: SurvivalData) -> Self:
        require_survivors(subgroup)
        return super().within(subgroup)

    def _start(self, predictions: Predictions, weights: Array) -> Start:
        rates = pad(predictions["rates"].swapaxes(0, 1)).swapaxes(0, 1)
        fit = jax.device_put((rates, pad(predictions["propensity"])))
        return start_of(self._follow, weights, self._design_effect, *fit)

    def regressions(
        self, predictions: Predictions, weights: Array, detail: int
    ) -> dict[str, Regression]:
        own = predictions is self.predictions and weights is self.weights
        start = self.start if own else self._start(predictions, weights)
        features = self.recipe.features["covariates"]
        kernel = self.recipe.weights
        return hazard_regressions(
            start, features, kernel or KernelWeights(), self.data.hazard_names
        )

    def _end(self, laws: Laws) -> Debiased:
        hazards = [laws.masses[name] for name in self.data.hazard_names]
        return debiased(self.start, laws.weights, hazards)

    @functools.cached_property
    def _debiased(self) -> Debiased:
        return self._end(self.flows().laws)

    def curves(self, jumps: Array) -> Curves:
        return Curves(self._times, jumps, *self._limits, self.data.levels, self.data.causes)

    def view(self, laws: Laws) -> Curves:
        return self.curves(self._end(laws).jumps)

    @functools.cached_property
    def seen(self) -> Curves:
        return self.curves(self._debiased.jumps)

    def value(self, estimand: Estimand) -> Array:
        return jnp.asarray(estimand(self.seen), float)

    def evaluate(self, estimand: Estimand) -> CurveEvaluation:
        return self._evaluate(estimand, self.flows())

    def rerun_contributions(self, estimand: Estimand, detail: int) -> np.ndarray:
        return self._evaluate(estimand, self._run(0, self.flows().solutions, "rerun")).contributions

    def _evaluate(self, estimand: Estimand, flows: Flows) -> CurveEvaluation:
        (risks, jumps, *_) = self._debiased
        rows = self.data.rows
        with differentiating(estimand):
            value, pull = jax.vjp(lambda j: jnp.asarray(estimand(self.curves(j)), float), jumps)
        entries = (
            jax.device_get(entry_errors(self.start, risks, pull(unit.reshape(value.shape))[0]))
            for unit in np.eye(value.size)
        )
        slopes, in_shares, support = jax.tree.map(lambda *parts: np.stack(parts), *entries)
        contributions, scores = self._through_increments(slopes, flows)
        contributions += in_shares[:, :rows]
        horizons = np.where(support.horizon < 0, -1, self._times[support.horizon])
        return CurveEvaluation(
            value=np.asarray(value),
            contributions=contributions,
            scores=scores,
            allowance=support.allowance,
            converged=flows.all_converged(),
            support=support._replace(horizon=horizons),
        )

    def _through_increments(self, slopes: np.ndarray, flows: Flows) -> np.ndarray:
        """Errors are linear in the slopes, so a long curve takes one pass an interval."""
        flat = slopes.reshape(len(slopes), -1)
        used = np.flatnonzero(flat.any(axis=0))
        mix = np.eye(len(flat))
        passes = flat
        if 0 < len(used) < len(flat):
            mix = flat[:, used]
            passes = np.eye(flat.shape[1])[used]
        shared = self.start, flows, self._debiased
        errors = [
            np.asarray(increment_errors(*shared, one.reshape(slopes.shape[1:]))) for one in passes
        ]
        return mix @ np.stack(errors, axis=1)[..., : self.data.rows]

    def default_estimands(self) -> list[Estimand]:
        return usual_estimands(self.data, self.seen)

    def why_undefined(self, estimand: Estimand) -> str | None:
        with differentiating(estimand):
            return undefined(estimand, self.seen)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        return curve_bounds(estimand)

    @classmethod
    def warnings(
        cls,
        estimand: Estimand,
        found: Sequence[CurveEvaluation],
        repeats: Sequence[Self],
        unsolved: float,
    ) -> list[str]:
        first = repeats[0]
        warnings = estimate_warnings(estimand, found[0].support, first.data, first.fitted, unsolved)
        return warnings + first.poor_overlap() + late_medians(estimand, first.data, first.seen)

    @functools.cached_property
    def fitted(self) -> Start:
        """`start`, in NumPy's arrays and without its padding."""
        start = jax.device_get(self.start)
        rows = self.data.rows
        parts = {
            name: getattr(start, name)[:rows]
            for name in ("weights", "censoring", "followed", "propensity")
        }
        return start._replace(hazards=start.hazards[:, :rows], **parts)

    def learned_parts(self) -> dict[str, str]:
        names = [*self.data.hazard_names, *["censoring"] * self.data.is_censored, "propensity"]
        return {name: name for name in names}

    def thin_data(self) -> list[str]:
        return thin_data(self.data)

    def poor_overlap(self) -> list[str]:
        return self._overlap

    @functools.cached_property
    def _overlap(self) -> list[str]:
        data = self.data
        propensity = np.asarray(self.fitted.propensity)
        masses = np.asarray(self._debiased.masses)[: data.rows]
        return poor_overlap(data, propensity) + poor_entry(data, masses)

    def wording(self) -> Wording:
        return survival_wording(self.data, self.recipe)
