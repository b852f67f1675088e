"""Subjects who each have one outcome."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ._frames import Columns
from ._grades import place_of_grade, read_grades, scores_of
from ._labels import Labels
from ._read_subjects import read_subjects
from ._roles import read_outcome, two_values_of
from ._screening import refuse_copies, screen
from ._subjects import Subjects, require_every_arm
from ._values import Levels


@dataclass(frozen=True, kw_only=True)
class Outcomes(Subjects):
    """The subjects, each with an outcome.

    Attributes:
        outcome: NaN where it is missing.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
        grades: The levels of an ordered outcome, from the lowest. It holds their `scores_of`.
    """

    structure: ClassVar[tuple[str, ...]] = (*Subjects.structure, "two_values", "is_complete")
    outcome: np.ndarray
    events: tuple[Hashable, ...] | None
    grades: tuple[Hashable, ...] | None = None

    @property
    def rare(self) -> np.ndarray:
        return self.outcome == (self.two_values[1] if self.two_values else np.nan)

    @property
    def observed(self) -> np.ndarray:
        return ~self.xp.isnan(self.outcome)

    @property
    def is_complete(self) -> bool:
        return bool(self.observed.all())

    @property
    def two_values(self) -> tuple[float, float] | None:
        return two_values_of(self.outcome)

    @property
    def binary(self) -> bool:
        return self.two_values == (0, 1)

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(self.outcome)

    def informants(self) -> list[np.ndarray]:
        return [*super().informants(), self.outcome]

    def relabelled(self, labels: Labels) -> Self:
        return dataclasses.replace(
            super().relabelled(labels),
            events=self.labelled_events(labels, self.events) if self.binary else self.events,
            grades=self.grades and labels.levels(self.roles["outcome"], self.grades),
        )

    def score_of(self, value: Hashable) -> float:
        """The number that one of the outcome's few values or labels is held as."""
        known = self.grades or self.events or np.unique(self.outcome[self.observed]).tolist()
        place = place_of_grade(value, known, self.roles["outcome"])
        return float(place if self.events else scores_of(known)[place])

    def arm_outcomes(self, arm: int) -> np.ndarray:
        return self.outcome[(self.treatment == arm) & self.observed & (self.weights > 0)]

    def screened(self) -> Self:
        """After the checks that every such study needs, and with their warnings."""
        require_every_arm(self)
        refuse_copies(
            self.covariates,
            self.treatment,
            {"outcome": self.outcome},
            self.roles,
            arm_role=self.arm_role,
        )
        named = {f"The outcome {self.roles['outcome']!r}": self.outcome}
        return screen(self, named)


def read_outcomes(
    table: Columns,
    roles: Mapping[str, Hashable],
    covariates: Iterable[Hashable] | None,
    arms: Levels | None = None,
) -> Outcomes:
    subjects = read_subjects(table, roles, covariates, arms)
    if grades := read_grades(table[roles["outcome"]]):
        outcome = np.append(scores_of(grades.labels), np.nan)[grades.codes]
        return Outcomes(**vars(subjects), outcome=outcome, events=None, grades=grades.labels)
    outcome, events = read_outcome(table[roles["outcome"]])
    return Outcomes(**vars(subjects), outcome=outcome, events=events)
