"""Times, and the columns that say how each one ended."""

import datetime
import numbers
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._support import as_level, folded
from ._roles import read_labels
from ._values import DatesError, Levels, as_numbers, first_row, tidy

_MOST_CAUSES = 10
_CENSORED = re.compile(r"0(\.0*)?|false|(right[ _-]?)?censor(ed|ing)?")
_NAMES_CENSORING = re.compile(r"(is_?)?(cnsr|cens|censor|censored|censoring)(_?(flag|ind))?")


def read_times(given: pd.Series, role: str, notes: list[str]) -> np.ndarray:
    """Numbers of 0 or more. Lengths of time are taken in days."""
    name = f"The {role} {given.name!r}"
    known = given.dropna()
    first = known.iloc[0] if len(known) else None
    if isinstance(first, datetime.timedelta | np.timedelta64):
        given = pd.Series(pd.to_timedelta(given) / pd.Timedelta(days=1), name=given.name)
        notes.append(f"{name} holds lengths of time, which were taken in days.")
    elif given.dtype == np.float32:  # Or a time of 0.1 would come just after 0.1.
        given = given.astype(str).astype(float)
    try:
        values = as_numbers(tidy(given), codes=False)
    except DatesError:
        raise ValueError(
            f"{name} holds dates. Give the time since each person's own start, such as "
            f"(table[{given.name!r}] - table['start']).dt.days."
        ) from None
    if values is None:
        raise ValueError(f"{name} must be numbers; it holds {first!r}.")
    if np.isnan(values).any():
        if role == "entry":
            remedy = "Give 0 for those followed from the start."
        else:
            remedy = "For someone with no event, give the time at which they were last seen."
        raise ValueError(f"{name} is missing in {first_row(np.isnan(values))}. {remedy}")
    if np.any(values < 0):
        raise ValueError(
            f"{name} is negative in {first_row(values < 0)}. Time counts from the start of "
            "treatment: correct those rows, or drop them yourself."
        )
    return values


def read_events(given: pd.Series, censored: object, warnings: list[str]) -> Levels:
    """Each row's cause, or -1 if it was censored. `censored` is the value or values for that."""
    name = given.name
    column = tidy(given)
    if column.isna().any():
        raise ValueError(
            f"The event {name!r} is missing in {first_row(column.isna())}. Give those rows 0 if "
            "they were censored, and a label of their own if only the cause is unknown."
        )
    if column.nunique() > _MOST_CAUSES + 1:
        raise ValueError(
            f"The event {name!r} has {column.nunique():,} different values. Give 0 for censored "
            f"and at most {_MOST_CAUSES} causes, and check that it is not the column of times."
        )
    codes, labels = read_labels(column, "event")
    if censored is None:
        lost = _usual_censoring(name, labels, warnings)
    else:
        lost = _named_censoring(name, labels, censored)
    causes = [label for label in labels if label not in lost]
    if not causes:
        raise ValueError(
            f"The event {name!r} is {lost[0]!r}, or censored, in every row, so there are no curves "
            "to fit. Check the column."
        )
    if odd := [v for v in causes if isinstance(v, float) or (isinstance(v, int) and v < 0)]:
        warnings.append(
            f"The event {name!r} holds {odd[0]!r}, which was taken as a cause. If it means "
            "censored, list it in censored=."
        )
    place = np.array([causes.index(label) if label in causes else -1 for label in labels])
    return Levels(place[codes], tuple(causes))


def _usual_censoring(name: Hashable, labels: tuple[Hashable, ...], warnings: list[str]) -> list:
    lost = [label for label in labels if _CENSORED.fullmatch(folded(label))]
    if lost and len(labels) == 2 and _NAMES_CENSORING.fullmatch(folded(name)):
        warnings.append(
            f"The event {name!r} was read with {lost[0]!r} as censored, though its name suggests "
            "the reverse. Say which value means censored, with censored=0 or censored=1."
        )
    if lost or len(labels) == 1:
        return lost
    if [str(label) for label in labels] == ["1", "2"]:
        raise ValueError(
            f"The event {name!r} holds 1 and 2 but no 0. If 1 is censored and 2 is the event, as "
            "in R, pass censored=1. If they are two causes and nobody is censored, pass censored=0."
        )
    raise ValueError(
        f"The event {name!r} holds {list(labels)}, and none of them is 0 or False. Say which means "
        f"censored, such as censored={labels[0]!r}. If nobody is censored, pass censored=0."
    )


def _named_censoring(name: Hashable, labels: tuple[Hashable, ...], censored: Any) -> list:
    several = isinstance(censored, Iterable) and not isinstance(censored, str)
    lost = [as_level(value, labels) for value in (censored if several else [censored])]
    for value in lost:
        if value not in labels and not (isinstance(value, numbers.Real) and value == 0):
            raise ValueError(
                f"censored={value!r} is not a value of {name!r}, which holds {list(labels)}. If "
                "nobody is censored, pass censored=0."
            )
    return lost
