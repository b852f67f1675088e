"""Estimates as the rows of a table, for a whole fit or for each of its groups."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..inference import Estimand
from ..tables import NotEstimable, groups_by
from ._asked import Estimands, Null, as_list, nulls_for
from ._cross_fit import CrossFitEstimator, within_subgroup
from ._pooling import pooled_estimate
from ._rubin import by_imputation
from ._variance import Variance

_Repeats = Sequence[CrossFitEstimator]


class Summary(NamedTuple):
    """The arguments of `Fit.summary`."""

    estimands: Estimands | None
    level: float
    null: Null
    variance: Variance

    def table(self, repeats: _Repeats) -> pd.DataFrame:
        rows = [row for one in self._wanted(repeats) for row in self._rows(repeats, *one)]
        return pd.DataFrame(rows).set_index("estimand")

    def by(self, repeats: _Repeats, name: Hashable) -> pd.DataFrame:
        """Where a group cannot give an estimand, its row has NaN and the reason."""
        tables = {}
        each = [own[0].data for own in by_imputation(repeats)]
        groups = {data.imputation: dict(groups_by(data, name)) for data in each}
        for value in dict.fromkeys(value for own in groups.values() for value in own):
            members = {k: own.get(value, False) for k, own in groups.items()}
            rows = self._of_group(repeats, members, f"{name} = {value}")
            tables[value] = pd.DataFrame(rows).set_index("estimand")
        keys = pd.Index(list(tables))
        table = pd.concat(list(tables.values()), keys=keys, names=[name, "estimand"])
        if table["value"].isna().all():
            raise NotEstimable(f"No group of {name!r} has an estimate. {table['warnings'].iloc[0]}")
        return table

    def _of_group(
        self, repeats: _Repeats, members: dict[Any, Any], name: str
    ) -> list[dict[str, Any]]:
        """The `members` are by imputed table."""

        def blank(estimand: Estimand, null: Null, reason: Exception) -> list[dict[str, Any]]:
            nothing = dict.fromkeys(["value", "se", "low", "high", "p_value"], np.nan)
            flags = {"converged": False, "score_solved": False, "warnings": str(reason)}
            return [row | nothing | flags for row in self._rows(repeats, estimand, null)]

        try:
            group = within_subgroup(repeats, lambda one: one.within(members[one.imputation], name))
        except NotEstimable as error:
            return [row for one in self._wanted(repeats) for row in blank(*one, error)]
        rows = []
        for estimand, null in self._wanted(group):
            try:
                rows += self._rows(group, estimand, null)
            except NotEstimable as error:
                rows += blank(estimand, null, error)
        thin = group[0].design.thin_data()
        for row in rows:
            unsaid = [text for text in thin if text not in row["warnings"]]
            row["warnings"] = " ".join([row["warnings"], *unsaid]).strip()
        return rows

    def _rows(self, repeats: _Repeats, estimand: Estimand, null: Null) -> list[dict[str, Any]]:
        return pooled_estimate(repeats, estimand, self.level, null, self.variance)._rows()

    def _wanted(self, repeats: _Repeats) -> list[tuple[Estimand, Null]]:
        estimands = self.estimands
        if estimands is None:
            if self.null is not None:
                raise ValueError(
                    "null needs the estimands that it is for, such as kdpe.ArmMean(1)."
                )
            estimands = repeats[0].design.default_estimands(repeats[0])
        return list(zip(as_list(estimands), nulls_for(estimands, self.null), strict=True))
