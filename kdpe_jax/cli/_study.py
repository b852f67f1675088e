"""From the flags that every design takes to a table and the arguments of its fit."""

import argparse
import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from .._support import require_extra, require_writable
from ..reporting import format_of, inches_of, is_for_word
from ..tables import (
    Columns,
    as_categorical,
    as_levels,
    as_numbers,
    holds_dates,
    read_treatment,
    tidy,
)
from ._arguments import say
from ._design_flags import design_columns, design_options, put_in_order, refuse_for_several
from ._hints import Hints, spelling
from ._read import read_table

_FIGURES = (".png", ".pdf", ".svg")


def require_outputs(arguments: argparse.Namespace, *flags: str) -> None:
    """Before the work begins: each file can be written, and is neither the data nor another."""
    given = vars(arguments)
    figures = {flag: given[flag] for flag in ("plot", "zipper") if given.get(flag)}
    if figures or arguments.report:
        require_extra("matplotlib", "plot").use("Agg")
    if arguments.report:
        is_for_word(arguments.report)
    if given.get("tables"):
        format_of(arguments.tables)
    if given.get("plot_width") is not None:
        if not figures:
            raise ValueError("--plot-width is that of --plot. Give that a file.")
        with contextlib.suppress(ValueError):
            arguments.plot_width = float(arguments.plot_width)
        inches_of(arguments.plot_width)
    for flag, path in figures.items():
        if path.suffix.lower() not in _FIGURES:
            raise ValueError(f"--{flag} {path} must end in one of {', '.join(_FIGURES)}.")
    taken = {"the data in": given["file"]} if "file" in given else {}
    for flag, what in {
        "target": "the target in",
        "predict": "the new rows in",
        "labels": "the labels in",
    }.items():
        if given.get(flag):
            taken[what] = given[flag]
    for flag in ("save", "report", "tables", "effects", *flags):
        if (path := given.get(flag)) is None:
            continue
        require_writable(path)
        for what, other in taken.items():
            both = path.exists() and other.exists()
            if path.samefile(other) if both else path.resolve() == other.resolve():
                raise ValueError(f"--{flag} would overwrite {what} {other}. Give another file.")
        taken[f"--{flag}"] = path


def read_study(
    arguments: argparse.Namespace, numbers: Sequence[str], labels: Sequence[str] = ("treatment",)
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Also notes on the file. Each role is a column, or several, of `numbers` or of `labels`."""
    notes = []
    roles = {
        name: getattr(arguments, name)
        for name in (*labels, *numbers, "weights", "cluster", "strata")
    }
    either = {name: getattr(arguments, name, None) for name in ("folds", "propensity")}
    roles |= {role: name for role, name in either.items() if isinstance(name, str)}
    roles = {role: name for role, name in roles.items() if name is not None}
    wanted, patterns = design_columns(arguments, flattened(list(roles.values())))
    uses_every_column = getattr(arguments, "covariates", ()) is None
    labelled = [text.partition("=")[0] for text in arguments.label]
    needed = None if uses_every_column else wanted + arguments.categorical + labelled
    numbers = (*numbers, "weights", "propensity")
    named = flattened([name for role, name in roles.items() if role not in numbers])
    groupings = [
        roles[role] for role in ("cluster", "strata", "folds", "person", "unit") if role in roles
    ]
    if "first_treated" in roles:  # Their codes are times, whatever their labels say.
        groupings += [roles["first_treated"], roles["period"]]
    hints = Hints(
        wanted=wanted,
        needed=needed,
        patterns=patterns,
        encoding=arguments.encoding,
        separator=arguments.separator,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
        formats=arguments.formats,
        labels=named + arguments.categorical,
        codes=arguments.codes + groupings,
    )
    table = read_table(arguments.file, hints, notes)
    for note in notes:
        say(note)

    def column(name: Any) -> Any:
        if isinstance(name, list):
            return [column(part) for part in name]
        return spelling(name, table.columns) if name else name

    if arguments.dates is not None:
        timed = "time", "entry", "start", "event", "period", "first_treated"
        timing = [roles.get(role) for role in timed]
        _read_dates(table, column(flattened(timing)), arguments.dates)
    for name in map(column, arguments.codes):
        Columns(table).require(name, "--codes")
    for name in map(column, arguments.categorical):
        Columns(table).require(name, "--categorical")
        if not uses_every_column and name not in column(wanted):
            say(f"--categorical {name} was not used, for that column has no role.")
        if not isinstance(table[name].dtype, pd.CategoricalDtype):
            table[name] = as_categorical(pd.Series(table[name]))
    as_given = "effort", "repeats", "bandwidth", "seed", "n_jobs"
    options = {name: getattr(arguments, name) for name in as_given}
    options |= {name: value for name, value in either.items() if value is not None}
    options |= {role: column(name) for role, name in roles.items()}
    options |= design_options(arguments, list(table.columns))
    refuse_for_several(arguments, options)
    if getattr(arguments, "ordered", None) is not None:
        put_in_order(table, flattened(options.get("outcome")), arguments.ordered)
    for role in ("treatment", "instrument", "outcome"):
        flag = "reference" if role == "treatment" else f"{role}-reference"
        if (reference := getattr(arguments, flag.replace("-", "_"), None)) is not None:
            names = flattened(options.get(role))
            for name in names:
                Columns(table).require(name, role)
            if len(names) > 1 and role == "treatment":
                names = [name for name in names if as_numbers(tidy(table[name])) is None]
            if len(names) != 1:
                raise ValueError(f"--{flag} needs one column of labels in --{role}.")
            name = names[0]
            table[name] = _with_reference(pd.Series(table[name]), role, flag, reference)
    for role in labels:
        for name in flattened(options.get(role)):
            Columns(table).require(name, role)
    arguments.new_rows = _read_new_rows(arguments, table, notes)
    arguments.kept = _read_kept(arguments, hints)
    for name in map(column, getattr(arguments, "by", None) or ()):
        Columns(table).require(name, "--by")
    return table, options, notes


def _read_new_rows(
    arguments: argparse.Namespace, study: pd.DataFrame, notes: list[str]
) -> pd.DataFrame | None:
    """Before the fit, so that a fault in them costs no time."""
    if getattr(arguments, "predict", None) is None:
        return None
    rows = read_beside(arguments, "predict", "the new rows", study=study, notes=notes)
    return rows.rename(columns={spelling(str(name), rows.columns): name for name in study})


def _read_kept(arguments: argparse.Namespace, hints: Hints) -> dict[str, pd.Series]:
    """The columns to copy beside the effects, as they were written."""
    if not (names := getattr(arguments, "keep", None)):
        return {}
    hints = hints._replace(needed=names, patterns=(), is_verbatim=True)
    if arguments.predict is not None:
        hints = hints._replace(wanted=names, sheet=None)
    table = Columns(read_table(arguments.predict or arguments.file, hints, []))
    names = [spelling(name, table.names) for name in names]
    for name in names:
        table.require(name, "--keep")
    return {name: table[name].convert_dtypes() for name in names}


def read_beside(
    arguments: argparse.Namespace,
    flag: str,
    called: str,
    *,
    study: pd.DataFrame,
    notes: list[str],
) -> pd.DataFrame:
    """A second file, read as the `study` was. The flags for an ambiguous file apply to both."""
    labels = [str(name) for name in study if study[name].dtype.kind not in "biuf"]
    hints = Hints(
        wanted=getattr(arguments, "covariates", None) or [],
        needed=None if flag == "target" and _has_design(arguments) else list(map(str, study)),
        encoding=arguments.encoding,
        separator=arguments.separator,
        decimal=arguments.decimal,
        formats=arguments.formats,
        labels=labels,
        codes=arguments.codes,
    )
    own: list[str] = []
    table = read_table(getattr(arguments, flag), hints, own)
    for note in (f"In {called}: {note}" for note in own):
        say(note)
        notes.append(note)
    return table


def _has_design(arguments: argparse.Namespace) -> bool:
    """Whether it names columns that a target may have and its study lack."""
    flags = "weights", "cluster", "strata", "fpc", "replicate_weights"
    return any(getattr(arguments, flag) for flag in flags)


def _read_dates(table: pd.DataFrame, names: list[str], form: str) -> None:
    """In place, for those of these columns that hold dates as text."""
    texts = [name for name in names if name in table and table[name].dtype.kind == "O"]
    dated = [name for name in texts if holds_dates(pd.Series(table[name]))]
    if not dated:
        say("--dates was not used, for no column of times holds dates as text.")
    for name in dated:
        dates = pd.to_datetime(table[name], format=form, errors="coerce")
        if (failed := dates.isna() & table[name].notna()).any():
            raise ValueError(
                f"{table[name][failed].iloc[0]!r} in column {name!r} does not fit --dates {form}."
            )
        table[name] = dates


def flattened(names: Any) -> list[str]:
    if isinstance(names, list):
        return [name for part in names for name in flattened(part)]
    return [] if names is None else [names]


def as_value(text: str, values: Sequence[Hashable]) -> Hashable:
    """The one of a column's values that was typed, or else what was typed."""
    with contextlib.suppress(ValueError):
        return found if (found := spelling(text, values)) in values else float(text)
    return text


def _with_reference(given: pd.Series, role: str, flag: str, reference: str) -> pd.Categorical:
    codes, labels = as_levels(tidy(given)) if role == "outcome" else read_treatment(given, [], role)
    if (first := as_value(reference, labels)) not in labels:
        raise ValueError(
            f"--{flag} {reference} is not a level of {given.name!r}: {list(labels[:20])}."
        )
    column = pd.Categorical.from_codes(codes, pd.Index(labels))
    return column.reorder_categories(sorted(labels, key=lambda label: label != first))
