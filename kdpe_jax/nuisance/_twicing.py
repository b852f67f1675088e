"""Undo a stack's shrinkage, so that it leaves less confounding behind.

A doubly robust estimate is biased by the product of two learners' errors. Both shrink towards
simple models, so where a confounder is hard to learn they miss the same part of it. No residual
shows that. But the part that is missed is a known share of what was found, on average.

Say that the outcome's mean departs from main terms by a signal of variance S, and that a learner
finds the share r of it. Its own departure d then has the variance r S, and follows the signal with
slope r. What it misses adds (1 - r) S to its risk. Adding (1 - r) d to it raises that slope to
1 - (1 - r)^2, as smoothing the residuals again would: Tukey's *twicing*. The predictions get a
little noisier. That costs an estimate little, for this noise has no bearing on who is treated.
"""

import numpy as np

from ._task import Task

# In root mean squares. One outlier that a learner fits in sample would pass for much leverage.
_OUTLYING = 4


def twiced(
    task: Task, rows: np.ndarray, *, held_out: np.ndarray, trained_on: np.ndarray
) -> np.ndarray:
    """A stack's held-out predictions, moved away from those of a model of main terms.

    Args:
        task: What they predict.
        rows: Those whose target is known.
        held_out: The stack's and then the main terms', each as rows by arms by classes.
        trained_on: The same from learners that saw the row, or NaN where there are none.
    """
    stack, main_terms = held_out
    rows = rows[~np.isnan(trained_on[0, rows, 0, 0])]
    if not task.classes and len(rows):
        squares = task.errors(stack, rows)[:, 0] ** 2
        rows = rows[squares <= _OUTLYING**2 * squares.mean()]
    errors = task.errors(held_out, rows)
    risks = np.sum(errors**2, axis=(1, 2))
    in_sample = np.sum(task.errors(trained_on, rows) ** 2, axis=(1, 2))
    # With leverage h, a smoother's squared errors are the noise's times 1 - h in sample, and over
    # 1 - h held out. So h is also the share of its risk that is not noise.
    leverage = 1 - np.sqrt(in_sample / np.maximum(risks, 1e-300))
    missed = risks[0] * (leverage[0] - max(leverage[1], 0))
    if not missed > 0:
        return stack
    found = np.sum((errors[0] - errors[1]) ** 2)
    moved = stack + missed / (missed + found) * (stack - main_terms)
    if not task.classes:
        return moved
    moved = np.maximum(moved, stack / 2)
    return moved / moved.sum(axis=-1, keepdims=True)
