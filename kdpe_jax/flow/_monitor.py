"""A wrapper that lets diffrax's events see the score and the previous step."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ._base import AbstractFlow, Coefficients, Time
from ._stopping import AbstractRule, Step

# The most that a step's estimated error may change the score by, as a share of it.
_SCORE_SHARE = 0.05


class Crossing(NamedTuple):
    """The step that takes the score below `goal` is held to this `share` of the tolerance."""

    goal: Float[Array, ""]
    share: Float[Array, ""]


class ScoreGuard(NamedTuple):
    """Refuses a step whose error shows in the score, which is what the stopping rules watch.

    A small error in a fast direction is large in the score. It would die out later, but until
    then it puts off the event, and the slow directions run on. `unit` is the controller's
    absolute tolerance, and scores below `floor` count as that.
    """

    floor: Float[Array, ""]
    unit: Float[Array, ""]

    def error(self, flow: AbstractFlow, end: "State", error: Coefficients) -> Float[Array, ""]:
        flow, end, error = jax.tree.map(_frozen, (flow, end, error))
        gap = flow.field(end.coefficients - error).score - end.score
        return self.unit * gap / (_SCORE_SHARE * jnp.maximum(end.score, self.floor))


def _frozen(leaf: PyTree) -> PyTree:
    return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf


def error_norm(error: PyTree) -> Float[Array, ""]:
    """The root mean square, unless the score's error is worse."""
    score = jnp.zeros(())
    if isinstance(error, State):  # An implicit solver borrows this norm for its own iterations.
        score = error.score
        error = error._replace(score=jnp.zeros(()))
    squares = jnp.mean(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(error)]) ** 2)
    return jnp.maximum(jnp.sqrt(jax.lax.stop_gradient(squares)), jnp.abs(score))


class State(NamedTuple):
    """The coefficients, and what was read off them. diffrax carries floats only."""

    coefficients: Coefficients
    score: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    fired: Float[Array, " rules"]


class LastStep(NamedTuple):
    """The last accepted step, in which the event is located afterwards."""

    inner: PyTree
    measures: PyTree
    t0: Time
    t1: Time
    score0: Float[Array, ""]
    dense: PyTree


def state_at(
    flow: AbstractFlow,
    rules: tuple[AbstractRule, ...],
    current: Coefficients,
    previous: Coefficients,
    before: PyTree | None,
) -> tuple[State, PyTree]:
    """Evaluate the field once, for the trace and for every rule."""
    field = flow.field(current)
    step = Step(flow, current, previous, field, jnp.array(before is None))
    now = tuple(rule.measure(step) for rule in rules)
    now = jax.lax.stop_gradient(jax.tree.map(lambda x: jnp.asarray(x, float), now))
    last: PyTree = before
    if before is None:
        last = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), now)
    fired = jnp.stack(
        [rule.fires(new, old) for rule, new, old in zip(rules, now, last, strict=True)]
    )
    return State(current, field.score, field.log_likelihood, fired.astype(float)), now


def is_finite(state: State) -> Bool[Array, ""]:
    return jnp.isfinite(state.score) & jnp.all(jnp.isfinite(state.coefficients))


def _velocity(t: Time, y: PyTree, flow: AbstractFlow) -> PyTree:
    if isinstance(y, State):  # diffrax checks the term's shape against the whole state.
        return jax.tree.map(jnp.zeros_like, y)
    return flow.field(y).velocity


def flow_term() -> diffrax.ODETerm:
    return diffrax.ODETerm(_velocity)


@final
class Monitored(diffrax.AbstractWrappedSolver):
    """Steps the coefficients with `solver`, then refreshes the rest of the `State`."""

    solver: diffrax.AbstractSolver
    rules: tuple[AbstractRule, ...]
    measures: PyTree
    crossing: Crossing | None
    guard: ScoreGuard | None

    @property
    def term_structure(self) -> Any:
        return diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # pyright: ignore
        return diffrax.LocalLinearInterpolation

    # diffrax takes a wrapper for what it wraps, and sets these two through it.
    @property
    def root_finder(self) -> Any:
        return cast(Any, self.solver).root_finder

    @property
    def scan_kind(self) -> Any:
        return cast(Any, self.solver).scan_kind

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> Time | None:
        return self.solver.error_order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: PyTree, args: AbstractFlow) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: State, args: AbstractFlow
    ) -> LastStep:
        inner = self.solver.init(terms, t0, t1, y0.coefficients, args)
        _, _, dense_shapes, _, _ = eqx.filter_eval_shape(
            self.solver.step, terms, t0, t1, y0.coefficients, args, inner, False
        )
        dense = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), dense_shapes)
        return LastStep(inner, self.measures, t0, t1, y0.score, dense)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: State,
        args: AbstractFlow,
        solver_state: LastStep,
        made_jump: Array | np.ndarray | bool,
    ) -> tuple[State, State | None, dict[str, Any], LastStep, diffrax.RESULTS]:
        moved, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0.coefficients, args, solver_state.inner, made_jump
        )
        y1, measures = state_at(args, self.rules, moved, y0.coefficients, solver_state.measures)
        if error is not None:
            score_error = jnp.zeros(())
            if self.guard is not None:
                score_error = self.guard.error(args, y1, error)
            if self.crossing is not None:
                error = error / jnp.where(y1.score > self.crossing.goal, 1, self.crossing.share)
            error = jax.tree.map(jnp.zeros_like, y1)._replace(coefficients=error, score=score_error)
        last = LastStep(inner, measures, t0, t1, y0.score, dense)
        return y1, error, {"y0": y0, "y1": y1}, last, result
