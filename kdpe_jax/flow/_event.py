"""Find where, within the last step, the score crossed its threshold.

The event is the root of gap(s) = log(score(s) / threshold), where s in [0, 1] is a share of the
step, and the score is read on the solver's interpolant.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ._base import AbstractFlow
from ._exponential import settle
from ._linear_flow import LinearFlow
from ._monitor import LastStep, State
from ._regression_flow import AbstractRegressionFlow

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
    found: PyTree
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
        # A large table's steps are long and its passes dear. On this scale the secant needs few.
        if isinstance(path, LinearFlow) and cast(AbstractRegressionFlow, flow).features.is_large:
            return path.when(share)
        return share * (last.t1 - last.t0) + last.t0

    def state_at(share: Array) -> State:
        time = time_at(share)
        if isinstance(path, LinearFlow) and isinstance(flow, AbstractRegressionFlow):
            point = settle(flow, path, time, goal.threshold)[0].evaluate(time)
        else:
            point = path.evaluate(time)
        field = flow.field(point)
        return State(point, field.score, field.log_likelihood, end.fired)

    def gap_at(share: Array) -> tuple[Array, State]:
        # With no crossing, a stand-in whose root is the step's end keeps the gradient finite.
        state = state_at(share)
        return jnp.where(goal.crossed, goal.gap(state.score), share - 1), state

    end_gaps = jax.lax.stop_gradient((goal.gap(last.score0), goal.gap(end.score)))
    if isinstance(path, LinearFlow):  # It is never differentiated.
        share, state = _secant(gap_at, at_end=end, end_gaps=end_gaps, goal=goal)
        return time_at(share), state

    def find_root(gap: Callable[[Array], Array], guess: Array) -> Array:
        return _secant(lambda s: (gap(s), None), at_end=None, end_gaps=end_gaps, goal=goal)[0]

    # By the implicit function theorem, d share = -(d gap / d inputs) / (d gap / d share), so the
    # search itself is never differentiated.
    share = jax.lax.custom_root(
        lambda share: gap_at(share)[0],
        initial_guess=jnp.ones(()),
        solve=find_root,
        tangent_solve=lambda derivative, y: y / derivative(1.0),
    )
    return time_at(share), state_at(share)


def _secant(
    gap_at: Callable[[Array], tuple[Array, PyTree]],
    at_end: PyTree,
    end_gaps: tuple[Array, Array],
    goal: Goal,
) -> tuple[Array, PyTree]:
    """The root between 0 and 1, and what else `gap_at` gave there.

    This is regula falsi with the rule of Anderson and Bjorck (1973). From ends a and b, with gaps
    g_a and g_b, the next guess is c = (a g_b - b g_a) / (g_b - g_a). If c is on b's side of the
    root then a stays, and g_a is multiplied by 1 - g_c / g_b, or by 1/2 if that is not positive.
    """

    def unfinished(b: _Bracket) -> Array:
        # Rounding can make the score jump, so a narrow bracket ends the search too.
        wide = jnp.abs(b.new - b.old) > 0.01 * goal.precision * b.new
        far = jnp.abs(b.new_gap) > goal.precision
        return goal.crossed & wide & far & (b.iterations < _MOST_ITERATIONS)

    def narrow(b: _Bracket) -> _Bracket:
        share = (b.old * b.new_gap - b.new * b.old_gap) / (b.new_gap - b.old_gap)
        gap, found = gap_at(share)
        # Without the shrinking, one end would stay stuck and convergence would be only linear.
        same_side = gap * b.new_gap > 0
        shrink = 1 - gap / b.new_gap
        old_gap = jnp.where(same_side, b.old_gap * jnp.where(shrink > 0, shrink, 0.5), b.new_gap)
        return _Bracket(
            old=jnp.where(same_side, b.old, b.new),
            old_gap=old_gap,
            new=share,
            new_gap=gap,
            found=found,
            iterations=b.iterations + 1,
        )

    start = _Bracket(
        old=jnp.zeros(()),
        old_gap=end_gaps[0],
        new=jnp.ones(()),
        new_gap=end_gaps[1],
        found=at_end,
        iterations=jnp.array(0),
    )
    last = jax.lax.while_loop(unfinished, narrow, start)
    return last.new, last.found
