"""The law of (X, A, Y) on a quadrature grid."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, final

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support import ROUND_OFF, position
from ._precision import require_float64

# A density shown to users holds NumPy arrays, which need no JAX setting.
if TYPE_CHECKING:
    Values = Array
    Scalar = Array
else:
    Values = Array | np.ndarray
    Scalar = Float[Array, ""] | np.floating

# An outcome with at most this many values sits on them, and has no smooth quantiles.
MOST_VALUES = 12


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
    # Those of a discrete outcome. Its nodes are among them.
    _tied_values: Float[Values, " values"] | None = eqx.field(default=None, repr=False)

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
        """P(Y <= y) had everyone received `level`. If Y is continuous it undoes `quantile`."""
        masses = self.distribution(level)
        nodes = self.outcome_nodes
        values = self._tied_values
        # At a point that is itself estimated, a finely rounded outcome has a slope.
        if values is not None and (
            len(values) <= MOST_VALUES or not isinstance(y, jax.core.Tracer)
        ):
            return _discrete_cdf(values, nodes, masses, jnp.asarray(y, float))
        below = jnp.cumsum(masses) - masses / 2
        # At an atom, which fills several nodes, the function takes its value from the right.
        below = jnp.where(jnp.diff(nodes, prepend=-jnp.inf) == 0, jnp.cumsum(masses), below)
        return jnp.interp(jnp.asarray(y, float), nodes, below, left=0.0, right=1.0)

    def quantile(self, level: object, q: ArrayLike) -> Float[Values, "..."]:
        """A quantile of the outcome had everyone received `level`.

        Half of each node's mass is spread evenly to either side, as far as the next node. But if
        the outcome has a node for each of its few values, it is the first that reaches `q`.
        """
        masses = self.distribution(level)
        if self._tied_values is not None and len(self._tied_values) == len(masses) <= MOST_VALUES:
            place = jnp.searchsorted(jnp.cumsum(masses)[:-1], jnp.asarray(q, float))
            return jnp.asarray(self.outcome_nodes)[place]
        return jnp.interp(
            jnp.asarray(q, float), jnp.cumsum(masses) - masses / 2, self.outcome_nodes
        )


def _discrete_cdf(values: Values, nodes: Values, masses: Values, y: Array) -> Array:
    """An outcome between two nodes is shared between them, so the mass up to a node is the
    distribution function's mean over the gap above it. That is its value midway between the node
    and the gap's last value, and at the node itself if the gap is empty.
    """
    values = jnp.asarray(values)
    last_in_gap = values[(jnp.searchsorted(values, nodes[1:]) - 1).clip(0)]
    places = jnp.append(jnp.maximum((nodes[:-1] + last_in_gap) / 2, nodes[:-1]), nodes[-1])
    reached = jnp.searchsorted(values, y + ROUND_OFF * jnp.abs(y), side="right")
    at_value = values[(reached - 1).clip(0)]
    # The first gap has no mass below it to interpolate from, so it starts at the value before.
    places = jnp.append(2 * values[0] - values[1], places)
    below = jnp.append(0.0, jnp.cumsum(masses))
    inside = jnp.interp(at_value, places, below)
    return jnp.where(reached == 0, 0, jnp.where(reached == len(values), 1, inside))


def log_mass(mass: Array) -> Array:
    """A logarithm that stays finite, with a finite gradient, where a mass has underflowed."""
    return jnp.log(jnp.maximum(mass, 1e-150))


def bounded(masses: Array, bound: float) -> Array:
    """Raise masses to at least `bound`, at the others' expense. With two nodes this is clipping."""
    if bound == 0:
        return masses
    spare = jnp.maximum(masses - bound, 0)
    return bound + spare * (1 - masses.shape[-1] * bound) / spare.sum(axis=-1, keepdims=True)
