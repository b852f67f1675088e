"""Work that the fits of several outcomes have in common, done once."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

_Made = TypeVar("_Made")


class Shared:
    """What has been made so far, by all that it was made from."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def once(self, inputs: tuple[Any, ...], make: Callable[[], _Made]) -> _Made:
        """The `inputs` are arrays, or hashable."""
        key = tuple(map(_digest, inputs))
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


def once(shared: Shared | None, inputs: tuple[Any, ...], make: Callable[[], _Made]) -> _Made:
    return make() if shared is None else shared.once(inputs, make)


def _digest(value: Any) -> Hashable:
    if not isinstance(value, np.ndarray):
        return value
    return value.shape, value.dtype.str, hashlib.sha256(np.ascontiguousarray(value).data).digest()
