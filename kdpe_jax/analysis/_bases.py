"""Expansions of a design matrix, on which the default library fits penalised GLMs."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr
from sklearn.linear_model import orthogonal_mp
from sklearn.metrics.pairwise import rbf_kernel

Expansion = Callable[[np.ndarray], np.ndarray]

_SMOOTH_COLUMNS = 30
_PAIRED_COLUMNS = 30
_SEARCH_ROWS = 6000
_SPLIT_COLUMNS = 8
_LANDMARKS = 150


def unskewed(x: np.ndarray) -> Expansion:
    """The columns, after the normal scores of the skewed ones: a logarithm's stand-in."""
    columns = _continuous(x)
    columns = columns[np.abs((x[:, columns] ** 3).mean(axis=0)) > 1][:_SMOOTH_COLUMNS]
    scores = np.linspace(-2.5, 2.5, 11)
    quantiles = np.quantile(x[:, columns], ndtr(scores), axis=0).T

    def expand(z: np.ndarray) -> np.ndarray:
        parts = [np.interp(z[:, j], q, scores) for j, q in zip(columns, quantiles, strict=True)]
        return np.column_stack([*parts, z])

    return expand


def linear(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Main terms only."""
    return lambda z: z


def additive(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Main terms, and a cubic spline in each continuous column."""
    columns = _strongest(x, y, _continuous(x), _SMOOTH_COLUMNS)
    count = int(np.clip(len(x) // (20 * max(len(columns), 1)), 3, 10))
    # Splines on the rank scale give a skewed column knots where its data are.
    grid = np.linspace(0, 1, 21)
    quantiles = np.quantile(x[:, columns], grid, axis=0).T
    centres = np.linspace(0, 1, count)

    def expand(z: np.ndarray) -> np.ndarray:
        parts = [z]
        for column, knots in zip(columns, quantiles, strict=True):
            rank = np.interp(z[:, column], knots, grid)
            gap = np.abs(rank[:, None] - centres) * (count - 1)
            parts.append(np.maximum(2 - gap, 0) ** 3 / 2 - 2 * np.maximum(1 - gap, 0) ** 3)
        return np.hstack(parts)

    return expand


def radial(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Features of a Gaussian kernel, so that ridge regression is kernel ridge."""
    strength = np.sqrt(_association(x, y))
    scale = strength / max(np.linalg.norm(strength), 1e-12)
    landmarks = x[:: -(-len(x) // _LANDMARKS)] * scale
    values, vectors = np.linalg.eigh(rbf_kernel(landmarks, gamma=0.125))
    keep = values > 1e-8 * values[-1]
    whiten = vectors[:, keep] / np.sqrt(values[keep])
    return lambda z: 3 * rbf_kernel(z * scale, landmarks, gamma=0.125) @ whiten


def stepwise(x: np.ndarray, y: np.ndarray) -> Expansion:
    """Main terms, and the curves, steps and products that forward selection finds."""
    return _search(x, y, keep_main_terms=True)


def sparse(x: np.ndarray, y: np.ndarray) -> Expansion:
    """As `stepwise`, but a main term has to earn its place too."""
    return _search(x, y, keep_main_terms=False)


def _search(x: np.ndarray, y: np.ndarray, keep_main_terms: bool) -> Expansion:
    stride = -(-len(x) // _SEARCH_ROWS)
    x, y = x[::stride], y[::stride]
    width = x.shape[1]
    columns = _strongest(x, y, _continuous(x), 2 * _SMOOTH_COLUMNS)
    knots = np.quantile(x[:, columns], [0.1, 0.3, 0.5, 0.7, 0.9], axis=0)
    low, high = np.quantile(x, [0.002, 0.998], axis=0)

    def atoms(z: np.ndarray) -> np.ndarray:
        # Powers and products stay within the training range: they extrapolate badly.
        inside = np.clip(z, low, high)
        smooth = inside[:, columns]
        hinges = [np.maximum(smooth - knot, 0) for knot in knots]
        steps = [smooth > knot for knot in knots]
        return np.hstack([np.ones((len(z), 1)), z, inside, smooth**2, *hinges, *steps])

    table = atoms(x)
    centre = table.mean(axis=0) * (np.arange(table.shape[1]) > 0)
    table -= centre
    main = [(0, 1 + j) for j in range(width)]
    paired = 1 + width + _strongest(x, y, np.arange(width), _PAIRED_COLUMNS)
    singles = [(0, j) for j in range(1 + 2 * width, table.shape[1])]
    pairs = [(i, j) for i in paired for j in paired if i < j]
    # A slope may differ on the two sides of another column's median.
    medians = 1 + 2 * width + 8 * len(columns) + np.arange(min(len(columns), _SPLIT_COLUMNS))
    pairs += [(i, j) for i in paired[:_SPLIT_COLUMNS] for j in medians]
    if keep_main_terms:
        terms = main + _forward(table, y, main, singles + pairs)
    else:
        terms = _forward(table, y, [], main, penalty=3.0)
        terms += _forward(table, y, terms, singles + pairs)
    # A second round lets the leading terms interact with the curves already found.
    found = {j for i, j in terms if i == 0 and j > 2 * width}
    partners = found | set(paired[:10]) | {2 * width}
    products = {(min(i, j), max(i, j)) for i in found for j in partners if i != j}
    products |= {(j, 2 * width) for j in range(1 + width, 2 * width)}
    terms += _forward(table, y, terms, sorted(products - set(terms)))
    spread = _products(table, terms).std(axis=0)
    spread[spread == 0] = 1
    return lambda z: _products(atoms(z) - centre, terms) / spread


def _products(table: np.ndarray, terms: list[tuple[int, int]]) -> np.ndarray:
    left, right = np.array(terms or [(0, 0)]).T
    return table[:, left] * table[:, right]


def _forward(
    table: np.ndarray,
    y: np.ndarray,
    kept: list[tuple[int, int]],
    candidates: list[tuple[int, int]],
    penalty: float | None = None,
) -> list[tuple[int, int]]:
    """Matching pursuit beyond the kept terms, cut by the risk inflation criterion."""
    n = len(table)
    room = min(len(candidates), (n - len(kept)) // 15, 40)
    if room < 1:
        return []
    left, values, _ = np.linalg.svd(_products(table, [(0, 0), *kept]), full_matrices=False)
    span = left[:, values > 1e-8 * values[0]]
    pool = _products(table, candidates)
    pool -= span @ (span.T @ pool)
    norm = np.linalg.norm(pool, axis=0)
    pool /= np.where(norm > 1e-6, norm, np.inf)
    price = 1.6 * np.log(len(candidates) + 3) if penalty is None else penalty
    chosen: set[int] = set()
    for target in (y - span @ (span.T @ y)).T:
        total = target @ target
        if total < 1e-12:
            continue
        path = np.asarray(
            orthogonal_mp(pool, target / np.sqrt(total), n_nonzero_coefs=room, return_path=True)
        ).reshape(len(candidates), -1)
        if path.size == 0:
            continue
        left_over = np.maximum(1 - (target @ pool) @ path / np.sqrt(total), 1e-12)
        cost = (n - len(kept)) * np.log(left_over) + price * np.arange(1, path.shape[1] + 1)
        if cost.min() < 0:
            chosen.update(np.flatnonzero(path[:, cost.argmin()]).tolist())
    return [candidates[i] for i in sorted(chosen)]


def _continuous(x: np.ndarray) -> np.ndarray:
    return np.flatnonzero((np.diff(np.sort(x[:2000], axis=0), axis=0) > 0).sum(axis=0) >= 4)


def _association(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The size of each standardised column's ridge coefficient, linear and quadratic."""
    design = np.hstack([x, np.minimum(x**2, 9)])
    design -= design.mean(axis=0)
    gram = design.T @ design + 0.05 * len(x) * np.eye(design.shape[1])
    slopes = np.linalg.solve(gram, design.T @ (y - y.mean(axis=0)))
    return np.sqrt((slopes**2).sum(axis=1).reshape(2, -1).sum(axis=0))


def _strongest(x: np.ndarray, y: np.ndarray, columns: np.ndarray, most: int) -> np.ndarray:
    return columns[np.argsort(-_association(x, y)[columns], kind="stable")[:most]]
