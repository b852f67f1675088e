"""Undo a stack's shrinkage, so that it leaves less confounding behind.

A doubly robust estimate is biased by the product of two learners' errors. Both shrink towards
simple models, so where a confounder is hard to learn they miss the same part of it. No residual
shows that. But the part that is missed is a known share of what was found, on average.

Say that the outcome's mean departs from main terms by a signal of variance S, and that a learner
finds the share r of it. Its own departure d then has the variance r S and follows the signal with
slope r, and its excess risk is (1 - r) S. Adding (1 - r) d raises that slope to 1 - (1 - r)^2, as
smoothing the residuals again would: Tukey's *twicing*. The predictions get a little noisier. That
costs an estimate almost nothing, for this noise has no bearing on who is treated.
"""

import numpy as np

from ._task import Task


def twiced(
    task: Task,
    rows: np.ndarray,
    *,
    stack: np.ndarray,
    main_terms: np.ndarray,
    trained_on: np.ndarray,
) -> np.ndarray:
    """The held-out predictions of a `stack`, moved away from those of a model of `main_terms`.

    Args:
        task: What they predict. All predictions are rows by arms by classes.
        rows: Those whose target is known.
        stack: Held out.
        main_terms: Held out too.
        trained_on: The stack's, by learners that saw the row. NaN where there are none.
    """
    rows = rows[~np.isnan(trained_on[rows, 0, 0])]
    errors = task.errors(stack, rows)
    held_out = np.sum(errors**2)
    in_sample = np.sum(task.errors(trained_on, rows) ** 2)
    # With leverage h, a smoother's squared errors are the noise's times 1 - h in sample, and over
    # 1 - h held out. So their geometric mean is the noise's.
    excess = held_out - np.sqrt(held_out * in_sample)
    if not excess > 0:
        return stack
    found = np.sum((errors - task.errors(main_terms, rows)) ** 2)
    moved = stack + excess / (excess + found) * (stack - main_terms)
    if not task.classes:
        return moved
    moved = np.maximum(moved, stack / 2)
    return moved / moved.sum(axis=-1, keepdims=True)
