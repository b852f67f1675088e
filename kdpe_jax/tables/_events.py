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
_NAMES_CENSORING = re.compile(r"cnsr|(?<![a-z])(is)?cens(or(ed|ing)?)?(flag|ind)?(?![a-z])")
# Ways to leave a study with no event.
_MEANS_CENSORED = re.compile(
    r"censor|\blost\b|\bloss to\b|\bltfu?\b|withdr[ae]w|drop(ped)?[ _-]?out|emigrat|\balive\b"
    r"|end of (study|follow)|administrative|no event|event[ _-]?free"
)
_FEWEST_TELLING = 10
_UNKNOWN_CODES = 8, 9, 88, 99, 888, 999
# Times that differ by less than this share are one time, which was computed in two ways.
_TIED = 1e-9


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
            f"{name} holds dates. Then the time, any entry and start= must all be dates, and "
            "start= or entry= must name the date on which each person's follow-up began."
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


def with_ties(*columns: np.ndarray) -> list[np.ndarray]:
    """Times that differ only by round-off, in any of these columns, become the least of them."""
    values, places = np.unique(np.concatenate(columns), return_inverse=True)
    is_new = np.append(True, np.diff(values) > _TIED * np.abs(values[1:]))
    return np.split(values[is_new][np.cumsum(is_new) - 1][places], len(columns))


def read_events(given: pd.Series, censored: object, warnings: list[str]) -> Levels:
    """Each row's cause, or -1 if it was censored. `censored` is the value or values for that."""
    name = given.name
    column = tidy(given)
    if column.isna().any():
        remedy = (
            "Give those rows 0 if they were censored, and a label of their own if only the cause "
            "is unknown."
        )
        if column.nunique() > _MOST_CAUSES:
            remedy = "If it holds the event's dates as serial numbers, write them as dates."
        raise ValueError(f"The event {name!r} is missing in {first_row(column.isna())}. {remedy}")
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
    if odd := [cause for cause in causes if _may_be_censoring(cause, labels)]:
        warnings.append(
            f"The event {name!r} holds {odd[0]!r}, which was taken as a cause. If it means "
            "censored, list it in censored=."
        )
    place = np.array([causes.index(label) if label in causes else -1 for label in labels])
    return Levels(place[codes], tuple(causes))


def _may_be_censoring(cause: Hashable, labels: tuple[Hashable, ...]) -> bool:
    if isinstance(cause, int):
        return cause < 0 or (cause in _UNKNOWN_CODES and 7 not in labels)
    return isinstance(cause, float) or bool(_MEANS_CENSORED.search(folded(cause)))


def _usual_censoring(name: Hashable, labels: tuple[Hashable, ...], warnings: list[str]) -> list:
    lost = [label for label in labels if _CENSORED.fullmatch(folded(label))]
    if lost and "censor" not in folded(lost[0]) and _NAMES_CENSORING.search(folded(name)):
        others = [label for label in labels if label not in lost]
        warnings.append(
            f"The event {name!r} was read with {lost[0]!r} as censored, though its name suggests "
            f"the reverse. Say which value means censored, with censored={lost[0]!r} or "
            f"censored={others if others[1:] else next(iter(others), 1)!r}."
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


def refuse_copied_flag(people: np.ndarray, flags: np.ndarray, name: Hashable) -> None:
    """A merge can put a person's fate on all of their rows, where it would count on the first."""
    rows = np.bincount(people)
    flagged = np.bincount(people, flags)
    is_telling = (rows > 1) & (flagged > 0)
    if is_telling.sum() >= _FEWEST_TELLING and np.all((flagged == rows)[is_telling]):
        raise ValueError(
            f"Everyone whose follow-up is ended by {name!r} has that on all of their rows, so it "
            "does not say when. Keep it only on the row in which it happened, and put 0 before."
        )
