"""`bandwidth="tune"` inside a compiled study: the loss, steps and guard of `_tuning`, in pure JAX.

Only the search for a start differs. A fit's looks for patterns in the residuals, which takes shapes
that vary. This one tries each covariate narrow in turn, and then all of them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._defaults import Defaults
from .._support import evenly, kish
from ..flow import Regression, ScoreBelow
from ..inference import KernelWeights
from ..tables import Frame
from ._bandwidth import TableKernel
from ._tuning import Loss, first_starts, held_out, is_gain, narrow_on, tunable, unpacked


class TunedKernel(NamedTuple):
    """The start's bandwidths and weights, unless others `improved` on them."""

    bandwidth: Array
    weights: KernelWeights
    improved: Array


class _Search(NamedTuple):
    position: Array
    moments: Any
    best: Array
    least: Array


def tuned_in_batch(
    regressions: Mapping[str, Regression],
    frames: list[Frame],
    names: list[str],
    *,
    count: Any,
    weights: KernelWeights,
    stop: Any,
    exact: bool,
    defaults: Defaults,
) -> TunedKernel:
    """The `regressions`, each on its frame, have a row a subject and all of their weights at 1.

    Their first `count` subjects are real, and `names` are the covariates.
    """
    width = max(frame.covariates.matrix().shape[1] for frame in frames)
    losses = []
    for k, regression in tunable(regressions, defaults):
        shares: Any = regression.subject_weights
        rows = len(shares)
        points = frames[k].covariates.standardised(frames[k].masses(shares))
        held = held_out(
            regression,
            records=np.arange(rows),
            points=jnp.pad(points[:rows], ((0, 0), (0, width - points.shape[1]))),
            landmarks=(evenly(defaults.tuning_landmarks) * jnp.asarray(count)).astype(int),
            halves=(2 * evenly(rows)).astype(int),
            weights=shares,
        )
        kernel = TableKernel(frames[k].covariates, names, width=width)
        rule = stop if isinstance(stop, ScoreBelow) else ScoreBelow()
        losses.append(Loss(held, kernel, weights.as_arrays(), rule, exact))
    records = jnp.maximum(sum(loss.share_of_subjects for loss in losses), 1)

    def objective(position: Array) -> tuple[Array, Array]:
        each = [_summed(alike, position) for alike in _by_shape(losses)]
        value, gradient = (sum(parts) / records for parts in zip(*each, strict=True))
        return value, gradient

    bandwidth = np.full(len(names), defaults.bandwidth)
    choices = np.unique(np.vstack([np.eye(len(names)), np.ones(len(names))]) > 0, axis=0)
    marks, screened = first_starts(bandwidth, list(map(narrow_on, choices)), weights)
    starts = jnp.log(jnp.array([*marks, *screened]))
    adam = optax.adam(defaults.tuning_rate)

    def step(last: _Search, k: Array) -> tuple[_Search, Array]:
        """The starts are tried first, and Adam sets out from the best of those screened."""
        position = jnp.where(k == len(starts), last.best, last.position)
        position = jnp.where(k < len(starts), starts[k], position)
        value, gradient = objective(position)
        is_best = (k >= len(marks)) & (value < last.least)
        best = jnp.where(is_best, position, last.best)
        update, moments = adam.update(gradient, last.moments)
        descends = (k >= len(starts)) & jnp.isfinite(value + gradient.sum())
        search = _Search(
            position=jnp.where(descends, position + jnp.asarray(update), (position + best) / 2),
            moments=jax.tree.map(lambda a, b: jnp.where(descends, a, b), moments, last.moments),
            best=best,
            least=jnp.where(is_best, value, last.least),
        )
        return search, value

    first = _Search(starts[0], adam.init(starts[0]), best=starts[0], least=jnp.array(jnp.inf))
    end, values = jax.lax.scan(step, first, jnp.arange(len(starts) + defaults.tuning_steps))
    units = kish(losses[0].regression.fields["subject_weights"])
    gain = jnp.nanmin(values[: len(marks)]) - end.least
    improved = is_gain(gain, numbers=starts.shape[1], units=units, defaults=defaults)
    chosen = jnp.where(improved, jnp.exp(end.best), jnp.asarray(marks[0]))
    return TunedKernel(*unpacked(chosen, weights.as_arrays()), improved)


def _by_shape(losses: list[Loss]) -> list[list[Loss]]:
    groups: dict[Any, list[Loss]] = {}
    for loss in losses:
        groups.setdefault(tuple(map(np.shape, jax.tree.leaves(loss))), []).append(loss)
    return list(groups.values())


def _summed(losses: list[Loss], position: Array) -> tuple[Array, Array]:
    """The value and gradient of losses of one shape, in a loop that is compiled once."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *eqx.filter(losses, eqx.is_array))

    def one(arrays: Loss) -> tuple[Array, Array]:
        loss = eqx.combine(arrays, losses[0])
        return jax.value_and_grad(lambda logs: loss(jnp.exp(logs)))(position)

    values, gradients = jax.lax.map(one, stacked)
    return values.sum(), gradients.sum(axis=0)
