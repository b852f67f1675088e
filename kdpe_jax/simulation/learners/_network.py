"""The default library's network as a learner of its own, in pure JAX."""

import dataclasses
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jaxtyping import Array

from ..._support import evenly, require_count
from ...flow import Sample, bounded, in_turn
from ...nuisance import (
    FARTHEST,
    UNITS,
    AbstractAdaptable,
    Examples,
    Member,
    NetworkLearner,
    member,
    steps_for,
    trained,
)
from ._learner import AbstractTaskLearner, Exercise, standardised
from ._products import PRODUCTS, products

_FOLDS = 5
# Columns are padded to a multiple of this many.
_COLUMNS = 8
# Products have passed a test already. At this scale the prior shrinks them less than the columns.
_PRODUCT_SCALE = 3


@final
class Network(AbstractTaskLearner, AbstractAdaptable):
    """A small neural network, for a smooth function of many covariates at once.

    As a study's `learner` it stays on the device, and is cross-fitted in five folds. There it is
    also given up to eight squares and products of columns, from a forward search in each fold.
    It serves as any learner of a fit too, such as `outcome_learner`, alone or in a list.

    Args:
        units: In the first of its two hidden layers, which the arms share. The second has half.
        members: How many networks are averaged, from different starts. They take turns at a tight
            penalty and a loose one.
        steps: Of Adam, on 128 rows each. Default: 400, and more above 2,000 rows.

    Examples:
        >>> mean, propensity = jax.jit(lambda s: kdpe.learners.Network()(s, 2))(sample)
        >>> propensity.shape
        (60, 2)
    """

    _margin: ClassVar[float] = 1e-3
    units: int = eqx.field(static=True, default=UNITS, kw_only=True)
    members: int = eqx.field(static=True, default=2, kw_only=True)
    steps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("units", self.units, least=1)
        require_count("members", self.members, least=1)
        if self.steps is not None:
            require_count("steps", self.steps, least=1)

    def _estimator(self, classify: bool, indicators: int) -> NetworkLearner:
        return NetworkLearner(classify, indicators, self.units, range(self.members), self.steps)

    def __call__(self, sample: Sample, arms: int) -> tuple[Array, Array]:
        weights = sample.weights * sample.size
        is_binary = jnp.all((sample.outcome == 0) | (sample.outcome == 1))
        of_outcome = Exercise(
            x=sample.covariates,
            arms=sample.treatment,
            target=sample.outcome[:, None],
            weights=weights * sample.observed,
            subjects=np.arange(len(weights)),
            people=jnp.count_nonzero(weights),
            classify=is_binary,
            levels=arms,
            smooth=(),
        )
        of_treatment = dataclasses.replace(
            of_outcome,
            arms=0 * sample.treatment,
            target=jax.nn.one_hot(sample.treatment, arms)[:, 1:],
            weights=weights,
            classify=jnp.array(True),
            levels=1,
        )
        makers = [lambda _, one=one: self._padded(one) for one in (of_outcome, of_treatment)]
        mean, others = in_turn(self._held_out, makers)
        mean = jnp.where(is_binary, mean.clip(self._margin, 1 - self._margin), mean)[:, :arms, 0]
        first = 1 - others[:, 0].sum(axis=1, keepdims=True)
        return mean, bounded(jnp.concatenate([first, others[:, 0]], axis=1), self._margin)

    def _padded(self, exercise: Exercise) -> Exercise:
        x = jnp.pad(exercise.x, ((0, 0), (0, -exercise.x.shape[1] % _COLUMNS)))
        return dataclasses.replace(exercise, x=x, levels=max(exercise.levels, 2), smooth=())

    def _members(self, columns: int, heads: int, outputs: int) -> Member:
        """Stacked. Products start out of the hidden layers, which they would swamp."""
        shape = columns + PRODUCTS, heads, outputs
        listed = [member(number, *shape, units=self.units) for number in range(self.members)]
        members = jax.tree.map(lambda *parts: jnp.stack(parts), *listed)
        mixtures = members.start.mixtures.at[:, columns:].set(0)
        return eqx.tree_at(lambda each: each.start.mixtures, members, mixtures)

    def _held_out(self, exercise: Exercise) -> Array:
        weights = exercise.weights
        x = standardised(exercise.x, weights)[0].clip(-FARTHEST, FARTHEST).astype(jnp.float32)
        standard, centre, scale = standardised(exercise.target, weights)
        target = jnp.where(exercise.classify, exercise.target, standard)
        # Each level's heads: the common one, then the centred indicators.
        shares = weights @ jax.nn.one_hot(exercise.arms, exercise.levels) / weights.sum()
        heads = (jnp.eye(exercise.levels) - shares[None]).at[:, 0].set(1).astype(jnp.float32)
        folds = jnp.asarray((_FOLDS * evenly(len(x))).astype(int))[exercise.subjects]

        members = self._members(x.shape[1], exercise.levels, target.shape[1])
        steps = self.steps or steps_for(unvmap_max(exercise.people) * (1 - 1 / _FOLDS))
        own_heads = heads[exercise.arms]
        target_and_arm = jnp.concatenate([target.astype(jnp.float32), own_heads[:, 1:]], axis=1)

        def of_fold(fold: Array) -> Array:
            others = (weights * (folds != fold)).astype(jnp.float32)
            found = products(x, target_and_arm, others).clip(-FARTHEST, FARTHEST)
            inputs = jnp.concatenate([x, _PRODUCT_SCALE * found], axis=1)
            examples = Examples(inputs, own_heads, target, others, exercise.classify)

            def of_member(one: Member) -> Array:
                network = trained(one, examples, steps)
                return jax.vmap(lambda own: network(inputs, own[None]), out_axes=1)(heads)

            return jax.lax.map(of_member, members).mean(axis=0) * (folds == fold)[:, None, None]

        outputs = jax.lax.map(of_fold, jnp.arange(_FOLDS)).sum(axis=0).astype(float)
        probabilities = jax.nn.softmax(jnp.pad(outputs, ((0, 0), (0, 0), (1, 0))))[..., 1:]
        return jnp.where(exercise.classify, probabilities, centre[None] + scale[None] * outputs)
