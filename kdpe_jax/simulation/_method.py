"""What a study needs of an estimator."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox import AbstractClassVar
from jaxtyping import Array, Bool, Float

from ..flow import Density, Sample
from ..inference._estimands import Estimand
from ..inference._influence import differentiate, efficient_influence


class Estimates(NamedTuple):
    """A method's answer, with one entry an estimand."""

    value: Float[Array, " estimands"]
    se: Float[Array, " estimands"]
    converged: Bool[Array, " estimands"]


class AbstractMethod(eqx.Module):
    """An estimator in pure JAX. Subclass it, set `name` and write `__call__`."""

    name: AbstractClassVar[str]

    @abc.abstractmethod
    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        """Estimate from an initial fit whose X is on the sample's rows."""

    def _sized_for(self, pilot: Sample) -> Self:
        """Settle any size that depends on data, once for a whole study."""
        return self


def stacked(estimands: Sequence[Estimand]) -> Estimand:
    return lambda density: jnp.stack([jnp.reshape(e(density), ()) for e in estimands])


def wald(
    density: Density, sample: Sample, estimands: Sequence[Estimand]
) -> tuple[Array, Array, Array]:
    """The plug-in values, P_n phi, and the standard errors of the efficient influence function."""
    value, gradient = differentiate(stacked(estimands), density)
    phi = jax.vmap(lambda entry: efficient_influence(density, sample, entry))(gradient)
    mean = phi @ sample.weights
    variance = (phi - mean[:, None]) ** 2 @ sample.weights**2
    return value, mean, jnp.sqrt(variance * sample.size / (sample.size - 1))


def plug_in(
    density: Density, sample: Sample, estimands: Sequence[Estimand], converged: Array | bool
) -> Estimates:
    value, _, se = wald(density, sample, estimands)
    return Estimates(value, se, jnp.broadcast_to(converged, value.shape))
