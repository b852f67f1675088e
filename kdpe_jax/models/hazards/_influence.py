"""The debiased curves, and each person's part of an estimate's error. Pure JAX.

Reverse mode through `debiased` gives the same errors, and a test holds it to that. But a curve
needs a pass for each interval, so the steps over all people are linearised once, here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...flow import compiled_quickly, inverse
from ...inference import Flows, from_weights, regression_terms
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
        in_hazards = jax.grad(lambda moved: -jnp.log(entered(follow, base, moved)).sum())(hazards)
        entering = follow.own(in_hazards) * spread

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


@compiled_quickly
def share_terms(start: Start, risks: Risks, gradient: Array) -> tuple[Array, Array, Support]:
    """A jump is an interval's increment times a share of it, which no covariate affects.

    For a `gradient` in the jumps, this gives that in the increments, each person's part of the
    error through the shares, and the number's support.
    """
    follow = start.follow
    in_risks = risks.gradients(follow, gradient)
    in_weights = jax.grad(lambda w: jnp.vdot(baseline(follow, w).shares, in_risks.shares))
    terms = from_weights(start.weights, in_weights(start.weights))
    return in_risks.increments, terms, support(start, risks.jumps(follow), gradient)


def _by_interval(end: Debiased, hazards: list[Array], earlier: Array, gradient: Any) -> Array:
    """What each person's risk in each arm and interval adds to the estimand."""
    by_cause = exits(end.base._replace(earlier=earlier), hazards)
    return end.standing * total(risk * gradient[None, :, c] for c, risk in enumerate(by_cause))


@compiled_quickly
def increment_terms(
    start: Start, flows: Flows, end: Debiased, gradient: Any, covariates: Any = None
) -> tuple[Array, Array, Array]:
    """For a `gradient` in the increments: each person's part of the error through their
    `covariates` (unless it is given), through the regressions, and of the efficient score.

    The estimand is Psi = sum_i mass_i sum_k S_ik q_ik gradient_k, with S_ik the chance of reaching
    interval k and q_ik that of an event in it. A hazard's log odds are the flow's plus a baseline
    b_k, which makes the arm expect the events that it had. Write G_ik = dPsi / d log odds_ik, and
    v_ik for the weighted variance of a person's events. By the implicit function theorem,

        an event in interval k moves Psi through b_k by   p_k = sum_i G_ik / sum_i v_ik,
        and the gradient that is left for the flow is     G_ik - p_k v_ik.
    """
    follow = start.follow
    weights = start.weights
    in_arm = jax.nn.one_hot(follow.arm, follow.arms)

    worth, pull = jax.vjp(
        lambda hazards, earlier: _by_interval(end, hazards, earlier, gradient),
        list(end.hazards),
        end.base.earlier,
    )
    in_hazards, in_earlier = pull(jnp.ones_like(worth))
    # An event in one interval also takes a person out of all the later ones.
    later_worth = worth @ jnp.tri(gradient.shape[-1], k=-1)
    if covariates is None:
        covariates = worth.sum(axis=(1, 2)) - end.masses * worth.sum()

    for_flows = {}
    per_event = []
    scores = jnp.zeros_like(weights)
    regressions = jnp.zeros_like(weights)
    for c, (name, fit) in enumerate(flows.fits.items()):
        hazard = end.hazards[c]
        in_odds = hazard * ((1 - hazard) * in_hazards[c] - later_worth) * end.base.open[c][None]
        if end.entering is not None:  # A late entrant's mass depends on their hazards too.
            in_odds += in_arm[..., None] * (covariates[:, None] * end.entering[c])[:, None]
        scores += jnp.vecdot(follow.own(in_odds[None])[0], end.steps[c])

        per_event.append(
            ratio(jnp.tensordot(jnp.ones(len(in_arm)), in_odds, 1), end.information[c])
        )
        own_per_event = in_arm @ per_event[c]
        in_odds -= in_arm[..., None] * (own_per_event * end.variances[c])[:, None]
        for_flows[name] = ratio(in_odds, fit.masses * (1 - fit.masses))

        # The baseline's residuals get the flow's adjustments, as far as its features of time go.
        smooth = in_arm @ jnp.matvec(end.smoother[c], per_event[c])
        adjustment = fit.scale * jnp.vecdot(smooth, fit.residuals - fit.final_residuals)
        regressions += jnp.vecdot(own_per_event, end.residuals[c])
        regressions += adjustment - weights * adjustment.sum()

    def through_exposures(moved: Array) -> Array:
        """The weights also decide the order of causes, and the exposures, within an interval."""
        base = baseline(follow, moved)
        events = expected(follow, base, weights, follow.own(end.hazards))[0]
        return jnp.vdot(base.earlier, in_earlier) - jnp.vdot(events, jnp.stack(per_event))

    regressions += from_weights(weights, jax.grad(through_exposures)(weights))
    regressions += regression_terms(flows, for_flows).influence
    return covariates, regressions, scores


@compiled_quickly
def conditional_effects(end: Debiased, gradient: Array) -> Array:
    """Each person's own value of a linear estimand with this `gradient` in the increments."""
    worth = _by_interval(end, list(end.hazards), end.base.earlier, gradient)
    return ratio(worth.sum(axis=(1, 2)), end.masses)


@compiled_quickly
def reweighted(end: Debiased, loadings: Array) -> Debiased:
    """The same fit, with each person counted `loadings` times in the curves."""
    return end._replace(
        risks=risks_of(end.base, end.masses * loadings, end.hazards),
        standing=end.standing * loadings[:, None, None],
    )
