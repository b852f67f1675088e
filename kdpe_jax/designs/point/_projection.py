"""The effect's least-squares projection on some covariates.

A coefficient weighs rows by a function of the covariates, which the fit's own features hold only
roughly. So each arm's regression flows again, with its weight's features times each term.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._support import IntervalWarning, WarningText
from ...estimation import (
    Estimate,
    Sides,
    TwoPointSupport,
    covariance_of,
    errors_of_sum,
    failures,
    features_of_weights,
    padded_size,
    pool,
)
from ...inference import Flows, KernelWeights, run_flows, whitening
from ...nuisance import observation_probability_of
from ...tables import Column, NotEstimable, Outcomes, require_within
from ._repeat import PointRepeat

_MOST_TERMS = 24
_FEW_ROWS = 10


class Terms(NamedTuple):
    """A constant, then these `columns`. The `basis` has the columns less their `centres`."""

    columns: list[Column]
    centres: np.ndarray
    basis: np.ndarray


def terms_of(data: Outcomes, names: list[str]) -> Terms:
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
    return Terms([covariates.columns[j] for j in kept], centres, basis)


def _thin_terms(data: Outcomes, terms: Terms, arm: int) -> list[str]:
    rows = (data.treatment == arm) & data.observed & (data.weights > 0)
    basis = terms.basis[rows]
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


def _flows(repeat: PointRepeat, arms: list[int], whitened: np.ndarray) -> Flows:
    data = repeat.data
    recipe = repeat.recipe
    regressions = {}
    masses = data.weights / data.weights.sum()
    kernel = recipe.weights or KernelWeights()
    members = [(data.treatment == arm) & data.observed for arm in arms]
    size = padded_size(max(map(np.sum, members)))
    outcome = np.nan_to_num(data.outcome)
    for arm, seen in zip(arms, members, strict=True):
        means = repeat.predictions["outcome"][:, arm]
        weights = np.stack([1 / observation_probability_of(repeat.predictions)[:, arm]] * 2)
        learned = features_of_weights(weights, masses * seen, masses, kernel)[..., None]
        learned = (learned * whitened[None, :, None]).reshape(2, data.rows, -1)
        support = TwoPointSupport.of(
            data.two_values, outcome[seen], means[seen], masses[seen], means
        )
        sides = Sides.of(
            recipe.features["covariates"], np.flatnonzero(seen), size, np.arange(data.rows)
        )
        sides = sides.with_clever(learned, kernel, whitened.shape[1])
        parts = np.stack([means] * 2), outcome, repeat.weights, None, 0 * outcome
        regressions[f"projection (arm {arm + 1})"] = sides.regression(support, *parts)
    return run_flows(regressions, recipe.options, errors=repeat.errors, aligned=recipe.compact)


def projected(repeats: Sequence[PointRepeat], effect: Estimate, terms: Terms) -> Estimate:
    """The coefficients of the `terms`' basis, for the two levels of an average `effect`."""
    data = repeats[0].data
    basis = terms.basis
    arms = [repeats[0].seen.arm(level) for level in effect._entries[0].levels or ()]
    warnings = [*effect.warnings, *(text for arm in arms for text in _thin_terms(data, terms, arm))]
    masses = data.weights / data.weights.sum()
    root = whitening(basis.T * masses @ basis)
    whitened = basis @ root
    loadings = root @ root.T @ basis.T * masses
    values = []
    within = []
    converged = True
    for repeat in repeats:
        flows = _flows(repeat, arms, whitened)
        gap = np.zeros(data.rows)
        errors = np.zeros(loadings.shape)
        for sign, (name, fit) in zip((1, -1), flows.fits.items(), strict=True):
            gap += sign * np.asarray(fit.masses)[: data.rows, 0] @ np.asarray(fit.regression.values)
            errors += sign * np.array([errors_of_sum(flows.fits, name, row) for row in loadings])
        values.append(loadings @ gap)
        errors += loadings * (gap - basis @ values[-1])
        within.append(covariance_of(errors, np.zeros((len(errors), 1)), data))
        warnings = warnings + failures(flows)
        converged = converged and flows.all_converged()
    value, covariance = pool(np.array(values), within)
    return dataclasses.replace(
        effect,
        value=value,
        covariance=covariance,
        converged=converged and effect.converged,
        warnings=tuple(dict.fromkeys(warnings)),
    )
