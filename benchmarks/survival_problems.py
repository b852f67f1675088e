"""Simulated times to an event. The defaults were chosen on all but those that are set aside."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression

from kdpe_jax import dgps


class Problem(NamedTuple):
    process: dgps.SurvivalDGP
    n: int
    options: dict[str, Any] = {}
    set_aside: bool = False


def _process(dimension: int, **parts: Any) -> dgps.SurvivalDGP:
    return dgps.SurvivalDGP(covariates=ndtri, dimension=dimension, end=5, at=3, **parts)


def _bent(x: Any) -> Any:
    return 0.5 * x[0] + 0.9 * jnp.tanh(x[0] * x[1]) + 0.8 * (abs(x[1]) - 0.8) + 0.7 * (x[2] > 0.5)


def _distorted(z: Any) -> Any:
    first = [jnp.exp(z[0] / 2), z[1] / (1 + jnp.exp(z[0])) + 10]
    return jnp.stack([*first, (z[0] * z[2] / 25 + 0.6) ** 3, (z[1] + z[3] + 20) ** 2])


_POOR_OVERLAP = _process(
    3,
    propensity=lambda x: expit(1.8 * x[0] + 0.8 * x[1]),
    hazard=lambda x, a, t: 0.2 * jnp.exp(0.5 * x[0] + 0.3 * x[2] + a * (0.2 * x[0] - 0.4)),
    censoring=lambda x, a, t: 0.12 * jnp.exp(0.4 * x[0]),
)
# A main-terms model of this hazard is wrong, while those of the other two are right.
_WRONG_HAZARD = _process(
    3,
    propensity=lambda x: expit(0.7 * x[0] + 0.7 * x[1] - 0.3 * x[2]),
    hazard=lambda x, a, t: 0.16 * jnp.exp(_bent(x) + a * (0.5 * x[1] - 0.4)),
    censoring=lambda x, a, t: 0.12 * jnp.exp(0.5 * x[1] + 0.3 * x[0] + 0.3 * a),
)
_SMALL_ARM = _process(
    2,
    propensity=lambda x: expit(0.6 * x[0] + 0.4 * x[1] - 2),
    hazard=lambda x, a, t: 0.2 * t**-0.4 * jnp.exp(0.4 * x[0] - 0.3 * x[1] - 0.4 * a),
    censoring=lambda x, a, t: 0.05 * t,
)
_RARE_EVENT = _process(
    12,
    propensity=lambda x: expit(0.3 * x[:5].sum() + 0.4 * x[0] * x[1] - 0.5),
    hazard=lambda x, a, t: (
        0.02 * t**0.5 * jnp.exp(0.25 * x[2:8].sum() + 0.6 * jnp.maximum(x[0], 0) - 0.4 * a)
    ),
    censoring=lambda x, a, t: 0.15 * jnp.exp(0.3 * x[2] + 0.3 * x[8] - 0.3 * a),
)
_DISTORTED = _process(
    4,
    propensity=lambda z: expit(-0.8 * z[0] + 0.5 * z[1] - 0.25 * z[2] - 0.1 * z[3]),
    hazard=lambda z, a, t: jnp.stack(
        [
            0.14 * jnp.exp(0.5 * z[0] + 0.25 * z[1:].sum() - 0.25 * a * t),
            0.09 * jnp.exp(-0.4 * z[1] + 0.3 * z[3] + 0.2 * a),
        ]
    ),
    censoring=lambda z, a, t: 0.06 * t * jnp.exp(0.4 * z[0] - 0.3 * z[2]),
    observe=_distorted,
)
MAIN_TERMS = dict.fromkeys(
    ["outcome_learner", "censoring_learner", "treatment_learner"], LogisticRegression(C=100)
)
PROBLEMS = {
    "informative censoring": Problem(dgps.InformativeCensoring(), 600),
    "crossing hazards": Problem(dgps.CrossingHazards(), 600),
    "competing risks": Problem(dgps.CompetingRisks(), 600),
    "poor overlap": Problem(_POOR_OVERLAP, 600),
    "wrong hazard model": Problem(_WRONG_HAZARD, 2500, MAIN_TERMS),
    "small arm": Problem(_SMALL_ARM, 400),
    "rare event": Problem(_RARE_EVENT, 1500, set_aside=True),
    "distorted covariates": Problem(_DISTORTED, 600, set_aside=True),
}
