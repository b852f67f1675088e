"""Predictions that the user supplies, checked and put in the order of the levels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._support import composed
from ..tables import Columns, Subjects, first_row, require_same_rows, tidy

# Probabilities written to two decimals, such as 0.33, are each this far out.
_ROUNDING = 5e-3


def check_propensity(given: object, table: Columns, data: Subjects) -> np.ndarray:
    given = tidy(table[given]).to_numpy() if isinstance(given, str) else given
    values = numbers_by_level(given, "propensity", table, data)
    arms = len(data.levels)
    equal = arms > 2 and values.ndim == 0 and abs(values - 1 / arms) < _ROUNDING
    if equal or values.shape in ((arms,), (1, arms)):
        values = np.broadcast_to(values, (data.rows, arms))
    if arms == 2 and values.shape in ((), (data.rows,), (data.rows, 1)):
        second = np.broadcast_to(values.reshape(-1), data.rows)
        values = np.column_stack([1 - second, second])
    if values.shape != (data.rows, arms):
        raise ValueError(shape_message("propensity", values, data))
    outside = ((values <= 0) | (values >= 1)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"propensity is 0, 1 or beyond them in {first_row(outside)}. Every row needs some "
            "chance of every level: pass probabilities strictly between 0 and 1, or drop rows "
            "that could not have received one."
        )
    unbalanced = np.abs(values.sum(axis=1) - 1) > _ROUNDING * (arms - 1) + 1e-9
    if unbalanced.any():
        raise ValueError(
            f"propensity does not sum to 1 over the levels in {first_row(unbalanced)}. Pass one "
            f"probability for each of {list(data.levels)}."
        )
    return values


def _by_level(given: Any, argument: str, table: Columns, data: Subjects) -> list[np.ndarray] | None:
    """Each level's part, if the parts are named by the levels and so need not be in order."""
    if isinstance(given, pd.Series) and len(given) == len(data.levels):
        given = given.to_dict()
    require_same_rows(given, table.index, argument)
    named = isinstance(given, Mapping)
    names = list(given if named else getattr(given, "column_names", getattr(given, "columns", ())))
    order: list[Any] = [
        next((n for n in names if is_name_of(n, level)), None) for level in data.levels
    ]
    if None in order or len(names) != len(order):
        if named:
            raise ValueError(f"{argument} names {names}, but the levels are {list(data.levels)}.")
        return None
    for name in order:
        require_same_rows(given[name], table.index, argument)
    return [np.asarray(given[name]) for name in order]


def is_name_of(name: object, level: Hashable) -> bool:
    return composed(name) == level or composed(str(name)) == str(level)


def numbers_by_level(given: object, argument: str, table: Columns, data: Subjects) -> np.ndarray:
    parts = _by_level(given, argument, table, data)
    try:
        values = np.array(given, dtype=float) if parts is None else np.array(parts, dtype=float).T
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must be an array of numbers, with none missing.") from None
    if not np.isfinite(values).all():
        bad = ~np.isfinite(np.atleast_1d(values))
        where = first_row(bad.reshape(len(bad), -1).any(axis=1))
        raise ValueError(f"{argument} is missing or infinite in {where}. Give every row a value.")
    return values


def shape_message(argument: str, values: np.ndarray, data: Subjects) -> str:
    return (
        f"{argument} has shape {values.shape} but needs ({data.rows}, {len(data.levels)}): a row "
        f"for each of the table's, and a column for each level in the order {list(data.levels)}."
    )


def _wrong_shares(propensity: np.ndarray, data: Subjects) -> list[str]:
    """A warning if, for some level, the mean of 1{A = a} - propensity is far from 0.

    That is a z-test, with the sandwich variance over clusters.
    """
    weights = data.weights / data.weights.sum()
    indicators = np.eye(len(data.levels))[data.treatment]
    for level, probability, received in zip(data.levels, propensity.T, indicators.T, strict=True):
        sums = np.bincount(data.units, weights * (received - probability))
        if abs(sums.sum()) > 4.5 * np.linalg.norm(sums):
            return [
                f"propensity gives level {level!r} a mean chance of {weights @ probability:.0%}, "
                f"yet {weights @ received:.0%} of rows have it. Check it, or let it be learned."
            ]
    return []


def column_order(data: Subjects) -> str:
    return f"Its columns must follow the levels {list(data.given_levels or data.levels)}"


def warnings_about_propensity(propensity: np.ndarray | None, data: Subjects) -> list[str]:
    """If a supplied one is legal but looks mistaken."""
    if propensity is None:
        return []
    rows = np.arange(data.rows)
    # Each row's log-likelihood ratio, of the columns in reverse to the columns as given.
    log_ratio = np.log(propensity[:, ::-1][rows, data.treatment] / propensity[rows, data.treatment])
    if log_ratio.mean() > 4 * log_ratio.std() / np.sqrt(data.rows) > 0:
        return [
            f"propensity fits the treatment better in reverse. {column_order(data)}, and a single "
            f"column is the probability of {(data.given_levels or data.levels)[1]!r}."
        ]
    return _wrong_shares(propensity, data)
