"""The flow of one nuisance regression. Its law moves, and that of its predictors is held fixed.

The law is tilted to log p = log p_0 + theta . f - normaliser, and theta' = C m. Here m is the
sample mean of the conditionally centred features f, and C is their sample second moment.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._base import AbstractFlow, Coefficients, Field
from ._blocks import FeatureBlocks, Features, in_batches, times, unbatched
from ._density import Density, log_mass
from ._laws import each_of, log_odds, one_of
from ._regression import AbstractView, Regression
from ._sample import Sample

# Bounds the side of a group's Jacobian when the response has several features.
_MOST_FEATURES = 320
# The geometric mean of the size of a standard normal variable.
_TYPICAL = 0.53


class Block(NamedTuple):
    """Rows that share a group. With an `exposure`, `log_masses` are the log odds of hazards."""

    group: Array
    weights: Float[Array, "*blocks size"]
    log_masses: Float[Array, "*blocks nodes size"]
    response: Float[Array, "*blocks response size"]
    clever: Float[Array, "*blocks clever size"]
    exposure: Float[Array, "*blocks nodes size"] | None


class Tilted(NamedTuple):
    """A block under given coefficients."""

    features: Features
    weights: Float[Array, " size"]
    residual: Float[Array, "response size"]
    covariance: Float[Array, "response response size"]
    log_ratio: Float[Array, " size"]
    group: Array


class AbstractRegressionFlow(AbstractFlow):
    """The flow of a regression, with features minus their conditional mean.

    Attributes:
        scale: The root mean squared initial residual. `nodes` and the response are divided by it.
        peakedness: On a large table, by group: `scale` over a typical initial residual, as a
            multiple of what it is under a normal law.
        rank: The number of features that multiply each of the response's.
    """

    regression: Regression
    blocks: Block
    nodes: Float[Array, "nodes response"]
    scale: Float[Array, ""]
    peakedness: Float[Array, " groups"] | None
    rank: int = eqx.field(static=True)

    def _start(self, regression: Regression) -> None:
        features = regression.records.features
        groups = regression.records.masses.shape[1]
        masses = regression.records.masses[jnp.arange(len(regression.group)), regression.group]
        weights = regression.weights * regression.at_risk
        squares = _squared_residuals(regression, masses)
        self.scale = _residual_scale(regression, squares, weights)
        self.regression = regression
        self.nodes = regression.nodes / self.scale
        self.peakedness = None
        if features.is_large:
            members = weights[:, None] * jax.nn.one_hot(regression.group, groups)
            self.peakedness = _peakedness(squares / self.scale**2, members)
        width = self.nodes.shape[1]
        leading = features.rank
        if width > 1 and regression.exposure is None:
            leading = min(leading, max(_MOST_FEATURES // width, 1))
        self.rank = features.clever_count + leading
        if regression.exposure is None:
            log_masses = jax.nn.log_softmax(features.gather(log_mass(masses)))
            exposure = None
        else:
            log_masses = features.gather(log_odds(masses))
            exposure = features.gather(regression.exposure).mT
        self.blocks = Block(
            # A regression with one group can share features that are laid out for several.
            group=features.groups if groups > 1 else jnp.zeros_like(features.groups),
            weights=features.gather(weights),
            log_masses=log_masses.mT,
            response=features.gather(regression.response / self.scale).mT,
            clever=features.clever_blocks(regression.group),
            exposure=exposure,
        )

    @property
    def features(self) -> FeatureBlocks:
        return self.regression.records.features

    @property
    def weights(self) -> Array:
        return self.regression.weights

    @property
    def size(self) -> Float[Array, ""]:
        """Kish's effective number of subjects."""
        return 1 / jnp.sum(self.regression.subject_weights**2)

    @property
    def initial(self) -> Density:
        return self._view().initial

    @property
    def sample(self) -> Sample:
        return self._view().sample

    def _view(self) -> AbstractView:
        if self.regression.view is None:
            raise ValueError("This regression is part of no Density. Use a rule that needs none.")
        return self.regression.view

    def origin(self) -> Coefficients:
        return jnp.zeros((self.regression.records.masses.shape[1], self.nodes.shape[1] * self.rank))

    def reweighted(self, weights: Float[Array, " subjects"]) -> "AbstractRegressionFlow":
        """The same features and scale, driven by other weights of the subjects."""
        weights = weights / weights.sum()
        regression = dataclasses.replace(self.regression, subject_weights=weights)
        if regression.view is not None:
            regression = eqx.tree_at(lambda r: r.view.sample.weights, regression, weights)
        blocked = self.features.gather(regression.weights * regression.at_risk)
        return eqx.tree_at(lambda f: (f.regression, f.blocks.weights), self, (regression, blocked))

    def over_blocks(
        self, coefficients: Coefficients, function: Callable[[Tilted], PyTree]
    ) -> tuple[PyTree, PyTree]:
        """Scan `function`, which returns (summed by group, stacked), a few blocks at a time.

        This is for work whose intermediates are as large as the features.
        """
        each = jax.vmap(lambda *inputs: function(self._tilt(coefficients, *inputs)))

        def add(total: PyTree, inputs: tuple[Array, Block]) -> PyTree:
            shared, blocks = inputs
            summed, stacked = each(shared, blocks)
            members = jax.nn.one_hot(blocks.group, len(coefficients)).T
            total = jax.tree.map(lambda t, s: t + jnp.tensordot(members, s, 1), total, summed)
            return total, stacked

        inputs = in_batches((self.features.values, self.blocks))
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = jax.eval_shape(each, *first)[0]
        zeros = jax.tree.map(lambda s: jnp.zeros((len(coefficients), *s.shape[1:])), shapes)
        summed, stacked = jax.lax.scan(add, zeros, inputs)
        return summed, unbatched(stacked)

    def _all_blocks(self, coefficients: Coefficients) -> Tilted:
        tilt = jax.vmap(self._tilt, in_axes=(None, 0, 0))
        return tilt(coefficients, self.features.values, self.blocks)

    def _evaluate(self, coefficients: Coefficients, features: Features, group: Array) -> Array:
        """Each response feature's multiplier in a block: a function of x, response by size."""
        return features.combine(coefficients[group].reshape(-1, self.rank))

    def _tilt(self, coefficients: Coefficients, shared: Array, block: Block) -> Tilted:
        leading = shared[: self.rank - len(block.clever)]
        features = Features(block.clever, leading, jnp.asarray(self.features.scale))
        dispersion = self.regression.dispersion
        tilt = self._evaluate(coefficients / dispersion, features, block.group)
        logits = block.log_masses + (self.nodes[:, :, None] * tilt[None]).sum(axis=1)
        if block.exposure is None:
            law = one_of(self.nodes, logits)
        else:
            law = each_of(self.nodes, block.log_masses, logits, block.exposure)
        return Tilted(
            features=features,
            weights=block.weights,
            residual=block.response - law.mean,
            covariance=law.covariance / dispersion,
            log_ratio=dispersion * ((tilt * block.response).sum(axis=0) - law.normaliser),
            group=block.group,
        )

    # A solve calls these in many places, and `jit` traces each once.
    @eqx.filter_jit
    def field(self, coefficients: Coefficients) -> Field:
        """The velocity C m, the score m . C m, and the gain in log-likelihood.

        C m = P_n[f (f . m)], which takes two passes over the features and never forms C.
        """
        groups = len(coefficients)
        b = self._all_blocks(coefficients)
        mean = _means(b, b.residual, groups)
        evaluate = jax.vmap(self._evaluate, in_axes=(None, 0, 0))
        along_mean = (evaluate(mean, b.features, b.group) * b.residual).sum(axis=1, keepdims=True)
        velocity = _means(b, b.residual * along_mean, groups)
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
        """The velocity C m, and -C I for its Jacobian."""
        # The term left out, (dC / dtheta) m, is small beside C I and vanishes with the score.
        mean, second, information = self.moments(coefficients)
        return jnp.matvec(second, mean), -second @ information

    def information(self) -> Float[Array, ""]:
        """The mean conditional variance of a response feature, under the initial law."""
        b = self._all_blocks(self.origin())
        variance = jnp.trace(b.covariance, axis1=1, axis2=2) / self.nodes.shape[1]
        # With nobody at risk the law stays as it is, and any scale will do.
        total = b.weights.sum()
        mean = jnp.vdot(b.weights, variance) / jnp.where(total > 0, total, 1)
        return jnp.where(total > 0, mean, 1)

    def log_ratio(self, coefficients: Coefficients) -> Float[Array, " rows"]:
        b = self._all_blocks(coefficients)
        return self.features.scatter(jnp.where(b.weights > 0, b.log_ratio, 0))

    def tilt(self, coefficients: Coefficients) -> Float[Array, "queries groups nodes"]:
        """theta . f at every query and node."""
        shaped = coefficients.reshape(len(coefficients), -1, self.rank) / self.regression.dispersion
        return self.regression.queried.features.evaluate(shaped) @ self.nodes.T

    def masses(self, coefficients: Coefficients) -> Float[Array, "queries groups nodes"]:
        """The regression's law at its queries."""
        initial = self.regression.queried.masses
        tilt = self.tilt(coefficients)
        if self.regression.exposure is None:
            return jax.nn.softmax(log_mass(initial) + tilt)
        return jax.nn.sigmoid(log_odds(initial) + tilt)

    def density(self, coefficients: Coefficients) -> Density:
        return self._view().density(self.masses(coefficients))

    def direction(self, coefficients: Coefficients) -> Array:
        """D(p) = d log p / dt: the velocity's tilt, less its conditional mean."""
        values = self.tilt(self.field(coefficients).velocity)
        return values - (self.masses(coefficients) * values).sum(axis=-1, keepdims=True)


@final
class RegressionFlow(AbstractRegressionFlow):
    """It holds arrays alone, so regressions of one shape share their compiled programs."""

    def __init__(self, regression: Regression) -> None:
        self._start(regression)


def _squared_residuals(
    regression: Regression, masses: Float[Array, "records nodes"]
) -> Float[Array, " records"]:
    """Each record's under these masses, averaged over the response's features."""
    expected = masses if regression.exposure is None else masses * regression.exposure
    squares = ((regression.response - expected @ regression.nodes) ** 2).mean(axis=1)
    if regression.exposure is None:
        return squares
    # A hazard's features of time are parts of one residual, so they are summed instead.
    return squares * regression.nodes.shape[1]


def _residual_scale(regression: Regression, squares: Array, weights: Array) -> Float[Array, ""]:
    """The root mean squared residual, or the nodes' own spread if the initial fit is perfect."""
    variance = weights @ squares / jnp.maximum(weights.sum(), 1e-100)
    node_variance = jnp.var(regression.nodes, axis=0).sum() if regression.exposure is None else 1
    # A perfect initial fit leaves only rounding error, which must not be scaled up.
    floor = 1e-20 * node_variance
    return jnp.sqrt(jnp.where(variance > floor, variance, 1e20 * floor))


def _peakedness(
    squares: Float[Array, " records"], members: Float[Array, "records groups"]
) -> Float[Array, " groups"]:
    """0.53 / exp(mean log |r|) in each group, from the standardised residuals' `squares`."""
    log_sums = jnp.log(squares + 1e-4) @ members
    return _TYPICAL / jnp.exp(log_sums / jnp.maximum(2 * members.sum(0), 1e-300))


def _means(blocks: Tilted, values: Float[Array, "blocks response size"], groups: int) -> Array:
    """Each group's weighted sum of `values` times the features."""
    sums = blocks.features.project(values * blocks.weights[:, None])
    return jax.nn.one_hot(blocks.group, groups).T @ sums.reshape(len(sums), -1)


def _moments(block: Tilted) -> tuple[Array, Array]:
    """A block's m, and its C and I stacked, from one product with the features.

    With r the residuals, V their covariance and f the features, summing over the weighted rows,

        m[a, i] = sum r_a f_i,    C[ai, bj] = sum r_a r_b f_i f_j,    I[ai, bj] = sum V_ab f_i f_j.

    Each ends in a feature, so their other factors are stacked into one left-hand matrix, and the
    features, which are the cost, pass through the cache once. With many responses it is less work
    to form the products of features instead.
    """
    features = block.features.joined()
    response = len(block.residual)
    rank, size = features.shape
    for_mean = (block.residual * block.weights[None]).astype(features.dtype)
    pairs = jnp.stack([block.residual[:, None] * block.residual[None], block.covariance])
    pairs = (pairs.reshape(-1, size) * block.weights[None]).astype(features.dtype)
    if len(pairs) > rank:
        products = (features[:, None] * features[None]).reshape(-1, size)
        mean = times(for_mean, features.T)
        grams = times(pairs, products.T)
    else:
        for_grams = (pairs[:, None] * features[None]).reshape(-1, size)
        sums = times(jnp.concatenate([for_mean, for_grams]), features.T)
        mean = sums[:response]
        grams = sums[response:]
    # From the stacked order (C or I, a, b, i, j) to that of the coefficients, (a, i) by (b, j).
    grams = grams.reshape(2, response, response, rank, rank).swapaxes(2, 3)
    return mean.reshape(-1), grams.reshape(2, response * rank, -1)
