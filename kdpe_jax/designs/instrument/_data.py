"""A study's table, with the instrument for its arms."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...tables import (
    Column,
    Columns,
    Frame,
    Labels,
    Levels,
    NotEstimable,
    Outcomes,
    read_outcomes,
    read_treatment,
    reference_first,
    refuse_copies,
    tidy,
)


@dataclass(frozen=True, kw_only=True)
class Offers(Outcomes):
    """Its arms, `treatment` and `levels`, are the instrument's.

    Attributes:
        received: Each row's position in `choices`, which are the treatment's levels.
    """

    arm_role: ClassVar[str] = "instrument"
    structure: ClassVar[tuple[str, ...]] = (*Outcomes.structure, "forced", "occupied", "centre")
    received: np.ndarray
    choices: tuple[Hashable, ...]

    def frames(self) -> dict[str, Frame]:
        """Who is missing may depend on the treatment, so then a first regression sees that too."""
        one = np.zeros(self.rows, int)
        column = Column(self.roles["treatment"], "number")
        frames = {"covariates": Frame(self.covariates, one, 1)}
        if not self.is_complete:
            frames["treatment"] = Frame(self.covariates.extended({column: self.received}), one, 1)
        return frames

    def relabelled(self, labels: Labels) -> Self:
        choices = labels.levels(self.roles["treatment"], self.choices)
        return dataclasses.replace(super().relabelled(labels), choices=choices)

    def informants(self) -> list[np.ndarray]:
        return [*super().informants(), 1.0 * self.received]

    @property
    def cells(self) -> np.ndarray:
        """Each row's pair of instrument and treatment, from 0 to 3."""
        return 2 * self.treatment + self.received

    @property
    def occupied(self) -> list[int]:
        """The cells that have rows."""
        return np.unique(self.cells).tolist()

    @property
    def centre(self) -> float:
        """It is taken from the outcome in a product, or the outcome's origin would matter."""
        return self.two_values[0] if self.two_values else float(np.nanmean(self.outcome))

    @property
    def forced(self) -> dict[int, int]:
        """The arms in which everyone received one treatment, and which."""
        counts = np.bincount(self.cells, minlength=4).reshape(2, 2)
        return {arm: int(row.argmax()) for arm, row in enumerate(counts) if not row.all()}

    def with_reference(self, reference: Hashable) -> Self:
        """That of the treatment, and not of the instrument."""
        if reference is None:
            return self
        order = reference_first(self.choices, reference, f"level of {self.roles['treatment']!r}")
        choices = tuple(self.choices[k] for k in order)
        return dataclasses.replace(self, received=order[self.received], choices=choices)

    def describe(self, cell: int) -> str:
        arm, choice = divmod(cell, 2)
        return (
            f"{self.arm_name}={self.levels[arm]}, {self.roles['treatment']}={self.choices[choice]}"
        )


def read_data(
    table: Columns, roles: Mapping[str, Hashable], covariates: Iterable[Hashable] | None
) -> Offers:
    table.require_rows()
    warnings: list[str] = []
    arms, received = (_two_levels(table, roles, k, warnings) for k in ("instrument", "treatment"))
    base = read_outcomes(table, roles, covariates, arms)
    data = Offers(**vars(base), received=received.codes, choices=received.labels)
    counted = data.weights > 0
    names = data.roles
    require_both_treatments(data, "that have weight")
    if len(np.unique(data.cells[counted])) == 2 == len(np.unique(data.treatment[counted])):
        raise ValueError(
            f"The instrument {names['instrument']!r} is a copy of the treatment "
            f"{names['treatment']!r}. If everyone complied, the LATE is the ATE: use kdpe.fit."
        )
    refuse_copies(data.covariates, data.received, {}, names)
    data = data.screened().annotated(warnings=warnings)
    require_every_cell(data)
    return data


def require_both_treatments(data: Offers, which: str) -> None:
    if len(np.unique(data.received[data.weights > 0])) < 2:
        raise NotEstimable(
            f"The treatment {data.roles['treatment']!r} has a single level among the rows {which}, "
            "so they show no compliers. An effect needs rows from both."
        )


def require_every_cell(data: Offers, where: str = "") -> None:
    counted = data.weights > 0
    if len(empty := np.setdiff1d(data.cells[counted], data.cells[counted & data.observed])):
        raise NotEstimable(
            f"The outcome {data.roles['outcome']!r} is missing in every row{where} with "
            f"{data.describe(empty[0])}, so nothing shows what it is there. Find some of those "
            "outcomes, or impute them."
        )


def _two_levels(
    table: Columns, roles: Mapping[str, Hashable], role: str, warnings: list[str]
) -> Levels:
    table.require(name := roles[role], role)
    if (count := tidy(table[name]).nunique()) > 2:
        if count <= 4:
            read_treatment(table[name], [], role)  # A stray spelling has its own error.
        raise ValueError(
            f"The {role} {name!r} has {count:,} different values, and needs two. Group them into "
            "two, or keep the rows of two."
        )
    return read_treatment(table[name], warnings, role)
