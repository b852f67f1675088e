"""What each command does. Each returns its exit status."""

import argparse
import json
import math
import re
from collections.abc import Hashable
from typing import Any

from .. import baselines, dgps, learners
from .._support import atomically, require_extra
from ..designs import Fit, fit, fit_survival
from ..results import Result
from ..simulation import simulate
from ..tables import Columns
from ._arguments import LEARNERS, METHODS, say
from ._study import as_value, read_study, require_outputs

_NOT_CONVERGED = 3
_FIGURES = (".png", ".pdf", ".svg")


def run_fit(arguments: argparse.Namespace) -> int:
    require_outputs(arguments, "save")
    table, options, notes = read_study(arguments, numbers=["outcome"])
    result = fit(table, **options)
    status = _show(result, arguments.level, arguments.json, notes, _event(result))
    if arguments.save is not None:
        result.save(arguments.save)
    return status


def _event(result: Fit) -> dict[str, Any]:
    data = result._data
    return {"event": (data.events or (0, 1))[1] if data.binary else None}


def run_survival(arguments: argparse.Namespace) -> int:
    a = arguments
    require_outputs(a, "save", "curves", "plot")
    if a.plot is not None:
        require_extra("matplotlib", "plot").use("Agg")
        if a.plot.suffix.lower() not in _FIGURES:
            raise ValueError(f"--plot {a.plot} must end in one of {', '.join(_FIGURES)}.")
    table, options, notes = read_study(a, numbers=["time", "entry"], labels=["event"])
    if a.censored is not None:
        values = Columns(table)[options["event"]].dropna().unique()
        options["censored"] = [as_value(text, list(values)) for text in a.censored]
    try:
        result = fit_survival(table, at=a.at, intervals=a.intervals, **options)
    except ValueError as error:
        raise ValueError(re.sub(r"\b(censored|at)=", r"--\1 ", str(error))) from error
    data = result._data
    more = {"causes": data.causes, "at": data.at}
    status = _show(result, a.level, a.json, notes, more)
    if a.save is not None:
        result.save(a.save)
    if a.curves is not None:
        with atomically(a.curves) as file:
            result.curves(level=a.level).to_csv(file, index=False)
    if a.plot is not None:
        with atomically(a.plot) as file:
            result.plot(level=a.level).savefig(file, format=a.plot.suffix[1:].lower(), dpi=200)
    return status


def run_example(arguments: argparse.Namespace) -> int:
    table = require_extra("causaldata", "examples").nhefs_complete.load_pandas().data
    covariates = "sex race age education smokeintensity smokeyrs exercise active wt71".split()  # noqa: SIM905
    result = fit(
        table, treatment="qsmk", outcome="wt82_71", covariates=covariates, seed=arguments.seed
    )
    if not arguments.json:
        print(
            "NHEFS: the effect of quitting smoking (qsmk) on weight change in kg, 1971 to 1982.\n"
        )
    return _show(result, 0.95, arguments.json, [], _event(result))


def _show(
    result: Result, level: float, as_json: bool, notes: list[str], more: dict[str, Any]
) -> int:
    """`more` has the design's own keys for JSON."""
    report = result._report(level)
    if as_json:
        fields = ("value", "se", "ci", "p_value", "converged", "score_solved", "warnings")
        estimates = {
            e.name: {k: getattr(e, k) for k in fields} | _levels(e._entries[0].levels)
            for e in report.estimates
        }
        data = result._data
        _print_json(
            {
                "estimates": estimates,
                "level": level,
                "converged": result.converged,
                "rows": data.rows,
                "levels": data.levels,
                **more,
                "notes": [*report.study, *report.notes, *notes],
                "warnings": report.warnings,
            }
        )
        for text in report.warnings:
            say(f"warning: {text}")
    else:
        print(report.text())
    return 0 if result.converged else _NOT_CONVERGED


def _levels(pair: tuple[Hashable, Hashable] | None) -> dict[str, Any]:
    return {} if pair is None else {"treated": pair[0], "control": pair[1]}


def run_simulate(arguments: argparse.Namespace) -> int:
    names = ("n", "replicates", "seed", "folder")
    options = {name: getattr(arguments, name) for name in names}
    if arguments.methods is not None:
        options["methods"] = [getattr(baselines, METHODS[name])() for name in arguments.methods]
    options["learner"] = getattr(learners, LEARNERS[arguments.learner])()
    study = simulate(getattr(dgps, arguments.dgp)(), **options)
    done = study.estimates.dropna(subset="value")["replicate"].nunique()
    say(f"{done}/{arguments.replicates} replicates gave estimates.")
    if arguments.json:
        rows = study.summary().to_dict("records")
        summary = [row | _levels(study._levels.get(row["estimand"])) for row in rows]
        _print_json({"summary": summary, "truth": study.truth, "errors": study.errors})
    else:
        print(study)
    return 0


def _print_json(content: dict[str, Any]) -> None:
    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))


COMMANDS = {
    "fit": run_fit,
    "survival": run_survival,
    "simulate": run_simulate,
    "example": run_example,
}
