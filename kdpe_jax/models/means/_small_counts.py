"""The small-count correction of `inference.small_count`, for targets that share their cells."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, with_entries
from ...inference import small_count, softened_inverse


class Cell(NamedTuple):
    """Subjects among whom events are counted, to see if they are few.

    Attributes:
        members: They all have an observed outcome.
        outcome: Everyone's, or NaN.
        targets: Those that an event among them would move. Each is one number.
    """

    members: np.ndarray
    outcome: np.ndarray
    targets: Sequence[int]


def small_count_terms(
    cells: Sequence[Cell],
    *,
    places: Sequence[slice],
    on_outcomes: Callable[[int], np.ndarray],
    totals: Sequence[float],
    weights: np.ndarray,
    design_effect: float,
    defaults: Defaults,
) -> np.ndarray:
    """Numbers by further independent terms of their errors.

    Each target gets the variance that an arm's mean would, under its own weights. An imagined event
    falls on one subject, so two targets' terms are correlated as their weights are.

    Args:
        cells: Their terms are independent.
        places: Where each target's numbers are among all of them.
        on_outcomes: The Riesz representer that a target gives each subject's outcome.
        totals: What each target's representer should average: 1 for a mean outcome.
        weights: The subjects', which sum to 1.
        design_effect: How many events come together.
        defaults: The constants of the correction.
    """
    xp = array_module(weights)
    terms = [np.zeros((places[-1].stop, 1))]
    for cell in cells:
        members = cell.members & (weights > 0)
        observed = ~xp.isnan(cell.outcome)
        correction = functools.partial(
            small_count,
            outcome=xp.nan_to_num(cell.outcome),
            observed=observed,
            weights=weights * observed,
            members=members,
            design_effect=design_effect,
            defaults=defaults,
            # A cell may be a tiny part of an arm. No count among m rows has a variance above m / 4.
            most_imagined=members.sum() / 4,
        )
        ones = np.ones(len(weights))
        if xp is np and not (members.any() and correction(inverse_weights=ones).share):
            continue

        riesz = xp.array([on_outcomes(target) for target in cell.targets])
        included = (riesz > 0) & members
        in_cell = (riesz * included) @ weights
        mean_probability = included @ weights / (in_cell + 1e-300)
        probability = 1 / xp.where(included, riesz, 1)
        softened = included * softened_inverse(probability, mean_probability[:, None], defaults)
        count = correction(inverse_weights=softened)
        # A cell may hold only part of a target's weight.
        part = xp.array([totals[k] for k in cell.targets]) * in_cell / (riesz @ weights + 1e-300)
        sizes = xp.where(members.any(), (count.event - count.usual) * count.share * part, 0)

        # Any root of the correlations will do. On the host a small one is worth finding.
        root = softened * weights
        root /= xp.linalg.norm(root, axis=1, keepdims=True) + 1e-300
        if xp is np:
            root = np.transpose(np.linalg.qr(root[:, members].T, mode="r"))
        numbers = np.array([places[target].start for target in cell.targets])
        term = np.zeros((len(terms[0]), root.shape[1]))
        terms.append(with_entries(term, numbers, sizes[:, None] * root))
    return xp.hstack(terms)
