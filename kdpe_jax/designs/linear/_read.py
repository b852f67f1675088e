"""From a table to a partially linear model's variables."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...programs import read_program
from ...tables import (
    Columns,
    Derived,
    as_names,
    as_numbers,
    coded_outcome,
    covariate_names,
    first_row,
    read_outcome,
    read_treatment,
    reference_first,
    refuse_copies,
    require_within,
    tidy,
)
from ._data import Linear, residual_products

# With the outcome, their products are the 256 numbers that a program may return.
_MOST_TERMS = 15


class _Term(NamedTuple):
    """A number as it is, or a level's indicator, with the `contrast` that it stands for."""

    role: str
    name: str
    values: np.ndarray
    contrast: str = ""


def read_data(
    table: Columns,
    roles: Mapping[str, Hashable],
    *,
    treatment: Any,
    instrument: Any,
    covariates: Iterable[Hashable] | None,
    reference: Hashable = None,
) -> Linear:
    """`roles` has the outcome, and any weights, clusters and folds."""
    table.require_rows()
    treatments = _numbered("treatment", treatment)
    instruments = _numbered("instrument", instrument)
    design = {k: name for k, name in roles.items() if name is not None and k != "outcome"}
    every_role = {"outcome": roles["outcome"]} | design | treatments | instruments
    on = covariate_names(table, every_role, covariates)

    warnings: list[str] = []
    references = _references(table, list(treatments.values()), reference)
    of_treatments = []
    of_instruments = []
    for name in treatments.values():
        of_treatments += _terms(table[name], "treatment", references.get(name), warnings)
    for name in instruments.values():
        of_instruments += _terms(table[name], "instrument", None, warnings)
    _require_identified(len(of_treatments), len(of_instruments))
    outcome, events = read_outcome(table[roles["outcome"]])
    warnings += coded_outcome(outcome, str(roles["outcome"]), events)
    terms = [_Term("outcome", str(roles["outcome"]), outcome), *of_treatments, *of_instruments]
    variables = {term.name: term.values for term in terms}
    if len(variables) < len(terms) or {*variables} & {*map(str, on)}:
        raise ValueError(f"The terms {list(variables)} clash with other columns. Rename those.")

    function = functools.partial(residual_products, variables=list(variables), on=on)
    base = read_program(Derived(table, variables), function, design)
    for term in terms:
        refuse_copies(base.inputs, None, {term.role: term.values}, {term.role: term.name})
    data = Linear.of(
        base,
        variables,
        roles={role: str(name) for role, name in every_role.items()},
        events=events,
        terms=[term.name for term in of_treatments],
        contrasts=[term.contrast for term in of_treatments],
    )
    data.require_variation()
    lost = np.isnan(outcome).sum()
    notes = [f"The outcome is missing in {lost:,} rows, which were left out."] if lost else []
    return data.annotated(notes, warnings)


def _numbered(role: str, given: Any) -> dict[str, Hashable]:
    names = [] if given is None else as_names(given)
    return {role + f" {k}" * (k > 1): name for k, name in enumerate(names, start=1)}


def _references(table: Columns, names: list[Hashable], reference: Hashable) -> dict[Hashable, Any]:
    if reference is None:
        return {}
    labelled = [name for name in names if as_numbers(tidy(table[name])) is None]
    if len(labelled) != 1:
        raise ValueError(
            f"reference needs one treatment that is made of labels, and there are {len(labelled)}. "
            "Leave it out, or make each such column categorical with its reference first."
        )
    return {labelled[0]: reference}


def _terms(column: pd.Series, role: str, reference: Hashable, warnings: list[str]) -> list[_Term]:
    name = str(column.name)
    if (gaps := tidy(column).isna()).any():
        raise ValueError(
            f"The {role} {name!r} is missing in {first_row(gaps)}. Fill those rows in, or drop "
            "them yourself."
        )
    if (values := as_numbers(tidy(column))) is not None:
        return [_Term(role, name, values)]
    codes, labels = read_treatment(column, warnings, role)
    first, *others = range(len(labels))
    if reference is not None:
        first, *others = reference_first(labels, reference, f"level of {name!r}")
    return [
        _Term(
            role,
            name=f"{name}={labels[k]}" if others[1:] else name,
            values=1.0 * (codes == k),
            contrast=f"{labels[k]} against {labels[first]}",
        )
        for k in others
    ]


def _require_identified(treatments: int, instruments: int) -> None:
    """They are counts of terms."""
    if not treatments:
        raise ValueError("treatment must name at least one column.")
    what = "terms of treatments and instruments"
    require_within(treatments + instruments, _MOST_TERMS, what, "Name fewer, or merge levels.")
    if 0 < instruments < treatments:
        raise ValueError(
            f"There are {treatments} terms of treatments and only {instruments} of instruments, so "
            "the slopes are not identified. Add instruments, or make a treatment that needs none a "
            "covariate."
        )
