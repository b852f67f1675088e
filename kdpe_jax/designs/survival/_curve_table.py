"""Whole curves with their bands, as a table. Call this inside `computing()`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...estimation import CrossFitEstimator, pooled_estimate
from ...inference import Curves, as_times
from ._data import SurvivalData
from ._design import SurvivalDesign

_TIMES = 50
_DRAWN_TIMES = 2000


def usual_times(data: SurvivalData) -> np.ndarray:
    """The times of events while every arm has enough people at risk, or quantiles of them."""
    end = max([data.horizon(), *data.report_times()])
    events = np.sort(data.time[data.rare & (data.weights > 0) & (data.time <= end)])
    if len(np.unique(events)) >= _TIMES:
        events = events[np.arange(1, _TIMES) * len(events) // _TIMES]
    return np.union1d(events, [end, *data.report_times()])


def _of_level(curves: Curves, level: Hashable, times: np.ndarray, survival: bool) -> Array:
    if survival:
        return curves.survival(level, times)[None]
    return jnp.stack([curves.risk(level, times, cause) for cause in curves.causes])


def curve_table(
    repeats: Sequence[CrossFitEstimator[SurvivalDesign]], times: Any, survival: bool, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """Also the warnings."""
    data = repeats[0].design.data
    tables = []
    warnings = []
    times = usual_times(data) if times is None else np.unique(as_times(times, data.in_days))
    if not len(times):
        raise ValueError("at is empty. Give at least one time, or leave it out.")
    for arm, name in enumerate(data.levels):
        estimand: Any = functools.partial(_of_level, level=name, times=times, survival=survival)
        estimand.__name__ = f"the curve of level {name!r}"
        whole = pooled_estimate(repeats, estimand, level)
        warnings += whole.warnings
        for k, cause in enumerate(["any"] if survival else data.causes):
            one = whole._part(k)
            quantity = "survival" if survival else "risk"
            columns = {
                "arm": name,
                "cause": cause,
                "time": times,
                quantity: np.clip(one.value, 0, 1),
            }
            table = pd.DataFrame(columns | one._band_columns(bounds=(0, 1)))
            table.insert(table.shape[1] - 1, "at_risk", data.at_risk(data.members(arm), times))
            tables.append(table)
    return pd.concat(tables, ignore_index=True), list(dict.fromkeys(warnings))


def with_every_step(
    repeats: Sequence[CrossFitEstimator[SurvivalDesign]], table: pd.DataFrame
) -> pd.DataFrame:
    """For drawing: the `curve_table` at all times of events, with its widths interpolated."""
    data = repeats[0].design.data
    parts = []
    quantity = "survival" if "survival" in table else "risk"
    end = np.max(table["time"])
    events = np.unique(data.time[data.rare & (data.time <= end)])
    times = np.union1d(events[:: len(events) // _DRAWN_TIMES + 1], table["time"])
    risks = np.mean([repeat.view.jumps for repeat in repeats], axis=0).cumsum(axis=2)
    risks = risks[..., np.searchsorted(repeats[0].view.times, times, side="right") - 1]
    curves = 1 - risks.sum(axis=1) if quantity == "survival" else risks.reshape(-1, len(times))
    for curve, (_, rows) in zip(curves, table.groupby(["arm", "cause"], sort=False), strict=True):
        columns = rows.iloc[0][["arm", "cause"]].to_dict() | {"time": times, quantity: curve}
        for side in ("low", "high", "band_low", "band_high"):
            width = np.interp(times, rows["time"], rows[side] - rows[quantity])
            columns[side] = np.clip(curve + width, 0, 1)
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)
