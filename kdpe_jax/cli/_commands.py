"""What each command does. Each returns its exit status."""

import argparse
import contextlib
import json
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from .. import baselines, dgps, learners
from .._support import require_extra, require_writable
from ..designs.point import Fit, fit
from ..simulation import simulate
from ..tables import Columns, as_categorical, read_treatment
from ._arguments import LEARNERS, METHODS, say
from ._hints import Hints, spelling
from ._read import read_table

_NOT_CONVERGED = 3


def run_fit(arguments: argparse.Namespace) -> int:
    a, notes = arguments, []
    if a.save is not None:
        require_writable(a.save)
        if a.save.exists() and a.file.exists() and a.save.samefile(a.file):
            raise ValueError(f"--save would overwrite the data in {a.file}. Give another file.")
    roles = {name: getattr(a, name) for name in ("treatment", "outcome", "weights", "cluster")}
    roles |= {"folds": a.folds} if isinstance(a.folds, str) else {}
    roles = {role: name for role, name in roles.items() if name is not None}
    wanted = [*roles.values(), *(a.covariates or [])]
    needed = None if a.covariates is None else wanted + a.categorical
    labels = [name for role, name in roles.items() if role not in ("outcome", "weights")]
    formats = a.encoding, a.separator, a.decimal, a.sheet
    codes = a.codes + [roles[role] for role in ("cluster", "folds") if role in roles]
    table = read_table(
        a.file, Hints(wanted, needed, *formats, labels + a.categorical, codes), notes
    )
    for note in notes:
        say(note)

    def column(name: str) -> str:
        return spelling(name, table.columns)

    for name in map(column, a.codes):
        Columns(table).require(name, "--codes")
    for name in map(column, a.categorical):
        Columns(table).require(name, "--categorical")
        if not isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = as_categorical(pd.Series(table[name]))
    options = {
        name: getattr(a, name) for name in ("folds", "repeats", "bandwidth", "seed", "n_jobs")
    }
    options |= {role: column(name) for role, name in roles.items()}
    options["covariates"] = a.covariates and list(map(column, a.covariates))
    if a.reference is not None:
        Columns(table).require(name := options["treatment"], "treatment")
        table[name] = _with_reference(pd.Series(table[name]), a.reference)
    result = fit(table, **options)
    status = _show(result, a.level, a.json, notes)
    if a.save is not None:
        result.save(a.save)
    return status


def _with_reference(treatment: pd.Series, reference: str) -> pd.Categorical:
    codes, labels = read_treatment(treatment, [])
    first = spelling(reference, labels)
    with contextlib.suppress(ValueError):
        first = first if first in labels else labels[labels.index(float(reference))]
    if first not in labels:
        raise ValueError(
            f"--reference {reference} is not a level of {treatment.name!r}: {list(labels[:20])}."
        )
    column = pd.Categorical.from_codes(codes, pd.Index(labels))
    return column.reorder_categories([first, *(label for label in labels if label != first)])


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
    return _show(result, 0.95, arguments.json, [])


def _show(result: Fit, level: float, as_json: bool, notes: list[str]) -> int:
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
                "event": (data.events or (0, 1))[1] if data.binary else None,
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
