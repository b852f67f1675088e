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
        followed: The probability of not having been censored when an interval's events come.
        propensity: Under delayed entry, among all who could have entered.
        entered: Under delayed entry, any learned probability of having entered by then.
    """

    follow: FollowUp
    weights: Float[Array, " people"]
    design_effect: Float[Array, ""]
    hazards: Float[Array, "causes people arms intervals"]
    censoring: Float[Array, "people arms intervals"]
    followed: Float[Array, "people arms intervals"]
    propensity: Float[Array, "people arms"]
    entered: Float[Array, "people arms intervals"] | None = None

    def expected_exposure(self, base: Baseline, hazards: Array, clip: Array | float) -> Array:
        """By cause, the exposure that each person can expect: P(A = a, at risk of it | x).

        It is g G S, for the propensity g, the probability G of being uncensored and the survival
        S, each up to when that cause would come in the interval. g G is raised to `clip`.
        """
        follow = self.follow
        survival = lasting(any_cause(hazards))
        observed_at_start = self.propensity[..., None] * lasting(self.censoring)
        by_cause = []
        for cause, censored_earlier in enumerate(base.earlier[-1]):
            observed = observed_at_start * (1 - censored_earlier[None] * self.censoring)
            event_free = survival * unopposed(base, hazards, cause)
            by_cause.append(jnp.maximum(observed, clip) * event_free)
        exposure = jnp.stack(by_cause)
        if follow.entry is None:
            return exposure
        # The share who have entered is not learned, but read off each arm's exposure.
        exposure /= entered(follow, base, hazards)[None, :, None, None]
        actual = follow.by_arm(self.weights, base.exposure[: follow.causes])
        if_all_entered = jnp.einsum("i,ciak->cak", self.weights, exposure)
        return exposure * ratio(actual, if_all_entered)[:, None]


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
        # The learner saw entrants alone. By Bayes' rule, P(a | x) is proportional to
        # P(a | x, entered) / P(entered | a, x).
        propensity = ratio(propensity, _entering(follow, base, weights, hazards))
        propensity /= propensity.sum(axis=1, keepdims=True)
    # The probability that censoring comes first within an interval, averaged over the causes.
    cause_hazards = base.hazards[:-1]
    earlier = ratio((base.earlier[-1] * cause_hazards).sum(0), cause_hazards.sum(0))
    return Start(
        follow=follow,
        weights=weights,
        design_effect=design_effect,
        hazards=hazards,
        censoring=censoring,
        followed=lasting(censoring) * (1 - earlier[None] * censoring),
        propensity=propensity,
    )


def _entering(follow: FollowUp, base: Baseline, weights: Array, hazards: Array) -> Array:
    """People by arms: the probability of surviving to an entry that is drawn as that arm's are.

    It is 1 - sum of the incidence in each interval times the share of it that precedes entry.
    """
    assert base.passed is not None
    masses = masses_of(follow, base, weights, hazards)
    arm_masses = follow.by_arm(masses, jnp.ones_like(base.passed))
    before_entry = ratio(follow.by_arm(masses, base.passed), arm_masses)
    lost = jnp.stack(incidence(base, hazards)) * before_entry[:-1, None]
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


def _under_observation(start: Start) -> Float[Array, "people arms intervals"]:
    """The probability of having entered and not been censored, were there no events.

    Its logarithm changes by the backward hazard of entry less the hazard of censoring. It is scaled
    so that the entries which it implies add up to 1.
    """
    if start.entered is None:
        return start.followed
    entering = jnp.diff(start.entered, prepend=0.0, axis=-1)
    entries = (entering * start.followed).sum(axis=-1, keepdims=True)
    return ratio(start.entered * start.followed, entries)


def _clever(start: Start, base: Baseline) -> CleverCovariates:
    """People by arms by functions of x. The kernel multiplies each by the features of time.

    The Riesz representer of a risk is the probability of escaping it from then on, over that of
    being in the arm and still followed (Moore and van der Laan, 2009). So these are the latter's
    logarithm and inverse at a few times, alone and times the risks ahead.
    """
    follow = start.follow
    log = functools.partial(log_covariate, start.weights, defaults=follow.defaults)
    inverse = functools.partial(inverse_covariate, start.weights, defaults=follow.defaults)
    marks = follow.marks
    propensity = start.propensity[..., None]
    followed = jnp.maximum(_under_observation(start)[..., marks], _MARGIN)

    # By cause, the risk from each mark but the last up to the last, given no event by then.
    survival = lasting(any_cause(start.hazards))[..., marks]
    interval = jnp.arange(len(follow.basis))[:, None]
    windows = (interval >= marks[None, :-1]) & (interval <= marks[-1])
    in_windows = jnp.stack(incidence(base, start.hazards)) @ (windows * 1.0)
    ahead = ratio(in_windows, survival[None, ..., :-1])

    log_odds = log(propensity) - log(1 - propensity)
    # With no late entries, everyone is followed at the first mark.
    varying = followed[..., 1:] if start.entered is None else followed
    logs = [log_odds, log(varying) / 2, *(2 * ahead[..., :1])]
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
