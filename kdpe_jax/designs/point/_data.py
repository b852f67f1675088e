"""A study's table, with its one outcome."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ...tables import (
    Columns,
    Subjects,
    read_outcome,
    read_subjects,
    refuse_copies,
    require_every_arm,
    stray_values,
    two_values_of,
)


@dataclass(frozen=True, kw_only=True)
class PointData(Subjects):
    """The subjects, each with an outcome.

    Attributes:
        outcome: NaN where it is missing.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
    """

    outcome: np.ndarray
    events: tuple[Hashable, ...] | None

    @property
    def rare(self) -> np.ndarray:
        return self.outcome == (self.two_values[1] if self.two_values else np.nan)

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    @property
    def two_values(self) -> tuple[float, float] | None:
        return two_values_of(self.outcome)

    @property
    def binary(self) -> bool:
        return self.two_values == (0, 1)

    @property
    def design_effect(self) -> float:
        return self.design_effect_of(self.outcome)

    def arm_outcomes(self, arm: int) -> np.ndarray:
        return self.outcome[(self.treatment == arm) & self.observed & (self.weights > 0)]


def read_data(
    table: Columns, roles: Mapping[str, Hashable], covariates: Iterable[Hashable] | None
) -> PointData:
    subjects = read_subjects(table, roles, covariates)
    outcome, events = read_outcome(table[roles["outcome"]])
    data = PointData(**vars(subjects), outcome=outcome, events=events)
    require_every_arm(data)
    refuse_copies(data.covariates, data.treatment, {"outcome": outcome}, data.roles)
    named = {f"The outcome {data.roles['outcome']!r}": outcome}
    return data.annotated(cautions=stray_values(data.covariates, named))
