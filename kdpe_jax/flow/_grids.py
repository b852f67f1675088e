"""Initial densities from a learner's predictions, and the grids that they sit on."""

from collections.abc import Hashable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._density import Density
from ._sample import Sample


def initial_density(
    sample: Sample,
    *,
    propensity: ArrayLike,
    outcome_mean: ArrayLike,
    nodes: int | None = None,
    observed: ArrayLike | None = None,
    grid: tuple[ArrayLike, ArrayLike] | None = None,
    levels: tuple[Hashable, ...] | None = None,
) -> Density:
    """The density whose conditional means are a learner's predictions.

    Args:
        sample: The observations.
        propensity: P(A = a | x), rows by arms.
        outcome_mean: E[Y | a, x], rows by arms.
        nodes: None for an outcome that is 0 or 1. For any other, the number of nodes (at least
            16) of a discrete normal law about each prediction.
        observed: P(Y is observed | a, x), rows by arms, if some outcomes are missing.
        grid: Nodes and masses of X, in place of the sample's rows; see `gauss_legendre`. The
            predictions are then those at the nodes.
        levels: The treatment's labels.

    Examples:
        >>> initial = flow.initial_density(sample, propensity=half, outcome_mean=half)
        >>> initial.outcome_nodes.tolist()
        [0.0, 1.0]
    """
    if grid is None:
        covariates = sample.covariates
        weights = sample.weights
    else:
        covariates, weights = grid
    mean = jnp.asarray(outcome_mean, float)
    propensity = jnp.asarray(propensity, float)
    weights = jnp.asarray(weights, float)
    if mean.ndim != 2 or propensity.shape != mean.shape or len(mean) != len(weights):
        raise ValueError(
            f"propensity and outcome_mean must both have shape ({len(weights)}, arms); got "
            f"{propensity.shape} and {mean.shape}."
        )
    if nodes is None:
        binary = jnp.all((sample.outcome == 0) | (sample.outcome == 1))
        binary &= jnp.all((mean >= 0) & (mean <= 1))
        if not isinstance(binary, jax.core.Tracer) and not binary:
            raise ValueError(
                "The outcome is not 0 or 1 with predictions between them. For a continuous "
                "outcome pass nodes=32."
            )
        # A traced value cannot raise, so there the flow ends as `not_finite`.
        mean = jnp.where(binary, mean, jnp.nan)
        values = jnp.array([0.0, 1.0])
        outcome = jnp.stack([1 - mean, mean], axis=-1)
    else:
        values, outcome = _normal_grid(sample, mean, nodes, on_rows=grid is None)
    return Density(
        covariates=jnp.asarray(covariates, float),
        weights=weights / weights.sum(),
        propensity=propensity,
        outcome=outcome,
        outcome_nodes=values,
        observed=None if observed is None else jnp.asarray(observed, float),
        levels=levels,
    )


def _normal_grid(
    sample: Sample, mean: Float[Array, "rows arms"], nodes: int, on_rows: bool
) -> tuple[Array, Array]:
    """A tilt of a normal law shifts its mean, whatever its variance.

    So the variance only sets the unit of the flow's time, and may be widened until the grid
    resolves it. A margin of five nodes keeps the grid's ends from bending the path.
    """
    if nodes < 16:
        raise ValueError(f"nodes must be at least 16; got {nodes}.")
    mass = sample.weights * sample.observed
    mass = mass / mass.sum()
    fitted = mean[jnp.arange(len(mean)), sample.treatment] if on_rows else mass @ sample.outcome
    residual_sd = jnp.sqrt(mass @ (sample.outcome - fitted) ** 2)
    seen = jnp.where(mass > 0, sample.outcome, mean[0, 0])
    low = jnp.minimum(seen.min(), mean.min())
    high = jnp.maximum(seen.max(), mean.max())
    margin = jnp.maximum(5 * (high - low) / (nodes - 11), 4.5 * residual_sd)
    margin = jnp.where(margin > 0, margin, 1.0)
    values = jnp.linspace(low - margin, high + margin, nodes)
    spread = jnp.maximum(residual_sd, 0.9 * (values[1] - values[0]))

    def law(centre: Array) -> Array:
        return jax.nn.softmax(-0.5 * ((values[None, None] - centre[..., None]) / spread) ** 2)

    # The grid's mean is off by about 1e-6 of a spread, and one correction squares that.
    return values, law(2 * mean - law(mean) @ values)


def gauss_legendre(
    low: ArrayLike, high: ArrayLike, *, nodes: int
) -> tuple[Float[Array, "points columns"], Float[Array, " points"]]:
    """A product Gauss-Legendre rule on a box: its nodes, and the masses of the uniform law.

    Multiply the masses by a density of X at the nodes to integrate against that instead.

    Examples:
        >>> nodes, masses = flow.gauss_legendre(0.0, 1.0, nodes=2)
        >>> round(float(masses @ nodes[:, 0] ** 3), 6)
        0.25
    """
    low = jnp.atleast_1d(jnp.asarray(low, float))
    high = jnp.atleast_1d(jnp.asarray(high, float))
    points, masses = np.polynomial.legendre.leggauss(nodes)
    index = np.indices((nodes,) * len(low)).reshape(len(low), -1).T
    unit = jnp.asarray((points[index] + 1) / 2)
    return low[None] + unit * (high - low)[None], jnp.asarray((masses[index] / 2).prod(axis=1))
