"""What the fits of designs with arms share: overlap, the covariates' balance, and their plots."""

import functools
from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from .._support import position
from ..estimation import DesignT, balance_table, inverse_weights, overlap_table
from ..inference import ATE
from ..reporting import draw_balance, draw_overlap
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ArmedResult(Result[DesignT]):
    _weighting: ClassVar[str] = "inverse-probability weights"

    @property
    def _observation_probability(self) -> np.ndarray:
        probability = self._repeats[0].design.observation_probability
        assert probability is not None
        return probability

    @functools.cached_property
    def _arm_weights(self) -> np.ndarray:
        """Arms by rows. Each arm's sum to 1."""
        return inverse_weights(self._data, self._observation_probability)

    @property
    def _propensity(self) -> np.ndarray:
        return self._repeats[0].predictions["propensity"]

    def overlap(self) -> pd.DataFrame:
        """A row an arm: its size, its effective size under inverse-probability weights (in
        `kdpe.fit`, the flow's own), the range of its propensity, and the share of all rows that are
        hardly ever seen in it.
        """
        data = self._data
        empty = self._repeats[0].design.empty_cells
        unsupported = empty.unsupported(data.weights, self._observation_probability)
        return overlap_table(data, self._propensity, unsupported, self._arm_weights)

    def balance(self, *, treated: Hashable = None, control: Hashable = None) -> pd.DataFrame:
        """Each covariate's standardised mean difference between two arms, before and after the
        weights of `overlap`.
        """
        data = self._data
        pair = ATE(treated=treated, control=control)._among(list(data.levels))
        one, other = (position(level, data.levels, data.arm_role) for level in pair)
        return balance_table(data, self._arm_weights, (one, other))

    def _balances(self, without: Collection[str]) -> dict[Hashable, pd.DataFrame]:
        """Each level against the reference."""
        tables = {level: self.balance(treated=level) for level in self._data.levels[1:]}
        return {level: table[~table.index.isin(without)] for level, table in tables.items()}

    def _draw_balance(self, figure: "Figure", without: Collection[str] = ()) -> None:
        draw_balance(figure, list(self._balances(without).values()), f"After {self._weighting}")

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        return super()._plots() | {
            "overlap": lambda figure: draw_overlap(figure, self._data, self._propensity),
            "balance": self._draw_balance,
        }
