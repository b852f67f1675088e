"""The table of a study's baseline characteristics."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..tables import Covariates, Subjects
from ._discretion import LEAST_SHOWN, hidden_rows, is_small
from ._page import cell

_MOST_LEVELS = 12
_HIDDEN = "not shown"


class Baseline(NamedTuple):
    """Means with standard deviations, or counts with shares. All but the counts are weighted.

    Attributes:
        withheld: The names of the encoded columns whose means by arm would give a hidden count.
    """

    table: pd.DataFrame
    withheld: set[str]


def baseline_of(data: Subjects, by_arm: bool) -> Baseline:
    groups = {"All": data.weights}
    if by_arm:
        for arm, level in enumerate(data.levels):
            groups[f"{data.arm_name} = {level}"] = data.weights * (data.treatment == arm)
    weights = np.array(list(groups.values()))
    covariates = data.baseline
    rows = [("Rows", [cell(int(np.count_nonzero(own))) for own in weights])]
    withheld = set()
    for name in covariates.sources:
        parts = _parts(covariates, name, data.weights > 0)
        if None in parts:
            values = covariates.decoded(name).to_numpy()
            rows.append((f"{name}, mean (SD)", _means(values, weights * parts[None])))
        counts = np.array([np.count_nonzero(weights[:, own], axis=1) for own in parts.values()])
        in_all = hidden_rows(counts[:, :1])
        in_arms = hidden_rows(counts[:, 1:], already=in_all)
        for k, (words, members) in enumerate(parts.items()):
            hidden = [in_all[k], *[in_arms[k]] * (len(groups) - 1)]
            shown = [_count(members, own) for own in weights]
            if words is not None:
                rows.append((f"{name} {words}", np.where(hidden, _HIDDEN, shown).tolist()))
        secret = [own for own, flag in zip(parts.values(), in_arms, strict=True) if flag]
        withheld |= _revealing(covariates, name, secret, parts.get("other"), weights)
    names, cells = zip(*rows, strict=True)
    index = pd.Index(names, name="")
    return Baseline(pd.DataFrame(list(cells), index, pd.Index(list(groups))), withheld)


def _parts(covariates: Covariates, name: str, counted: np.ndarray) -> dict[str | None, np.ndarray]:
    """The `counted` rows, by what they are shown as. Those under None are shown by their mean."""
    column = covariates.decoded(name)
    missing = covariates.missing(name)
    values = column[~missing & counted]
    parts: dict[str | None, np.ndarray] = {None: ~missing}
    if isinstance(column.dtype, pd.CategoricalDtype) or values.nunique() <= 2:
        counts = values.value_counts(sort=False).sort_index()
        shown = counts[counts >= LEAST_SHOWN].nlargest(_MOST_LEVELS).sort_index().index
        parts = {f"= {_label(level)}": np.asarray(column == level) & ~missing for level in shown}
        parts["other"] = ~np.asarray(column.isin(shown)) & ~missing
    parts["missing"] = missing
    return {words: own & counted for words, own in parts.items() if np.any(own & counted)}


def _label(level: object) -> str:
    return f"{level:,.10g}" if isinstance(level, float) else cell(level)


def _revealing(
    covariates: Covariates,
    name: str,
    secret: list[np.ndarray],
    other: np.ndarray | None,
    weights: np.ndarray,
) -> set[str]:
    """A covariate's indicators that mark `secret` rows, or that would single out a few `other`."""
    indicators = {
        column.name: values == values.max()
        for column, values in zip(covariates.columns, covariates.values.T, strict=True)
        if column.source == name and np.isin(values, (values.min(), values.max())).all()
    }
    has_few = (is_small(np.count_nonzero(weights[:, own], axis=1)) for own in indicators.values())
    if other is not None and any(map(np.any, has_few)):
        secret = [*secret, other]
    rows = np.any(secret, axis=0)
    return {label for label, own in indicators.items() if np.any(own & rows)}


def _means(values: np.ndarray, weights: np.ndarray) -> list[str]:
    """If one group has too few, everyone's mean would give theirs back."""
    counts = np.count_nonzero(weights, axis=1)
    hidden = counts < LEAST_SHOWN
    hidden[0] |= is_small(counts).any()
    return [
        _HIDDEN if flag else _mean(values, own) for flag, own in zip(hidden, weights, strict=True)
    ]


def _mean(values: np.ndarray, weights: np.ndarray) -> str:
    count = np.count_nonzero(weights)
    mean = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights) * count / (count - 1))
    # A centred column's mean is rounding error.
    if abs(mean) <= 1e-9 * spread:
        mean = 0.0
    return f"{cell(float(mean))} ({cell(float(spread))})"


def _count(members: np.ndarray, weights: np.ndarray) -> str:
    return f"{np.count_nonzero(weights[members]):,} ({weights[members].sum() / weights.sum():.1%})"
