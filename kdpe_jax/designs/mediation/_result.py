"""The object that `fit_mediation` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import pandas as pd

from ...estimation import Estimate
from ...inference import Estimand
from ...reporting import draw_overlap
from ...results import PlanResult
from ._plan import place_of
from ._repeat import MediationRepeat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Kind = Literal["effects", "compare", "overlap", "mediators", "balance", "learners", "flow"]


class MediationFit(PlanResult[MediationRepeat]):
    """Debiased direct and indirect effects, made by `kdpe.fit_mediation` or `kdpe.load`. Print it
    for the report.

    Its estimands are `DirectEffect`, `IndirectEffect`, `ControlledDirectEffect`, `ShareMediated`,
    `ATE` and the ratios for the total, or any function of `MediationMeans`. With repeated
    cross-fitting, those means average over the splits, while the diagnostics describe the first.

    Examples:
        >>> list(mediation.mediator_overlap())
        ['effective_size', 'unsupported']
    """

    _repeat_type = MediationRepeat

    def mediator_overlap(self) -> pd.DataFrame:
        """A row for each Y(level, M(under)): the effective size of the outcomes in arm `level` when
        weighted to the mediators of arm `under`, and the share of that arm whose mediators and
        covariates are hardly ever seen in the first.
        """
        first, rows = self._repeats[0], {}
        for target, found in enumerate(first.support.sizes):
            arm, other = place_of(first.data, target)
            if other < len(levels := first.data.levels):
                rows[levels[arm], levels[other]] = found
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "under"])
        return pd.DataFrame(list(rows.values()), index, pd.Index(["effective_size", "unsupported"]))

    def plot(
        self, kind: _Kind = "effects", *, estimand: Estimand | None = None, level: float = 0.95
    ) -> "Figure":
        """A matplotlib figure: a forest plot of `summary` or `compare`, or one of the diagnostics.

        "mediators" is the overlap given the mediators too. "effects" takes a confidence `level`,
        while "compare" and "flow" take an `estimand`.
        """
        return self._plot(kind, estimand, level)

    def _plotted(self, level: float) -> list[Estimate]:
        """A share is in other units."""
        return [e for e in super()._plotted(level) if not e.name.startswith("ShareMediated")]

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        given = self._repeats[0].predictions["given_mediators"]

        return super()._plots() | {
            "mediators": lambda f: draw_overlap(f, self._data, given, ", given the mediators too"),
        }
