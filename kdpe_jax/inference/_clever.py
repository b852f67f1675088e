"""Clever covariates: the features that a flow takes from the other factors' learners.

An estimate's bias is the product of two remainders: the part of its learner's error that the flow's
features miss, and the part of its Riesz representer that they miss (van der Laan and Rubin, 2006).
So the outcome's flow gets the inverse-probability weight, and the propensity's flow gets the
predicted effects. That makes the estimate doubly robust.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._defaults import Defaults
from .._support import array_module
from ..flow import Density, FeatureBlocks, Outcome, Sample, arm_contrasts, compiled_quickly


class KernelWeights(NamedTuple):
    """The weights of the parts that add up to the outcome's kernel.

    The flow solves a part of large weight at once, and one of small weight only as far as the
    residuals demand. `Defaults` gives the reason for each.
    """

    constant: ArrayLike
    covariates: ArrayLike
    log_odds: ArrayLike
    inverse_probability: ArrayLike

    @classmethod
    def of(cls, defaults: Defaults) -> "KernelWeights":
        return cls(
            constant=defaults.constant_weight,
            covariates=defaults.covariates_weight,
            log_odds=defaults.log_odds_weight,
            inverse_probability=defaults.inverse_probability_weight,
        )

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
    weights = KernelWeights.of(Defaults())._replace(**given)
    known = {k: v for k, v in weights._asdict().items() if not isinstance(v, jax.core.Tracer)}
    for name, value in known.items():
        number = np.asarray(value)
        if number.ndim or number.dtype.kind not in "iuf" or not 0 <= number < np.inf:
            raise ValueError(f"kernel_weights[{name!r}] must be 0 or more; got {value!r}.")
    if len(known) == len(weights) and not any(known.values()):
        raise ValueError("kernel_weights are all 0, so the flow could not move. Raise one.")
    return weights


class CleverCovariates(NamedTuple):
    """Before the kernel's weights. The constant comes first.

    Attributes:
        values: With a last axis of covariates.
        parts: For each, the position in `KernelWeights` of the part that it belongs to.
    """

    values: Any
    parts: Any

    @classmethod
    def of(cls, *, constant: Any, log_odds: Any, inverse_probability: Any) -> "CleverCovariates":
        given = dict(constant=constant, log_odds=log_odds, inverse_probability=inverse_probability)
        parts = [
            cls(values, np.full(values.shape[-1], KernelWeights._fields.index(name)))
            for name, values in given.items()
        ]
        return cls.joined(parts)

    @classmethod
    def joined(cls, several: Sequence["CleverCovariates"]) -> "CleverCovariates":
        xp = array_module(several)
        values = xp.concatenate([one.values for one in several], axis=-1)
        return cls(values, xp.concatenate([one.parts for one in several]))

    def widened(self, count: int) -> "CleverCovariates":
        """With covariates of 0 after its own, if it has fewer than `count`."""
        spare = max(count - len(self.parts), 0)
        zeros = np.zeros((*self.values.shape[:-1], spare))
        return self.joined([self, CleverCovariates(zeros, np.zeros(spare, int))])

    def weighted(self, weights: KernelWeights) -> "WeightedCovariates":
        """A kernel is a product of two features, so each gets the root of its part's weight."""
        xp = array_module(self, weights)
        stacked = xp.asarray(weights, float)
        # A part that is switched off has no gradient, where the root's own would be infinite.
        roots = xp.where(stacked > 0, xp.sqrt(xp.where(stacked > 0, stacked, 1)), 0)
        by_covariate = xp.expand_dims(roots[self.parts], tuple(range(self.values.ndim - 1)))
        return WeightedCovariates(
            clever=self.values * by_covariate,
            scale=xp.asarray(KernelWeights(*roots).covariates),
            parts=xp.asarray(self.parts),
        )


class WeightedCovariates(NamedTuple):
    """The arguments of `FeatureBlocks.with_clever`."""

    clever: Any
    scale: Any
    parts: Any


def factor_features(
    shared: FeatureBlocks,
    initial: Density,
    sample: Sample,
    weights: KernelWeights | None,
    defaults: Defaults,
) -> dict[str, FeatureBlocks]:
    """Each factor's features. With no `weights` they are the covariates' alone, as in 0.1."""
    features = {"outcome": shared, "propensity": shared, "missingness": shared}
    if weights is not None:
        for_outcome, for_propensity = _clever(initial, sample, weights.as_arrays(), defaults)
        features["outcome"] = shared.with_clever(*for_outcome)
        features["propensity"] = shared.with_clever(for_propensity, scale=1.0)
    return features


@compiled_quickly
def _clever(
    initial: Density, sample: Sample, weights: KernelWeights, defaults: Defaults
) -> tuple[WeightedCovariates, Array]:
    for_outcome = _outcome_covariates(initial, sample, defaults).weighted(weights)
    return for_outcome, _effect_covariates(initial, sample)


def _outcome_covariates(initial: Density, sample: Sample, defaults: Defaults) -> CleverCovariates:
    """As rows by arms by covariates."""
    mean = functools.partial(weighted_mean, sample.weights)
    log = functools.partial(log_covariate, sample.weights, defaults=defaults)
    inverse = functools.partial(inverse_covariate, sample.weights, defaults=defaults)
    propensity = initial.propensity

    logs = [log(propensity) - log(1 - propensity)]
    if initial.observed is not None:
        logs.append(log(initial.observed))
    logs = jnp.stack(logs, axis=-1)

    # These carry an arm's observed rows to those who received each level, as the ATT does, and a
    # mixture of them carries it to everyone. Each is relative to its level's share, so that a rare
    # level's is solved as soon as any. The last lets the correction bend at both ends of the odds.
    to_everyone = inverse(Outcome().observation_probability(initial))
    to_each_level = to_everyone[..., None] * (propensity / mean(propensity) / 2)[:, None]
    inverses = jnp.concatenate([to_each_level, inverse(1 - propensity)[..., None]], axis=-1)
    return CleverCovariates.of(
        constant=jnp.ones_like(propensity)[..., None],
        log_odds=logs - mean(logs),
        inverse_probability=inverses - mean(inverses),
    )


def weighted_mean(weights: Array, values: Array) -> Array:
    """Over the first axis, which is kept."""
    return jnp.tensordot(weights, values, axes=1)[None]


def log_covariate(weights: Array, probability: Array, defaults: Defaults) -> Array:
    """log(p / mean p + floor), with the mean under the rows' `weights`."""
    return jnp.log(probability / weighted_mean(weights, probability) + defaults.log_floor)


def inverse_covariate(weights: Array, probability: Array, defaults: Defaults) -> Array:
    """1 / (p / mean p + floor / m^(3/4)), scaled to mean 1. m rows are expected to be observed."""
    share = weighted_mean(weights, probability)
    expected_rows = share / jnp.sum(weights**2)
    floor = defaults.inverse_floor / expected_rows**defaults.floor_exponent
    values = 1 / (probability / share + floor)
    return values / weighted_mean(weights, values)


def _effect_covariates(initial: Density, sample: Sample) -> Float[Array, "rows 1 clever"]:
    """A constant, the mean prediction and the predicted effects, each of variance under 1/4."""
    predicted = initial.outcome_mean
    arms = initial.propensity.shape[1]
    residual = sample.outcome - predicted[jnp.arange(len(predicted)), sample.treatment]
    noise = jnp.average(residual**2, weights=sample.weights * sample.observed)
    predicted = predicted - weighted_mean(sample.weights, predicted)
    parts = [jnp.ones((len(predicted), 1))]
    for part in (predicted.mean(axis=1, keepdims=True), predicted @ arm_contrasts(arms)):
        variance = (sample.weights @ part**2).mean()
        parts.append(part / jnp.sqrt(4 * jnp.maximum(noise + variance, 1e-300)))
    return jnp.concatenate(parts, axis=1)[:, None]
