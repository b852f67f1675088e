"""The columns that have a role in a study, each read and checked."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ._limits import MOST_ARMS, MOST_ROWS_BY_ARMS, require_within
from ._values import (
    Levels,
    as_levels,
    as_numbers,
    by_number,
    first_row,
    near_twins,
    tidy,
    tidy_label,
)

_MISSING_WORDS = {"na", "n/a", "nan", "null", ".", "?", "missing", "unknown"}


def read_labels(column: pd.Series, role: str) -> Levels:
    levels = as_levels(column)
    if twins := near_twins(levels.labels):
        raise ValueError(
            f"The {role} {column.name!r} has both {twins[0]!r} and {twins[1]!r}. Spell each "
            "level one way."
        )
    words = [label for label in levels.labels if str(label).casefold() in _MISSING_WORDS]
    if words and not isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"The {role} {column.name!r} holds the text {words[0]!r}. If it means missing, mark "
            "it as missing; if it is a level, make the column categorical."
        )
    return levels


def read_treatment(given: pd.Series, warnings: list[str], role: str = "treatment") -> Levels:
    name = given.name
    column = tidy(given)
    if column.isna().any():
        raise ValueError(
            f"The {role} {name!r} is missing in {first_row(column.isna())}. Fill those rows "
            "in, or drop them yourself."
        )
    if isinstance(column.dtype, pd.StringDtype) and column.nunique() > 2:
        as_numbers(column)  # Raises if a stray word has spoilt a numeric code.
    if column.nunique() > MOST_ARMS:
        raise ValueError(
            f"The {role} {name!r} has {column.nunique():,} different values, so it looks "
            f"continuous. Use kdpe.fit_dose, or group it into at most {MOST_ARMS} levels."
        )
    levels = read_labels(column, role)
    if len(levels.labels) < 2:
        raise ValueError(
            f"The {role} {name!r} has a single level, {list(levels.labels)[0]!r}. An effect "
            "needs rows from at least two."
        )
    if given.dtype == np.float32:  # Or a dose of 0.1 would be called 0.10000000149.
        short = (float(str(np.float32(v))) if isinstance(v, float) else v for v in levels.labels)
        levels = levels._replace(labels=tuple(short))
    values = pd.Series(pd.to_numeric(pd.Series(levels.labels, dtype=object), errors="coerce"))
    if len(alike := np.flatnonzero(values.duplicated(keep=False) & values.notna())):
        warnings.append(
            f"The {role} {name!r} has both {levels.labels[alike[0]]!r} and "
            f"{levels.labels[alike[1]]!r}, which were kept apart. If they are one level, spell "
            "them alike."
        )
    order = by_number(levels.labels) if isinstance(column.dtype, pd.StringDtype) else []
    if order != sorted(order):
        warnings.append(
            f"The {role} {name!r} holds digits as text, so its levels are in the order "
            f"{list(levels.labels)}. For another order, make it numeric or categorical."
        )
    cells = len(column) * len(levels.labels)
    remedy = "Merge levels, or analyse a random sample."
    if len(levels.labels) > 2:
        require_within(cells, MOST_ROWS_BY_ARMS, f"rows times levels of {name!r}", remedy)
    return levels


def read_outcome(given: pd.Series) -> tuple[np.ndarray, tuple[Hashable, ...] | None]:
    name = given.name
    column = tidy(given)
    values = as_numbers(column, codes=column.nunique() <= 2)
    if column.nunique() < 2:
        state = "is missing in every row" if column.isna().all() else "takes only one value"
        raise ValueError(f"The outcome {name!r} {state}, so it shows no effect. Check the column.")
    if values is not None:
        return values, None
    levels = read_labels(column, "outcome")
    if len(levels.labels) > 2:
        raise ValueError(
            f"The outcome {name!r} has {len(levels.labels):,} labels, such as "
            f"{list(levels.labels[:4])}. Make it a number or an ordered categorical, or reduce it "
            "to two labels."
        )
    return np.where(levels.codes < 0, np.nan, levels.codes), levels.labels


def two_values_of(outcome: np.ndarray) -> tuple[float, float] | None:
    """An outcome's values, if it has only two besides NaN."""
    seen = outcome[~np.isnan(outcome)]
    low = float(seen.min())
    high = float(seen.max())
    return (low, high) if np.all((seen == low) | (seen == high)) else None


def read_sampling_weights(given: pd.Series) -> np.ndarray:
    values = as_numbers(tidy(given))
    if values is None:
        raise ValueError(f"The weights {given.name!r} must be numbers.")
    if not np.all(values >= 0):
        raise ValueError(
            f"The weights {given.name!r} are negative or missing in {first_row(~(values >= 0))}. "
            "Give every row a weight of 0 or more."
        )
    if not values.any():
        raise ValueError(f"The weights {given.name!r} are all 0. Give rows positive weights.")
    return values / values.mean()


def read_groups(given: pd.Series, kind: str) -> np.ndarray:
    """Labels of any type, such as a cluster's, numbered from 0 as they appear."""
    codes, labels = pd.factorize(given)
    if labels.dtype.kind == "O":
        # A spreadsheet's column can hold both the number 7 and the text "7".
        whole = (str(int(v)) if isinstance(v, int | float) and v % 1 == 0 else v for v in labels)
        spelt = pd.Series([tidy_label(label) for label in whole], dtype=object)
        codes = np.append(pd.factorize(spelt)[0], -1)[codes]
    if np.any(codes < 0):
        hint = ", one of its own if need be" if kind == "cluster" else ""
        raise ValueError(
            f"The {kind} {given.name!r} is missing in {first_row(codes < 0)}. Give every row a "
            f"{kind}{hint}."
        )
    return np.asarray(codes, int)
