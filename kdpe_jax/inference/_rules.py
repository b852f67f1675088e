"""The stopping rule that needs an estimand."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..flow import AbstractRule, Step
from ._estimands import Estimand
from ._influence import differentiate, efficient_influence


@final
class InfluenceSolved(AbstractRule):
    """SC5: |P_n phi| <= `tolerance` / sqrt(n), and the last step did not lower it.

    phi is the efficient influence function of `estimand`; of several entries, the worst counts.
    X must be on the sample's rows.

    Examples:
        >>> stop = flow.ScoreBelow() | inference.InfluenceSolved(kdpe.ATE())
        >>> [rule.name for rule in stop.alternatives()]
        ['ScoreBelow', 'InfluenceSolved']
    """

    estimand: Estimand
    tolerance: float = eqx.field(default=1.0, kw_only=True)

    def measure(self, step: Step) -> Array:
        density = step.density
        sample = step.flow.sample
        if len(density.weights) != len(sample.weights):
            raise ValueError("InfluenceSolved needs a density with X on the sample's rows.")
        _, gradient = differentiate(self.estimand, density)
        means = jax.vmap(lambda g: step.mean(efficient_influence(density, sample, g)))(gradient)
        return jnp.abs(means).max() * jnp.sqrt(sample.size)

    def fires(self, now: Array, before: Array) -> Array:
        return (now <= self.tolerance) & (now >= before)
