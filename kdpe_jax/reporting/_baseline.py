"""The table of a study's baseline characteristics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..tables import Column, Covariates, Labels, Subjects
from ._discretion import LEAST_SHOWN, hidden_rows, is_small
from ._page import Table, cell

_MOST_LEVELS = 12
_HIDDEN = "not shown"


class Baseline(NamedTuple):
    """Means with standard deviations, or counts with shares. All but the counts are weighted.

    Attributes:
        withheld: The encoded columns whose means by arm would give a hidden count, by their labels.
    """

    table: Table
    withheld: set[str]


def baseline_of(tables: Sequence[Subjects], labels: Labels, *, by_arm: bool) -> Baseline:
    """Imputed `tables` are stacked, and so averaged."""
    data = tables[0]
    copies = len(tables)
    everyone = np.concatenate([one.weights for one in tables])
    arms = np.concatenate([one.treatment for one in tables])
    groups = {"All": everyone}
    if by_arm:
        shown = data.relabelled(labels)
        for arm, level in enumerate(shown.levels):
            groups[f"{shown.arm_name} = {level}"] = everyone * (arms == arm)
    weights = np.array(list(groups.values()))
    covariates = _stacked([one.baseline for one in tables])
    rows = [["Number", *(cell(int(size)) for size in _sizes(weights, copies))]]
    indented = set()
    withheld = set()
    for name in covariates.sources:
        parts = _parts(covariates, name, everyone > 0, labels, copies)
        if None in parts:
            values = covariates.decoded(name).to_numpy()
            means = _means(values, weights * parts[None], copies)
            rows.append([f"{labels.name(name)}, mean (SD)", *means])
        else:
            rows.append([f"{labels.name(name)}, n (%)", *[""] * len(groups)])
        counts = np.array([_sizes(weights[:, own], copies) for own in parts.values()])
        in_all = hidden_rows(counts[:, :1])
        in_arms = hidden_rows(counts[:, 1:], already=in_all)
        for k, (words, members) in enumerate(parts.items()):
            hidden = [in_all[k], *[in_arms[k]] * (len(groups) - 1)]
            shares = weights[:, members].sum(axis=1) / weights.sum(axis=1)
            cells = [f"{n:,} ({share:.1%})" for n, share in zip(counts[k], shares, strict=True)]
            if words is not None:
                indented.add(len(rows))
                rows.append([words.removeprefix("= "), *np.where(hidden, _HIDDEN, cells).tolist()])
        secret = [own for own, flag in zip(parts.values(), in_arms, strict=True) if flag]
        withheld |= _revealing(covariates, name, secret, parts.get("other"), weights, copies)
    notes = ["Means and shares are weighted, and counts are not."] * ("weights" in data.roles)
    notes += [f"All are averages over {copies} imputed tables."] * (copies > 1)
    notes += _imputed(data, labels)
    if any(_HIDDEN in row for row in rows):
        notes.append(
            f"Counts under {LEAST_SHOWN} are not shown, nor are those that would give one back."
        )
    table = Table(
        head=["", *groups],
        body=rows,
        caption="Baseline characteristics",
        notes=[" ".join([*notes, "SD: standard deviation."])],
        indented=indented,
    )
    return Baseline(table, {column.relabelled(labels).name for column in withheld})


def _stacked(tables: Sequence[Covariates]) -> Covariates:
    """A level that was imputed in only some of them has a column too."""
    columns = list({column.name: column for one in tables for column in one.columns}.values())
    if not tables[1:] or not columns:
        return tables[0]
    frames = [
        pd.DataFrame(one.values, columns=pd.Index([c.name for c in one.columns])) for one in tables
    ]
    return Covariates(pd.concat(frames).fillna(0).to_numpy(), tuple(columns))


def _sizes(weights: np.ndarray, copies: int) -> np.ndarray:
    """Of each group, in one table."""
    return np.rint(np.count_nonzero(weights, axis=1) / copies).astype(int)


def _parts(
    covariates: Covariates, name: str, counted: np.ndarray, labels: Labels, copies: int
) -> dict[str | None, np.ndarray]:
    """The `counted` rows, by what they are shown as. Those under None are shown by their mean."""
    column = covariates.decoded(name)
    missing = covariates.missing(name)
    values = column[~missing & counted]
    parts: dict[str | None, np.ndarray] = {None: ~missing}
    is_coded = labels.has_levels(name) and values.nunique() <= _MOST_LEVELS
    if isinstance(column.dtype, pd.CategoricalDtype) or values.nunique() <= 2 or is_coded:
        counts = values.value_counts(sort=False).sort_index()
        shown = counts[counts >= LEAST_SHOWN * copies].nlargest(_MOST_LEVELS).sort_index().index
        parts = {
            f"= {_label(labels.level(name, level))}": np.asarray(column == level) & ~missing
            for level in shown
        }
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
    copies: int,
) -> set[Column]:
    """A covariate's indicators that mark `secret` rows, or that would single out a few `other`."""
    indicators = {
        column: values == values.max()
        for column, values in zip(covariates.columns, covariates.values.T, strict=True)
        if column.source == name and np.isin(values, (values.min(), values.max())).all()
    }
    has_few = (is_small(_sizes(weights[:, own], copies)) for own in indicators.values())
    if other is not None and any(map(np.any, has_few)):
        secret = [*secret, other]
    rows = np.any(secret, axis=0)
    return {column for column, own in indicators.items() if np.any(own & rows)}


def _means(values: np.ndarray, weights: np.ndarray, copies: int) -> list[str]:
    """If one group has too few, everyone's mean would give theirs back."""
    counts = _sizes(weights, copies)
    hidden = counts < LEAST_SHOWN
    hidden[0] |= is_small(counts).any()
    # A row has one number of decimals: those of three digits of everyone's deviation.
    spread = _moments(values, weights[0])[1] if counts[0] > 1 else 0
    decimals = int(np.clip(2 - np.floor(np.log10(spread or 1)), 0, 12))

    def shown(own: np.ndarray) -> str:
        mean, deviation = (round(one, decimals) + 0.0 for one in _moments(values, own))
        return f"{mean:,.{decimals}f} ({deviation:,.{decimals}f})"

    return [_HIDDEN if flag else shown(own) for flag, own in zip(hidden, weights, strict=True)]


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation."""
    count = np.count_nonzero(weights)
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights) * count / (count - 1)
    return float(mean), float(np.sqrt(variance))


def _imputed(data: Subjects, labels: Labels) -> list[str]:
    """How many values of each covariate were imputed here."""
    counts = data.imputed or {}
    listed = []
    for name in data.baseline.sources:
        if count := counts.get(name):
            shown = f"under {LEAST_SHOWN}" if count < LEAST_SHOWN else f"{count:,}"
            listed.append(f"{labels.name(name)}, {shown}")
    return [f"Values that were missing: {'; '.join(listed)}."] * bool(listed)
