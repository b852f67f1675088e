"""From a long table to the subjects of a difference in differences."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._support import require_count
from ...estimation import refuse_both
from ...tables import (
    MOST_CELLS,
    Columns,
    Levels,
    NotEstimable,
    as_names,
    covariate_names,
    first_row,
    read_groups,
    read_outcome,
    read_sampling_weights,
    read_subjects,
    refuse_copies,
    renamed_rows,
    require_within,
    stray_values,
)
from ._calendar import Calendar, read_calendar
from ._data import NEVER, Adoptions, listing
from ._units import Units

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
    reader = _Reader(table, roles, int(comparisons.anticipation))
    columns, outcomes, adoptions = reader.panel(names) if "unit" in roles else reader.rows(names)

    times, codes = np.unique(np.where(np.isinf(adoptions), -np.inf, adoptions), return_inverse=True)
    times = np.where(np.isinf(times), np.inf, times)
    levels = tuple(NEVER if np.isinf(time) else reader.calendar.label_at(time) for time in times)
    cohort = roles.get("first_treated", roles.get("treatment"))
    _require_comparison(levels, cohort, comparisons.comparison)
    seen = reader.seen_periods
    _require_room(len(levels), len(seen), len(codes), is_panel="unit" in roles)

    of_design = {role: roles[role] for role in ("weights", "cluster", "folds") if role in roles}
    subjects = read_subjects(columns, of_design, names, Levels(codes, levels))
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


class _Reader:
    """Each of `panel` and `rows` gives the subjects' columns, outcomes and times of adoption."""

    def __init__(self, table: Columns, roles: dict[str, Hashable], anticipation: int) -> None:
        self.table = table
        self.roles = roles
        self.notes: list[str] = []
        self.warnings: list[str] = []
        first = table[roles["first_treated"]] if "first_treated" in roles else None
        self.calendar: Calendar = read_calendar(
            table[roles["period"]], first, self.notes, self.warnings
        )
        self.outcome, self.events = read_outcome(table[roles["outcome"]])
        self.is_seen = ~np.isnan(self.outcome)
        self.seen_periods = np.unique(self.calendar.positions[self.is_seen])
        # A fault in these is found here, where its row is the user's.
        if "weights" in roles:
            read_sampling_weights(table[roles["weights"]])
        if "cluster" in roles:
            read_groups(table[roles["cluster"]], "cluster")

        role = "unit" if "unit" in roles else "cluster" if first is None else None
        self.units = role and Units(table[roles[role]], role, self.calendar)
        if role == "unit" and self.units:
            self.units.refuse_repeats(roles["period"])
            if len(self.units.labels) == table.rows:
                raise ValueError(
                    f"Each unit of {roles['unit']!r} has one row, so these are repeated "
                    "cross-sections. Leave out unit=."
                )
        adoptions = self.calendar.adoptions
        if adoptions is None:
            assert self.units
            own = self.units.adoptions(table[roles["treatment"]], self.is_seen, self.notes)
            adoptions = own[self.units.codes]
        times = self.calendar.times
        affected = np.round(adoptions - anticipation, 6)
        self.adoptions = np.where(affected > times[self.seen_periods[-1]], np.inf, adoptions)
        self.is_unaffected = np.round(times[self.calendar.positions], 6) < affected
        self.starts_treated = affected <= np.round(times[self.seen_periods[0]], 6)
        self.or_anticipating = ", or anticipating that," * bool(anticipation)

    def _of_design(self) -> list[Hashable]:
        return [self.roles[role] for role in ("weights", "cluster", "folds") if role in self.roles]

    def _left_out(self, flags: np.ndarray, reason: str) -> None:
        """`flags` are by row."""
        if flags.any():
            who = self.units.named(self.units.any_row(flags)) if self.units else first_row(flags)
            self.warnings.append(f"Left out for {reason}: {who}.")

    def _usable(self, starts_treated: np.ndarray) -> np.ndarray:
        """By row."""
        is_unknown = np.isnan(self.adoptions)
        starts_treated = starts_treated & ~is_unknown
        if starts_treated.any() and not np.isfinite(self.adoptions[~starts_treated]).any():
            name = self.roles.get("first_treated", self.roles.get("treatment"))
            remedy = (
                "If it only marks the treated group, multiply it by the period of adoption, and "
                "give that as first_treated=."
            )
            if self.or_anticipating:
                remedy = "Lower anticipation."
            raise NotEstimable(
                f"By {name!r}, all who are treated were so{self.or_anticipating} from the start, "
                f"so none has a base period. {remedy}"
            )
        reason = f"being treated{self.or_anticipating} from the start of their rows"
        self._left_out(starts_treated, reason)
        self._left_out(is_unknown, "having no row just before treatment, whose start is not known")
        return ~starts_treated & ~is_unknown

    def rows(self, names: list[Hashable]) -> tuple[Columns, np.ndarray, np.ndarray]:
        kept = np.flatnonzero(self._usable(self.starts_treated) & self.is_seen)
        if missing := int(np.sum(~self.is_seen)):
            self.notes.append(f"{missing:,} rows have no outcome, and were left out.")
        require_within(len(kept) * len(self.calendar.times), MOST_CELLS, "rows by periods", _FEWER)
        outcomes = np.full((len(kept), len(self.calendar.times)), np.nan)
        outcomes[np.arange(len(kept)), self.calendar.positions[kept]] = self.outcome[kept]
        index = pd.Index(kept) if self.table.index is None else self.table.index[kept]
        self._kept = kept
        rows = dict.fromkeys([*names, *self._of_design()], kept)
        return self._columns(rows, index), outcomes, self.adoptions[kept]

    def panel(self, names: list[Hashable]) -> tuple[Columns, np.ndarray, np.ndarray]:
        units = self.units
        assert units
        self._require_fixed(units)
        is_seen = units.any_row(self.is_seen)
        has_base = units.any_row(self.is_seen & self.is_unaffected)
        is_usable = self._usable((is_seen & ~has_base)[units.codes])
        self._left_out(~is_seen[units.codes], "having no outcome")
        kept = np.flatnonzero(units.any_row(is_usable) & is_seen)

        shape = len(units.labels), len(self.calendar.times)
        require_within(shape[0] * shape[1], MOST_CELLS, "units by periods", _FEWER)
        outcomes = np.full(shape, np.nan)
        outcomes[units.codes, self.calendar.positions] = self.outcome
        if gaps := int(np.isnan(outcomes[np.ix_(kept, self.seen_periods)]).any(axis=1).sum()):
            self.notes.append(
                f"The panel is unbalanced: {gaps:,} units lack an outcome in some period. Each "
                "cell uses the units that have one in both of its periods."
            )

        first = units.first_rows(np.ones(self.table.rows, bool))[kept]
        rows = dict.fromkeys(self._of_design(), first)
        changing = [name for name in names if units.changing(self.table[name]).any()]
        for name in names:
            is_given = self.table[name].notna().to_numpy()
            rows[name] = units.first_rows(is_given & (self.is_unaffected | (name not in changing)))[
                kept
            ]
        if changing:
            self.notes.append(
                f"Of covariates that change ({listing(changing)}), each unit's first value before "
                "treatment was used."
            )
        return self._columns(rows, units.labels[kept]), outcomes[kept], self.adoptions[first]

    def _require_fixed(self, units: Units) -> None:
        roles = self.roles
        if "first_treated" in roles:
            remedy = "Give every row of a unit its first treated period, even before that comes."
            units.require_fixed(self.adoptions, roles["first_treated"], remedy)
        for role in ("cluster", "folds"):
            if role in roles:
                remedy = f"Give each unit one {role.removesuffix('s')}, such as its first."
                units.require_fixed(self.table[roles[role]], roles[role], remedy)
        if "weights" in roles and (changing := units.changing(self.table[roles["weights"]])).any():
            self.warnings.append(
                f"The weights {roles['weights']!r} change within {units.named(changing)}. Each "
                "unit's first weight was used for all of its periods."
            )

    def _columns(self, rows: Mapping[Hashable, np.ndarray], index: pd.Index) -> Columns:
        """Each column at its own `rows`, and blank at -1."""
        columns = {name: self.table[name].reindex(own).array for name, own in rows.items()}
        return Columns(pd.DataFrame(columns, index))

    def of_subjects(self, text: str, columns: Columns) -> str:
        """A warning that names the user's own unit or row."""
        labels = columns.index
        assert labels is not None
        if "unit" in self.roles:
            return renamed_rows(text, lambda subject: f"unit {labels[subject]}")
        return renamed_rows(text, lambda subject: f"row {self._kept[subject] + 1:,}")


_FEWER = "Merge periods, such as days into months, or analyse a random sample."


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
    require_within(means * subjects, _MOST_CELLS_BY_SUBJECTS, "subjects' cells", _FEWER)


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
