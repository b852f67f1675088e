"""`bandwidth="tune"`: each covariate's bandwidth and the kernel's weights, by gradient."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...estimation import TableKernel, Tuned, pad
from ...flow import AbstractRule, Density, Sample, ScoreBelow
from ...inference import KernelWeights, descend, held_out_loss, value_and_gradient
from ...nuisance import Predictions, assign_folds, observation_probability_of
from ...tables import Outcomes
from ._density import make_initial, make_sample
from ._patterns import Patterns, covariates_of, weight_error

_ROWS = 16_384
_LANDMARKS = 64
_STEPS = 20
_OPTIMIZER = optax.adam(0.25)
# The log-likelihood that a search gains by chance alone: this much, and as much again for every
# forty numbers that it sets.
_CHANCE_GAIN = 6.0
# A gain a row below this, 1% of the residuals' variance, is not worth leaving the default for.
_USEFUL_GAIN = 0.005


class _Loss(eqx.Module):
    """Of one vector: the bandwidths, then the weights of every part but the constant."""

    initial: Density
    sample: Sample
    kernel: TableKernel
    start: KernelWeights
    landmarks: np.ndarray
    halves: np.ndarray
    stop: ScoreBelow

    def unpack(self, values: Array) -> tuple[Array, KernelWeights]:
        # The learned parts guard against a bias that is too small for the likelihood to notice,
        # so they may only grow. A part that the user switched off stays off.
        start = jnp.asarray(self.start[1:])
        tuned = jnp.where((values[-3:] < start) & (jnp.arange(3) > 0), start, values[-3:])
        tuned = jnp.where(start > 0, tuned, 0)
        return values[:-3], KernelWeights(self.start.constant, *tuned)

    def __call__(self, values: Array) -> Array:
        bandwidth, weights = self.unpack(values)
        kernel = self.kernel(bandwidth)
        rows = {"landmarks": jnp.asarray(self.landmarks), "halves": jnp.asarray(self.halves)}
        return held_out_loss(self.initial, self.sample, kernel, weights, **rows, stop=self.stop)


def tune_kernel(
    data: Outcomes,
    predictions: Predictions,
    bandwidth: np.ndarray,
    weights: KernelWeights,
    stop: AbstractRule,
    rng: np.random.Generator,
    progress: bool,
) -> Tuned:
    """Improve on `bandwidth` and `weights`, or keep them if the gain could be chance."""
    loss, units = _make_loss(data, predictions, weights, stop, rng)
    parts = np.maximum(np.array(weights[1:], float), 1e-12)
    # With sound learners the loss is lowest with no covariates at all. That is no finding, so it
    # is the mark to beat, along with the start.
    starts = [np.append(bandwidth, parts), np.append(bandwidth, parts * [1e-4, 1, 1])]
    starts += [np.append(widths, [1.0, *parts[1:]]) for widths in _screened(data, predictions)]
    losses = [float(value_and_gradient(loss, np.log(start))[0]) for start in starts]
    if not np.isfinite(losses[0]):
        raise ValueError("The flow is not finite on half of the rows, so it cannot be tuned.")
    begin = min(
        (k for k in range(2, len(starts)) if np.isfinite(losses[k])),
        key=losses.__getitem__,
        default=0,
    )
    path = descend(loss, np.log(starts[begin]), _OPTIMIZER, _STEPS, progress)
    tried = np.vstack([starts, path.bandwidths])
    losses = np.append(losses, path.losses)
    gain = np.nanmin(losses[:2]) - np.nanmin(losses)
    improved = bool(gain > max(_CHANCE_GAIN * (1 + tried.shape[1] / 40) / units, _USEFUL_GAIN))
    widths, mixes = jax.device_get(_unpacked(loss, tried))
    history = np.column_stack([losses, widths, *mixes])
    if not improved:
        return Tuned(bandwidth, weights, history, improved)
    best = np.nanargmin(losses)
    return Tuned(widths[best], KernelWeights(*(float(m[best]) for m in mixes)), history, improved)


@eqx.filter_jit
def _unpacked(loss: _Loss, tried: np.ndarray) -> tuple[Array, KernelWeights]:
    return jax.vmap(loss.unpack)(jnp.asarray(tried))


def _make_loss(
    data: Outcomes,
    predictions: Predictions,
    weights: KernelWeights,
    stop: AbstractRule,
    rng: np.random.Generator,
) -> tuple[_Loss, float]:
    """The loss, on a random part of a large table, and how many independent units it rests on."""
    coordinates = data.covariates.standardised(data.weights)
    kernel = TableKernel(data.covariates, data.kernel_columns)
    rows = np.flatnonzero(data.weights > 0)
    rows = rng.choice(rows, _ROWS, replace=False) if len(rows) > _ROWS else rows
    _, units = np.unique(data.units[rows], return_inverse=True)
    data = dataclasses.replace(
        data, treatment=data.treatment[rows], outcome=data.outcome[rows], weights=data.weights[rows]
    )
    predictions = Predictions({name: values[rows] for name, values in predictions.arrays.items()})
    sample = make_sample(data, coordinates[rows])
    loss = _Loss(
        make_initial(data, sample, predictions, shape=False),
        sample,
        kernel,
        KernelWeights(*(np.asarray(weight, float) for weight in weights)),
        np.resize(rng.permutation(len(rows)), _LANDMARKS),
        pad(assign_folds(2 * data.treatment + data.observed, units, 2, rng)),
        stop if isinstance(stop, ScoreBelow) else ScoreBelow(),
    )
    totals = np.bincount(units, data.weights)
    return loss, totals.sum() ** 2 / (totals @ totals)


def _screened(data: Outcomes, predictions: Predictions) -> list[np.ndarray]:
    """Bandwidths that are narrow on the covariates which the residuals follow, wide on the rest.

    A wide kernel cannot see a wavy effect, so the gradient alone may never point to it.
    """
    residual = data.outcome - predictions["outcome"][np.arange(data.rows), data.treatment]
    sources = data.covariates.sources
    terms = Patterns(data).find(np.nan_to_num(residual))
    # The treatment often shows a confounder more clearly than the outcome does.
    treating = weight_error(data, observation_probability_of(predictions)).covariates
    choices = [treating + covariates_of(terms[:count], data) for count in (0, 1, 4, len(terms))]
    choices.append(covariates_of(terms, data))
    starts = {}
    for names in filter(None, choices):
        narrow = np.isin(sources, names)
        starts[narrow.tobytes()] = np.where(narrow, np.sqrt(narrow.sum() / len(sources)), 6.0)
    return list(starts.values())
