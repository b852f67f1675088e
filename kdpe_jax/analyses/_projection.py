"""The effect's least-squares projection on some covariates.

With b(X) the terms and tau(X) the conditional effect, it is beta = E[b b']^-1 E[b tau] (Semenova
and Chernozhukov, 2021). For an effect among compliers, whose share at X is pi(X), tau is the
instrument's effect and the Gram matrix is E[pi b b'] (Abadie, 2003).

A coefficient weighs subjects by a function of the covariates, which the fit's own features hold
only roughly. So the regressions flow again, with their clever covariates times each term.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import IntervalWarning, WarningText
from ..estimation import (
    STRONG_F,
    CrossFitEstimator,
    Estimate,
    covariance_of,
    failures,
    pool,
    sum_squares,
)
from ..inference import Estimand, Flows, run_flows, whitening
from ..nuisance import Predictions
from ..problems import Conditional
from ..tables import Column, Covariates, NotEstimable, Subjects, require_within

_MOST_TERMS = 24
_FEW_ROWS = 10
_WEAK = (
    "The instrument is weak at some values of {}, so the effect there is hardly defined and these "
    "intervals are not valid. Merge those levels, or keep to a subgroup where it is strong."
)


class Basis(NamedTuple):
    """A constant, then these `columns`. The `values` have the columns less their `centres`."""

    columns: list[Column]
    centres: np.ndarray
    values: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(column.source for column in self.columns))

    def at(self, covariates: Covariates) -> np.ndarray:
        """The `values` in another imputed table, which may lack a level."""
        own = dict(zip((c.name for c in covariates.columns), covariates.values.T, strict=True))
        found = [own.get(column.name, np.zeros(len(self.values))) for column in self.columns]
        return np.column_stack([self.values[:, 0], np.column_stack(found) - self.centres])


def terms_of(data: Subjects, names: list[str]) -> Basis:
    """A categorical's first level is its reference. Levels that a subgroup lacks are left out."""
    covariates = data.covariates
    counted = data.weights > 0
    kept = []
    for name in names:
        own = [j for j, column in enumerate(covariates.columns) if column.source == name]
        if not (own := [j for j in own if np.ptp(covariates.values[counted, j])]):
            raise NotEstimable(f"{name!r} is the same in every row here. Leave it out.")
        kept += own[covariates.columns[own[0]].kind == "level" :]
    require_within(len(kept), _MOST_TERMS, "terms", "Name fewer covariates, or merge their levels.")
    centres = np.average(covariates.values[:, kept], axis=0, weights=data.weights)
    basis = np.column_stack([np.ones(data.rows), covariates.values[:, kept] - centres])
    return Basis([covariates.columns[j] for j in kept], centres, basis)


def _thin_terms(terms: Basis, rows: np.ndarray, where: str) -> list[str]:
    """Among these `rows`, whose outcomes give one of the means that are compared."""
    basis = terms.values[rows]
    names = terms.names
    if not (root := whitening(basis.T @ basis)).any(axis=0).all():
        raise NotEstimable(
            f"Under {where}, a level of {names} has no outcome, or one of them follows from the "
            "others. Name fewer covariates, or merge their levels."
        )
    # A row that is one of m in its level has a leverage of 1 / m.
    leverage = np.sum((basis @ root) ** 2, axis=1)
    if np.sum(leverage[leverage > 1 / _FEW_ROWS]) < 0.99:
        return []
    text = f"Under {where}, a few rows decide a term of {names}, so its interval is rough."
    return [WarningText(text, IntervalWarning)]


def projected(
    repeats: Sequence[CrossFitEstimator], parts: Sequence[Estimand], effect: Estimate, terms: Basis
) -> Estimate:
    """The coefficients of the `terms`, for an average `effect` with these `linear_parts`."""
    data = repeats[0].data
    # A policy or a dose is no arm, and draws on all of them.
    compared = [k for k, v in enumerate(data.levels) if v in (effect._entries[0].levels or ())]
    arms = compared if len(compared) == 2 else np.unique(data.treatment[data.weights > 0])
    warnings = list(effect.warnings)
    for arm in arms:
        rows = (data.treatment == arm) & data.observed & (data.weights > 0)
        warnings += _thin_terms(terms, rows, f"level {data.levels[arm]!r} of {data.arm_name!r}")
    is_rough = len(warnings) > len(effect.warnings)
    values = []
    within = []
    converged = effect.converged
    for repeat in repeats:
        basis = terms.at(repeat.data.covariates)
        found, *rivals = (
            _coefficients(repeat, start, parts, basis)
            for start in (repeat.predictions, *repeat.predictions.rivals)
        )
        unsettled = np.reshape([one.value - found.value for one in rivals], (-1, len(found.value)))
        values.append(found.value)
        within.append(covariance_of(found.influence, unsettled.T, repeat.data))
        for rows in found.supports:
            thin = _thin_terms(terms, rows & (data.weights > 0), "one of the two things compared")
            warnings += [] if is_rough else thin
        if found.least_f < STRONG_F:
            warnings.append(WarningText(_WEAK.format(terms.names), IntervalWarning))
        for one in (found, *rivals):
            warnings += failures(one.flows)
            converged &= one.flows.all_converged()
    return dataclasses.replace(
        pool(repeats, np.array(values), within).into(effect),
        converged=converged,
        warnings=tuple(dict.fromkeys(warnings)),
    )


class _Coefficients(NamedTuple):
    """On one repeat.

    Attributes:
        influence: Coefficients by subjects.
        supports: As in `Conditional`.
        least_f: Of a quotient's denominator, along the terms' weakest direction.
    """

    value: np.ndarray
    influence: np.ndarray
    flows: Flows
    supports: Sequence[np.ndarray]
    least_f: float


def _coefficients(
    repeat: CrossFitEstimator, start: Predictions, parts: Sequence[Estimand], basis: np.ndarray
) -> _Coefficients:
    design = repeat.design.of_effects()
    rows = repeat.data.rows
    problem = design.problem(predictions=start)
    model = problem.model
    gradients = [design.read(part, model.plug_in()).gradient for part in parts]
    needed = [name for one in gradients for name in model.regressions_for(one) or ()]
    weights = np.asarray(model.weights)[:rows]
    root = whitening(basis.T * weights @ basis)
    whitened = basis @ root
    flows = run_flows(
        problem.restricted(needed).interacted(whitened).regressions,
        repeat.recipe.options,
        defaults=model.defaults,
        residuals=repeat.residuals,
        aligned=repeat.recipe.compact,
    )

    effect, *share = (model.conditional(flows, gradient) for gradient in gradients)
    masses = effect.masses[:rows]
    effects = effect.effects[:rows]
    shares = share[0].effects[:rows] if share else 1.0
    # Each coefficient is a mean of the effects, with these loadings.
    loadings = root @ np.linalg.solve(whitened.T * (masses * shares) @ whitened, whitened.T)
    value = loadings @ (masses * effects)
    fitted = basis @ value
    influence = loadings * masses * (effects - shares * fitted)
    for row, own in zip(influence, loadings, strict=True):
        of_covariates = row.copy()
        row += effect.influence(own, of_covariates)[:rows]
        if share:
            row -= share[0].influence(own * fitted, 0 * of_covariates)[:rows]
    least_f = _least_f(share[0], whitened, repeat.data) if share else np.inf
    return _Coefficients(value, influence, flows, effect.supports, least_f)


def _least_f(share: Conditional, whitened: np.ndarray, data: Subjects) -> float:
    """The Gram matrix's least eigenvalue is a first stage, weighted by the square of that
    direction. This is its squared t statistic, or 0 if it is not of the whole first stage's sign.
    """
    masses = share.masses[: data.rows]
    shares = share.effects[: data.rows] * np.sign(masses @ share.effects[: data.rows])
    eigenvalues, directions = np.linalg.eigh(whitened.T * (masses * shares) @ whitened)
    loadings = (whitened @ directions[:, 0]) ** 2
    of_regressions = share.influence(loadings, np.zeros(data.rows))[: data.rows]
    variance = sum_squares(of_regressions[None], data).item()
    return float(max(eigenvalues[0], 0) ** 2 / (variance + 1e-300))
