"""The flows of a problem's regressions, run in order, and the laws that they end at."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._defaults import Defaults
from .._support import is_traced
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
    in_turn,
)
from ._alignment import Alignment, align
from ._response import clever_tilt, linear_response, variance_time, weighted_residuals

# A variance is made of the "final" residuals or the "initial" ones. "rerun" gives only what running
# the flows again on resampled rows would show. A traced choice is True for "initial".
Residuals = Literal["final", "initial", "rerun"] | Bool[Array, ""]

_ROUNDING = 1e-10


class Laws(NamedTuple):
    """The subjects' weights, and each regression's law by name: its masses on its values."""

    weights: Float[Array, " subjects"]
    masses: dict[str, Float[Array, "queries groups nodes"]]
    values: dict[str, Float[Array, " nodes"]]

    def mean(self, regression: str) -> Float[Array, "queries groups"]:
        return self.masses[regression] @ self.values[regression]


class RegressionFit(NamedTuple):
    """One regression's flow, and what a variance needs of it.

    Attributes:
        regression: With any source's prediction added to its response.
        masses: The final law at the queries.
        nodes: The regression's, over `scale` and its dispersion: what a tilt multiplies.
        matrix: M, the response of the flow's end to its data.
        residuals: Weighted, and adjusted for a variance.
        final_residuals: Weighted, and as the flow left them.
        restored_tilt: What was put back into the `residuals`, at any separate queries.
    """

    regression: Regression
    solution: Solution
    masses: Float[Array, "queries groups nodes"]
    nodes: Float[Array, "nodes response"]
    scale: Float[Array, ""]
    matrix: Float[Array, "groups features features"]
    residuals: Float[Array, "records response"]
    final_residuals: Float[Array, "records response"]
    restored_tilt: Float[Array, "..."]


@final
class Flows(eqx.Module):
    """Every regression's flow. JAX would sort a dictionary, so the order is kept in `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    _fits: tuple[RegressionFit, ...]

    @property
    def fits(self) -> dict[str, RegressionFit]:
        return dict(zip(self.names, self._fits, strict=True))

    @property
    def weights(self) -> Float[Array, " subjects"]:
        return self._fits[0].regression.subject_weights

    @property
    def laws(self) -> Laws:
        masses = {name: fit.masses for name, fit in self.fits.items()}
        values = {name: fit.regression.values for name, fit in self.fits.items()}
        return Laws(self.weights, masses, values)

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
    values = {name: regression.values for name, regression in regressions.items()}
    return Laws(weights, masses, values)


def run_flows(
    regressions: Mapping[str, Regression],
    options: SolveOptions,
    *,
    defaults: Defaults,
    residuals: Residuals | None = "final",
    solutions: Mapping[str, Solution] | None = None,
    aligned: bool = False,
) -> Flows:
    """Run each regression's flow, sources first. The likelihood factorises, so each flows alone.

    Args:
        regressions: By name, in order.
        options: Those of `solve`.
        defaults: The constants of the variance.
        residuals: With None, the parts of a `RegressionFit` that serve a variance are left empty.
        solutions: Of the regressions that need not be solved again.
        aligned: Pad the regressions to one shape while they flow. Not under a transformation.
    """
    names = list(regressions)
    groups = max(regression.records.masses.shape[1] for regression in regressions.values())

    def completed(name: str, earlier: list[dict[str, Any]]) -> Regression:
        regression = regressions[name]
        ended = {done: end["masses"] for done, end in zip(names, earlier, strict=False)}
        for source in regression.sources:
            if source.regression not in ended:
                raise ValueError(f"{name!r} comes before its source {source.regression!r}.")
        return with_responses(regression, ended, regressions)

    def flowed(regression: Regression, solution: Solution | None = None) -> dict[str, Any]:
        bare = _bare(regression)
        if aligned and (alignment := align(bare, groups)):
            solution = solution or alignment.solution(_solve(alignment.regression, options))
            end = _at_aligned_end(alignment, solution, residuals, defaults)
        else:
            solution = solution or _solve(regression if needs_view(options) else bare, options)
            end = _at_end(bare, solution.coefficients, solution.time, residuals, defaults)
        return end | {"solution": solution}

    ends: list[dict[str, Any]] = []
    if is_traced(regressions) and not solutions and not needs_view(options):
        ends = in_turn(flowed, [lambda done, k=k: _bare(completed(k, done)) for k in names])
    fits = []
    for k, name in enumerate(names):
        regression = completed(name, ends[:k])
        if k == len(ends):
            ends.append(flowed(regression, (solutions or {}).get(name)))
        fits.append(RegressionFit(dataclasses.replace(regression, view=None), **ends[k]))
    return Flows(tuple(names), tuple(fits))


def _bare(regression: Regression) -> Regression:
    """Only a stopping rule can want the view. Without it and the sources, whose names are static,
    regressions of one shape share a compiled program.
    """
    return dataclasses.replace(regression, sources=(), view=None)


def with_responses(
    regression: Regression, masses: Mapping[str, Any], regressions: Mapping[str, Regression]
) -> Regression:
    """A regression with its sources' predictions, from their `masses`, in its response."""
    for source in regression.sources:
        name = source.regression
        nameless = dataclasses.replace(source, regression="")
        regression = _with_response(regression, nameless, masses[name], regressions[name].values)
    return regression


def _with_response(
    regression: Regression, source: Source, masses: ArrayLike, values: Array
) -> Regression:
    response = _added(regression.response, source, masses, values)
    if source.carry is None:
        return dataclasses.replace(regression, response=response)
    records = regression.records
    queries = regression.queried
    at_records, at_queries = _carried(
        source, masses, regression.subject_weights, records.masses, queries.masses
    )
    return dataclasses.replace(
        regression,
        response=response,
        records=records._replace(masses=at_records),
        queries=queries._replace(masses=at_queries),
    )


@compiled_quickly
def _added(response: Array, source: Source, masses: Any, values: Array) -> Array:
    return response + source.response(masses, values)


@compiled_quickly
def _carried(
    source: Source, masses: Any, weights: Array, at_records: Array, at_queries: Array
) -> tuple[Array, Array]:
    assert source.carry is not None
    tilt = jnp.outer(source.carry.log_odds(masses, weights), jnp.arange(2.0))[:, None]
    at_records = jax.nn.softmax(jnp.log(at_records) + tilt[source.queries])
    at_queries = jax.nn.softmax(jnp.log(at_queries) + tilt)
    return at_records, at_queries


def needs_view(options: SolveOptions) -> bool:
    return not isinstance(options.get("stop"), ScoreBelow | None)


def _solve(regression: Regression, options: SolveOptions) -> Solution:
    stop = options.get("stop") or ScoreBelow()
    if not isinstance(stop, ScoreBelow):
        return _followed(regression, options, None)
    # As two numbers, the default threshold and a given one share a compiled program.
    others = {name: value for name, value in options.items() if name != "stop"}
    # So do regressions that differ only in their queries, which this rule never reads.
    at_records = dataclasses.replace(regression, queries=None, query_subjects=None)
    return _followed(at_records, others, stop._terms())


@compiled_quickly
def _followed(
    regression: Regression, options: Mapping[str, Any], threshold: tuple[Any, Any] | None
) -> Solution:
    flow = RegressionFlow(regression)
    if threshold is not None:
        constant, numerator = threshold
        options = {**options, "stop": ScoreBelow(constant + numerator / flow.size**2)}
    return follow(flow, **options)


def _at_aligned_end(
    alignment: Alignment, solution: Solution, residuals: Residuals | None, defaults: Defaults
) -> dict[str, Array]:
    coefficients = alignment.padded(solution.coefficients)
    end = _at_end(alignment.regression, coefficients, solution.time, residuals, defaults)
    end["masses"] = alignment.masses(end["masses"])
    if residuals is not None:
        end["matrix"] = alignment.matrix(end["matrix"])
    return end


@compiled_quickly
def _at_end(
    regression: Regression,
    coefficients: Array,
    time: Array,
    residuals: Residuals | None,
    defaults: Defaults,
) -> dict[str, Array]:
    """The fields of a `RegressionFit` from `masses` on."""
    flow = RegressionFlow(regression)
    end = dict.fromkeys(["matrix", "residuals", "final_residuals", "restored_tilt"], jnp.zeros(0))
    end["masses"] = flow.masses(coefficients)
    end["nodes"] = flow.nodes / regression.dispersion
    end["scale"] = flow.scale
    if residuals is None:
        return end

    first, second, information = flow.moments(coefficients)
    is_rerun = isinstance(residuals, str) and residuals == "rerun"
    is_initial = residuals == "initial" if isinstance(residuals, str) else residuals
    # A start that fits its rows exactly, as a sample mean does, has no flow. A resample's would.
    is_exact = (time == 0) & (jnp.abs(first).max() < _ROUNDING)
    time = jnp.where(is_rerun & ~is_exact, time, variance_time(flow, time, defaults))
    end["matrix"] = linear_response(second, information, time)
    end["final_residuals"] = weighted_residuals(flow, coefficients)
    if is_rerun:
        return end | {"residuals": end["final_residuals"]}

    restored = None
    if flow.features.clever is not None:
        # The initial residuals already hold the clever covariates' tilt once.
        times = defaults.clever_inflation - is_initial
        restored = times * clever_tilt(flow, coefficients, second, information, time)
        if regression.queries is not None:
            shaped = restored.reshape(len(restored), -1, flow.rank)
            end["restored_tilt"] = regression.queries.features.evaluate(shaped)

    def initial() -> Array:
        """They are cross-fitted, and so have no leverage to undo."""
        return weighted_residuals(flow, flow.origin(), restored=restored)

    def final() -> Array:
        return weighted_residuals(flow, coefficients, matrix=end["matrix"], restored=restored)

    if isinstance(is_initial, bool):
        return end | {"residuals": initial() if is_initial else final()}
    return end | {"residuals": jax.lax.cond(is_initial, initial, final)}


def regressions_needed(
    regressions: Mapping[str, Regression], function: Callable[[Laws], PyTree]
) -> list[str]:
    """The regressions that `function` depends on, directly or as sources, in their order."""
    laws = initial_laws(regressions)
    try:
        program = jax.make_jaxpr(lambda m: function(laws._replace(masses=m)))(laws.masses).jaxpr
    except Exception:  # A function that needs concrete values can fail in any way when traced.
        return list(regressions)
    live = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if live.intersection(map(id, step.outvars)):
            live.update(map(id, step.invars))
    inputs = zip(sorted(regressions), program.invars, strict=True)
    needed = {name for name, variable in inputs if id(variable) in live}
    for name, regression in reversed(list(regressions.items())):
        if name in needed:
            needed.update(source.regression for source in regression.sources)
    return [name for name in regressions if name in needed]
