"""A small neural network, for a smooth function of many columns at once. Pure JAX.

It has one hidden layer and a linear path beside it. One head gives the mean over the arms and one
more each arm's departure from that, so the arms share their hidden units. Single precision is
enough, and the same numbers come out whatever JAX's own setting is.
"""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

UNITS = 32
MEMBERS = 2
# In standard deviations. No unit was trained to make sense of a value further out.
FARTHEST = 5
_BATCH = 128
_RATE = 0.03
# The prior, as a penalty on the log-likelihood of all the rows: normal on every weight, tighter for
# the arms' departures, and a group lasso on each column's weights.
_PRECISION = 8.0
_ARM_PRECISION = 120.0
_COLUMN_PENALTY = 8.0
# 2^32 over the golden ratio. Its multiples spread more evenly over (0, 1) than random numbers do.
_GOLDEN = np.uint32(2_654_435_769)


def steps_for(rows: int) -> int:
    """Of Adam. More rows can support a finer fit."""
    return round(500 * math.sqrt(np.clip(rows / 2000, 1, 64)))


class Examples(NamedTuple):
    """What a network learns from. Padding is rows of weight 0 and columns of zeros.

    Attributes:
        x: Standardised.
        heads: What each head counts for in each row: 1, then the arms' centred indicators.
        target: Standardised numbers, or an indicator of each class but the first.
    """

    x: Float[ArrayLike, "rows columns"]
    heads: Float[ArrayLike, "rows heads"]
    target: Float[ArrayLike, "rows outputs"]
    weights: Float[ArrayLike, " rows"]
    classify: ArrayLike


@final
class Perceptron(eqx.Module):
    """Half of its units level off at both ends, like tanh, and half at one, like softplus."""

    hidden: Float[Array, "columns units"]
    shifts: Float[Array, " units"]
    loadings: Float[Array, "units heads outputs"]
    linear: Float[Array, "columns heads outputs"]
    intercepts: Float[Array, "heads outputs"]

    def __call__(self, x: Array, heads: Array) -> Float[Array, "rows outputs"]:
        """Means, or each class's log odds against the first."""
        inputs = x @ self.hidden + self.shifts[None]
        # An algebraic sigmoid costs a third of an exponential one.
        sigmoid = inputs * jax.lax.rsqrt(1 + inputs**2)
        is_bounded = np.arange(len(self.shifts))[None] % 2 == 0
        units = jnp.where(is_bounded, sigmoid, inputs * (1 + sigmoid) / 2)
        by_head = jnp.tensordot(units, self.loadings, 1) + jnp.tensordot(x, self.linear, 1)
        return ((by_head + self.intercepts[None]) * heads[..., None]).sum(axis=1)

    def penalty(self) -> Array:
        precision = np.full((1, len(self.intercepts), 1), _ARM_PRECISION, np.float32)
        precision[:, 0] = _PRECISION
        by_column = _PRECISION * (self.hidden**2).sum(axis=1)
        by_column += (precision * self.linear**2).sum(axis=(1, 2))
        normal = (by_column.sum() + (precision * self.loadings**2).sum()) / 2
        return normal + _COLUMN_PENALTY * jnp.sqrt(by_column / _PRECISION + 1e-6).sum()


def random_start(columns: int, heads: int, outputs: int, *, units: int, seed: int) -> Perceptron:
    """A column's weights do not depend on how many follow it."""
    rng = np.random.default_rng(seed)
    loadings = np.zeros((units, heads, outputs))
    loadings[:, 0] = 0.1 * rng.normal(size=(units, outputs))
    arrays = {
        "shifts": 0.5 * rng.normal(size=units),
        "hidden": 1.5 * rng.normal(size=(columns, units)),
        "loadings": loadings,
        "linear": np.zeros((columns, heads, outputs)),
        "intercepts": np.zeros((heads, outputs)),
    }
    return Perceptron(**jax.tree.map(lambda array: array.astype(np.float32), arrays))


def trained(start: Perceptron, examples: Examples, steps: ArrayLike) -> Perceptron:
    """The posterior's mode, by Adam on batches in which rows come as often as they weigh."""
    x, heads, target, weights = (jnp.asarray(part, jnp.float32) for part in examples[:4])
    shares = weights / weights.sum()
    size = 1 / (shares @ shares)
    is_used = jnp.any(x != 0, axis=0)
    columns = jnp.maximum(is_used.sum(), 1).astype(jnp.float32)
    # The noise's variance is profiled out. With many columns a network could explain it all away
    # and so escape its prior, were the variance not kept up by their number over the rows'.
    least_variance = 0.02 + 3 * jnp.minimum(columns / size, 1)

    def loss(network: Perceptron, rows: Array) -> Array:
        outputs = network(x[rows], heads[rows])
        normal = jnp.log(jnp.mean((outputs - target[rows]) ** 2) + least_variance) / 2
        normaliser = jax.nn.logsumexp(jnp.pad(outputs, ((0, 0), (1, 0))), axis=1)
        multinomial = jnp.mean(normaliser - (outputs * target[rows]).sum(axis=1))
        return jnp.where(examples.classify, multinomial, normal) + network.penalty() / size

    adam = optax.scale_by_adam(b2=0.99)
    cumulative = jnp.cumsum(shares)

    def step(k: Array, state: tuple[Perceptron, optax.OptState]) -> tuple:
        network, moments = state
        places = (k.astype(jnp.uint32) * _BATCH + np.arange(_BATCH, dtype=np.uint32)) * _GOLDEN
        uniforms = ((places >> 9).astype(jnp.float32) + 0.5) / 2**23
        rows = jnp.searchsorted(cumulative, uniforms * cumulative[-1], method="scan_unrolled")
        direction, moments = adam.update(jax.grad(loss)(network, rows), moments)
        # The rate rises for a tenth of the steps, and falls to 0 over the last two thirds.
        done = k.astype(jnp.float32) / jnp.asarray(steps, jnp.float32)
        rate = _RATE * jnp.minimum(0.1 + 10 * done, 1.5 * (1 - done)).clip(max=1)
        return jax.tree.map(lambda now, move: now - rate * move, network, direction), moments

    means = shares @ target
    log_odds = jnp.log(means.clip(1e-6) / (1 - means.sum()).clip(1e-6))
    intercepts = jnp.asarray(start.intercepts).at[0].set(jnp.where(examples.classify, log_odds, 0))
    hidden = start.hidden * is_used[:, None].astype(jnp.float32) / jnp.sqrt(columns)
    start = eqx.tree_at(lambda n: (n.hidden, n.intercepts), start, (hidden, intercepts))
    moments = adam.init(eqx.filter(start, eqx.is_array))
    return jax.lax.fori_loop(0, jnp.asarray(steps), step, (start, moments))[0]
