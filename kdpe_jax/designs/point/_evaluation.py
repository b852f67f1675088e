"""What this design's cautions need to know of an estimand."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...estimation import Evaluation
from ...flow import Density, compiled_quickly
from ...inference import Debiased, Estimand, Gradient, error_terms
from ...tables import Outcomes
from ._outcome_law import other_shape


@dataclass(frozen=True, kw_only=True)
class PointEvaluation(Evaluation):
    """Its scores are those of the efficient influence function.

    Attributes:
        from_outcome: What each outcome's final residual counts for.
        reliance: How much each entry depends on the outcome's law in each row and arm.
        uses_weights: Whether it depends on the rows' weights.
        jumps: Whether it has a step between two nodes that have observations between them.
    """

    from_outcome: np.ndarray
    reliance: np.ndarray
    uses_weights: bool
    jumps: bool


def evaluate_density(
    data: Outcomes, debiased: Debiased, value: Array, gradient: Gradient, detail: int
) -> PointEvaluation:
    reliance, uses_weights = _inspect(gradient)
    terms = jax.device_get(error_terms(debiased, gradient))
    rows = data.rows
    return PointEvaluation(
        value=np.asarray(value),
        contributions=np.asarray(terms.contributions)[:, :rows],
        scores=np.asarray(terms.efficient)[:, :rows],
        allowance=np.asarray(terms.allowance),
        converged=debiased._flows.all_converged(),
        detail=detail,
        from_outcome=np.asarray(terms.from_outcome)[:, :rows],
        reliance=np.asarray(reliance)[:, :rows],
        uses_weights=bool(uses_weights),
        jumps=bool(detail) and _jumps(data, np.asarray(debiased.density.outcome_nodes), gradient),
    )


@compiled_quickly
def _inspect(gradient: Gradient) -> tuple[Array, Array]:
    return jnp.ptp(gradient.masses["outcome"], axis=-1), jnp.any(gradient.weights != 0)


def _jumps(data: Outcomes, nodes: np.ndarray, gradient: Gradient) -> bool:
    steps = np.abs(np.diff(np.asarray(gradient.masses["outcome"].sum(axis=1))))
    beside = np.pad(steps, ((0, 0), (0, 0), (1, 1)))
    alone = steps > 1e9 * (beside[..., :-2] + beside[..., 2:])
    between = data.outcome[data.observed & ~np.isin(data.outcome, nodes)]
    gaps = np.searchsorted(nodes, between).clip(1, len(nodes) - 1) - 1
    return bool(alone[..., np.unique(gaps)].any())


def changes_with_shape(data: Outcomes, estimand: Estimand, normal: Density, used: Density) -> bool:
    """A function of means has the same value under any law with those means.

    It will be taken from the density `used`, whose two nodes may lie past a cap or a threshold
    that the `normal` one never reaches. So that one is tried too.
    """
    ends = np.asarray(normal.outcome_nodes)[[0, -1]]
    nodes, masses = other_shape(data, np.asarray(normal.outcome_mean), ends)
    other = dataclasses.replace(normal, outcome=masses, outcome_nodes=nodes)
    value = np.asarray(estimand(jax.device_put(normal)), float)

    def differs(density: Density, share: float) -> bool:
        found = np.asarray(estimand(jax.device_put(density)), float)
        least = 1e-3 * share * np.abs(value).max()
        return found.shape != value.shape or not np.allclose(found, value, share, least)

    # The normal grid has the means of `used` only to about 1e-12 of a standard deviation.
    return not np.isfinite(value).all() or differs(other, 1e-9) or differs(used, 1e-7)
