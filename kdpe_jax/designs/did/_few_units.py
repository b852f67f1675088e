"""The variance that a cell of few units cannot show by itself.

A cohort of n units has n - 1 residuals to judge its own mean's error by, and one unit has none. The
comparison's units show how much a unit varies (Conley and Taber, 2011). So with s^2 the variance of
one unit on each side, and k the `imagined_units`, the variance of a cell gains

    k (s_cohort^2 + s_controls^2) (1 / n_cohort^2 + 1 / n_controls^2).

That is of second order once both are large. The first term is shared by a cohort's cells, and the
second by all. Such a variance is still noisy, so each number has degrees of freedom of its own.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._defaults import Defaults
from ._data import Cell

# Some weighted means that are added up. Each has its masses, which sum to 1, and values by subject.
Side = list[tuple[np.ndarray, np.ndarray]]


class Counts(NamedTuple):
    """Kish's effective numbers of a cell's independent units."""

    cohort: float
    controls: float


def freedom_of(
    gradient: Mapping[Cell, float], counts: Mapping[Cell, Counts], defaults: Defaults
) -> float:
    """Satterthwaite's (1946) degrees of freedom, were all units to vary alike.

    The parts of the variance are each cohort's, and the controls'. Each has n - 1 degrees and the
    `imagined_freedom`, with n its fewest units. The cells' errors are taken to add up within it.
    """
    if not gradient:
        return np.inf
    roots: dict[int | None, float] = {}
    fewest: dict[int | None, float] = {}
    for cell, derivative in gradient.items():
        for part, count in zip((cell.cohort, None), counts[cell], strict=True):
            roots[part] = roots.get(part, 0) + abs(derivative) / count**0.5
            fewest[part] = min(fewest.get(part, np.inf), count)
    variances = np.square(list(roots.values()))
    sizes = np.array(list(fewest.values()))
    shares = variances / variances.sum()
    freedom = 1 / np.sum(shares**2 / (sizes - 1 + defaults.imagined_freedom))
    return float(min(freedom, max(sizes.sum() - len(sizes), 1)))


def few_unit_terms(
    cells: Iterable[tuple[Side, Side]],
    cohorts: np.ndarray,
    clusters: np.ndarray | None,
    defaults: Defaults,
) -> np.ndarray:
    """Cells by independent terms of their errors, from each cell's two sides.

    With clusters the units are those. The controls' may be far larger than the cohort's, and so
    vary less. So a cell gains at least what it would without clusters.
    """
    groupings = [None] if clusters is None else [None, clusters]
    found = [[[_one_unit(side, units) for side in cell] for units in groupings] for cell in cells]
    added = [_covariance([cell[k] for cell in found], cohorts) for k in range(len(groupings))]
    by_subject, covariance = added[0], added[-1]
    if clusters is not None:
        short = 1 - np.diag(covariance) / np.maximum(np.diag(by_subject), 1e-300)
        shares = np.sqrt(np.maximum(short, 0))
        covariance = covariance + shares[:, None] * by_subject * shares
    values, vectors = np.linalg.eigh(defaults.imagined_units * covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def _one_unit(side: Side, units: np.ndarray | None) -> tuple[float, np.ndarray]:
    """Kish's count n of a side's units, and terms by unit whose squares sum to s^2."""

    def summed(terms: np.ndarray) -> np.ndarray:
        return terms if units is None else np.bincount(units, terms)

    count = min(1 / np.sum(summed(masses) ** 2) for masses, _ in side)
    errors = np.sum([masses * (values - masses @ values) for masses, values in side], axis=0)
    scale = count / np.sqrt(count - 1) if count > 1 + 1e-6 else 0.0
    return count, scale * summed(errors)


def _covariance(cells: list[list[tuple[float, np.ndarray]]], cohorts: np.ndarray) -> np.ndarray:
    own, controls = (1 / np.array([cell[side][0] for cell in cells]) for side in range(2))
    spread = np.zeros((len(cells), len(cells)))
    for side in range(2):
        terms = np.array([cell[side][1] for cell in cells])
        spread += terms @ terms.T
    is_same_cohort = cohorts[:, None] == cohorts
    return spread * (is_same_cohort * np.outer(own, own) + np.outer(controls, controls))
