"""Estimates as the rows of a table, for a whole fit or for each of its groups."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..inference import Estimand
from ..tables import NotEstimable, groups_by, restrict
from ._pooling import Estimands, Null, as_list, nulls_for, pooled_estimate
from ._repeat import AbstractRepeat


def summary_table(
    repeats: Sequence[AbstractRepeat], estimands: Estimands | None, level: float, null: Null
) -> pd.DataFrame:
    wanted = _wanted(repeats, estimands, null)
    rows = [
        row for e, tested in wanted for row in pooled_estimate(repeats, e, level, tested)._rows()
    ]
    return pd.DataFrame(rows).set_index("estimand")


def _wanted(
    repeats: Sequence[AbstractRepeat], estimands: Estimands | None, null: Null
) -> list[tuple[Estimand, Null]]:
    if estimands is None and null is not None:
        raise ValueError("null needs the estimands that it is for, such as kdpe.ArmMean(1).")
    estimands = repeats[0].default_estimands() if estimands is None else estimands
    return list(zip(as_list(estimands), nulls_for(estimands, null), strict=True))


def summary_by(
    repeats: Sequence[AbstractRepeat],
    name: Hashable,
    estimands: Estimands | None,
    level: float,
    null: Null,
) -> pd.DataFrame:
    """Where a group cannot give an estimand, its row has NaN and the reason."""
    data = repeats[0].data
    tables = {}

    def blank(estimand: Estimand, tested: Null, reason: Exception) -> list[dict[str, Any]]:
        nothing = dict.fromkeys(["value", "se", "low", "high", "p_value"], np.nan)
        flags = {"converged": False, "score_solved": False, "warnings": str(reason)}
        return [
            r | nothing | flags for r in pooled_estimate(repeats, estimand, level, tested)._rows()
        ]

    for value, members in groups_by(data, name):
        try:
            part = restrict(data, members, f"{name} = {value}")
            group = [repeat.within(part) for repeat in repeats]
        except NotEstimable as error:
            rows = [row for one in _wanted(repeats, estimands, null) for row in blank(*one, error)]
        else:
            rows = []
            thin = group[0].thin_data()
            for estimand, tested in _wanted(group, estimands, null):
                try:
                    rows += pooled_estimate(group, estimand, level, tested)._rows()
                except NotEstimable as error:
                    rows += blank(estimand, tested, error)
            for row in rows:
                unsaid = [text for text in thin if text not in row["warnings"]]
                row["warnings"] = " ".join([row["warnings"], *unsaid]).strip()
        tables[value] = pd.DataFrame(rows).set_index("estimand")
    table = pd.concat(list(tables.values()), keys=pd.Index(list(tables)), names=[name, "estimand"])
    if table["value"].isna().all():
        raise NotEstimable(f"No group of {name!r} has an estimate. {table['warnings'].iloc[0]}")
    return table
