"""Ridge regression on splines: the quickest of a study's learners."""

import dataclasses
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import cubic_spline, require_count
from ...flow import Sample, bounded
from ...nuisance import leave_one_out
from ._learner import AbstractTaskLearner, Exercise, standardised


@final
class SplineRidge(AbstractTaskLearner):
    """Ridge regression on additive splines, cross-fitted by leaving out one person at a time.

    Each covariate gets a line and `knots` cubic B-splines. The outcome's model is shared by the
    arms, with a more heavily penalised curve for each. The penalty minimises the leave-one-out
    error, which has a closed form. It suits a few covariates with no strong interactions.

    Examples:
        >>> mean, propensity = jax.jit(lambda s: kdpe.learners.SplineRidge()(s, 2))(sample)
        >>> propensity.shape
        (60, 2)
    """

    _margin: ClassVar[float] = 0.01
    knots: int = eqx.field(static=True, default=12, kw_only=True)
    _is_mixed: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_count("knots", self.knots, least=0)

    def _in_mixed_precision(self) -> Self:
        return dataclasses.replace(self, _is_mixed=True)

    def __call__(self, sample: Sample, arms: int) -> tuple[Array, Array]:
        everywhere = np.ones(sample.covariates.shape[1], bool)
        basis = self._basis(sample.covariates, sample.weights, smooth=everywhere)
        weights = sample.weights * sample.size
        counted = weights * sample.observed
        mean = self._fitted(basis, sample.treatment, arms, sample.outcome[:, None], counted)[..., 0]
        in_arm = jax.nn.one_hot(sample.treatment, arms)
        probability = self._fitted(basis, 0 * sample.treatment, 1, in_arm, weights)[:, 0]
        binary = jnp.all((sample.outcome == 0) | (sample.outcome == 1))
        mean = jnp.where(binary, jnp.clip(mean, self._margin, 1 - self._margin), mean)
        return mean, bounded(probability, self._margin)

    def _held_out(self, exercise: Exercise) -> Array:
        basis = self._basis(exercise.x, exercise.weights, smooth=np.array(exercise.smooth))
        return self._fitted(
            basis,
            exercise.arms,
            exercise.levels,
            exercise.target,
            exercise.weights,
            exercise.subjects,
        )

    def _basis(self, x: Array, weights: Array, smooth: np.ndarray) -> Float[Array, "rows features"]:
        x = standardised(x, weights)[0]
        place = (jnp.clip(x[:, np.flatnonzero(smooth)], -2, 2) + 2) * (self.knots - 1) / 4
        splines = cubic_spline(place[..., None] - jnp.arange(self.knots, dtype=float)[None, None])
        return jnp.concatenate([2 * x, splines.reshape(len(x), -1)], axis=1)

    def _fitted(
        self,
        basis: Array,
        arms: Array,
        levels: int,
        target: Array,
        weights: Array,
        subjects: Any = None,
    ) -> Float[Array, "rows levels outputs"]:
        # Large columns are all but unpenalised.
        constant = jnp.full((len(basis), 1), 30.0)
        if levels == 1:
            queries = jnp.concatenate([constant, basis], axis=1)[:, None]
        else:
            per_arm = jnp.concatenate([constant, 0.3 * basis], axis=1)
            by_arm = jnp.eye(levels)[None, :, :, None] * per_arm[:, None, None]
            by_arm = by_arm.reshape(len(basis), levels, -1)
            queries = jnp.concatenate([jnp.repeat(basis[:, None], levels, axis=1), by_arm], axis=2)
        queries = queries.astype(jnp.float32 if self._is_mixed else float)
        design = queries[jnp.arange(len(basis)), arms]
        return leave_one_out(design, queries, target, weights, subjects)
