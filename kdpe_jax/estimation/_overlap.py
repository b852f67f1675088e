"""Which rows lack support in an arm, what to say of them, and how to leave them out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support import OverlapWarning, WarningText
from ..nuisance import hardly_seen
from ..tables import NotEstimable, Subjects

# Of the rows, averaged over the arms.
POOR_SHARE = 0.025
WITH_OVERLAP = "with overlap"
OVERLAP_REMEDY = f'For the rows with a fair chance of each arm, use fit.subgroup("{WITH_OVERLAP}").'
OVERLAP_RULE = (
    "The subgroup leaves out the rows that are under a fifth as likely as its average row to be in "
    "some arm. With two equal arms, that keeps propensities of 0.1 to 0.9."
)
# How often a table may show an empty cell by chance alone.
_BY_CHANCE = 1e-3


class EmptyCells(NamedTuple):
    """Values of a flag or a categorical that never occur with an arm, beyond chance.

    A learner shrinks their propensity towards the mean, which can hide them from `hardly_seen`.

    Attributes:
        rows: Rows by arms.
        names: For each arm, the values that it lacks.
    """

    rows: np.ndarray
    names: list[list[str]]

    @classmethod
    def of(cls, data: Subjects) -> "EmptyCells":
        arms = len(data.levels)
        counted = data.weights > 0
        treatment = data.treatment[counted]
        shares = np.bincount(treatment, minlength=arms) / len(treatment)
        covariates = data.covariates
        # A cell that expects m rows is empty with probability exp(-m).
        least = np.log(2 * arms * max(len(covariates.used), 1) / _BY_CHANCE)
        found = cls(np.zeros((data.rows, arms), bool), [[] for _ in range(arms)])
        for j in covariates.used:
            column = covariates.columns[j]
            values = covariates.values[:, j]
            ends = values.min(), values.max()
            if not np.isin(values, ends).all():
                continue
            for value in ends if column.kind == "number" else ends[1:]:
                counts = np.bincount(treatment[values[counted] == value], minlength=arms)
                name = f"{column.name}={value:g}" if column.kind == "number" else column.name
                for arm in np.flatnonzero((counts == 0) & (counts.sum() * shares > least)):
                    found.rows[values == value, arm] = True
                    found.names[arm].append(name)
        return found

    def unsupported(self, weights: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """These, and the rows that are `hardly_seen` by the learned `probability`."""
        return self.rows | hardly_seen(weights / weights.sum(), probability)


def overlap_warnings(
    data: Subjects, empty: EmptyCells, probability: np.ndarray, *, who: str, consequence: str
) -> list[str]:
    """`probability` is that of being seen in each arm."""
    unsupported = empty.unsupported(data.weights, probability)
    shares = np.average(unsupported, axis=0, weights=data.weights)
    if not shares.mean() > POOR_SHARE:
        return []
    arm = int(np.argmax(shares))
    whole = np.average(unsupported.any(axis=1), weights=data.weights)
    others = f", and {whole:.0%} lack some level" if whole > shares[arm] + 0.01 else ""
    text = (
        f"Poor overlap: {shares[arm]:.0%} of {who} are hardly ever seen with level "
        f"{data.levels[arm]!r} of {data.arm_name!r}{others}, so {consequence}"
    )
    if not data.observed.all():
        text += " A row with no outcome counts as not seen."
    if empty.names[arm]:
        text += f" That level never occurs with {' or '.join(empty.names[arm][:3])}."
    return [WarningText(f"{text} {OVERLAP_REMEDY}", OverlapWarning)]


def overlapping_rows(
    data: Subjects, empty: EmptyCells, probability: np.ndarray | None
) -> np.ndarray:
    """True for the rows that lack support in no arm, even among each other and with room to spare.

    `OVERLAP_RULE` says how much room.
    """
    if probability is None:
        raise NotEstimable(
            f"{WITH_OVERLAP!r} needs a treatment with levels, at one time. Here, choose a policy "
            "nearer to what people received, or give a condition on the covariates."
        )
    kept = (data.weights > 0) & ~empty.rows.any(axis=1)
    while kept.any():
        weights = data.weights * kept / (data.weights @ kept)
        lacking = kept & hardly_seen(weights, probability, margin=4).any(axis=1)
        if not lacking.any():
            return kept
        kept &= ~lacking
    raise NotEstimable("No row has a fair chance of being in every arm. Compare fewer levels.")


def require_overlap(warnings: Sequence[str]) -> None:
    """Given those of the `overlapping_rows`, which must not send the user round again."""
    if any(OVERLAP_REMEDY in text for text in warnings):
        raise NotEstimable(
            "Overlap is still poor among the rows that seemed to have it, as when the covariates "
            "decide the arm, or whether the outcome is seen. No subgroup of this kind can help."
        )
