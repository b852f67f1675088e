"""The weights of a Super Learner's stack, and the race that drops the learners it can do without.

The Super Learner (van der Laan, Polley and Hubbard, 2007) is the convex combination of a library's
learners with the least cross-validated risk. Here the loss is squared error, which for classes is
the Brier score.
"""

import numpy as np
from scipy.optimize import nnls

from .._support import kish
from ._task import Task

_POOLED_ROWS = 50
# A doubly robust estimate's bias is at most the product of two learners' errors. If each has a mean
# square of this share of the noise's, over root n, that is this many standard errors.
_NEGLIGIBLE = 0.3
# The benefit of the doubt that a learner gets, in standard errors of what it adds.
_DOUBT = 1.0
# Kish's count of normal errors' squares is a third of the rows. A rare class's is its events.
_ROWS_AN_EVENT = 3


def still_needed(
    held_out: np.ndarray, task: Task, *, seen: np.ndarray, rows: np.ndarray
) -> list[int]:
    """The learners that are worth training on further folds, judged on the rows `seen` so far.

    This is a race (Maron and Moore, 1994), of what each adds to the stack and not of its own loss.
    From the last to the second, a learner is dropped if in every arm

        sqrt(L' / L - 1) + doubt / sqrt(m) < sqrt(negligible / sqrt(n)).

    L is the whole stack's loss, as `stack_weights` pools it, and L' that without this learner and
    those already dropped. The first root is at least the distance between the two stacks, in
    residual standard deviations. If m of the arm's n `rows` have been seen, and they are
    independent and alike, its standard error is about 1 / sqrt(m). So few rows drop nothing.
    """

    def losses(kept: list[int]) -> np.ndarray:
        grams = products[:, kept][:, :, kept]
        weights = np.array([_convex_weights(gram) for gram in grams])
        return np.einsum("am,amn,an->a", weights, grams, weights)

    kept = list(range(len(held_out)))
    so_far = _sizes(task, seen)
    if not so_far.all():
        return kept
    in_all = np.maximum(_sizes(task, rows), so_far)
    allowed = np.sqrt(_NEGLIGIBLE / np.sqrt(in_all)) - _DOUBT / np.sqrt(so_far)
    if allowed.min() <= 0:
        return kept
    products = _pooled(error_products(held_out, task, seen), len(seen))
    most = losses(kept) * (1 + allowed**2)
    for learner in reversed(range(1, len(held_out))):
        others = [other for other in kept if other != learner]
        if np.all(losses(others) <= most):
            kept = others
    return kept


def _sizes(task: Task, rows: np.ndarray) -> np.ndarray:
    """Kish's number of each arm's `rows`. With a rare class, the loss rests on that class alone."""
    sizes = np.zeros(task.levels)
    arms = task.arms_of(rows)
    for arm in np.unique(arms):
        own = rows[arms == arm]
        weights = task.weights[own] * task.copies[own]
        sizes[arm] = kish(weights)
        if task.classes:
            rarest = np.average(task.shares(task.target[own]), axis=0, weights=weights).min()
            sizes[arm] *= min(1, _ROWS_AN_EVENT * rarest)
    return sizes


def error_products(predictions: np.ndarray, task: Task, rows: np.ndarray) -> np.ndarray:
    """Arms by learners by learners: the weighted sums of products of their errors on `rows`."""
    arm = task.arms_of(rows)
    errors = task.errors(predictions, rows)
    parts = [errors[:, arm == level].reshape(len(errors), -1) for level in range(task.levels)]
    return np.array([part @ part.T for part in parts])


def stack_weights(held_out: np.ndarray, task: Task, rows: np.ndarray) -> np.ndarray:
    """Arms by learners. Each arm's stack is drawn towards the pooled one as if by a few rows.

    Arm a minimises w' (G_a + k G / n) w over the simplex, where G_a holds its `error_products`, G
    their sum over the arms, and k is `_POOLED_ROWS`.
    """
    grams = _pooled(error_products(held_out, task, rows), len(rows))
    return np.array([_convex_weights(gram) for gram in grams])


def _pooled(grams: np.ndarray, rows: int) -> np.ndarray:
    return grams + _POOLED_ROWS * grams.sum(axis=0) / rows


def _convex_weights(gram: np.ndarray) -> np.ndarray:
    """Minimise w' gram w over the simplex.

    The non-negative minimiser of w' gram w + (sum w - 1)^2 is a multiple of the answer. With
    gram = R' R, that is non-negative least squares (Lawson and Hanson, 1974) of (0, ..., 0, 1) on
    R above a row of ones.
    """
    least_loss = max(np.diag(gram).min(), 1e-12 * np.trace(gram), 1e-300)
    values, vectors = np.linalg.eigh(gram / least_loss)
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    design = np.vstack([root, np.ones(len(gram))])
    response = np.append(np.zeros(len(gram)), 1)
    weights = nnls(design, response)[0]
    return weights / weights.sum()
