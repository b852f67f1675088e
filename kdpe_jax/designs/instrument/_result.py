"""The object that `fit_instrument` returns."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from ..._support import announce
from ...estimation import Ratio, Wording, computing, unstable
from ...inference import LATE, Estimand, FirstStage, IntentionToTreat
from ...reporting import Finding, Page, Report, draw_robust_set, premise, with_interval
from ...results import ArmedResult
from ._design import InstrumentDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Kind = Literal["effects", "robust", "compare", "overlap", "balance", "learners", "flow"]


class InstrumentFit(ArmedResult[InstrumentDesign]):
    """Debiased effects among compliers, made by `kdpe.fit_instrument` or `kdpe.load`. Print it for
    a summary.

    Its estimands are `LATE`, `IntentionToTreat`, `FirstStage`, `ComplierMean`, or any function of
    `InstrumentMeans`. The arms of `overlap` and `balance` are the instrument's. With repeated
    cross-fitting, those means average over the splits, while the diagnostics describe the first.

    Examples:
        >>> ((low, high),) = instrument.robust_set()
        >>> low < instrument.estimate(kdpe.LATE()).value < high
        True
    """

    _design_type = InstrumentDesign

    def robust_set(self, *, level: float = 0.95) -> list[tuple[float, float]]:
        """Anderson and Rubin's confidence set for the LATE, valid however weak the instrument.

        It is a list of intervals (low, high). If the first stage does not itself differ from 0 at
        this level, it is two rays or the whole line, with infinite ends.
        """
        ratio = self._ratio(level)
        announce(ratio.parts.warnings)
        return ratio.pieces()

    def _ratio(self, level: float) -> Ratio:
        return Ratio(self._estimate([IntentionToTreat(), FirstStage()], level))

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit as a whole. Each `Estimate` adds its own."""
        with computing():
            return *super().warnings, *unstable(LATE(), self._repeats)

    def _robust_line(self, level: float) -> str:
        ratio = self._ratio(level)
        return (
            f"Robust {100 * level:g}% set for the LATE, valid however weak the instrument: "
            f"{ratio.in_words()}. First-stage F: {ratio.strength**2:,.1f}."
        )

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        late = findings[0].estimate
        moved = abs(self._ratio(0.95).parts.value[1])
        assert wording.measure is not None
        change = with_interval(late)
        if unstable(LATE(), self._repeats):
            robust = f"robust {100 * late.level:g}% set: {self._ratio(late.level).in_words()}"
            change = f"{change.partition(' ')[0]} ({robust})"
        who = f"the {moved:.1%}{' of the subgroup' * bool(self._settings.subgroup)}"
        return (
            f"If {who} whom {self._data.arm_name} moves {premise(findings[:1], wording)}, "
            f"{wording.measure(LATE())} among them would change by {change}."
        )

    def _checks(self, level: float) -> list[str]:
        return [self._robust_line(level)]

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

        "robust" shows the `robust_set`. "compare" and "flow" take an `estimand`. All three and
        "effects" take a confidence `level`.
        """
        return self._plot(kind, estimand, level, labels, width)

    def _plots_at(self, level: float) -> dict[str, Callable[["Figure"], None]]:
        def robust(figure: "Figure") -> None:
            draw_robust_set(figure, self._ratio(level), self._estimate(LATE(), level))

        return super()._plots_at(level) | {"robust": robust}

    def _robustness(self, page: Page, report: Report) -> None:
        level = report.estimates[0].level
        page.say([self._robust_line(level)])
        page.figure(self._plot("robust", None, level), "The p-value of each value of the LATE")
        super()._robustness(page, report)

    _E_VALUE = (
        "An E-value is the least risk ratio, with both instrument and outcome, that an unmeasured "
        "confounder would need to explain the instrument's effect away, and with it the LATE."
    )
