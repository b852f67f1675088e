"""Which rows a subgroup holds."""

import contextlib
import re
import types
from collections.abc import Hashable, Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from .._support import BiasWarning, WarningText
from ._frames import require_same_rows
from ._originals import Originals
from ._subjects import NotEstimable, Subjects
from ._values import as_levels, by_number, tidy

_MOST_GROUPS = 50
_NO_LABELS = (
    "The subgroup does not say whom each entry is for, and this table's people could be taken "
    "sorted or in the order of their first rows."
)
_BY_PERSON = "Give a condition, or a Series whose index is the person, as groupby makes."


def chosen_rows(data: Subjects, where: object, caller: types.FrameType | None) -> np.ndarray:
    """True for each row that a condition or a mask picks. `@name` is looked up in `caller`."""
    condition = where if isinstance(where, str) else None
    if isinstance(where, str):
        try:
            where = _evaluate(data.originals, where, caller)
        except ValueError:
            for name in re.findall(r"\w+", where):
                _refuse_late(data, name)
            raise
    if data.people_order == "sorted" and not _has_labels(data, where):
        raise ValueError(f"{_NO_LABELS} {_BY_PERSON}")
    if data.people_order and _has_labels(data, where):
        where = cast(pd.Series, where).reindex(data.originals.index)
    require_same_rows(where, data.originals.index, "The subgroup")
    members = np.asarray(where)
    if members.dtype == object and members.ndim == 1:
        known = pd.notna(members)
        if known.any() and all(isinstance(value, bool | np.bool_) for value in members[known]):
            members = np.where(known, members, False).astype(bool)  # As pandas reads NA in a mask.
    if members.dtype != bool or members.shape != (data.rows,):
        raise ValueError(
            f"A subgroup is a condition on the covariates, or True or False for each of the "
            f"{data.rows} rows; got {members.dtype} values of shape {members.shape}."
            + " In a panel those are the units: give a Series indexed by them."
            * ("unit" in data.roles)
        )
    if condition is not None and not members.any():
        raise NotEstimable(f"The subgroup {condition!r} holds no row.{_values_in(data, condition)}")
    return members


def _values_in(data: Subjects, condition: str) -> str:
    """The labels of the columns that it names."""
    columns = data.originals.columns
    named = [
        columns[name] for name in dict.fromkeys(re.findall(r"\w+", condition)) if name in columns
    ]
    labels = {one.name: one.dropna().unique().tolist() for one in named if one.dtype.kind == "O"}
    return "".join(f" {name} holds {values[:12]}." for name, values in labels.items())


def _has_labels(data: Subjects, where: object) -> bool:
    """Whether it is a Series with the subjects' labels, in any order."""
    index = data.originals.index
    if not isinstance(where, pd.Series) or index is None or len(where) != len(index):
        return False
    # Plain 0, 1, 2, ... are what is left when labels are dropped, unless they bear the name.
    is_plain = where.index.equals(pd.RangeIndex(len(where))) and where.index.name != index.name
    return not is_plain and bool(index.isin(where.index).all())


def _other_roles(data: Subjects) -> dict[Hashable, str]:
    """The study's columns that are not among those that may define a subgroup, with their roles."""
    sources = (name for frame in data.frames().values() for name in frame.covariates.sources)
    roles: dict[Hashable, str] = dict.fromkeys(sources, "later column")
    roles |= {name: role.rstrip(" 0123456789") for role, name in data.roles.items()}
    allowed = data.originals.columns
    return {name: role for name, role in roles.items() if name not in allowed and role != "person"}


def _refuse_late(data: Subjects, name: str) -> None:
    if role := _other_roles(data).get(name):
        raise ValueError(
            f"An effect cannot be estimated within values of the {role} {name!r}. Use a "
            f"covariate, or a condition on the covariates: {list(data.originals.columns)}."
        ) from None


def warnings_about_subgroup(data: Subjects, where: object, members: np.ndarray) -> list[str]:
    """A pandas mask keeps the name of the one column that it was made from."""
    if isinstance(where, str) and members.all():
        check = "Check its values and their types."
        return [f"The subgroup {where!r} holds every row. {check}{_values_in(data, where)}"]
    if data.people_order and not (isinstance(where, str) or _has_labels(data, where)):
        return [f"{_NO_LABELS} The second was assumed. {_BY_PERSON}"]
    role = _other_roles(data).get(where.name) if isinstance(where, pd.Series) else None
    if role is None or role in ("entry", "propensity", "folds"):
        return []
    assert isinstance(where, pd.Series)
    text = (
        f"This subgroup was picked by the {role} {where.name!r}, which does not come before the "
        "treatment. So its estimates are not causal effects. Pick it by the covariates."
    )
    return [WarningText(text, BiasWarning)]


def _evaluate(originals: Originals, condition: str, caller: types.FrameType | None) -> Any:
    """What `DataFrame.query` would pick from the user's table.

    Only where that is nothing, or an error, are digits stored as labels compared as numbers.
    """

    def on(columns: dict[str, pd.Series]) -> Any:
        frame = pd.DataFrame(columns, copy=False)
        if originals.index is not None:
            frame.index = originals.index
        return frame.eval(
            condition,
            engine="python",
            local_dict=caller.f_locals if caller else {},
            global_dict=caller.f_globals if caller else {},
        )

    try:
        picked = on(originals.columns)
        if not isinstance(picked, pd.Series) or picked.any():
            return picked
    except Exception as error:  # A condition is code, and may raise anything.
        picked = ValueError(
            f"Could not read the subgroup {condition!r} ({error}). Write a condition on the "
            f"covariates {list(originals.columns)}, such as 'age >= 50'. For any other column "
            "from before the treatment, add it to those, or pass True or False for each row."
        )
    with contextlib.suppress(Exception):
        return on({name: _as_read(column) for name, column in originals.columns.items()})
    if isinstance(picked, ValueError):
        raise picked
    return picked


def _as_read(column: pd.Series) -> pd.Series:
    with contextlib.suppress(ValueError, TypeError):
        column = tidy(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.rename_categories(list(as_levels(column).labels))
        return pd.Series(pd.to_numeric(column.astype(object).where(column.notna(), np.nan)))
    return column


def groups_by(data: Subjects, name: Hashable) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Each value of a column with its rows. Rows that lack it form a last group."""
    columns = data.originals.columns
    if str(name) not in columns:
        _refuse_late(data, str(name))
        raise ValueError(f"by must be one of {list(columns)}; got {name!r:.60}.")
    column = tidy(columns[str(name)])
    codes, labels = as_levels(column)
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"Column {name!r} has {len(labels):,} values, too many to report one by one. "
            f"Use a condition, such as fit.subgroup('{name} > 0')."
        )
    missing = "missing"
    while missing in labels:
        missing = f"({missing})"
    order = by_number(labels) if isinstance(column.dtype, pd.StringDtype) else range(len(labels))
    groups = [(code, labels[code]) for code in order] + [(-1, missing)]
    for code, label in groups:
        if np.any(data.weights[codes == code] > 0):
            yield label, codes == code
