"""The ingredients of the bound on an omitted confounder's bias. `analyses` has its derivation."""

from typing import NamedTuple

import numpy as np


class Stage(NamedTuple):
    """One regression's part of the bound. Each array has an entry a subject.

    Attributes:
        residual_squares: Their mean is sigma^2, the mean square of the regression's residuals.
        riesz_squares: Their mean is nu^2, the mean square of the estimand's Riesz representer.
        membership: Whether each subject is of the estimand's population, over its share.
    """

    residual_squares: np.ndarray
    riesz_squares: np.ndarray
    membership: np.ndarray | float = 1.0


def arm_stage(
    *,
    weights: np.ndarray,
    residuals: np.ndarray,
    observed: np.ndarray,
    probability: np.ndarray,
    signs: np.ndarray,
    membership: np.ndarray | float = 1.0,
    relative_propensity: np.ndarray | float = 1.0,
) -> Stage:
    """For a sum of the arms' means with these `signs`.

    Args:
        weights: The subjects', which sum to 1.
        residuals: Of each subject's outcome, or 0.
        observed: Subjects by arms: 1 where the outcome was observed.
        probability: The learned probability of that.
        signs: 1, -1 or 0 for each arm.
        membership: As in `Stage`.
        relative_propensity: Its learned mean, given the covariates.
    """
    used = signs != 0
    by_arm = signs[used] * np.reshape(relative_propensity, (-1, 1)) / probability[:, used]
    riesz = (by_arm * observed[:, used]).sum(axis=1)
    # nu^2 = E[2 m(alpha) - alpha^2] has no first-order error from the learned weights. But it falls
    # by their squared error, which would make a poor learner look robust. So it is kept at least
    # halfway from its least possible value to the one that the learned probabilities imply.
    implied = membership * (by_arm @ signs[used])
    least = np.sum(1 / (weights @ probability[:, used]))
    forms = [2 * implied - riesz**2, (implied + least) / 2]
    return Stage(residuals**2, max(forms, key=lambda form: weights @ form), membership)
