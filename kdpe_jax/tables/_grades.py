"""An outcome of ordered categories."""

import numbers
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._support import as_level
from ._values import Levels, as_levels, tidy

# As many as a density keeps on nodes of their own.
_MOST_GRADES = 12


def read_grades(given: pd.Series) -> Levels | None:
    """Those of an ordered categorical, if it has more than two."""
    if not (isinstance(given.dtype, pd.CategoricalDtype) and given.cat.ordered):
        return None
    levels = as_levels(tidy(given))
    if len(levels.labels) > _MOST_GRADES:
        raise ValueError(
            f"The outcome {given.name!r} has {len(levels.labels):,} ordered levels. Merge them "
            f"into at most {_MOST_GRADES}, or make it a number."
        )
    return levels if len(levels.labels) > 2 else None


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
