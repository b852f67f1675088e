"""Find where, within the last step, the score crossed its threshold."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ._base import AbstractFlow
from ._exponential import LinearFlow, settle
from ._link_flow import AbstractLinkFlow
from ._monitor import LastStep, State

_MOST_ITERATIONS = 40


class Goal(NamedTuple):
    """A score to find, the relative error allowed in it, and whether the last step passed it."""

    threshold: Float[Array, ""]
    precision: ArrayLike
    crossed: Bool[Array, ""]

    def gap(self, score: Array) -> Array:
        """The score falls about exponentially, so its logarithm suits a secant."""
        return jnp.log(jnp.maximum(score, 1e-100) / jnp.maximum(self.threshold, 1e-100))


class _Bracket(NamedTuple):
    """Two shares of the step whose gaps have opposite signs. `new` is the better guess."""

    old: Array
    old_gap: Array
    new: Array
    new_gap: Array
    iterations: Array


def locate(
    flow: AbstractFlow, solver: diffrax.AbstractSolver, last: LastStep, end: State, goal: Goal
) -> tuple[Array, State]:
    """The time and state at which the score met the goal, on the last step's interpolant.

    They mean nothing unless `goal.crossed`.

    diffrax's own root finding is not used. Bisection takes some thirty evaluations of the field
    where a bracketed secant takes five, and it raises under `vmap` when a replicate has no event.
    """
    path = solver.interpolation_cls(t0=last.t0, t1=last.t1, **last.dense)

    def time_at(share: Array) -> Array:
        return share * (last.t1 - last.t0) + last.t0

    def point_at(share: Array) -> Array:
        time = time_at(share)
        if isinstance(path, LinearFlow) and isinstance(flow, AbstractLinkFlow):
            return settle(flow, path, time, goal.threshold)[0].evaluate(time)
        return path.evaluate(time)

    def gap_at(share: Array) -> Array:
        # With no crossing, a stand-in whose root is the step's end keeps the gradient finite.
        return jnp.where(goal.crossed, goal.gap(flow.field(point_at(share)).score), share - 1)

    # `custom_root` differentiates the root implicitly, as -(d gap / d inputs) / (d gap / d share),
    # so the search itself is never differentiated.
    ends = jax.lax.stop_gradient((goal.gap(last.score0), goal.gap(end.score)))
    search = functools.partial(_secant, ends=ends, goal=goal)
    share = jax.lax.custom_root(gap_at, jnp.ones(()), search, lambda slope, y: y / slope(1.0))
    point = point_at(share)
    field = flow.field(point)
    return time_at(share), State(point, field.score, field.log_likelihood, end.fired)


def _secant(
    gap_at: Callable[[Array], Array], whole: Array, ends: tuple[Array, Array], goal: Goal
) -> Array:
    """The root between 0 and `whole`, whose gaps are `ends`, by regula falsi."""

    def unfinished(b: _Bracket) -> Array:
        # Rounding can make the score jump, so a narrow bracket ends the search too.
        wide = jnp.abs(b.new - b.old) > 0.01 * goal.precision * b.new
        far = jnp.abs(b.new_gap) > goal.precision
        return goal.crossed & wide & far & (b.iterations < _MOST_ITERATIONS)

    def narrow(b: _Bracket) -> _Bracket:
        share = (b.old * b.new_gap - b.new * b.old_gap) / (b.new_gap - b.old_gap)
        gap = gap_at(share)
        # Anderson and Bjorck's rule shrinks the end that regula falsi would leave stuck.
        same_side, shrink = gap * b.new_gap > 0, 1 - gap / b.new_gap
        old_gap = jnp.where(same_side, b.old_gap * jnp.where(shrink > 0, shrink, 0.5), b.new_gap)
        return _Bracket(jnp.where(same_side, b.old, b.new), old_gap, share, gap, b.iterations + 1)

    start = _Bracket(jnp.zeros(()), ends[0], whole, ends[1], jnp.array(0))
    return jax.lax.while_loop(unfinished, narrow, start).new
