"""The object that `fit_did` returns."""

import functools
from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from ..._support import announce, require_count
from ...estimation import Estimate, Variance, Wording, computing, one_number, pooled_estimate
from ...inference import ATT, GROUPINGS, CohortEffects, Estimand
from ...reporting import (
    Finding,
    Page,
    Report,
    draw_aggregate,
    draw_balance,
    draw_cells,
    inches_of,
    p_value_words,
    with_interval,
)
from ...results import Result
from ...tables import NotEstimable
from ._checks import too_few_for_wald
from ._design import DiDDesign
from ._overlap import balance_of, overlap_table
from ._trends import (
    Pretest,
    TrendBounds,
    earlier_steps,
    largest_test,
    placebo_cells,
    reach_of,
    wald_test,
    with_sums,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Grouping = Literal["event", "cohort", "period", "cell"]
_Kind = _Grouping | Literal["effects", "compare", "balance", "learners", "flow"]
_Variance = Literal["flow", "influence"]


class DiDFit(Result[DiDDesign]):
    """A debiased difference in differences, made by `kdpe.fit_did` or `kdpe.load`. Print it for a
    summary.

    Its estimands are `ATT`, `AdoptionEffect`, or any function of `CohortEffects`. Its `compare` has
    "callaway-santanna" and "twfe" too, with their usual standard errors.

    Examples:
        >>> did.aggregate("event").index.tolist()
        [-2, -1, 0, 1, 2]
    """

    _design_type = DiDDesign

    @property
    def _design(self) -> DiDDesign:
        return self._repeats[0].design

    def aggregate(
        self,
        by: _Grouping = "event",
        *,
        balance: int | None = None,
        level: float = 0.95,
        variance: _Variance = "flow",
    ) -> pd.DataFrame:
        """A row for each group of cells: its `value`, `se`, the interval `low` to `high`, and the
        band `band_low` to `band_high`, which covers all rows at once.

        Args:
            by: The time since adoption, the cohort, the calendar period, or both of those. Rows
                before adoption are placebos. A universal base has a row of zeros.
            balance: Keep only the cohorts that are followed to this event time, and no later
                times. Changes up to then are then not due to cohorts' dropping out.
            level: The confidence level.
            variance: As in `estimate`. "influence" is that of R's did.
        """
        table, estimate = self._aggregate(by, balance, level, variance)
        announce(estimate.warnings)
        if self._design.data.is_dated and by != "event":
            table.index = _as_dates(table.index)
        return table

    def _aggregate(
        self, by: str, balance: int | None, level: float, variance: str = "flow"
    ) -> tuple[pd.DataFrame, Estimate]:
        if not isinstance(by, str) or by not in GROUPINGS:
            raise ValueError(f"by must be one of {list(GROUPINGS)}; got {by!r}.")
        if balance is not None:
            require_count("balance", balance, 0)
        view: CohortEffects = self._repeats[0].view.balanced(balance)
        labels, members = view.groups(by)
        is_estimated = members @ np.array([not cell.is_reference for cell in view.cells])

        def effects(cells: CohortEffects) -> Any:
            return cells.balanced(balance).averages(members[is_estimated])

        effects.__name__ = f"the effects by {by}"
        estimate = self._pooled(effects, level, variance)
        if by == "cell":
            index = pd.MultiIndex.from_tuples(labels, names=["cohort", "period"])
        else:
            index = pd.Index(labels, name=by)
        columns = {"value": estimate.value} | estimate._band_columns((-np.inf, np.inf))
        table = pd.DataFrame(columns, index[is_estimated]).drop(columns="converged")
        return table.reindex(index, fill_value=0.0).assign(converged=estimate.converged), estimate

    def _pooled(self, estimands: Any, level: float, variance: str) -> Estimate:
        with computing():
            return pooled_estimate(self._repeats, estimands, level, variance=Variance(variance))

    def pretest(self, kind: Literal["largest", "wald"] = "largest") -> Pretest:
        """A test that trends were parallel before adoption. They may still part after it.

        "largest" looks at the event study's placebos over one period and over several. "wald" is
        the test of R's did, on every cell. It also finds departures that cancel among the cohorts,
        but rejects far too often unless they are large.
        """
        test, warnings = self._pretest(kind)
        announce(warnings)
        return test

    def _pretest(self, kind: str = "largest") -> tuple[Pretest, tuple[str, ...]]:
        design = self._design
        if kind == "largest":
            found = self._pooled(with_sums(earlier_steps(design.data, design.cells)), 0.95, "flow")
            return largest_test(found), found.warnings
        if kind != "wald":
            raise ValueError(f'kind must be "largest" or "wald"; got {kind!r}.')
        cells, placebos = placebo_cells(design.data, design.cells)
        found = self._pooled(placebos, 0.95, "influence")
        test = wald_test(found, is_survey=design.data.survey is not None)
        return test, (*found.warnings, *too_few_for_wald(cells, design.counts))

    def trend_bounds(
        self, estimand: Estimand | None = None, *, level: float = 0.95, null: float = 0.0
    ) -> TrendBounds:
        """How far trends could depart from parallel before an effect is explained away.

        A departure is measured in multiples M of the largest in one period before adoption. The
        result prints, and has `breakdown`, `bounds(magnitudes)` and `plot()`.

        Args:
            estimand: One number, made of effects after adoption. Default: `ATT`.
            level: The confidence level.
            null: The value to explain it away to.
        """
        bounds = self._trend_bounds(estimand, level, null)
        announce(bounds.warnings)
        return bounds

    def _trend_bounds(self, estimand: Estimand | None, level: float, null: float) -> TrendBounds:
        design = self._design
        with computing():
            estimand = one_number(estimand, self._repeats[0], "A bound")
            gradient = design.read(estimand, self._repeats[0].estimation().summary).gradient
        in_cells = design.in_cells(gradient)
        reach = reach_of(design.data, in_cells)
        steps = earlier_steps(design.data, design.cells, {cell.cohort for cell in in_cells})
        effect = self._estimate(estimand, level, null)
        joint = self._estimate([estimand, steps], level)
        return TrendBounds(
            effect=effect,
            null=float(null),
            warnings=joint.warnings,
            _joint=joint,
            _reach=reach,
            _figure=self._figure,
        )

    def overlap(self) -> pd.DataFrame:
        """A row a cohort, in its first treated period: its size, its controls, their effective
        number once weighted to resemble it, and its share that has almost no controls like it.
        """
        return overlap_table(self._design.data, self._design.pairs)

    def balance(self) -> pd.DataFrame:
        """By cohort, each covariate's standardised difference from the controls, before and after
        the weights of `overlap`.
        """
        return pd.concat(self._balances(without=()), names=["cohort"])

    def _balances(self, without: Collection[str]) -> dict[Hashable, pd.DataFrame]:
        design = self._design
        tables = {cohort: balance_of(design.data, pair) for cohort, pair in design.pairs.items()}
        return {cohort: table[~table.index.isin(without)] for cohort, table in tables.items()}

    def _draw_balance(self, figure: "Figure", without: Collection[str] = ()) -> None:
        draw_balance(figure, list(self._balances(without).values()), "After weighting by the odds")

    def plot(
        self,
        kind: _Kind = "event",
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        balance: int | None = None,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: the event study, another `aggregate`, or one of the diagnostics.

        "effects" is the event study too. "compare" and "flow" take an `estimand`. They and the
        aggregates take a confidence `level`, and those take `balance` as `aggregate` does.
        """
        if balance is None:
            return self._plot(kind, estimand, level, labels, width)
        if estimand is not None:
            raise ValueError("balance is for the aggregates. Give it inside the estimand instead.")
        shown = self._for_readers(labels)
        draw = functools.partial(shown._draw, kind, balance, level)
        return shown._figure(draw, inches=inches_of(width))

    def _plots(self) -> dict[str, Callable[["Figure"], None]]:
        return super()._plots() | {"balance": self._draw_balance}

    def _plots_at(self, level: float) -> dict[str, Callable[["Figure"], None]]:
        kinds = {by: by for by in GROUPINGS} | {"effects": "event", "cells": "cell"}
        return {kind: functools.partial(self._draw, by, None, level) for kind, by in kinds.items()}

    def _draw(self, by: str, balance: int | None, level: float, figure: "Figure") -> None:
        data = self._design.data
        table, estimate = self._aggregate(by, balance, level)
        announce(estimate.warnings)
        if by == "cell":
            is_before = [cell.event < 0 for cell in self._repeats[0].view.balanced(balance).cells]
            table = table.assign(is_before=is_before)
            draw_cells(figure, table, data.periods, data.roles["outcome"], level)
        else:
            table = table.assign(is_before=by == "event" and table.index < 0)
            draw_aggregate(figure, table, data.roles["outcome"], level)

    def _with_overlap(self) -> NoReturn:
        raise NotEstimable(
            "Here overlap differs by cohort. See balance(), and give a condition on the covariates."
        )

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        data = self._design.data
        within = " of the subgroup" * bool(self._settings.subgroup)
        return (
            f"In the treated {data.noun}{within}, treatment changed the mean of "
            f"{data.roles['outcome']} by {with_interval(findings[0].estimate)}."
        )

    @functools.cached_property
    def _pretest_line(self) -> str:
        try:
            test, _ = self._pretest()
        except NotEstimable as error:
            return str(error)
        verdict = " They were not parallel: see the event study." * (test.p_value < 0.05)
        return f"Test of earlier trends: {p_value_words(test.p_value)}.{verdict}"

    def _checks(self, level: float) -> list[str]:
        return [self._pretest_line]

    def _robustness(self, page: Page, report: Report) -> None:
        page.say([self._pretest_line])
        try:
            bounds = self._trend_bounds(ATT(), report.estimates[0].level, null=0.0)
        except NotEstimable:
            return
        page.say(bounds._lines())
        page.figure(bounds.plot(), "The bounds on the effect, by how far trends may part")

    def _curves(self) -> list[str]:
        return ["cells"] if len(self._design.pairs) > 1 else []


def _as_dates(index: pd.Index) -> pd.Index:
    """A cohort that adopts after the last period has no date, and leaves its level as text."""
    if isinstance(index, pd.MultiIndex):
        levels: Any = [_as_dates(level) for level in index.levels]
        return index.set_levels(levels)
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
    return index if dates.hasnans else dates
