"""The conditional laws that a density factors into, each seen as a table of masses."""

import abc
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractClassVar
from jaxtyping import Array, Bool, Float, Int

from ._density import Density, Values
from ._linalg import whitener
from ._sample import Sample


class Response(NamedTuple):
    """A factor's variable: its features at the nodes and at the observations."""

    at_nodes: Float[Array, "nodes response"]
    at_rows: Float[Array, "rows response"]
    included: Bool[Array, " rows"]


class AbstractFactor(eqx.Module):
    """The law of one variable given X and, if `by_arm`, given A."""

    name: AbstractClassVar[str]
    by_arm: AbstractClassVar[bool]

    @abc.abstractmethod
    def masses(self, density: Density) -> Float[Array, "rows groups nodes"]: ...

    @abc.abstractmethod
    def replace(self, density: Density, masses: Array) -> Density:
        """The density with this factor's masses replaced."""

    @abc.abstractmethod
    def response(self, density: Density, sample: Sample) -> Response: ...

    @abc.abstractmethod
    def locate(self, density: Density, sample: Sample) -> Float[Array, "rows nodes"]:
        """Weights that read a function of the nodes at each observation, 0 if it is missing."""

    @abc.abstractmethod
    def observation_probability(self, density: Density) -> Float[Array, "rows groups"]:
        """The probability, given x, that this variable is observed in each group."""

    @abc.abstractmethod
    def on_grid(self, values: Float[Array, "rows groups nodes"]) -> Array:
        """Reshape a function of this factor's nodes to broadcast over (x, a, y)."""

    def values(self, density: Density) -> Float[Array, " nodes"]:
        """The variable at each node."""
        return jnp.arange(self.masses(density).shape[-1], dtype=float)

    def group(self, sample: Sample) -> Int[Array, " rows"]:
        return sample.treatment if self.by_arm else jnp.zeros_like(sample.treatment)


@final
class Outcome(AbstractFactor):
    """q(y | a, x). Its one feature, y, debiases every function of conditional means.

    Quantiles, variances and the like need more. With `gaussians` above 0 the features are y,
    y^2 and that many Gaussian bumps along y's place among the nodes, made uncorrelated.

    Examples:
        >>> flow.Outcome(gaussians=8).masses(initial).shape
        (60, 2, 2)
    """

    name: ClassVar[str] = "outcome"
    by_arm: ClassVar[bool] = True
    gaussians: int = eqx.field(static=True, default=0, kw_only=True)

    def masses(self, density: Density) -> Array:
        return density.outcome

    def values(self, density: Density) -> Array:
        return density.outcome_nodes

    def replace(self, density: Density, masses: Array) -> Density:
        return eqx.tree_at(lambda d: d.outcome, density, masses)

    def response(self, density: Density, sample: Sample) -> Response:
        nodes = density.outcome_nodes
        values = jnp.concatenate([nodes, jnp.where(sample.observed, sample.outcome, nodes[0])])
        features = (values - nodes.mean())[:, None]
        if self.gaussians:
            mass = jnp.concatenate([jnp.zeros_like(nodes), sample.weights * sample.observed])
            features = _shape_features(values, mass / mass.sum(), nodes, self.gaussians)
        return Response(features[: len(nodes)], features[len(nodes) :], sample.observed)

    def locate(self, density: Density, sample: Sample) -> Array:
        nodes = density.outcome_nodes
        y = sample.outcome
        upper = jnp.clip(jnp.searchsorted(nodes, y), 1, len(nodes) - 1)
        width = nodes[upper] - nodes[upper - 1]
        share = ((y - nodes[upper - 1]) / jnp.where(width > 0, width, 1))[:, None]
        below = jax.nn.one_hot(upper - 1, len(nodes))
        above = jax.nn.one_hot(upper, len(nodes))
        # An observation on tied nodes is shared among them, as its row's mass is.
        row_masses = density.outcome[jnp.arange(len(y)), sample.treatment]
        tied = jnp.where(nodes[None] == y[:, None], jnp.maximum(row_masses, 1e-150), 0)
        total = tied.sum(axis=1, keepdims=True)
        between = (1 - share) * below + share * above
        weights = jnp.where(total > 0, tied / jnp.where(total > 0, total, 1), between)
        return jnp.where(sample.observed[:, None], weights, 0)

    def observation_probability(self, density: Density) -> Values:
        return density.propensity * (1 if density.observed is None else density.observed)

    def on_grid(self, values: Array) -> Array:
        return values


def _shape_features(values: Array, mass: Array, nodes: Array, gaussians: int) -> Array:
    """y, (y - mean)^2 and Gaussian bumps in y's rank, at `values`, whitened under `mass`.

    With u in (0, 1) the rank among the nodes, bump j of J is exp(-(J u - j - 1/2)^2 / 2).
    """
    # Tied nodes stand for an atom, and share the middle of their places.
    place = jnp.searchsorted(nodes, nodes) + jnp.searchsorted(nodes, nodes, side="right")
    place = place.astype(float) / (2 * len(nodes))
    centres = (jnp.arange(gaussians, dtype=float) + 0.5) / gaussians
    bumps = jnp.exp(-0.5 * (gaussians * (place[:, None] - centres[None])) ** 2)
    at_nodes = jnp.column_stack([nodes, (nodes - mass @ values) ** 2, bumps])
    # Interpolating keeps the sample's moments among those that masses on the nodes can have.
    # Otherwise the score may have no zero for the flow to reach.
    features = jax.vmap(jnp.interp, in_axes=(None, None, 1), out_axes=1)(values, nodes, at_nodes)
    features = features - (mass @ features)[None]
    spread = jnp.sqrt(mass @ features**2)
    features = features / jnp.where(spread > 0, spread, 1)[None]
    # The ridge keeps combinations that hardly vary in the sample from being blown up.
    correlation = features.T @ (mass[:, None] * features)
    return features @ whitener(correlation + 0.01 * jnp.eye(len(correlation)))


def arm_contrasts(arms: int) -> Float[Array, "arms contrasts"]:
    """An orthonormal basis of the vectors that sum to 0 over the arms."""
    return jnp.asarray(np.linalg.qr(np.eye(arms)[:, 1:] - 1 / arms)[0])


@final
class Propensity(AbstractFactor):
    """e(a | x), with orthonormal contrasts of the arms, so that their order does not matter.

    Examples:
        >>> flow.Propensity().masses(initial).shape
        (60, 1, 2)
    """

    name: ClassVar[str] = "propensity"
    by_arm: ClassVar[bool] = False

    def masses(self, density: Density) -> Array:
        return density.propensity[:, None]

    def replace(self, density: Density, masses: Array) -> Density:
        return eqx.tree_at(lambda d: d.propensity, density, masses[:, 0])

    def response(self, density: Density, sample: Sample) -> Response:
        contrasts = arm_contrasts(density.propensity.shape[1])
        return Response(contrasts, contrasts[sample.treatment], jnp.ones_like(sample.observed))

    def locate(self, density: Density, sample: Sample) -> Array:
        return jax.nn.one_hot(sample.treatment, density.propensity.shape[1])

    def observation_probability(self, density: Density) -> Array:
        return jnp.ones((len(density.weights), 1))

    def on_grid(self, values: Array) -> Array:
        return values[:, 0, :, None]


@final
class Missingness(AbstractFactor):
    """P(Y is observed | a, x).

    Examples:
        >>> lossy = flow.initial_density(sample, propensity=half, outcome_mean=half, observed=half)
        >>> flow.Missingness().masses(lossy).shape
        (60, 2, 2)
    """

    name: ClassVar[str] = "missingness"
    by_arm: ClassVar[bool] = True

    def masses(self, density: Density) -> Array:
        if density.observed is None:
            raise ValueError("This density has no missingness factor: give it `observed`.")
        return jnp.stack([1 - density.observed, density.observed], axis=-1)

    def replace(self, density: Density, masses: Array) -> Density:
        return eqx.tree_at(lambda d: d.observed, density, masses[..., 1])

    def response(self, density: Density, sample: Sample) -> Response:
        seen = sample.observed.astype(float)[:, None]
        return Response(jnp.array([[0.0], [1.0]]), seen, jnp.ones_like(sample.observed))

    def locate(self, density: Density, sample: Sample) -> Array:
        return jax.nn.one_hot(sample.observed.astype(int), 2)

    def observation_probability(self, density: Density) -> Array:
        return density.propensity

    def on_grid(self, values: Array) -> Array:
        return values[:, :, None]


def factors_of(density: Density, outcome: Outcome | None = None) -> list[AbstractFactor]:
    """The factors of this density, the outcome first."""
    rest = [Propensity()] if density.observed is None else [Propensity(), Missingness()]
    return [Outcome() if outcome is None else outcome, *rest]
