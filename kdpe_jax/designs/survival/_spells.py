"""Start-stop rows: several spells of follow-up a person, to be joined into one.

Taken as they are, later spells would pass for late entrants, and a covariate that was updated after
the treatment would be adjusted for. That takes away the effect that runs through it.
"""

import contextlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...tables import Columns, first_row, read_groups, refuse_copied_flag
from ._clock import Clock

_FEWEST_JOINS = 5
_MOST_KEYS = 200
_OVER_TIME = (
    "split the rows into periods of one length, with any event in the period in which it happened, "
    "and use kdpe.fit_longitudinal"
)


class Spells(NamedTuple):
    """By person, in the order of their first appearance: their `first` row and their `last`."""

    first: np.ndarray
    last: np.ndarray


def _in_order(people: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a person's rows that follow one another: the earlier rows, and the later."""
    order = np.lexsort((clock.time, clock.entry, people))
    same = (np.diff(people[order]) == 0) & (people[order[1:]] >= 0)
    return order[:-1][same], order[1:][same]


def _joins(clock: Clock, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Whether each later row goes on from the earlier. A register may begin it on the next day."""
    gaps = clock.entry[later] - clock.time[earlier]
    is_inclusive = np.sum(gaps == 1) > np.sum(gaps == 0)
    return (gaps == 0) | ((gaps == 1) & is_inclusive)


def person_of_spells(table: Columns, clock: Clock, cluster: Hashable) -> Hashable:
    """The cluster, if its rows are spells. If another column's are, or the rows' order shows
    spells, this raises an error. Otherwise it is None.
    """
    late = clock.entry > clock.entry.min()
    ends = clock.time[clock.time > clock.entry]
    if np.isin(clock.entry[late], [ends, ends + 1]).sum() < _FEWEST_JOINS:
        return None
    names = [name for name in table.names if table.names.count(name) == 1][:_MOST_KEYS]
    keys = []
    for name in dict.fromkeys([cluster, *names] if cluster is not None else names):
        with contextlib.suppress(TypeError):  # A column of lists, say.
            codes, labels = pd.factorize(table[name])
            earlier, later = _in_order(codes, clock)
            joins = np.sum(_joins(clock, earlier, later))
            overlaps = np.sum(clock.time[earlier] > clock.entry[later])
            if joins >= max(_FEWEST_JOINS, len(earlier) / 2, 20 * overlaps):
                if name == cluster:
                    return name
                keys.append((labels.dtype.kind == "f", name))
    later = 1 + np.flatnonzero(late[1:])
    if keys or np.mean(_joins(clock, later - 1, later)) > 0.9:
        # A measurement that is fixed in time shows the spells too, but is no name for a person.
        like = f", such as {min(keys, key=lambda key: key[0])[1]!r}" if keys else ""
        raise ValueError(
            "These look like start-stop rows: many begin where another of the same person ends. "
            f"To join them, give person= the column that says whose each row is{like}. For a "
            f"treatment that changes, {_OVER_TIME}."
        )
    return None


def joined_spells(
    table: Columns,
    clock: Clock,
    *,
    person: Hashable,
    has_event: np.ndarray,
    fixed: Mapping[str, Hashable],
    covariates: list[Hashable],
    notes: list[str],
    warnings: list[str],
) -> Spells:
    """Up to each person's first event or gap. The `fixed` columns, by role, must not change."""
    people = read_groups(table[person], "person")
    earlier, later = _in_order(people, clock)
    if np.any(overlaps := clock.time[earlier] > clock.entry[later]):
        raise ValueError(
            f"A person of {person!r} is followed twice at once, in "
            f"{first_row(np.isin(np.arange(table.rows), later[overlaps]))}. Give entry= the time "
            "at which each row starts, and an event only to the row that it ends. If the rows are "
            "of different things, such as two eyes, name that column as the cluster instead."
        )
    refuse_copied_flag(people, has_event, clock.event.name)
    goes_on = _joins(clock, earlier, later) & ~has_event[earlier]
    order = np.lexsort((clock.time, clock.entry, people))
    ends = order[~np.isin(order, earlier[goes_on])]
    first = order[np.unique(people[order], return_index=True)[1]]
    last = ends[np.unique(people[ends], return_index=True)[1]]
    is_used = clock.entry <= clock.entry[last][people]

    def changes(name: Hashable) -> np.ndarray:
        codes = pd.factorize(table[name])[0]
        return is_used & (codes >= 0) & (codes != codes[first][people])

    for role, name in fixed.items():
        if np.any(changed := changes(name)):
            remedy = (
                f"For that, {_OVER_TIME}." if role == "treatment" else "Give each person one value."
            )
            raise ValueError(
                f"The {role} {name!r} changes within a person of {person!r}, in "
                f"{first_row(changed)}. {remedy}"
            )
    notes.append(f"The {table.rows:,} rows of {len(first):,} people of {person} were joined.")
    if updated := [str(name) for name in covariates if changes(name).any()]:
        notes.append(
            f"Only the first values of {', '.join(updated)} were used, since later ones may follow "
            "from the treatment. If those decide who is censored, use kdpe.fit_longitudinal."
        )
    cut_short = np.isin(last, earlier)
    if count := np.sum(cut_short & has_event[last]):
        notes.append(f"For {count:,} people, the rows after their first event were left out.")
    if count := np.sum(cut_short & ~has_event[last]):
        warnings.append(
            f"{count:,} people of {person!r} have a gap between two rows, and were censored at the "
            "first. If they were followed all along, end each row where the next starts."
        )
    return Spells(first, last)
