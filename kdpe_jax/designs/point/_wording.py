"""What the report says of this design."""

import numpy as np

from ...estimation import Recipe, Wording
from ...inference import KernelWeights
from ._data import PointData


def point_wording(data: PointData, recipe: Recipe) -> Wording:
    notes = []
    weights, tuned = recipe.weights, recipe.tuned
    if weights is not None and (tuned or weights != KernelWeights()):
        listed = ", ".join(f"{part} {float(w):.3g}" for part, w in weights._asdict().items())
        robust = (
            "" if weights.inverse_probability else " With the last at 0 it is not doubly robust."
        )
        notes.append(f"Kernel{', tuned' * tuned}: {listed}.{robust}")
    if weights is None:
        notes.append(
            "This fit was made by kdpe_jax 0.1, and keeps that release's numbers. They are not "
            "doubly robust, and their intervals may be too short: fit the table again."
        )
    return Wording(
        f"Effect of {data.roles['treatment']} on {data.roles['outcome']}", _study(data), notes
    )


def _study(data: PointData) -> list[str]:
    counted = data.weights > 0
    sizes = np.bincount(data.treatment[counted])
    arms = [f"{level} ({size:,} rows)" for level, size in zip(data.levels, sizes, strict=True)]
    rows = f"Rows used: {counted.sum():,} of {data.rows:,}"
    if "weights" in data.roles:
        rows += f", weighted by {data.roles['weights']}"
    if data.clusters is not None:
        rows += f", in {data.unit_count:,} clusters of {data.roles['cluster']}"
    outcome = "Outcome: continuous."
    if data.binary:
        reference, event = data.events or (0, 1)
        outcome = f"Outcome: the risk of {event}; {reference} is the reference."
    elif data.two_values:
        outcome = "Outcome: numeric, with two values."
    if missing := int(np.sum(counted & ~data.observed)):
        outcome += f" It is missing in {missing:,} rows, which are kept as missing at random."
    names = data.covariates.sources
    shown = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
    return [
        f"{rows}.",
        f"Treatment: {', '.join(arms[1:])} against the reference {arms[0]}.",
        outcome,
        f"Adjusted for: {shown or 'nothing'}.",
    ]
