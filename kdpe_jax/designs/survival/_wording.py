"""What the report says of this design."""

import numpy as np

from ...estimation import Recipe, Wording, adjustment, compared_levels, kernel_notes, study_lines
from ._data import SurvivalData


def survival_wording(data: SurvivalData, recipe: Recipe) -> Wording:
    counted, roles = data.weights > 0, data.roles
    lost, *counts = np.bincount(data.event[counted], minlength=len(data.causes) + 1)
    events = [
        f"{n:,} with {roles['event']} = {v}" for v, n in zip(data.causes, counts, strict=True)
    ]
    lines = [
        f"Events: {'; '.join(events)}; {lost:,} censored. "
        f"Followed up to {roles['time']} = {data.time[counted].max():g}."
    ]
    if data.entry is not None:
        first = [f"{data.entry[data.members(arm)].min():g}" for arm in range(len(data.levels))]
        lines.append(
            f"Delayed entry by {roles['entry']}: no event is counted before a level's first entry "
            f"({', '.join(first)}). Curves are of all who could have entered, had they lasted."
        )
    notes = [f"Intervals of time: {len(data.ends)}.", *kernel_notes(recipe)]
    effect = f"{data.arm_name} on the time to {roles['event']}"
    late = " Entry was taken as independent in the same way." * (data.entry is not None)
    return Wording(
        f"Effect of {effect}",
        study_lines(data, lines),
        notes,
        question=f"How would the risk of {roles['event']} change if {compared_levels(data)}?",
        method=f"We estimated the effect of {effect}, from hazards in {len(data.ends)} intervals, "
        f"{adjustment(data)} Censoring was taken as independent of events, given those covariates "
        f"and the treatment.{late}",
    )
