"""From checked data to a padded `Sample` and `Density`, and back to what users see.

Call these inside `computing()`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...estimation import pad
from ...flow import Density, Sample, compiled, initial_density
from ...nuisance import Predictions
from ._data import PointData
from ._outcome_law import outcome_law

_initial_density = compiled(initial_density)


def make_sample(data: PointData, covariates: np.ndarray | None = None) -> Sample:
    """Without `covariates` the sample has none, as suits flows whose features are made."""
    covariates = np.zeros((data.rows, 0)) if covariates is None else covariates
    arrays = pad(covariates), pad(data.treatment), pad(data.outcome)
    return _sample(*arrays, weights=pad(data.weights, zeros=True))


@compiled
def _sample(*arrays: np.ndarray, weights: np.ndarray) -> Sample:
    return Sample(*arrays, weights=weights)


def make_initial(data: PointData, sample: Sample, predictions: Predictions, shape: bool) -> Density:
    """The density for means or, with `shape`, the one for every other functional."""
    if data.two_values:
        low, high = data.two_values
        share = (predictions["outcome"] - low) / (high - low)
        nodes, masses = np.array([low, high]), np.stack([1 - share, share], axis=-1)
    elif shape:
        nodes, masses = outcome_law(data, predictions["outcome"])
    else:
        # Means do not depend on the number of nodes, so a large table saves memory with few.
        return _initial_density(
            sample,
            propensity=pad(predictions["propensity"]),
            outcome_mean=pad(predictions["outcome"]),
            nodes=32 if data.rows <= 20_000 else 16,
            observed=_observed(predictions),
        )
    return padded_density(sample, predictions, nodes, masses)


def padded_density(
    sample: Sample, predictions: Predictions, nodes: np.ndarray, masses: np.ndarray
) -> Density:
    """The predictions' density, with this law of the outcome."""
    arrays = pad(predictions["propensity"]), pad(masses), nodes, _observed(predictions)
    return Density(sample.covariates, sample.weights, *jax.tree.map(jnp.asarray, arrays))


def _observed(predictions: Predictions) -> np.ndarray | None:
    return pad(predictions["observed"]) if "observed" in predictions.arrays else None


def as_users_see(density: Density, data: PointData) -> Density:
    """The density without its padding, and with the table's own columns and labels."""
    rows, observed = data.rows, density.observed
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
