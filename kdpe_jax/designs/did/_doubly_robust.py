"""Callaway and Sant'Anna's (2021) estimator of a cell, as in R's did.

It is Sant'Anna and Zhao's (2020) doubly robust one, from a logistic regression and least squares
on main terms. Its influence values count the error in those models' coefficients.
"""

import numpy as np
from scipy.special import expit

from ._data import Adoptions, Cell, Sample
from ._plan import clipped

_NEWTON_STEPS = 25


def doubly_robust(
    data: Adoptions, cell: Cell, *, columns: np.ndarray, clip: float
) -> tuple[float, np.ndarray]:
    """The effect, and each subject's part of its error. `columns` are the main terms."""
    signed = [(1, cell.treated), *((-sign, sample) for sign, sample in cell.untreated)]
    rows = np.any([data.members(sample) for _, sample in signed], axis=0) & (data.weights > 0)
    models = _Models(
        design=np.column_stack([np.ones(rows.sum()), columns[rows]]),
        weights=data.weights[rows],
        treated=data.treatment[rows] == cell.cohort,
        clip=clip,
    )
    value = 0.0
    errors = np.zeros(data.rows)
    for sign, sample in signed:
        mean, own = models.mean_in_treated(data.response(sample)[rows], _is_control(sample, cell))
        value += sign * mean
        errors[rows] += sign * own
    return value, errors


def _is_control(sample: Sample, cell: Cell) -> bool:
    return sample.cohorts == cell.controls


class _Models:
    def __init__(
        self, *, design: np.ndarray, weights: np.ndarray, treated: np.ndarray, clip: float
    ) -> None:
        self.design = design
        self.weights = weights
        self.treated = treated
        coefficients = np.zeros(design.shape[1])
        for _ in range(_NEWTON_STEPS):
            step = self._logistic_errors(expit(design @ coefficients)).sum(axis=0)
            coefficients += step
            if np.abs(step).max() < 1e-10:
                break
        log_odds = (design @ coefficients).clip(-30, 30)
        self.odds = clipped(np.exp(log_odds), clip)
        self.is_unclipped = self.odds == np.exp(log_odds)
        self.in_logistic = self._logistic_errors(expit(log_odds))

    def _solver(self, weights: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(self.design.T * weights @ self.design, rcond=1e-10, hermitian=True)

    def _logistic_errors(self, propensity: np.ndarray) -> np.ndarray:
        """Rows by coefficients. Their sum is Newton's step."""
        solver = self._solver(self.weights * propensity * (1 - propensity))
        return (self.weights * (self.treated - propensity))[:, None] * self.design @ solver

    def mean_in_treated(self, response: np.ndarray, is_control: bool) -> tuple[float, np.ndarray]:
        """E[m(X) | treated] plus the records' mean residual, weighted in controls by the odds."""
        design = self.design
        of_records = self.weights * ~np.isnan(response)
        response = np.nan_to_num(response)
        solver = self._solver(of_records)
        fitted = design @ (solver @ (design.T @ (of_records * response)))
        residuals = response - fitted

        in_treated = self.weights * self.treated / (self.weights @ self.treated)
        in_records = of_records * (self.odds if is_control else 1)
        in_records = in_records / in_records.sum()
        predicted = in_treated @ fitted
        correction = in_records @ residuals
        corrected = in_records * (residuals - correction)
        errors = in_treated * (fitted - predicted) + corrected
        errors += (
            of_records * residuals * (design @ (solver @ ((in_treated - in_records) @ design)))
        )
        if is_control:
            errors += self.in_logistic @ ((corrected * self.is_unclipped) @ design)
        return predicted + correction, errors
