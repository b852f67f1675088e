"""Chunks on a Dask cluster."""

import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import require_extra
from ._chunk import Chunk, Plan, run_chunk


class _Parcel:
    """Keeps Dask from looking inside the plan's tuples and dictionaries."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _run(parcel: _Parcel, indices: np.ndarray, size: int) -> Chunk:
    return run_chunk(parcel.plan, indices, size, jobs=1)


def run_on_cluster(
    client: Any, plan: Plan, batches: list[np.ndarray], size: int
) -> Iterator[Chunk]:
    """Chunks as they finish. The scheduler reruns those of a worker that dies."""
    distributed = require_extra("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    name = uuid.uuid4().hex
    # One copy a worker keeps the plan's functions the same objects, so they compile once. As a
    # task, unlike scattered data, it can be remade when the worker holding it is lost.
    parcel = client.submit(_keep, _Parcel(plan), key=f"kdpe-plan-{name}")
    futures = [
        client.submit(_run, parcel, indices, size, key=f"kdpe-chunk-{name}-{indices[0]}")
        for indices in batches
    ]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)
