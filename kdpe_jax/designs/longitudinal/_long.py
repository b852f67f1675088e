"""A table with a row for each person and period, as one with a row a person."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ...tables import Columns, as_categorical, first_row, read_groups
from ._layout import Layout, Period, Roles, is_list, listed


class LongTable:
    """Column `x` of period 3 becomes `x_3`.

    Attributes:
        rows: People by periods: each one's row in the table, or -1.
    """

    def __init__(self, table: Columns, person: Hashable, period: Hashable) -> None:
        if person is None:
            raise ValueError("A long table needs person=, the column that says whose each row is.")
        table.require(person, "person")
        table.require(period, "period")
        if not table.rows:
            raise ValueError("The table has no rows.")
        self.table = table
        self.person = person
        self.period = period
        times, self.labels = _read_periods(table[period])
        people, self.people = _read_people(table[person], times)
        cells = pd.Series(people * len(self.labels) + times)
        again = cells.duplicated()
        if again.any():
            row = int(np.argmax(again))
            raise ValueError(
                f"{self._who(people[row])} has period {self.labels[times[row]]} of {period!r} more "
                f"than once ({first_row(again)}). Keep one row for each person and period."
            )
        self.rows = np.full((len(self.people), len(self.labels)), -1)
        self.rows[people, times] = np.arange(table.rows)

    def _who(self, person: Any) -> str:
        return f"Person {self.people[[person]].tolist()[0]!r} of {self.person!r}"

    def widened(self, roles: Roles, others: Mapping[str, Hashable]) -> tuple[Columns, Layout]:
        """`others` are the roles of the design, such as the weights."""
        coding, flag = roles.flags
        treatment = _one("treatments", roles.treatments)
        flag = _one(coding, flag)
        competing = _one("competing", roles.competing)
        event = _one("event", roles.event)
        varying = listed(roles.time_varying)
        fixed = [*listed(roles.baseline), *others.values()]
        if any(map(is_list, varying)):
            raise ValueError(f"In a long table time_varying is a plain list; got {varying}.")
        names = varying + [name for name in (treatment, flag, competing, event) if name is not None]
        for name in [*fixed, *names, *listed(roles.outcome)]:
            self.table.require(name, "a column of the study")
            if name in names and name in [*fixed, roles.outcome]:
                raise ValueError(f"Column {name!r} is given in two roles. Give it one of them.")
        columns = {name: self._at(name, 0) for name in fixed}
        if roles.outcome is not None:
            columns[roles.outcome] = self._at(roles.outcome, -1)
        aliases: list[dict[Hashable, Hashable]] = []
        for t, label in enumerate(self.labels):
            aliases.append({name: f"{name}_{label}" for name in names})
            if taken := [wide for wide in aliases[t].values() if wide in columns]:
                raise ValueError(
                    f"{taken[0]!r} is what a column of period {label} is called. Rename it."
                )
            columns |= {wide: self._at(name, t) for name, wide in aliases[t].items()}
        periods = [
            Period(
                covariates=[wide[name] for name in varying],
                treatment=wide.get(treatment),
                flag=wide.get(flag),
                competing=wide.get(competing),
                event=wide.get(event),
            )
            for wide in aliases
        ]
        layout = Layout(
            baseline=listed(roles.baseline),
            periods=periods,
            outcome=roles.outcome,
            lost=int(coding == "censored"),
            labels=self.labels,
            people=self.people,
            aliases=aliases,
        )
        return Columns(pd.DataFrame(columns).set_axis(self.people)), layout

    def _at(self, name: Hashable, t: int) -> pd.Series:
        return self.table[name].reindex(self.rows[:, t]).reset_index(drop=True)

    def require_rows(self, t: int, at_risk: np.ndarray) -> None:
        """Everyone who is still in the study has a row for this period."""
        lacking = at_risk & (self.rows[:, t] < 0)
        if not lacking.any():
            return
        person = int(np.argmax(lacking))
        more = int(lacking.sum()) - 1
        others = f", nor have {more:,} more" if more else ""
        remedy = (
            "Add that row, or end the person's follow-up before it by censoring."
            if np.any(self.rows[person, t:] >= 0)
            else "If they were lost, flag their last row in a column given as censored=. If they "
            "had an event, name its column as event= or competing=."
        )
        if 2 * lacking.sum() > at_risk.sum():
            remedy += " Each distinct value is a period: if visits' times vary, number them."
        raise ValueError(
            f"{self._who(person)} has no row for period {self.labels[t]} of {self.period!r}"
            f"{others}. {remedy}"
        )

    def require_fixed(self, names: list[Hashable], at_risk: np.ndarray) -> None:
        """These columns keep their first value, or are blank, while each person is followed."""
        for name in names:
            codes = np.append(pd.factorize(self.table[name])[0], -1)[self.rows]
            changed = (at_risk.T & (codes >= 0) & (codes != codes[:, :1])).any(axis=1)
            if changed.any():
                raise ValueError(
                    f"{self._who(np.argmax(changed))} has a value of {name!r} that is not that of "
                    "their first period. Give each person one value, or if it is a covariate, move "
                    "it to time_varying."
                )


def _one(argument: str, value: Any) -> Hashable:
    names = listed(value)
    if len(names) > 1:
        raise ValueError(f"In a long table {argument} is one column for all periods; got {names}.")
    return names[0] if names else None


def _read_periods(column: pd.Series) -> tuple[np.ndarray, tuple[int | float, ...]]:
    """Each row's period, counting from 0. Periods that are not numbers are called 1, 2, ..."""
    if column.isna().any():
        raise ValueError(
            f"The period {column.name!r} is missing in {first_row(column.isna())}. Fill it in."
        )
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    dated = column.dtype.kind in "mM" or types.infer_dtype(column) in ("date", "period")
    numbers: Any = None
    if not dated:
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers is not None and numbers.notna().all():
        values, codes = np.unique(numbers.to_numpy(float), return_inverse=True)
        if values[0] >= 0:
            return codes, tuple(int(v) if v.is_integer() else v for v in values.tolist())
    elif ordered or dated:
        codes = pd.factorize(column, sort=True)[0]
    else:
        raise ValueError(
            f"The period {column.name!r} holds text, such as {column.iloc[0]!r}, "
            "whose order is not known. Make it a number, a date or an ordered categorical."
        )
    return codes, tuple(range(1, codes.max() + 2))


def _read_people(column: pd.Series, times: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """In the order that they appear, or sorted if their rows are not in the order of time."""
    codes = read_groups(column, "person")
    labels = column.iloc[np.unique(codes, return_index=True)[1]]
    if np.any(pd.Series(times).groupby(codes).diff() < 0):
        order = np.argsort(as_categorical(labels).cat.codes.to_numpy(), kind="stable")
        codes = np.argsort(order)[codes]
        labels = labels.iloc[order]
    return codes, pd.Index(labels)
