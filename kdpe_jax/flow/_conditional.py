"""The default centring: one conditional law moves, and the law of X is held fixed."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._base import AbstractFlow, Coefficients, Field
from ._density import Density, log_mass
from ._design import Design, Features, times
from ._factors import AbstractFactor, Outcome
from ._kernels import AbstractKernel
from ._precision import require_float64
from ._sample import Sample

# Bounds the side of a group's Jacobian when the response has several features.
_MOST_FEATURES = 320


class Block(NamedTuple):
    """Rows that share a group. Nodes come before rows so that sums over them vectorise."""

    group: Array
    weights: Float[Array, "*blocks size"]
    log_masses: Float[Array, "*blocks nodes size"]
    response: Float[Array, "*blocks response size"]
    learned: Float[Array, "*blocks learned size"]


class Tilted(NamedTuple):
    """A block under given coefficients."""

    features: Features
    weights: Float[Array, " size"]
    residual: Float[Array, "response size"]
    covariance: Float[Array, "response response size"]
    log_ratio: Float[Array, " size"]
    group: Array


@final
class ConditionalFlow(AbstractFlow):
    """The flow of one factor of the density, with features minus their conditional mean.

    The kernel is k(x, x') 1{a = a'} g(y) . g(y') / v0, where g are the factor's features and v0
    their mean squared initial residual. The log-likelihood rises at exactly the score.

    Args:
        initial: A density with X on the sample's rows.
        sample: The observations.
        kernel: The kernel k on the covariates.
        factor: `Outcome()`, `Propensity()` or `Missingness()`.
        rank: The number of features of k.
    """

    initial: Density
    sample: Sample
    factor: AbstractFactor
    design: Design
    blocks: Block
    nodes: Float[Array, "nodes response"]
    rank: int = eqx.field(static=True)

    def __init__(
        self,
        initial: Density,
        sample: Sample,
        kernel: AbstractKernel | Design,
        *,
        factor: AbstractFactor | None = None,
        rank: int = 128,
    ) -> None:
        require_float64((initial, sample))
        if len(initial.weights) != len(sample.weights):
            raise ValueError(
                f"The density has {len(initial.weights)} rows and the sample "
                f"{len(sample.weights)}. A conditional flow needs X on the sample's rows; for X "
                "on a quadrature grid use ProjectionFlow."
            )
        factor = Outcome() if factor is None else factor
        arms = initial.propensity.shape[1]
        design = kernel
        if not isinstance(design, Design):
            design = Design.from_kernel(sample, design, arms=arms, rank=rank)
        masses = factor.masses(initial)[jnp.arange(len(sample.weights)), factor.group(sample)]
        response = factor.response(initial, sample)
        weights = sample.weights * response.included
        squares = ((response.at_rows - masses @ response.at_nodes) ** 2).mean(axis=1)
        variance = weights @ squares / weights.sum()
        # A perfect initial fit leaves only rounding error, which must not be scaled up.
        floor = 1e-20 * jnp.var(response.at_nodes, axis=0).sum()
        scale = jnp.sqrt(jnp.where(variance > floor, variance, 1e20 * floor))
        # An arm outside the density's range cannot raise under jit; the flow ends `not_finite`.
        scale = jnp.where(
            jnp.all((sample.treatment >= 0) & (sample.treatment < arms)), scale, jnp.nan
        )
        self.initial, self.sample, self.factor, self.design = initial, sample, factor, design
        self.nodes = response.at_nodes / scale
        width = self.nodes.shape[1]
        leading = min(design.rank, max(_MOST_FEATURES // width, 1)) if width > 1 else design.rank
        self.rank = design.learned_count + leading
        self.blocks = Block(
            group=design.arms if factor.by_arm else jnp.zeros_like(design.arms),
            weights=design.gather(weights),
            log_masses=jax.nn.log_softmax(design.gather(log_mass(masses))).mT,
            response=design.gather(response.at_rows / scale).mT,
            learned=design.learned_blocks(factor.group(sample)),
        )

    def origin(self) -> Coefficients:
        groups = self.initial.propensity.shape[1] if self.factor.by_arm else 1
        return jnp.zeros((groups, self.nodes.shape[1] * self.rank))

    def reweighted(self, weights: Float[Array, " rows"]) -> "ConditionalFlow":
        """The same features and scale, driven by other weights of the rows."""
        weights = weights / weights.sum()
        included = self.factor.response(self.initial, self.sample).included
        blocked = self.design.gather(weights * included)
        return eqx.tree_at(lambda f: (f.sample.weights, f.blocks.weights), self, (weights, blocked))

    def over_blocks(
        self, coefficients: Coefficients, function: Callable[[Tilted], PyTree]
    ) -> tuple[PyTree, PyTree]:
        """Scan `function`, which returns (summed by group, stacked), one block at a time.

        This is for work whose intermediates are as large as the features.
        """

        def add(total: PyTree, inputs: tuple[Array, Block]) -> PyTree:
            summed, stacked = function(self._tilt(coefficients, *inputs))
            return jax.tree.map(lambda t, s: t.at[inputs[1].group].add(s), total, summed), stacked

        inputs = (self.design.features, self.blocks)
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = jax.eval_shape(lambda *xs: function(self._tilt(coefficients, *xs))[0], *first)
        zeros = jax.tree.map(lambda s: jnp.zeros((len(coefficients), *s.shape)), shapes)
        return jax.lax.scan(add, zeros, inputs)

    def _all_blocks(self, coefficients: Coefficients) -> Tilted:
        return jax.vmap(self._tilt, (None, 0, 0))(coefficients, self.design.features, self.blocks)

    def _evaluate(self, coefficients: Coefficients, features: Features, group: Array) -> Array:
        """Each response feature's multiplier in a block: a function of x, response by size."""
        return features.combine(coefficients[group].reshape(-1, self.rank))

    def _tilt(self, coefficients: Coefficients, shared: Array, block: Block) -> Tilted:
        leading = shared[: self.rank - len(block.learned)]
        features = Features(block.learned, leading, jnp.asarray(self.design.scale))
        tilt = self._evaluate(coefficients, features, block.group)
        logits = block.log_masses + (self.nodes[:, :, None] * tilt[None]).sum(axis=1)
        peak = jax.lax.stop_gradient(logits.max(axis=0))
        masses = jnp.exp(logits - peak[None])
        total = masses.sum(axis=0)
        masses = masses / total[None]
        mean, covariance = _over_nodes(self.nodes, masses)
        log_ratio = (tilt * block.response).sum(axis=0) - peak - jnp.log(total)
        residual = block.response - mean
        return Tilted(features, block.weights, residual, covariance, log_ratio, block.group)

    # A solve calls these in many places, and `jit` traces each once.
    @eqx.filter_jit
    def field(self, coefficients: Coefficients) -> Field:
        b = self._all_blocks(coefficients)
        mean = _means(b, b.residual, len(coefficients))
        alpha = jax.vmap(self._evaluate, (None, 0, 0))(mean, b.features, b.group) * b.residual
        velocity = _means(b, b.residual * alpha.sum(axis=1, keepdims=True), len(coefficients))
        return Field(velocity, jnp.vdot(mean, velocity), jnp.vdot(b.weights, b.log_ratio))

    @eqx.filter_jit
    def mean_features(self, coefficients: Coefficients) -> Coefficients:
        """m, at half the cost of the field."""
        b = self._all_blocks(coefficients)
        return _means(b, b.residual, len(coefficients))

    @eqx.filter_jit
    def moments(self, coefficients: Coefficients) -> tuple[Coefficients, Array, Array]:
        """m, C, and the features' covariance under the current density, I = -d m / d theta."""
        mean, grams = self.over_blocks(coefficients, lambda b: (_moments(b), None))[0]
        return mean, grams[:, 0], grams[:, 1]

    def linearise(self, coefficients: Coefficients) -> tuple[Coefficients, Array]:
        # The term left out, (dC / dtheta) m, is small beside C I and vanishes with the score.
        mean, second, information = self.moments(coefficients)
        return jnp.matvec(second, mean), -second @ information

    def information(self) -> Float[Array, ""]:
        b = self._all_blocks(self.origin())
        variance = jnp.trace(b.covariance, axis1=1, axis2=2) / self.nodes.shape[1]
        return jnp.vdot(b.weights, variance) / b.weights.sum()

    def log_ratio(self, coefficients: Coefficients) -> Float[Array, " rows"]:
        b = self._all_blocks(coefficients)
        return self.design.scatter(jnp.where(b.weights > 0, b.log_ratio, 0))

    def _on_nodes(self, coefficients: Coefficients) -> Float[Array, "rows groups nodes"]:
        return (
            self.design.evaluate(coefficients.reshape(len(coefficients), -1, self.rank))
            @ self.nodes.T
        )

    def _masses(self, coefficients: Coefficients) -> Array:
        tilt = self._on_nodes(coefficients)
        return jax.nn.softmax(log_mass(self.factor.masses(self.initial)) + tilt)

    def density(self, coefficients: Coefficients) -> Density:
        return self.factor.replace(self.initial, self._masses(coefficients))

    def direction(self, coefficients: Coefficients) -> Array:
        values = self._on_nodes(self.field(coefficients).velocity)
        mean = (self._masses(coefficients) * values).sum(axis=-1, keepdims=True)
        return self.factor.on_grid(values - mean)


def _over_nodes(
    nodes: Float[Array, "nodes response"], masses: Float[Array, "nodes size"]
) -> tuple[Array, Array]:
    """The response's mean and covariance in each row."""
    if nodes.shape[1] == 1:
        mean = (nodes * masses).sum(axis=0, keepdims=True)
        return mean, (masses * (nodes - mean) ** 2).sum(axis=0)[None, None]
    # Raw moments are matrix products. They lose digits only if the initial fit is all but perfect.
    mean, squares = nodes.T @ masses, nodes.T[:, None] * nodes.T[None]
    return mean, jnp.tensordot(squares, masses, axes=1) - mean[:, None] * mean[None]


def _means(blocks: Tilted, values: Float[Array, "blocks response size"], groups: int) -> Array:
    """Each group's weighted sum of `values` times the features."""
    sums = blocks.features.project(values * blocks.weights[:, None])
    return jax.nn.one_hot(blocks.group, groups).T @ sums.reshape(len(sums), -1)


def _moments(block: Tilted) -> tuple[Array, Array]:
    """A block's m, and its C and I stacked, from one product with the features."""
    features = block.features.joined()
    response, (rank, size) = len(block.residual), features.shape
    values = jnp.stack([block.residual[:, None] * block.residual[None], block.covariance])
    values = (values.reshape(-1, size) * block.weights[None]).astype(features.dtype)
    scaled = (values[:, None] * features[None]).reshape(-1, size)
    residual = (block.residual * block.weights[None]).astype(scaled.dtype)
    sums = times(jnp.concatenate([residual, scaled]), features.T)
    grams = sums[response:].reshape(2, response, response, rank, rank).swapaxes(2, 3)
    return sums[:response].reshape(-1), grams.reshape(2, response * rank, -1)
