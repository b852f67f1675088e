"""The labels that Stata, SPSS, SAS and R put on a column's codes, as its levels."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

_MOST_CODES = 10


def labelled(column: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """A categorical in the order of its codes, unless it is mostly numbers."""
    codes = column.astype("category")
    levels = [labels.get(code, code) for code in codes.cat.categories]
    if levels == list(codes.cat.categories):
        return column
    if len(set(levels)) < len(levels):
        return codes_for_levels(column, notes)
    return unless_numbers(codes.cat.rename_categories(levels), notes)


def unless_numbers(column: pd.Series, notes: list[str]) -> pd.Series:
    """Values have labels, not variables: a number with a label on a few of its codes is a number.

    Those often stand for "refused" or "unknown", so they are not read as numbers unasked.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    numeric = [not isinstance(level, str) for level in column.cat.categories]
    if all(numeric):
        return column.astype(float)
    if sum(numeric) > _MOST_CODES:
        label = column.cat.categories[numeric.index(False)]
        raise ValueError(
            f"column {column.name!r} is numeric, but for labels such as {label!r}. Mark those "
            "values as missing, or name the column in --codes if they are real numbers."
        )
    if any(numeric):
        notes.append(
            f"Column {column.name!r} has labels on some of its values, so all were taken as "
            "categories. To read it as numbers, name it in --codes."
        )
    return column


def codes_for_levels(column: pd.Series, notes: list[str]) -> pd.Series:
    """For a column that gives several codes one label."""
    if column.nunique() > 2 * _MOST_CODES:
        raise ValueError(
            f"column {column.name!r} has many values, and one label for several of them. Mark "
            "those as missing, name the column in --codes, or leave it out with --covariates."
        )
    notes.append(
        f"Column {column.name!r} gives several codes one label, so its codes are the levels."
    )
    return column.astype("category")
