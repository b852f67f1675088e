"""From a table and a user's function to the data of a program."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..tables import (
    Columns,
    Levels,
    Originals,
    Subjects,
    as_categorical,
    codes_as_quantities,
    encode,
    groupings,
    incomplete_confounders,
    read_subjects,
    stray_values,
)
from ._data import Programmed
from ._law import Law
from ._outline import Layout, layout_of
from ._overlap import thin_means
from ._program import Run
from ._recording import record


def read_program(
    columns: Columns, function: Callable[[Law], Any], roles: Mapping[str, Hashable]
) -> Programmed:
    """`roles` has any columns of weights, clusters and folds."""
    columns.require_rows()
    base = read_subjects(columns, roles, [], arms=Levels(np.zeros(columns.rows, int), ("all",)))
    return _programmed(columns, function=function, base=base)


def _programmed(columns: Columns, *, function: Callable[[Law], Any], base: Subjects) -> Programmed:
    program, run, doubts = record(function, columns)
    table = program.table
    layouts = [
        layout_of(asked, [q for q in run.queries if q.regression == k], table, base.weights > 0)
        for k, asked in enumerate(run.regressions)
    ]
    outlines = [layout.outline for layout in layouts]
    doubts += [text for layout in layouts for text in layout.warnings]
    doubts += thin_means(run, base.weights > 0)

    given = {name: table.given(name) for one in outlines for name in one.on if name not in one.by}
    for name in groupings(base.roles) & given.keys():
        given[name] = as_categorical(given[name])
    for name in (name for outline in outlines for name in outline.shifted):
        given[name] = pd.Series(table.values(name), name=name)  # Even if they were categories.
    notes: list[str] = []
    warnings: list[str] = []
    common = [name for name in given if all(name in outline.kept for outline in outlines)]
    inputs = encode(given, columns.rows, notes, warnings, keeps_copies=len(common) < len(given))
    originals = {name: table.given(name) for name in common} | base.originals.columns

    unread = [iter(layout.queries) for layout in layouts]
    placed = [(query.regression, *next(unread[query.regression])) for query in run.queries]
    first = run.regressions[0]
    arms = np.array([layout.arms for layout in layouts])
    fields = vars(base) | _spreading(layouts, base)
    fields["covariates"] = inputs.without(set(given) - set(common))
    fields["originals"] = Originals(originals, base.originals.index)
    data = Programmed(
        **fields,
        program=program,
        read_again=functools.partial(_programmed, function=function, base=base),
        doubts=doubts,
        name=name_of(function),
        shapes=run.shapes,
        inputs=inputs,
        regressions=outlines,
        records=np.array([one.records for one in run.regressions]) & (arms >= 0),
        arms=arms,
        moves=np.reshape([one for layout in layouts for one in layout.moves], (-1, columns.rows)),
        queries=[(regression, block) for regression, block, _ in placed],
        query_arms=np.array([own for *_, own in placed]),
        outcome=np.nan_to_num(first.response) * (first.column is not None),
    )
    data.require_records()
    notes += codes_as_quantities(inputs)
    return data.annotated(notes, [*doubts, *warnings, *_screened(data, run)])


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", "<lambda>")).replace("<lambda>", "psi")


def _spreading(layouts: list[Layout], base: Subjects) -> dict[str, Any]:
    """The fields that give the subjects arms, if some regression has one for everyone."""
    for outline, arms, *_ in layouts:
        if len(outline.arms) > 1 and arms.min() >= 0:
            name = ", ".join(outline.by)
            levels = tuple(words.removeprefix(f"{name} = ") for words in outline.arms)
            return {"treatment": arms, "levels": levels, "roles": base.roles | {"treatment": name}}
    return {}


def _screened(data: Programmed, run: Run) -> list[str]:
    responses = {one.column: one.response for one in run.regressions if one.column is not None}
    named = {f"The response {name!r}": values for name, values in responses.items()}
    gaps = incomplete_confounders(data.inputs, data.treatment, data.arm_name, data.weights)
    return [*stray_values(data.inputs, named), *gaps]
