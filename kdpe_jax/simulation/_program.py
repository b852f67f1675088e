"""A study's compiled program: `replicate` under `vmap`, sized to memory and run on every device."""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from .._support import collector_paused
from ..estimation import computing
from ..flow import options_at
from ._drawn import Arrays
from ._replicate import Setup, replicate

# If a machine does not say how much memory it has.
_USUAL_BYTES = 2**32


class Form(NamedTuple):
    """All of a `Setup` but its arrays, and the number of devices. Equal forms share a program."""

    structure: Any
    leaves: tuple
    devices: int


def vmapped(
    form: Form, arrays: list[Array | None], seed: Array, n: Array, indices: Array, given: Arrays
) -> PyTree:
    """From the replicates' indices, and whatever the host `given` for each, to their estimates."""
    leaves = [
        own if own is not None else fixed for own, fixed in zip(arrays, form.leaves, strict=True)
    ]
    setup = jax.tree.unflatten(form.structure, leaves)
    mapped = jax.vmap(functools.partial(replicate, setup, seed, n))
    if form.devices == 1:
        return mapped(indices, given)
    mesh = Mesh(np.array(jax.local_devices()[: form.devices]), "replicate")
    split = PartitionSpec("replicate")
    # diffrax's loops do not carry the annotations that check_vma looks for.
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return sharded(indices, given)


@functools.cache
def _jitted() -> Any:
    return jax.jit(vmapped, static_argnums=0, compiler_options=options_at(1))


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def spare_bytes() -> int:
    """What a study may take of one device: half of what is free, or a quarter of a CPU's memory."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2
    if not hasattr(os, "sysconf"):
        return _USUAL_BYTES // 4
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


class Program:
    """It is compiled when it first runs, which may be on another machine.

    Attributes:
        width: How many replicates one call takes, once that is known.
        threads: How many calls may run at once.
    """

    def __init__(self, setup: Setup, width: int | None, most: int) -> None:
        """No call takes more than `most` replicates."""
        self.setup = setup
        self.width = width
        self.most = most
        self.threads = 1
        self._call: Callable[..., PyTree] | None = None
        self._asked = width
        # A Dask worker may have several threads.
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        """What was compiled stays on its machine."""
        return Program, (self.setup, self._asked, self.most)

    def arguments(self, seed: int, n: int, indices: np.ndarray, given: Arrays) -> tuple:
        """Those of `vmapped`. The indices are as many as the width."""
        leaves, structure = jax.tree.flatten(self.setup)
        fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        form = Form(structure, fixed, min(jax.local_device_count(), len(indices)))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        return form, arrays, np.asarray(seed), np.asarray(n), indices, given

    def run(self, seed: int, n: int, indices: np.ndarray, given: Arrays, jobs: int) -> PyTree:
        """What `replicate` gives for each. When memory runs out, half as many run at once."""
        with self._lock, computing():
            while True:
                try:
                    if self._call is None:
                        self._size(given, jobs)
                    return self._in_pieces(seed, n, indices, given)
                except (jax.errors.JaxRuntimeError, MemoryError) as error:
                    if not _is_out_of_memory(error):
                        raise
                    self._halve(n)

    def _halve(self, n: int) -> None:
        width = self.width or 1
        if self.threads > 1:
            self.threads //= 2
        elif width > 1:
            devices = min(jax.local_device_count(), width // 2)
            self.width = width // 2 // devices * devices
            self._call = None
        else:
            raise MemoryError(
                f"One replicate of n = {n:,} does not fit in memory. Lower n or the flow's rank, "
                'use fewer methods, or try precision="mixed".'
            )

    def _size(self, given: Arrays, jobs: int) -> None:
        """With no width given, it is compiled for one replicate a device, to learn what one takes.

        An accelerator is then filled. A CPU runs a replicate on each core instead, which is twice
        as fast as a wide batch: each stays in its cache, and none waits for another's flow.
        """
        if self.width is not None:
            self._compile(self.width, given)
            return
        devices = min(jax.local_device_count(), self.most)
        each = self._compile(devices, given)
        fitting = max(spare_bytes() // each, 1)
        if is_on_cpu():
            self.threads = max(min(jobs, fitting) // devices, 1)
        elif (width := min(fitting, math.ceil(self.most / devices))) > 1:
            self._compile(width * devices, given)

    def _compile(self, width: int, given: Arrays) -> int:
        """Also the bytes that it takes on each device, by the compiler's own account."""
        devices = min(jax.local_device_count(), width)
        self.width = width = devices * math.ceil(width / devices)
        self._call = None
        rows = np.zeros(width, int)
        form, arrays, *rest = self.arguments(0, 0, rows, {k: v[rows] for k, v in given.items()})
        with collector_paused():
            program = _jitted().lower(form, arrays, *rest).compile()
        self._call = functools.partial(program, jax.tree.map(jax.numpy.asarray, arrays))
        if (memory := program.memory_analysis()) is None:
            return spare_bytes()
        used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        return max(used + memory.output_size_in_bytes, 1)

    def _in_pieces(self, seed: int, n: int, indices: np.ndarray, given: Arrays) -> PyTree:
        call = self._call
        width = self.width
        assert call is not None and width is not None

        def piece(start: int) -> PyTree:
            # The last is filled up with its last replicate.
            rows = np.minimum(np.arange(start, start + width), len(indices) - 1)
            own = {name: values[rows] for name, values in given.items()}
            with jax.enable_x64(True):  # Each thread has its own setting.
                return jax.device_get(call(np.asarray(seed), np.asarray(n), indices[rows], own))

        pool = ThreadPoolExecutor(self.threads)
        try:
            pieces = list(pool.map(piece, range(0, len(indices), width)))
        finally:
            pool.shutdown(cancel_futures=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(indices)], *pieces)
