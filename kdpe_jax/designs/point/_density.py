"""From checked data to a padded `Sample` and `Density`, and back to what users see.

Call these inside `computing()`.
"""

import dataclasses

import jax
import numpy as np

from ...estimation import mean_nodes, pad
from ...flow import Density, Sample, compiled_quickly, initial_density
from ...nuisance import Predictions
from ...tables import MOST_ROWS_ON_A_GRID, Outcomes, require_within
from ._outcome_law import outcome_law

_initial_density = compiled_quickly(initial_density)


def make_sample(data: Outcomes, covariates: np.ndarray | None = None) -> Sample:
    """Without `covariates` the sample has none, as suits flows whose features are made."""
    covariates = np.zeros((data.rows, 0)) if covariates is None else covariates
    arrays = pad(covariates), pad(data.treatment), pad(data.outcome)
    return _sample(*arrays, weights=pad(data.weights, zeros=True))


@compiled_quickly
def _sample(*arrays: np.ndarray, weights: np.ndarray) -> Sample:
    return Sample(*arrays, weights=weights)


def require_grid_fits(data: Outcomes) -> None:
    remedy = (
        "That is for quantiles, and for your own estimands or stopping rule, with a continuous "
        "outcome. Keep to the built-in means and the default rule, or analyse a random sample."
    )
    require_within(data.rows, MOST_ROWS_ON_A_GRID, "rows", remedy)


def make_initial(data: Outcomes, sample: Sample, predictions: Predictions, shape: bool) -> Density:
    """The density for means or, with `shape`, the one for every other functional."""
    if data.two_values:
        low, high = data.two_values
        share = (predictions["outcome"] - low) / (high - low)
        nodes = np.array([low, high])
        masses = np.stack([1 - share, share], axis=-1)
        return padded_density(sample, predictions, nodes, masses)
    require_grid_fits(data)
    if shape:
        return padded_density(sample, predictions, *outcome_law(data, predictions["outcome"]))
    return _initial_density(
        sample,
        propensity=pad(predictions["propensity"]),
        outcome_mean=pad(predictions["outcome"]),
        nodes=_grid_size(data.rows),
        observed=_observed(predictions),
    )


def mean_law(data: Outcomes, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The outcome's two nodes, their masses, and the link's dispersion."""
    seen = data.observed & (data.weights > 0)
    fitted = mean[seen, data.treatment[seen]]
    nodes, dispersion = mean_nodes(data.outcome[seen], fitted, data.weights[seen], mean)
    share = (mean - nodes[0]) / (nodes[1] - nodes[0])
    return nodes, np.stack([1 - share, share], axis=-1), dispersion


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


def padded_density(
    sample: Sample, predictions: Predictions, nodes: np.ndarray, masses: np.ndarray
) -> Density:
    """The predictions' density, with this law of the outcome."""
    arrays = pad(predictions["propensity"]), pad(masses), nodes, _observed(predictions)
    return Density(sample.covariates, sample.weights, *jax.device_put(arrays))


def _observed(predictions: Predictions) -> np.ndarray | None:
    return pad(predictions["observed"]) if "observed" in predictions.arrays else None


def as_users_see(density: Density, data: Outcomes) -> Density:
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
        levels=data.levels,
        names=tuple(column.name for column in data.covariates.columns),
    )
