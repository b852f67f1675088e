"""Times to an event. Its model is each cause's hazard, and its estimands take `Curves`."""

import functools
from collections.abc import Sequence
from typing import final

import jax
import numpy as np
from jaxtyping import Array

from ..._defaults import Defaults
from ..._support import is_traced
from ...estimation import AbstractDesign, Evaluation, Fitted, Wording, clipping, differentiating
from ...inference import Curves, Estimand, curve_bounds
from ...models import FollowUp, HazardModel, Start, start_of
from ...nuisance import Predictions
from ...problems import pad, padded_size, padded_weights
from ._data import SurvivalData
from ._estimands import late_medians, undefined, usual_estimands
from ._grid import follow_up_of
from ._learners import Learners
from ._read import later_start, require_survivors
from ._warnings import estimate_warnings, poor_entry, poor_overlap, still_followed, thin_data
from ._wording import survival_wording

_ENTRY = (
    "Its weights rest on the hazards' learner, and take entry to be independent of the covariates."
)


def hazard_rank(columns: int, defaults: Defaults) -> int:
    return defaults.hazard_rank * (1 if columns <= 8 else 2 if columns <= 24 else 4)


@final
class SurvivalDesign(AbstractDesign[SurvivalData]):
    name = "survival"
    data_type = SurvivalData
    learners_type = Learners
    bound_assumes = "The confounder is taken not to affect who is censored."
    _overlap: list[str] | None = None

    @classmethod
    def default_rank(cls, data: SurvivalData, defaults: Defaults) -> int:
        return hazard_rank(len(data.covariates.used), defaults)

    @functools.cached_property
    def _follow(self) -> FollowUp:
        size = self.data.rows if is_traced(self.data.weights) else padded_size(self.data.rows)
        return follow_up_of(self.data, size, self.recipe.defaults)

    @functools.cached_property
    def _on_device(self) -> tuple[FollowUp, Array]:
        design_effect = np.asarray(self.data.design_effect)
        return jax.device_put((self._follow, design_effect))

    def _start(self, predictions: Predictions, weights: np.ndarray) -> Start:
        follow, design_effect = self._on_device
        rates = jax.device_put(pad(predictions["rates"].swapaxes(0, 1)).swapaxes(0, 1))
        propensity = jax.device_put(pad(predictions["propensity"]))
        start = start_of(follow, padded_weights(weights), design_effect, rates, propensity)
        if (entered := predictions.get("entered")) is not None:
            start = start._replace(entered=jax.device_put(pad(entered)))
        return start

    @functools.cached_property
    def _own_start(self) -> Start:
        return self._start(self.predictions.start, self.data.weights)

    @functools.cached_property
    def start(self) -> Start:
        """The learners' calibrated fit, in NumPy's arrays and without its padding."""
        start = jax.device_get(self.model_of(self.predictions, self.data.weights, clip=0.0).start)
        rows = self.data.rows
        by_person = "weights", "censoring", "followed", "propensity"
        trimmed = {name: getattr(start, name)[:rows] for name in by_person}
        return start._replace(hazards=start.hazards[:, :rows], **trimmed)

    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> HazardModel:
        is_own = predictions is self.predictions.start and weights is self.data.weights
        return HazardModel(
            start=self._own_start if is_own else self._start(predictions, weights),
            clip=jax.device_put(np.asarray(clip, float)),
            names=tuple(self.data.hazard_names),
            defaults=self.recipe.defaults,
        )

    @functools.cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.data.follow_up(), self.data.arm_events()

    def view(self, summary: Array) -> Curves:
        follow_up, events = self._limits
        return Curves(
            times=self._follow.times,
            jumps=summary,
            follow_up=follow_up,
            events=events,
            levels=self.data.levels,
            causes=self.data.causes,
            in_days=bool(self.data.in_days),
        )

    def estimator_names(self) -> dict[str, str]:
        plain = "Aalen-Johansen" if len(self.data.causes) > 1 else "Kaplan-Meier"
        names = {"tmle": "TMLE", "aipw": "AIPW", "plug-in": "g-formula"}
        return names | {"ipw": f"weighted {plain}", "unadjusted": plain}

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return usual_estimands(self.data, fit.view)

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        with differentiating(estimand):
            return undefined(estimand, fit.view)

    def why_unbounded(self) -> str | None:
        if self.data.entry is None:
            return None
        return (
            "There is no valid bound under delayed entry. An omitted confounder would also decide "
            "who lasts long enough to enter, which its two strengths do not describe. Use e_value "
            f"as a rough guide, or fit the people who all entered at once. {later_start(self.data)}"
        )

    def why_no_scores(self) -> str | None:
        if self.data.entry is None:
            return None
        return (
            "Under delayed entry, those who were seen are not a fair sample at any value of the "
            "covariates. Use heterogeneity or subgroup, or fit the people who all entered at once."
        )

    @property
    def holds_out_effects(self) -> bool:
        return all(name in self.predictions.scores for name in self.data.hazard_names)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        return curve_bounds(estimand)

    def check_subgroup(self, subgroup: SurvivalData) -> None:
        require_survivors(subgroup)

    def thin_data(self) -> list[str]:
        return thin_data(self.data)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        if self._overlap is None:
            masses = np.asarray(fit.estimation().end.shared.masses)[: self.data.rows]
            self._overlap = poor_overlap(
                self.data, self.empty_cells, np.asarray(self.start.propensity)
            )
            self._overlap += poor_entry(self.data, masses)
        return self._overlap

    def _horizons(self, found: Evaluation) -> np.ndarray:
        """By arm: the last time that any entry reads, or -1."""
        position = found.terms.diagnostics.horizon.max(axis=0)
        return np.where(position < 0, -1, np.asarray(self._follow.times)[position])

    def arms_read(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> np.ndarray:
        return np.flatnonzero(self._horizons(found) >= 0)

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        own = estimate_warnings(
            estimand,
            self.data,
            self.start,
            horizons=self._horizons(found[0]),
            events=found[0].terms.diagnostics.events.max(axis=0),
            unsolved=unsolved,
        )
        medians = late_medians(estimand, self.data, repeats[0].view)
        return [*own, *self.poor_overlap(repeats[0]), *medians]

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        horizons = self._horizons(found)
        followed, _ = still_followed(self.data, self.start, float(horizons.max()))
        probability = np.asarray(self.start.propensity) * followed
        texts = clipping(np.any(probability[:, horizons >= 0] < clip, axis=1), clip, self.data)
        return texts if self.data.entry is None else [*texts, _ENTRY]

    def learned_parts(self) -> dict[str, str]:
        names = [*self.data.hazard_names, *["censoring"] * self.data.is_censored, "propensity"]
        if "entered" in self.predictions.arrays:
            names.append("entry")
        # A task has its cause's own name, which a copy for readers no longer knows.
        tasks = [name for name in self.predictions.scores if name.startswith("hazard")]
        return {name: name for name in names} | dict(
            zip(self.data.hazard_names, tasks, strict=False)
        )

    def wording(self, fit: Fitted) -> Wording:
        return survival_wording(self.data, self.recipe)
