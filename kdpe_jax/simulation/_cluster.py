"""Chunks on a Dask cluster."""

import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import require_extra
from ._chunk import Plan, run_chunk
from .studies import Chunk


class _Parcel:
    """Keeps Dask from looking inside the plans' tuples and dictionaries."""

    def __init__(self, plans: list[Plan]) -> None:
        self.plans = plans


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


def _run(parcel: _Parcel, place: int, indices: np.ndarray) -> tuple[int, Chunk]:
    return place, run_chunk(parcel.plans[place], indices, jobs=1)


def run_on_cluster(
    client: Any, plans: list[Plan], batches: list[tuple[int, np.ndarray]]
) -> Iterator[tuple[int, Chunk]]:
    """Chunks as they finish, each with its plan's place. The scheduler reruns those of a worker
    that dies.
    """
    distributed = require_extra("distributed", "dask")
    if not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    name = uuid.uuid4().hex
    # One copy a worker keeps the plans' functions the same objects, so they compile once. As a
    # task, unlike scattered data, it can be remade when the worker holding it is lost.
    parcel = client.submit(_keep, _Parcel(plans), key=f"kdpe-plan-{name}")
    futures = [
        client.submit(_run, parcel, place, indices, key=f"kdpe-chunk-{name}-{place}-{indices[0]}")
        for place, indices in batches
    ]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)
