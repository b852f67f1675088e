"""A chain of links: their flows, run in order, and the laws that they end at."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..flow import (
    Link,
    LinkFlow,
    ScoreBelow,
    Solution,
    SolveOptions,
    Source,
    compiled_quickly,
    follow,
    has_converged,
)
from ._alignment import Alignment, align
from ._response import horizon, learned_tilt, linear_response, residuals

# What the learned features explain counts this many times over as noise. Once would be the
# variance had their model been fixed in advance; the rest stands for that model's own error.
_UNCREDITED = 1.5


# Standard errors use the "final" residuals or the "initial" ones. "rerun" gives only what running
# the flows again on resampled rows would show.
Errors = Literal["final", "initial", "rerun"]


class Chain(NamedTuple):
    """What an estimand is a function of: the subjects' weights, and each link's law by name."""

    weights: Float[Array, " subjects"]
    masses: dict[str, Float[Array, "queries groups nodes"]]
    values: dict[str, Float[Array, " nodes"]]

    def mean(self, link: str) -> Float[Array, "queries groups"]:
        return self.masses[link] @ self.values[link]


class LinkFit(NamedTuple):
    """One link's flow, and what its standard errors need.

    Attributes:
        link: With any source's prediction added to its response.
        masses: The final law at the queries.
        nodes: The link's, over `scale` and its dispersion: what a tilt multiplies.
        matrix: M, the response of the flow's end to its data.
        residuals: Weighted, and adjusted for a standard error.
        leftover: Weighted, and as the flow left them.
        undone: The tilt that was put back into the `residuals`, at any separate queries.
    """

    link: Link
    solution: Solution
    masses: Float[Array, "queries groups nodes"]
    nodes: Float[Array, "nodes response"]
    scale: Float[Array, ""]
    matrix: Float[Array, "groups features features"]
    residuals: Float[Array, "records response"]
    leftover: Float[Array, "records response"]
    undone: Float[Array, "..."]


@final
class Flows(eqx.Module):
    """Every link's flow. JAX would sort a dictionary, so the order is kept in `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    _fits: tuple[LinkFit, ...]

    @property
    def fits(self) -> dict[str, LinkFit]:
        return dict(zip(self.names, self._fits, strict=True))

    @property
    def chain(self) -> Chain:
        links = {name: fit.link for name, fit in self.fits.items()}
        return initial_chain(links)._replace(masses={k: fit.masses for k, fit in self.fits.items()})

    @property
    def solutions(self) -> dict[str, Solution]:
        return {name: fit.solution for name, fit in self.fits.items()}

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return jnp.stack([fit.solution.converged for fit in self._fits]).all(axis=0)

    def all_converged(self) -> bool:
        """Outside a transformation."""
        return all(has_converged(fit.solution) for fit in self._fits)


def initial_chain(links: Mapping[str, Link]) -> Chain:
    weights = next(iter(links.values())).subject_weights
    masses = {name: link.queried.masses for name, link in links.items()}
    return Chain(weights, masses, {name: link.values for name, link in links.items()})


def run_links(
    links: Mapping[str, Link],
    options: SolveOptions,
    *,
    errors: Errors | None = "final",
    solutions: Mapping[str, Solution] | None = None,
    aligned: bool = False,
) -> Flows:
    """Run each link's flow, sources first. The likelihood factorises, so each flows alone.

    `options` are those of `solve`. Links named in `solutions` are not solved again. With no
    `errors`, the parts of a `LinkFit` that serve standard errors are left empty. `aligned` pads
    the links to one shape while they flow, which cannot be done under a transformation.
    """
    fits: dict[str, LinkFit] = {}
    groups = max(link.records.masses.shape[1] for link in links.values())
    for name, link in links.items():
        if link.source is not None:
            if link.source.link not in fits:
                raise ValueError(f"Link {name!r} comes before its source {link.source.link!r}.")
            source = fits[link.source.link]
            link = with_response(link, source.masses, source.link.values)
        # Only a stopping rule can want the view. Without it and the source, whose name is static,
        # links of one shape share a compiled program.
        bare = dataclasses.replace(link, source=None, view=None)
        solution = (solutions or {}).get(name)
        if aligned and (alignment := align(bare, groups)):
            solution, parts = _run_aligned(alignment, options, solution, errors)
        else:
            solution = solution or _solve(link if needs_view(options) else bare, options)
            parts = _at_end(bare, solution.coefficients, solution.time, errors)
        fits[name] = LinkFit(dataclasses.replace(link, view=None), solution, *parts)
    return Flows(tuple(fits), tuple(fits.values()))


def with_response(link: Link, masses: ArrayLike, values: Array) -> Link:
    """A link with its source's prediction, from that one's final `masses`, in its response."""
    assert link.source is not None
    nameless = dataclasses.replace(link.source, link="")
    link = dataclasses.replace(link, response=_added(link.response, nameless, masses, values))
    if nameless.carry is None:
        return link
    sides = link.records, link.queried
    moved = _carried(nameless, masses, link.subject_weights, *(side.masses for side in sides))
    records, queries = (side._replace(masses=m) for side, m in zip(sides, moved, strict=True))
    return dataclasses.replace(link, records=records, queries=queries)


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
    end = solution or alignment.solution(_solve(alignment.link, options))
    found = _at_end(alignment.link, alignment.padded(end.coefficients), end.time, errors)
    masses, nodes, scale, matrix, *rest = found
    matrix = matrix if errors is None else alignment.matrix(matrix)
    return end, (alignment.masses(masses), nodes, scale, matrix, *rest)


def needs_view(options: SolveOptions) -> bool:
    return not isinstance(options.get("stop"), ScoreBelow | None)


@compiled_quickly
def _solve(link: Link, options: SolveOptions) -> Solution:
    return follow(LinkFlow(link), **options)


@compiled_quickly
def _at_end(
    link: Link, coefficients: Array, time: Array, errors: Errors | None
) -> tuple[Array, ...]:
    """The fields of a `LinkFit` from `masses` on."""
    flow = LinkFlow(link)
    law = flow.masses(coefficients), flow.nodes / link.dispersion, flow.scale
    if errors is None:
        return *law, *[jnp.zeros(0)] * 4
    _, second, information = flow.moments(coefficients)
    time = time if errors == "rerun" else horizon(flow, time)
    matrix = linear_response(second, information, time)
    leftover = residuals(flow, coefficients, None)
    if errors == "rerun":
        return *law, matrix, leftover, leftover, jnp.zeros(0)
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
    if flow.features.learned is not None:
        undone = times * learned_tilt(flow, coefficients, second, information, time)
        if link.queries is not None:
            at_queries = link.queries.features.evaluate(undone.reshape(len(undone), -1, flow.rank))
    return *law, matrix, residuals(flow, at, leverage, undone), leftover, at_queries


def links_needed(links: Mapping[str, Link], function: Callable[[Chain], PyTree]) -> list[str]:
    """The links that `function` depends on, directly or as sources, in their order."""
    chain = initial_chain(links)
    try:
        program = jax.make_jaxpr(lambda m: function(chain._replace(masses=m)))(chain.masses).jaxpr
    except Exception:  # A function that needs concrete values can fail in any way when traced.
        return list(links)
    live = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if live.intersection(map(id, step.outvars)):
            live.update(map(id, step.invars))
    needed = {name for name, v in zip(sorted(links), program.invars, strict=True) if id(v) in live}
    for name, link in reversed(list(links.items())):
        if name in needed and link.source is not None:
            needed.add(link.source.link)
    return [name for name in links if name in needed]
