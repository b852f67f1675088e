"""The object that `fit_mediation` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ...estimation import Estimate, Wording, some_names
from ...inference import (
    ATE,
    ControlledDirectEffect,
    DirectEffect,
    Estimand,
    IndirectEffect,
    ShareMediated,
)
from ...reporting import Finding, alike, changes, draw_overlap, premise, with_interval
from ...results import ArmedResult
from ._design import MediationDesign
from ._plan import place_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Kind = Literal["effects", "compare", "overlap", "mediators", "balance", "learners", "flow"]


class MediationFit(ArmedResult[MediationDesign]):
    """Debiased direct and indirect effects, made by `kdpe.fit_mediation` or `kdpe.load`. Print it
    for a summary.

    Its estimands are `DirectEffect`, `IndirectEffect`, `ControlledDirectEffect`, `ShareMediated`,
    `ATE` and the ratios for the total, or any function of `MediationMeans`. With repeated
    cross-fitting, those means average over the splits, while the diagnostics describe the first.

    Examples:
        >>> list(mediation.mediator_overlap())
        ['effective_size', 'unsupported']
    """

    _design_type = MediationDesign

    def mediator_overlap(self) -> pd.DataFrame:
        """A row for each Y(level, M(under)): the effective size of the outcomes in arm `level` when
        weighted to the mediators of arm `under`, and the share of that arm whose mediators and
        covariates are hardly ever seen in the first.
        """
        first = self._repeats[0]
        rows = {}
        for target, found in enumerate(first.design.support(first).sizes):
            arm, other = place_of(first.design.data, target)
            if other < len(levels := first.data.levels):
                rows[levels[arm], levels[other]] = found
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "under"])
        return pd.DataFrame(list(rows.values()), index, pd.Index(["effective_size", "unsupported"]))

    def plot(
        self,
        kind: _Kind = "effects",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: a forest plot of `summary` or `compare`, or one of the diagnostics.

        "mediators" is the overlap given the mediators too. "compare" and "flow" take an `estimand`.
        They and "effects" take a confidence `level`.
        """
        return self._plot(kind, estimand, level, labels, width)

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        kinds = ATE(), IndirectEffect(), DirectEffect()
        totals, *parts = (alike(kind, findings) for kind in kinds)
        names = some_names(self._repeats[0].design.data.mediators.sources)
        if len(totals) > 1 or wording.measure is None:
            through = f"The part that runs through {names} is {changes(parts[0])}."
            return f"{super()._answer(totals, wording)} {through}"
        total, indirect, direct = (with_interval(one[0].estimate) for one in (totals, *parts))
        return (
            f"If {self._everyone} {premise(totals, wording)}, {wording.measure(ATE())} would "
            f"change by {total}. Of that, {indirect} runs through {names}, and {direct} does not."
        )

    def _is_main(self, first: Estimand, estimand: Estimand) -> bool:
        natural = isinstance(estimand, IndirectEffect | DirectEffect)
        if natural and (estimand.log_scale or estimand.under is not None):
            return False
        return natural or isinstance(estimand, ATE | ControlledDirectEffect)

    _E_VALUE = (
        "An E-value is the least risk ratio, with both sides, that an unmeasured confounder needs "
        "to explain an effect away. For the ATE those sides are treatment and outcome. For the "
        "other effects they are mediator and outcome, and the E-value is approximate."
    )

    def _plotted(self, level: float) -> list[Estimate]:
        """A share is in other units."""
        findings = self._report(level).findings
        return [one.estimate for one in findings if not isinstance(one.estimand, ShareMediated)]

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        given = self._repeats[0].predictions["given_mediators"]

        return super()._plots() | {
            "mediators": lambda f: draw_overlap(f, self._data, given, ", given the mediators too"),
        }
