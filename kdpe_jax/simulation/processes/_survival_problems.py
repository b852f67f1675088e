"""The built-in processes of times to an event. Each has two arms, and ends at time 5."""

import functools

import jax.numpy as jnp
from jax.scipy.special import expit, ndtri
from jaxtyping import Array

from ._survival_dgp import SurvivalDGP


@functools.cache
def InformativeCensoring() -> SurvivalDGP:
    """Four normals, of which the first two drive the treatment, the event and the censoring.

    The event's hazard rises with time, and its logarithm is 0.6 x1 + 0.5 |x2| + 0.3 x3 - 0.5 a.
    The sickest are lost soonest, and above all if treated.

    Examples:
        >>> round(kdpe.dgps.InformativeCensoring().truth(kdpe.RiskDifference(at=3)), 2)
        -0.13
    """

    def hazard(x: Array, a: Array, t: Array) -> Array:
        return 0.12 * t**0.3 * jnp.exp(0.6 * x[0] + 0.5 * abs(x[1]) + 0.3 * x[2] - 0.5 * a)

    return SurvivalDGP(
        covariates=ndtri,
        propensity=lambda x: expit(0.6 * x[0] - 0.4 * x[1] + 0.3 * x[3]),
        hazard=hazard,
        censoring=lambda x, a, t: 0.1 * jnp.exp(0.8 * jnp.tanh(x[0]) + 0.3 * x[1] + 0.5 * a),
        end=5,
        at=3,
        dimension=4,
        name="InformativeCensoring",
    )


@functools.cache
def CrossingHazards() -> SurvivalDGP:
    """Three normals. Treatment harms at first and helps later, and the effect of x1 fades.

    Examples:
        >>> crossing = kdpe.dgps.CrossingHazards()
        >>> [crossing.truth(kdpe.RiskDifference(at=time)) > 0 for time in (1, 5)]
        [True, False]
    """

    def hazard(x: Array, a: Array, t: Array) -> Array:
        treatment = a * (2 * jnp.exp(-1.5 * t) - 1 + 0.3 * x[1])
        return 0.2 * jnp.exp(treatment + x[0] / (1 + t) + 0.3 * x[2])

    return SurvivalDGP(
        covariates=ndtri,
        propensity=lambda x: expit(0.7 * x[0] + 0.4 * x[1] - 0.2),
        hazard=hazard,
        censoring=lambda x, a, t: 0.1 * jnp.exp(0.4 * x[2]),
        end=5,
        at=3,
        dimension=3,
        name="CrossingHazards",
    )


@functools.cache
def CompetingRisks() -> SurvivalDGP:
    """Three normals and a coin. Treatment lowers the hazard of cause 1, and raises that of 2.

    Examples:
        >>> sorted(kdpe.dgps.CompetingRisks().table(100)["event"].unique().tolist())
        [0, 1, 2]
    """

    def hazard(x: Array, a: Array, t: Array) -> Array:
        first = 0.18 * jnp.exp(0.6 * x[0] + 0.4 * x[0] * x[3] - 0.6 * a - 0.15 * t)
        return jnp.stack([first, 0.05 * (1 + 0.3 * t) * jnp.exp(0.6 * x[1] + 0.3 * x[0] + 0.3 * a)])

    return SurvivalDGP(
        covariates=lambda u: jnp.append(ndtri(u[:3]), u[3] < 0.4),
        propensity=lambda x: expit(0.5 * x[0] - 0.5 * x[1] + 0.5 * x[3] - 0.3),
        hazard=hazard,
        censoring=lambda x, a, t: 0.08 * jnp.exp(0.4 * x[1] + 0.3 * x[2] + 0.3 * a),
        end=5,
        at=3,
        dimension=4,
        name="CompetingRisks",
    )
