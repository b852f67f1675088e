"""The law of (X, A, Y) on a quadrature grid."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support import position
from ._precision import require_float64

# A density shown to users holds NumPy arrays, which need no JAX setting.
if TYPE_CHECKING:
    Values = Array
    Scalar = Array
else:
    Values = Array | np.ndarray
    Scalar = Float[Array, ""] | np.floating


@final
class Density(eqx.Module):
    """Probability masses on a grid: p(x, a, y) = weights(x) propensity(a|x) outcome(y|a, x).

    Attributes:
        covariates: The nodes of X: the sample's rows, or a quadrature rule's nodes.
        weights: The mass of each node of X. Average over rows with these.
        propensity: P(A = a | x), arms in the order of `levels`.
        outcome: P(Y = y | a, x) at each of the `outcome_nodes`.
        outcome_nodes: The values of Y that carry mass, in increasing order.
        observed: P(Y is observed | a, x), or None if it always is.
        levels: The treatment's labels. The first is the reference. Default 0, 1, ...
        names: The names of the columns of `covariates`.

    Examples:
        >>> float(initial.mean(1).round(2)), initial.masses.shape
        (0.5, (60, 2, 2))
    """

    covariates: Float[Values, "rows columns"]
    weights: Float[Values, " rows"]
    propensity: Float[Values, "rows arms"]
    outcome: Float[Values, "rows arms nodes"]
    outcome_nodes: Float[Values, " nodes"]
    observed: Float[Values, "rows arms"] | None = None
    levels: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        require_float64(self)

    @property
    def outcome_mean(self) -> Float[Values, "*batch rows arms"]:
        """E[Y | a, x]."""
        if self.outcome_nodes.ndim == 1:
            return self.outcome @ self.outcome_nodes
        return jnp.einsum("...ian,...n->...ia", self.outcome, self.outcome_nodes)

    @property
    def masses(self) -> Float[Values, "*batch rows arms nodes"]:
        """The joint mass of every atom (x, a, y)."""
        return (self.weights[..., None] * self.propensity)[..., None] * self.outcome

    def arm(self, level: object) -> int:
        """The position of a treatment level along the arm axis."""
        return position(level, self.levels or tuple(range(self.propensity.shape[-1])))

    def covariate(self, name: str) -> Float[Values, " rows"]:
        """One column in its own units. A level of a categorical column is `"column=level"`."""
        if name not in self.names:
            raise ValueError(f"There is no covariate {name!r}. Use one of {list(self.names)}.")
        return self.covariates[:, self.names.index(name)]

    def distribution(self, level: object) -> Float[Values, " nodes"]:
        """The masses, at `outcome_nodes`, of the outcome had everyone received `level`."""
        return self.weights @ self.outcome[:, self.arm(level)]

    def mean(self, level: object) -> Scalar:
        """The mean outcome had everyone received `level`."""
        return self.weights @ self.outcome_mean[:, self.arm(level)]

    def cdf(self, level: object, y: ArrayLike) -> Float[Values, "..."]:
        """P(Y <= y) for a continuous outcome had everyone received `level`: undoes `quantile`.

        For a discrete outcome, sum `distribution` over the nodes instead.
        """
        masses = self.distribution(level)
        nodes = self.outcome_nodes
        below = jnp.cumsum(masses) - masses / 2
        # At an atom, which fills several nodes, the function takes its value from the right.
        below = jnp.where(jnp.diff(nodes, prepend=-jnp.inf) == 0, jnp.cumsum(masses), below)
        return jnp.interp(jnp.asarray(y, float), nodes, below, left=0.0, right=1.0)

    def quantile(self, level: object, q: ArrayLike) -> Float[Values, "..."]:
        """A quantile of a continuous outcome had everyone received `level`.

        Half of each node's mass is spread evenly to either side, as far as the next node.
        """
        masses = self.distribution(level)
        return jnp.interp(
            jnp.asarray(q, float), jnp.cumsum(masses) - masses / 2, self.outcome_nodes
        )


def log_mass(mass: Array) -> Array:
    """A logarithm that stays finite, with a finite gradient, where a mass has underflowed."""
    return jnp.log(jnp.maximum(mass, 1e-150))


def bounded(masses: Array, bound: float) -> Array:
    """Raise masses to at least `bound`, at the others' expense. With two nodes this is clipping."""
    if bound == 0:
        return masses
    spare = jnp.maximum(masses - bound, 0)
    return bound + spare * (1 - masses.shape[-1] * bound) / spare.sum(axis=-1, keepdims=True)
