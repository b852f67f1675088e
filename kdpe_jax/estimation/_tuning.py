"""`bandwidth="tune"`: each covariate's bandwidth and the kernel's weights, by gradient.

The loss is the sum of `held_out_loss` over a problem's regressions, so it serves every design.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._defaults import Defaults
from .._support import array_module, kish, on_host, with_entries
from ..flow import Regression, ScoreBelow
from ..inference import (
    CleverCovariates,
    HeldOutRegression,
    KernelWeights,
    descend,
    held_out_loss,
    value_and_gradient,
    with_responses,
)
from ..nuisance import assign_folds
from ..problems import pad, padded_weights
from ..tables import Frame
from ._bandwidth import TableKernel
from ._design import AbstractDesign
from ._patterns import Patterns, weight_error

# The tuned weights: all but the constant's, which sets their unit.
_WEIGHTS = len(KernelWeights._fields) - 1
# A bandwidth at which a covariate hardly matters.
_WIDE = 6.0


class Tuned(NamedTuple):
    """`history` has a row for each kernel tried: its loss, its bandwidths, then its weights."""

    bandwidth: np.ndarray
    weights: KernelWeights
    history: np.ndarray
    improved: bool


class Loss(eqx.Module):
    """One regression's, as a function of one vector: the bandwidths, then the tuned weights."""

    regression: HeldOutRegression
    kernel: TableKernel
    start: KernelWeights
    stop: ScoreBelow
    exact: bool = eqx.field(static=True)

    def __call__(self, values: Array) -> Array:
        bandwidth, weights = unpacked(values, self.start)
        kernel = self.kernel(bandwidth)
        return held_out_loss(self.regression, kernel, weights, self.stop, exact=self.exact)

    @property
    def share_of_subjects(self) -> Any:
        fields = self.regression.fields
        return on_host(fields["subject_weights"]) @ on_host(fields["at_risk"])


def unpacked(values: Array, start: KernelWeights) -> tuple[Array, KernelWeights]:
    # The clever covariates guard against a bias that is too small for the likelihood to notice, so
    # their weights may only grow. A part that the user switched off stays off.
    initial = jnp.asarray(start[1:])
    is_clever = jnp.arange(_WEIGHTS) > 0
    weights = jnp.where(is_clever & (values[-_WEIGHTS:] < initial), initial, values[-_WEIGHTS:])
    weights = jnp.where(initial > 0, weights, 0)
    return values[:-_WEIGHTS], KernelWeights(start.constant, *weights)


@eqx.filter_jit
def _each_unpacked(tried: np.ndarray, start: KernelWeights) -> tuple[Array, KernelWeights]:
    return jax.vmap(unpacked, in_axes=(0, None))(jnp.asarray(tried), start)


def tune_kernel(
    design: AbstractDesign,
    bandwidth: np.ndarray,
    *,
    exact: bool,
    rng: np.random.Generator,
    progress: bool,
) -> Tuned:
    """Improve on `bandwidth` and the design's kernel weights, unless the gain could be chance."""
    recipe = design.recipe
    defaults = recipe.defaults
    weights = recipe.kernel.weights
    assert weights is not None
    tuned = list(_tunable(design))
    losses, units = _losses(design, tuned, weights, rng, exact=exact)
    # Regressions may share their records, so the loss is a mean over a subject's.
    records = max(sum(loss.share_of_subjects for loss in losses), 1)

    def objective(position: Any) -> tuple[Any, Any]:
        each = jax.device_get([value_and_gradient(loss, np.asarray(position)) for loss in losses])
        value, gradient = (np.sum(parts, axis=0) / records for parts in zip(*each, strict=True))
        return value, gradient

    marks, screened = first_starts(bandwidth, _screened(design, tuned), weights)
    starts = marks + screened
    at_starts = np.array([objective(np.log(start))[0] for start in starts])
    if not np.isfinite(at_starts[0]):
        raise ValueError("The flow is not finite on half of the rows, so it cannot be tuned.")
    usable = [k for k in range(len(marks), len(starts)) if np.isfinite(at_starts[k])]
    best_start = starts[min(usable, key=at_starts.__getitem__, default=0)]
    path = descend(
        objective,
        np.log(best_start),
        optimizer=optax.adam(defaults.tuning_rate),
        steps=defaults.tuning_steps,
        progress=progress,
    )

    tried = np.vstack([starts, path.bandwidths])
    values = np.append(at_starts, path.losses)
    widths, mixes = jax.device_get(_each_unpacked(tried, weights.as_arrays()))
    history = np.column_stack([values, widths, *mixes])
    gain = np.nanmin(values[: len(marks)]) - np.nanmin(values)
    if not is_gain(gain, numbers=tried.shape[1], units=units, defaults=defaults):
        return Tuned(bandwidth, weights, history, improved=False)
    best = np.nanargmin(values)
    best_weights = KernelWeights(*(float(mix[best]) for mix in mixes))
    return Tuned(widths[best], best_weights, history, improved=True)


def first_starts(
    bandwidth: np.ndarray, screened: list[np.ndarray], weights: KernelWeights
) -> tuple[list[Any], list[Any]]:
    """The marks to beat, and a start for each of the `screened` bandwidths.

    With sound learners the loss is lowest with no covariates at all. That is no finding, so it is a
    mark, along with the kernel as it was.
    """
    xp = array_module(weights)
    parts = xp.maximum(xp.array(weights[1:], float), 1e-12)
    marks = [xp.append(bandwidth, parts), xp.append(bandwidth, parts * np.array([1e-4, 1, 1]))]
    return marks, [xp.append(widths, with_entries(parts, 0, 1.0)) for widths in screened]


def narrow_on(chosen: np.ndarray) -> np.ndarray:
    """Bandwidths under which only the `chosen` covariates matter."""
    return np.where(chosen, np.sqrt(chosen.mean()), _WIDE)


def is_gain(gain: Any, *, numbers: int, units: Any, defaults: Defaults) -> Any:
    """Whether it is useful, and more than setting so many `numbers` would gain by chance."""
    by_chance = defaults.chance_gain * (1 + numbers / 40) / units
    return (gain > by_chance) & (gain > defaults.useful_gain)


def tunable(
    regressions: Mapping[str, Regression], defaults: Defaults
) -> Iterator[tuple[int, Regression]]:
    """Those that the kernel's weights act on, or some of them, evenly spaced, with their positions.

    Any source's initial prediction is in the response.
    """
    listed = list(regressions.values())
    found = [k for k, one in enumerate(listed) if one.records.features.parts is not None]
    chosen = np.linspace(0, len(found) - 1, defaults.tuning_regressions).round().astype(int)
    initial = {name: one.queried.masses for name, one in regressions.items()}
    for k in np.take(found, np.unique(chosen)):
        yield k, with_responses(listed[k], initial, regressions)


def held_out(
    regression: Regression, *, records: np.ndarray, weights: Any, **fields: Any
) -> HeldOutRegression:
    """For subjects with these `weights`. `records` has each one's, or -1."""
    features = regression.records.features

    def taken(values: Any) -> Any:
        return None if values is None else on_host(values)[records]

    return HeldOutRegression(
        clever=CleverCovariates(taken(features.clever), features.parts),
        masses=taken(regression.records.masses),
        fields={
            "values": regression.values,
            "nodes": regression.nodes,
            "group": taken(regression.group),
            "response": taken(regression.response),
            "at_risk": taken(regression.at_risk) & (records >= 0),
            "subject_weights": weights,
            "dispersion": 1.0 * on_host(regression.dispersion),
            "exposure": taken(regression.exposure),
        },
        **fields,
    )


class _Tunable(NamedTuple):
    """A regression, with any source's initial prediction in its response, and its frame.

    `records` has each subject's record, or -1.
    """

    regression: Regression
    frame: Frame
    records: np.ndarray

    def residuals(self) -> np.ndarray:
        """Each subject's initial one, in the response's first feature."""
        one = jax.device_get(self.regression)
        masses = one.records.masses[np.arange(len(one.group)), one.group]
        expected = masses if one.exposure is None else masses * one.exposure
        residuals = (one.response - expected @ one.nodes)[:, 0] * one.at_risk
        return np.where(self.records >= 0, residuals[self.records], 0)


def _tunable(design: AbstractDesign) -> Iterator[_Tunable]:
    frames = design.data.frames()
    unweighted = dataclasses.replace(
        design.recipe.kernel, weights=KernelWeights(1.0, 1.0, 1.0, 1.0)
    )
    problem = design.model(predictions=design.predictions.start).pose(unweighted)
    for k, regression in tunable(problem.regressions, design.recipe.defaults):
        records = np.arange(len(regression.subject_weights))
        if regression.subjects is not None:
            real = np.flatnonzero(regression.at_risk)
            records[:] = -1
            records[np.asarray(regression.subjects)[real]] = real
        yield _Tunable(regression, frames[problem.frames[k]], records)


def _losses(
    design: AbstractDesign,
    tuned: list[_Tunable],
    weights: KernelWeights,
    rng: np.random.Generator,
    *,
    exact: bool,
) -> tuple[list[Loss], float]:
    """On a random part of a large table. Also how many independent units they rest on."""
    data = design.data
    defaults = design.recipe.defaults
    subjects = np.flatnonzero(data.weights > 0)
    if len(subjects) > defaults.tuning_rows:
        subjects = rng.choice(subjects, defaults.tuning_rows, replace=False)
    shuffled = rng.permutation(len(subjects))
    _, units = np.unique(data.units[subjects], return_inverse=True)
    halves = assign_folds((2 * data.treatment + data.observed)[subjects], units, 2, rng)
    stop = design.recipe.options["stop"]
    width = max(one.frame.covariates.matrix().shape[1] for one in tuned)

    losses = []
    for regression, frame, every_record in tuned:
        # Columns of zeros change no distance, and let frames of any width share a program.
        masses = frame.masses(data.weights)
        points = frame.covariates.standardised(masses)[subjects]
        points = np.pad(points, ((0, 0), (0, width - points.shape[1])))
        present = shuffled[masses[subjects[shuffled]] > 0]
        held = held_out(
            regression,
            records=pad(every_record[subjects]),
            points=pad(points),
            landmarks=np.resize(present, defaults.tuning_landmarks),
            halves=pad(halves),
            weights=padded_weights(data.weights[subjects]),
        )
        loss = Loss(
            regression=jax.device_put(held),
            kernel=TableKernel(frame.covariates, data.kernel_columns, width=width),
            start=weights.as_arrays(),
            stop=stop if isinstance(stop, ScoreBelow) else ScoreBelow(),
            exact=exact,
        )
        losses.append(loss)
    return losses, kish(np.bincount(units, data.weights[subjects]))


def _screened(design: AbstractDesign, tuned: list[_Tunable]) -> list[np.ndarray]:
    """Bandwidths that are narrow on the covariates which the residuals follow, wide on the rest.

    A wide kernel cannot see a wavy effect, so the gradient alone may never point to it.
    """
    data = design.data
    searches = []
    for one in tuned:
        masses = one.frame.masses(data.weights)[: data.rows]
        patterns = Patterns(one.frame.covariates, masses)
        searches.append((patterns, patterns.find(one.residuals()[: data.rows])))

    def strongest(count: int | None) -> list[str]:
        return [name for patterns, terms in searches for name in patterns.sources(terms[:count])]

    # The treatment often shows a confounder more clearly than the outcome does.
    probability = design.observation_probability
    of_treatment = [] if probability is None else weight_error(data, probability).covariates
    choices = [of_treatment + strongest(count) for count in (0, 1, 4, None)] + [strongest(None)]
    starts = {}
    for names in filter(None, choices):
        narrow = np.isin(data.kernel_columns, names)
        starts[narrow.tobytes()] = narrow_on(narrow)
    return list(starts.values())
