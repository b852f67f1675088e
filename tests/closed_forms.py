"""Estimators of discrete tables, as functions of the rows' weights, and their exact errors.

A formula takes weights with any leading axes. A complex step in each weight gives that row's part
of the error, with no rounding and no sampling.
"""

import numpy as np
import pandas as pd
import pytest

from kdpe_jax.estimation import computing

# A flow that runs this far fits every cell of a discrete table.
FINISHED = 1e-18


def mean(weights, values, rows=True):
    """Of the `rows` that have a value."""
    values = np.asarray(values, float)
    rows = np.asarray(rows) & ~np.isnan(values)
    return weights @ np.where(rows, values, 0) / (weights @ rows)


def standardised(weights, values, rows, strata, among=True):
    """Each stratum's mean over the `rows`, averaged over the strata of those `among`."""
    strata = np.asarray(strata)
    return sum(
        mean(weights, strata == one, among) * mean(weights, values, rows & (strata == one))
        for one in np.unique(strata)
    )


def stratified_effect(table, *, treated=1, control=0, among=True):
    def formula(weights):
        one, other = (
            standardised(weights, table["y"], table["a"] == arm, table["g"], among)
            for arm in (treated, control)
        )
        return one - other

    return formula


def parts_of_error(formula, weights):
    weights = np.asarray(weights, float)
    return formula(weights * (1 + 1e-20j * np.eye(len(weights)))).imag * 1e20


def standard_error(parts, clusters=None):
    if clusters is None:
        return np.linalg.norm(parts)
    sums = pd.Series(parts).groupby(np.asarray(clusters)).sum()
    return np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))


def assert_exact(fit, estimand, formula, *, weights=None, clusters=None):
    """The estimate, its standard error and each row's influence are the formula's.

    The library also undoes each row's leverage, which adds 1 / 2m to the error of a cell of m rows.
    """
    found = fit.estimate(estimand)
    influence = fit.influence(estimand).to_numpy()
    weights = np.ones(len(influence)) if weights is None else np.asarray(weights, float)
    parts = parts_of_error(formula, weights)
    se = standard_error(parts, clusters)
    assert found.value == pytest.approx(formula(weights), abs=0.02 * se)
    assert found.se == pytest.approx(se, rel=0.02)
    assert np.linalg.norm(influence / len(influence) - parts) < 0.03 * np.linalg.norm(parts)


def assert_bootstrap_is_linear(fit, estimand, *, clusters=None, refit=False, within=0.3):
    """To first order, a replicate moves by the influence of the rows that it drew.

    Unrelated draws would be off by 1.4 times their size. New folds add noise of their own.
    """
    influence = fit.influence(estimand).to_numpy()
    units = np.arange(len(influence)) if clusters is None else clusters
    parts = np.bincount(units, influence) / len(influence)
    generators = [np.random.default_rng([0, k]) for k in range(10)]
    chosen = (rng.choice(len(parts), len(parts)) for rng in generators)
    expected = np.array([parts[rows].sum() - parts.sum() for rows in chosen])
    with computing():
        terms = fit._repeats[0].evaluate(estimand).terms
    if terms.unsettled is not None:  # No row stands for that, so it is drawn as normal noise.
        (sizes,) = terms.independent
        expected += [sizes @ rng.normal(size=len(sizes)) for rng in generators]
    drawn = fit.bootstrap(estimand, replicates=10, refit=refit, progress=False)
    assert drawn.value == fit.summary(estimand)["value"].item()
    assert np.linalg.norm(drawn.draws - drawn.value - expected) < within * np.linalg.norm(expected)
    assert drawn.se == pytest.approx(expected.std(ddof=1), rel=0.3)
    return drawn
