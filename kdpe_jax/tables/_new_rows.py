"""Some covariates of a study, and other rows read as the study's were."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._support import OverlapWarning, WarningText
from ._covariates import Column, Covariates
from ._frames import Columns
from ._labels import Labels
from ._values import as_levels, as_numbers, first_row, tidy

# A number is far outside the study's if it passes their range by this share of that range.
_FAR = 0.25
# Shrinks the correlations, so that a pair of near copies does not make every row look odd.
_RIDGE = 0.02
_MOST_NUMBERS = 200


class NewRows(NamedTuple):
    values: np.ndarray
    labels: pd.Index
    warnings: list[str]


class Encoding(NamedTuple):
    """The `columns` of some covariates, less the levels and gaps that the study's rows lack.

    Attributes:
        fills: What stands in for a missing value.
        lows: Each column's least value.
        highs: And its greatest.
        whitening: Gives the Mahalanobis distance from the `means`, in the columns of numbers.
        farthest: The study's greatest such distance.
    """

    columns: tuple[Column, ...]
    fills: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    means: np.ndarray
    whitening: np.ndarray
    farthest: float

    @classmethod
    def of(
        cls, covariates: Covariates, names: Sequence[str], counted: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """From the `counted` rows. Also the values of every row."""
        kept = [
            j
            for name in names
            for j, column in enumerate(covariates.columns)
            if column.source == name
            and (column.kind == "number" or covariates.values[counted, j].any())
        ]
        columns = tuple(covariates.columns[j] for j in kept)
        values = covariates.values[:, kept]
        own = values[counted]
        means = own.mean(axis=0)
        fills = means.copy()
        for j, column in enumerate(columns):
            gaps = covariates.missing(column.source)
            if column.kind == "number":
                fills[j] = values[gaps, j][0] if gaps.any() else np.median(own[:, j])
            elif gaps[counted].any():
                fills[j] = column.kind == "missing"
        whitening = _whitening(own, [column.kind == "number" for column in columns])
        farthest = float(np.linalg.norm((own - means) @ whitening, axis=1).max())
        found = cls(columns, fills, own.min(axis=0), own.max(axis=0), means, whitening, farthest)
        return found, values

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(column.source for column in self.columns))

    def relabelled(self, labels: Labels) -> Self:
        return self._replace(columns=tuple(column.relabelled(labels) for column in self.columns))

    def positions(self, name: str, kind: str | None = None) -> list[int]:
        own = [(j, column) for j, column in enumerate(self.columns) if column.source == name]
        return [j for j, column in own if kind in (None, column.kind)]

    def read(self, rows: Any) -> NewRows:
        """Numbers are held to the study's range."""
        table = new_table(rows)
        table.require_rows()
        spelt = {str(name): name for name in table.names}
        values = np.zeros((table.rows, len(self.columns)))
        warnings = []
        for name in self.names:
            table.require(spelt.get(name, name), "a covariate of the study")
            given = tidy(table[spelt[name]])
            if numeric := self.positions(name, "number"):
                values[:, numeric[0]] = _numbers(given)
                gaps = np.isnan(values[:, numeric[0]])
                warnings += self._outside(numeric[0], values[:, numeric[0]])
            else:
                levels = self.positions(name, "level")
                codes = _codes(given, [self.columns[j].level for j in levels])
                values[:, levels] = codes[:, None] == np.arange(len(levels))
                gaps = codes < 0
            own = self.positions(name)
            values[np.flatnonzero(gaps)[:, None], own] = self.fills[own]
            if gaps.any() and not self.positions(name, "missing"):
                warnings.append(
                    f"{name!r} is missing in {first_row(gaps)} of the new rows, but in no row of "
                    "the study. Those rows were given the study's typical value."
                )
        values = values.clip(self.lows, self.highs)
        labels = pd.RangeIndex(table.rows) if table.index is None else table.index
        return NewRows(values, labels, [*warnings, *self._odd(values)])

    def _outside(self, j: int, numbers: np.ndarray) -> Iterator[str]:
        low = self.lows[j]
        high = self.highs[j]
        margin = _FAR * (high - low)
        is_far = (numbers < low - margin) | (numbers > high + margin)
        if is_far.any():
            text = (
                f"{self.columns[j].source!r} is far outside the study's range, {low:.4g} to "
                f"{high:.4g}, in {first_row(is_far)} of the new rows. Nothing was learned there, "
                "so those rows got the answer at the nearest end. Check the column's units."
            )
            yield WarningText(text, OverlapWarning)

    def _odd(self, values: np.ndarray) -> Iterator[str]:
        distances = np.linalg.norm((values - self.means) @ self.whitening, axis=1)
        if (is_odd := distances > (1 + 2 * _FAR) * self.farthest).any():
            text = (
                f"In {first_row(is_odd)} of the new rows, the covariates taken together are far "
                "outside those of the study, so the answer there is an extrapolation."
            )
            yield WarningText(text, OverlapWarning)


def new_table(rows: Any) -> Columns:
    """Beside any table: one row as a Series or a mapping, or a list of such mappings."""
    if isinstance(rows, pd.Series):
        rows = pd.DataFrame([rows.to_dict()], index=pd.Index([rows.name or 0]))
    elif isinstance(rows, Mapping) and not any(map(np.ndim, rows.values())):
        rows = pd.DataFrame([rows])
    elif isinstance(rows, list) and all(isinstance(row, Mapping) for row in rows):
        rows = pd.DataFrame(rows)
    return Columns(rows, called="table of new rows")


def _whitening(values: np.ndarray, is_number: Sequence[bool]) -> np.ndarray:
    spread = values.std(axis=0)
    used = np.flatnonzero(np.array(is_number, bool) & (spread > 0))[:_MOST_NUMBERS]
    standard = (values[:, used] - values[:, used].mean(axis=0)) / spread[used]
    variances, axes = np.linalg.eigh(standard.T @ standard / len(values))
    whitening = np.zeros((values.shape[1], len(used)))
    whitening[used] = axes / np.sqrt(variances + _RIDGE) / spread[used, None]
    return whitening


def _numbers(column: pd.Series) -> np.ndarray:
    if (numbers := any_numbers(column)) is None:
        raise ValueError(
            f"{column.name!r} holds numbers in the study, but text such as "
            f"{column.dropna().iloc[0]!r} in the new rows. Code it alike in both."
        )
    return numbers


def any_numbers(column: pd.Series) -> np.ndarray | None:
    """Of a column that must hold numbers, even as a categorical or as True and False."""
    column = tidy(column.astype(object) if column.dtype == "category" else column)
    return as_numbers(column.astype(float) if column.dtype == object else column, codes=False)


def _codes(column: pd.Series, levels: list[Hashable]) -> np.ndarray:
    """Each row's position among the `levels`, or -1. A number matches its own digits."""
    codes, labels = as_levels(column)
    known = {str(level): k for k, level in enumerate(levels)}
    known |= {level: k for k, level in enumerate(levels)}
    positions = []
    for code, label in enumerate(labels):
        if (position := known.get(label, known.get(str(label)))) is None:
            raise ValueError(
                f"{column.name!r} is {label!r} in {first_row(codes == code)} of the new rows, but "
                f"in no row of the study, whose levels are {levels[:20]}. Use one of those, or "
                "leave out such rows."
            )
        positions.append(position)
    return np.array([*positions, -1])[codes]
