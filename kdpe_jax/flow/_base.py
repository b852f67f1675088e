"""What the solver needs to know of a flow."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jaxtyping import Array, Float

from ._compile import compiled
from ._density import Density
from ._sample import Sample

# diffrax passes Python's numbers, NumPy's and JAX's as times.
Time = Array | np.ndarray | float | int
Coefficients = Float[Array, "groups features"]


class Field(NamedTuple):
    """The flow at one point: theta' = C m, and the score P_n D = m . C m."""

    velocity: Coefficients
    score: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class AbstractFlow(eqx.Module):
    """The ODE d log p / dt = D(p), in the coordinates log p = log p_0 + theta . f - normaliser.

    m is the sample mean of the centred features f and C their sample second moment. The
    coefficients theta come in groups that do not act on each other.
    """

    initial: AbstractVar[Density]
    sample: AbstractVar[Sample]

    @property
    def weights(self) -> Float[Array, " rows"]:
        """Of the observations that `log_ratio` is given at."""
        return self.sample.weights

    @property
    def size(self) -> Float[Array, ""]:
        """The effective number of subjects, n."""
        return self.sample.size

    @abc.abstractmethod
    def origin(self) -> Coefficients:
        """The coefficients of the initial density, all zero."""

    @abc.abstractmethod
    def field(self, coefficients: Coefficients) -> Field:
        """The velocity, the score, and the mean log-likelihood gained since the origin."""

    @abc.abstractmethod
    def density(self, coefficients: Coefficients) -> Density:
        """The density at these coefficients."""

    @abc.abstractmethod
    def log_ratio(self, coefficients: Coefficients) -> Float[Array, " rows"]:
        """log p(O_i) - log p_0(O_i) at each observation."""

    @abc.abstractmethod
    def direction(self, coefficients: Coefficients) -> Float[Array, "grid arms nodes"]:
        """D(p) on the grid, with one more axis (missing, observed) for that factor's flow."""

    def linearise(
        self, coefficients: Coefficients
    ) -> tuple[Coefficients, Float[Array, "groups features features"]]:
        """The velocity and each group's Jacobian, which need only be approximate."""
        velocity, pushforward = jax.linearize(lambda c: self.field(c).velocity, coefficients)
        basis = jnp.eye(coefficients.shape[1])[:, None].repeat(len(coefficients), axis=1)
        return velocity, jnp.moveaxis(jax.vmap(pushforward)(basis), 0, -1)

    def information(self) -> Float[Array, ""]:
        """The size of -d m / d theta in a unit feature: the scale of the coefficients."""
        return jnp.ones(())


@compiled
def vector_field(flow: AbstractFlow) -> Float[Array, "grid arms nodes"]:
    """F(p) = p D(p): how fast the mass of each atom (x, a, y) changes, at `flow.initial`.

    For the field at another density, build the flow on that density. The flow of the
    missingness factor adds a last axis, (missing, observed).

    Examples:
        >>> flow.vector_field(problem).shape
        (60, 2, 2)
    """
    density = flow.initial
    direction = flow.direction(flow.origin())
    if direction.ndim == 4 and density.observed is not None:
        missingness = jnp.stack([1 - density.observed, density.observed], axis=-1)
        return density.masses[..., None] * missingness[:, :, None] * direction
    return density.masses * direction
