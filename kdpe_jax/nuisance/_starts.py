"""Gather what each of a design's regressions borrows into one start and its rivals."""

from typing import Any

import numpy as np

from .._support import with_entries


class Starts:
    """Collects a design's starts. Each thing that borrows has rivals of its own."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = dict(arrays)
        self._changed: set[str] = set()
        self._rivals: list[tuple[str, Any, np.ndarray]] = []

    def put(self, name: str, versions: list[np.ndarray], at: Any = Ellipsis) -> None:
        """The start's `versions` and then the rivals', of one array or the part of it `at`."""
        if versions:
            self.arrays[name] = self._with(name, at, versions[0])
            self._changed.add(name)
            self._rivals += [(name, at, values) for values in versions[1:]]

    def _with(self, name: str, at: Any, values: np.ndarray) -> np.ndarray:
        return with_entries(self.arrays[name], at, values)

    def listed(self) -> list[dict[str, np.ndarray]]:
        """As `Predictions.starts`."""
        start = {name: array for name, array in self.arrays.items() if name in self._changed}
        rivals = [{name: self._with(name, at, values)} for name, at, values in self._rivals]
        return [start, *rivals] if start else []
