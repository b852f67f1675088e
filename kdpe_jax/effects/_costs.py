"""What each level costs a person, in the outcome's units."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._support import position
from ..tables import Subjects, any_numbers, new_table


class Costs(NamedTuple):
    """By level, a `fixed` part, and `slopes` in the covariates of these `names`."""

    fixed: np.ndarray
    slopes: np.ndarray
    names: list[str]

    @classmethod
    def of(cls, given: Any, levels: Sequence[Hashable], data: Subjects) -> Self:
        """A single cost is that of each level but the first."""
        by_arm = dict.fromkeys(range(1, len(levels)), given)
        if isinstance(given, Mapping):
            by_arm = {position(level, levels): cost for level, cost in given.items()}
        for cost in by_arm.values():
            _require_cost(cost, data)
        names = list(dict.fromkeys(cost for cost in by_arm.values() if isinstance(cost, str)))
        fixed = np.zeros(len(levels))
        slopes = np.zeros((len(levels), len(names)))
        for arm, cost in by_arm.items():
            if isinstance(cost, str):
                slopes[arm, names.index(cost)] = 1
            else:
                fixed[arm] = cost
        return cls(fixed, slopes, names)

    def in_study(self, data: Subjects) -> np.ndarray:
        """Levels by rows."""
        values = np.reshape([data.covariates.decoded(name) for name in self.names], (-1, data.rows))
        return self.fixed[:, None] + self.slopes @ values

    def in_new(self, rows: Any) -> np.ndarray:
        table = new_table(rows)
        spelt = {str(name): name for name in table.names}
        values = np.zeros((len(self.names), table.rows))
        for row, name in zip(values, self.names, strict=True):
            table.require(spelt.get(name, name), "the cost")
            found = any_numbers(table[spelt[name]])
            if found is None or np.isnan(found).any():
                raise ValueError(f"The cost {name!r} must be a number in each of the new rows.")
            row[:] = found
        return self.fixed[:, None] + self.slopes @ values


def _require_cost(cost: Any, data: Subjects) -> None:
    if isinstance(cost, str):
        kinds = [column.kind for column in data.covariates.columns if column.source == cost]
        if kinds != ["number"]:
            raise ValueError(
                f"cost names {cost!r}, which is not a covariate of numbers with none missing. Fit "
                "again with it among the covariates, or give a number."
            )
    elif isinstance(cost, bool) or not (isinstance(cost, numbers.Real) and math.isfinite(cost)):
        shown = repr(cost) if np.isscalar(cost) else f"a {type(cost).__name__}"
        raise ValueError(
            "cost must be a number in the outcome's units, a covariate's name, or a mapping from "
            f"levels to those; got {shown}."
        )
