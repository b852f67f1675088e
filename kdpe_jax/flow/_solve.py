"""Integrate a flow until a stopping rule fires."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ._base import AbstractFlow, Time
from ._compile import compiled
from ._density import Density
from ._event import Goal, locate
from ._exponential import Exponential
from ._monitor import (
    Crossing,
    LastStep,
    Monitored,
    ScoreGuard,
    State,
    error_norm,
    flow_term,
    is_finite,
    state_at,
)
from ._precision import require_float64
from ._regression_flow import AbstractRegressionFlow
from ._rosenbrock import Rosenbrock
from ._solution import RESULTS, Solution, Trace
from ._stopping import AbstractRule, ScoreBelow

# The fastest direction of a kernel with unit diagonal relaxes in a time of this order.
_FIRST_STEP = 10.0
# The exponential solver's bound on a step's error.
_EXPONENTIAL_TOLERANCE = 0.2


# Keyword arguments of `solve`.
SolveOptions = Mapping[str, Any]


class _Problem(NamedTuple):
    flow: AbstractFlow
    stop: AbstractRule
    solver: diffrax.AbstractSolver
    tolerance: Array
    step: float | None
    max_steps: int
    max_time: float


@compiled
def solve(
    flow: AbstractFlow,
    *,
    stop: AbstractRule | None = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: ArrayLike | None = None,
    step: float | None = None,
    max_steps: int = 256,
    max_time: float = math.inf,
) -> Solution:
    """Follow a flow from its initial density. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Failure is reported in `Solution.result`, never raised.

    Args:
        flow: A `ConditionalFlow` or a `ProjectionFlow`.
        stop: When to stop. Default `ScoreBelow()`.
        solver: Any diffrax ODE solver. The flow is stiff, and the defaults use its own Jacobian.
        tolerance: The relative error allowed in a step. Use 1e-5 or less for gradients. The
            default is 1e-2, except for a `ConditionalFlow` that only `ScoreBelow` ends. Its steps
            aim at an estimate within 0.01 standard errors of the exact flow's, and it is
            differentiated at 1e-4. At any tolerance, a step may not misjudge the score by over 5%.
        step: A fixed step in place of adaptive ones, as `diffrax.Euler()` needs.
        max_steps: The most steps to take, rejected ones included.
        max_time: The time at which to stop in any case.

    Examples:
        >>> print(f"{kdpe.ATE()(flow.solve(problem).density):.2f}")
        0.11
    """
    require_float64(flow.initial)
    end = follow(
        flow,
        stop=stop,
        solver=solver,
        tolerance=tolerance,
        step=step,
        max_steps=max_steps,
        max_time=max_time,
    )
    return dataclasses.replace(end, density=flow.density(end.coefficients))


def follow(
    flow: AbstractFlow,
    *,
    stop: AbstractRule | None = None,
    solver: diffrax.AbstractSolver | None = None,
    tolerance: ArrayLike | None = None,
    step: float | None = None,
    max_steps: int = 256,
    max_time: float = math.inf,
) -> Solution:
    """`solve`, without the final density, which a regression need not have."""
    require_float64(flow.weights)
    stop = ScoreBelow() if stop is None else stop
    if not isinstance(stop, AbstractRule):
        raise TypeError(f"stop must be a stopping rule, such as ScoreBelow(1e-8); got {stop!r}.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
        raise ValueError(f"{type(solver).__name__} has no error estimate: give it a fixed `step`.")
    if max_steps < 1 or not max_time > 0 or (step is not None and not step > 0):
        raise ValueError("max_steps, max_time and step must be positive.")
    if solver is None:
        solver = Rosenbrock()
        plain = tolerance is None and step is None and max_time == math.inf
        if plain and isinstance(flow, AbstractRegressionFlow) and isinstance(stop, ScoreBelow):
            solver = Exponential(jax.lax.stop_gradient(stop.level(flow.size)))
    tolerance = jax.lax.stop_gradient(jnp.asarray(1e-2 if tolerance is None else tolerance, float))
    problem = _Problem(
        flow=flow,
        stop=stop,
        solver=solver,
        tolerance=tolerance,
        step=step,
        max_steps=max_steps,
        max_time=max_time,
    )
    end = _integrate(problem)
    names = tuple(rule.name for rule in stop.alternatives())
    return Solution(density=cast(Density, None), rules=names, **end)


@eqx.filter_custom_jvp
def _integrate(problem: _Problem) -> dict[str, Any]:
    return _run(problem, diffrax.ForwardMode())


@_integrate.def_jvp
def _integrate_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    # DirectAdjoint's loop serves both modes of differentiation but is slow to compile, so a
    # solve that is not differentiated runs a plain while loop.
    def run(problem: _Problem) -> dict[str, Any]:
        if isinstance(problem.solver, Exponential):
            problem = problem._replace(solver=Rosenbrock(), tolerance=jnp.array(1e-4))
        return _run(problem, diffrax.DirectAdjoint())

    return eqx.filter_jvp(run, primals, tangents)


def _stopped(t: Time, y: Any, args: Any, **kwargs: Any) -> Array:
    return jnp.any(y.fired > 0) | ~is_finite(y)


def _run(problem: _Problem, adjoint: diffrax.AbstractAdjoint) -> dict[str, Any]:
    """Step until a rule fires, then move the end back to where the score met its threshold."""
    flow = problem.flow
    solver = problem.solver
    rules = problem.stop.alternatives()
    first_step = _FIRST_STEP if problem.step is None else problem.step
    start, measures = state_at(flow, rules, flow.origin(), previous=flow.origin(), before=None)
    out = diffrax.diffeqsolve(
        flow_term(),
        Monitored(solver, rules, measures, crossing=_crossing(problem), guard=_guard(problem)),
        t0=0.0,
        t1=problem.max_time,
        dt0=min(first_step, problem.max_time),
        y0=start,
        args=flow,
        saveat=diffrax.SaveAt(
            subs=(diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(t0=True, steps=True)),
            solver_state=True,
        ),
        stepsize_controller=_controller(problem),
        event=diffrax.Event(_stopped),
        max_steps=problem.max_steps,
        adjoint=adjoint,
        throw=False,
    )
    assert out.ts is not None and out.ys is not None
    # A flow that is over at the start never enters the loop.
    at_once = _stopped(0.0, start, flow)
    end: State = jax.tree.map(lambda a, b: jnp.where(at_once, a, b[0]), start, out.ys[0])
    time = jnp.where(at_once, 0.0, out.ts[0][0])
    fired = (end.fired > 0) & is_finite(end)
    accepted = jnp.where(at_once, 0, out.stats["num_accepted_steps"])
    for index, rule in enumerate(rules):
        if isinstance(rule, ScoreBelow) and problem.step is None:
            crossed = fired[index] & ~at_once
            goal = Goal(rule.level(flow.size), precision=_event_precision(problem), crossed=crossed)
            found = locate(flow, solver, cast(LastStep, out.solver_state), end, goal)
            time, end = jax.tree.map(functools.partial(jnp.where, crossed), found, (time, end))

    # A later cause overrides an earlier one.
    result = RESULTS.max_time_reached
    result = RESULTS.where(time < problem.max_time, RESULTS.max_steps_reached, result)
    result = RESULTS.where(fired.any(), RESULTS.converged, result)
    result = RESULTS.where(fired.any() & at_once, RESULTS.already_converged, result)
    result = RESULTS.where(~is_finite(end) | jnp.isnan(time), RESULTS.not_finite, result)

    def column(saved: Array, last: Array) -> Array:
        """A column of the trace, which ends at the located event and holds NaN after it."""
        reached = (jnp.arange(len(saved)) <= accepted).reshape(-1, *[1] * last.ndim)
        return jnp.where(reached, saved.at[accepted].set(last), jnp.nan)

    path = out.ys[1]
    trace = jax.tree.map(
        column,
        Trace(out.ts[1], path.score, path.log_likelihood, path.coefficients),
        Trace(time, end.score, end.log_likelihood, end.coefficients),
    )
    return {
        "coefficients": end.coefficients,
        "time": time,
        "score": end.score,
        "result": result,
        "steps": jnp.where(at_once, 0, out.stats["num_steps"]),
        "trace": jax.lax.stop_gradient(trace),
        "fired": fired,
    }


def _event_precision(problem: _Problem) -> ArrayLike:
    """The relative error allowed in the last score. An estimate moves by far less of its SE."""
    if not isinstance(problem.solver, Exponential):
        return 1e-3 * problem.tolerance
    return 2e-3 if cast(AbstractRegressionFlow, problem.flow).features.is_large else 1e-4


def _crossing(problem: _Problem) -> Crossing | None:
    flow = problem.flow
    stop = problem.stop
    if not (isinstance(stop, ScoreBelow) and isinstance(problem.solver, Rosenbrock)):
        return None
    # The event's gradient rests on the derivative of the last step's interpolant, which is two
    # orders less accurate than the step. So a tight solve shortens the step that crosses.
    share = jnp.where(problem.tolerance < 1e-3, 1e-3, 1.0)
    return Crossing(jax.lax.stop_gradient(stop.level(flow.size)), share)


def _guard(problem: _Problem) -> ScoreGuard | None:
    if problem.step is not None or isinstance(problem.solver, Exponential):
        return None
    floor = jax.lax.stop_gradient(ScoreBelow().level(problem.flow.size))
    return ScoreGuard(floor, _absolute_tolerance(problem))


def _controller(problem: _Problem) -> diffrax.AbstractStepSizeController:
    if problem.step is not None:
        return diffrax.ConstantStepSize()
    if isinstance(problem.solver, Exponential):
        # The more rows, the more nearly linear the flow, and the longer it runs.
        growth = 100 if cast(AbstractRegressionFlow, problem.flow).features.is_large else 10
        return diffrax.PIDController(rtol=0, atol=_EXPONENTIAL_TOLERANCE, factormax=growth)
    return diffrax.PIDController(
        rtol=problem.tolerance, atol=_absolute_tolerance(problem), norm=error_norm
    )


def _absolute_tolerance(problem: _Problem) -> Array:
    # Coefficients of the directions still being solved at the default event are about
    # n^(-1/4) in size. Faster directions are smaller, and their errors die out by then.
    # An overconfident fit starts with little information, but the flow brings it near 1.
    flow = problem.flow
    information = jnp.maximum(flow.information(), 1)
    scale = jax.lax.stop_gradient(0.1 * flow.size**-0.25 / information)
    return problem.tolerance * scale
