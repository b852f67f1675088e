"""A program's initial fit: its regressions in order, and then their weights in reverse."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from ..nuisance import (
    AbstractLearners,
    Learn,
    Learning,
    Overlap,
    Starts,
    Task,
    mean_shifts,
    probability_margin,
    shifted,
)
from ..tables import two_values_of
from ._data import Programmed
from ._expansion import expansion
from ._point import require_numbers
from ._recording import are_same
from ._representers import Arrays, key
from ._teacher import Teacher, by_arm, task_name


def two_values(learned: Arrays, regression: int) -> tuple[float, float] | None:
    """Those that its response lies between, if it is the probability of one of them."""
    low, high = learned[key(regression, "ends")].tolist()
    return (low, high) if low < high else None


@dataclass(frozen=True)
class Learners(AbstractLearners[Programmed]):
    """Beside those of the `expansion`, each regression's arrays are:

    means      blocks by subjects by arms
    response   as it was learned, and 0 off its records
    ends       its `two_values`, or else zeros
    range      of that response, and of what the flows might make of it
    clever     its first representers, and in `queried` their reach. They give the flow its
               features, which stay as they are wherever the program is expanded again.
    """

    # Whether the loadings are known to have the mean 0, given a regression's columns.
    is_orthogonal: ClassVar[bool] = False
    outcome_learner: object = None
    treatment_learner: object = None

    def tasks(self, data: Programmed) -> dict[str, Task]:
        """Their targets are not yet known."""
        blank = np.zeros(data.rows)
        return {task_name(k): self._task(data, k, blank, 2) for k in range(len(data.regressions))}

    def argument(self, data: Programmed, regression: int) -> str:
        """The one that names its learner."""
        return "outcome_learner"

    def known_arms(self, data: Programmed) -> np.ndarray | None:
        """If a design has one regression, a record's known probabilities of its arms."""
        return None

    def _task(self, data: Programmed, k: int, target: np.ndarray, classes: int) -> Task:
        outline = data.outlines[k]
        target = np.where(data.records[k], target, np.nan)
        target = np.append(target, np.full((outline.blocks - 1) * data.rows, np.nan))
        by = by_arm(data, k, outline.blocks)
        subject = data.describe(k)
        task = self.task(
            data, self.argument(data, k), subject, target, classes, by=by, frame=data.frame(k)
        )
        return task._replace(is_response=True)

    def learned(self, data: Programmed, tasks: dict[str, Task], learn: Learn) -> Arrays:
        arrays: Arrays = {}
        means: list[np.ndarray] = []
        for k in range(len(data.regressions)):
            arrays |= self._regression(data, k, means, arrays, learn)
            means.append(arrays[key(k, "means")])
        teacher = Teacher(
            data,
            learn,
            task=functools.partial(self.task, data, "treatment_learner"),
            known_arms=self.known_arms(data),
            only_classifies=self.only_classifies,
            is_orthogonal=self.is_orthogonal,
        )
        arrays |= expansion(data, means, arrays, teacher=teacher)
        for k in range(len(means)):
            arrays[key(k, "clever")] = arrays[key(k, "riesz")]
            arrays[key(k, "queried")] = arrays[key(k, "reach")]
        return arrays

    def _regression(
        self, data: Programmed, k: int, means: list[np.ndarray], earlier: Arrays, learn: Learn
    ) -> Arrays:
        program = data.live()
        fitted = data.fitted(means)
        asked = program.run(data.weights, fitted).regressions[k]
        records = data.records[k]
        require_numbers(asked.response, records, asked.line)
        response = np.where(records, asked.response, 0)
        # A response that the flows will move may leave any values that it has now.
        shaken = _shaken(data, fitted, earlier, k)
        moved = program.run(data.weights, shaken, lambda _, mean: 1.1 * mean()).responses[k][
            records
        ]
        is_fixed = are_same(response[records], moved)
        possible = np.append(moved[np.isfinite(moved)], response[records])
        ends = two_values_of(response[records]) if is_fixed and np.ptp(response[records]) else None
        low, high = ends or (0, 1)
        # But a classifier can still learn one that is made of probabilities.
        is_of_chances = k and all(two_values(earlier, j) == (0, 1) for j in range(k))
        is_chance = is_of_chances and not is_fixed and 0 <= response.min() <= response.max() <= 1

        target = (response - low) / (high - low)
        task = self._task(data, k, target, classes=2 if ends or is_chance else 0)
        if asked.learner is not None:
            task = task._replace(learner=asked.learner)
        predicted = learn(task_name(k), task)[..., -1].reshape(
            data.outlines[k].blocks, data.rows, -1
        )
        return {
            key(k, "means"): _inside(data, low + (high - low) * predicted, ends),
            key(k, "response"): response,
            key(k, "range"): np.array([possible.min(), possible.max()]),
            key(k, "ends"): np.array(ends or (0, 0), float),
        }

    @property
    def only_classifies(self) -> bool:
        """Whether the `treatment_learner` cannot learn a shifted column."""
        given: Any = self.treatment_learner
        listed = given.values() if isinstance(given, Mapping) else given
        listed = listed if isinstance(given, Mapping | list | tuple) else [given]
        return any(isinstance(one, BaseEstimator) and is_classifier(one) for one in listed)

    def warnings(self, data: Programmed) -> Iterator[str]:
        moved = sorted({name for outline in data.outlines for name in outline.shifted})
        if moved and self.only_classifies:
            yield (
                f"treatment_learner is a classifier, so the default learners learned {moved}, "
                "which a query shifts. To choose those too, pass a regressor."
            )

    def starts(self, data: Programmed, arrays: Arrays, learning: Learning) -> list[Arrays]:
        starts = Starts(arrays)
        for k, outline in enumerate(data.outlines):
            if len(outline.arms) < 2 or outline.shifted:
                continue
            weights = learning.weights * arrays[key(k, "relevant")]
            probability = arrays[key(k, "probabilities")][:, :-1]
            overlap = Overlap(data.arms[k].clip(0), probability, weights)
            means = arrays[key(k, "means")][0]
            response = np.where(data.records[k], arrays[key(k, "response")], np.nan)
            ends = two_values(arrays, k)
            shifts = mean_shifts(overlap, means, response, ends)
            versions = [_inside(data, shifted(means, shift, ends), ends) for shift in shifts]
            starts.put(key(k, "means"), versions, at=0)
        return starts.listed()


def _shaken(
    data: Programmed, fitted: list[np.ndarray], learned: Arrays, k: int
) -> list[np.ndarray]:
    """The queries of the regressions before k, each moved halfway to a point in its range."""
    rng = np.random.default_rng(0)
    values = list(fitted)
    for j in range(k):
        low, high = learned[key(j, "range")]
        for q in data.queries_of(j):
            values[q] = (fitted[q] + rng.uniform(low, high, data.rows)) / 2
    return values


def _inside(data: Programmed, means: np.ndarray, ends: tuple[float, float] | None) -> np.ndarray:
    if ends is None:
        return means
    margin = probability_margin(data) * (ends[1] - ends[0])
    return means.clip(ends[0] + margin, ends[1] - margin)
