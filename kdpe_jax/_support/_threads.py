"""Limits on the threads of the BLAS and of OpenMP."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_holders = 0
_limit = contextlib.ExitStack()

_Item = TypeVar("_Item")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last of the threads that hold it lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_pools().select(user_api="blas").limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def one_openmp_thread() -> contextlib.AbstractContextManager[object]:
    """This limit is the calling thread's own. A learner's library may have loaded at any time."""
    return ThreadpoolController().select(user_api="openmp").limit(limits=1)


def one_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """The same items. Each is made in another thread, while the last is being used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
