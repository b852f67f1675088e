"""How well each of a program's regressions fits, and how far its queries lie from its records."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._support import IntervalWarning, OverlapWarning, WarningText, kish
from ..estimation import POOR_SHARE, EmptyCells
from ._data import Programmed
from ._plan import parts_of
from ._program import Run
from ._representers import Arrays, key, standardised_residuals

FEW_ROWS = 20


def overlap_of(data: Programmed, arrays: Arrays) -> pd.DataFrame:
    """A row for each regression and arm that is read."""
    unsupported = [_unsupported(data, arrays, k) for k in range(len(data.regressions))]
    rows = {}
    for k, arm in parts_of(data).values():
        outline = data.outlines[k]
        records = data.members(k, arm) & (data.weights > 0)
        weights = data.weights[records]
        response = arrays[key(k, "response")][records]
        residuals = response - arrays[key(k, "means")][0, records, arm]
        variance = weights @ (response - np.average(response, weights=weights)) ** 2
        reach = arrays[key(k, "reach")][..., arm] * data.weights
        probability = arrays[key(k, "probabilities")][arrays[key(k, "relevant")], arm]
        # One that is read only at its own records needs no weights.
        is_moved = outline.shifted or probability.min() < 1
        riesz = arrays[key(k, "riesz")][:, 0, records, arm] if is_moved else ()
        sizes = [kish(weights * np.abs(one)) for one in riesz if one.any()]
        rows[k + 1, data.describe(k, arm)] = {
            "rows": int(records.sum()),
            "r_squared": 1 - weights @ residuals**2 / variance if variance else np.nan,
            "effective_size": min(sizes, default=kish(weights)),
            "unsupported": np.sum(reach * unsupported[k][..., arm]) / (reach.sum() or 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regression", "of"])


def _unsupported(data: Programmed, arrays: Arrays, k: int) -> np.ndarray:
    """Blocks by subjects by arms: the queries near which there is hardly any record."""
    outline = data.outlines[k]
    arms = len(outline.arms)
    weights = data.weights * arrays[key(k, "relevant")]
    as_arms = dataclasses.replace(
        data,
        covariates=data.columns(outline.kept),
        treatment=np.where(data.records[k], data.arms[k], arms),
        levels=tuple(range(arms + 1)),
        weights=weights,
    )
    lacking = EmptyCells.of(as_arms).unsupported(weights, arrays[key(k, "probabilities")])
    found = np.tile(lacking[:, :arms], (outline.blocks, 1, 1))
    for arm in data.arms_read(k) if outline.shifted else ():
        records = data.members(k, arm) & (weights > 0)
        for values in (data.shifted(k), standardised_residuals(data, k, arm, arrays)):
            seen = values[0][:, records, None]
            found[..., arm] |= np.any((values < seen.min(1)) | (seen.max(1) < values), axis=1)
    return found


def poor_overlap(overlap: pd.DataFrame, data: Programmed) -> Iterator[str]:
    for number, table in overlap.groupby("regression"):
        shares = table["unsupported"].droplevel("regression")
        if shares.mean() > POOR_SHARE:
            line = data.outlines[int(str(number)) - 1].line
            text = (
                f"Poor overlap: the regression of {shares.idxmax()} (line {line}) has hardly any "
                f"row like {shares.max():.0%} of those at which it is read, so the estimate rests "
                "on extrapolation. Take the mean where there is overlap, or shift less."
            )
            yield WarningText(text, OverlapWarning)


def few_rows(data: Programmed) -> Iterator[str]:
    for k, arm in parts_of(data).values():
        if (count := np.sum(data.members(k, arm) & (data.weights > 0))) < FEW_ROWS:
            text = (
                f"The regression of {data.describe(k, arm)} has only {count} rows, so the "
                "intervals are rough."
            )
            yield WarningText(text, IntervalWarning)


def thin_means(run: Run, counted: np.ndarray) -> Iterator[str]:
    for mean in run.means:
        if (count := np.sum(mean.where & counted)) < min(FEW_ROWS, counted.sum()):
            text = (
                f"The mean in {mean.line} is over few rows ({count}), so the intervals are rough."
            )
            yield WarningText(text, IntervalWarning)
