"""What a report for readers leaves out, because it could point to someone."""

import re

import numpy as np

from ..tables import IMPUTED, Subjects

# Of people, in a count or a mean.
LEAST_SHOWN = 5
# The parts of our own warnings and notes that give one person's name or value, or a count.
_PERSONAL = {
    r" is \S+ in (row|person) .*, far from its other values \(.*?\)": " has a few values far from "
    "its others",
    r" \(\S+ to \S+\) in row \d[\d,]*( and [\d,]+ more)?, and was held": ", and was held",
    r" is outside \S+ to \S+, but in no row of the study": " is outside the study's range",
    r"In the worst of them (.*) is \S+\. Check that": r"Check \1",
}


def anonymous(text: str) -> str:
    for pattern, replacement in _PERSONAL.items():
        text = re.sub(pattern, replacement, text)
    return re.sub(r" \([\d,]+\)(?=[,.])", "", text) if text.startswith(IMPUTED) else text


def is_small(counts: np.ndarray) -> np.ndarray:
    return (counts > 0) & (counts < LEAST_SHOWN)


def hidden_rows(counts: np.ndarray, already: np.ndarray | bool = False) -> np.ndarray:
    """Of a table whose columns' totals are known: each with a small count, and then the least of
    the others, until subtraction gives back neither one row nor a small count.
    """
    hidden = np.array(is_small(counts).any(axis=1) | already)
    for row in np.argsort(counts.sum(axis=1), kind="stable"):
        if hidden.sum() != 1 and not is_small(counts[hidden].sum(axis=0)).any():
            break
        hidden[row] = True
    return hidden


def revealing(data: Subjects, is_subgroup: bool) -> list[str]:
    """A warning for the analyst, about what no report of these rows could hide."""
    counted = data.weights > 0
    if is_small(np.bincount(data.treatment[counted])).any():
        cause = f"a level of {data.arm_name!r} has under {LEAST_SHOWN} rows"
    elif is_subgroup and is_small(np.array(np.sum(~counted))):
        cause = f"its subgroup leaves out under {LEAST_SHOWN} rows"
    else:
        return []
    return [f"The report could point to someone, for {cause}. Read it before you share it."]
