"""Who benefits: what is read from the effect's projection on some covariates."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..estimation import CrossFitEstimator, Estimate, pooled_estimate
from ..inference import Estimand, gram_inverse, label
from ..reporting import draw_heterogeneity, paragraphs
from ..tables import Column, NotEstimable, Subjects, as_names
from ._projection import Basis, projected, terms_of
from ._sensitivity import Figures, linear_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 25
_SHOWN = (0.025, 0.975)
_FEW_VALUES = 6


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity:
    """What `Fit.heterogeneity` returns. Print it for a summary.

    In its tables `low` to `high` is one row's interval, and `band_low` to `band_high` covers
    all of the table's rows at once.
    """

    _effect: Estimate
    _projection: Estimate
    _columns: list[Column]
    _centres: np.ndarray
    _points: pd.DataFrame  # The basis, at some values of each covariate.
    _figure: Figures

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._projection.warnings

    @property
    def p_value(self) -> float:
        """Of Wald's test that every coefficient but the constant is 0."""
        found = self._projection
        slopes = found.value[1:]
        statistic = slopes @ gram_inverse(found.covariance[1:, 1:]) @ slopes
        return float(found._wald_tail(statistic, len(slopes)))

    def coefficients(self) -> pd.DataFrame:
        """As in a linear regression of each person's effect on the covariates."""
        matrix = np.eye(1 + len(self._columns))
        matrix[0, 1:] = -self._centres
        names = ["constant", *(column.name for column in self._columns)]
        return self._table(matrix, pd.Index(names, name="term"))

    def effects(self) -> pd.DataFrame:
        """The projected effect at some values of each covariate, with the rest at their means."""
        return self._table(self._points.to_numpy(), self._points.index)

    def _table(self, matrix: np.ndarray, index: pd.Index) -> pd.DataFrame:
        found = self._projection
        parts = {"value": matrix @ found.value, "covariance": matrix @ found.covariance @ matrix.T}
        found = dataclasses.replace(found, **parts, _entries=found._entries * len(matrix))
        columns = {"value": found.value} | found._band_columns((-np.inf, np.inf))
        return pd.DataFrame(columns | {"p_value": found.p_value}, index)

    def plot(self) -> "Figure":
        """The `effects` with their intervals and band, and the average effect."""
        name = f"Effect, {self._effect._entries[0].contrast}"
        table = self.effects()
        average = self._effect.value
        level = self._effect.level
        return self._figure(lambda f: draw_heterogeneity(f, table, average, name, level))

    def __repr__(self) -> str:
        table = self.coefficients()[["value", "se", "band_low", "band_high"]]
        level = f"{100 * self._effect.level:g}%"
        table.columns = pd.Index(["Estimate", "SE", f"joint {level} from", "to"])
        test = f"Test that the effect does not vary with these terms: p = {self.p_value:.3g}."
        shown = table.rename_axis(None).to_string(float_format="{:.4g}".format).splitlines()
        effect = dataclasses.replace(self._effect, warnings=self.warnings)
        return paragraphs(effect, ["", *shown, "", test])


def heterogeneity(
    repeats: Sequence[CrossFitEstimator],
    estimand: Estimand,
    covariates: Any,
    *,
    level: float,
    figure: Callable[..., "Figure"],
) -> Heterogeneity:
    """The arguments are those of `Fit.heterogeneity`. Call it inside `computing()`."""
    data = repeats[0].data
    parts = linear_parts(estimand, repeats[0])
    if parts is None or not repeats[0].design.has_effects(estimand, repeats[0]):
        raise NotEstimable(
            f"{label(estimand)} is not a mean over everyone of their own effects, so it has no "
            "projection on covariates. Use a difference between two levels or policies, or "
            "summary(by=...) for any estimand within groups."
        )
    terms = terms_of(data, data.covariates.named(as_names(covariates), "covariates"))
    effect = pooled_estimate(repeats, estimand, level)
    found = projected(repeats, parts, effect, terms)
    return Heterogeneity(
        _effect=effect,
        _projection=found,
        _columns=terms.columns,
        _centres=terms.centres,
        _points=_points_of(data, terms),
        _figure=functools.partial(figure, converged=found.converged),
    )


def _points_of(data: Subjects, terms: Basis) -> pd.DataFrame:
    """The basis along each covariate, with the others at their means."""
    rows = {}
    counted = data.weights > 0
    for name in terms.names:
        own = np.array([False, *(column.source == name for column in terms.columns)])
        column = data.covariates.decoded(name)
        known = counted & ~data.covariates.missing(name)
        if isinstance(column.dtype, pd.CategoricalDtype) or column[known].nunique() <= _FEW_VALUES:
            labels = column[known].drop_duplicates().sort_values()
            found: dict[Any, Any] = {
                f"{v:g}" if isinstance(v, float) else str(v): terms.values[k]
                for k, v in zip(labels.index.to_numpy(), labels, strict=True)
            }
        else:
            low, high = np.quantile(column[known], _SHOWN)
            grid = np.linspace(low, high, _POINTS)
            first = np.argmax(known)
            slope = np.arange(len(own)) == np.argmax(own)
            found = {v: terms.values[first] + slope * (v - column[first]) for v in grid}
        for value, basis in found.items():
            rows[name, value] = np.where(own, basis, np.arange(len(own)) == 0)
    names, values = zip(*rows, strict=True)
    index = pd.MultiIndex.from_arrays(
        [names, pd.Index(values, dtype=object)], names=["covariate", "at"]
    )
    return pd.DataFrame(list(rows.values()), index)
