"""A study with an instrument. Its estimands take `InstrumentMeans`."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, final

import numpy as np

from ..._support import BiasWarning, IntervalWarning, WarningText
from ...estimation import (
    FEW_EVENTS,
    STRONG_F,
    AbstractOutcomeDesign,
    Estimate,
    Evaluation,
    Fitted,
    Plan,
    Ratio,
    Wording,
    adjustment,
    kernel_notes,
    outcome_line,
    outcome_wording,
    study_lines,
)
from ...inference import (
    LATE,
    ComplierMean,
    Estimand,
    FirstStage,
    InstrumentMeans,
    IntentionToTreat,
    is_built_in,
    label,
)
from ...nuisance import Predictions
from ._data import Offers, require_both_treatments, require_every_cell
from ._learners import Learners
from ._plan import plan_of


@final
class InstrumentDesign(AbstractOutcomeDesign[Offers]):
    name = "instrument"
    data_type = Offers
    learners_type = Learners
    bound_assumes = (
        "The confounder is of the instrument. Exclusion and monotonicity are still assumed."
    )

    def plan(self, predictions: Predictions, clip: float) -> Plan:
        return plan_of(self.data, predictions, clip)

    @property
    def cells(self) -> np.ndarray:
        return self.data.cells

    @property
    def cell_numbers(self) -> range:
        return range(4)

    def check_subgroup(self, subgroup: Offers) -> None:
        require_both_treatments(subgroup, "of the subgroup")
        require_every_cell(subgroup, " of the subgroup")

    @functools.cached_property
    def observation_probability(self) -> np.ndarray:
        propensity = self.predictions["propensity"]
        observed = self.predictions.get("observed")
        if observed is None:
            return propensity
        return propensity * observed[np.arange(self.data.rows), :, self.data.received]

    def view(self, summary: Any) -> InstrumentMeans:
        data = self.data
        return InstrumentMeans(data.choices, summary.reshape(2, 3), data.centre, data.levels)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return [LATE(), IntentionToTreat(), FirstStage(), *map(ComplierMean, self.data.choices)]

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        if is_built_in(estimand) and estimand.design != "fit_instrument":
            return (
                f"An instrument does not give {label(estimand)}, but only effects among the "
                "compliers. Use kdpe.LATE, kdpe.ComplierMean or kdpe.IntentionToTreat."
            )
        return super().why_undefined(estimand, fit)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        """An estimate for the compliers may itself lie outside the outcome's range."""
        if isinstance(estimand, IntentionToTreat):
            return super().bounds(estimand)
        return (-1.0, 1.0) if isinstance(estimand, FirstStage) else (-math.inf, math.inf)

    def is_of_compliers(self, estimand: Estimand, fit: Fitted) -> bool:
        """Whether it may divide an effect on the outcome by the first stage."""
        of_uptake = {target % 3 == 0 for target in self.used(estimand, fit)}
        return isinstance(estimand, LATE | ComplierMean) or len(of_uptake) == 2

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        data = self.data
        fit = repeats[0]
        warnings = super().warnings(estimand, repeats, found, unsolved)
        for k, level in enumerate(data.choices if data.binary else ()):
            seen = data.outcome[data.observed & (data.weights > 0) & (data.received == k)]
            rarer = int(min(seen.sum(), len(seen) - seen.sum()))
            if rarer < FEW_EVENTS and self.is_of_compliers(estimand, fit):
                text = (
                    f"Level {level!r} of {data.roles['treatment']!r} has {rarer} of the rarer "
                    f"value of {data.roles['outcome']!r}, so the compliers' intervals are rough."
                )
                warnings.append(WarningText(text, IntervalWarning))
        if isinstance(estimand, LATE) and not estimand.log_scale:
            low = np.nanmin(data.outcome)
            high = np.nanmax(data.outcome)
            if abs(float(estimand(fit.view))) > high - low:
                text = (
                    f"{label(estimand)} is larger than the whole range of {data.roles['outcome']!r}"
                    ", which no effect can be. The instrument is too weak here, or is not valid."
                )
                warnings.append(WarningText(text, BiasWarning))
        return warnings

    def unstable(
        self, estimand: Estimand, fit: Fitted, estimate: Callable[[list[Estimand]], Estimate]
    ) -> list[str]:
        if not self.is_of_compliers(estimand, fit):
            return []
        ratio = Ratio(estimate([IntentionToTreat(), FirstStage()]))
        if ratio.strength**2 >= STRONG_F:
            return []
        text = (
            f"The instrument {self.data.arm_name!r} is weak (first-stage F "
            f"{ratio.strength**2:.1f}), so the usual intervals for the compliers are not valid. "
            f"Report the LATE's robust set, which at 95% holds {ratio.in_words()}."
        )
        return [WarningText(text, IntervalWarning)]

    def level_means(self, fit: Fitted) -> dict[Hashable, Estimand]:
        return {level: ComplierMean(level) for level in self.data.choices}

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        (treatment, outcome) = map(self.data.roles.get, ("treatment", "outcome"))
        shares = [fit.view.means[arm, 0] for arm in range(2)]
        uptake = " and ".join(
            f"{s:.1%} under {v}" for s, v in zip(shares, data.levels, strict=True)
        )
        sided = " Noncompliance is one-sided." * bool(data.forced)
        took = f"Treatment: {data.choices[1]} against {data.choices[0]}, taken by {uptake}.{sided}"
        assumptions = [
            f"Assumed: given the covariates, {data.arm_name} is as good as random; it affects "
            f"{outcome} only through {treatment}; and it moves {treatment} the same way in "
            "everyone whom it moves, who are the compliers."
        ]
        effect = f"{treatment} on {outcome}"
        instrument = data.arm_name
        return Wording(
            f"Effect of {effect}, with the instrument {instrument}",
            study_lines(data, [took, outcome_line(data)]),
            kernel_notes(self.recipe),
            of_regressions=True,
            assumptions=assumptions,
            question=f"What is the effect of {effect}, in those whom {instrument} moves?",
            method=f"We estimated the local average effect of {effect}, assuming exclusion and "
            f"monotonicity, with an Anderson-Rubin set. We took the instrument {instrument} as "
            f"random after {adjustment(data, ' of the instrument')}",
            **outcome_wording(data),
        )
