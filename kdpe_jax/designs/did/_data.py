"""The subjects of a difference in differences, and the cells that they can estimate.

A subject is a unit of a panel, or a row of repeated cross-sections. Its arm is its cohort.
"""

import dataclasses
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...inference import CohortCell
from ...tables import Frame, Labels, NotEstimable, Subjects
from ._calendar import plain_number

NEVER = "never"
# With one unit on each side of a cell, nothing shows how much units vary.
_LEAST_UNITS = 3


class Sample(NamedTuple):
    """Some cohorts' outcomes in a period, less the same subjects' in any `base`, by position."""

    cohorts: tuple[int, ...]
    period: int
    base: int | None = None


class Cell(NamedTuple):
    """A cohort's change from the `base` to a period, against that of the `controls`."""

    cohort: int
    period: int
    base: int
    controls: tuple[int, ...]
    is_panel: bool

    @property
    def is_reference(self) -> bool:
        return self.period == self.base

    @property
    def treated(self) -> Sample:
        return Sample((self.cohort,), self.period, self.base if self.is_panel else None)

    @property
    def untreated(self) -> list[tuple[int, Sample]]:
        """The regressions that add up, with these signs, to the `treated` without treatment."""
        if self.is_panel:
            return [(1, Sample(self.controls, self.period, self.base))]
        return [
            (1, Sample(self.controls, self.period)),
            (-1, Sample(self.controls, self.base)),
            (1, Sample((self.cohort,), self.base)),
        ]


@dataclass(frozen=True, kw_only=True)
class Adoptions(Subjects):
    """The `levels` are the cohorts: any that is never treated, and then the others in order.

    Attributes:
        outcomes: Subjects by periods, with NaN where one was not seen.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
        periods: Their labels.
        times: Theirs, in the units of event time and `anticipation`.
        adoptions: Each cohort's time, or infinity.
        is_dated: Whether the labels are dates.
        left_out: How many more subjects the table had.
    """

    arm_role: ClassVar[str] = "cohort"
    outcomes: np.ndarray
    events: tuple[Hashable, ...] | None
    periods: tuple[Hashable, ...]
    times: np.ndarray
    adoptions: np.ndarray
    is_dated: bool
    left_out: int
    comparison: str
    base: str
    anticipation: int

    @property
    def arm_name(self) -> str:
        return "cohort"

    def relabelled(self, labels: Labels) -> Self:
        """Cohorts and periods are times, and keep their values."""
        events = self.labelled_events(labels, self.events) if self.events else None
        return dataclasses.replace(super().relabelled(labels), levels=self.levels, events=events)

    def informants(self) -> list[np.ndarray]:
        """In cross-sections a row has one outcome, and its period."""
        if self.is_panel:
            return [*super().informants(), *self.outcomes.T]
        periods = np.argmax(~np.isnan(self.outcomes), axis=1)
        return [*super().informants(), np.nansum(self.outcomes, axis=1), self.times[periods]]

    @property
    def is_panel(self) -> bool:
        return "unit" in self.roles

    @property
    def noun(self) -> str:
        return "units" if self.is_panel else "rows"

    def frames(self) -> dict[str, Frame]:
        return {"covariates": Frame(self.covariates, np.zeros(self.rows, int), 1)}

    def response(self, sample: Sample) -> np.ndarray:
        """By subject, and NaN outside the sample."""
        values = self.outcomes[:, sample.period]
        if sample.base is not None:
            values = values - self.outcomes[:, sample.base]
        is_among = np.isin(np.arange(len(self.levels)), sample.cohorts)
        return np.where(is_among[self.treatment], values, np.nan)

    def members(self, sample: Sample) -> np.ndarray:
        return ~np.isnan(self.response(sample))

    def size(self, sample: Sample) -> int:
        """Its independent units."""
        return self.units_among(self.members(sample) & (self.weights > 0))

    def event_time(self, cohort: int, period: int) -> int | float:
        return plain_number(self.times[period] - self.adoptions[cohort])

    def unaffected(self, period: int) -> np.ndarray:
        """By cohort: whether it is neither treated by then, nor anticipating that."""
        return np.round(self.adoptions - self.times[period], 6) > self.anticipation

    def last_unaffected(self, cohort: int) -> int:
        return sum(self.unaffected(period)[cohort] for period in range(len(self.periods))) - 1

    def comparable(self, period: int) -> np.ndarray:
        """By cohort: whether it may be a control up to then."""
        return np.isinf(self.adoptions) if self.comparison == NEVER else self.unaffected(period)

    def label(self, cell: Cell) -> CohortCell:
        event = self.event_time(cell.cohort, cell.period)
        cohort = self.levels[cell.cohort]
        return CohortCell(cohort, self.periods[cell.period], event, cell.is_reference)

    def within(self, members: np.ndarray, name: str) -> Self:
        """A subgroup may lack some cells, or whole cohorts."""
        restricted = replace(self, weights=self.weights * members)
        return restricted.checked(f" in the subgroup {name}")

    def checked(self, where: str = "") -> Self:
        """With a warning for each cohort that lacks an effect. It must have one in some cell."""
        kept = cells_of(self)
        texts = list(_lacking(self, set(kept), where))
        if not any(self.event_time(cell.cohort, cell.period) >= 0 for cell in kept):
            causes = " ".join(texts[:2]) or "Nobody is treated in any period."
            raise NotEstimable(f"No effect can be estimated{where}. {causes}")
        return self.annotated(warnings=texts)


def _every_cell(data: Adoptions) -> Iterator[Cell]:
    """Those of R's did. A varying base is the previous period, until the cohort is treated."""
    is_seen = [
        np.bincount(data.treatment, data.weights * ~np.isnan(outcomes)) > 0
        for outcomes in data.outcomes.T
    ]
    for cohort in np.flatnonzero(np.isfinite(data.adoptions)).tolist():
        last = int(data.last_unaffected(cohort))
        for period in range(len(data.periods)):
            is_before = data.event_time(cohort, period) < 0
            base = period - 1 if is_before and data.base == "varying" else last
            if base >= 0:
                is_control = data.comparable(max(period, base)) & is_seen[period] & is_seen[base]
                others = tuple(k for k in np.flatnonzero(is_control).tolist() if k != cohort)
                yield Cell(cohort, period, base, others, data.is_panel)


def _why_lacking(data: Adoptions, cell: Cell) -> str | None:
    samples = [cell.treated, *(sample for _, sample in cell.untreated)]
    own = min(data.size(one) for one in samples if one.cohorts == (cell.cohort,))
    others = min(data.size(one) for one in samples if one.cohorts == cell.controls)
    if not others:
        return "it has nobody to compare with"
    if not own:
        return "it was not seen both then and in its base period"
    if own + others < _LEAST_UNITS:
        unit = "unit" if data.clusters is None else f"cluster of {data.cluster_name!r}"
        return f"it and its comparison have one {unit} each, which gives no standard error"
    return None


def cells_of(data: Adoptions) -> list[Cell]:
    """By cohort and then period: those that these rows can estimate.

    A cohort with nobody to compare with at adoption, as the last has if all adopt, has none.
    """
    every = list(_every_cell(data))
    kept = [cell for cell in every if not _why_lacking(data, cell)]
    treated = [cell for cell in every if data.event_time(cell.cohort, cell.period) >= 0]
    lost = {cell.cohort for cell in treated} - {cell.cohort for cell in set(kept) & set(treated)}
    return [cell for cell in kept if cell.cohort not in lost]


def _lacking(data: Adoptions, kept: set[Cell], where: str) -> Iterator[str]:
    """Cohorts that lack the same periods for the same reason share a warning."""
    periods: dict[tuple[int, str], list[Hashable]] = {}
    for cell in _every_cell(data):
        if cell not in kept and data.event_time(cell.cohort, cell.period) >= 0:
            key = cell.cohort, _why_lacking(data, cell) or ""
            periods.setdefault(key, []).append(data.periods[cell.period])
    cohorts: dict[tuple[str, str], list[Hashable]] = {}
    for (cohort, reason), labels in periods.items():
        cohorts.setdefault((listing(labels), reason), []).append(data.levels[cohort])
    for (when, reason), labels in cohorts.items():
        whose = "Cohort" if len(labels) == 1 else "Each of the cohorts"
        yield f"{whose} {listing(labels)} has no effect for {when}{where}: {reason}."


def listing(labels: list[Hashable]) -> str:
    shown = [str(label) for label in labels[:6]]
    last = f"{len(labels) - 6} more" if labels[6:] else shown.pop()
    return " and ".join(filter(None, [", ".join(shown), last]))
