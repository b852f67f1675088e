"""From each row's part of an error to a covariance, over any clusters and strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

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


def sum_squares(
    influence: np.ndarray,
    data: Clustered,
    *,
    is_textbook: bool = False,
    assigned: np.ndarray | None = None,
) -> np.ndarray:
    """The covariance that these terms add up to.

    With G clusters, each one's rows are summed first, and the result is scaled by G / (G - 1)
    (Liang and Zeger, 1986). A survey has a formula of its own. Unless that `is_textbook`, a finite
    population does not shrink the part that comes of who was `assigned` what: by default, all.
    """
    if data.survey is not None:
        own = data.survey.covariance(
            influence, data.weights, data.mean_groups, is_textbook=is_textbook
        )
        if is_textbook:
            return own
        restored = counterfactual_terms(influence if assigned is None else assigned, data)
        return own + restored @ restored.T
    if data.clusters is None:
        return influence @ influence.T
    sums = np.array([np.bincount(data.clusters, row) for row in influence])
    return sums @ sums.T * data.unit_count / (data.unit_count - 1)


def counterfactual_terms(assigned: np.ndarray, data: Clustered) -> np.ndarray:
    return assigned[:, :0] if data.survey is None else data.survey.counterfactual(assigned)


def covariance_of(
    influence: np.ndarray, independent: np.ndarray, data: Subjects, **options: Any
) -> np.ndarray:
    """From the subjects' terms, and those that belong to no subject. See `sum_squares`."""
    return sum_squares(influence, data, **options) + independent @ independent.T


def score_ratio(terms: Sequence[Terms], data: Subjects) -> float:
    """The largest score among an estimand's entries, in that score's standard errors.

    There are `terms` for each repeat.
    """
    score = np.mean([one.scores.sum(axis=1) for one in terms], axis=0)
    variances = [np.diag(covariance_of(one.scores, one.independent, data)) for one in terms]
    return float(np.max(np.abs(score) / np.sqrt(np.maximum(np.mean(variances, axis=0), 1e-300))))
