"""Find where, within the last step, the score crossed its threshold."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._base import AbstractFlow
from ._conditional import ConditionalFlow
from ._exponential import LinearFlow, settle
from ._monitor import LastStep, State

_MOST_ITERATIONS = 40


class _Bracket(NamedTuple):
    old: Array
    old_gap: Array
    new: Array
    new_gap: Array
    iterations: Array


def locate(
    flow: AbstractFlow,
    solver: diffrax.AbstractSolver,
    last: Any,
    threshold: Array,
    precision: ArrayLike,
    crossed: Array,
    time: Array,
    end: State,
) -> tuple[Array, State]:
    """The time and state of the crossing if `crossed`, and otherwise `time` and `end`.

    `precision` is the relative error allowed in the score.

    diffrax's own root finding is not used. Bisection takes some thirty evaluations of the field
    where a bracketed secant on the log score takes five, and it raises under `vmap` when a
    replicate has no event.
    """
    assert isinstance(last, LastStep)
    path = solver.interpolation_cls(t0=last.t0, t1=last.t1, **last.dense)

    def at(share: Array) -> Array:
        t = last.t0 + share * (last.t1 - last.t0)
        if isinstance(path, LinearFlow) and isinstance(flow, ConditionalFlow):
            return settle(flow, path, t, threshold)[0].evaluate(t)
        return path.evaluate(t)

    def log_gap(score: Array) -> Array:
        return jnp.log(jnp.maximum(score, 1e-100) / jnp.maximum(threshold, 1e-100))

    def gap(share: Array) -> Array:
        return jnp.where(crossed, log_gap(flow.field(at(share)).score), share - 1)

    def secant(function: Any, guess: Array) -> Array:
        def unfinished(b: _Bracket) -> Array:
            # Rounding can make the score jump, so a narrow bracket ends the search too.
            wide = (jnp.abs(b.new_gap) > precision) & (
                jnp.abs(b.new - b.old) > 0.01 * precision * b.new
            )
            return crossed & wide & (b.iterations < _MOST_ITERATIONS)

        def narrow(b: _Bracket) -> _Bracket:
            share = (b.old * b.new_gap - b.new * b.old_gap) / (b.new_gap - b.old_gap)
            value = function(share)
            # Anderson and Bjorck's rule shrinks the end that regula falsi would leave stuck.
            same = value * b.new_gap > 0
            shrink = 1 - value / b.new_gap
            old_gap = jnp.where(same, b.old_gap * jnp.where(shrink > 0, shrink, 0.5), b.new_gap)
            return _Bracket(jnp.where(same, b.old, b.new), old_gap, share, value, b.iterations + 1)

        ends = jax.lax.stop_gradient((log_gap(last.score0), log_gap(end.score)))
        start = _Bracket(jnp.zeros(()), ends[0], guess, ends[1], jnp.array(0))
        return jax.lax.while_loop(unfinished, narrow, start).new

    share = jax.lax.custom_root(gap, jnp.ones(()), secant, lambda linear, y: y / linear(1.0))
    point = at(share)
    field = flow.field(point)
    found = State(point, field.score, field.log_likelihood, end.fired)
    located = (last.t0 + share * (last.t1 - last.t0), found)
    return jax.tree.map(lambda a, b: jnp.where(crossed, a, b), located, (time, end))
