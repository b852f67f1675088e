"""The kernel that `fit` uses, from its `kernel` and `bandwidth` arguments."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..flow import AbstractRule, Gaussian, Sample
from ..inference import HeldOutLikelihood, Tuning, tune
from ..inference._debias import BANDWIDTH
from ._arrays import make_initial, make_sample, pad
from ._crossfit import assign_folds
from ._data import Data
from ._predictions import Predictions

_TUNING_ROWS = 16_384


class TableKernel(eqx.Module):
    """Makes the default kernel from one bandwidth a covariate."""

    owners: np.ndarray
    scale: np.ndarray

    def __init__(self, data: Data) -> None:
        self.owners, scale = data.covariates.bandwidth_map()
        self.scale = np.asarray(scale)

    def __call__(self, sample: Sample, bandwidth: Array | np.ndarray) -> Gaussian:
        return Gaussian(bandwidth[self.owners] * self.scale)


def check_bandwidth(bandwidth: Any, data: Data) -> np.ndarray:
    """One bandwidth a covariate. Tuning starts from the default."""
    sources = data.covariates.sources
    if bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "tune"):
        bandwidth = BANDWIDTH
    if isinstance(bandwidth, Mapping | pd.Series):
        named = {str(name): value for name, value in bandwidth.items()}
        if unknown := [name for name in named if name not in sources]:
            raise ValueError(f"bandwidth names {unknown}, but the covariates are {sources}.")
        bandwidth = [named.get(name, BANDWIDTH) for name in sources] or BANDWIDTH
    try:
        values = np.asarray(bandwidth, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(sources),)) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f'bandwidth must be "tune", a positive number, or one for each of the {len(sources)} '
            f"covariates; got {bandwidth!r}."
        )
    return np.broadcast_to(values, max(len(sources), 1)).copy()


def tune_bandwidth(
    data: Data,
    predictions: Predictions,
    start: np.ndarray,
    stop: AbstractRule,
    rng: np.random.Generator,
    progress: bool,
) -> Tuning:
    """Tune one bandwidth a covariate, on a random part of a large table."""
    coordinates, kernel = data.covariates.standardised(data.weights), TableKernel(data)
    halves = assign_folds(data.treatment, data.units, 2, rng)
    if data.rows > _TUNING_ROWS:
        rows = rng.choice(data.rows, _TUNING_ROWS, replace=False)
        coordinates, halves = coordinates[rows], halves[rows]
        data = dataclasses.replace(
            data,
            treatment=data.treatment[rows],
            outcome=data.outcome[rows],
            weights=data.weights[rows],
        )
        predictions = Predictions(predictions.outcome[rows], predictions.propensity[rows], None, {})
    sample = make_sample(data, coordinates)
    initial = make_initial(data, sample, predictions, shape=False)
    loss = HeldOutLikelihood(initial, sample, halves=pad(halves), kernel=kernel, stop=stop)
    return tune(loss, jnp.asarray(start), progress=progress)
