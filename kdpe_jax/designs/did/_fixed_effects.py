"""Two-way fixed effects: least squares on indicators of the unit, the period and the treatment.

Cross-sections have the cohort and the covariates in place of the unit. With staggered adoption and
effects that vary, it gives some cells negative weights (Goodman-Bacon, 2021).
"""

import numpy as np

from ._data import Adoptions, Cell


def fixed_effects(
    data: Adoptions, cells: list[Cell], *, by_event: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's effect under the model, and the subjects' parts of those errors.

    The treatment has one indicator and its anticipation another, or each event time has one. An
    effect that the model cannot tell from the fixed effects is NaN.
    """
    treatment = _treatment_terms(data, by_event)
    seen = ~np.isnan(data.outcomes)
    outcomes = np.nan_to_num(data.outcomes)
    periods = range(len(data.periods))
    others = np.zeros((data.rows, 0))
    if not data.is_panel:
        cohorts = np.eye(len(data.levels))[data.treatment]
        others = np.hstack([cohorts, data.covariates.standardised(data.weights)])

    def row_at(period: int) -> np.ndarray:
        """By subject: the regressors, and then the outcome."""
        of_period = np.broadcast_to(np.eye(len(periods))[period], seen.shape)
        parts = [treatment[data.treatment, period], of_period, others, outcomes[:, [period]]]
        return np.hstack(parts) * seen[:, [period]]

    means = 0.0
    if data.is_panel:
        means = sum(map(row_at, periods)) / seen.sum(axis=1, keepdims=True)

    def within(period: int) -> np.ndarray:
        return row_at(period) - means * seen[:, [period]]

    products = np.sum([rows.T * data.weights @ rows for rows in map(within, periods)], axis=0)
    gram = products[:-1, :-1]
    solver = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    coefficients = solver @ products[:-1, -1]
    scores = np.zeros((data.rows, len(gram)))
    for rows in map(within, periods):
        residuals = rows[:, -1] - rows[:, :-1] @ coefficients
        scores += (data.weights * residuals)[:, None] * rows[:, :-1]

    contrasts = np.zeros((len(cells), len(gram)))
    for contrast, cell in zip(contrasts, cells, strict=True):
        own = treatment[cell.cohort]
        contrast[: own.shape[1]] = own[cell.period] - own[cell.base]
    is_identified = np.isclose(contrasts @ solver @ gram, contrasts, atol=1e-6).all(axis=1)
    effects = np.where(is_identified, contrasts @ coefficients, np.nan)
    return effects, contrasts @ solver @ scores.T


def _treatment_terms(data: Adoptions, by_event: bool) -> np.ndarray:
    """Cohorts by periods by indicators. The never treated have none."""
    events = np.round(data.times - data.adoptions[:, None], 6)
    if not by_event:
        is_anticipated = (events >= -data.anticipation) & (events < 0)
        return 1.0 * np.stack([events >= 0, is_anticipated], axis=-1)
    return 1.0 * (events[..., None] == np.unique(events[np.isfinite(events)]))
