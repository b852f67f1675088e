"""One chunk of replicates, vmapped and spread over the local devices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from .._defaults import Defaults
from ..designs.survival import Replicate, hazard_rank
from ..estimation import computing
from ..flow import Sample, compiled, initial_density
from ..inference import Estimand
from ..results import EarlierRelease
from ._dgp import DGP
from ._longitudinal_dgp import LongitudinalDGP
from ._method import DEFAULTS, AbstractMethod, Estimates
from ._native import AbstractLearner
from ._process import column_names, draw_replicates
from ._scikit import ScikitLearn, fit_hazards, fit_means, fit_policies, fit_replicates
from ._survival_dgp import People, SurvivalDGP

NODES = 48
_CPU_BYTES = 2**30
_CPU_CHUNK = 50


class Plan(NamedTuple):
    """Everything that a replicate's result depends on, apart from its index."""

    dgp: DGP | SurvivalDGP | LongitudinalDGP
    n: int
    seed: int
    arms: int
    learner: AbstractLearner | ScikitLearn
    methods: dict[str, AbstractMethod]
    estimands: dict[str, Estimand]
    defaults: int = DEFAULTS

    @property
    def has_earlier_learners(self) -> bool:
        return self.defaults < 4


class Chunk(NamedTuple):
    """Arrays are replicates by methods by estimands. `errors` are the learners' failures."""

    indices: np.ndarray
    value: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    errors: dict[int, str]


def chunk_size(plan: Plan, columns: int) -> int:
    """How many replicates fit in half of each device's free memory, or in 1 GiB on a CPU."""
    ranks = [getattr(method, "rank", None) for method in plan.methods.values()]
    # An upper bound on the live arrays: features of the atoms, learner bases, and Jacobians.
    if isinstance(plan.dgp, LongitudinalDGP):
        periods = len(plan.dgp.treatments)
        features = max(rank or 32 for rank in ranks) + 16
        each = 16 * plan.arms * periods * (features + periods)
    elif isinstance(plan.dgp, SurvivalDGP):
        features = 4 * (max(rank or hazard_rank(columns, Defaults()) for rank in ranks) + 16)
        each = 800 * plan.arms * (plan.dgp._causes + 1) + 10 * features
    else:
        rank = max(rank or 16 for rank in ranks)
        features = max(rank, 14 * columns * (plan.arms + 1))
        each = 6 * plan.arms * (2 if plan.dgp.noise is None else NODES) * rank
        each += 4 * plan.arms * features
    need = 8 * (plan.n * each + 64 * features**2)
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        per_device = (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2 // need
    else:
        per_device = min(_CPU_BYTES // need, _CPU_CHUNK)
    return max(int(per_device), 1) * jax.local_device_count()


def run_chunk(plan: Plan, indices: np.ndarray, size: int, jobs: int) -> Chunk:
    """Run these replicates. They are padded to `size`, so that every chunk has one shape."""
    devices = min(jax.local_device_count(), size)
    padded_size = devices * math.ceil(size / devices)
    padded = np.pad(indices, (0, padded_size - len(indices)), mode="edge")
    with computing():
        if isinstance(plan.dgp, LongitudinalDGP):
            results, errors = _of_policies(plan, padded, jobs=jobs)
        else:
            sample = draw_replicates(plan.dgp, plan.n, np.asarray(plan.seed), padded)
            run = _of_times if isinstance(plan.dgp, SurvivalDGP) else _of_outcomes
            results, errors = run(plan, sample, padded, devices=devices, jobs=jobs)

        def by_method(parts: list[Any]) -> np.ndarray:
            return np.stack(parts, axis=1)[: len(indices)]

        value = by_method([value for value, _, _ in results])
        se = by_method([se for _, se, _ in results])
        converged = by_method([converged for _, _, converged in results])
    return Chunk(indices, value, se, converged=converged & np.isfinite(value), errors=errors)


def _of_outcomes(
    plan: Plan, sample: Sample, indices: np.ndarray, devices: int, jobs: int
) -> tuple[list[Any], dict[int, str]]:
    """Each method's estimates, and the learners' failures."""
    assert isinstance(plan.dgp, DGP)
    if isinstance(learner := plan.learner, ScikitLearn):
        parts = [np.asarray(x) for x in (sample.covariates, sample.treatment, sample.outcome)]
        fit = functools.partial(fit_means, learner, plan.arms, is_earlier=plan.has_earlier_learners)
        fits, errors = fit_replicates(
            lambda k: functools.partial(fit, [x[k] for x in parts]),
            seed=plan.seed,
            indices=indices,
            jobs=jobs,
        )
        nothing = np.full((2, plan.n, plan.arms), np.nan)
        mean, propensity = np.stack([nothing if one is None else one for one in fits], axis=1)
    else:
        mean, propensity = _batched(_learn, devices, (learner, plan.arms), sample)
        errors = {}
    nodes = None if plan.dgp.noise is None else NODES
    estimands = list(plan.estimands.values())
    results = [
        _batched(_estimate, devices, (method, estimands, nodes), sample, mean, propensity)
        for method in plan.methods.values()
    ]
    return results, errors


def _of_times(
    plan: Plan, people: People, indices: np.ndarray, devices: int, jobs: int
) -> tuple[list[Any], dict[int, str]]:
    assert isinstance(plan.dgp, SurvivalDGP) and isinstance(plan.learner, ScikitLearn)
    fit = functools.partial(
        fit_hazards, plan.learner, plan.arms, plan.dgp._causes, is_earlier=plan.has_earlier_learners
    )
    people = jax.device_get(people)
    fits, errors = fit_replicates(
        lambda k: functools.partial(fit, People(*(x[k] for x in people))),
        seed=plan.seed,
        indices=indices,
        jobs=jobs,
    )
    estimands = list(plan.estimands.values())
    kept = np.where([[one is not None] * len(estimands) for one in fits], 1, np.nan)
    if (spare := next(filter(None, fits), None)) is None:
        return [(kept, kept, kept > 0)] * len(plan.methods), errors
    # A failed replicate borrows another's arrays, and its answers are dropped.
    starts = max(len(one.starts) for one in fits if one)
    padded = ((one or spare).with_starts(starts) for one in fits)
    batch = jax.tree.map(lambda *parts: np.stack(parts), *padded)
    found = [
        jax.device_get(_batched(_estimate_curves, devices, (method, estimands), people, batch))
        for method in plan.methods.values()
    ]
    return [(value * kept, se * kept, converged) for value, se, converged in found], errors


def _of_policies(plan: Plan, indices: np.ndarray, jobs: int) -> tuple[list[Any], dict[int, str]]:
    """The flows are vmapped on one device. The rest is done on the host."""
    dgp = plan.dgp
    assert isinstance(dgp, LongitudinalDGP) and isinstance(plan.learner, ScikitLearn)
    fit = functools.partial(fit_policies, plan.learner, dgp, is_earlier=plan.has_earlier_learners)
    fits, errors = fit_replicates(
        lambda k: functools.partial(fit, dgp.table(plan.n, seed=plan.seed, replicate=indices[k])),
        seed=plan.seed,
        indices=indices,
        jobs=jobs,
    )
    kept = [k for k, one in enumerate(fits) if one]
    estimands = list(plan.estimands.values())
    results = []
    release = EarlierRelease(3) if plan.defaults < 3 else None
    samples = [one._replace(release=release) for one in fits if one]
    for method in plan.methods.values():
        values = np.full((len(fits), len(estimands)), np.nan)
        se = np.full(values.shape, np.nan)
        converged = np.zeros(values.shape, bool)
        found = method._of_policies(samples, estimands) if kept else []
        for k, answers in zip(kept, found, strict=True):
            for j, (value, terms, has_converged) in enumerate(answers):
                values[k, j] = value
                se[k, j] = np.linalg.norm(np.append(terms.influence, terms.independent))
                converged[k, j] = has_converged
        results.append((values, se, converged))
    return results, errors


def _estimate_curves(shared: tuple, people: People, study: Replicate) -> Estimates:
    method, estimands = shared
    return method._of_survival(study, Sample(*people[:3]), estimands)


def _learn(shared: tuple[AbstractLearner, int], sample: Sample) -> tuple[jax.Array, jax.Array]:
    learner, arms = shared
    return learner(sample, arms)


def _estimate(shared: tuple, sample: Sample, mean: jax.Array, propensity: jax.Array) -> Estimates:
    method, estimands, nodes = shared
    initial = initial_density(sample, propensity=propensity, outcome_mean=mean, nodes=nodes)
    initial = dataclasses.replace(initial, names=column_names(sample.covariates.shape[1]))
    return method(initial, sample, estimands)


@compiled
def _batched(
    function: Callable[..., PyTree], devices: int, shared: PyTree, *batch: PyTree
) -> PyTree:
    mapped = jax.vmap(lambda *row: function(shared, *row))
    if devices == 1:
        return mapped(*batch)
    mesh = Mesh(np.array(jax.local_devices()[:devices]), "replicate")
    split = PartitionSpec("replicate")
    # diffrax's loops do not carry the annotations that check_vma looks for.
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return sharded(*batch)
