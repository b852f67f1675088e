"""Cumulative hazards as the user supplies them: checked, and put on the intervals."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...nuisance import is_name_of
from ...tables import Columns, first_row, require_same_rows
from ._data import SurvivalData
from ._grid import edges, nelson_aalen

_FORM = (
    "It maps each level to a table with a row for each person and a column for each time, named "
    "by that time. With several causes, outcome_predictions maps each cause to such a mapping."
)
# Minus the logarithm of a survival of 0 is taken as this.
_MOST = 50.0


def outcome_rates(given: Any, table: Columns, data: SurvivalData) -> np.ndarray:
    name = "outcome_predictions"
    by_cause = len(data.causes) > 1 or _depth(given) > 1
    parts = _parts(given, data.causes, name, "causes") if by_cause else [given]
    return np.stack([_rates(part, name, kind, table, data) for kind, part in enumerate(parts)])


def censoring_rates(given: Any, table: Columns, data: SurvivalData) -> np.ndarray:
    return _rates(given, "censoring_predictions", len(data.causes), table, data)[None]


def _depth(given: Any) -> int:
    """How many keys lead to a table of people by times."""
    if isinstance(given, Mapping) and given:
        first = next(iter(given.values()))
        if np.ndim(first) != 1:
            return 1 + _depth(first)
    return given.columns.nlevels - 1 if isinstance(given, pd.DataFrame) else 0


def _parts(given: Any, labels: Sequence[Hashable], name: str, what: str) -> list[Any]:
    if not _depth(given):
        raise ValueError(f"{name} has no table for each of the {what} {list(labels)}. {_FORM}")
    keys = list(given if isinstance(given, Mapping) else given.columns.unique(0))
    order = [[key for key in keys if is_name_of(key, label)] for label in labels]
    if len(keys) != len(labels) or not all(order):
        raise ValueError(f"{name} names {keys}, but the {what} are {list(labels)}. {_FORM}")
    return [given[found[0]] for found in order]


def _rates(given: Any, name: str, kind: int, table: Columns, data: SurvivalData) -> np.ndarray:
    """People by arms by intervals. Between and past their times, they follow everyone's hazard.

    That is, a person's cumulative hazard is interpolated linearly in the pooled Nelson-Aalen
    estimate, and past the last time it grows in proportion to that.
    """
    clock = nelson_aalen(data, kind)
    rates = []
    wanted = clock(edges(data.cuts))
    for part in _parts(given, data.levels, name, "levels"):
        times, values = _cumulative(part, name, table)
        known = np.append(0, clock(times))
        values = np.pad(values, ((0, 0), (1, 0)))
        shares = np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
        shares[-1] *= np.maximum(wanted / max(known[-1], 1e-100), 1)
        rates.append(np.diff(values @ shares, axis=1))
    return np.maximum(np.stack(rates, axis=1), 0)


def _cumulative(part: Any, name: str, table: Columns) -> tuple[np.ndarray, np.ndarray]:
    try:
        frame = pd.DataFrame(part) if isinstance(part, Mapping) else part
        times = np.array(frame.columns, float)
        values = np.array(frame.to_numpy(), float)
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"{name} holds something else than tables of numbers. {_FORM}") from None
    if len(values) != table.rows or not len(times) or not np.all(times >= 0):
        raise ValueError(
            f"{name} has {len(values):,} rows and {len(times):,} times, where the table has "
            f"{table.rows:,} rows. {_FORM} If times are the rows, transpose it."
        )
    if isinstance(frame.columns, pd.RangeIndex) and times[0] == 0:
        raise ValueError(
            f"The columns of {name} are numbered, not named by their times. Pass columns=times, as "
            "a list or an array."
        )
    require_same_rows(part, table.index, name)
    values = np.minimum(values[:, np.argsort(times)], _MOST)
    wrong = ~(np.diff(values, axis=1, prepend=0) > -1e-6).all(axis=1)
    if wrong.any():
        raise ValueError(
            f"{name} is missing, negative or falls with time in {first_row(wrong)}. Pass "
            "cumulative hazards: for survival probabilities, -np.log(survival)."
        )
    return np.sort(times), values


def warnings_about_hazards(
    name: str, rates: np.ndarray | None, first: int, data: SurvivalData
) -> Iterator[str]:
    """If those with higher predictions plainly have fewer exits. Kinds count from `first`.

    This is a score test: each person's martingale residual under the pooled hazard, times the
    centred rank of their prediction within their arm, is summed and set against its standard error.
    """
    if rates is None:
        return
    for kind, part in enumerate(rates, start=first):
        clock = nelson_aalen(data, kind)
        own = part[np.arange(data.rows), data.treatment]
        expected = clock(data.time) - (0 if data.entry is None else clock(data.entry))
        ranks = pd.Series(own.sum(axis=1)).groupby(data.treatment).rank(pct=True).to_numpy()
        ranks = ranks - pd.Series(ranks).groupby(data.treatment).transform("mean").to_numpy()
        terms = ranks * ((data.kind == kind) - expected)
        if terms.sum() < -4 * np.linalg.norm(terms) < 0:
            yield (
                f"{name} is higher for those who fare better. It must hold cumulative hazards, "
                "and not survival, in the table's row order."
            )
