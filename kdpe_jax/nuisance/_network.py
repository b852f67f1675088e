"""A small neural network, for a smooth function of many columns at once. Pure JAX.

It reduces the columns to a few linear *mixtures*, as a multi-index model does, and passes those
through two hidden layers. A linear path runs beside them. One head gives the mean over the arms and
one more each arm's departure from that, so the arms share their hidden units. Single precision is
enough, and the same numbers come out whatever JAX's own setting is.
"""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .._support import array_module

UNITS = 32
# In standard deviations. No unit was trained to make sense of a value further out.
FARTHEST = 5
_MIXTURES = 16
_BATCH = 128
_RATE = 0.02
# The prior, as a penalty on the log-likelihood of all the rows: normal on every weight, tighter for
# the arms' departures, and a group lasso that drops whole columns and whole mixtures.
# Members take turns at a tight and a loose one. On a few hundred rows the first can leave only a
# line, and on more the second fits noise.
_PRECISIONS = 4.0, 1.0
_ARM_PRECISION = 120.0
_GROUP_PENALTY = 7.0
# 2^32 over the golden ratio. Its multiples spread more evenly over (0, 1) than random numbers do.
_GOLDEN = np.uint32(2_654_435_769)


def steps_for(rows: Any) -> Any:
    """Of Adam. More rows can support a finer fit."""
    xp = array_module(rows)
    return xp.round(400 * xp.sqrt(xp.clip(rows / 2000, 1, 64))).astype(np.int32)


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
class Layer(eqx.Module):
    """Half of its units level off at both ends, like tanh, and half at one, like softplus."""

    slopes: Float[Array, "inputs units"]
    shifts: Float[Array, " units"]

    def __call__(self, x: Array) -> Float[Array, "rows units"]:
        inputs = x @ self.slopes + self.shifts[None]
        # An algebraic sigmoid costs a third of an exponential one.
        sigmoid = inputs * jax.lax.rsqrt(1 + inputs**2)
        is_bounded = np.arange(len(self.shifts))[None] % 2 == 0
        return jnp.where(is_bounded, sigmoid, inputs * (1 + sigmoid) / 2)


@final
class Perceptron(eqx.Module):
    """Its heads read both layers' units."""

    mixtures: Float[Array, "columns mixtures"]
    first: Layer
    second: Layer
    loadings: Float[Array, "units heads outputs"]
    linear: Float[Array, "columns heads outputs"]
    intercepts: Float[Array, "heads outputs"]

    def __call__(self, x: Array, heads: Array) -> Float[Array, "rows outputs"]:
        """Means, or each class's log odds against the first."""
        first = self.first(x @ self.mixtures)
        units = jnp.concatenate([first, self.second(first)], axis=1)
        by_head = jnp.tensordot(units, self.loadings, 1) + jnp.tensordot(x, self.linear, 1)
        return ((by_head + self.intercepts[None]) * heads[..., None]).sum(axis=1)

    def penalty(self, precision: ArrayLike) -> Array:
        is_common = np.arange(len(self.intercepts))[None, :, None] == 0
        by_head = jnp.where(is_common, 1, _ARM_PRECISION / precision)
        by_column = (self.mixtures**2).sum(axis=1) + (by_head * self.linear**2).sum(axis=(1, 2))
        by_mixture = (self.mixtures**2).sum(axis=0)
        hidden = (self.first.slopes**2).sum() + (self.second.slopes**2).sum()
        squares = by_column.sum() + hidden + (by_head * self.loadings**2).sum()
        lengths = jnp.sqrt(jnp.concatenate([by_column, by_mixture]) + 1e-6)
        return jnp.asarray(precision) * squares / 2 + _GROUP_PENALTY * lengths.sum()


class Member(NamedTuple):
    """One of the networks that are averaged: its random start, and its prior's precision."""

    start: Perceptron
    precision: Float[ArrayLike, ""]


def member(number: int, columns: int, heads: int, outputs: int, *, units: int) -> Member:
    """The second layer has half as many `units`. A column's weights do not depend on how many
    follow it.
    """
    rng = np.random.default_rng(number)
    fewer = math.ceil(units / 2)

    def normal(deviation: Any, *shape: int) -> Any:
        return (deviation * rng.normal(size=shape)).astype(np.float32)

    start = Perceptron(
        first=Layer(normal(1.5 / math.sqrt(_MIXTURES), _MIXTURES, units), normal(0.5, units)),
        second=Layer(normal(1 / math.sqrt(units), units, fewer), normal(0.5, fewer)),
        loadings=normal(0.1 * np.eye(heads, 1), units + fewer, heads, outputs),
        intercepts=normal(0, heads, outputs),
        mixtures=normal(1, columns, _MIXTURES),
        linear=normal(0, columns, heads, outputs),
    )
    return Member(start, np.asarray(_PRECISIONS[number % 2], np.float32))


def trained(member: Member, examples: Examples, steps: ArrayLike) -> Perceptron:
    """The posterior's mode, by Adam on batches in which rows come as often as they weigh."""
    start, precision = member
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
        misfit = jnp.where(examples.classify, multinomial, normal)
        return misfit + network.penalty(precision) / size

    # On one vector of all the weights, it compiles sooner.
    adam = optax.flatten(optax.scale_by_adam(b2=0.99))
    cumulative = jnp.cumsum(shares)

    def step(k: Array, state: tuple[Perceptron, optax.OptState]) -> tuple:
        network, moments = state
        places = (k.astype(jnp.uint32) * _BATCH + np.arange(_BATCH, dtype=np.uint32)) * _GOLDEN
        uniforms = ((places >> 9).astype(jnp.float32) + 0.5) / 2**23
        rows = jnp.searchsorted(cumulative, uniforms * cumulative[-1])
        direction, moments = adam.update(jax.grad(loss)(network, rows), moments)
        # The rate rises for a tenth of the steps, and falls to 0 over the last two thirds.
        done = k.astype(jnp.float32) / jnp.asarray(steps, jnp.float32)
        rate = _RATE * jnp.minimum(0.1 + 10 * done, 1.5 * (1 - done)).clip(max=1)
        return jax.tree.map(lambda now, move: now - rate * move, network, direction), moments

    means = shares @ target
    log_odds = jnp.log(means.clip(1e-6) / (1 - means.sum()).clip(1e-6))
    intercepts = jnp.asarray(start.intercepts).at[0].set(jnp.where(examples.classify, log_odds, 0))
    mixtures = start.mixtures * is_used[:, None].astype(jnp.float32) / jnp.sqrt(columns)
    start = eqx.tree_at(lambda n: (n.mixtures, n.intercepts), start, (mixtures, intercepts))
    moments = adam.init(eqx.filter(start, eqx.is_array))
    return jax.lax.fori_loop(0, jnp.asarray(steps), step, (start, moments))[0]
