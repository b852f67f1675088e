"""Parallel trends: a test of them before adoption, and bounds for departures from them after it."""

import dataclasses
import math
import numbers
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ...estimation import Estimate
from ...inference import CohortEffects
from ...reporting import draw_trend_bounds, number, p_value_words, paragraphs
from ...tables import NotEstimable
from ._data import Adoptions, Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Function = Callable[[CohortEffects], Any]
_DRAWS = 50_000
_NO_EARLIER = "No cohort is seen in two periods before its adoption, so no earlier trend is seen."


@dataclass(frozen=True, repr=False)
class Pretest:
    """A test that trends were parallel before adoption.

    Attributes:
        kind: "largest" or "wald".
        statistic: The largest placebo on the scale of a standard normal, or Wald's chi-squared.
        placebos: How many there are. For Wald's test, its degrees of freedom.
        p_value: Small if they were not parallel.
        converged: Whether every flow met its stopping rule.
    """

    kind: str
    statistic: float
    placebos: int
    p_value: float
    converged: bool

    def __repr__(self) -> str:
        failed = " The flow did not converge." * (not self.converged)
        return f"Earlier trends: {p_value_words(self.p_value)}, by the {self.kind} test.{failed}"


def largest_test(placebos: Estimate) -> Pretest:
    """It rejects when their simultaneous band leaves out 0. Bonferroni's bound holds past what
    the draws can show.
    """
    varies = _varying(placebos)
    ratios = np.abs(placebos.value[varies]) / placebos.se[varies]
    tail = stats.t.sf(ratios, placebos._freedom[varies]).min()
    statistic = float(stats.norm.isf(tail))
    beyond = np.sum(placebos._largest(_DRAWS, np.random.default_rng(0)) > statistic)
    p_value = np.clip((beyond + 1) / (_DRAWS + 1), 2 * tail, 2 * tail * len(ratios))
    return Pretest("largest", statistic, len(ratios), float(p_value), placebos.converged)


def wald_test(placebos: Estimate, *, is_survey: bool) -> Pretest:
    """By chi-squared, as in R's did, but by the adjusted F in a survey or over imputations."""
    se = np.where(_varying(placebos), placebos.se, np.inf)
    values, vectors = np.linalg.eigh(placebos.covariance / np.outer(se, se))
    kept = values > 1e-10
    statistic = float(np.sum((placebos.value / se @ vectors[:, kept]) ** 2 / values[kept]))
    p_value = float(stats.chi2.sf(statistic, kept.sum()))
    if is_survey or placebos._complete_freedom is not None:
        p_value = float(placebos._wald_tail(statistic, int(kept.sum())))
    return Pretest("wald", statistic, int(kept.sum()), p_value, placebos.converged)


def _varying(placebos: Estimate) -> np.ndarray:
    if not np.any(placebos.se > 0):
        raise NotEstimable(
            "The outcome's changes before adoption do not vary, so there is no test."
        )
    return placebos.se > 0


def placebo_cells(data: Adoptions, cells: list[Cell]) -> tuple[list[Cell], _Function]:
    """Those before any anticipation, and their effects."""
    places = [
        k
        for k, cell in enumerate(cells)
        if cell.period <= data.last_unaffected(cell.cohort) and not cell.is_reference
    ]
    if not places:
        raise NotEstimable(_NO_EARLIER)

    def placebos(view: CohortEffects) -> Any:
        return view.effects[np.array(places)]

    return [cells[k] for k in places], placebos


def with_sums(steps: _Function) -> _Function:
    """The steps, and their sums back from the last, in which a slow drift shows."""

    def placebos(view: CohortEffects) -> Any:
        each = steps(view)
        return np.vstack([np.eye(len(each)), np.tri(len(each))[1:]]) @ each

    return placebos


def earlier_steps(data: Adoptions, cells: list[Cell], cohorts: Collection[int] = ()) -> _Function:
    """How far the cohorts drew away from their controls in one period, for each period back from
    the last that treatment does not affect. They are weighted by their shares.

    Only these `cohorts` count, if any of them has such a step.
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
    if (own := members * [cell.cohort in cohorts for cell in cells]).any():
        members = own

    def earlier_trends(view: CohortEffects) -> Any:
        steps = dataclasses.replace(view, effects=view.effects - previous @ view.effects)
        return steps.averages(members[members.any(axis=1)])

    return earlier_trends


def reach_of(data: Adoptions, gradient: dict[Cell, float]) -> float:
    """The most that an estimand's bias can be, if trends part by at most 1 in each period.

    A cell's bias sums its cohort's steps against its controls since the base. So this is the sum,
    over all such steps, of the size of the estimand's derivative in that step.
    """
    in_steps: Counter[tuple] = Counter()
    for cell, derivative in gradient.items():
        if cell.period <= data.last_unaffected(cell.cohort):
            raise NotEstimable("The bounds are for effects after adoption, and this is a placebo.")
        steps = range(cell.base, cell.period)
        in_steps.update({(cell.cohort, cell.controls, step): derivative for step in steps})
    return float(sum(map(abs, in_steps.values())))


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
        # Satterthwaite's degrees of freedom, from those of the effect and of the step.
        parts = mixes**2 * np.diag(self._joint.covariance) + 1e-150
        shares = parts / parts.sum(axis=1, keepdims=True)
        freedom = 1 / np.maximum(shares**2 @ (1 / self._joint._freedom), 1e-12)
        multiples = stats.t.ppf((1 + self.effect.level) / 2, freedom)
        margins = multiples * np.sqrt(np.maximum(variances, 0))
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
        when = f"from M = {self.breakdown:.2f}, the breakdown value"
        if not 0 < self.breakdown < math.inf:
            when = "at no M" if self.breakdown else "even under parallel trends"
        return [*lines, f"The interval includes {self.null:g} {when}."]

    def __repr__(self) -> str:
        return paragraphs(dataclasses.replace(self.effect, warnings=self.warnings), self._lines())
