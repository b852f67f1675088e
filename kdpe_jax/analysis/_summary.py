"""Estimates as the rows of a table, for a whole fit or for each of its groups."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import _subgroups
from ._data import NotEstimable
from ._diagnostics import thin_data
from ._reading import as_list, default_estimands, nulls_for, read_estimate
from ._split import Split


def summary_table(splits: Sequence[Split], estimands: Any, level: float, null: Any) -> pd.DataFrame:
    wanted = _wanted(splits, estimands, null)
    rows = [row for e, own in wanted for row in read_estimate(splits, e, level, own)._rows()]
    return pd.DataFrame(rows).set_index("estimand")


def _wanted(splits: Sequence[Split], estimands: Any, null: Any) -> list[tuple[Any, Any]]:
    if estimands is None and null is not None:
        raise ValueError("null needs the estimands that it is for, such as kdpe.ArmMean(1).")
    estimands = default_estimands(splits[0]) if estimands is None else estimands
    return list(zip(as_list(estimands), nulls_for(estimands, null), strict=True))


def summary_by(
    splits: Sequence[Split], name: Hashable, estimands: Any, level: float, null: Any
) -> pd.DataFrame:
    """Where a group cannot give an estimand, its row has NaN and the reason."""
    data, tables = splits[0].data, {}

    def blank(estimand: Any, tested: Any, reason: Exception) -> list[dict[str, Any]]:
        nothing = dict.fromkeys(["value", "se", "low", "high", "p_value"], np.nan)
        flags = {"converged": False, "score_solved": False, "warnings": str(reason)}
        return [r | nothing | flags for r in read_estimate(splits, estimand, level, tested)._rows()]

    for value, members in _subgroups.groups(data, name):
        try:
            part = _subgroups.restrict(data, members, f"{name} = {value}")
        except NotEstimable as error:
            rows = [row for one in _wanted(splits, estimands, null) for row in blank(*one, error)]
        else:
            group, rows, thin = [split.within(part) for split in splits], [], thin_data(part)
            for estimand, tested in _wanted(group, estimands, null):
                try:
                    rows += read_estimate(group, estimand, level, tested)._rows()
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
