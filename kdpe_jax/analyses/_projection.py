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
from ..estimation import CrossFitEstimator, Estimate, covariance_of, failures, pool
from ..inference import Estimand, Flows, run_flows, whitening
from ..tables import Column, NotEstimable, Subjects, require_within

_MOST_TERMS = 24
_FEW_ROWS = 10


class Basis(NamedTuple):
    """A constant, then these `columns`. The `values` have the columns less their `centres`."""

    columns: list[Column]
    centres: np.ndarray
    values: np.ndarray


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


def _thin_terms(data: Subjects, terms: Basis, arm: int) -> list[str]:
    rows = (data.treatment == arm) & data.observed & (data.weights > 0)
    basis = terms.values[rows]
    where = f"level {data.levels[arm]!r} of {data.arm_name!r}"
    names = list(dict.fromkeys(column.source for column in terms.columns))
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
    warnings = [*effect.warnings, *(text for arm in arms for text in _thin_terms(data, terms, arm))]
    values = []
    within = []
    converged = effect.converged
    for repeat in repeats:
        value, influence, flows = _coefficients(repeat, parts, terms.values)
        values.append(value)
        within.append(covariance_of(influence, np.zeros((len(value), 1)), data))
        warnings += failures(flows)
        converged &= flows.all_converged()
    value, covariance = pool(np.array(values), within)
    return dataclasses.replace(
        effect,
        value=value,
        covariance=covariance,
        converged=converged,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _coefficients(
    repeat: CrossFitEstimator, parts: Sequence[Estimand], basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Flows]:
    """Also their influence terms, as coefficients by subjects, and the flows behind them."""
    design = repeat.design.of_effects()
    rows = repeat.data.rows
    problem = design.problem()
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
    return value, influence, flows
