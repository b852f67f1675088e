"""Which columns of a table belong to each period, and whom each of its rows stands for."""

import contextlib
import itertools
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...estimation import refuse_both
from ...tables import Columns, renamed_rows


class Period(NamedTuple):
    """One period's columns, in the order of time. `flag` is the column of censoring.

    Any role may be None, but for the first period's treatment.
    """

    covariates: list[Hashable]
    treatment: Hashable
    flag: Hashable
    competing: Hashable
    event: Hashable


class Layout(NamedTuple):
    """Of a table with a row a person.

    Attributes:
        outcome: The column of an outcome at the end, or None under events.
        lost: The value of a flag that means censored.
        labels: What each period is called.
        people: What each row is called.
        aliases: For each period of a long table, the columns that its plain names stand for.
        between: The periods that are only a step between two others, in which people are lost.
        implied: The flags that were made from where people's rows stop.
    """

    baseline: list[Hashable] | None
    periods: list[Period]
    outcome: Hashable
    lost: int
    labels: tuple[int | float, ...]
    people: Any
    aliases: list[dict[Hashable, Hashable]] | None = None
    between: tuple[int, ...] = ()
    implied: tuple[Hashable, ...] = ()

    @property
    def whole(self) -> list[int]:
        """The periods that are not `between` others."""
        return [t for t in range(len(self.periods)) if t not in self.between]

    @property
    def treated(self) -> list[int]:
        """The periods that have a treatment."""
        return [t for t, period in enumerate(self.periods) if period.treatment is not None]

    @property
    def stages(self) -> list[list[Hashable]]:
        """The columns, in groups that follow one another in time."""
        stages = [self.baseline or []]
        for covariates, *rest in self.periods:
            stages += [covariates, *([name] for name in rest if name is not None)]
        if self.outcome is not None:
            stages.append([self.outcome])
        return stages

    def require_columns(self, table: Columns, others: Mapping[str, Hashable]) -> None:
        """Each column is there, and has one role. `others` are those such as the weights."""
        named = [("baseline", name) for name in self.baseline or ()]
        for t, (label, period) in enumerate(zip(self.labels, self.periods, strict=True)):
            of = f" of period {label}"
            named += [("a covariate" + of, name) for name in period.covariates]
            if period.treatment is not None or t == 0:
                named.append(("the treatment" + of, period.treatment))
            if self.outcome is None and t not in self.between:
                named.append(("the event" + of, period.event))
            if period.flag is not None:
                named.append(("the censoring" + of, period.flag))
            if period.competing is not None:
                named.append(("competing" + of, period.competing))
        if self.outcome is not None:
            named.append(("the outcome", self.outcome))
        taken = {
            str(name): role for role, name in others.items() if name not in (self.baseline or ())
        }
        for role, name in named:
            table.require(name, role)
            if (other := taken.setdefault(str(name), role)) != role:
                raise ValueError(
                    f"Column {name!r} is given both as {other} and as {role}. Give it one of those "
                    "roles; later periods see it anyway."
                )

    def who(self, row: int) -> str:
        return f"person {name_of(self.people[row])}" + (
            "" if self.aliases else f" (row {row + 1:,})"
        )

    @contextlib.contextmanager
    def naming(self, rows: np.ndarray | None = None) -> Iterator[None]:
        """Errors inside it speak of positions among these `rows`, and leave it naming people."""
        try:
            yield
        except ValueError as error:
            raise ValueError(self.named(str(error), rows)) from error.__cause__

    def named(self, text: str, rows: np.ndarray | None = None) -> str:
        return renamed_rows(text, lambda row: self.who(row if rows is None else int(rows[row])))


class Roles(NamedTuple):
    """The arguments of `fit_longitudinal` that name the columns of its periods."""

    treatments: Any
    outcome: Any
    event: Any = None
    baseline: Any = None
    time_varying: Any = None
    censored: Any = None
    observed: Any = None
    competing: Any = None

    def checked(self) -> "Roles":
        """With the events in `event`, whichever argument they came in."""
        refuse_both("censored", self.censored, "observed", self.observed)
        refuse_both("outcome", self.outcome, "event", self.event)
        if self.outcome is None and self.event is None:
            raise ValueError("Give outcome, a column at the end, or event, one for each period.")
        roles = self._replace(outcome=None, event=self.outcome) if is_list(self.outcome) else self
        if roles.competing is not None and roles.event is None:
            raise ValueError(
                "competing needs an event in each period to compete with. Name its column or "
                "columns in event=, in place of outcome=."
            )
        return roles

    @property
    def flags(self) -> tuple[str, Any]:
        """The argument that codes censoring, and its value."""
        return ("censored", self.censored) if self.observed is None else ("observed", self.observed)


def name_of(person: Any) -> str:
    """A file's whole numbers may have been read as reals."""
    person = person.item() if isinstance(person, np.generic) else person
    return repr(int(person) if isinstance(person, float) and person.is_integer() else person)


def is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def listed(value: Any) -> list[Any]:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if value is None:
        return []
    return list(value) if is_list(value) else [value]


def one_a_period(argument: str, value: Any, count: int, hint: str = "") -> list[Any]:
    if value is None:
        return [None] * count
    if isinstance(value, set | frozenset | Mapping):
        raise TypeError(f"{argument} must be a list in the order of time; got {value!r}.")
    entries = listed(value)
    if len(entries) != count:
        raise ValueError(
            f"{argument} has {len(entries)} entries, {entries}, but there are {count} periods, one "
            f"for each of treatments. Give it one for each{hint}."
        )
    return entries


def out_of_order(roles: Roles) -> Iterator[str]:
    """A warning for each list of a wide table's columns that was sorted as text, as A1, A10, A2."""
    varying = [names[0] for names in map(listed, listed(roles.time_varying)) if names]
    for given in (roles.treatments, roles.event, roles.flags[1], roles.competing, varying):
        names = [str(name) for name in listed(given) if name is not None]
        by_number = sorted(names, key=lambda name: list(map(int, re.findall(r"[0-9]+", name))))
        if (
            len({re.sub("[0-9]+", "", name) for name in names}) == 1
            and sorted(names) == names != by_number
        ):
            yield (
                f"The columns {', '.join(names[:3])}, ... were taken in that order, which is not "
                "that of their numbers. List them in the order of time."
            )


def _treatments(roles: Roles) -> list[Hashable]:
    """One for each period. A single column, or one that is named again, is given only once."""
    names = listed(roles.treatments)
    if len(names) == 1:
        later = roles.event, roles.flags[1], roles.competing
        counts = [len(listed(given)) for given in later]
        if all(map(is_list, varying := listed(roles.time_varying))):
            counts.append(len(varying))
        return names + [None] * (max(counts) - 1)
    pairs = itertools.pairwise([None, *one_a_period("treatments", roles.treatments, len(names))])
    return [None if isinstance(name, str | int) and name == last else name for last, name in pairs]


def wide_layout(table: Columns, roles: Roles, person: Hashable) -> Layout:
    treatments = _treatments(roles)
    count = len(treatments)
    coding, flags = roles.flags
    if not count:
        raise ValueError("treatments is empty. Name a column for each period, in order.")
    none = ", with None for a period that has none"
    varying = one_a_period(
        "time_varying", roles.time_varying, count, hint=", as in [['L1'], [], ['L3', 'M3']]"
    )
    periods = zip(
        map(listed, varying),
        treatments,
        one_a_period(coding, flags, count, hint=none),
        one_a_period("competing", roles.competing, count, hint=none),
        one_a_period(
            "The list of events", roles.event, count, hint=", or give one outcome at the end"
        ),
        strict=True,
    )
    people = range(table.rows) if table.index is None else table.index
    if person is not None:
        table.require(person, "person")
        column = table[person]
        people = column.to_numpy()
        again = column.duplicated()
        if again.any():
            raise ValueError(
                f"Person {column[again].tolist()[0]!r} of {person!r} has several rows. For a long "
                "table, also name the column of periods, in period=."
            )
    return Layout(
        baseline=listed(roles.baseline),
        periods=[Period(*columns) for columns in periods],
        outcome=roles.outcome,
        lost=int(coding == "censored"),
        labels=tuple(range(1, count + 1)),
        people=people,
    )
