"""The observations that drive a flow."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._precision import require_float64


@final
class Sample(eqx.Module):
    """Rows of (X, A, Y). They need not fall on a density's nodes.

    Args:
        covariates: One row an observation, on the scale that the kernel should see.
        treatment: Each row's arm, numbered from 0.
        outcome: Each row's outcome, NaN where it is missing.
        weights: Sampling weights. A row of weight 0 counts for nothing, so it can pad a batch.

    Examples:
        >>> rows = flow.Sample(jnp.zeros((3, 1)), jnp.array([0, 1, 1]), jnp.array([1, jnp.nan, 0]))
        >>> rows.observed.tolist()
        [True, False, True]
    """

    covariates: Float[Array, "rows columns"]
    treatment: Int[Array, " rows"]
    outcome: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    observed: Bool[Array, " rows"]

    def __init__(
        self,
        covariates: ArrayLike,
        treatment: ArrayLike,
        outcome: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        require_float64((covariates, outcome, weights))
        self.covariates = jnp.asarray(covariates, float)
        self.treatment = jnp.asarray(treatment, int)
        outcome = jnp.asarray(outcome, float)
        weights = jnp.ones_like(outcome) if weights is None else jnp.asarray(weights, float)
        shapes = {self.covariates.shape[:-1], self.treatment.shape, outcome.shape, weights.shape}
        if len(shapes) > 1 or outcome.ndim != 1:
            raise ValueError(
                "A Sample needs covariates of shape (rows, columns), and a treatment, outcome "
                f"and weights of shape (rows,); got {self.covariates.shape}, "
                f"{self.treatment.shape}, {outcome.shape} and {weights.shape}."
            )
        self.observed = ~jnp.isnan(outcome)
        self.outcome = jnp.where(self.observed, outcome, 0.0)
        self.weights = weights / weights.sum()

    @property
    def size(self) -> Float[Array, ""]:
        """Kish's effective number of rows, 1 / sum(weights^2)."""
        return 1 / jnp.sum(self.weights**2)
