"""What every fit prints and writes for its readers, and the hooks by which a design adds to it."""

import abc
import contextlib
import dataclasses
import functools
import os
import warnings
from typing import Any, Literal

from .._support import KDPEWarning, announce, misnamed
from ..analyses import has_risk_ratio, risk_ratio_of
from ..effects import ConditionalEffect, Policy, require_own
from ..estimation import Estimands, Wording, as_list, computing
from ..inference import Estimand, is_built_in, on_log_scale
from ..reporting import (
    Finding,
    Page,
    Report,
    Table,
    answer_of,
    build_report,
    format_of,
    is_for_word,
    revealing,
    write_page,
    written_tables,
)
from ..tables import NotEstimable
from ._analysed import AbstractAnalysed
from ._document import baseline_table, chosen_tables, document, effects_of


class AbstractReported(AbstractAnalysed):
    @functools.cached_property
    @abc.abstractmethod
    def warnings(self) -> tuple[str, ...]: ...

    def details(self, *, level: float = 0.95) -> str:
        """The printed summary in full, with every usual estimate and the solver's figures."""
        return self._printed(level).text()

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        cate: ConditionalEffect | None = None,
        policy: Policy | None = None,
        labels: Any = None,
    ) -> None:
        """Write one file for a reader: the question, baseline characteristics, effects, other
        methods, overlap, sensitivity, and a methods paragraph to adapt. It holds nobody's row.

        It is for Word if the `path` ends in .docx, and otherwise HTML. With this fit's `cate` or
        `policy`, it has a section on whom to treat. `labels` add to those given to `kdpe.fit`.
        """
        require_own(self._repeats[0].data, cate=cate, policy=policy)
        for_word = is_for_word(path)
        shown = self._for_readers(labels)
        # They are all in the file.
        with warnings.catch_warnings(action="ignore", category=KDPEWarning):
            page = document(shown, level, cate, policy, for_word=for_word)
        write_page(page, path)
        announce(revealing(self._repeats[0].data, is_subgroup=bool(self._settings.subgroup)))
        announce(misnamed(path, "a web page", ".html", ".htm", ".docx"))

    def table(
        self,
        format: str | os.PathLike[str] = "markdown",
        which: Literal["baseline", "effects"] | None = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        estimands: Estimands | None = None,
        digits: int | None = None,
    ) -> Any:
        """The tables of baseline characteristics and of effects, for a paper.

        Args:
            format: "markdown" or "latex" returns their text, and "word" a .docx file's bytes. A
                path that ends in .md, .tex or .docx is written to instead.
            which: One of the two tables. Default: both.
            level: The confidence level.
            labels: As in `kdpe.fit`, to add to the fit's own.
            estimands: The effects' rows. Default: those of `summary`.
            digits: Their decimals. Default: what shows two digits of each error, alike for all
                risks.
        """
        form, path = format_of(format)
        shown = self._for_readers(labels)

        def effects() -> list[Table]:
            report = shown._report(level)
            if estimands is not None:
                own = map(shown._translated, as_list(estimands))
                report = report._replace(shown=[Finding(e, shown._estimate(e, level)) for e in own])
            return [effects_of(report, digits=digits)]

        makers = {
            "baseline": lambda: [baseline_table(shown).table],
            "effects": effects,
        }
        return written_tables(chosen_tables(makers, which), form, path)

    def _printed(self, level: float) -> Report:
        """Its sentences have any labels. Its rows keep the names that `estimate` takes."""
        report = self._report(level)
        if not self._repeats[0].data.column_labels:
            return report
        worded = self._for_readers()._report(level)
        return worded._replace(
            findings=report.findings, shown=report.shown, fit_warnings=report.fit_warnings
        )

    def __repr__(self) -> str:
        return self._summary(0.95, "fit.details()").text()

    def _repr_html_(self) -> str:
        return self._summary(0.95, "fit.details()").html()

    def _summary(self, level: float, more: str) -> Report:
        report = self._printed(level)
        return report.summary(functools.partial(self._is_main, report.findings[0].estimand), more)

    @functools.cached_property
    def _reports(self) -> dict[float, Report]:
        return {}

    def _report(self, level: float) -> Report:
        if not isinstance(level, float) or level not in self._reports:
            self._reports[level] = self._new_report(level)
        return self._reports[level]

    def _new_report(self, level: float) -> Report:
        with computing():
            estimands = self._reported_estimands()
            found = [Finding(estimand, self._estimate(estimand, level)) for estimand in estimands]
            report = build_report(self._repeats, self._settings, found, self._answer, self.warnings)
        return report._replace(notes=[*self._checks(level), *report.notes])

    def _checks(self, level: float) -> list[str]:
        """The design's own, which lead the notes."""
        return []

    def _reported_estimands(self) -> list[Estimand]:
        return self._repeats[0].design.default_estimands(self._repeats[0])

    def _answer(self, findings: list[Finding], wording: Wording) -> str:
        return answer_of(findings, wording, self._everyone)

    @property
    def _everyone(self) -> str:
        return "everyone" + " in the subgroup" * bool(self._settings.subgroup)

    def _is_main(self, first: Estimand, estimand: Estimand) -> bool:
        """Whether it stays in the summary when the rest do not fit."""
        return type(estimand) is type(first)

    def _curves(self) -> list[str]:
        """The kinds of plot that the report shows beside its effects."""
        return []

    def _robustness(self, page: Page, report: Report) -> None:
        """The bound on the first effect, and the E-values of the main differences."""
        self._bound(page, report)
        self._e_values(page, report)

    def _bound(self, page: Page, report: Report) -> None:
        estimand, estimate = report.findings[0]
        if not (is_built_in(estimand) and estimand.is_effect):
            return
        try:
            bounds = self.sensitivity(estimand, level=estimate.level)
        except NotEstimable as error:
            page.say([str(error)])
            return
        bounds = dataclasses.replace(bounds, _estimate=self._named(estimand, bounds._estimate))
        page.say([f"For {estimate.name}:", *bounds._lines()])
        page.say([text for text in bounds.warnings if text not in report.warnings], "warning")
        page.figure(bounds.plot(), "The bound on the effect, by a confounder's two strengths")

    def _e_values(self, page: Page, report: Report) -> None:
        first = report.findings[0].estimand
        estimate = functools.partial(self._estimate, level=report.estimates[0].level)
        rows = []
        for estimand, _ in report.findings:
            is_difference = has_risk_ratio(estimand) and not on_log_scale(estimand)
            if is_difference and self._is_main(first, estimand):
                with computing(), contextlib.suppress(NotEstimable):
                    ratio = risk_ratio_of(estimand, self._repeats[0], estimate)
                    shown = f"{ratio.value:.2f} ({ratio.low:.2f} to {ratio.high:.2f})"
                    rows.append([ratio.name, shown, *(f"{e:.2f}" for e in ratio.e_value)])
        if not rows:
            page.say(["There is no E-value, since no ratio of the main effects is defined."])
            return
        rough = " A difference of d standard deviations counts as a ratio of exp(0.91 d)."
        page.say([self._E_VALUE + rough * (not report.wording.of_risks)])
        page.rows(["", "Risk ratio", "E-value", "For its interval"], *rows)

    _E_VALUE = (
        "An E-value is the least risk ratio, with both treatment and outcome, that an unmeasured "
        "confounder would need to explain an effect away."
    )
