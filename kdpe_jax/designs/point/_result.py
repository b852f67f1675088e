"""The object that `fit` returns."""

import functools
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..._support import announce
from ...estimation import OVERLAP_REMEDY, Wording, computing, one_number
from ...flow import Density, Outcome, compiled_quickly
from ...inference import ATO, ArmMean, Estimand, OfOrder, record_weights
from ...reporting import Finding, Page, Report, answer_of, with_interval
from ...results import ArmedResult
from ...tables import Outcomes
from ._design import PointDesign
from ._tipping import TippingPoint, shifts_for, tipping_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(ArmedResult[PointDesign]):
    """A debiased distribution, made by `kdpe.fit` or `kdpe.load`. Print it for a summary.

    With repeated cross-fitting, estimates average over the splits, while `density` and the
    diagnostics describe the first.

    Examples:
        >>> fit.summary([kdpe.ATE(), kdpe.ATT()])["value"].round(2).tolist()
        [0.17, 0.18]
    """

    _design_type = PointDesign
    _weighting = "the flow's weights"
    # Whether its printed summary and its report begin with the ATO.
    _leads_with_overlap = False

    @property
    def _data(self) -> Outcomes:
        return self._repeats[0].design.data

    @property
    def density(self) -> Density:
        """The debiased density. For a continuous outcome, only its means are meaningful."""
        with computing():
            return self._repeats[0].design.shown(self._repeats[0])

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

    @property
    def _observation_probability(self) -> np.ndarray:
        with computing():
            return np.asarray(Outcome().observation_probability(self._repeats[0].view))

    @property
    def _propensity(self) -> np.ndarray:
        with computing():
            return np.asarray(self._repeats[0].view.propensity)

    @functools.cached_property
    def _arm_weights(self) -> np.ndarray:
        """Arms by rows: the share of each outcome's residual in the estimate of that arm's mean."""
        first = self._repeats[0]
        data = self._data
        shares = []
        with computing():
            for arm, level in enumerate(data.levels):
                gradient = first.design.read(ArmMean(level), first.estimation().summary).gradient
                found = _record_weights(first.flows.fits["outcome"], gradient.masses["outcome"])
                members = data.observed & (data.treatment == arm)
                weights = np.asarray(found)[: data.rows, 0] * data.weights * members
                shares.append(weights / weights.sum())
        return np.array(shares)

    def plot(
        self,
        kind: Literal["effects", "compare", "overlap", "balance", "learners", "flow"] = "effects",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: a forest plot of `summary` or `compare`, or one of the diagnostics.

        "compare" and "flow" take an `estimand`. They and "effects" take a confidence `level`.

        Args:
            labels: As in `kdpe.fit`, to add to the fit's own.
            width: For a journal: "single" (85 mm), "double" (175 mm), or millimetres. The type is
                then of 6 to 8 points, and there is no title. Save it as PDF or SVG, for vectors.
        """
        return self._plot(kind, estimand, level, labels, width)

    @property
    def _overlap_effects(self) -> list[Estimand]:
        first, *others = self._data.levels
        return [ATO(treated=level, control=first) for level in others] if others[1:] else [ATO()]

    def _reported_estimands(self) -> list[Estimand]:
        return self._overlap_effects * self._leads_with_overlap + super()._reported_estimands()

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        if self._leads_with_overlap:
            return answer_of(findings, wording, f"{self._everyone} who might have had either level")
        return super()._answer(findings, wording)

    def _robustness(self, page: Page, report: Report) -> None:
        is_poor = any(OVERLAP_REMEDY in text for text in self.warnings)
        if is_poor and not self._leads_with_overlap:
            level = report.estimates[0].level
            effects = (self._estimate(one, level) for one in self._overlap_effects)
            listed = "; ".join(f"{one.name} is {with_interval(one)}" for one in effects)
            page.say([f"Overlap weights need no extrapolation. Under them, {listed}."])
        # The analyses are of the average effect, which follows any by overlap weights or by order.
        findings = [one for one in report.findings if not isinstance(one.estimand, ATO | OfOrder)]
        report = report._replace(findings=findings)
        super()._robustness(page, report)
        if not self._data.observed[self._data.weights > 0].all():
            estimand, estimate = findings[0]
            tipping = self.tipping_point(estimand, level=estimate.level)
            page.say(tipping._lines())
            page.figure(tipping.plot(), "The effect, by the shifts of the missing outcomes")


_record_weights = compiled_quickly(record_weights)
