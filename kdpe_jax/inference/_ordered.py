"""Estimands of an ordered outcome, which use its order and no scores."""

from collections.abc import Hashable
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..flow import Density, Scalar
from ._estimands import AbstractContrast, AbstractEstimand, plain_label
from ._means import AbstractMeans


@final
class OrderedLaws(AbstractMeans):
    """Enough for these estimands. `masses` are levels by `outcome_nodes`."""

    masses: Array | np.ndarray
    outcome_nodes: Array | np.ndarray

    def distribution(self, level: object) -> Array:
        return jnp.asarray(self.masses[self.arm(level)])

    def mean(self, level: object, /) -> Array:
        return self.distribution(level) @ self.outcome_nodes


@final
class OutcomeProbability(AbstractEstimand):
    """P(Y(level) = value): the chance of one of the outcome's values had everyone received `level`.

    Examples:
        >>> round(fit.estimate(kdpe.OutcomeProbability(1, 0)).value, 2)
        0.41
    """

    of_sums: ClassVar[bool] = False
    level: Hashable = eqx.field(static=True, converter=plain_label)
    value: Hashable = eqx.field(static=True, converter=plain_label)

    def __call__(self, density: Density | OrderedLaws) -> Scalar:
        return density.distribution(self.level) @ (1.0 * (density.outcome_nodes == self.value))


class AbstractRankContrast(AbstractContrast):
    of_sums: ClassVar[bool] = False

    def chance_of_higher(self, density: Density | OrderedLaws) -> Scalar:
        treated, control = map(density.distribution, self.arms(density))
        nodes = jnp.asarray(density.outcome_nodes)
        return treated @ (1 + jnp.sign(nodes[:, None] - nodes[None])) @ control / 2


@final
class MannWhitney(AbstractRankContrast):
    """P(Y > Y') + P(Y = Y') / 2, for one person's Y(treated) and another's Y'(control).

    It is 1/2 if the treatment does nothing. It is not the share of people who benefit.

    Examples:
        >>> round(fit.estimate(kdpe.MannWhitney()).value, 2)
        0.59
    """

    def __call__(self, density: Density | OrderedLaws) -> Scalar:
        return self.chance_of_higher(density)


@final
class WinOdds(AbstractRankContrast):
    """The odds of `MannWhitney`, with its interval on the log scale. A win is a higher outcome.

    Examples:
        >>> round(fit.estimate(kdpe.WinOdds()).value, 1)
        1.4
    """

    log_scale: ClassVar[bool] = True

    def __call__(self, density: Density | OrderedLaws) -> Scalar:
        chance = self.chance_of_higher(density)
        return chance / (1 - chance)


OfOrder = OutcomeProbability | AbstractRankContrast
