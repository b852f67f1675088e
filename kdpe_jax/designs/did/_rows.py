"""Which rows of a long table are used, and each subject's values among them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ...tables import (
    MOST_CELLS,
    Columns,
    NotEstimable,
    first_row,
    read_groups,
    read_outcome,
    read_sampling_weights,
    renamed_rows,
    require_within,
)
from ._calendar import Calendar, read_calendar
from ._data import listing
from ._units import Units

FEWER = "Merge periods, such as days into months, or analyse a random sample."


class LongRows:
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

        self.units = None
        if "unit" not in roles and first is None:
            self.units = Units(table[roles["cluster"]], "cluster", self.calendar)
        elif "unit" in roles:
            self.units = Units(table[roles["unit"]], "unit", self.calendar)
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

    @property
    def of_design(self) -> dict[str, Hashable]:
        own = "unit", "period", "outcome", "first_treated", "treatment"
        return {role: name for role, name in self.roles.items() if role not in own}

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
        require_within(len(kept) * len(self.calendar.times), MOST_CELLS, "rows by periods", FEWER)
        outcomes = np.full((len(kept), len(self.calendar.times)), np.nan)
        outcomes[np.arange(len(kept)), self.calendar.positions[kept]] = self.outcome[kept]
        index = pd.Index(kept) if self.table.index is None else self.table.index[kept]
        self._kept = kept
        rows = dict.fromkeys([*names, *self.of_design.values()], kept)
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
        require_within(shape[0] * shape[1], MOST_CELLS, "units by periods", FEWER)
        outcomes = np.full(shape, np.nan)
        outcomes[units.codes, self.calendar.positions] = self.outcome
        if gaps := int(np.isnan(outcomes[np.ix_(kept, self.seen_periods)]).any(axis=1).sum()):
            self.notes.append(
                f"The panel is unbalanced: {gaps:,} units lack an outcome in some period. Each "
                "cell uses the units that have one in both of its periods."
            )

        first = units.first_rows(np.ones(self.table.rows, bool))[kept]
        rows = dict.fromkeys(self.of_design.values(), first)
        changing = [name for name in names if units.changing(self.table[name]).any()]
        for name in names:
            is_given = self.table[name].notna().to_numpy()
            is_early = self.is_unaffected | (name not in changing)
            rows[name] = units.first_rows(is_given & is_early)[kept]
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
        for role in ("cluster", "folds", "strata", "fpc"):
            if role in roles:
                one = {"folds": "fold", "strata": "stratum"}.get(role, role)
                remedy = f"Give each unit one {one}, such as its first."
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
