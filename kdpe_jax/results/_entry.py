"""What every design's entry point does, given its way of reading a table."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._support import announce, one_blas_thread
from ..estimation import Options, Prepared, fit_together
from ..tables import (
    Columns,
    Derived,
    Labels,
    as_names,
    doubts_about_grades,
    doubts_about_labels,
    of_pyreadstat,
    read_grades,
)
from ._joint import JointFit
from ._ordered import Thresholds
from ._result import Result

ResultT = TypeVar("ResultT", bound=Result)
# From a table and one of its outcomes.
Reader = Callable[[Columns, Any], Prepared]
_MOST_OUTCOMES = 1000


def fitted(
    result: type[ResultT],
    read: Reader,
    table: Columns,
    options: Options,
    *,
    outcome: Any = None,
    keeps_grades: bool = False,
) -> ResultT:
    """For a list of outcomes it is a `JointFit`. So it is for an ordered outcome, which is fitted
    once for each threshold, unless the design `keeps_grades` by modelling the outcome's whole law.
    """
    given = Labels.read(options.labels)
    doubts = doubts_about_labels(given, table.names)
    labels = Labels.read(of_pyreadstat(table.attrs)).updated(given)
    options = dataclasses.replace(options, labels=labels.described)

    names = _several(outcome, table)
    columns = [name for name in names or [outcome] if _is_column(name, table)]
    unranked = [text for name in columns for text in doubts_about_grades(table[name])]

    def prepared(table: Columns, outcome: Any) -> Prepared:
        study = read(table, outcome)
        return study._replace(data=study.data.annotated(warnings=unranked))

    thresholds = None
    if names is None and not keeps_grades and _is_column(outcome, table):
        thresholds, table = _at_thresholds(table, outcome)
        names = thresholds and thresholds.columns
    # Between small products the other threads of the BLAS would spin, and hold up the learners.
    with one_blas_thread():
        if names is None:
            (parts,) = fit_together(result._design_type, [prepared(table, outcome)], options)
            found: Any = result(*parts)
        else:
            studies = [prepared(Derived(table, {}, spent=names), name) for name in names]
            _require_same_subjects(names, studies)
            if thresholds and thresholds.outcome in studies[0].data.column_names:
                raise ValueError(f"Column {outcome!r} is the outcome, so give it no other role.")
            fits = [result(*parts) for parts in fit_together(result._design_type, studies, options)]
            found = JointFit._of(dict(zip(names, fits, strict=True)), thresholds)
        announce([*doubts, *found.warnings], depth=2)
    return cast(ResultT, found)  # A union would make every caller check which it has.


def _is_column(name: Any, table: Columns) -> bool:
    return isinstance(name, Hashable) and table.names.count(name) == 1


def _several(outcome: Any, table: Columns) -> list[Hashable] | None:
    """A tuple may also be the name of one column."""
    if not isinstance(outcome, list | tuple | set | pd.Index):
        return None
    if isinstance(outcome, tuple) and outcome in table.names:
        return None
    names = as_names(outcome)
    if not 0 < len(names) <= _MOST_OUTCOMES:
        raise ValueError(
            f"outcome must name from 1 to {_MOST_OUTCOMES:,} columns; got {len(names):,}."
        )
    for k, name in enumerate(names):
        table.require(name, "outcome")
        if name in names[:k]:
            raise ValueError(f"outcome lists {name!r} twice. List each once.")
    return names


def _at_thresholds(table: Columns, outcome: Hashable) -> tuple[Thresholds | None, Columns]:
    """If the outcome is ordered, the table gains a column for each grade above the lowest."""
    if (grades := read_grades(table[outcome])) is None:
        return None, table
    seen = np.unique(grades.codes[grades.codes >= 0])
    thresholds = Thresholds(str(outcome), tuple(grades.labels[code] for code in seen))
    reached = {
        name: np.where(grades.codes < 0, np.nan, grades.codes >= k)
        for k, name in zip(seen[1:], thresholds.columns, strict=True)
    }
    return thresholds, Derived(table, reached, spent=[outcome])


def _require_same_subjects(names: Sequence[Hashable], studies: Sequence[Prepared]) -> None:
    first = studies[0].data
    for name, (_, data, _) in zip(names, studies, strict=True):
        if not data.has_subjects_of(first):
            raise ValueError(
                f"The outcomes {names[0]!r} and {name!r} leave out different rows, so their errors "
                "cannot be joined. Keep the rows that have both, or fit them one at a time."
            )
