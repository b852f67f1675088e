"""What the report says of this design."""

from typing import Any

import numpy as np

from ..._support import days_in_words
from ...estimation import Recipe, Wording, adjustment, compared_levels, kernel_notes, study_lines
from ._data import SurvivalData


def survival_wording(data: SurvivalData, recipe: Recipe) -> Wording:
    counted = data.weights > 0
    roles = data.roles
    lost, *counts = np.bincount(data.event[counted], minlength=len(data.causes) + 1)
    events = [
        f"{n:,} with {roles['event']} = {v}" for v, n in zip(data.causes, counts, strict=True)
    ]
    lines = [
        f"Events: {'; '.join(events)}; {lost:,} censored. "
        f"Followed up to {_when(data, data.time[counted].max())}."
    ]
    if data.entry is not None:
        first = [f"{data.entry[data.members(arm)].min():g}" for arm in range(len(data.levels))]
        lines.append(
            f"Delayed entry by {roles['entry']}: no event is counted before a level's first entry "
            f"({', '.join(first)}). Curves are of all who could have entered, had they lasted."
        )

    def measure(estimand: Any) -> str:
        cause = data.causes[0] if estimand.cause is None else estimand.cause
        return f"the risk of {roles['event']} = {cause} by {_when(data, estimand.at)}"

    effect = f"{data.arm_name} on the time to an event ({roles['event']})"
    late = "" if data.entry is None else " Entry was taken as independent in the same way."
    return Wording(
        title=f"Effect of {effect}",
        study=study_lines(data, lines),
        notes=kernel_notes(recipe),
        question=f"How would the risks over time change if {compared_levels(data)}?",
        method=f"We estimated the effect of {effect}, from hazards in {len(data.ends)} intervals, "
        f"{adjustment(data)} Censoring was taken as independent of events, given those covariates "
        f"and the treatment.{late}",
        exposure=data.arm_name,
        measure=measure,
        of_risks=True,
        has_causes=len(data.causes) > 1,
        when=lambda time: _when(data, time),
        grid=f"; {len(data.ends)} intervals of time",
    )


def _when(data: SurvivalData, time: float) -> str:
    if not data.in_days and (unit := data.own_labels.unit(data.roles["time"])):
        return f"{time:g} {unit}"
    return days_in_words(time) if data.in_days else f"{data.roles['time']} = {time:g}"
