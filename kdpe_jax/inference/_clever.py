"""The features that a flow takes from the other factors' learners, which make it doubly robust.

An estimate's bias is the product of two leftovers: the part of its learner's error that the
flow's features miss, and the part of its inverse-probability weight that they miss. So the
outcome's flow gets that weight, and the propensity's flow gets the predicted effects.

Saved fits hold coefficients of these features. A change to a formula, or to their order, needs a
new format version that still computes the old ones.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..flow import Density, FeatureBlocks, Outcome, Sample, arm_contrasts, compiled_quickly

# Added to a probability over its mean, before the logarithm is taken.
_LOG_FLOOR = 0.02


class KernelWeights(NamedTuple):
    """The weights of the parts that add up to the outcome's kernel.

    The flow solves a part of large weight at once, and one of small weight only as far as the
    residuals demand. The log odds remove most confounding at little cost in variance. The
    inverse probabilities remove the rest, but are noisy under poor overlap.
    """

    constant: ArrayLike = 1.0
    covariates: ArrayLike = 0.16
    log_odds: ArrayLike = 0.25
    inverse_probability: ArrayLike = 0.015

    def as_arrays(self) -> "KernelWeights":
        """Arrays, unlike floats, do not cause a new compilation when they change."""
        return KernelWeights(
            *(w if isinstance(w, jax.Array) else np.asarray(w, float) for w in self)
        )


def read_weights(given: object) -> KernelWeights:
    """The defaults, with any `given` in their place."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not set(given) <= set(KernelWeights._fields):
        raise ValueError(
            f"kernel_weights must map some of {list(KernelWeights._fields)} to numbers; got "
            f"{given!r}."
        )
    weights = KernelWeights(**given)
    known = {k: v for k, v in weights._asdict().items() if not isinstance(v, jax.core.Tracer)}
    for name, value in known.items():
        number = np.asarray(value)
        if number.ndim or number.dtype.kind not in "iuf" or not 0 <= number < np.inf:
            raise ValueError(f"kernel_weights[{name!r}] must be 0 or more; got {value!r}.")
    if len(known) == len(weights) and not any(known.values()):
        raise ValueError("kernel_weights are all 0, so the flow could not move. Raise one.")
    return weights


def factor_features(
    shared: FeatureBlocks, initial: Density, sample: Sample, weights: KernelWeights | None
) -> dict[str, FeatureBlocks]:
    """Each factor's features. With no `weights` they are the covariates' alone, as in 0.1."""
    features: dict[str, FeatureBlocks] = dict.fromkeys(
        ("outcome", "propensity", "missingness"), shared
    )
    if weights is not None:
        for_outcome, scale, for_propensity = _clever(initial, sample, weights.as_arrays())
        features["outcome"] = shared.with_clever(for_outcome, scale)
        features["propensity"] = shared.with_clever(for_propensity, 1.0)
    return features


@compiled_quickly
def _clever(initial: Density, sample: Sample, weights: KernelWeights) -> tuple[Array, Array, Array]:
    return *outcome_features(initial, sample, weights), _effect_features(initial, sample)


def outcome_features(
    initial: Density, sample: Sample, weights: KernelWeights
) -> tuple[Float[Array, "rows arms learned"], Float[Array, ""]]:
    """Each arm's learned features, the constant first, and the scale of the covariates'."""

    mean = functools.partial(_mean, sample.weights)
    log = functools.partial(log_feature, sample.weights)
    inverse = functools.partial(inverse_feature, sample.weights, sample.size)
    treated = initial.propensity
    others = 1 - initial.propensity
    logs = [log(treated) - log(others)]
    if initial.observed is not None:
        logs.append(log(initial.observed))
    # These carry an arm's observed rows to those who received each level, as the ATT does, and a
    # mixture of them carries it to everyone. Each is relative to its level's share, so that a rare
    # level's is solved as soon as any. The last lets the correction bend at both ends of the odds.
    carried = (
        inverse(Outcome().observation_probability(initial))[..., None]
        * (treated / mean(treated) / 2)[:, None]
    )
    inverses = jnp.concatenate([carried, inverse(others)[..., None]], axis=-1)
    logs = jnp.stack(logs, axis=-1)
    parts = [
        weight_root(weights.constant) * jnp.ones_like(treated)[..., None],
        weight_root(weights.log_odds) * (logs - mean(logs)),
        weight_root(weights.inverse_probability) * (inverses - mean(inverses)),
    ]
    return jnp.concatenate(parts, axis=-1), weight_root(weights.covariates)


def _mean(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights, values, axes=1)[None]


def log_feature(weights: Array, probability: Array) -> Array:
    """Of a probability in each row, relative to its mean under the rows' `weights`."""
    return jnp.log(probability / _mean(weights, probability) + _LOG_FLOOR)


def inverse_feature(weights: Array, size: Array, probability: Array) -> Array:
    """One over a probability, with mean 1.

    The floor tames a small sample's weights. It falls faster than the standard error, so it
    leaves no bias in a large one.
    """
    share = _mean(weights, probability)
    values = 1 / (probability / share + 50 / (size * share) ** 0.75)
    return values / _mean(weights, values)


def weight_root(weight: ArrayLike) -> Array:
    """A part that is switched off has no gradient, where the root's own would be infinite."""
    on = jnp.asarray(weight) > 0
    return jnp.where(on, jnp.sqrt(jnp.where(on, weight, 1)), 0)


def _effect_features(initial: Density, sample: Sample) -> Float[Array, "rows 1 learned"]:
    """A constant, the mean prediction and the predicted effects, each of variance under 1/4."""
    predicted = initial.outcome_mean
    arms = initial.propensity.shape[1]
    residual = sample.outcome - predicted[jnp.arange(len(predicted)), sample.treatment]
    noise = jnp.average(residual**2, weights=sample.weights * sample.observed)
    predicted = predicted - (sample.weights @ predicted)[None]
    parts = [jnp.ones((len(predicted), 1))]
    for part in (predicted.mean(axis=1, keepdims=True), predicted @ arm_contrasts(arms)):
        variance = (sample.weights @ part**2).mean()
        parts.append(part / jnp.sqrt(4 * jnp.maximum(noise + variance, 1e-300)))
    return jnp.concatenate(parts, axis=1)[:, None]
