"""The debiased curves, and each person's part of an estimate's error. Pure JAX.

Reverse mode through `debiased` gives the same errors, and a test holds it to that. But a curve
needs a pass for each interval, so the steps over all people are linearised once, here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...flow import compiled_quickly, inverse
from ...inference import Flows, Gradient, influence_terms
from ._follow_up import Baseline, baseline, ratio, total
from ._hazards import (
    Risks,
    any_cause,
    calibrated,
    entered,
    exits,
    expected,
    lasting,
    masses_of,
    residuals_of,
    risks_of,
)
from ._start import Start
from ._support import Support, support


class Debiased(NamedTuple):
    """The curves at the flows' end, and what every estimand's errors share.

    Attributes:
        base: Without the fields that are by person.
        standing: Each person's mass, times their chance of reaching each interval.
        residuals: Weighted, as are the `variances`.
        steps: What a residual adds to an efficient score, for a unit gradient in the log odds.
        entering: The derivative of the logarithm of an entrant's mass in their log odds.
        information: The sum of the `variances`, or 0 where the baseline is fixed.
        smoother: Projects a function of the interval on the features of time, by information.
    """

    risks: Risks
    jumps: Array
    base: Baseline
    hazards: Float[Array, "causes people arms intervals"]
    masses: Float[Array, " people"]
    standing: Float[Array, "people arms intervals"]
    residuals: Float[Array, "causes people intervals"]
    variances: Float[Array, "causes people intervals"]
    steps: Float[Array, "causes people intervals"]
    entering: Float[Array, "causes people intervals"] | None
    information: Float[Array, "causes arms intervals"]
    smoother: Float[Array, "causes arms features intervals"]


@compiled_quickly
def debiased(start: Start, weights: Array, ended: list[Array]) -> Debiased:
    """From the hazards that the flows ended at."""
    follow = start.follow
    base = baseline(start.follow, weights)
    hazards = calibrated(follow, base, weights, jnp.stack(ended))
    masses = masses_of(follow, base, weights, hazards)
    own = follow.own(hazards)
    risks = risks_of(base, masses, hazards)
    spread = own * (1 - own)
    exposure = base.exposure[:-1]
    residuals = residuals_of(follow, base, own)
    entering = None
    if follow.entry is not None:
        slope = jax.grad(lambda moved: -jnp.log(entered(follow, base, moved)).sum())(hazards)
        entering = follow.own(slope) * spread

    information = expected(follow, base, weights, own)[1]
    weighted = (information[..., None] * follow.basis[None, None]).mT
    gram = weighted @ follow.basis
    ridge = (1e-8 * gram[..., :1, :1] + 1e-100) * jnp.eye(gram.shape[-1])[None, None]
    return Debiased(
        risks=risks,
        jumps=risks.jumps(follow),
        base=base._replace(events=None, exposure=None, passed=None),
        hazards=hazards,
        masses=masses,
        standing=masses[:, None, None] * lasting(any_cause(hazards)),
        residuals=weights[None, :, None] * residuals,
        variances=weights[None, :, None] * exposure * spread,
        steps=ratio(residuals, spread * follow.own(start.expected_exposure(base, hazards, 0.0))),
        entering=entering,
        information=information,
        smoother=inverse(gram + ridge) @ weighted,
    )


def from_weights(weights: Array, slope: Array) -> Array:
    """The infinitesimal jackknife: each person's part, from a gradient in the weights."""
    return weights * (slope - weights @ slope)


@compiled_quickly
def increment_errors(
    start: Start, flows: Flows, end: Debiased, slope: Array | np.ndarray
) -> Float[Array, "2 people"]:
    """For a gradient in the increments: each person's part of the error, and of the efficient
    score.
    """
    follow = start.follow
    weights = start.weights
    intervals = slope.shape[-1]
    members = jax.nn.one_hot(follow.arm, follow.arms)

    def worth(hazards: list[Array], earlier: Array) -> Array:
        probabilities = exits(end.base._replace(earlier=earlier), hazards)
        return end.standing * total(q * slope[None, :, c] for c, q in enumerate(probabilities))

    parts, pull = jax.vjp(worth, list(end.hazards), end.base.earlier)
    in_hazards, in_earlier = pull(jnp.ones_like(parts))
    # An event in one interval also takes a person out of all the later ones.
    later = parts @ jnp.tri(intervals, k=-1)
    errors = parts.sum(axis=(1, 2)) - end.masses * parts.sum()

    slopes = {}
    per_event = []
    scores = 0
    person = errors
    for c, (name, fit) in enumerate(flows.fits.items()):
        hazard = end.hazards[c]
        in_odds = hazard * ((1 - hazard) * in_hazards[c] - later) * end.base.open[c][None]
        if end.entering is not None:
            in_odds += members[..., None] * (person[:, None] * end.entering[c])[:, None]
        scores += jnp.vecdot(follow.own(in_odds[None])[0], end.steps[c])
        # The baseline takes up what is common to an arm and interval, and the flow the rest.
        per_event.append(
            ratio(jnp.tensordot(jnp.ones(len(members)), in_odds, 1), end.information[c])
        )
        own = members @ per_event[c]
        in_odds -= members[..., None] * (own * end.variances[c])[:, None]
        slopes[name] = ratio(in_odds, fit.masses * (1 - fit.masses))
        # The baseline's residuals get the flow's adjustments, as far as its features of time go.
        smooth = members @ jnp.matvec(end.smoother[c], per_event[c])
        adjustment = fit.scale * jnp.vecdot(smooth, fit.residuals - fit.final_residuals)
        errors += jnp.vecdot(own, end.residuals[c]) + adjustment - weights * adjustment.sum()

    def of_baseline(moved: Array) -> Array:
        base = baseline(follow, moved)
        events = expected(follow, base, weights, follow.own(end.hazards))[0]
        return jnp.vdot(base.earlier, in_earlier) - jnp.vdot(events, jnp.stack(per_event))

    errors += influence_terms(flows, Gradient(jax.grad(of_baseline)(weights), slopes)).contributions
    return jnp.stack([errors, scores])


@compiled_quickly
def entry_errors(start: Start, risks: Risks, slope: Array) -> tuple[Array, Array, Support]:
    """For a gradient in the jumps: that in the increments, the shares' errors, and the support."""
    follow = start.follow
    slopes = risks.slopes(start.follow, slope)
    in_weights = jax.grad(lambda w: jnp.vdot(baseline(follow, w).shares, slopes.shares))
    errors = from_weights(start.weights, in_weights(start.weights))
    return slopes.increments, errors, support(start, risks.jumps(follow), slope)
