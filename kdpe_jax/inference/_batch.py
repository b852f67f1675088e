"""Many chains of one shape at once: each link's flows are vmapped, a link at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..flow import Regression, Solution, SolveOptions, compiled
from ._flows import run_flows, with_response


class End(NamedTuple):
    """Of one link's flow, with its law at the queries."""

    solution: Solution
    masses: Array | np.ndarray


def run_batch(
    chains: Sequence[Mapping[str, Regression]], options: SolveOptions
) -> list[dict[str, End]]:
    """Links of one shape share a program, however long the chains are."""
    ends: list[dict[str, End]] = [{} for _ in chains]
    for name in chains[0]:
        regressions = []
        for laws, done in zip(chains, ends, strict=True):
            if (source := (regression := laws[name]).source) is not None:
                regression = with_response(
                    regression, done[source.regression].masses, laws[source.regression].values
                )
            regressions.append(dataclasses.replace(regression, source=None))
        found = jax.device_get(_ends(*_stacked(regressions), options))
        for k, done in enumerate(ends):
            done[name] = jax.tree.map(lambda x, k=k: np.asarray(x[k]), found)
    return ends


def _stacked(regressions: list[Regression]) -> tuple[PyTree, PyTree]:
    """Their arrays, stacked, and apart from those the features that they share, which are large."""
    features = [
        (regression.records.features.values, regression.queried.features.values)
        for regression in regressions
    ]
    common = set.intersection(*(set(map(id, pair)) for pair in features))
    parts = [
        eqx.partition(regression, lambda x: eqx.is_array(x) and id(x) not in common)
        for regression in regressions
    ]
    return jax.tree.map(lambda *x: np.stack(x), *(varied for varied, _ in parts)), parts[0][1]


@compiled
def _ends(varied: PyTree, shared: PyTree, options: SolveOptions) -> End:
    def one(varied: PyTree) -> End:
        fit = run_flows({"": eqx.combine(varied, shared)}, options, errors=None).fits[""]
        return End(fit.solution, fit.masses)

    return jax.vmap(one)(varied)
