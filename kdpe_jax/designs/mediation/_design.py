"""A mediation study. Its estimands take `MediationMeans`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np

from ..._support import IntervalWarning, WarningText
from ...estimation import (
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
    some_names,
    study_lines,
)
from ...inference import (
    ATE,
    AbstractContrast,
    ArmMean,
    ControlledDirectEffect,
    DirectEffect,
    Estimand,
    IndirectEffect,
    MediationMeans,
    OddsRatio,
    RiskRatio,
    ShareMediated,
    formula_of,
    is_built_in,
    is_odds_ratio,
    label,
)
from ...nuisance import Predictions
from ._data import Pathway
from ._learners import Learners
from ._plan import place_of, plan_of
from ._support import Support

# In standard errors from 0. A share's interval needs a total that is at least so clear.
_CLEAR_TOTAL = 3


@final
class MediationDesign(AbstractOutcomeDesign[Pathway]):
    name = "mediation"
    data_type = Pathway
    learners_type = Learners
    bound_assumes = (
        "The confounder comes before the treatment. It may be a cause of any two of treatment, "
        "mediators and outcome."
    )
    _support: Support | None = None

    def plan(self, predictions: Predictions, clip: float) -> Plan:
        return plan_of(self.data, predictions, clip)

    @property
    def cells(self) -> np.ndarray:
        """An arm and a controlled value."""
        return self.data.treatment + len(self.data.levels) * self.data.setting

    @property
    def cell_numbers(self) -> range:
        arms = len(self.data.levels)
        return range(-arms, arms * len(self.data.controlled))

    def view(self, summary: Any) -> MediationMeans:
        levels = self.data.levels
        controlled = tuple(map(tuple, self.data.controlled))
        return MediationMeans(levels, summary.reshape(len(levels), -1), controlled)

    def formula(self, estimand: Estimand, fit: Fitted) -> str:
        return formula_of(estimand, fit.view)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        data = self.data
        contrasts = []
        for level in data.levels[1:]:
            pair: Any = {"treated": level, "control": data.levels[0]} if data.levels[2:] else {}
            contrasts += [k(**pair) for k in (IndirectEffect, DirectEffect, ATE, ShareMediated)]
        if len(data.levels) == 2:
            contrasts += [IndirectEffect(under=data.levels[0]), DirectEffect(under=data.levels[1])]
            if data.binary:
                contrasts += [kind(scale="ratio") for kind in (IndirectEffect, DirectEffect)]
                contrasts.append(RiskRatio())
            contrasts += [ControlledDirectEffect(v if v[1:] else v[0]) for v in data.controlled]
        return [e for e in contrasts if not self.why_undefined(e, fit)] + list(
            map(ArmMean, data.levels)
        )

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        name = label(estimand)
        data = self.data
        of_totals = ArmMean | ATE | RiskRatio | OddsRatio
        if is_built_in(estimand):
            is_total = isinstance(estimand, of_totals) and not estimand.takes_curves
            if not is_total and estimand.design != "fit_mediation":
                return (
                    f"{name} is not an estimand of a mediation study. Use kdpe.DirectEffect, "
                    "kdpe.IndirectEffect, kdpe.ATE for the total, or a function of MediationMeans."
                )
        for arm, other in (place_of(data, target) for target in self.used(estimand, fit)):
            setting = other - len(data.levels) if other >= len(data.levels) else None
            if setting is not None and (reason := data.lacking(setting)):
                return reason
            seen = data.outcome[data.members(arm, setting) & (data.weights > 0)]
            no_events = not seen.any() or (is_odds_ratio(estimand) and np.all(seen == 1))
            if isinstance(estimand, AbstractContrast) and estimand.log_scale and no_events:
                return (
                    f"{name} is not defined: {data.roles['outcome']!r} is {seen[0]:g} in every row "
                    f"of level {data.levels[arm]!r} that it rests on. Use the difference."
                )
        return super().why_undefined(estimand, fit)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        unbounded = isinstance(estimand, ShareMediated)
        return (-math.inf, math.inf) if unbounded else super().bounds(estimand)

    def arms_read(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> list[int]:
        places = (place_of(self.data, target) for target in self.used(estimand, fit))
        return [arm for pair in places for arm in pair if arm < len(self.data.levels)]

    def support(self, fit: Fitted) -> Support:
        if self._support is None:
            self._support = Support(self.data, self.fitted_model(fit))
        return self._support

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        support = self.support(repeats[0])
        own = [text for k in self.used(estimand, repeats[0]) for text in support.warnings(k)]
        return [*super().warnings(estimand, repeats, found, unsolved), *support.unseen, *own]

    def poor_overlap(self, fit: Fitted) -> list[str]:
        data = self.data
        support = self.support(fit)
        natural = [k for k in range(len(support.sizes)) if place_of(data, k)[1] < len(data.levels)]
        own = [text for k in natural for text in support.warnings(k)]
        return [*super().poor_overlap(fit), *support.unseen, *own]

    def unstable(
        self, estimand: Estimand, fit: Fitted, estimate: Callable[[list[Estimand]], Estimate]
    ) -> list[str]:
        if not isinstance(estimand, ShareMediated):
            return []
        total = ATE(treated=estimand.treated, control=estimand.control)
        ratio = Ratio(estimate([estimand.indirect, total]))
        if ratio.strength >= _CLEAR_TOTAL:
            indirect, whole = ratio.parts.value
            if 0 <= indirect / whole <= 1:
                return []
            side = "above 1" if indirect / whole > 1 else "below 0"
            return [
                f"{label(estimand)} is {side}, because the direct and indirect effects have "
                "opposite signs. So it is no share of anything: report the two effects instead."
            ]
        text = (
            f"The total effect is only {ratio.strength:.1f} standard errors from zero, so "
            f"{label(estimand)} is unstable and its interval is not valid. The shares that fit the "
            f"data at 95% are: {ratio.in_words()}. Report the direct and indirect effects instead."
        )
        return [WarningText(text, IntervalWarning)]

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        names = some_names(self.data.mediators.sources)
        lines = study_lines(data, [outcome_line(data)])
        assumptions = [
            f"Y(a, M(b)) is the mean of {data.roles['outcome']} had everyone's {data.arm_name} "
            f"been a, with {names} as under b.",
            f"Assumed, even in a trial: the covariates hold every common cause of any two of "
            f"treatment, mediator{'s' * bool(data.mediators.sources[1:])} and outcome; and the "
            "treatment changes no common cause of mediator and outcome.",
        ]
        effect = f"{data.arm_name} on {data.roles['outcome']}"
        return Wording(
            f"Effect of {effect}, through {names}",
            lines,
            kernel_notes(self.recipe),
            of_regressions=True,
            assumptions=assumptions,
            question=f"How much of the effect of {effect} runs through {names}?",
            method=f"We estimated the natural direct effects of {effect}, and the indirect ones "
            f"through {names}, {adjustment(data)} We assumed that the treatment affects no "
            "confounder of mediator and outcome.",
            **outcome_wording(data),
        )
