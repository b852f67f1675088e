"""The object that `fit_linear` returns."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal

from ..._support import announce
from ...estimation import Wording, computing, unstable
from ...inference import Estimand, Slope
from ...reporting import Finding, Page, Report, draw_robust_set, with_interval
from ...results import Result
from ._design import LinearDesign
from ._robust import AndersonRubin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Kind = Literal["effects", "robust", "compare", "learners", "flow"]
# A sentence goes through at most this many slopes.
_FEW = 3


class LinearFit(Result[LinearDesign]):
    """A debiased partially linear model, made by `kdpe.fit_linear` or `kdpe.load`. Print it for a
    summary.

    Its estimands are `Slope`, or any function of `LinearMoments`. Its `compare` has double machine
    learning as "aipw", and least squares with main terms as "linear".

    Examples:
        >>> partial.compare().index.tolist()
        ['ulfs-kdpe', 'aipw', 'linear', 'unadjusted']
    """

    _design_type = LinearDesign

    def robust_set(
        self, term: Hashable = None, *, level: float = 0.95
    ) -> list[tuple[float, float]]:
        """Anderson and Rubin's confidence set for a slope, valid however weak the instruments.

        It is a list of intervals (low, high), whose ends may be infinite. With more instruments
        than treatments it is empty if they disagree. With several treatments it is conservative.
        """
        robust = self._robust(Slope(term), level)
        announce(robust.reduced.warnings)
        return robust.pieces()

    @property
    def _is_instrumented(self) -> bool:
        return bool(self._repeats[0].design.data.instruments)

    def _robust(self, slope: Estimand, level: float) -> AndersonRubin:
        if not (self._is_instrumented and isinstance(slope, Slope)):
            raise ValueError("A robust set is for a Slope, in a fit that has instruments.")
        first = self._repeats[0]
        return first.design.robust(slope, first, functools.partial(self._estimate, level=level))

    @property
    def _slopes(self) -> list[Estimand]:
        return self._repeats[0].design.default_estimands(self._repeats[0])

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit as a whole. Each `Estimate` adds its own."""
        with computing():
            weak = [text for slope in self._slopes for text in unstable(slope, self._repeats)]
        return tuple(dict.fromkeys([*super().warnings, *weak]))

    def _robust_lines(self, level: float) -> list[str]:
        terms = self._repeats[0].design.data.terms
        sets = [self._robust(slope, level) for slope in self._slopes if self._is_instrumented]
        return [
            f"Robust {100 * level:g}% set for {terms[robust.term]}, valid however weak the "
            f"instruments: {robust.in_words()}. First-stage F: {robust.first_stage_f:,.1f}."
            for robust in sets
        ]

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        data = self._repeats[0].design.data
        changes = [
            f"{with_interval(found.estimate)} "
            + (f"with {name.partition('=')[0]} = {words}" if words else f"for each unit of {name}")
            for found, name, words in zip(findings[:_FEW], data.terms, data.contrasts, strict=False)
        ]
        more = f" There are {len(findings) - _FEW} more slopes." * (len(findings) > _FEW)
        return f"The mean of {data.variable_names[0]} changes by {'; '.join(changes)}.{more}"

    def _checks(self, level: float) -> list[str]:
        return self._robust_lines(level)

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

        "robust" shows the `robust_set`. It, "compare" and "flow" take an `estimand`. They and
        "effects" take a confidence `level`.
        """
        return self._plot(kind, estimand, level, labels, width)

    def _plots_of(
        self, estimand: Callable[[], Estimand], level: float
    ) -> dict[str, Callable[["Figure"], None]]:
        def robust(figure: "Figure") -> None:
            slope = estimand()
            draw_robust_set(figure, self._robust(slope, level), self._estimate(slope, level))

        return super()._plots_of(estimand, level) | {"robust": robust}

    def _robustness(self, page: Page, report: Report) -> None:
        if not self._is_instrumented:
            self._bound(page, report)
            return
        level = report.estimates[0].level
        page.say(self._robust_lines(level))
        page.figure(self.plot("robust", level=level), "The p-value of each value of the slope")
