"""The default library's network as a learner of its own, in pure JAX."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import require_count
from ..flow import Sample, bounded
from ..nuisance import (
    FARTHEST,
    UNITS,
    AbstractAdaptable,
    Examples,
    NetworkLearner,
    member,
    steps_for,
    trained,
)
from ._native import AbstractLearner

_FOLDS = 5
_MARGIN = 1e-3


@final
class Network(AbstractLearner, AbstractAdaptable):
    """A small neural network, for a smooth function of many covariates at once.

    As a study's `learner` it stays on the device, and is cross-fitted in five folds. It also serves
    as any learner of a fit, such as `outcome_learner`, alone or in a list.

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
        x = _standardised(sample.covariates, sample.weights)[0].clip(-FARTHEST, FARTHEST)
        rows = len(x)
        weights = sample.weights * sample.observed
        y = jnp.where(sample.observed, sample.outcome, 0)[:, None]
        standard, centre, scale = _standardised(y, weights / weights.sum())
        binary = jnp.all((y == 0) | (y == 1))
        indicators = jax.nn.one_hot(sample.treatment, arms)[:, 1:]
        # Each arm's heads: the common one, then the centred indicators.
        centred = jnp.eye(arms)[:, 1:] - (sample.weights @ indicators)[None]
        heads = jnp.concatenate([jnp.ones((arms, 1)), centred], axis=1)

        target = jnp.where(binary, y, standard)
        of_outcome = Examples(x, heads[sample.treatment], target, weights, binary)
        outputs = self._held_out(of_outcome, heads)[..., 0]
        risk = jax.nn.sigmoid(outputs).clip(_MARGIN, 1 - _MARGIN)
        mean = jnp.where(binary, risk, centre + scale * outputs)
        of_treatment = Examples(x, jnp.ones((rows, 1)), indicators, sample.weights, True)
        log_odds = self._held_out(of_treatment, jnp.ones((1, 1)))[:, 0]
        return mean, bounded(jax.nn.softmax(jnp.pad(log_odds, ((0, 0), (1, 0)))), _MARGIN)

    def _held_out(self, examples: Examples, heads: Array) -> Array:
        """Rows by `heads` by outputs. A simulated sample's rows are in no order."""
        x = jnp.asarray(examples.x, jnp.float32)
        rows, columns = x.shape
        outputs = np.shape(examples.target)[1]
        folds = np.arange(rows) % _FOLDS
        shape = columns, heads.shape[1], outputs
        listed = [member(number, *shape, units=self.units) for number in range(self.members)]
        members = jax.tree.map(lambda *parts: jnp.stack(parts), *listed)
        steps = self.steps or steps_for(rows - rows // _FOLDS)

        def predictions(job: Array) -> Array:
            fold, number = jnp.divmod(job, self.members)
            others = examples._replace(weights=examples.weights * (folds != fold))
            network = trained(jax.tree.map(lambda each: each[number], members), others, steps)
            by_head = jax.vmap(lambda own: network(x, own[None]), out_axes=1)
            return by_head(heads.astype(jnp.float32)) * (folds == fold)[:, None, None]

        each = jax.lax.map(predictions, jnp.arange(_FOLDS * self.members))
        return each.sum(axis=0).astype(float) / self.members


def _standardised(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Also each column's centre and scale. A constant column becomes 0."""
    centre = (weights @ values)[None]
    variance = (weights @ (values - centre) ** 2)[None]
    varies = variance > 1e-24 * centre**2
    scale = jnp.sqrt(jnp.where(varies, variance, 1))
    return varies * (values - centre) / scale, centre, scale
