"""Iterative KDPE, after Cho et al. (ICML 2024)."""

from collections.abc import Sequence
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...flow import AbstractKernel, Density, ProjectionFlow, Sample, bounded, inverse
from ...inference import Estimand
from ._method import AbstractMethod, Estimates, plug_in
from ._ulfs import paper_kernel

_NEWTON_STEPS = 16


@final
class IterativeKDPE(AbstractMethod):
    """Repeated maximum likelihood tilts p (1 + h), labelled "kdpe", for a binary outcome.

    Each h has mean zero under the current law and maximises sum log(1 + h(O_i)) - penalty |h|^2
    with probabilities in [bound, 1 - bound]. Only the outcome's law is updated, in both arms of
    every row, until its mean squared change is under `tolerance`.

    Examples:
        >>> method = baselines.IterativeKDPE()
        >>> found = jax.jit(lambda *given: method(*given, [kdpe.ATE()]))(initial, sample)
        >>> print(f"{found.value[0]:.2f}")
        0.12
    """

    name: ClassVar[str] = "kdpe"
    penalty: float = eqx.field(default=0.0, kw_only=True)
    bound: float = eqx.field(default=1e-3, kw_only=True)
    tolerance: float = eqx.field(default=1e-3, kw_only=True)
    max_steps: int = eqx.field(default=100, kw_only=True)
    kernel: AbstractKernel = eqx.field(default_factory=paper_kernel, kw_only=True)
    rank: int = eqx.field(default=40, kw_only=True)

    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        if len(initial.outcome_nodes) != 2:
            raise ValueError("IterativeKDPE needs a binary outcome.")
        flow = ProjectionFlow(initial, sample, self.kernel, rank=self.rank)
        # Replicates differ tenfold in iterations, and a batch would wait for its slowest.
        density, converged = jax.custom_batching.sequential_vmap(self._iterate)(flow)
        return plug_in(density, sample, estimands, converged=converged)

    def _iterate(self, flow: ProjectionFlow) -> tuple[Density, Array]:
        initial = flow.initial
        sample = flow.sample
        rank = flow.at_rows.shape[1]

        def with_outcome(masses: Array) -> Density:
            # A little inside the bound, where the next barrier problem can start.
            return eqx.tree_at(lambda d: d.outcome, initial, bounded(masses, 1.01 * self.bound))

        def update(state: tuple[Density, Array, Array]) -> tuple[Density, Array, Array]:
            density, _, steps = state
            centring = jax.vmap(lambda vector: flow.centre(density, vector))(jnp.eye(rank))
            atoms = flow.at_atoms.reshape(-1, rank) @ centring
            counts = sample.weights * sample.size
            h = self._best_tilt(flow.at_rows @ centring, counts, atoms, density.outcome.ravel())
            masses = density.outcome * (1 + h.reshape(density.outcome.shape))
            moved = with_outcome(masses / masses.sum(axis=-1, keepdims=True))
            return moved, jnp.mean((moved.outcome - density.outcome) ** 2), steps + 1

        density, change, _ = jax.lax.while_loop(
            lambda state: (state[1] > self.tolerance) & (state[2] < self.max_steps),
            update,
            (with_outcome(initial.outcome), jnp.array(jnp.inf), jnp.array(0)),
        )
        return density, change <= self.tolerance

    def _best_tilt(
        self,
        rows: Float[Array, "rows rank"],
        counts: Float[Array, " rows"],
        atoms: Float[Array, "atoms rank"],
        masses: Float[Array, " atoms"],
    ) -> Float[Array, " atoms"]:
        """h at the atoms, by Newton's method on a logarithmic barrier that fades.

        With h = f . beta, it maximises

            sum_i counts_i log(1 + h(O_i)) + barrier sum_atoms log((h - low) (high - h))
                - ridge |beta|^2 / 2,

        where `low` and `high` keep each mass within the bound. This is an interior-point method
        (Boyd and Vandenberghe, 2004, chapter 11), with one Newton step for each barrier.
        """
        low = self.bound / masses - 1
        high = (1 - self.bound) / masses - 1
        # The floor is the precision of the features, below which a direction is rounding error.
        ridge = 2 * max(self.penalty, 1e-9)
        lengths = 0.25 ** jnp.arange(3.0)

        def newton(beta: Array, barrier: Array) -> tuple[Array, None]:
            likelihood_ratio = 1 + rows @ beta
            h = atoms @ beta
            barrier_gradient = 1 / (h - low) - 1 / (high - h)
            barrier_curvature = 1 / (h - low) ** 2 + 1 / (high - h) ** 2
            gradient = (
                (counts / likelihood_ratio) @ rows
                + barrier * barrier_gradient @ atoms
                - ridge * beta
            )
            hessian = rows.T @ ((counts / likelihood_ratio**2)[:, None] * rows) + ridge * jnp.eye(
                len(beta)
            )
            hessian += barrier * atoms.T @ (barrier_curvature[:, None] * atoms)
            direction = inverse(hessian) @ gradient
            on_rows = rows @ direction
            on_atoms = atoms @ direction
            # A few step lengths are tried, all short of the nearest bound, and so is staying put.
            room = jnp.where(on_atoms > 0, high - h, h - low) / jnp.abs(on_atoms)
            steps = jnp.append(lengths * jnp.minimum(1, 0.95 * room.min()), 0.0)

            def objective(step: Array) -> Array:
                moved = h + step * on_atoms
                log_barrier = jnp.log((moved - low) * (high - moved)).sum()
                size = jnp.sum((beta + step * direction) ** 2)
                return (
                    counts @ jnp.log(likelihood_ratio + step * on_rows)
                    + barrier * log_barrier
                    - ridge * size / 2
                )

            return beta + steps[jnp.nanargmax(jax.vmap(objective)(steps))] * direction, None

        barriers = jnp.geomspace(1e-1, 1e-5, _NEWTON_STEPS)
        return atoms @ jax.lax.scan(newton, jnp.zeros(rows.shape[1]), barriers)[0]
