"""The object that `fit` returns."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Array

from ..._support import announce
from ...estimation import (
    EValue,
    Null,
    check_clip,
    computing,
    one_number,
    overlap_table,
    risk_ratio_of,
)
from ...flow import Density, compiled_quickly
from ...inference import (
    ATE,
    ArmMean,
    Estimand,
    Gradient,
    KernelWeights,
    RegressionFit,
    record_weights,
)
from ...reporting import Page, Report
from ...results import ArmedResult
from ...tables import Outcomes, as_names
from ._compare import compare_methods
from ._confounding import (
    Sensitivity,
    benchmark_table,
    clip_warnings,
    joint_estimate,
    require_mean_effect,
)
from ._diagnostics import unsupported
from ._heterogeneity import Heterogeneity, points_of
from ._projection import projected, terms_of
from ._repeat import PointRepeat
from ._tipping import TippingPoint, shifts_for, tipping_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(ArmedResult[PointRepeat]):
    """A debiased distribution, made by `kdpe.fit` or `kdpe.load`. Print it for a summary.

    With repeated cross-fitting, estimates average over the splits, while `density` and the
    diagnostics describe the first.

    Examples:
        >>> fit.summary([kdpe.ATE(), kdpe.ATT()])["value"].round(2).tolist()
        [0.17, 0.18]
    """

    _repeat_type = PointRepeat
    _weighting = "the flow's weights"

    @property
    def _data(self) -> Outcomes:
        return self._repeats[0].data

    @property
    def density(self) -> Density:
        """The debiased density. For a continuous outcome, only its means are meaningful."""
        with computing():
            return self._repeats[0].shown

    @property
    def kernel_weights(self) -> dict[str, float]:
        """The weights of the outcome kernel's parts, as `kdpe.fit` takes them."""
        weights = self._repeats[0].recipe.weights or KernelWeights(0.0, 1.0, 0.0, 0.0)
        return {name: float(weight) for name, weight in weights._asdict().items()}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """After `bandwidth="tune"`, a row for each kernel tried: the loss, each covariate's
        bandwidth, then the kernel's weights.
        """
        history = self._settings.tuning
        names = ["loss", *self._data.covariates.sources]
        if history is None:
            return None
        table = pd.DataFrame(history[:, : len(names)], columns=pd.Index(names))
        if self._repeats[0].recipe.weights is not None:
            parts = [f"weight of {name}" for name in KernelWeights._fields]
            table[parts] = history[:, -len(parts) :]
        return table.rename_axis("step")

    def compare(
        self,
        estimand: Estimand | None = None,
        *,
        level: float = 0.95,
        clip: float = 0.01,
        null: Null = None,
    ) -> pd.DataFrame:
        """One estimand by five methods, a row each: "ulfs-kdpe", "tmle", "aipw", "plug-in" and
        "unadjusted". They share this fit's predictions, weights and clusters.

        The last two are yardsticks, whose intervals ignore their bias.

        Args:
            estimand: Any that is one number. Default: the ATE of the second level against the
                reference.
            level: The confidence level.
            clip: The least probability that TMLE and AIPW divide by.
            null: As in `estimate`.
        """
        with computing():
            estimand = one_number(estimand, self._repeats[0], "A comparison")
            return compare_methods(
                self._repeats, estimand, self._estimate(estimand, level, null), clip
            )

    def predictions(self, *, repeat: int = 0) -> pd.DataFrame:
        """The learners' cross-fitted predictions, before the flow, in the table's row order.

        Under "outcome", "propensity" and, if outcomes are missing, "observed", there is a column
        for each level. `kdpe.fit` takes the first two back.

        Args:
            repeat: Which split into folds, counting from 0.
        """
        levels = pd.Index(self._data.levels)
        (rows, index) = self._shown_rows()
        parts = self._repeat(repeat).predictions.arrays.items()
        tables = {k: pd.DataFrame(v[rows], index, levels) for k, v in parts}
        return pd.concat(tables, axis=1, names=[None, self._data.roles["treatment"]])

    def e_value(
        self, *, treated: Hashable = None, control: Hashable = None, level: float = 0.95
    ) -> EValue:
        """The risk ratio with both treatment and outcome that an unmeasured confounder would
        at least need to explain the effect away: `.estimate`, and `.interval` for its nearer limit.

        For a continuous outcome, an effect of d standard deviations counts as a ratio exp(0.91 d).
        """
        effect = ATE(treated=treated, control=control)
        data = self._data
        read = functools.partial(self.estimate, level=level)
        return risk_ratio_of(effect, data, data.binary, read).e_value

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
            estimand: An `ATE`, `ATT`, `ATC` or `ArmMean`. Default: the report's first.
            benchmarks: Covariates to compare the confounder with. A list among them is taken as
                one group. The learners are trained again without each.
            level: The confidence level. Intervals are two-sided, as the estimate's is.
            null: The value to explain it away to. Default: no effect.
            clip: The least probability that the weights divide by.
        """
        clip = check_clip(clip, self._data)
        with computing():
            estimand = one_number(estimand, self._repeats[0], "A sensitivity analysis")
            require_mean_effect(estimand)
            estimate = self._estimate(estimand, level, null)
            joint = joint_estimate(self._repeats, estimand, estimate, clip)
            table = benchmark_table(self._repeats, self._settings, estimand, benchmarks, clip)
            warnings = *estimate.warnings, *clip_warnings(self._repeats[0], estimand, clip)
        announce(warnings)
        return Sensitivity(
            dataclasses.replace(estimate, warnings=warnings), joint, self._figure, table
        )

    def tipping_point(
        self,
        estimand: Estimand | None = None,
        *,
        shifts: Any = None,
        level: float = 0.95,
        null: float | None = None,
    ) -> TippingPoint:
        """The effect if each arm's missing outcomes differ from those of like people by a shift.

        The result prints, and has the `points` at which the conclusion changes, a `table` and
        `plot()`.

        Args:
            estimand: An `ATE`, `RiskRatio` or `OddsRatio`. Default: the report's first.
            shifts: Those to try in each arm: of the log odds if the outcome has two values, and
                otherwise in its units. Default: 25, up to 3 or to two standard deviations.
            level: The confidence level.
            null: The value that the conclusion is about. Default: no effect.
        """
        with computing():
            estimand = one_number(estimand, self._repeats[0], "A tipping point")
            shifts, unit = shifts_for(self._data, estimand, shifts)
            estimate = self._estimate(estimand, level, null)
            table = tipping_table(self._repeats, estimand, estimate, shifts)
        announce(estimate.warnings)
        return TippingPoint(estimate, self._data.arm_name, unit, self._figure, table)

    def heterogeneity(
        self,
        covariates: Hashable | Iterable[Hashable],
        *,
        treated: Hashable = None,
        control: Hashable = None,
        level: float = 0.95,
    ) -> Heterogeneity:
        """Who benefits: the least-squares projection of the effect on some covariates.

        The effect need not be linear in them. The result prints, and has `coefficients()`,
        `effects()`, the `p_value` of a test of no heterogeneity, and `plot()`.
        """
        data = self._data
        terms = terms_of(data, data.covariates.named(as_names(covariates), "covariates"))
        effect = self._estimate(ATE(treated=treated, control=control), level)
        with computing():
            found = projected(self._repeats, effect, terms)
        announce(found.warnings)
        figure = functools.partial(self._figure, converged=found.converged)
        return Heterogeneity(effect, found, *terms[:2], points_of(data, terms), figure)

    def overlap(self) -> pd.DataFrame:
        """A row an arm: its size, its effective sample size under the flow's weights, the range
        of its propensity, and the share of all rows that are hardly ever seen in it.
        """
        with computing():
            seen = self._repeats[0].seen
            propensity = np.asarray(seen.propensity)
            return overlap_table(self._data, propensity, unsupported(seen), self._arm_weights)

    @property
    def _propensity(self) -> np.ndarray:
        return np.asarray(self.density.propensity)

    @functools.cached_property
    def _arm_weights(self) -> np.ndarray:
        """Arms by rows: the share of each outcome's residual in the estimate of that arm's mean."""
        repeat = self._repeats[0]
        data = self._data
        shares = []
        with computing():
            for arm, level in enumerate(data.levels):
                gradient = repeat.gradient(ArmMean(level), repeat.flows().laws)[1]
                weights = np.asarray(_outcome_weights(repeat.flows().fits["outcome"], gradient))
                weights = (
                    weights[: data.rows] * data.weights * data.observed * (data.treatment == arm)
                )
                shares.append(weights / weights.sum())
        return np.array(shares)

    def plot(
        self,
        kind: Literal["effects", "compare", "overlap", "balance", "learners", "flow"] = "effects",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """A matplotlib figure: a forest plot of `summary` or `compare`, or one of the diagnostics.

        "compare" and "flow" take an `estimand`. They and "effects" take a confidence `level`.
        """
        return self._plot(kind, estimand, level)

    def _robustness(self, page: Page, report: Report) -> None:
        estimand = report.findings[0].estimand
        level = report.estimates[0].level
        bounds = self.sensitivity(estimand, level=level)
        page.say([f"For {report.estimates[0].name}:"] * (len(self._data.levels) > 2))
        page.say(bounds._lines())
        page.say([text for text in bounds.warnings if text not in report.warnings], "warning")
        page.figure(bounds.plot(), "The bound on the effect, by a confounder's two strengths")
        super()._robustness(page, report)
        if not self._data.observed[self._data.weights > 0].all():
            tipping = self.tipping_point(estimand, level=level)
            page.say(tipping._lines())
            page.figure(tipping.plot(), "The effect, by the shifts of the missing outcomes")


@compiled_quickly
def _outcome_weights(fit: RegressionFit, gradient: Gradient) -> Array:
    return record_weights(fit, gradient.masses["outcome"][0])[:, 0]
