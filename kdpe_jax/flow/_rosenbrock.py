"""A linearly implicit solver that takes its Jacobian from the flow."""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, final

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._base import AbstractFlow, Coefficients, Time
from ._linalg import inverse

# ROS34PW2 of Rang and Angermann (BIT 45, 2005). It is L-stable, and keeps order 3 with an
# inexact Jacobian.
_GAMMA = 0.435866521508459
_ALPHA = (
    (0.0, 0.0, 0.0, 0.0),
    (0.87173304301691801, 0.0, 0.0, 0.0),
    (0.84457060015369423, -0.11299064236484185, 0.0, 0.0),
    (0.0, 0.0, 1.0, 0.0),
)
_COUPLING = (
    (0.0, 0.0, 0.0, 0.0),
    (-0.87173304301691801, 0.0, 0.0, 0.0),
    (-0.90338057013044082, 0.054180672388095326, 0.0, 0.0),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0.0),
)
_SOLUTION = (0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA)
_EMBEDDED = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)


@functools.cache
def _bend() -> np.ndarray:
    """Stage weights of the quadratic term of the dense output.

    Three conditions give order 2 with any Jacobian. The fourth makes a very stiff component
    decay as (1 - s)^2 across the step.
    """
    alpha = np.array(_ALPHA)
    gamma = np.array(_COUPLING) + _GAMMA * np.eye(4)
    stiff = np.linalg.solve(alpha + gamma, np.ones(4))
    conditions = np.stack([np.ones(4), alpha.sum(axis=1), gamma.sum(axis=1), stiff])
    return np.linalg.solve(conditions, [0, 0.5, 0, -1])


@final
class _Quadratic(diffrax.AbstractLocalInterpolation):
    t0: Time
    t1: Time
    y0: Array
    y1: Array
    bend: Array

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / (self.t1 - self.t0)
        return self.y0 + s * (self.y1 - self.y0) + s * (s - 1) * self.bend


@final
class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """A third-order Rosenbrock-W method: one factorisation a group each step, and no iteration.

    With F the velocity, J its approximate Jacobian and h the step, stage i solves

        (1 - h gamma J) k_i = h F(y0 + sum_j alpha_ij k_j) + h J sum_j coupling_ij k_j,

    with sums over j < i (Hairer and Wanner, 1996, section IV.7). The step is a weighted sum of the
    stages, and its error is the gap to another such sum, of order 2. It expects the flow as `args`.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Quadratic]] = _Quadratic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 3

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: Coefficients, args: AbstractFlow
    ) -> None:
        return None

    def func(
        self, terms: diffrax.AbstractTerm, t0: Time, y0: Coefficients, args: AbstractFlow
    ) -> Coefficients:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Coefficients,
        args: AbstractFlow,
        solver_state: None,
        made_jump: Array | np.ndarray | bool,
    ) -> tuple[Coefficients, Coefficients, dict[str, Array], None, diffrax.RESULTS]:
        h = jnp.asarray(t1 - t0)
        velocity, jacobian = args.linearise(y0)
        implicit = inverse(jnp.eye(y0.shape[1])[None] - h * _GAMMA * jacobian)

        def solve(right: Array) -> Array:
            return jnp.matvec(implicit, right)

        def combine(weights: Sequence[float] | Array | np.ndarray, stages: Array) -> Array:
            return jnp.tensordot(jnp.asarray(weights), stages, axes=1)

        def stage(stages: Array, i: Array) -> tuple[Array, None]:
            point = y0 + combine(jnp.array(_ALPHA)[i], stages)
            # (1 - h gamma J)^-1 h J v = ((1 - h gamma J)^-1 v - v) / gamma, with no product by J.
            carried = combine(jnp.array(_COUPLING)[i], stages) / _GAMMA
            increment = solve(h * terms.vf(t0, point, args) + carried) - carried
            return stages.at[i].set(increment), None

        stages = jnp.zeros((4, *y0.shape)).at[0].set(solve(h * velocity))
        stages, _ = jax.lax.scan(stage, stages, jnp.arange(1, 4))
        y1 = y0 + combine(_SOLUTION, stages)
        error = combine(np.subtract(_SOLUTION, _EMBEDDED), stages)
        dense = {"y0": y0, "y1": y1, "bend": combine(_bend(), stages)}
        return y1, error, dense, None, diffrax.RESULTS.successful
