"""The lines of the report that describe a study of policies."""

import numpy as np

from ...estimation import Recipe, Wording, kernel_notes, rows_line, some_names
from ._cautions import Support
from ._data import History


def wording_of(data: History, recipe: Recipe, support: Support, is_dose: bool) -> Wording:
    counted, outcome, names = data.weights > 0, data.roles["outcome"], data.treatments
    lost, lines = (
        int(np.sum(counted & data.lost)),
        [rows_line(data, "Rows" if is_dose else "People")],
    )
    if data.horizons:
        ended = counted & data.observed & ~data.rare & (data.last < data.periods - 1)
        rival = f" A competing event ended {ended.sum():,} before the last period." * (
            "competing" in data.roles
        )
        lines.append(
            f"Outcome: an event in any period, which {np.sum(counted & data.rare):,} had.{rival}"
        )
    elif data.two_values == (0, 1):
        lines.append(f"Outcome: the risk of {outcome} = {(data.events or (0, 1))[1]}.")
    if lost:
        lines.append(f"Censored or with no outcome: {lost:,}. Estimates are as if nobody had been.")
    last = support.table().xs(data.labels[-1], level="period")
    sizes = [
        f"{name} ("
        + ("" if is_dose else f"{row.followers:,.0f} followers, ")
        + f"effective size {row.effective_size:,.0f})"
        for name, row in zip(data.policies, last.itertuples(), strict=True)
    ]
    sizes[0] = "the reference " * (len(sizes) > 1) + sizes[0]
    lines.append(f"Policies{', by the last period' * (data.periods > 1)}: {', '.join(sizes)}.")
    varying = [
        c.source for c, stage in zip(data.later.columns, data.stages, strict=True) if stage % 2 == 0
    ]
    adjusted = some_names([*data.covariates.sources, *dict.fromkeys(varying)])
    if data.periods > 1:
        seen = (
            "all past periods"
            if data.memory is None
            else f"{data.memory} past period{'s' * (data.memory != 1)}"
        )
        adjusted += f". The learners see the baseline, each period and {seen}"
    lines.append(f"Adjusted for: {adjusted}.")
    span = ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
    title = f"Effect of the dose {span}" if is_dose else f"Effect of policies for {span}"
    return Wording(f"{title} on {outcome}", lines, kernel_notes(recipe))
