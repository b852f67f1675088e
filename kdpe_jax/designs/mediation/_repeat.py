"""One cross-fit of a mediation study. Its estimands take `MediationMeans`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, final

import numpy as np

from ..._support import IntervalWarning, WarningText
from ...estimation import (
    AbstractPlanRepeat,
    Plan,
    Ratio,
    Wording,
    adjustment,
    kernel_notes,
    outcome_line,
    outcome_wording,
    pooled_estimate,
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
from ...nuisance import Predictions, observation_probability_of
from ._data import Pathway
from ._learners import Learners
from ._plan import place_of, plan_of
from ._support import Support

# In standard errors from 0. A share's interval needs a total that is at least so clear.
_CLEAR_TOTAL = 3


@final
class MediationRepeat(AbstractPlanRepeat[Pathway]):
    name = "mediation"
    data_type = Pathway
    learners_type = Learners

    def plan_of(self, predictions: Predictions, clip: float = 0) -> Plan:
        return plan_of(self.data, predictions, clip)

    @property
    def observation_probability(self) -> np.ndarray:
        return observation_probability_of(self.predictions)

    def view_at(self, numbers: Any) -> MediationMeans:
        levels = self.data.levels
        controlled = tuple(map(tuple, self.data.controlled))
        return MediationMeans(levels, numbers.reshape(len(levels), -1), controlled)

    def formula(self, estimand: Estimand) -> str:
        return formula_of(estimand, self.seen)

    def default_estimands(self) -> list[Estimand]:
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
        return [e for e in contrasts if not self.why_undefined(e)] + list(map(ArmMean, data.levels))

    def why_undefined(self, estimand: Estimand) -> str | None:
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
        for arm, other in (place_of(data, target) for target in self.used(estimand)):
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
        return super().why_undefined(estimand)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        unbounded = isinstance(estimand, ShareMediated)
        return (-math.inf, math.inf) if unbounded else super().bounds(estimand)

    @functools.cached_property
    def support(self) -> Support:
        return Support(self.data, self.plan)

    def doubts(self, estimand: Estimand) -> list[str]:
        return sum(
            map(self.support.warnings, self.used(estimand)),
            super().doubts(estimand) + self.support.unseen,
        )

    def poor_overlap(self) -> list[str]:
        data = self.data
        targets = range(len(self.plan.targets))
        natural = [k for k in targets if place_of(data, k)[1] < len(data.levels)]
        return sum(
            map(self.support.warnings, natural), super().poor_overlap() + self.support.unseen
        )

    @classmethod
    def unstable(cls, estimand: Estimand, repeats: Sequence[Any]) -> list[str]:
        if not isinstance(estimand, ShareMediated):
            return []
        total = ATE(treated=estimand.treated, control=estimand.control)
        ratio = Ratio(pooled_estimate(repeats, [estimand.indirect, total], 0.95))
        if ratio.strength >= _CLEAR_TOTAL:
            return []
        text = (
            f"The total effect is only {ratio.strength:.1f} standard errors from zero, so "
            f"{label(estimand)} is unstable and its interval is not valid. The shares that fit the "
            f"data at 95% are: {ratio.in_words()}. Report the direct and indirect effects instead."
        )
        return [WarningText(text, IntervalWarning)]

    def wording(self) -> Wording:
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
