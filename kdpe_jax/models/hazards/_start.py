"""The initial fit in JAX, and the regressions that flow from it: one hazard a cause."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...flow import FeatureBlocks, Regression, Rows, compiled_quickly
from ...inference import (
    CleverCovariates,
    KernelWeights,
    WeightedCovariates,
    inverse_covariate,
    log_covariate,
    weighted_mean,
)
from ._follow_up import Baseline, FollowUp, baseline, ratio
from ._hazards import (
    any_cause,
    calibrated,
    entered,
    incidence,
    lasting,
    masses_of,
    unopposed,
)

# A tilt cannot move a hazard of exactly 0 or 1.
_MARGIN = 1e-9


class Start(NamedTuple):
    """A study and its calibrated initial fit.

    Attributes:
        weights: They sum to 1.
        design_effect: How many events come together: 1 unless people are clustered.
        followed: The chance of not having been censored when an interval's events come.
        propensity: Under delayed entry, among all who could have entered.
    """

    follow: FollowUp
    weights: Float[Array, " people"]
    design_effect: Float[Array, ""]
    hazards: Float[Array, "causes people arms intervals"]
    censoring: Float[Array, "people arms intervals"]
    followed: Float[Array, "people arms intervals"]
    propensity: Float[Array, "people arms"]

    def expected_exposure(self, base: Baseline, hazards: Array, clip: Array | float) -> Array:
        """The exposure that each person can expect, by cause, if their chance of being in the arm
        and still followed is at least `clip`.
        """
        follow = self.follow
        alive = lasting(any_cause(hazards))
        seen = self.propensity[..., None] * lasting(self.censoring)
        expected_exposure = jnp.stack(
            [
                jnp.maximum(seen * (1 - earlier[None] * self.censoring), clip)
                * (alive * unopposed(base, hazards, cause))
                for cause, earlier in enumerate(base.earlier[-1])
            ]
        )
        if follow.entry is None:
            return expected_exposure
        # The share who have entered is not learned, but read off each arm's exposure.
        expected_exposure /= entered(follow, base, hazards)[None, :, None, None]
        had = follow.by_arm(self.weights, base.exposure[: follow.causes])
        return (
            expected_exposure
            * ratio(had, jnp.einsum("i,ciak->cak", self.weights, expected_exposure))[:, None]
        )


@compiled_quickly
def start_of(
    follow: FollowUp, weights: Array, design_effect: Array, rates: Array, propensity: Array
) -> Start:
    """`rates` are the learners' cumulative hazards over each interval, censoring's last."""
    hazards = jnp.clip(-jnp.expm1(-rates), _MARGIN, 1 - _MARGIN)
    base = baseline(follow, weights)
    hazards = calibrated(follow, base, weights, hazards)
    censoring = hazards[-1]
    hazards = hazards[:-1]
    if follow.entry is not None:
        # If all who had entered so far were censored, later entrants can still be followed.
        censoring *= base.open[-1:]
        propensity = ratio(propensity, _entering(follow, base, weights, hazards))
        propensity /= propensity.sum(axis=1, keepdims=True)
    earlier = ratio((base.earlier[-1] * base.hazards[:-1]).sum(0), base.hazards[:-1].sum(0))
    followed = lasting(censoring) * (1 - earlier[None] * censoring)
    return Start(follow, weights, design_effect, hazards, censoring, followed, propensity)


def _entering(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """People by arms: the chance of lasting until an entry that is drawn as that arm's are."""
    assert base.passed is not None
    members = masses_of(follow, base, weights, hazards)
    waiting = ratio(*(follow.by_arm(members, v) for v in (base.passed, jnp.ones_like(base.passed))))
    lost = jnp.stack(incidence(base, hazards)) * waiting[:-1, None]
    return jnp.maximum(1 - lost.sum(axis=(0, 3)), _MARGIN)


def hazard_regressions(
    start: Start, features: FeatureBlocks, kernel: KernelWeights
) -> list[Regression]:
    """One for each cause."""
    follow = start.follow
    clever, everyone, by_cause = _regression_arrays(start, kernel.as_arrays())
    features = features.with_clever(*clever)
    return [
        Regression(
            values=jax.device_put(np.ones(len(follow.basis))),
            nodes=follow.basis,
            records=Rows(features, masses),
            group=follow.arm,
            response=response,
            at_risk=everyone,
            subject_weights=start.weights,
            exposure=exposure,
        )
        for masses, response, exposure in by_cause
    ]


@compiled_quickly
def _regression_arrays(
    start: Start, kernel: KernelWeights
) -> tuple[WeightedCovariates, Array, list[tuple[Array, Array, Array]]]:
    follow = start.follow
    base = baseline(follow, start.weights)
    free = base.open[:, follow.arm]
    masses = jnp.clip(start.hazards, _MARGIN, 1 - _MARGIN)
    by_cause = [
        (masses[c], (base.events * free)[c] @ follow.basis, (base.exposure * free)[c])
        for c in range(follow.causes)
    ]
    everyone = jnp.ones(len(follow.arm), bool)
    return _clever(start, base).weighted(kernel), everyone, by_cause


def _clever(start: Start, base: Baseline) -> CleverCovariates:
    """People by arms by functions of x. The kernel multiplies each by the features of time.

    The Riesz representer of a risk is the chance of escaping it from then on, over the probability
    of being in the arm and still followed (Moore and van der Laan, 2009). So these are that
    probability's logarithm and inverse at a few times, alone and times the risks ahead.
    """
    follow = start.follow
    log = functools.partial(log_covariate, start.weights, defaults=follow.defaults)
    inverse = functools.partial(inverse_covariate, start.weights, defaults=follow.defaults)
    marks = follow.marks
    propensity = start.propensity[..., None]
    followed = jnp.maximum(start.followed[..., marks], _MARGIN)

    # By cause, the risk from each mark but the last up to the last, given no event by then.
    alive = lasting(any_cause(start.hazards))[..., marks]
    interval = jnp.arange(len(follow.basis))[:, None]
    windows = (interval >= marks[None, :-1]) & (interval <= marks[-1])
    in_windows = jnp.stack(incidence(base, start.hazards)) @ (windows * 1.0)
    ahead = ratio(in_windows, alive[None, ..., :-1])

    log_odds = log(propensity) - log(1 - propensity)
    logs = [log_odds, log(followed[..., 1:]) / 2, *(2 * ahead[..., :1])]
    weight = inverse(propensity * followed)
    inverses = [weight, inverse(1 - propensity), *(2 * ahead * weight[None, ..., :-1])]

    def centred(parts: list[Array]) -> Array:
        values = jnp.concatenate(parts, axis=-1)
        return values - weighted_mean(start.weights, values)

    return CleverCovariates.of(
        constant=jnp.ones_like(propensity),
        log_odds=centred(logs),
        inverse_probability=centred(inverses),
    )
