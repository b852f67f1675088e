"""What the report says of this design."""

from ...estimation import (
    Recipe,
    Wording,
    adjustment,
    compared_levels,
    kernel_notes,
    outcome_line,
    outcome_wording,
    study_lines,
)
from ...tables import Outcomes


def point_wording(data: Outcomes, recipe: Recipe) -> Wording:
    notes = kernel_notes(recipe)
    if recipe.kernel.weights is None:
        notes.append(
            "This fit was made by kdpe_jax 0.1, and keeps that release's numbers. They are not "
            "doubly robust, and their intervals may be too short: fit the table again."
        )
    outcome = data.roles["outcome"]
    effect = f"{data.arm_name} on {outcome}"
    question = f"How would {outcome} change{' on average' * (not data.grades)}"
    measures = "win odds and Mann-Whitney probability for the" if data.grades else "average"
    return Wording(
        f"Effect of {effect}",
        study_lines(data, [outcome_line(data)]),
        notes,
        question=f"{question} if {compared_levels(data)}?",
        method=f"We estimated the {measures} effect of {effect}, {adjustment(data)}",
        **outcome_wording(data),
    )
