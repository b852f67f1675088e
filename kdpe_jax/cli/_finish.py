"""What a command does with its fit: any subgroup, the printed answer, and the files."""

import argparse
import warnings
from collections.abc import Callable, Collection
from typing import Any

from .._support import KDPEWarning, announce, as_cell, atomically, misnamed
from ..results import JointFit, Result
from ._arguments import say
from ._did import did_json, did_text
from ._output import as_json, joint_json, print_json
from ._whom import Whom, whom_to_treat, write_effects

_NOT_CONVERGED = 3


def finished(
    result: Any,
    arguments: argparse.Namespace,
    notes: list[str],
    more: Callable[[Any], dict[str, Any]],
) -> int:
    """Within any subgroup. `more` gives the design's own keys for JSON."""
    for condition in arguments.subgroup:
        result = result.subgroup(condition)
    if isinstance(result, JointFit):
        return _finish_joint(result, arguments, notes)
    if arguments.command == "did":
        return _finish_did(result, arguments, notes)
    return _finish(result, arguments, notes, more(result))


def _finish(
    result: Any, arguments: argparse.Namespace, notes: list[str], more: dict[str, Any]
) -> int:
    """The fit is shown and kept even if whom to treat cannot be answered."""
    whom = Whom()
    try:
        whom = whom_to_treat(result, arguments)
    finally:
        status = show(result, arguments, notes, more | whom.json() if arguments.json else more)
        for text in () if arguments.json else whom.texts():
            print(f"\n{text}")
        _write(
            result,
            arguments,
            said=result._report(arguments.level).warnings,
            whom=whom,
            curves=lambda: result.curves(level=arguments.level),
        )
    return status


def _write(
    result: Any,
    arguments: argparse.Namespace,
    *,
    said: Collection[str],
    whom: Whom | None = None,
    curves: Callable[[], Any] | None = None,
    plot: str | None = None,
) -> None:
    """The fit, its curves, its report, its effects and its plot, wherever they were asked for.

    Warnings that were `said` are not repeated.
    """
    whom = whom or Whom()
    with warnings.catch_warnings(record=True, action="always", category=KDPEWarning) as raised:
        if arguments.save is not None:
            result.save(arguments.save)
        if curves is not None and (path := getattr(arguments, "curves", None)) is not None:
            table = curves()
            with atomically(path) as file:
                table.map(as_cell).to_csv(file, index=False)
            announce(misnamed(path, "text with commas", ".csv"))
        if arguments.report is not None:
            result.report(arguments.report, level=arguments.level, **whom.results())
        if arguments.tables is not None:
            result.table(arguments.tables, level=arguments.level)
        write_effects(whom, arguments)
    # A curve reaches further than the printed table, so it may have warnings of its own.
    for text in dict.fromkeys(str(one.message) for one in raised or ()):
        if text not in said:
            say(f"warning: {text}")
    if arguments.plot is not None:
        with atomically(arguments.plot) as file:
            figure = result.plot(
                *filter(None, [plot]), level=arguments.level, width=arguments.plot_width
            )
            figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=200)


def _finish_joint(joint: JointFit, arguments: argparse.Namespace, notes: list[str]) -> int:
    level = arguments.level
    if arguments.json:
        print_json(joint_json(joint, level, notes))
    else:
        print(joint.details(level=level))
    _write(joint, arguments, said=joint.warnings)
    return 0 if joint.converged else _NOT_CONVERGED


def _finish_did(result: Any, arguments: argparse.Namespace, notes: list[str]) -> int:
    by = arguments.aggregate or "event"
    aggregate = result._aggregate(by, None, arguments.level)[0]
    more = did_json(result, arguments.level) if arguments.json else {}
    status = show(result, arguments, notes, more)
    if not arguments.json:
        print(did_text(result, arguments.level, aggregate if arguments.aggregate else None), end="")
    said = result._report(arguments.level).warnings
    _write(result, arguments, said=said, curves=aggregate.reset_index, plot=by)
    return status


def show(
    result: Result, arguments: argparse.Namespace, notes: list[str], more: dict[str, Any]
) -> int:
    """`more` has the design's own keys for JSON."""
    report = result._report(arguments.level)
    if arguments.json:
        estimates = {estimate.name: as_json(estimate) for estimate in report.estimates}
        data = result._data
        print_json(
            {
                "estimates": estimates,
                "level": arguments.level,
                "converged": result.converged,
                "rows": data.rows,
                "levels": data.levels,
                **({"subgroup": name} if (name := result._settings.subgroup) else {}),
                **more,
                "notes": [*report.wording.study, *report.notes, *notes],
                "warnings": report.warnings,
            }
        )
        for text in report.warnings:
            say(f"warning: {text}")
    elif arguments.details:
        print(result.details(level=arguments.level))
    else:
        print(result._summary(arguments.level, "--details").text())
    return 0 if result.converged else _NOT_CONVERGED
