"""What a `JointFit` prints, draws and writes."""

import dataclasses
import functools
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import KDPEWarning, announce, misnamed
from ..estimation import Estimate, Wording, computing, some_names
from ..reporting import (
    NOT_CONVERGED,
    Page,
    Table,
    aligned,
    draw_outcomes,
    effects_table,
    format_of,
    inches_of,
    is_for_word,
    revealing,
    title_of,
    titled_figure,
    warning_lines,
    with_interval,
    wrapped,
    write_page,
    written_tables,
)
from ..tables import Labels, doubts_about_labels
from ._document import (
    baseline_table,
    chosen_tables,
    compared,
    write_checks,
    write_ending,
    write_opening,
    write_study,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JOINT = (
    "The simultaneous intervals cover all rows at once, and the p-values are adjusted for all of "
    "their tests, by the step-down max-t method."
)


class JointReport:
    """Its `joint` is made of the fits' copies for readers, each under its outcome's label."""

    def __init__(self, original: Any, level: float, labels: Any = None) -> None:
        self.level = level
        fits = original._fits
        given = Labels.read(labels)
        thresholds = original._thresholds
        known = {name for fit in fits.values() for name in fit._data.column_names}
        known |= {*map(str, fits), *([thresholds.outcome] if thresholds else [])}
        announce(doubts_about_labels(given, known), depth=2)
        every = original._first._data.own_labels.updated(given).distinct(known)
        if thresholds is not None:
            names = zip(thresholds.columns, thresholds.relabelled(every).columns, strict=True)
            every = every.updated(Labels.read(dict(names)))
        copies = {every.name(str(name)): fit._copy(every) for name, fit in fits.items()}
        self.joint = original._of(copies, thresholds and thresholds.relabelled(every))
        self.first = self.joint._first
        self.report = self.first._report(level)

    @functools.cached_property
    def _keyed(self) -> tuple[Estimate, list[tuple[Any, str]]]:
        return self.joint._estimate(None, self.level)

    @functools.cached_property
    def family(self) -> Estimate:
        """Of the main effects. If those are of one estimand, each goes by its outcome alone."""
        found, keys = self._keyed
        if len({estimand for _, estimand in keys}) > 1:
            return found
        entries = (
            e._replace(name=str(key[0])) for e, key in zip(found._entries, keys, strict=True)
        )
        return dataclasses.replace(found, _entries=tuple(entries))

    @functools.cached_property
    def _adjusted(self) -> np.ndarray:
        return self.family.adjusted_p_value

    @functools.cached_property
    def of_order(self) -> list[Estimate]:
        return self.joint._usual_of_order(self.level)

    @functools.cached_property
    def _of_all(self) -> Wording:
        """The first outcome's words, with a name for all of them in place of its own."""
        thresholds = self.joint._thresholds
        name = thresholds.outcome if thresholds else f"each of {len(self.joint)} outcomes"
        data = self.first._data
        own = data.roles.get("outcome", data.roles.get("event"))
        if own is None:
            return self.report.wording
        repeat = self.first._repeats[0].relabelled(data.relabelled(Labels.read({own: name})))
        with computing():
            return repeat.design.wording(repeat)

    @property
    def title(self) -> str:
        return title_of(self._of_all, self.first._settings)

    @property
    def study(self) -> list[str]:
        """Without the lines that differ by outcome."""
        others = [fit._wording.study for fit in self.joint._fits.values()]
        own = self.first._wording.study
        lines = [
            line
            for line in self.report.wording.study
            if (line not in own or all(line in lines for lines in others))
            and not line.startswith("Outcome:")
        ]
        missing = [
            str(name) for name, fit in self.joint._fits.items() if fit._data.has_lost_outcomes
        ]
        if missing:
            lines.append(
                f"Some outcomes are missing, and taken as missing at random: {some_names(missing)}."
            )
        return lines

    @property
    def warnings(self) -> list[str]:
        return self.joint._warnings_with([self.family, *self.of_order])

    @property
    def answer(self) -> str:
        failed = f"{NOT_CONVERGED} " * (not self.joint.converged)
        if self.of_order and (first := self.of_order[0])._entries[0].levels:
            found = with_interval(first, sign="")
            pair = first._entries[0].contrast
            return f"{failed}The odds of a higher outcome are {found} for {pair}{self._among}."
        clear = np.sum(self._adjusted < 1 - self.level)
        return (
            f"{failed}Allowing for all {len(self.family._entries)} tests, {clear} "
            f"{'shows' if clear == 1 else 'show'} an effect at the {100 * (1 - self.level):g}% "
            "level."
        )

    def effects(self, *, is_alone: bool, digits: int | None = None) -> list[Table]:
        """On their own, they say what was adjusted for and pooled, and have the warnings."""
        notes = [*self.study, *self.report.pooled] * is_alone
        table = functools.partial(effects_table, warnings=self.warnings * is_alone, digits=digits)
        family = self.family
        caption = self.title + compared([family])
        caption += f": {family.name}" * (family._entries[0].name in self.joint._fits)
        tables = [table([family], caption=caption, notes=[*notes, _JOINT], adjusted=self._adjusted)]
        if self.of_order:
            caption = self.title + compared(self.of_order) + self._among
            tables.insert(0, table(self.of_order, caption=caption, notes=notes))
        return tables

    @property
    def _among(self) -> str:
        return ", among the compliers" * ("instrument" in self.first._data.roles)

    def text(self) -> str:
        lines = list(map(wrapped, [self.title, self.answer, *warning_lines(self.warnings)]))
        for table in self.effects(is_alone=False):
            short = [
                h.replace("Simultaneous", "Joint")
                .replace("P value", "p")
                .replace(" information", "")
                for h in table.head
            ]
            lines += ["", wrapped(table.caption.removeprefix(self.title).lstrip(",: "))]
            lines += aligned([short, *table.body])
        ending = "converged" if self.joint.converged else "DID NOT CONVERGE"
        last = f"Flows: {ending}. Each outcome's own fit has the rest."
        return "\n".join([*lines, "", *map(wrapped, [*self.study, *self.notes, last])])

    @property
    def notes(self) -> list[str]:
        """But for those on the first outcome's own estimates and solver."""
        fits = self.joint._fits.values()
        data = dict.fromkeys(note for fit in fits for note in fit._data.notes)
        checks = [
            f"For {name}: {line}"
            for name, fit in self.joint._fits.items()
            for line in fit._checks(self.level)
        ]
        assumed = self._of_all.assumptions
        return [*checks, *assumed, *data, *self.report.pooled, self.report.initial_fit]

    def figure(self, width: Any = None) -> "Figure":
        family = self.family
        fits = list(self.joint._fits.values())
        spreads = None
        if not (
            family._log_scale.all()
            or all(fit._wording.of_risks for fit in fits)
            or self.joint._thresholds
        ):
            spreads = np.array(
                [self.joint._fits[name]._data.outcome_spread for name, _ in self._keyed[1]]
            )
        draw = functools.partial(draw_outcomes, family=family, spreads=spreads)
        return titled_figure(draw, self.title, self.joint.converged, inches=inches_of(width))

    def tables(self, format: Any, which: Any, digits: int | None) -> Any:
        form, path = format_of(format)
        makers = {
            "baseline": lambda: [baseline_table(self.first).table],
            "effects": lambda: self.effects(is_alone=True, digits=digits),
        }
        return written_tables(chosen_tables(makers, which), form, path)

    def write(self, path: str | os.PathLike[str]) -> None:
        page = Page(self.title, for_word=is_for_word(path))
        with warnings.catch_warnings(action="ignore", category=KDPEWarning):
            write_opening(page, self._of_all.question, self.answer, self.warnings)
            baseline = write_study(page, self.first, self.study)
            page.heading("Effects")
            for table in self.effects(is_alone=False):
                page.add(table)
            page.figure(self.figure(), "Each outcome's effect, with its intervals")
            write_checks(page, self.first, baseline, has_policies=True)
            method = f"{self._of_all.method} {_JOINT}"
            ending = self.report._replace(
                notes=self.notes, wording=self.report.wording._replace(assumptions=())
            )
            write_ending(
                page, self.first, ending, method + f" {NOT_CONVERGED}" * (not self.joint.converged)
            )
        write_page(page, path)
        announce(
            revealing(self.first._data, is_subgroup=bool(self.first._settings.subgroup)), depth=2
        )
        announce(misnamed(path, "a web page", ".html", ".htm", ".docx"), depth=2)
