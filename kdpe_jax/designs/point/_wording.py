"""What the report says of this design."""

from ...estimation import Recipe, Wording, kernel_notes, outcome_line, study_lines
from ...tables import Outcomes


def point_wording(data: Outcomes, recipe: Recipe) -> Wording:
    notes = kernel_notes(recipe)
    if recipe.weights is None:
        notes.append(
            "This fit was made by kdpe_jax 0.1, and keeps that release's numbers. They are not "
            "doubly robust, and their intervals may be too short: fit the table again."
        )
    title = f"Effect of {data.roles['treatment']} on {data.roles['outcome']}"
    return Wording(title, study_lines(data, [outcome_line(data)]), notes)
