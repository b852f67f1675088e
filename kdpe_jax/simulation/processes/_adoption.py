"""A panel with staggered adoption."""

import functools
import itertools
from typing import Any, final

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...inference import (
    ATT,
    AdoptionEffect,
    CohortCell,
    CohortEffects,
    Estimand,
    is_built_in,
    label,
)
from ..kinds import DID, Kind
from ._process import AbstractProcess, Truth, by_label

_PERIODS = np.arange(1, 6)
_COHORTS = np.array([0, 3, 4, 5])
_NAMES = ["x1", "x2", "x3", "x4"]
# Of Gauss-Hermite quadrature in each covariate.
_NODES = 16


@final
class StaggeredAdoption(AbstractProcess):
    """A panel of n units in periods 1 to 5, who adopt in period 3, 4 or 5, or never.

    Trends are parallel only given four normal covariates, in which neither they nor the cohorts'
    log odds are linear. The effect grows after adoption, and differs by cohort. It is drawn on the
    host.

    Args:
        comparison: As in `kdpe.fit_did`.

    Examples:
        >>> round(kdpe.dgps.StaggeredAdoption().truth(kdpe.ATT()), 1)
        1.5
    """

    name = "StaggeredAdoption"

    def __init__(self, *, comparison: str = "never") -> None:
        if comparison not in ("never", "not yet"):
            raise ValueError(f'comparison must be "never" or "not yet"; got {comparison!r}.')
        self.comparison = comparison

    def __repr__(self) -> str:
        return f"StaggeredAdoption(comparison={self.comparison!r})"

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of `kdpe.fit_did`, beside a `table`."""
        columns = {"unit": "unit", "period": "period", "first_treated": "first", "outcome": "y"}
        return columns | {"covariates": list(_NAMES), "comparison": self.comparison}

    @property
    def _kind(self) -> Kind:
        return DID

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, replicate, 1])
        x = rng.normal(size=(n, len(_NAMES)))
        cohort = (rng.random((n, 1)) > _probabilities(x).cumsum(axis=1)[:, :-1]).sum(axis=1)
        first = _COHORTS[cohort]
        own_level = cohort + x[:, 0] + rng.normal(size=n)
        y = own_level[:, None] + _trends(x) + _effects(x, first)
        y += rng.normal(size=y.shape)
        units = np.arange(n).repeat(len(_PERIODS))
        columns = {"unit": units, "period": np.tile(_PERIODS, n), "first": first[units]}
        return pd.DataFrame(columns | dict(zip(_NAMES, x[units].T, strict=True)) | {"y": y.ravel()})

    def _probe(self, n: int, seed: int) -> list[Any]:
        return [*super()._probe(n, seed), self.comparison == "never"]

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        usual = [ATT(), *(AdoptionEffect(event=event) for event in (-1, 0, 2))]
        for one in (estimands := estimands or by_label(usual)).values():
            if is_built_in(one) and not isinstance(one, ATT | AdoptionEffect):
                raise ValueError(f"{self.name} has no {label(one)}. Use ATT or AdoptionEffect.")
        return Truth.at(_true_cells(), estimands, levels=())


def _probabilities(x: np.ndarray) -> np.ndarray:
    """Units by cohorts."""
    index = 0.6 * x[:, 0] + 0.6 * np.tanh(x[:, 1] ** 2 - 1) - 0.3 * x[:, 2] * x[:, 3]
    return softmax(np.outer(index, [0, 1.2, 0.9, 0.6]) + np.array([0.7, 0, 0, 0]), axis=1)


def _trends(x: np.ndarray) -> np.ndarray:
    """Units by periods: a steady drift, and a cycle that moves other units."""
    drift = np.sin(x[:, 0]) + 0.4 * x[:, 1] ** 2
    cycle = x[:, 2] * x[:, 3] + 0.5 * x[:, 0]
    return np.outer(drift, _PERIODS) + np.outer(cycle, np.cos(_PERIODS))


def _effects(x: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Units by periods."""
    event = _PERIODS - first[:, None]
    size = 1 + 0.5 * event + 0.3 * x[:, [0]] + 0.2 * (4 - first[:, None])
    return np.where((first[:, None] > 0) & (event >= 0), size, 0)


@functools.cache
def _true_cells() -> CohortEffects:
    nodes, masses = np.polynomial.hermite_e.hermegauss(_NODES)
    grid = np.array(list(itertools.product(range(_NODES), repeat=len(_NAMES))))
    x = nodes[grid]
    joint = (masses / masses.sum())[grid].prod(axis=1) * _probabilities(x).T
    cells = []
    effects = []
    shares = []
    for first, weights in zip(_COHORTS[1:].tolist(), joint[1:], strict=True):
        periods = _PERIODS[1:].tolist()
        cells += [CohortCell(first, period, period - first) for period in periods]
        effects += [*np.average(_effects(x, np.full(len(x), first)), axis=0, weights=weights)[1:]]
        shares += [weights.sum()] * len(periods)
    return CohortEffects(tuple(cells), np.array(effects), np.array(shares))
