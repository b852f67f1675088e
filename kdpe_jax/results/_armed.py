"""What the fits of designs with arms share: the covariates' balance, and the propensity's plot."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from .._support import position
from ..estimation import RepeatT, balance_table
from ..inference import ATE
from ..reporting import draw_balance, draw_overlap
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ArmedResult(Result[RepeatT]):
    _weighting: ClassVar[str] = "inverse-probability weights"

    @functools.cached_property
    @abc.abstractmethod
    def _arm_weights(self) -> np.ndarray:
        """Arms by rows. Each arm's sum to 1."""

    @property
    def _propensity(self) -> np.ndarray:
        return self._repeats[0].predictions["propensity"]

    def balance(self, *, treated: Hashable = None, control: Hashable = None) -> pd.DataFrame:
        """Each covariate's standardised mean difference between two arms, before and after the
        weights of `overlap`.
        """
        data = self._data
        pair = ATE(treated=treated, control=control)._among(list(data.levels))
        one, other = (position(level, data.levels, data.arm_role) for level in pair)
        return balance_table(data, self._arm_weights, (one, other))

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        def balance(figure: "Figure") -> None:
            tables = [self.balance(treated=level) for level in self._data.levels[1:]]
            draw_balance(figure, tables, f"After {self._weighting}")

        return super()._plots() | {
            "overlap": lambda figure: draw_overlap(figure, self._data, self._propensity),
            "balance": balance,
        }
