"""From the flags on a survey, on outcomes and on labels to the arguments of a fit."""

import argparse
import contextlib
import fnmatch
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..tables import Columns, Labels, as_levels, by_number, tidy
from ._hints import spelling

_AS_GIVEN = "lonely_psu", "replicate_method", "replicate_scale", "fay_rho", "imputations"


def design_columns(arguments: argparse.Namespace, named: list[str]) -> tuple[list[str], list[str]]:
    """The `named` columns with these flags' own, and any patterns of names."""
    outcome = getattr(arguments, "outcome", None)
    if isinstance(outcome, str) and "," in outcome:
        named = [name for name in named if name != outcome] + _split(outcome)
    if arguments.fpc is not None and not re.fullmatch(r"[\d.]+", arguments.fpc):
        named = [*named, arguments.fpc]
    replicates = arguments.replicate_weights or []
    patterns = [name for name in replicates if re.search(r"[*?\[]", name)]
    return [*named, *(name for name in replicates if name not in patterns)], patterns


def _split(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def refuse_for_several(arguments: argparse.Namespace, options: dict[str, Any]) -> None:
    """Before the work begins, the flags that need one fit of one outcome."""
    is_list = isinstance(options.get("outcome"), list) and arguments.command != "longitudinal"
    has_grades = arguments.command == "fit" and arguments.target is None
    is_split = getattr(arguments, "ordered", None) is not None and not has_grades
    for flag in ("cate", "rule", "effects", "curves", "aggregate", "ato"):
        if (is_list or is_split) and getattr(arguments, flag, None):
            remedy = "Name one in --outcome." if is_list else "Leave out --ordered."
            raise ValueError(f"--{flag} is for one plain outcome at a time. {remedy}")


def design_options(arguments: argparse.Namespace, names: Sequence[Any]) -> dict[str, Any]:
    """`names` are the table's columns. One with a comma or a star in it is taken as it stands."""
    options = {name: getattr(arguments, name) for name in _AS_GIVEN}
    if (fpc := arguments.fpc) is not None:
        options["fpc"] = spelling(fpc, names)
        with contextlib.suppress(ValueError):
            options["fpc"] = options["fpc"] if options["fpc"] in names else float(fpc)
    if arguments.replicate_weights is not None:
        found = (_matching(pattern, names) for pattern in arguments.replicate_weights)
        options["replicate_weights"] = [
            one for own in found for one in own if one != spelling(arguments.weights or "", names)
        ]
    outcome = getattr(arguments, "outcome", None)
    if isinstance(outcome, str) and spelling(outcome, names) not in names and "," in outcome:
        options["outcome"] = [spelling(name, names) for name in _split(outcome)]
    options["labels"] = _labels(arguments, names)
    return options


def _matching(pattern: str, names: Sequence[Any]) -> list[Any]:
    if (name := spelling(pattern, names)) in names:
        return [name]
    return [name for name in names if fnmatch.fnmatchcase(str(name), pattern)] or [pattern]


def _labels(arguments: argparse.Namespace, names: Sequence[Any]) -> dict[str, Any]:
    given = {}
    for text in arguments.label:
        name, _, label = text.partition("=")
        if not label.strip():
            raise ValueError(
                f'--label needs a column and its text, as in "qsmk=Quit smoking"; got {text!r}.'
            )
        Columns(dict.fromkeys(names, ())).require(spelling(name, names), "--label")
        given[spelling(name, names)] = label
    return Labels.read(arguments.labels).updated(Labels.read(given)).described


def put_in_order(table: pd.DataFrame, outcomes: Sequence[Any], listed: str) -> None:
    """In place, as `--ordered` asks. If none are `listed`, numbers or value labels order them."""
    for name in outcomes:
        Columns(table).require(name, "outcome")
        column = tidy(pd.Series(table[name]))
        codes, labels = as_levels(column)
        order = by_number(labels)
        if listed:
            spelt = [str(label) for label in labels]
            wanted = [spelling(grade, spelt) for grade in _split(listed)]
            if unlisted := [label for label in spelt if label not in wanted]:
                raise ValueError(
                    f"--ordered does not list {unlisted[:5]} of {name!r}. List every level."
                )
            order = [spelt.index(grade) for grade in dict.fromkeys(wanted) if grade in spelt]
        elif isinstance(column.dtype, pd.StringDtype):
            raise ValueError(
                f"The levels of {name!r} are text. List them in --ordered, from the lowest: "
                f"{list(labels[:12])}."
            )
        grades = pd.Categorical.from_codes(codes, pd.Index(labels))
        table[name] = grades.reorder_categories([labels[k] for k in order], ordered=True)
