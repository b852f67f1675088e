"""From checked data to a padded `Sample` and `Density`, and back to what users see.

Call these inside `computing()`.
"""

import dataclasses

import jax
import numpy as np

from ..._defaults import Defaults
from ...flow import Density, Sample, compiled_quickly, initial_density
from ...inference import Estimand
from ...models import TwoPointSupport
from ...nuisance import Predictions
from ...problems import pad
from ...tables import MOST_ROWS_ON_A_GRID, Outcomes, require_within
from ._outcome_law import other_shape, outcome_law

_initial_density = compiled_quickly(initial_density)


def make_sample(data: Outcomes) -> Sample:
    """It has no covariates, as suits flows whose features are made."""
    covariates = pad(np.zeros((data.rows, 0)))
    weights = pad(data.weights, zeros=True)
    return _sample(covariates, pad(data.treatment), pad(data.outcome), weights=weights)


@compiled_quickly
def _sample(*arrays: np.ndarray, weights: np.ndarray) -> Sample:
    return Sample(*arrays, weights=weights)


def require_grid_fits(data: Outcomes) -> None:
    remedy = (
        "That is for quantiles, and for your own estimands or stopping rule, with a continuous "
        "outcome. Keep to the built-in means and the default rule, or analyse a random sample."
    )
    require_within(data.rows, MOST_ROWS_ON_A_GRID, "rows", remedy)


def on_two_points(
    data: Outcomes, sample: Sample, predictions: Predictions, defaults: Defaults
) -> tuple[Density, float]:
    """The density for functions of means, and its outcome's dispersion."""
    mean = predictions["outcome"]
    seen = data.observed & (data.weights > 0)
    support = TwoPointSupport.of(
        data.two_values,
        seen=seen,
        outcome=data.outcome,
        fitted=mean[np.arange(data.rows), data.treatment],
        weights=data.weights,
        predictions=mean,
        defaults=defaults,
    )
    density = _padded_density(sample, predictions, support.nodes, support.masses(mean))
    return density, support.dispersion


def on_a_grid(data: Outcomes, sample: Sample, predictions: Predictions) -> Density:
    """The same with normal laws, for a stopping rule that may look at them."""
    require_grid_fits(data)
    return _initial_density(
        sample,
        propensity=pad(predictions["propensity"]),
        outcome_mean=pad(predictions["outcome"]),
        nodes=_grid_size(data.rows),
        observed=_observed(predictions),
    )


def with_shape(data: Outcomes, sample: Sample, predictions: Predictions) -> Density:
    """The density for every other function of a continuous outcome's law."""
    require_grid_fits(data)
    nodes, masses = outcome_law(data, predictions["outcome"])
    return _padded_density(sample, predictions, nodes, masses)


def as_normal(density: Density, sample: Sample) -> Density:
    """The density with a normal law on a grid about each of the outcome's means."""
    return _initial_density(
        sample,
        propensity=density.propensity,
        outcome_mean=np.asarray(density.outcome) @ np.asarray(density.outcome_nodes),
        nodes=_grid_size(len(density.weights)),
        observed=density.observed,
    )


def _grid_size(rows: int) -> int:
    """Means do not depend on the number of nodes, so a large table saves memory with few."""
    return 32 if rows <= 20_000 else 16


def _padded_density(
    sample: Sample, predictions: Predictions, nodes: np.ndarray, masses: np.ndarray
) -> Density:
    """The predictions' density, with this law of the outcome."""
    return Density(
        covariates=sample.covariates,
        weights=sample.weights,
        propensity=jax.device_put(pad(predictions["propensity"])),
        outcome=jax.device_put(pad(masses)),
        outcome_nodes=jax.device_put(nodes),
        observed=jax.device_put(_observed(predictions)),
    )


def _observed(predictions: Predictions) -> np.ndarray | None:
    return pad(predictions["observed"]) if "observed" in predictions.arrays else None


def as_users_see(density: Density, data: Outcomes, tied_values: np.ndarray | None) -> Density:
    """The density without its padding, and with the table's own columns and labels."""
    rows = data.rows
    observed = density.observed
    return dataclasses.replace(
        density,
        covariates=data.covariates.values,
        weights=density.weights[:rows],
        propensity=density.propensity[:rows],
        outcome=density.outcome[:rows],
        observed=None if observed is None else observed[:rows],
        _tied_values=tied_values,
        levels=data.levels,
        names=tuple(column.name for column in data.covariates.columns),
    )


def changes_with_shape(data: Outcomes, estimand: Estimand, normal: Density, used: Density) -> bool:
    """A function of means has the same value under any law with those means.

    It will be taken from the density `used`, whose two nodes may lie past a cap or a threshold
    that the `normal` one never reaches. So that one is tried too.
    """
    ends = np.asarray(normal.outcome_nodes)[[0, -1]]
    nodes, masses = other_shape(data, np.asarray(normal.outcome_mean), ends)
    other = dataclasses.replace(normal, outcome=masses, outcome_nodes=nodes)
    value = np.asarray(estimand(jax.device_put(normal)), float)

    def differs(density: Density, share: float) -> bool:
        found = np.asarray(estimand(jax.device_put(density)), float)
        least = 1e-3 * share * np.abs(value).max()
        return found.shape != value.shape or not np.allclose(found, value, share, least)

    # The normal grid has the means of `used` only to about 1e-12 of a standard deviation.
    return not np.isfinite(value).all() or differs(other, 1e-9) or differs(used, 1e-7)
