"""An initial law of a continuous outcome that follows its shape, not only its mean."""

import numpy as np

from ...flow import MOST_VALUES
from ...tables import Outcomes


def outcome_law(data: Outcomes, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and masses as (rows, arms, nodes).

    A row's law is that of the outcomes in its arm whose predicted means are near its own, which
    carries over skew, atoms and a changing spread.
    """
    usable = data.observed & (data.weights > 0)
    nodes = outcome_nodes(data)
    atoms = len(nodes) <= MOST_VALUES or bool(np.any(np.diff(nodes) == 0))
    edges = (nodes[1:] + nodes[:-1]) / 2
    laws = []
    for arm in range(len(data.levels)):
        donors = usable & (data.treatment == arm)
        y = data.outcome[donors]
        weights = data.weights[donors]
        law = _arm_law(
            y, weights, fitted=mean[donors, arm], mean=mean[:, arm], edges=edges, atoms=atoms
        )
        laws.append(law)
    # The nodes of one atom share its mass equally, and every node gets a little.
    tied = nodes[:, None] == nodes[None]
    masses = np.stack(laws, axis=1) @ (tied / tied.sum(axis=1, keepdims=True)) + 1e-6 / len(nodes)
    return nodes, masses / masses.sum(axis=-1, keepdims=True)


def tied_values(data: Outcomes) -> np.ndarray | None:
    """The outcome's values, if they are few or mostly shared, as a score's or a count's are."""
    seen = data.outcome[data.observed & (data.weights > 0)]
    values, counts = np.unique(seen, return_counts=True)
    is_tied = len(values) <= MOST_VALUES or np.sum(counts == 1) < len(seen) / 4
    return values if is_tied else None


def outcome_nodes(data: Outcomes) -> np.ndarray:
    """Observed values, at quantiles that are closer in the tails.

    An atom fills several nodes, so that quantiles inside it are exact.
    """
    usable = data.observed & (data.weights > 0)
    y = data.outcome[usable]
    arms = data.treatment[usable]
    weights = data.weights[usable]
    values, position = np.unique(y, return_inverse=True)
    if len(values) <= MOST_VALUES:
        return values
    # Every arm counts alike, however rare.
    masses = np.bincount(position, weights / np.bincount(arms, weights)[arms])
    # A quantile's standard error divides by the density between two nodes, so each gap needs
    # enough rows to estimate that.
    count = int(np.clip(8 * round(0.3 * len(y) ** (1 / 3)), 16, 48))
    even = np.linspace(0, 1, count)
    shares = np.clip(0.3 * even + 0.7 * np.sin(np.pi / 2 * even) ** 2, 0, 1)
    chosen = np.quantile(np.arange(len(values)), shares, weights=masses, method="inverted_cdf")
    chosen = chosen.astype(int)
    # An atom's neighbours are nodes too, so that no other value is rounded onto it.
    atoms = chosen[1:][np.diff(chosen) == 0]
    beside = np.setdiff1d(np.clip([atoms - 1, atoms + 1], 0, len(values) - 1), chosen)
    chosen = np.sort(np.append(chosen, beside))
    total = (2 * count if len(atoms) else count) + 8
    return values[_refined(chosen, values, masses, total)]


def _refined(chosen: np.ndarray, values: np.ndarray, masses: np.ndarray, total: int) -> np.ndarray:
    """More positions among `values`, up to `total`, where interpolation adds most to the variance.

    Sharing a value y between the nodes l and u keeps its mean, and adds (y - l) (u - y) to its
    square. Each new node is the worst value in the gap where that sums highest.
    """
    while len(chosen) < total:
        squares = np.interp(values, values[chosen], (values[chosen] - values[0]) ** 2)
        error = masses * (squares - (values - values[0]) ** 2)
        error[chosen] = 0
        gap = np.searchsorted(chosen, np.arange(len(values)))
        worst = np.flatnonzero(gap == np.bincount(gap, error).argmax())
        if not error[worst].max() > 0:
            break
        chosen = np.sort(np.append(chosen, worst[(error[worst] / masses[worst]).argmax()]))
    return chosen


def other_shape(
    data: Outcomes, mean: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A quite different law with the same means, on the outcome's own values and two far `ends`."""
    inner = np.unique(outcome_nodes(data))
    upper = (mean - 0.1 * inner.mean() - 0.9 * ends[0]) / (ends[1] - ends[0])
    masses = np.full((*mean.shape, len(inner) + 2), 0.1 / len(inner))
    masses[..., 0] = 0.9 - upper
    masses[..., -1] = upper
    return np.array([ends[0], *inner, ends[1]]), masses


def _arm_law(
    y: np.ndarray,
    weights: np.ndarray,
    fitted: np.ndarray,
    mean: np.ndarray,
    edges: np.ndarray,
    atoms: bool,
) -> np.ndarray:
    """Each row's masses between the `edges`, from the donors' outcomes `y` and `fitted` means.

    Knots are put at quantiles of the fitted means. A knot's law is the donors' empirical one,
    weighted by a triangular kernel about it. A row's law interpolates, at its own `mean`, between
    those of the two nearest knots.
    """
    count = int(np.clip(0.7 * len(y) ** (1 / 3), 2, 30))
    knots = np.unique(np.quantile(fitted, (np.arange(count) + 0.5) / count))
    corners = np.eye(len(knots))
    nearness = [weights * np.interp(fitted, knots, corner) + 1e-12 for corner in corners]

    def spread(values: np.ndarray) -> float:
        quartiles = [
            np.quantile(values, [0.25, 0.75], weights=w, method="inverted_cdf") for w in nearness
        ]
        return float(np.sum(np.log(np.diff(quartiles) + 1e-300)))

    # Sliding a neighbour's outcome by the gap between the two means sharpens the law when the
    # noise is additive, but would smear an atom or a narrow peak.
    slide = float(not atoms and spread(y - fitted) < spread(y))
    below = np.zeros((len(mean), len(edges)))
    for corner, near in zip(corners, nearness, strict=True):
        share = np.interp(mean, knots, corner)
        rows = share > 0
        points = edges - slide * mean[rows, None]
        below[rows] += share[rows, None] * _cdf(y - slide * fitted, near, points)
    # One donor's worth of the arm's overall law leaves the flow some mass to move everywhere.
    prior = len(knots) / (len(knots) + len(y))
    below = (1 - prior) * below + prior * _cdf(y, weights, edges)
    return np.maximum(np.diff(below, prepend=0, append=1), 0)


def _cdf(values: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    total = np.append(0, np.cumsum(weights[order])) / weights.sum()
    return total[np.searchsorted(values[order], points, side="right")]
