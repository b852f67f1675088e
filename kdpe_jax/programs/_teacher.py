"""The tasks behind a regression's weights."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, final

import numpy as np

from ..nuisance import (
    Learn,
    Task,
    default_library,
    probability_margin,
    quick_library,
)
from ..tables import Frame
from ._data import Programmed
from ._representers import AbstractTeacher

# With fewer rows than this on one side of a condition, there is no pattern to learn.
_FEW = 10
# A shifted column's spread is kept above this share of its mean.
_LEAST_SPREAD = 0.3


def task_name(regression: int) -> str:
    return f"regression {regression + 1}"


def by_arm(
    data: Programmed, k: int, blocks: int
) -> tuple[str, np.ndarray, tuple[Hashable, ...]] | None:
    outline = data.outlines[k]
    if len(outline.arms) < 2:
        return None
    name = ", ".join(outline.by)
    levels = tuple(words.removeprefix(f"{name} = ") for words in outline.arms)
    return name, np.tile(data.arms[k].clip(0), blocks), levels


@final
@dataclass(frozen=True)
class Teacher(AbstractTeacher):
    """Regressions that need the same thing learned share it. `task` makes one for the treatment's
    learner, and the options after it are as in `Learners`.
    """

    data: Programmed
    learn: Learn
    task: Callable[..., Task]
    known_arms: np.ndarray | None
    only_classifies: bool
    is_orthogonal: bool
    done: dict[tuple, np.ndarray] = field(default_factory=dict)

    def _task(self, k: int, subject: str, target: np.ndarray, classes: int, **by: Any) -> Task:
        data = self.data
        frame = Frame(data.columns(data.outlines[k].kept), np.zeros(data.rows, int), 1)
        return self.task(subject, target, classes, frame=frame, **by)

    def _predicted(self, k: int, name: str, task: Task) -> np.ndarray:
        """Subjects by arms by classes."""
        columns = frozenset(self.data.outlines[k].kept)
        digest = hashlib.sha256(task.target.tobytes()).digest()
        same = columns, task.names and task.names.arm, task.classes, digest
        if same not in self.done:
            values = self.learn(f"{task_name(k)}, {name}", task)
            # With no columns only the fold is left to vary with.
            is_flat = not self.data.columns(columns).used
            self.done[same] = (
                np.broadcast_to(values.mean(axis=0), values.shape) if is_flat else values
            )
        return self.done[same]

    def _minor(self, task: Task) -> Task:
        """A part of a weight that matters less gets the quickest of the default learners."""
        library = default_library(len(task.x), task.classes, indicators=task.levels - 1)
        return task._replace(learner=None, library=quick_library(library))

    def probabilities(self, regression: int, relevant: np.ndarray) -> np.ndarray:
        data = self.data
        outline = data.outlines[regression]
        records = data.records[regression]
        margin = probability_margin(data)
        inside = np.full(data.rows, np.average(records, weights=data.weights * relevant))
        if min(records.sum(), (relevant & ~records).sum()) >= _FEW:
            # A condition and its opposite are one task.
            first = records[relevant][0]
            target = np.where(relevant, records != first, np.nan)
            subject = f"which rows have {data.describe(regression)}"
            task = self._task(regression, subject, target, classes=2)
            inside = self._predicted(regression, "rows", task)[:, 0, 0 if first else 1]
        arms = np.ones((data.rows, 1))
        if self.known_arms is not None:
            arms = self.known_arms
        elif len(outline.arms) > 1:
            target = np.where(records, data.arms[regression], np.nan)
            name = ", ".join(outline.by)
            task = self._task(regression, repr(name), target, classes=len(outline.arms))
            arms = self._predicted(regression, name, task)[:, 0].clip(margin)
        inside = inside.clip(margin)[:, None]
        return np.hstack([inside * arms / arms.sum(axis=1, keepdims=True), 1 - inside])

    def loadings(self, regression: int, targets: np.ndarray, relevant: np.ndarray) -> np.ndarray:
        means = [np.zeros((self.data.rows, 0))]
        for place, values in enumerate(() if self.is_orthogonal else targets.T, start=1):
            target = np.where(relevant, values, np.nan)
            task = self._minor(self._task(regression, "a part of a weight", target, classes=0))
            means.append(self._predicted(regression, f"loading {place}", task)[:, 0])
        return np.hstack(means)

    def location_and_scale(self, regression: int) -> np.ndarray:
        data = self.data
        records = data.records[regression]
        by = by_arm(data, regression, blocks=1)
        names = data.outlines[regression].shifted
        found = []
        for name, values in zip(names, data.shifted(regression)[0], strict=True):
            task = self._task(regression, repr(name), np.where(records, values, np.nan), 0, by=by)
            if self.only_classifies:
                task = task._replace(learner=None)
            location = self._predicted(regression, name, task)[..., 0]
            residuals = (
                task.target - location[np.arange(data.rows), task.arms_of(np.arange(data.rows))]
            )
            # The spread of a normal law is this times its mean absolute residual.
            spread = self._minor(task._replace(target=np.sqrt(np.pi / 2) * np.abs(residuals)))
            scale = self._predicted(regression, f"spread of {name}", spread)[..., 0]
            found.append([location, scale.clip(_LEAST_SPREAD * np.nanmean(spread.target) + 1e-300)])
        return np.swapaxes(found, 0, 1)
