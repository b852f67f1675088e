"""Run a command, and report any fault in one line."""

import argparse
import contextlib
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from ..analysis._extras import require_extra
from ..analysis._files import require_writable
from ..analysis._fit import fit
from ..analysis._frames import Columns
from ..analysis._result import Fit
from ..analysis._values import as_levels, tidy
from ..simulation._simulate import simulate
from ._arguments import DGPS, LEARNERS, parser
from ._read import Hints, read_table

_NOT_CONVERGED = 3


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    run = {"fit": _fit, "simulate": _simulate, "example": _example}[arguments.command]
    try:
        with warnings.catch_warnings(action="ignore"):  # Each report carries its own.
            return run(arguments)
    except KeyboardInterrupt:
        print("kdpe: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | ImportError | OSError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        print("kdpe: error:", " ".join(text.split()), file=sys.stderr)
        return 1


def console() -> None:
    """The `kdpe` command owns its process, so unlike the library it may change settings."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kdpe_jax"
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    sys.exit(main())


def _fit(arguments: argparse.Namespace) -> int:
    a, notes = arguments, []
    if a.save is not None:
        require_writable(a.save)
        if a.save.exists() and a.file.exists() and a.save.samefile(a.file):
            raise ValueError(f"--save would overwrite the data in {a.file}. Give another file.")
    roles = {name: getattr(a, name) for name in ("treatment", "outcome", "weights", "cluster")}
    wanted = [name for name in roles.values() if name is not None] + (a.covariates or [])
    needed = None if a.covariates is None else wanted + a.categorical
    table = read_table(
        a.file, Hints(wanted, needed, a.encoding, a.separator, a.decimal, a.sheet), notes
    )
    for note in notes:
        print(f"kdpe: {note}", file=sys.stderr)
    for name in a.categorical:
        Columns(table).require(name, "--categorical")
        table[name] = table[name].astype("category")
    if a.reference is not None:
        Columns(table).require(a.treatment, "treatment")
        table[a.treatment] = _with_reference(pd.Series(table[a.treatment]), a.reference)
    options = {
        name: getattr(a, name) for name in ("covariates", "folds", "repeats", "bandwidth", "seed")
    }
    result = fit(table, **roles, **options)
    status = _show(result, a.level, a.json, notes)
    if a.save is not None:
        result.save(a.save)
    return status


def _with_reference(treatment: pd.Series, reference: str) -> pd.Categorical:
    codes, labels = as_levels(tidy(treatment))
    first = [label for label in labels if str(label) == reference]
    if not first:
        raise ValueError(
            f"--reference {reference} is not a level of {treatment.name!r}: {list(labels[:20])}."
        )
    column = pd.Categorical.from_codes(codes, pd.Index(labels))
    return column.reorder_categories(first + [label for label in labels if label not in first])


def _example(arguments: argparse.Namespace) -> int:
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
        _print_json(
            {
                "estimates": {e.name: {k: getattr(e, k) for k in fields} for e in report.estimates},
                "level": level,
                "converged": result.converged,
                "rows": result._data.rows,
                "levels": result._data.levels,
                "notes": [*report.study, *report.notes, *notes],
                "warnings": report.warnings,
            }
        )
        for text in report.warnings:
            print(f"kdpe: warning: {text}", file=sys.stderr)
    else:
        print(report.text())
    return 0 if result.converged else _NOT_CONVERGED


def _simulate(arguments: argparse.Namespace) -> int:
    names = ("n", "replicates", "seed", "methods", "folder")
    options = {name: getattr(arguments, name) for name in names}
    study = simulate(DGPS[arguments.dgp](), learner=LEARNERS[arguments.learner](), **options)
    if arguments.json:
        summary = study.summary().to_dict("records")
        _print_json({"summary": summary, "truth": study.truth, "errors": study.errors})
    else:
        print(study)
    return 0


def _print_json(content: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))
