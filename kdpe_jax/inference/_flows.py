"""A chain of links: their flows, run in order, and the laws that they end at."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..flow import (
    Regression,
    RegressionFlow,
    ScoreBelow,
    Solution,
    SolveOptions,
    Source,
    compiled_quickly,
    follow,
    has_converged,
)
from ._alignment import Alignment, align
from ._response import clever_tilt, horizon, linear_response, residuals

# What the learned features explain counts this many times over as noise. Once would be the
# variance had their model been fixed in advance; the rest stands for that model's own error.
_UNCREDITED = 1.5


# Standard errors use the "final" residuals or the "initial" ones. "rerun" gives only what running
# the flows again on resampled rows would show.
Errors = Literal["final", "initial", "rerun"]


class Laws(NamedTuple):
    """What an estimand is a function of: the subjects' weights, and each link's law by name."""

    weights: Float[Array, " subjects"]
    masses: dict[str, Float[Array, "queries groups nodes"]]
    values: dict[str, Float[Array, " nodes"]]

    def mean(self, regression: str) -> Float[Array, "queries groups"]:
        return self.masses[regression] @ self.values[regression]


class RegressionFit(NamedTuple):
    """One link's flow, and what its standard errors need.

    Attributes:
        regression: With any source's prediction added to its response.
        masses: The final law at the queries.
        nodes: The link's, over `scale` and its dispersion: what a tilt multiplies.
        matrix: M, the response of the flow's end to its data.
        residuals: Weighted, and adjusted for a standard error.
        final_residuals: Weighted, and as the flow left them.
        undone: The tilt that was put back into the `residuals`, at any separate queries.
    """

    regression: Regression
    solution: Solution
    masses: Float[Array, "queries groups nodes"]
    nodes: Float[Array, "nodes response"]
    scale: Float[Array, ""]
    matrix: Float[Array, "groups features features"]
    residuals: Float[Array, "records response"]
    final_residuals: Float[Array, "records response"]
    undone: Float[Array, "..."]


@final
class Flows(eqx.Module):
    """Every link's flow. JAX would sort a dictionary, so the order is kept in `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    _fits: tuple[RegressionFit, ...]

    @property
    def fits(self) -> dict[str, RegressionFit]:
        return dict(zip(self.names, self._fits, strict=True))

    @property
    def laws(self) -> Laws:
        regressions = {name: fit.regression for name, fit in self.fits.items()}
        return initial_laws(regressions)._replace(
            masses={k: fit.masses for k, fit in self.fits.items()}
        )

    @property
    def solutions(self) -> dict[str, Solution]:
        return {name: fit.solution for name, fit in self.fits.items()}

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return jnp.stack([fit.solution.converged for fit in self._fits]).all(axis=0)

    def all_converged(self) -> bool:
        """Outside a transformation."""
        return all(has_converged(fit.solution) for fit in self._fits)


def initial_laws(regressions: Mapping[str, Regression]) -> Laws:
    weights = next(iter(regressions.values())).subject_weights
    masses = {name: regression.queried.masses for name, regression in regressions.items()}
    return Laws(
        weights, masses, {name: regression.values for name, regression in regressions.items()}
    )


def run_flows(
    regressions: Mapping[str, Regression],
    options: SolveOptions,
    *,
    errors: Errors | None = "final",
    solutions: Mapping[str, Solution] | None = None,
    aligned: bool = False,
) -> Flows:
    """Run each link's flow, sources first. The likelihood factorises, so each flows alone.

    `options` are those of `solve`. Links named in `solutions` are not solved again. With no
    `errors`, the parts of a `RegressionFit` that serve standard errors are left empty. `aligned` pads
    the links to one shape while they flow, which cannot be done under a transformation.
    """
    fits: dict[str, RegressionFit] = {}
    groups = max(regression.records.masses.shape[1] for regression in regressions.values())
    for name, regression in regressions.items():
        if regression.source is not None:
            if regression.source.regression not in fits:
                raise ValueError(
                    f"Link {name!r} comes before its source {regression.source.regression!r}."
                )
            source = fits[regression.source.regression]
            regression = with_response(regression, source.masses, source.regression.values)
        # Only a stopping rule can want the view. Without it and the source, whose name is static,
        # links of one shape share a compiled program.
        bare = dataclasses.replace(regression, source=None, view=None)
        solution = (solutions or {}).get(name)
        if aligned and (alignment := align(bare, groups)):
            solution, parts = _run_aligned(alignment, options, solution, errors)
        else:
            solution = solution or _solve(regression if needs_view(options) else bare, options)
            parts = _at_end(bare, solution.coefficients, solution.time, errors)
        fits[name] = RegressionFit(dataclasses.replace(regression, view=None), solution, *parts)
    return Flows(tuple(fits), tuple(fits.values()))


def with_response(regression: Regression, masses: ArrayLike, values: Array) -> Regression:
    """A link with its source's prediction, from that one's final `masses`, in its response."""
    assert regression.source is not None
    nameless = dataclasses.replace(regression.source, regression="")
    regression = dataclasses.replace(
        regression, response=_added(regression.response, nameless, masses, values)
    )
    if nameless.carry is None:
        return regression
    sides = regression.records, regression.queried
    moved = _carried(nameless, masses, regression.subject_weights, *(side.masses for side in sides))
    records, queries = (side._replace(masses=m) for side, m in zip(sides, moved, strict=True))
    return dataclasses.replace(regression, records=records, queries=queries)


@compiled_quickly
def _added(response: Array, source: Source, masses: Any, values: Array) -> Array:
    return response + source.response(masses, values)


@compiled_quickly
def _carried(
    source: Source, masses: Any, weights: Array, at_records: Array, at_queries: Array
) -> tuple[Array, Array]:
    assert source.carry is not None
    tilt = jnp.outer(source.carry.log_odds(masses, weights), jnp.arange(2.0))[:, None]
    return jax.nn.softmax(jnp.log(at_records) + tilt[source.queries]), jax.nn.softmax(
        jnp.log(at_queries) + tilt
    )


def _run_aligned(
    alignment: Alignment, options: SolveOptions, solution: Solution | None, errors: Errors | None
) -> tuple[Solution, tuple[Array, ...]]:
    end = solution or alignment.solution(_solve(alignment.regression, options))
    found = _at_end(alignment.regression, alignment.padded(end.coefficients), end.time, errors)
    masses, nodes, scale, matrix, *rest = found
    matrix = matrix if errors is None else alignment.matrix(matrix)
    return end, (alignment.masses(masses), nodes, scale, matrix, *rest)


def needs_view(options: SolveOptions) -> bool:
    return not isinstance(options.get("stop"), ScoreBelow | None)


@compiled_quickly
def _solve(regression: Regression, options: SolveOptions) -> Solution:
    return follow(RegressionFlow(regression), **options)


@compiled_quickly
def _at_end(
    regression: Regression, coefficients: Array, time: Array, errors: Errors | None
) -> tuple[Array, ...]:
    """The fields of a `RegressionFit` from `masses` on."""
    flow = RegressionFlow(regression)
    law = flow.masses(coefficients), flow.nodes / regression.dispersion, flow.scale
    if errors is None:
        return *law, *[jnp.zeros(0)] * 4
    _, second, information = flow.moments(coefficients)
    time = time if errors == "rerun" else horizon(flow, time)
    matrix = linear_response(second, information, time)
    final_residuals = residuals(flow, coefficients, None)
    if errors == "rerun":
        return *law, matrix, final_residuals, final_residuals, jnp.zeros(0)
    at = coefficients
    leverage = matrix
    times = _UNCREDITED
    if errors == "initial":
        # These have no leverage to undo, and already hold the learned tilt once.
        at = flow.origin()
        leverage = None
        times = _UNCREDITED - 1
    undone = None
    at_queries = jnp.zeros(0)
    if flow.features.clever is not None:
        undone = times * clever_tilt(flow, coefficients, second, information, time)
        if regression.queries is not None:
            at_queries = regression.queries.features.evaluate(
                undone.reshape(len(undone), -1, flow.rank)
            )
    return *law, matrix, residuals(flow, at, leverage, undone), final_residuals, at_queries


def regressions_needed(
    regressions: Mapping[str, Regression], function: Callable[[Laws], PyTree]
) -> list[str]:
    """The links that `function` depends on, directly or as sources, in their order."""
    laws = initial_laws(regressions)
    try:
        program = jax.make_jaxpr(lambda m: function(laws._replace(masses=m)))(laws.masses).jaxpr
    except Exception:  # A function that needs concrete values can fail in any way when traced.
        return list(regressions)
    live = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if live.intersection(map(id, step.outvars)):
            live.update(map(id, step.invars))
    needed = {
        name for name, v in zip(sorted(regressions), program.invars, strict=True) if id(v) in live
    }
    for name, regression in reversed(list(regressions.items())):
        if name in needed and regression.source is not None:
            needed.add(regression.source.regression)
    return [name for name in regressions if name in needed]
