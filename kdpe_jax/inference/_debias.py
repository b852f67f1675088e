"""Run the flow of every factor of a density."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..flow import (
    AbstractKernel,
    AbstractRule,
    ConditionalFlow,
    Density,
    Gaussian,
    Outcome,
    Sample,
    ScoreBelow,
    Solution,
    solve,
)
from ..flow._compile import compiled
from ..flow._design import Design
from ..flow._factors import AbstractFactor, factors_of
from ..flow._features import spectrum
from ._few_events import FewEvents, few_events
from ._learned import KernelWeights, designs_for, read_weights
from ._sensitivity import horizon, learned_tilt, linear_response, residuals

BANDWIDTH = 1.4
RANK = 128
# What the learned features explain counts this many times over as noise. Once would be the
# variance had their model been fixed in advance; the rest stands for that model's own error.
_UNCREDITED = 1.5

# Standard errors use the "final" residuals or the "initial" ones. "rerun" gives only what running
# the flows again on resampled rows would show.
Errors = Literal["final", "initial", "rerun"]


class FactorFit(NamedTuple):
    """One factor's flow, and what its standard errors need. `solution.density` is dropped.

    `residuals` are adjusted for a standard error, and `leftover` are as the flow left them.
    """

    factor: AbstractFactor
    design: Design
    solution: Solution
    nodes: Float[Array, "nodes response"]
    sensitivity: Float[Array, "groups features features"]
    residuals: Float[Array, "rows response"]
    leftover: Float[Array, "rows response"]


@final
class Debiased(eqx.Module):
    """The density after every factor's flow, from which `influence` reads any estimand.

    Attributes:
        density: The debiased density.
        sample: The observations.
    """

    density: Density
    sample: Sample
    _fits: tuple[FactorFit, ...]
    _few_events: FewEvents | None

    @property
    def solutions(self) -> dict[str, Solution]:
        """How each flow went: "outcome", "propensity" and, if there is one, "missingness"."""
        return {
            fit.factor.name: dataclasses.replace(fit.solution, density=self.density)
            for fit in self._fits
        }

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return jnp.stack([fit.solution.converged for fit in self._fits]).all(axis=0)

    @property
    def rank(self) -> int:
        """The number of covariate features."""
        return self._fits[0].design.rank

    @property
    def trace_error(self) -> Float[Array, ""]:
        """The share of the kernel's trace that they leave out."""
        return self._fits[0].design.trace_error


def default_kernel(sample: Sample, bandwidth: ArrayLike = BANDWIDTH) -> Gaussian:
    """exp(-mean_j (u_j - u'_j)^2 / (2 bandwidth_j^2)) on the sample's standardised columns u."""
    centred = sample.covariates - (sample.weights @ sample.covariates)[None]
    variance = sample.weights @ centred**2
    varies = variance > 1e-24 * (sample.weights @ sample.covariates**2)
    scale = jnp.sqrt(jnp.where(varies, variance, 1) * jnp.maximum(varies.sum(), 1).astype(float))
    return Gaussian(scale * jnp.asarray(bandwidth, float))


def debias(
    initial: Density,
    sample: Sample,
    *,
    kernel: AbstractKernel | None = None,
    outcome: Outcome | None = None,
    rank: int = RANK,
    kernel_weights: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> Debiased:
    """Run the conditional flow of the outcome, the propensity and any missingness.

    Beside `kernel`, the outcome's flow has features made from the propensity in `initial`.

    Args:
        initial: A density with X on the sample's rows.
        sample: The observations.
        kernel: A kernel on the covariates. Default `default_kernel(sample)`.
        outcome: The outcome's features. The default, y alone, debiases functions of means only.
        rank: The number of covariate features.
        kernel_weights: The weights of the outcome kernel's parts, as in `kdpe_jax.fit`.
        **options: Passed to `kdpe_jax.flow.solve`: `stop`, `solver`, `tolerance` and the rest.
    """
    kernel = default_kernel(sample) if kernel is None else kernel
    design = make_design(sample, kernel, arms=initial.propensity.shape[1], rank=rank)
    designs = designs_for(design, initial, sample, read_weights(kernel_weights))
    return run_flows(initial, sample, designs, factors_of(initial, outcome), options)


make_design = compiled(Design.from_kernel)


def run_flows(
    initial: Density,
    sample: Sample,
    designs: Mapping[str, Design],
    factors: Sequence[AbstractFactor],
    options: dict[str, Any],
    *,
    errors: Errors = "final",
    clump: float = 1.0,
    solutions: Mapping[str, Solution] | None = None,
) -> Debiased:
    """`debias` on given features. Factors named in `solutions` are not solved again."""
    # The flows see the covariates through the design alone. Leaving the columns and labels out
    # lets tables of any width share one compiled program.
    bare = dataclasses.replace(initial, covariates=initial.covariates[:, :0], levels=None, names=())
    rows = eqx.tree_at(lambda s: s.covariates, sample, sample.covariates[:, :0])
    density, fits = initial, []
    for factor in factors:
        design, solution = designs[factor.name], (solutions or {}).get(factor.name)
        if solution is None:
            solution = _solve(bare, rows, design, factor, options)
        masses, *parts = _read(
            bare, rows, design, factor, solution.coefficients, solution.time, errors
        )
        density = factor.replace(density, masses)
        fits.append(FactorFit(factor, design, solution, *parts))
    # The covariates' kernel alone is release 0.1's recipe, whose numbers are kept.
    few = None if designs["outcome"].learned is None else few_events(bare, rows, np.asarray(clump))
    return Debiased(density, sample, tuple(fits), few)


@compiled
def _solve(
    initial: Density, sample: Sample, design: Design, factor: AbstractFactor, options: dict
) -> Solution:
    solution = solve(ConditionalFlow(initial, sample, design, factor=factor), **options)
    return eqx.tree_at(lambda s: s.density, solution, None)


@compiled
def _read(
    initial: Density,
    sample: Sample,
    design: Design,
    factor: AbstractFactor,
    coefficients: Array,
    time: Array,
    errors: Errors,
) -> tuple[Array, Array, Array, Array, Array]:
    flow = ConditionalFlow(initial, sample, design, factor=factor)
    masses = factor.masses(flow.density(coefficients))
    _, second, information = flow.moments(coefficients)
    time = time if errors == "rerun" else horizon(flow, time)
    matrix = linear_response(second, information, time)
    leftover = residuals(flow, coefficients, None)
    if errors == "rerun":
        return masses, flow.nodes, matrix, leftover, leftover
    at, leverage, times = coefficients, matrix, _UNCREDITED
    if errors == "initial":
        # These have no leverage to undo, and already hold the learned tilt once.
        at, leverage, times = flow.origin(), None, _UNCREDITED - 1
    undone = None
    if design.learned is not None:
        undone = times * learned_tilt(flow, coefficients, second, information, time)
    return masses, flow.nodes, matrix, residuals(flow, at, leverage, undone), leftover


_level = compiled(ScoreBelow.level)


def reachable_rank(
    sample: Sample,
    kernel: AbstractKernel,
    stop: AbstractRule | None,
    weights: KernelWeights | None = None,
) -> int:
    """The smallest of a few ranks that holds every direction that the flow can move in.

    However poor the fit, a direction of eigenvalue e adds at most about e^2 to the score. So the
    event comes before those with e^2 << threshold have started to move.
    """
    stop = ScoreBelow() if stop is None else stop
    if not isinstance(stop, ScoreBelow):
        return RANK
    smallest = 0.03 * np.sqrt(_level(stop, sample))
    if weights is not None:
        smallest /= max(float(np.asarray(weights.covariates)), 1)
    needed = np.sum(~(spectrum(kernel, sample.covariates, sample.weights, RANK) < smallest))
    return next(rank for rank in (16, 32, 64, RANK) if rank >= needed)
