"""Treatments over time, and doses. The model is of means, and the estimands take `PolicyMeans`."""

import functools
from collections.abc import Sequence
from typing import Any, final

import numpy as np

from ..._defaults import Defaults
from ...estimation import AbstractMeansDesign, Evaluation, Fitted, Wording
from ...inference import DoseCurve, Estimand, PolicyMeans
from ...models import MeansModel
from ...nuisance import Predictions
from ...problems import Comparator
from ...tables import coded_outcome
from ._comparators import policy_comparators
from ._data import History
from ._doses import knots_of
from ._estimands import bounds_for, undefined, usual_estimands
from ._learners import Learners
from ._plan import curve_target, policy_model, sequences_of
from ._read import require_followers
from ._warnings import Support, curve_warnings
from ._wording import wording_of


class AbstractPolicyDesign(AbstractMeansDesign[History]):
    """Its numbers are each policy's mean by each end, then any curve's coefficients."""

    data_type = History
    learners_type = Learners
    bound_assumes = "If anyone was lost to follow-up, those strengths cover that too."

    @classmethod
    def default_rank(cls, data: History, defaults: Defaults) -> int | None:
        """One period's levels are as in `kdpe.fit`."""
        return None if data.periods == 1 and data.choices[0] else defaults.regression_rank

    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> MeansModel:
        defaults = self.recipe.defaults
        return policy_model(self.data, predictions, weights=weights, clip=clip, defaults=defaults)

    def view(self, summary: Any) -> PolicyMeans:
        data = self.data
        count = len(data.policies) * len(data.ends)
        return PolicyMeans(
            levels=data.policies,
            means=summary[:count].reshape(len(data.policies), -1),
            dose=None if data.pairs is None else self._curve._replace(coefficients=summary[count:]),
            periods=tuple(data.labels[end] for end in data.horizons),
            competing="competing" in data.roles,
        )

    @functools.cached_property
    def _curve(self) -> DoseCurve:
        data = self.data
        doses = data.curve_doses
        curve = curve_target(data, {}, self.recipe.defaults)
        return DoseCurve(
            coefficients=np.zeros(curve.size),
            gram=curve.gram(data.weights / data.weights.sum()),
            knots=knots_of(doses, self.recipe.defaults),
            span=data.xp.array([data.xp.nanmin(doses), data.xp.nanmax(doses)]),
        )

    def comparators(self, model: MeansModel, clip: float) -> dict[str, Comparator]:
        own = policy_comparators(self.data, self.predictions, clip)
        return {"sdr": own.pop("sdr")} | super().comparators(model, clip) | own

    def estimator_names(self) -> dict[str, str]:
        return {
            "sdr": "sequentially doubly robust",
            "tmle": "TMLE",
            "aipw": "AIPW",
            "plug-in": "sequential regression",
            "ipw": "weighting",
            "unadjusted": "unadjusted",
        }

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return usual_estimands(self.data, fit.view)

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        return undefined(estimand, self.data, fit.view)

    def why_population_only(self, estimand: Estimand, fit: Fitted) -> str | None:
        if len(self.data.policies) not in self._last_ends(self.used(estimand, fit)):
            return None
        return (
            "The dose-response curve reads each row at a few random doses, and that noise cannot "
            "be told from the rows' own variety. So it has no interval with population=False. "
            "Leave that out, or compare policies."
        )

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        return bounds_for(estimand, self.data)

    def arms_read(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> list[int]:
        return list(self._last_ends(self.used(estimand, fit)))

    def check_subgroup(self, subgroup: History) -> None:
        require_followers(subgroup, " in the subgroup")

    @functools.cached_property
    def support(self) -> Support:
        return Support(self.data, self.predictions)

    def _last_ends(self, targets: list[int]) -> dict[int, int]:
        """The regimes of these targets, and how far each is followed."""
        sequences = sequences_of(self.data)
        return dict(sequences[k] for k in targets)

    def thin_data(self) -> list[str]:
        data = self.data
        codes = coded_outcome(data.outcome, data.roles["outcome"], data.events)
        return [*super().thin_data(), *codes]

    def poor_overlap(self, fit: Fitted) -> list[str]:
        last = self.data.periods - 1
        policies = range(len(self.data.policies))
        return [text for policy in policies for text in self.support.warnings(policy, last)]

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        ends = self._last_ends(self.used(estimand, repeats[0])).items()
        own = [text for regime, end in ends for text in self.support.warnings(regime, end)]
        if len(self.data.policies) in dict(ends):
            own += curve_warnings(self.data, *repeats[0].view._curve_readings(estimand))
        return super().warnings(estimand, repeats, found, unsolved) + own

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        ends = self._last_ends(self.fitted_model(fit).used(found.reading.gradient))
        return self.support.clipping(list(ends.items()), clip)

    def learned_parts(self) -> dict[str, str]:
        """The first of each kind stands for the rest."""
        names = reversed(self.predictions.scores)
        return {name.split(",")[0].split(" by ")[0]: name for name in names}

    def wording(self, fit: Fitted) -> Wording:
        return wording_of(self.data, self.recipe, self.support, is_dose=self.name == "dose")


@final
class LongitudinalDesign(AbstractPolicyDesign):
    name = "longitudinal"


@final
class DoseDesign(AbstractPolicyDesign):
    name = "dose"
