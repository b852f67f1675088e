"""One estimate from a fit's repeats: over its splits into folds, and then its imputed tables."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ..tables import Subjects
from ._estimate import Estimate


class OfTable(Protocol):
    @property
    def data(self) -> Subjects: ...


_Repeat = TypeVar("_Repeat", bound=OfTable)


def imputation_slices(repeats: Sequence[OfTable]) -> list[slice]:
    """Where each imputed table's repeats lie. A fit with no imputations has one table."""
    runs = itertools.groupby(repeat.data.imputation for repeat in repeats)
    ends = itertools.accumulate((len(list(run)) for _, run in runs), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def by_imputation(repeats: Sequence[_Repeat]) -> list[Sequence[_Repeat]]:
    return [repeats[place] for place in imputation_slices(repeats)]


class Pooled(NamedTuple):
    """`missing_information` is by entry, and None unless there were several `imputations`."""

    value: np.ndarray
    covariance: np.ndarray
    missing_information: np.ndarray | None = None
    imputations: int = 1

    def into(self, like: Estimate) -> Estimate:
        """`like` with these numbers. Its degrees of freedom are those with nothing missing."""
        like = dataclasses.replace(like, value=self.value, covariance=self.covariance)
        if self.missing_information is None:
            return like
        complete = like._freedom if like._complete_freedom is None else like._complete_freedom
        freedom = barnard_rubin(self.missing_information, self.imputations, complete)
        is_one = len(freedom) == 1 and not np.ndim(complete)
        return dataclasses.replace(
            like,
            _freedom=float(freedom[0]) if is_one else freedom,
            _complete_freedom=complete,
            _missing_information=self.missing_information,
        )


def pool(
    repeats: Sequence[OfTable],
    values: np.ndarray,
    within: Sequence[np.ndarray],
    log_scale: Any = False,
) -> Pooled:
    """From each repeat's entries and their covariance. `log_scale` marks the ratios."""
    tables = [_over_splits(values[place], within[place]) for place in imputation_slices(repeats)]
    return rubin(tables, log_scale) if tables[1:] else tables[0]


def _over_splits(values: np.ndarray, within: Sequence[np.ndarray]) -> Pooled:
    """The mean over repeats. Its variance is theirs, plus what the choice of repeats still adds."""
    spread = values - values.mean(axis=0)
    between = spread.T @ spread / max(len(values) * (len(values) - 1), 1)
    return Pooled(values.mean(axis=0), np.mean(within, axis=0) + between)


def rubin(tables: Sequence[Pooled], log_scale: Any) -> Pooled:
    """Rubin's (1987) rules. Ratios are pooled as logarithms, and then carried back.

    Over m tables, let U be the mean of the covariances and B the covariance of the estimates. Their
    mean has the covariance T = U + (1 + 1/m) B, of which the share (1 + 1/m) B / T is due to the
    missing values.
    """
    count = len(tables)
    given = np.array([table.value for table in tables])
    ratios = np.where(log_scale, given, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(log_scale, np.log(ratios), given)
        scaled = [one.covariance / np.outer(r, r) for one, r in zip(tables, ratios, strict=True)]
    centre = values.mean(axis=0)
    moves = between_tables(values)
    between = moves.T @ moves
    total = np.mean(scaled, axis=0) + between
    share = np.diag(between) / np.maximum(np.diag(total), 1e-300)
    ratio = np.exp(np.where(log_scale, centre, 0))
    return Pooled(np.where(log_scale, ratio, centre), total * np.outer(ratio, ratio), share, count)


def between_tables(values: np.ndarray) -> np.ndarray:
    """From a row for each imputed table: moves whose squares add up to Rubin's (1 + 1/m) B."""
    count = len(values)
    if count == 1:
        return values[:0]
    return (values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))


def barnard_rubin(share: np.ndarray, count: int, complete: Any) -> np.ndarray:
    """1 / df = share^2 / (m - 1) + (v + 3) / (v (v + 1) (1 - share)), from Barnard and Rubin
    (1999).

    Here v is the `complete` data's degrees of freedom. It is written in 1 / v, which may be 0.
    """
    inverse = 1 / np.asarray(complete, float)
    of_observed = inverse * (1 + 3 * inverse) / (1 + inverse) / np.maximum(1 - share, 1e-6)
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (share**2 / (count - 1) + of_observed)
