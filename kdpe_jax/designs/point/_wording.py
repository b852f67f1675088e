"""What the report says of this design."""

import numpy as np

from ...estimation import Recipe, Wording, kernel_notes, study_lines
from ._data import PointData


def point_wording(data: PointData, recipe: Recipe) -> Wording:
    notes = kernel_notes(recipe)
    if recipe.weights is None:
        notes.append(
            "This fit was made by kdpe_jax 0.1, and keeps that release's numbers. They are not "
            "doubly robust, and their intervals may be too short: fit the table again."
        )
    title = f"Effect of {data.roles['treatment']} on {data.roles['outcome']}"
    return Wording(title, study_lines(data, [_outcome(data)]), notes)


def _outcome(data: PointData) -> str:
    outcome = "Outcome: continuous."
    if data.binary:
        reference, event = data.events or (0, 1)
        outcome = f"Outcome: the risk of {event}; {reference} is the reference."
    elif data.two_values:
        outcome = "Outcome: numeric, with two values."
    if missing := int(np.sum((data.weights > 0) & ~data.observed)):
        outcome += f" It is missing in {missing:,} rows, which are kept as missing at random."
    return outcome
