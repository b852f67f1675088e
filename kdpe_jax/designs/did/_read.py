"""From a long table to the subjects of a difference in differences."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._support import require_count
from ...estimation import refuse_both
from ...tables import (
    MOST_CELLS,
    Columns,
    Levels,
    NotEstimable,
    as_names,
    covariate_names,
    read_subjects,
    refuse_copies,
    require_within,
    stray_values,
)
from ._data import NEVER, Adoptions, listing
from ._rows import FEWER, LongRows

_MOST_COHORTS = 90
# Each cell keeps some arrays by subject, and a covariance with every other cell.
_MOST_CELLS = 5_000
_MOST_CELLS_BY_SUBJECTS = MOST_CELLS // 5


@dataclass(frozen=True, kw_only=True)
class Comparisons:
    """`fit_did` documents each."""

    comparison: str = NEVER
    base: str = "varying"
    anticipation: int = 0

    def __post_init__(self) -> None:
        for name, known in {
            "comparison": [NEVER, "not yet"],
            "base": ["varying", "universal"],
        }.items():
            if not isinstance(given := getattr(self, name), str) or given not in known:
                raise ValueError(f"{name} must be one of {known}; got {given!r}.")
        require_count("anticipation", self.anticipation, 0)


def read_data(
    table: Columns,
    roles: Mapping[str, Hashable],
    covariates: Iterable[Hashable] | None,
    comparisons: Comparisons,
) -> tuple[Columns, Adoptions]:
    """Also the table of a row a subject. `roles` has `fit_did`'s arguments that name columns."""
    roles = _checked_roles(roles)
    names = covariate_names(table, roles, [] if covariates is None else as_names(covariates))
    table.require_rows()
    reader = LongRows(table, roles, int(comparisons.anticipation))
    columns, outcomes, adoptions = reader.panel(names) if "unit" in roles else reader.rows(names)

    # The never treated come first.
    times, codes = np.unique(np.where(np.isinf(adoptions), -np.inf, adoptions), return_inverse=True)
    times = np.where(np.isinf(times), np.inf, times)
    levels = tuple(NEVER if np.isinf(time) else reader.calendar.label_at(time) for time in times)
    cohort = roles.get("first_treated", roles.get("treatment"))
    _require_comparison(levels, cohort, comparisons.comparison)
    seen = reader.seen_periods
    _require_room(len(levels), len(seen), len(codes), is_panel="unit" in roles)

    subjects = read_subjects(columns, reader.of_design, names, Levels(codes, levels))
    named = {role: str(name) for role, name in roles.items()} | {"cohort": str(cohort)}
    refuse_copies(subjects.covariates, codes, {}, named, arm_role="cohort")
    strays = [reader.of_subjects(text, columns) for text in stray_values(subjects.covariates, {})]
    units = reader.units if "unit" in roles else None
    order = "sorted" if units and units.is_reordered else None
    data = Adoptions(
        **vars(dataclasses.replace(subjects, roles=named, people_order=order)),
        left_out=(len(units.labels) if units else table.rows) - len(codes),
        outcomes=np.ascontiguousarray(outcomes[:, seen]),
        events=reader.events,
        periods=tuple(reader.calendar.labels[k] for k in seen),
        times=reader.calendar.times[seen],
        adoptions=times,
        is_dated=reader.calendar.is_dated,
        comparison=comparisons.comparison,
        base=comparisons.base,
        anticipation=int(comparisons.anticipation),
    )
    warnings = [*reader.warnings, *strays, *_idle_anticipation(data)]
    return columns, data.annotated(reader.notes, warnings).checked()


def _checked_roles(given: Mapping[str, Hashable]) -> dict[str, Hashable]:
    needed = "period", "outcome"
    roles = {role: name for role, name in given.items() if name is not None or role in needed}
    refuse_both("first_treated", roles.get("first_treated"), "treatment", roles.get("treatment"))
    if not roles.keys() & {"first_treated", "treatment"}:
        raise TypeError(
            "Say who was treated when. Give first_treated=, a column of each unit's first treated "
            "period, or treatment=, a column of 0 and 1."
        )
    if "treatment" in roles and not roles.keys() & {"unit", "cluster"}:
        raise ValueError(
            "An untreated row does not say when its group adopted. Give unit= for a panel. For "
            "cross-sections give first_treated=, or cluster= for the groups that adopt together."
        )
    if isinstance(cluster := roles.get("cluster", ()), str | int) and cluster == roles.get("unit"):
        del roles["cluster"]  # Errors are always by unit.
    return roles


def _require_comparison(levels: tuple[Hashable, ...], column: Hashable, comparison: str) -> None:
    if not set(levels) - {NEVER}:
        raise NotEstimable(
            f"By {column!r}, nobody is first treated within the table's periods. Check the column."
        )
    if len(levels) == 1:
        raise NotEstimable(
            f"Cohort {levels[0]} of {column!r} has nobody to compare with, for everyone adopts "
            "then. Add units that are treated later or never."
        )
    if comparison == NEVER and NEVER not in levels:
        raise NotEstimable(
            f"Cohorts {listing(list(levels))} of {column!r} have nobody to compare with, for all "
            'adopt. Use comparison="not yet", or mark the never treated by 0 or a blank.'
        )


def _require_room(cohorts: int, periods: int, subjects: int, is_panel: bool) -> None:
    require_within(cohorts, _MOST_COHORTS, "cohorts", "Merge periods, such as days into months.")
    cells = (cohorts - 1) * periods
    require_within(cells, _MOST_CELLS, "cohorts times periods", "Merge periods, or drop far ones.")
    means = cells * (1 if is_panel else 2)
    require_within(means * subjects, _MOST_CELLS_BY_SUBJECTS, "subjects' cells", FEWER)


def _idle_anticipation(data: Adoptions) -> list[str]:
    without = dataclasses.replace(data, anticipation=0)
    periods = range(len(data.periods))
    if not data.anticipation or any(
        np.any(data.unaffected(k) != without.unaffected(k)) for k in periods
    ):
        return []
    return [
        f"anticipation={data.anticipation} reaches back to no period, for it is in the units of "
        f"{data.roles['period']!r}. Raise it to the gap between periods."
    ]
