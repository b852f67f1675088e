"""The object that `fit_survival` returns."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..._support import announce
from ...estimation import (
    computing,
)
from ...inference import Estimand
from ...reporting import (
    draw_censoring,
    draw_curves,
)
from ...results import ArmedResult
from ._curve_table import curve_table, with_every_step
from ._data import SurvivalData
from ._design import SurvivalDesign
from ._warnings import still_followed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Plot = Literal[
    "curves",
    "risk",
    "survival",
    "effects",
    "compare",
    "overlap",
    "balance",
    "censoring",
    "learners",
    "flow",
]


class SurvivalFit(ArmedResult[SurvivalDesign]):
    """Debiased curves, made by `kdpe.fit_survival` or `kdpe.load`. Print it for a summary.

    Its estimands are `kdpe.RiskDifference(at=...)` and its like, or any function of `Curves`. Where
    a method needs one and none is given, it is the report's first. With repeated cross-fitting,
    estimates average over the splits, while the diagnostics describe the first.

    Examples:
        >>> list(survival.curves([1, 2]))[:7]
        ['arm', 'cause', 'time', 'risk', 'se', 'low', 'high']
    """

    _design_type = SurvivalDesign

    @property
    def _data(self) -> SurvivalData:
        return self._repeats[0].design.data

    def curves(
        self, at: Any = None, *, survival: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each `arm`, `cause` and `time`, with the `risk` of that cause by then.

        `low` to `high` is the interval at one time. `band_low` to `band_high` covers that arm's
        and cause's curve at all of these times at once. `at_risk` counts the arm's own people.

        Args:
            at: The times. Default: up to about fifty, while each arm has ten people at risk.
            survival: Give the chance of no event of any cause, in a column `survival`.
            level: The confidence level.
        """
        with computing():
            table, warnings = curve_table(self._repeats, at, survival, level)
        announce(warnings)
        return table

    curve = curves

    def predictions(self, *, repeat: int = 0) -> dict[str, pd.DataFrame]:
        """The learners' cross-fitted predictions, before the flow, in the table's row order.

        "outcome" has cumulative hazards, with a column for each cause, level and time; "censoring"
        for each level and time; and "propensity" has one a level. `fit_survival` takes them back.

        Args:
            repeat: Which split into folds, counting from 0.
        """
        data = self._data
        (rows, index) = self._shown_rows()
        with computing():
            fitted = self._repeat(repeat).design.start
        times = data.ends
        propensity = self._repeat(repeat).predictions["propensity"]

        def table(hazards: Any, *labels: Any) -> pd.DataFrame:
            total = -np.log1p(-np.minimum(hazards[rows, ..., : len(times)], 1 - 1e-9)).cumsum(-1)
            names = [data.roles[role] for role in ("event", "treatment", "time")[2 - len(labels) :]]
            columns = pd.MultiIndex.from_product([*labels, times], names=names)
            return pd.DataFrame(total.reshape(len(rows), -1), index, columns)

        return {
            "outcome": table(fitted.hazards.swapaxes(0, 1), data.causes, data.levels),
            "censoring": table(fitted.censoring, data.levels),
            "propensity": pd.DataFrame(propensity[rows], index, pd.Index(data.levels)),
        }

    def overlap(self) -> pd.DataFrame:
        """A row an arm: its size, its effective size when weighted by the inverse propensity, the
        range of that propensity, and the share of everyone who is hardly ever seen in it.
        """
        return super().overlap().drop(columns="observed")

    def censoring(self) -> pd.DataFrame:
        """By arm, and at the end of each interval of the grid: how many are `at_risk`, and how
        many have had `events` or been `censored`; the mean and the lowest twentieth of everyone's
        chance of being `followed` to that interval's events; and the share of those with no event
        yet who are `unsupported`, being hardly ever followed that long.
        """
        data = self._data
        rows = {}
        with computing():
            fitted = self._repeats[0].design.start
        counted = data.weights > 0
        for k, time in enumerate(data.ends):
            followed, unsupported = still_followed(data, fitted, time)
            # In an arm with no events there, it is taken to the interval's end.
            quiet = ~np.any(fitted.hazards[..., k] > 0, axis=(0, 1))
            followed = followed * (1 - quiet * np.asarray(fitted.censoring[..., k]))
            for arm in range(len(data.levels)):
                gone = data.members(arm) & (data.time <= time)
                rows[arm, time] = {
                    "at_risk": int(data.at_risk(data.members(arm), time)),
                    "events": int(np.sum(gone & data.rare)),
                    "censored": int(np.sum(gone & ~data.rare)),
                    "followed": np.average(followed[:, arm], weights=data.weights),
                    "followed_low": np.quantile(followed[counted, arm], 0.05),
                    "unsupported": unsupported[arm],
                }
        keys = sorted(rows)
        index = pd.MultiIndex.from_tuples(
            [(data.levels[arm], time) for arm, time in keys], names=["arm", "time"]
        )
        return pd.DataFrame([rows[key] for key in keys], index)

    def plot(
        self,
        kind: _Plot = "curves",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: the adjusted curves with their bands and the numbers at risk, a
        forest plot of `summary` or `compare`, or one of the diagnostics.

        "curves" is "survival" under one cause, and each cause's "risk" under several. "compare" and
        "flow" take an `estimand`. All of those and "effects" take a confidence `level`.
        """
        return self._plot(kind, estimand, level, labels, width)

    def _curves(self) -> list[str]:
        return ["curves"]

    def _plots_at(self, level: float) -> dict[str, Callable[["Figure"], None]]:
        data = self._data

        def at_risk(times: np.ndarray) -> list[np.ndarray]:
            return [data.at_risk(data.members(arm), times) for arm in range(len(data.levels))]

        def draw(figure: "Figure", survival: bool) -> None:
            table = with_every_step(self._repeats, self.curves(survival=survival, level=level))
            draw_curves(figure, table, at_risk, data.roles, level)

        kinds = {"curves": len(data.causes) == 1, "risk": False, "survival": True}
        curves = {kind: functools.partial(draw, survival=chosen) for kind, chosen in kinds.items()}
        return curves | super()._plots_at(level)

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        roles = self._data.roles
        return super()._plots() | {
            "censoring": lambda figure: draw_censoring(figure, self.censoring(), roles),
        }
