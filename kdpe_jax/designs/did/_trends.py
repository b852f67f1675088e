"""Parallel trends: a test of them before adoption, and bounds for departures from them after it."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ...estimation import Estimate
from ...inference import CohortEffects
from ...reporting import draw_trend_bounds, number, paragraphs
from ...tables import NotEstimable
from ._data import Adoptions, Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_EARLIER = "No cohort is seen in two periods before its adoption, so no earlier trend is seen."


class Pretest(NamedTuple):
    """Wald's test that every placebo effect before adoption is 0."""

    statistic: float
    freedom: int
    p_value: float
    converged: bool

    @classmethod
    def of(cls, placebos: Estimate, freedom: float) -> "Pretest":
        """If the covariance has finite degrees of `freedom`, the statistic is Hotelling's."""
        se = np.where(placebos.se > 0, placebos.se, np.inf)
        values, vectors = np.linalg.eigh(placebos.covariance / np.outer(se, se))
        kept = values > 1e-10
        count = int(kept.sum())
        statistic = float(np.sum((placebos.value / se @ vectors[:, kept]) ** 2 / values[kept]))
        spare = freedom - count + 1
        if not count or spare < 1:
            raise NotEstimable(f"The rows vary too little to test {len(se)} placebos at once.")
        p_value = stats.chi2.sf(statistic, count)
        if np.isfinite(spare):
            p_value = stats.f.sf(statistic * spare / (count * freedom), count, spare)
        return cls(statistic, count, float(p_value), placebos.converged)


def placebos_of(data: Adoptions, view: CohortEffects, by: str) -> Callable[[CohortEffects], Any]:
    """The effects before any anticipation, by "event" time or by "cell"."""
    if by not in ("event", "cell"):
        raise ValueError(f'by must be "event" or "cell"; got {by!r}.')
    is_early = [cell.event < -data.anticipation and not cell.is_reference for cell in view.cells]
    members = view.groups(by)[1] & is_early
    if not members.any():
        raise NotEstimable(_NO_EARLIER)

    def placebos(cells: CohortEffects) -> Any:
        return cells.averages(members[members.any(axis=1)])

    return placebos


def earlier_steps(data: Adoptions, cells: list[Cell]) -> Callable[[CohortEffects], Any]:
    """How far the cohorts drew away from their controls in one period, for each period back from
    the last that treatment does not affect. Cohorts are weighted by their shares.
    """
    places = {(cell.cohort, cell.period): k for k, cell in enumerate(cells)}
    lasts = {cohort: data.last_unaffected(cohort) for cohort, _ in places}
    members = np.zeros((len(data.periods), len(cells)))
    previous = np.zeros((len(cells), len(cells)))
    for k, cell in enumerate(cells):
        earlier = places.get((cell.cohort, cell.period - 1))
        if data.base == "universal" and earlier is not None:
            previous[k, earlier] = 1
        if (lag := lasts[cell.cohort] - cell.period) >= 0:
            members[lag, k] = data.base == "varying" or earlier is not None
    if not members.any():
        raise NotEstimable(_NO_EARLIER)

    def earlier_trends(view: CohortEffects) -> Any:
        steps = dataclasses.replace(view, effects=view.effects - previous @ view.effects)
        return steps.averages(members[members.any(axis=1)])

    return earlier_trends


def reach_of(data: Adoptions, gradient: dict[Cell, float]) -> float:
    """The most that an estimand's bias can be, if trends part by at most 1 in each period.

    A cell's bias sums its cohort's steps since the base. So this is the sum, over cohorts and
    steps, of the size of the estimand's derivative in that step.
    """
    in_steps = np.zeros((len(data.levels), len(data.periods)))
    for cell, derivative in gradient.items():
        if cell.period <= data.last_unaffected(cell.cohort):
            raise NotEstimable("The bounds are for effects after adoption, and this is a placebo.")
        in_steps[cell.cohort, cell.base + 1 : cell.period + 1] += derivative
    return float(np.abs(in_steps).sum())


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TrendBounds:
    """An effect, if in each period after adoption trends may part by M times the most that they did
    in one before it: the relative magnitudes of Rambachan and Roth (2023).

    With B the estimand's reach and d the earlier steps, the effect lies within
    theta ± M B max |d|. Each end is one of the numbers theta ± M B d_s. So the union of their own
    intervals covers it, whichever step is truly the largest.

    Attributes:
        effect: The estimate under parallel trends.
        null: The value that the breakdown is for.
        warnings: What may be wrong with these, in words.
    """

    effect: Estimate
    null: float
    warnings: tuple[str, ...]
    _joint: Estimate
    _reach: float
    _figure: Callable[..., "Figure"]

    def _ends(self, magnitude: float) -> tuple[float, float, float, float]:
        """The bounds, and then their confidence limits."""
        steps = magnitude * self._reach * np.eye(len(self._joint.value) - 1)
        mixes = np.column_stack([np.ones(2 * len(steps)), np.vstack([steps, -steps])])
        values = mixes @ self._joint.value
        variances = np.einsum("ij,jk,ik->i", mixes, self._joint.covariance, mixes)
        margins = self._joint._multiple * np.sqrt(np.maximum(variances, 0))
        return values.min(), values.max(), np.min(values - margins), np.max(values + margins)

    def bounds(self, magnitudes: float | Iterable[float] = (0, 0.5, 1, 1.5, 2)) -> pd.DataFrame:
        """A row for each M: the `lower` and `upper` bounds, and the interval `low` to `high`."""
        listed: Any = list(magnitudes) if isinstance(magnitudes, Iterable) else [magnitudes]
        if not all(isinstance(one, numbers.Real) and 0 <= float(one) < math.inf for one in listed):
            raise ValueError(f"magnitudes must be numbers of 0 or more; got {magnitudes!r}.")
        index = pd.Index(listed, float, name="magnitude")
        columns = pd.Index(["lower", "upper", "low", "high"])
        table = pd.DataFrame(list(map(self._ends, listed)), index, columns)
        return table.assign(converged=self.effect.converged)

    @property
    def breakdown(self) -> float:
        """The least M at which the interval holds the `null`. It is 0 if it always does."""

        def gap(magnitude: float) -> float:
            _, _, low, high = self._ends(magnitude)
            return max(low - self.null, self.null - high)

        if not gap(0) > 0:
            return 0.0
        beyond = next((2.0**k for k in range(50) if gap(2.0**k) <= 0), None)
        root: Any = math.inf if beyond is None else optimize.brentq(gap, 0, beyond)
        return float(root)

    def plot(self) -> "Figure":
        """A matplotlib figure of the bounds and their interval, by M."""
        most = max(2, 1.3 * self.breakdown) if math.isfinite(self.breakdown) else 2
        table = self.bounds(np.linspace(0, most, 81))
        return self._figure(
            lambda figure: draw_trend_bounds(figure, table, self.effect, self.null, self.breakdown)
        )

    def _lines(self) -> list[str]:
        low, high = (number(end, self.effect.se) for end in self._ends(1)[2:])
        lines = [
            "If trends may part in each later period by as much as they did in any earlier one "
            f"(M = 1), the interval is {low} to {high}."
        ]
        if not self.breakdown:
            return [*lines, f"It holds {self.null:g} even under parallel trends."]
        return [
            *lines,
            f"It holds {self.null:g} from M = {self.breakdown:.2f}: the breakdown value.",
        ]

    def __repr__(self) -> str:
        return paragraphs(dataclasses.replace(self.effect, warnings=self.warnings), self._lines())
