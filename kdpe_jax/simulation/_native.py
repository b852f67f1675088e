"""Initial fits in pure JAX, so that a whole study stays on the device."""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support import cubic_spline
from ..flow import Sample, bounded, eigenpairs


class AbstractLearner(eqx.Module):
    """An initial fit that works under `jit` and `vmap`. Subclass it and write `__call__`.

    Examples:
        >>> class Coin(kdpe.learners.AbstractLearner):
        ...     def __call__(self, sample, arms):
        ...         even = jnp.full((len(sample.weights), arms), 1 / arms)
        ...         return even, even
        >>> Coin()(sample, 2)[1].shape
        (60, 2)
    """

    @abc.abstractmethod
    def __call__(
        self, sample: Sample, arms: int
    ) -> tuple[Float[Array, "rows arms"], Float[Array, "rows arms"]]:
        """The outcome's mean and the propensity, each predicted without the row's own values."""


@final
class SplineRidge(AbstractLearner):
    """Ridge regression on additive splines, cross-fitted by leaving out one row at a time.

    Each covariate gets a line and `knots` cubic B-splines. The outcome's model is shared by the
    arms, with a more heavily penalised curve for each. The penalty minimises the leave-one-out
    error, which has a closed form. It suits a few covariates with no strong interactions.

    Examples:
        >>> mean, propensity = jax.jit(lambda s: kdpe.learners.SplineRidge()(s, 2))(sample)
        >>> propensity.shape
        (60, 2)
    """

    knots: int = eqx.field(static=True, default=12, kw_only=True)

    def __call__(self, sample: Sample, arms: int) -> tuple[Array, Array]:
        basis = self._basis(sample)
        rows = jnp.arange(len(sample.weights))
        weights = sample.weights * sample.size
        # Large columns are all but unpenalised.
        level = jnp.full((len(basis), 1), 30.0)
        per_arm = jnp.concatenate([level, 0.3 * basis], axis=1)
        by_arm = jnp.eye(arms)[None, :, :, None] * per_arm[:, None, None]
        by_arm = by_arm.reshape(len(basis), arms, -1)
        design = jnp.concatenate([jnp.repeat(basis[:, None], arms, axis=1), by_arm], axis=2)
        counted = weights * sample.observed
        mean = _leave_one_out(
            design[rows, sample.treatment],
            queries=design,
            targets=sample.outcome[:, None],
            weights=counted,
        )
        design = jnp.concatenate([level, basis], axis=1)
        probability = _leave_one_out(
            design,
            queries=design[:, None],
            targets=jax.nn.one_hot(sample.treatment, arms),
            weights=weights,
        )
        binary = jnp.all((sample.outcome == 0) | (sample.outcome == 1))
        mean = jnp.where(binary, jnp.clip(mean[..., 0], 0.01, 0.99), mean[..., 0])
        return mean, bounded(probability[:, 0], 0.01)

    def _basis(self, sample: Sample) -> Float[Array, "rows features"]:
        x = sample.covariates - (sample.weights @ sample.covariates)[None]
        x = x / jnp.sqrt(jnp.maximum(sample.weights @ x**2, 1e-300))[None]
        place = (jnp.clip(x, -2, 2) + 2) * (self.knots - 1) / 4
        splines = cubic_spline(place[..., None] - jnp.arange(self.knots, dtype=float)[None, None])
        return jnp.concatenate([2 * x, splines.reshape(len(x), -1)], axis=1)


def _leave_one_out(
    design: Float[Array, "rows features"],
    queries: Float[Array, "rows points features"],
    targets: Float[Array, "rows targets"],
    weights: Float[Array, " rows"],
) -> Float[Array, "rows points targets"]:
    """Each row's queries, predicted by the ridge regression on all the other rows.

    Let A = X' W X + penalty, and let row i have the leverage h_i = w_i x_i' A^-1 x_i and the
    residual e_i. By the Sherman-Morrison formula, leaving it out lowers the prediction at q by
    w_i (q' A^-1 x_i) e_i / (1 - h_i). The penalty has the least sum of w_i (e_i / (1 - h_i))^2.
    """
    centre = (weights @ targets / weights.sum())[None]
    values, vectors = eigenpairs(design.T @ (weights[:, None] * design))
    design = design @ vectors
    queries = queries @ vectors
    moments = design.T @ (weights[:, None] * (targets - centre))

    # Every penalty is tried in two matrix products.
    shrink = 1 / (values[:, None] + np.geomspace(0.1, 1e4, 11)[None])
    leverage = weights[:, None] * (design**2 @ shrink)
    coefficients = shrink[..., None] * moments[:, None]
    residuals = (targets - centre)[:, None] - jnp.tensordot(design, coefficients, axes=1)
    residuals = residuals / (1 - leverage)[..., None]
    best = jnp.argmin(weights @ (residuals**2).sum(axis=-1))
    cross_leverage = weights[:, None] * ((queries * design[:, None]) @ shrink[:, best])
    fitted = queries @ coefficients[:, best]
    return centre[None] + fitted - cross_leverage[..., None] * residuals[:, best, None]
