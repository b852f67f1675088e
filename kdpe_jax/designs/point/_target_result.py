"""The object that `fit` returns when it is given a target."""

from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ...estimation import balance_table
from ...inference import Estimand
from ...reporting import draw_balance, draw_participation
from ...results import Result
from ._target_design import TargetDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TargetFit(Result[TargetDesign]):
    """A study's effects in another population, made by `kdpe.fit(..., target=...)` or `kdpe.load`.

    Its estimands are `ATE`, `ArmMean`, the two ratios, or any function of the arms' means, such as
    `lambda means: means.mean(1) ** 2`. Where it has a value for each row, the study's come first.

    Examples:
        >>> older = table[table["x1"] > table["x1"].median()]
        >>> carried = kdpe.fit(table, treatment="a", outcome="y", target=older, **glm)
        >>> list(carried.balance())
        ['before', 'after']
    """

    _design_type = TargetDesign

    @property
    def _everyone(self) -> str:
        return super()._everyone + (" of" if self._settings.subgroup else " in") + " the target"

    def overlap(self) -> pd.DataFrame:
        """A row an arm of the study: its rows, its outcome's held-out R-squared, its effective size
        when weighted to the target, and the share of the target that is hardly ever seen in it.
        """
        design = self._repeats[0].design
        index = pd.Index(list(design.data.choices), name=design.data.roles["treatment"])
        return design.overlap.set_axis(index)

    def balance(self) -> pd.DataFrame:
        """Each covariate's standardised mean difference between the target and the study, before
        and after the study is weighted by the odds of being in the target.
        """
        design = self._repeats[0].design
        data = design.data
        in_study, in_target = design.participation.T
        weights = data.weights * np.array([data.observed * in_target / in_study, data.treatment])
        return balance_table(data, weights / weights.sum(axis=1, keepdims=True), (1, 0))

    def _balances(self, without: Collection[str]) -> dict[Hashable, pd.DataFrame]:
        table = self.balance()
        return {"target": table.loc[~table.index.isin(without)]}

    def _draw_balance(self, figure: "Figure", without: Collection[str] = ()) -> None:
        draw_balance(figure, list(self._balances(without).values()), "After weighting by the odds")

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        def overlap(figure: "Figure") -> None:
            draw_participation(figure, self._data, self._repeats[0].design.participation)

        return super()._plots() | {"overlap": overlap, "balance": self._draw_balance}

    def plot(
        self,
        kind: Literal["effects", "compare", "overlap", "balance", "learners", "flow"] = "effects",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """As `Fit.plot`. "overlap" and "balance" are of the study against the target."""
        return self._plot(kind, estimand, level, labels, width)
