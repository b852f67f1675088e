"""Many problems of one shape at once: the flows are vmapped, a regression at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._defaults import Defaults
from ..flow import Regression, Solution, SolveOptions, compiled
from ._flows import run_flows, with_responses


class End(NamedTuple):
    """Of one regression's flow, with its law at the queries."""

    solution: Solution
    masses: Array | np.ndarray


def run_batch(
    problems: Sequence[Mapping[str, Regression]], options: SolveOptions
) -> list[dict[str, End]]:
    """Regressions of one shape share a program, however many each problem has."""
    ends: list[dict[str, End]] = [{} for _ in problems]
    for name in problems[0]:
        regressions = []
        for problem, done in zip(problems, ends, strict=True):
            masses = {earlier: end.masses for earlier, end in done.items()}
            regression = with_responses(problem[name], masses, problem)
            regressions.append(dataclasses.replace(regression, sources=()))
        varied, shared = _stacked(regressions)
        found = jax.device_get(_ends(varied, shared, options))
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
    varied = [arrays for arrays, _ in parts]
    _, shared = parts[0]
    return jax.tree.map(lambda *x: np.stack(x), *varied), shared


@compiled
def _ends(varied: PyTree, shared: PyTree, options: SolveOptions) -> End:
    def one(varied: PyTree) -> End:
        regressions = {"": eqx.combine(varied, shared)}
        fit = run_flows(regressions, options, defaults=Defaults(), residuals=None).fits[""]
        return End(fit.solution, fit.masses)

    return jax.vmap(one)(varied)
