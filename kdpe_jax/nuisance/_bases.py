"""A design matrix prepared for the default library, and the expansions that its GLMs fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._support import cubic_spline
from ._ridge import ridge
from ._stepwise import FoundTerms, search

Expansion = Callable[[np.ndarray], np.ndarray]

# The GLMs have a few hundred parameters at most, which this many rows pin down.
_GLM_ROWS = 20_000
_SMOOTH_COLUMNS = 30
_SEARCH_COLUMNS = 150
_SEARCH_ROWS = 6000
_LANDMARKS = 150
_SCORES = np.linspace(-2.5, 2.5, 11)


def at_most(count: int, rows: np.ndarray) -> np.ndarray:
    """A fixed random subset. Even steps could meet one arm only, in a table of matched pairs."""
    if len(rows) <= count:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, count, replace=False))


def in_pieces(function: Expansion, x: np.ndarray, rows: int = 4096) -> np.ndarray:
    """For one whose intermediates are far wider than its rows."""
    pieces = np.array_split(x, math.ceil(len(x) / rows))
    return np.concatenate([function(piece) for piece in pieces])


class Preparation(NamedTuple):
    """Standardises rows, and puts first the normal scores of their `skewed` columns.

    Those are a logarithm's stand-in. `quantiles` has each one's, at the `_SCORES`.
    """

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    skewed: np.ndarray
    quantiles: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        z = np.clip((rows - self.centre) / self.scale, self.low, self.high)
        pairs = zip(self.skewed, self.quantiles, strict=True)
        return np.column_stack([*(np.interp(z[:, j], knots, _SCORES) for j, knots in pairs), z])


def preparation(x: np.ndarray) -> Preparation:
    """For rows like these."""
    centre = x.mean(axis=0)
    scale = x.std(axis=0)
    # A rare indicator must not escape the penalty by being blown up to unit variance.
    indicator = ((x == 0) | (x == 1)).all(axis=0)
    scale[indicator | (np.ptp(x, axis=0) == 0)] = 0.5
    x = (x - centre) / scale
    # The stack cannot see how far a model extrapolates in the arm that a row did not get.
    low, high = widened(x)
    columns = _continuous(x)
    skewness = (x[:, columns] ** 2 * x[:, columns]).mean(axis=0)
    skewed = columns[np.abs(skewness) > 1][:_SMOOTH_COLUMNS]
    quantiles = np.quantile(x[:, skewed], ndtr(_SCORES), axis=0).T
    return Preparation(centre, scale, low, high, skewed, quantiles)


def widened(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's range, with as much again on each side."""
    low = values.min(axis=0)
    high = values.max(axis=0)
    return 2 * low - high, 2 * high - low


def thin(y: np.ndarray, classify: bool, most: int = _GLM_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """Some of the rows, with rare classes kept whole, and the weights that undo it."""
    if len(y) <= most:
        return np.arange(len(y)), np.ones(len(y))
    strata = y if classify else np.zeros(len(y))
    classes = np.unique(strata)
    rows = []
    inflation = []
    for value in classes:
        members = np.flatnonzero(strata == value)
        rows.append(at_most(most // len(classes), members))
        inflation.append(np.full(len(rows[-1]), len(members) / len(rows[-1])))
    order = np.argsort(np.concatenate(rows))
    return np.concatenate(rows)[order], np.concatenate(inflation)[order]


def linear(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Main terms only."""
    return lambda z: z


def additive(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Main terms, and a cubic spline in each continuous column."""
    columns = strongest(x, y, _continuous(x), _SMOOTH_COLUMNS)
    count = int(np.clip(len(x) // (20 * max(len(columns), 1)), 3, 10))
    # Splines on the rank scale give a skewed column knots where its data are.
    grid = np.linspace(0, 1, 21)
    quantiles = np.quantile(x[:, columns], grid, axis=0).T
    centres = np.linspace(0, 1, count)

    def expand(z: np.ndarray) -> np.ndarray:
        parts = [z]
        for column, knots in zip(columns, quantiles, strict=True):
            rank = np.interp(z[:, column], knots, grid)
            parts.append(2 * cubic_spline((rank[:, None] - centres) * (count - 1)))
        return np.hstack(parts)

    return expand


class Radial(NamedTuple):
    """Features of a Gaussian kernel, so that ridge regression is kernel ridge.

    They are Nystrom's, K(x, Z) K(Z, Z)^(-1/2) up to a rotation, for landmark rows Z (Williams and
    Seeger, 2001), times 3. Each column counts in the distance by its `scale`.
    """

    scale: np.ndarray
    landmarks: np.ndarray
    whitening: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return _gaussian(rows * self.scale, self.landmarks) @ self.whitening


def radial(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Radial:
    """A column's scale grows with its association with the target."""
    strength = np.sqrt(_association(x, y, weights))
    scale = strength / max(np.linalg.norm(strength), 1e-12)
    stride = math.ceil(len(x) / _LANDMARKS)
    landmarks = x[::stride] * scale
    values, vectors = np.linalg.eigh(_gaussian(landmarks, landmarks))
    keep = values > 1e-8 * values[-1]
    return Radial(scale, landmarks, 3 * (vectors[:, keep] / np.sqrt(values[keep])))


def _gaussian(x: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """exp(-|x - landmark|^2 / 8), whose exponent is one matrix product."""
    left = np.column_stack([x, (x**2).sum(axis=1), np.ones(len(x))])
    right = np.vstack([2 * landmarks.T, -np.ones(len(landmarks)), -(landmarks**2).sum(axis=1)])
    exponent = left @ (right / 8)
    return np.exp(exponent, out=exponent)


def index(x: np.ndarray, y: np.ndarray) -> Expansion:
    """The single-index model E[y | x] = g(x . b), where a cubic g stands in for a link function.

    It alternates a least-squares fit of g with a Gauss-Newton step for b. About the current index
    u = x . b, that step regresses the working response y - g(u) + g'(u) u on g'(u) x. Beyond the
    range of the training rows' index, g goes on as a line.
    """
    ones = np.ones(len(x))
    target = (y[:, 0] - y.mean()) / (y.std() or 1)
    penalties = np.logspace(-1, 3, 5)
    slopes = np.zeros(x.shape[1])
    curve = np.polynomial.Polynomial([0, 1])
    for _ in range(5):
        predictor = x @ slopes
        derivative = curve.deriv()(predictor)
        # The last two columns let the index and the response shift.
        design = np.column_stack([derivative[:, None] * x, derivative, ones])
        working = (target - curve(predictor) + derivative * predictor)[:, None]
        step = ridge(design, working, weights=ones, penalties=penalties, intercept=False)
        slopes = step.slopes[:-2, 0]
        if len(np.unique((x @ slopes).round(9))) < 10:
            return linear(x, y)
        curve = np.polynomial.Polynomial.fit(x @ slopes, target, deg=3)

    def expand(z: np.ndarray) -> np.ndarray:
        inside = np.clip(z @ slopes, curve.domain[0], curve.domain[1])
        return (curve(inside) + curve.deriv()(inside) * (z @ slopes - inside))[:, None]

    return expand


def stepwise(
    x: np.ndarray, y: np.ndarray, indicators: int = 0, is_earlier: bool = False
) -> Expansion:
    """Main terms, and the curves, steps and products that a stepwise search finds.

    The last `indicators` columns code the arm.
    """
    found = searched(x, y, indicators, free_main_terms=True, is_earlier=is_earlier)
    return lambda z: np.hstack([z, found(z)])


def sparse(
    x: np.ndarray, y: np.ndarray, indicators: int = 0, is_earlier: bool = False
) -> Expansion:
    """As `stepwise`, but a main term has to earn its place too."""
    return searched(x, y, indicators, free_main_terms=False, is_earlier=is_earlier)


class Searched(NamedTuple):
    """The terms that were `found` among some `columns`."""

    columns: np.ndarray
    found: FoundTerms

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.found(rows[:, self.columns])


def searched(
    x: np.ndarray,
    y: np.ndarray,
    indicators: int,
    weights: np.ndarray | None = None,
    **options: bool,
) -> Searched:
    rows = at_most(_SEARCH_ROWS, np.arange(len(x)))
    x = x[rows]
    y = y[rows]
    weights = None if weights is None else weights[rows]
    covariates, arms = np.split(np.arange(x.shape[1]), [x.shape[1] - indicators])
    room = min(_SEARCH_COLUMNS, len(x) // 3 + 1)
    columns = np.union1d(strongest(x, y, covariates, room), arms)
    x = x[:, columns]
    curved = strongest(x, y, _continuous(x), _SMOOTH_COLUMNS)
    found = search(x, y, continuous=curved, indicators=indicators, weights=weights, **options)
    return Searched(columns, found)


def _continuous(x: np.ndarray) -> np.ndarray:
    """The columns with five values or more. Most show in a few rows, or have just two."""

    def has_five(values: np.ndarray) -> np.ndarray:
        return (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0) >= 4

    found = has_five(x[:50])
    unsure = ~found & ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)
    found[unsure] = has_five(x[:, unsure])
    return np.flatnonzero(found)


def _association(x: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The size of each standardised column's ridge coefficient, linear and quadratic."""
    design = np.hstack([x, np.minimum(x**2, 9)])
    design -= np.average(design, axis=0, weights=weights)
    y = y - np.average(y, axis=0, weights=weights)
    if weights is not None:
        roots = np.sqrt(weights / weights.mean())[:, None]
        design *= roots
        y = y * roots
    gram = design.T @ design + 0.05 * len(x) * np.eye(design.shape[1])
    slopes = np.linalg.solve(gram, design.T @ y)
    return np.sqrt((slopes**2).sum(axis=1).reshape(2, -1).sum(axis=0))


def strongest(x: np.ndarray, y: np.ndarray, columns: np.ndarray, most: int) -> np.ndarray:
    """Screening: the `most` of these columns with the greatest association, in their own order."""
    if len(columns) <= most:
        return columns
    return np.sort(columns[np.argsort(-_association(x, y)[columns], kind="stable")[:most]])
