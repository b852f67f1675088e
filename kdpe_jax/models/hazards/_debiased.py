"""The curves at the flows' end. Pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...flow import compiled_quickly, inverse
from ._follow_up import Baseline, baseline, ratio
from ._hazards import (
    Risks,
    any_cause,
    calibrated,
    entered,
    expected,
    lasting,
    masses_of,
    residuals_of,
    risks_of,
)
from ._start import Start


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
        base=base._replace(events=None, exposure=None, fractions=None, passed=None),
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
def reweighted(end: Debiased, loadings: Array) -> Debiased:
    """The same fit, with each person counted `loadings` times in the curves."""
    return end._replace(
        risks=risks_of(end.base, end.masses * loadings, end.hazards),
        standing=end.standing * loadings[:, None, None],
    )
