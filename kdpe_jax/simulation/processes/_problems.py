"""The built-in data-generating processes. All have a binary treatment and outcome."""

import functools

import jax.numpy as jnp
from jax.scipy.special import expit, ndtri
from jaxtyping import Array

from ._dgp import DGP

# Each is made once, so that every study of it reuses the same compiled programs.


@functools.cache
def DGP1() -> DGP:
    """The paper's first process: one uniform covariate, with wavy propensity and risk.

    Examples:
        >>> round(kdpe.dgps.DGP1().truth(kdpe.ATE()), 2)
        0.12
    """
    return DGP(
        covariates=lambda u: u,
        propensity=lambda x: 0.5 + jnp.sin(50 * x / jnp.pi) / 3,
        outcome_mean=lambda x, a: 0.4 + a * (x - 0.3) ** 2 + jnp.sin(40 * x / jnp.pi) / 4,
        name="DGP1",
    )


@functools.cache
def DGP2() -> DGP:
    """The paper's second: X is 0.9 U(-1, 1) + 0.1 U(-2, 2), with propensity expit(4 X).

    Examples:
        >>> round(kdpe.dgps.DGP2().truth(kdpe.ATE()), 2)
        0.24
    """
    return DGP(
        covariates=lambda u: jnp.interp(
            u, jnp.array([0, 0.025, 0.975, 1]), jnp.array([-2.0, -1, 1, 2])
        ),
        propensity=lambda x: expit(4 * x),
        outcome_mean=lambda x, a: expit(-0.5 + a + 0.5 * x),
        name="DGP2",
    )


@functools.cache
def KangSchafer() -> DGP:
    """Kang and Schafer's (2007) propensity and distorted covariates, with a binary outcome.

    Four normals z are seen only through nonlinear maps. The log odds of the outcome are
    -0.25 + 0.5 a + z1 + (z2 + z3 + z4) / 2, which has their outcome's slopes in proportion.

    Examples:
        >>> kdpe.dgps.KangSchafer().table(100).shape
        (100, 6)
    """

    def observe(z: Array) -> Array:
        return jnp.stack(
            [
                jnp.exp(z[0] / 2),
                z[1] / (1 + jnp.exp(z[0])) + 10,
                (z[0] * z[2] / 25 + 0.6) ** 3,
                (z[1] + z[3] + 20) ** 2,
            ]
        )

    return DGP(
        covariates=ndtri,
        propensity=lambda z: expit(-z[0] + 0.5 * z[1] - 0.25 * z[2] - 0.1 * z[3]),
        outcome_mean=lambda z, a: expit(-0.25 + 0.5 * a + z[0] + z[1:].sum() / 2),
        observe=observe,
        dimension=4,
        name="KangSchafer",
    )


@functools.cache
def TwentyCovariates() -> DGP:
    """Twenty normals, confounding through u = 0.6 x1 + 0.5 (x2^2 - 1) + 0.4 x3 x4 + 0.15 (x5 + ...
    + x10). The propensity is expit(0.8 u) within [0.02, 0.98], and the outcome's log odds are
    -0.4 + a (0.6 + 0.3 x1) + u.

    Examples:
        >>> kdpe.dgps.TwentyCovariates().table(100).shape
        (100, 22)
    """

    def index(x: Array) -> Array:
        return 0.6 * x[0] + 0.5 * (x[1] ** 2 - 1) + 0.4 * x[2] * x[3] + 0.15 * x[4:10].sum()

    return DGP(
        covariates=ndtri,
        propensity=lambda x: jnp.clip(expit(0.8 * index(x)), 0.02, 0.98),
        outcome_mean=lambda x, a: expit(-0.4 + a * (0.6 + 0.3 * x[0]) + index(x)),
        dimension=20,
        name="TwentyCovariates",
    )
