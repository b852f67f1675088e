"""The default solver of a conditional flow, which is stiff but nearly linear.

The flow is theta' = C m, where m is the mean of the centred features (the scores to be solved), C
their second moment, and I = -dm / dtheta the Fisher information. With C and I held fixed and m
linear in theta, it has a closed form. A step takes C and I at its midpoint, and solves that linear
flow with m exact at its end. This exponential integrator is of order 2, and exact for a linear
flow however long the step. Hochbruck and Ostermann (2010) review such methods.

C multiplies m and is never differenced against a Jacobian, so a stale C changes each rate by its
own relative error. In a Rosenbrock step, that error is multiplied by the condition number.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ._base import Coefficients, Time
from ._linear_flow import LinearFlow, Linearisation, at_rest
from ._regression_flow import AbstractRegressionFlow

_MOST_PASSES = 8
# How far the score's root may be from the linear flow's, before one last correction.
_SETTLED = 0.03
# On a large table C and I are most of the cost. They are kept until a row's part in them may have
# moved by this share; their sums over rows move far less.
_STALE = 0.08


def _linearised(
    flow: AbstractRegressionFlow, t0: Time, t1: Time, y0: Coefficients, last: LinearFlow
) -> LinearFlow:
    """The step's linear flow, taken at the midpoint that the last step's flow predicts."""
    point = last.evaluate((t0 + t1) / 2)

    def fresh() -> Linearisation:
        return Linearisation.of(flow.moments(point), anchor=point, y0=y0)

    def kept() -> Linearisation:
        drive = last.drive + jnp.matvec(last.information, last.y0 - y0)
        return Linearisation(drive, last.information, last.root, last.anchor)

    if not flow.features.is_large:
        return fresh().over(t0, t1, y0)
    is_near = last.root.any() & (_drift(flow, last, point) < _STALE)
    return jax.lax.cond(is_near, kept, fresh).over(t0, t1, y0)


def _drift(flow: AbstractRegressionFlow, last: LinearFlow, point: Coefficients) -> Float[Array, ""]:
    """By what share a row's terms in C or I may differ between the anchor and `point`.

    It is a root mean square, in the worst group. A tilt d moves a row's mean by V d, where V is
    its variance, and V by a share of at most d times the nodes' range. The first counts against a
    typical residual, which under heavy tails is far below their root mean square.
    """
    change = point - last.anchor
    shares = flow.blocks.weights.sum(axis=1) @ jax.nn.one_hot(flow.blocks.group, len(point))
    moved = jnp.vecdot(change, jnp.matvec(last.information, change)) / jnp.maximum(shares, 1e-300)
    # V over the squared residual, by group.
    information_trace = jnp.trace(last.information, axis1=1, axis2=2)
    second_moment_trace = jnp.sum(last.root**2, axis=(1, 2))
    ratio = jnp.maximum(information_trace, 1e-150) / jnp.maximum(second_moment_trace, 1e-150)
    node_range = jnp.ptp(flow.nodes) / flow.regression.dispersion
    assert flow.peakedness is not None
    sensitivity = jnp.maximum(ratio * flow.peakedness**2, node_range**2 / ratio)
    return jnp.sqrt(jnp.max(moved * sensitivity))


class _Pass(NamedTuple):
    """One correction of the drive. `excess` is its size over that allowed; `before` the last's."""

    linear: LinearFlow
    excess: Float[Array, ""]
    before: Float[Array, ""]
    passes: Array


def settle(
    flow: AbstractRegressionFlow, linear: LinearFlow, t: Time, goal: Array
) -> tuple[LinearFlow, Bool[Array, ""]]:
    """Correct the drive until m is exact at time t, and say whether that was reached.

    This is a fixed-point iteration: drive <- m(theta_t) + I (theta_t - y0), where theta_t itself
    depends on the drive. What is left in the fast directions adds to the score, and would put off
    the event.
    """
    pull = linear.root.mT @ linear.information
    rounding = jnp.finfo(flow.features.values.dtype).eps

    def correct(last: _Pass) -> _Pass:
        point = last.linear.evaluate(t)
        new = last.linear.through(point, flow.mean_features(point))
        change = jnp.linalg.norm(jnp.matvec(new.root.mT, new.drive - last.linear.drive))
        allowed = _SETTLED * jnp.sqrt(jnp.maximum(new.score(t), goal))
        allowed += rounding * jnp.linalg.norm(pull * point[:, None])
        return _Pass(new, excess=change / allowed, before=last.excess, passes=last.passes + 1)

    def unsettled(last: _Pass) -> Array:
        gaining = (last.passes < 2) | (last.excess < last.before)
        return (last.excess > 1) & gaining & (last.passes < _MOST_PASSES)

    far = jnp.array(jnp.inf)
    start = _Pass(linear, excess=far, before=far, passes=jnp.array(0))
    end = jax.lax.while_loop(unsettled, correct, start)
    return end.linear, end.excess <= 1


@final
class Exponential(diffrax.AbstractAdaptiveSolver):
    """It expects a regression's flow as `args`, and cannot be differentiated.

    Its error is a cautious estimate of a step's effect on an estimand, in standard errors.

    Attributes:
        goal: The score at which the flow will stop.
    """

    goal: Float[Array, ""]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., LinearFlow]] = LinearFlow

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Coefficients,
        args: AbstractRegressionFlow,
    ) -> LinearFlow:
        # A flow at rest stands in for the last step, so all of the first counts as its error.
        return at_rest(t0, y0)

    def func(
        self, terms: diffrax.AbstractTerm, t0: Time, y0: Coefficients, args: AbstractRegressionFlow
    ) -> Coefficients:
        return terms.vf(t0, y0, args)

    @eqx.filter_jit  # diffrax calls it several times for its shapes, and `jit` traces it once.
    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Coefficients,
        args: AbstractRegressionFlow,
        solver_state: LinearFlow,
        made_jump: Array | np.ndarray | bool,
    ) -> tuple[Coefficients, Coefficients, dict[str, PyTree], LinearFlow, diffrax.RESULTS]:
        linear = _linearised(args, t0, t1, y0, solver_state)
        linear, settled = settle(args, linear, t1, self.goal)
        y1 = linear.evaluate(t1)
        # The error is the gap to the last step's flow, less what a step as long would then damp.
        error = y1 - solver_state.evaluate(t1)
        error -= linear.response(jnp.matvec(linear.information, error), t1 - t0)
        # Most of an error made far from the event is damped later still. The power is empirical,
        # and the tests hold the end within 0.01 standard errors of a tight solve's.
        distance = jnp.maximum(linear.score(t1) / jnp.maximum(self.goal, 1e-300), 1)
        size = linear.length(error) * jnp.sqrt(args.size) / distance**0.25
        error = jnp.full_like(y1, jnp.where(settled, size, jnp.inf))
        dense = {name: value for name, value in vars(linear).items() if name not in ("t0", "t1")}
        return y1, error, dense, linear, diffrax.RESULTS.successful
