"""An outcome of ordered categories."""

import numbers
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._support import as_level, folded
from ._values import Levels, as_levels, tidy

# As many as a density keeps on nodes of their own.
_MOST_GRADES = 12
_NO_ANSWER = re.compile(r"(n.t|not) (know|sure|applicable|stated)|unknown|refus|missing|no answer")


def read_grades(given: pd.Series) -> Levels | None:
    """Those of an ordered categorical, if more than two occur. Any that do not are kept."""
    if not (isinstance(given.dtype, pd.CategoricalDtype) and given.cat.ordered):
        return None
    if (count := given.nunique()) > _MOST_GRADES:
        raise ValueError(
            f"The outcome {given.name!r} has {count:,} ordered levels. Merge them into at most "
            f"{_MOST_GRADES}, or make it a number."
        )
    declared = as_levels(tidy(pd.Series(given.cat.categories, dtype=given.dtype)))
    codes = np.append(declared.codes, -1)[given.cat.codes]
    return Levels(codes, declared.labels) if len(np.unique(codes[codes >= 0])) > 2 else None


def doubts_about_grades(given: pd.Series) -> list[str]:
    is_ordered = isinstance(given.dtype, pd.CategoricalDtype) and given.cat.ordered
    return [
        f"The outcome {given.name!r} ranks {grade!r} among its levels. If that means no answer, "
        "mark it as missing."
        for grade in (given.dropna().unique() if is_ordered else ())
        if _NO_ANSWER.search(folded(grade))
    ]


def scores_of(grades: Sequence[Hashable]) -> np.ndarray:
    """The grades themselves if they are rising numbers, and otherwise 1, 2, 3 and so on."""
    if all(isinstance(grade, numbers.Real) for grade in grades):
        values = np.array(grades, float)
        if np.all(np.diff(values) > 0):
            return values
    return 1.0 + np.arange(len(grades))


def place_of_grade(grade: Hashable, grades: Sequence[Hashable], outcome: str) -> int:
    if (grade := as_level(grade, grades)) not in grades:
        raise ValueError(f"The outcome {outcome!r} is never {grade!r}. Use one of {list(grades)}.")
    return grades.index(grade)
