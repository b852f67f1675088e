"""One fit from the fits of tables that were imputed elsewhere."""

import json
from collections.abc import Iterable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText, announce
from ..estimation import by_imputation
from ..tables import Covariates, Subjects
from ._joint import JointFit
from ._result import Result

_Fit = TypeVar("_Fit", bound=Result | JointFit)
# Fields of a study's data in which two imputed tables may differ.
_FREE = (
    "notes",
    "warnings",
    "doubts",
    "imputation",
    "imputed",
    "column_labels",
    "regressions",
    "program",
)
# Copies of one table correlate by about the share that was observed, and other tables by about 0.
_LEAST_AGREEMENT = 0.2
_ALIKE = WarningText(
    "The pooled tables are all the same, so nothing is added for the missing values. Impute them "
    "at "
    "random, with a different seed for each.",
    IntervalWarning,
)


def pool(fits: Iterable[_Fit]) -> _Fit:
    """Join the fits of several imputed copies of one table, by Rubin's rules.

    The result is a fit of the same kind, and all of its estimates are pooled: ratios on the log
    scale, with Barnard and Rubin's degrees of freedom. Each has its `missing_information`.

    Args:
        fits: At least two, made with the same arguments on the same rows in the same order.

    Examples:
        >>> tables = [table.assign(x1=table["x1"].round(digits)) for digits in (1, 2)]
        >>> fits = [kdpe.fit(one, treatment="a", outcome="y", rank=16, **glm) for one in tables]
        >>> kdpe.pool(fits).estimate(kdpe.ATE()).missing_information < 0.05
        True
    """
    listed: list[Any] = list(fits) if isinstance(fits, Iterable) else [fits]
    if isinstance(fits, JointFit | Result) or len(listed) < 2:
        raise ValueError("pool needs a list of at least two fits, one for each imputed table.")
    for k, fit in enumerate(listed, start=1):
        if not isinstance(fit, Result | JointFit):
            raise TypeError(
                f"pool takes fits, such as kdpe.fit returns; number {k} is a {type(fit).__name__}."
            )
        if type(fit) is not type(listed[0]):
            raise _mismatch(k, "its design")
        if isinstance(fit, JointFit) and fit.outcomes != listed[0].outcomes:
            raise _mismatch(k, "its outcomes")
    first = listed[0]
    if isinstance(first, JointFit):
        pooled = first._with([_pooled([fit[name] for fit in listed]) for name in first])
    else:
        pooled = _pooled(listed)
    announce(pooled.warnings)
    return cast(_Fit, pooled)


def _pooled(fits: list[Result]) -> Result:
    first = fits[0]
    for k, fit in enumerate(fits, start=1):
        if fault := _difference(first, fit):
            raise _mismatch(k, fault)
    tables = [own for fit in fits for own in by_imputation(fit._repeats)]
    are_alike = all(_is_same(own[0].data, first._data) for own in tables)
    repeats = []
    for index, own in enumerate(tables):
        data = own[0].data.as_imputation(index).annotated(warnings=[_ALIKE] * are_alike)
        repeats += [repeat.relabelled(data) for repeat in own]
    has_learners = all(fit._settings.learners is not None for fit in fits)
    return type(first)(
        repeats, first._settings if has_learners else first._settings._replace(learners=None)
    )


def _mismatch(number: int, fault: str) -> ValueError:
    return ValueError(
        f"Fit number {number} differs from the first in {fault}, so they cannot be pooled. Fit "
        "each imputed copy of one table with the same arguments."
    )


def _difference(first: Result, other: Result) -> str | None:
    one = first._data
    two = other._data
    if one.rows != two.rows:
        return f"its rows ({two.rows:,} against {one.rows:,})"
    if first._settings.subgroup != other._settings.subgroup:
        return "its subgroup"
    if first._settings.is_quick != other._settings.is_quick:
        return "its effort"
    if one.baseline.sources != two.baseline.sources:
        return "its covariates"
    if _is_shuffled(one.originals.index, two.originals.index):
        return "the order of its rows"
    if not first._settings.subgroup and not np.allclose(one.weights, two.weights):
        return "its weights"
    if not np.array_equal(one.units, two.units):
        return "its clusters"
    if unlike := one.gaps().keys() ^ two.gaps().keys():
        return f"whether {min(unlike)!r} has gaps, as the table before imputation does"
    if _agreement(one, two) < _LEAST_AGREEMENT:
        return "nearly all of its values, as a table of other people would"
    if (one.survey and one.survey.description) != (two.survey and two.survey.description):
        return "its survey's design"
    for name, value in vars(one).items():
        is_plain = isinstance(value, str | int | float | list | tuple | dict) and name != "survey"
        if is_plain and name not in _FREE and _as_text(value) != _as_text(vars(two)[name]):
            return f"its {name} ({vars(two)[name]!r:.80} against {value!r:.80})"
    return None


def _agreement(one: Subjects, other: Subjects) -> float:
    """The median correlation between the two tables' treatments and covariates."""

    def columns(data: Subjects) -> pd.DataFrame:
        names = pd.Index([column.name for column in data.baseline.columns])
        table = pd.DataFrame(data.baseline.values, columns=names)
        table[data.arm_name] = data.treatment
        return table.loc[:, table.nunique() > 1]

    correlations = columns(one).corrwith(columns(other)).dropna()
    return float(correlations.median()) if len(correlations) else 1.0


def _is_shuffled(one: Any, other: Any) -> bool:
    """Copies that were cut from one long table have other row labels, which is no fault."""
    return one is not None and other is not None and not one.equals(other) and {*one} == {*other}


def _as_text(value: Any) -> str:
    """A fit that was loaded has lists where another has tuples."""
    return json.dumps(value, default=str, sort_keys=True)


def _is_same(one: Subjects, other: Subjects) -> bool:
    def arrays(data: Subjects) -> list[np.ndarray]:
        values = (v.values if isinstance(v, Covariates) else v for v in vars(data).values())
        return [value for value in values if isinstance(value, np.ndarray)]

    return all(map(lambda a, b: np.array_equal(a, b, equal_nan=True), arrays(one), arrays(other)))
