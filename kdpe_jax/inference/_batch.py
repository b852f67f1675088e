"""Many chains of one shape at once: each link's flows are vmapped, a link at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..flow import Link, Solution, SolveOptions, compiled
from ._chain import run_links, with_response


class End(NamedTuple):
    """Of one link's flow, with its law at the queries."""

    solution: Solution
    masses: Array | np.ndarray


def run_batch(chains: Sequence[Mapping[str, Link]], options: SolveOptions) -> list[dict[str, End]]:
    """Links of one shape share a program, however long the chains are."""
    ends: list[dict[str, End]] = [{} for _ in chains]
    for name in chains[0]:
        links = []
        for chain, done in zip(chains, ends, strict=True):
            if (source := (link := chain[name]).source) is not None:
                link = with_response(link, done[source.link].masses, chain[source.link].values)
            links.append(dataclasses.replace(link, source=None))
        found = jax.device_get(_ends(*_stacked(links), options))
        for k, done in enumerate(ends):
            done[name] = jax.tree.map(lambda x, k=k: np.asarray(x[k]), found)
    return ends


def _stacked(links: list[Link]) -> tuple[PyTree, PyTree]:
    """Their arrays, stacked, and apart from those the features that they share, which are large."""
    features = [(link.records.features.values, link.queried.features.values) for link in links]
    common = set.intersection(*(set(map(id, pair)) for pair in features))
    parts = [
        eqx.partition(link, lambda x: eqx.is_array(x) and id(x) not in common) for link in links
    ]
    return jax.tree.map(lambda *x: np.stack(x), *(varied for varied, _ in parts)), parts[0][1]


@compiled
def _ends(varied: PyTree, shared: PyTree, options: SolveOptions) -> End:
    def one(varied: PyTree) -> End:
        fit = run_links({"": eqx.combine(varied, shared)}, options, errors=None).fits[""]
        return End(fit.solution, fit.masses)

    return jax.vmap(one)(varied)
