"""From each row's part of an error to a covariance, over any clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..problems import Terms
from ..tables import Subjects, Survey


@dataclass(frozen=True)
class Variance:
    """The arguments `variance` and `population` of `Fit.estimate`, checked."""

    kind: str = "flow"
    population: bool = True

    @property
    def is_textbook(self) -> bool:
        return self.kind == "influence"

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in ("flow", "influence"):
            raise ValueError(f'variance must be "flow" or "influence"; got {self.kind!r}.')
        if not isinstance(self.population, bool | np.bool_):
            raise ValueError(f"population must be True or False; got {self.population!r}.")


class Clustered(Protocol):
    """Rows, each of which may be in a cluster."""

    @property
    def clusters(self) -> np.ndarray | None: ...

    @property
    def unit_count(self) -> int: ...

    @property
    def survey(self) -> Survey | None: ...

    @property
    def weights(self) -> np.ndarray: ...

    @property
    def mean_groups(self) -> np.ndarray: ...


def sum_squares(influence: np.ndarray, data: Clustered, *, is_textbook: bool = False) -> np.ndarray:
    """The covariance that these terms add up to.

    With G clusters, each one's rows are summed first, and the result is scaled by G / (G - 1)
    (Liang and Zeger, 1986). A survey has a formula of its own.
    """
    if data.survey is not None:
        return data.survey.covariance(
            influence, data.weights, data.mean_groups, is_textbook=is_textbook
        )
    if data.clusters is None:
        return influence @ influence.T
    sums = np.array([np.bincount(data.clusters, row) for row in influence])
    return sums @ sums.T * data.unit_count / (data.unit_count - 1)


def covariance_of(
    influence: np.ndarray, independent: np.ndarray, data: Subjects, *, is_textbook: bool = False
) -> np.ndarray:
    """From the subjects' terms, and those that belong to no subject."""
    return sum_squares(influence, data, is_textbook=is_textbook) + independent @ independent.T


def with_counterfactuals(terms: Terms, data: Subjects) -> Terms:
    """Even a census sees only one of each subject's outcomes. So the share of the regressions'
    variance that a finite population would remove is put back (Abadie et al., 2020).

    Its units are those that were assigned: clusters if each is in one arm, and otherwise subjects.
    """
    if data.survey is None or not (shares := data.survey.sampled_share).any():
        return terms
    restored = terms.regressions * np.sqrt(shares)
    if sum(Subjects.arm_units(data)) <= data.unit_count and len(data.levels) > 1:
        restored = np.array([np.bincount(data.units, row) for row in restored])
    return terms._replace(counterfactual=restored)


def score_ratio(terms: Sequence[Terms], data: Subjects) -> float:
    """The largest score among an estimand's entries, in that score's standard errors.

    There are `terms` for each repeat.
    """
    score = np.mean([one.scores.sum(axis=1) for one in terms], axis=0)
    variances = [np.diag(covariance_of(one.scores, one.independent, data)) for one in terms]
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))
