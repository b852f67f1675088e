"""The default outcome learner's last step: one regression on the propensity."""

import numpy as np
from scipy.special import expit, logit

from ._crossfit import Task


def adjust(
    mean: np.ndarray, propensity: np.ndarray, task: Task, fold: np.ndarray | None
) -> np.ndarray:
    """Add a level for each arm and a common slope in the propensity's log odds, out of fold.

    Learners shrink, and what they leave of the outcome biases an effect only as far as it varies
    with the propensity. The treatment's learner has seen that direction in other data, the
    treatments, so this removes bias at the price of one slope. No propensity is inverted, and a
    slope for each arm would extrapolate where overlap is poor.
    """
    assert task.arms is not None
    log = np.log(np.maximum(propensity, 0.01))
    odds = log - log.mean(axis=1, keepdims=True)
    odds = odds - odds.mean(axis=0)
    levels = np.broadcast_to(np.eye(task.levels), (len(mean), task.levels, task.levels))
    design = np.concatenate([levels, np.broadcast_to(odds[:, None], levels.shape)], axis=2)
    offset = logit(np.clip(mean, 1e-6, 1 - 1e-6)) if task.classes else mean.copy()
    weights = task.weights * task.copies * ~np.isnan(task.target)
    own = np.arange(len(mean)), task.arms
    x, y, start = design[own], np.nan_to_num(task.target), offset[own]
    everyone = np.ones(len(mean), bool)
    for test in [everyone] if fold is None else [fold == k for k in np.unique(fold)]:
        train = weights if fold is None else weights * ~test
        offset[test] += design[test] @ _ridge(x, y, start, train, bool(task.classes))
    return expit(offset) if task.classes else offset


def _ridge(
    x: np.ndarray, y: np.ndarray, offset: np.ndarray, weights: np.ndarray, logistic: bool
) -> np.ndarray:
    """A GLM with an offset, which scikit-learn lacks, by Newton's method under a unit penalty."""
    slopes = np.zeros(x.shape[1])
    for _ in range(8 if logistic else 1):
        mean = expit(offset + x @ slopes) if logistic else offset + x @ slopes
        curvature = weights * mean * (1 - mean) if logistic else weights
        hessian = x.T @ (curvature[:, None] * x) + np.eye(len(slopes))
        step = np.linalg.solve(hessian, (weights * (y - mean)) @ x - slopes)
        slopes += step / max(1, np.abs(step).max()) if logistic else step
    return slopes
