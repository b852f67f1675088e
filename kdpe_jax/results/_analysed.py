"""The analyses that every fit has beside its estimates."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._support import announce
from ..analyses import (
    EValue,
    Heterogeneity,
    Sensitivity,
    heterogeneity,
    risk_ratio_of,
    sensitivity,
)
from ..effects import ConditionalEffect, Policy, Question, conditional_effect, learned_policy
from ..estimation import Null, check_clip, compare, computing, one_number
from ..inference import (
    ATE,
    AbstractContrast,
    DoseEffect,
    Estimand,
    is_built_in,
    label,
    require_estimand,
    under_level,
)
from ..tables import NotEstimable
from ._plotted import AbstractPlotted


class AbstractAnalysed(AbstractPlotted):
    def compare(
        self,
        estimand: Estimand | None = None,
        *,
        level: float = 0.95,
        clip: float = 0.01,
        null: Null = None,
    ) -> pd.DataFrame:
        """One estimand by several methods, a row each. They share this fit's predictions, weights
        and clusters.

        Every design has "ulfs-kdpe" and "aipw" (double machine learning). Most have "tmle",
        "plug-in" (the g-formula) and "unadjusted". Times to an event and policies also have "ipw",
        and policies "sdr" (sequentially doubly robust). The intervals of "plug-in", "ipw" and
        "unadjusted" ignore their bias.

        Args:
            estimand: Any that is one number. Default: the report's first.
            level: The confidence level.
            clip: The least probability that a method divides by. Under policies, no period's
                factor of a weight may be above 1 / `clip`.
            null: As in `estimate`.
        """
        clip = check_clip(clip, self._repeats[0].data)
        with computing():
            estimand = one_number(estimand, self._repeats[0], "A comparison")
            return compare(self._repeats, estimand, self._estimate(estimand, level, null), clip)

    def sensitivity(
        self,
        estimand: Estimand | None = None,
        *,
        benchmarks: Any = None,
        level: float = 0.95,
        null: float | None = None,
        clip: float = 0.01,
    ) -> Sensitivity:
        """How strong an omitted confounder would have to be to explain an effect away.

        The result prints, and has `robustness_value`, `robustness_value_interval`,
        `bounds(outcome, treatment)`, `benchmarks` and `plot()`.

        Args:
            estimand: A built-in mean, risk or RMST, a difference of two, or the `LATE`. Default:
                the report's first.
            benchmarks: Covariates to compare the confounder with. A list among them is taken as
                one group. The learners are trained again without each.
            level: The confidence level. Intervals are two-sided, as the estimate's is.
            null: The value to explain it away to. Default: no effect.
            clip: As in `compare`.
        """
        clip = check_clip(clip, self._repeats[0].data)
        with computing():
            found = sensitivity(
                self._repeats,
                self._settings,
                one_number(estimand, self._repeats[0], "A sensitivity analysis"),
                benchmarks=benchmarks,
                level=level,
                null=null,
                clip=clip,
                figure=self._figure,
            )
        announce(found.warnings)
        return found

    def e_value(
        self,
        estimand: Estimand | None = None,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        level: float = 0.95,
    ) -> EValue:
        """The risk ratio with both treatment and outcome that an unmeasured confounder would
        at least need to explain the effect away: `.estimate`, and `.interval` for its nearer limit.

        For a continuous outcome, an effect of d standard deviations counts as a ratio exp(0.91 d).
        Over time, the treatment is following the whole policy, so weaker ratios with each period's
        could add up to it. For a direct or indirect effect, the confounder is of mediator and
        outcome. With an instrument, it is of the instrument and the outcome.

        Args:
            estimand: A contrast of two risks or mean outcomes. Default: the report's first, which
                among more than two levels needs `treated`.
            treated: In place of an `estimand`, a level for that one to compare.
            control: The level to compare it with.
            level: The confidence level.
        """
        with computing():
            effect = self._effect(estimand, treated, control, "An E-value")
            estimate = functools.partial(self._estimate, level=level)
            ratio = risk_ratio_of(effect, self._repeats[0], estimate)
        announce(ratio.warnings)
        return ratio.e_value

    def heterogeneity(
        self,
        covariates: Hashable | Iterable[Hashable],
        estimand: Estimand | None = None,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        level: float = 0.95,
    ) -> Heterogeneity:
        """Who benefits: the least-squares projection of an effect on some covariates.

        The effect need not be linear in them. The result prints, and has `coefficients()`,
        `effects()`, the `p_value` of a test of no heterogeneity, and `plot()`.

        Args:
            covariates: Some of those from before any treatment.
            estimand: A built-in difference of means, risks or RMSTs, or the `LATE`, which is
                projected among the compliers. Default: as in `e_value`.
            treated: In place of an `estimand`, a level for that one to compare.
            control: The level to compare it with.
            level: The confidence level.
        """
        with computing():
            effect = self._effect(estimand, treated, control, "A projection")
            found = heterogeneity(
                self._repeats, effect, covariates, level=level, figure=self._figure
            )
        announce(found.warnings)
        return found

    def cate(
        self,
        by: Hashable | Iterable[Hashable] = None,
        estimand: Estimand | None = None,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        better: Literal["higher", "lower"] | None = None,
        level: float = 0.95,
    ) -> ConditionalEffect:
        """The conditional average treatment effect: the effect as a function of covariates.

        The result prints, has `predict(rows)` for the table's rows or new ones, and has checks on
        held-out rows: `calibration()`, `groups()`, `rate()`, `importance()` and `plot()`.

        Args:
            by: Some of the covariates from before any treatment. Default: all. The rest are still
                adjusted for.
            estimand: A built-in difference of means, risks or mean times. Default: as in `e_value`.
            treated: In place of an `estimand`, a level for that one to compare.
            control: The level to compare it with.
            better: Which way a benefit lies, for `rate` and `curves`. Default: "lower" for a
                `RiskDifference` or `TimeLostDifference`, and otherwise "higher".
            level: The confidence level.
        """
        with computing():
            effect = self._effect(estimand, treated, control, "A conditional effect")
            found = conditional_effect(self._question(by), effect, better=better, level=level)
        announce(found.warnings)
        return found

    def policy(
        self,
        by: Hashable | Iterable[Hashable] = None,
        estimand: Estimand | None = None,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        depth: int | None = 2,
        cost: float | str | Mapping[Any, float | str] = 0.0,
        budget: float | None = None,
        better: Literal["higher", "lower"] | None = None,
        level: float = 0.95,
    ) -> Policy:
        """Whom to treat: a rule that gives each person a level, and its value on held-out rows.

        The result prints the rule, and has `predict(rows)`, `value`, `gain` and `gains()`.

        Args:
            by: The covariates that the rule may use. Default: all.
            estimand: The difference to make the most of, as in `cate`.
            treated: The one level to set against the reference. By default the rule chooses among
                all. With an `estimand`, name any levels inside that.
            control: The reference, if it is not to be the fit's.
            depth: Of a tree: 1, 2 or 3. With None, the rule is a threshold on the predicted effect.
            cost: Of giving one person any level but the reference, in the outcome's units: the
                least benefit that is worth it. A number, a covariate's name, or a mapping from
                levels to those.
            budget: The greatest share of people who may get anything but the reference.
            better: As in `cate`.
            level: The confidence level.
        """
        with computing():
            _refuse_both(estimand, treated, control)
            effect = self._of_levels(treated, control) if estimand is None else estimand
            require_estimand(effect)
            options = {"depth": depth, "cost": cost, "budget": budget, "better": better}
            found = learned_policy(self._question(by), effect, **options, level=level)
        announce(found.warnings)
        return found

    @abc.abstractmethod
    def _shown_rows(self) -> tuple[np.ndarray, pd.Index]: ...

    def _question(self, by: Any) -> Question:
        return Question.of(self._repeats, self._settings, by, self._shown_rows())

    def _of_levels(self, treated: Hashable = None, control: Hashable = None) -> Estimand:
        """The report's first difference between the levels' own outcomes, with these named."""
        first = self._repeats[0]
        listed = first.design.default_estimands(first)
        usable: Any = next((one for one in listed if under_level(one, None)), ATE())
        return dataclasses.replace(usable, treated=treated, control=control)

    def _effect(
        self, estimand: Estimand | None, treated: Hashable, control: Hashable, purpose: str
    ) -> Estimand:
        """`estimand`, or else the report's first between these levels."""
        first = self._repeats[0]
        has_levels = treated is not None or control is not None
        _refuse_both(estimand, treated, control)
        if estimand is not None:
            return one_number(estimand, first, purpose)
        effect = one_number(None, first, purpose)
        if not isinstance(effect, AbstractContrast):
            if has_levels:
                raise ValueError(f"{label(effect)} compares no levels. Leave them out.")
            if not is_built_in(effect) or effect.is_effect:
                return effect
            raise NotEstimable(
                f"{purpose} is of an effect, and this fit has only {label(effect)}. Fit it again "
                "with a second policy to compare."
            )
        # Among many levels the user must say which. Any two doses will do for an example.
        if has_levels or not isinstance(effect, DoseEffect):
            effect = dataclasses.replace(effect, treated=treated, control=control)
        return one_number(effect, first, purpose)


def _refuse_both(estimand: Estimand | None, treated: Hashable, control: Hashable) -> None:
    if estimand is not None and (treated is not None or control is not None):
        raise ValueError(
            "Both an estimand and treated or control were given. Name the levels inside the "
            "estimand."
        )
