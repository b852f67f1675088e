"""A survey's replicate weights, and the multipliers of their squared deviations."""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText
from ._frames import Columns
from ._limits import MOST_CELLS, require_within
from ._values import as_numbers, first_row, tidy

METHODS = {
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "jackknife": "jackknife",
    "bootstrap": "bootstrap",
    "sdr": "successive differences",
}
# Under any method a typical row's `_spread` is 1. A finite population or a calibration moves it,
# though seldom by this factor.
_MOST_DEPARTURE = 1.4


class Replicates(NamedTuple):
    """The columns, and the arguments `replicate_method`, `replicate_scale` and `fay_rho`."""

    names: tuple[Hashable, ...]
    method: Any
    scale: Any
    rho: Any

    @property
    def kind(self) -> str | None:
        return None if self.method is None else str(self.method).lower()

    def check(self) -> None:
        if self.kind not in METHODS and (self.kind is not None or self.scale is None):
            raise ValueError(
                f"replicate_method must be one of {list(METHODS)}, as the survey's documentation "
                f"says; got {self.method!r}. For any other, give replicate_scale alone."
            )
        if self.rho is not None:
            if self.kind != "fay" or self.scale is not None:
                raise ValueError('fay_rho is for replicate_method="fay", with no replicate_scale.')
            if not isinstance(self.rho, numbers.Real) or not 0 <= float(self.rho) < 1:
                raise ValueError(f"fay_rho must be at least 0 and below 1; got {self.rho!r}.")
        if self.scale is not None:
            self.given_scales()

    def given_scales(self) -> np.ndarray:
        try:
            scales = np.broadcast_to(np.asarray(self.scale, float), len(self.names))
            if np.all(np.isfinite(scales) & (scales >= 0)) and scales.any():
                return scales.copy()
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"replicate_scale must be a positive number, or one for each of the {len(self.names)} "
            f"replicate_weights; got {self.scale!r}."
        )


def read_replicates(
    table: Columns, replicates: Replicates, weights: Hashable, notes: list[str], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The `factors` and `scales` of a `Survey`. `weights` names the full sample's column."""
    count = len(replicates.names)
    require_within(table.rows * count, MOST_CELLS, "cells of replicate weights", "Use fewer rows.")
    own = np.ones(table.rows) if weights is None else _numbers(table[weights])
    given = np.column_stack([_numbers(table[name]) for name in replicates.names])
    ratio = np.median(given.sum(axis=0)) / own.sum()
    if not 2 / 3 < ratio < 1.5:
        remedy = "If they are factors, multiply each column by the weights."
        if weights is None:
            remedy = "Name the full sample's column as the weights."
        raise ValueError(
            f"The replicate_weights add up to {ratio:.3g} times the weights, where each column "
            f"should add up to about the same. {remedy}"
        )
    counted = own > 0
    factors = np.ones_like(given)
    factors[counted] = given[counted] / own[counted, None]
    if np.allclose(factors, 1):
        raise ValueError("The replicate_weights all equal the weights. Check the columns.")

    scales = _scales(replicates, factors[counted], notes)
    spread = float(np.median(_spread(factors[_varies(factors)], scales)))
    if not 1 / _MOST_DEPARTURE < spread < _MOST_DEPARTURE:
        text = (
            f"The replicate_weights vary {spread:.2g} times as much as their method implies, so "
            f"standard errors may be {np.sqrt(spread):.2g} times what they should be. Check that "
            "every column is listed, and check replicate_method, fay_rho or replicate_scale "
            "against the survey's documentation."
        )
        warnings.append(WarningText(text, IntervalWarning))
    return factors, scales


def _numbers(column: pd.Series) -> np.ndarray:
    values = as_numbers(tidy(column))
    if values is None or np.isnan(values).any():
        fault = (
            "is not numeric" if values is None else f"has a gap in {first_row(np.isnan(values))}"
        )
        raise ValueError(
            f"The column {column.name!r} of replicate_weights {fault}. Give every row a number, "
            "and 0 where a replicate leaves it out."
        )
    return values


def _spread(factors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By row: sum_r s_r (factor_r - 1)^2, which multiplies its own square in the variance."""
    return (factors - 1) ** 2 @ scales


def _varies(factors: np.ndarray) -> np.ndarray:
    """By row. A unit that was certain to be drawn has nearly one weight in all replicates."""
    reach = np.abs(factors - 1).max(axis=1)
    return reach > 0.3 * np.quantile(reach[reach > 0], 0.9)


def _scales(replicates: Replicates, factors: np.ndarray, notes: list[str]) -> np.ndarray:
    """As in Wolter (2007), Introduction to Variance Estimation."""
    count = len(replicates.names)
    if replicates.scale is not None:
        return replicates.given_scales()
    if replicates.kind == "jackknife":
        return _of_jackknife(factors, notes)
    if replicates.kind == "fay":
        rho = _rho(factors, notes) if replicates.rho is None else replicates.rho
        return np.full(count, 1 / (count * (1 - rho) ** 2))
    usual = {"brr": 1 / count, "bootstrap": 1 / (count - 1), "sdr": 4 / count}
    return np.full(count, usual[str(replicates.kind)])


def _rho(factors: np.ndarray, notes: list[str]) -> float:
    """Weights that were not calibrated again have only the factors rho and 2 - rho."""
    distances = np.abs(factors[_varies(factors)] - 1)
    rho = round(1 - float(np.median(distances)), 3)
    if not (0 <= rho < 1 and np.allclose(distances, 1 - rho, atol=0.01)):
        raise ValueError(
            'replicate_method="fay" needs fay_rho, the coefficient in the survey\'s documentation. '
            f"The weights suggest about {rho:.1f}."
        )
    notes.append(f"Fay's coefficient is {rho:g}, as the replicate weights show.")
    return rho


def _of_jackknife(factors: np.ndarray, notes: list[str]) -> np.ndarray:
    """(R - 1) / R with no strata, (n - 1) / n in a stratum of n units, and 1 for pairs of which
    only one is ever dropped. In each case that gives the rows that are dropped a `_spread` of 1.
    """
    count = factors.shape[1]
    is_dropped = np.abs(factors) < 1e-3
    if not is_dropped.any(axis=0).all():
        raise ValueError(
            "Each of a jackknife's replicate_weights is 0 for some rows, and some of these never "
            "are. Check replicate_method, or keep all of the survey's rows and use subgroup, or "
            "give replicate_scale."
        )
    spread = _spread(factors, np.ones(count))
    scales = 1 / np.array([np.median(spread[rows]) for rows in is_dropped.T])
    has_strata = np.mean(np.abs(factors - 1) < 1e-6) > 0.1
    if not has_strata and np.allclose(scales, (count - 1) / count, rtol=0.1):
        return np.full(count, (count - 1) / count)
    span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (scales.min(), scales.max())))
    notes.append(f"The jackknife has strata. Its multipliers, read from its weights, are {span}.")
    return scales


def units_behind(factors: np.ndarray) -> np.ndarray | None:
    """Rows whose weights rise and fall together are one sampling unit. None if no two do."""
    varies = _varies(factors)
    step = 0.6 * np.median(np.abs(factors[varies] - 1).max(axis=1).clip(max=1))
    signs = np.packbits(np.hstack([factors < 1 - step, factors > 1 + step]), axis=1)
    patterns = np.unique(signs, axis=0, return_inverse=True)[1].ravel()
    units = pd.factorize(np.where(varies, patterns, -1 - np.arange(len(factors))))[0]
    return units if units.max() + 1 < len(units) else None
