"""One chunk of replicates, vmapped and spread over the local devices."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ..estimation import computing
from ..flow import Sample, compiled, initial_density
from ..inference import Estimand
from ._dgp import DGP, column_names, draw_replicates
from ._method import AbstractMethod, Estimates
from ._native import AbstractLearner
from ._scikit import ScikitLearn, predict_replicates

NODES = 48
_CPU_BYTES, _CPU_CHUNK = 2**30, 50


class Plan(NamedTuple):
    """Everything that a replicate's result depends on, apart from its index."""

    dgp: DGP
    n: int
    seed: int
    arms: int
    learner: AbstractLearner | ScikitLearn
    methods: dict[str, AbstractMethod]
    estimands: dict[str, Estimand]


class Chunk(NamedTuple):
    """Arrays are replicates by methods by estimands. `errors` are the learners' failures."""

    indices: np.ndarray
    value: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    errors: dict[int, str]


def chunk_size(plan: Plan, columns: int) -> int:
    """How many replicates fit in half of each device's free memory, or in 1 GiB on a CPU."""
    rank = max(getattr(method, "rank", None) or 16 for method in plan.methods.values())
    atoms = plan.arms * (2 if plan.dgp.noise is None else NODES)
    # An upper bound on the live arrays: features of the atoms, learner bases, and Jacobians.
    features = max(rank, 14 * columns * (plan.arms + 1))
    need = 8 * (plan.n * (6 * atoms * rank + 4 * plan.arms * features) + 64 * features**2)
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        each = (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2 // need
    else:
        each = min(_CPU_BYTES // need, _CPU_CHUNK)
    return max(int(each), 1) * jax.local_device_count()


def run_chunk(plan: Plan, indices: np.ndarray, size: int, jobs: int) -> Chunk:
    """Run these replicates. They are padded to `size`, so that every chunk has one shape."""
    devices = min(jax.local_device_count(), size)
    padded = np.pad(indices, (0, -(-size // devices) * devices - len(indices)), mode="edge")
    with computing():
        sample = draw_replicates(plan.dgp, plan.n, np.asarray(plan.seed), padded)
        if isinstance(plan.learner, ScikitLearn):
            *fit, errors = predict_replicates(
                plan.learner, sample, plan.arms, plan.seed, padded, jobs
            )
        else:
            fit, errors = _batched(_learn, devices, (plan.learner, plan.arms), sample), {}
        nodes, estimands = None if plan.dgp.noise is None else NODES, list(plan.estimands.values())
        results = [
            _batched(_estimate, devices, (method, estimands, nodes), sample, *fit)
            for method in plan.methods.values()
        ]
        value, se, converged = (
            np.stack(part, axis=1)[: len(indices)] for part in zip(*results, strict=True)
        )
    return Chunk(indices, value, se, converged & np.isfinite(value), errors)


def _learn(shared: tuple[AbstractLearner, int], sample: Sample) -> tuple[jax.Array, jax.Array]:
    learner, arms = shared
    return learner(sample, arms)


def _estimate(shared: tuple, sample: Sample, mean: jax.Array, chance: jax.Array) -> Estimates:
    method, estimands, nodes = shared
    initial = initial_density(sample, propensity=chance, outcome_mean=mean, nodes=nodes)
    initial = dataclasses.replace(initial, names=column_names(sample.covariates.shape[1]))
    return method(initial, sample, estimands)


@compiled
def _batched(
    function: Callable[..., PyTree], devices: int, shared: PyTree, *batch: PyTree
) -> PyTree:
    mapped = jax.vmap(lambda *row: function(shared, *row))
    if devices == 1:
        return mapped(*batch)
    mesh, split = (
        Mesh(np.array(jax.local_devices()[:devices]), "replicate"),
        PartitionSpec("replicate"),
    )
    # diffrax's loops do not carry the annotations that check_vma looks for.
    return jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        *batch
    )
