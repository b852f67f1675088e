"""The lines of the report that describe a study of policies."""

import numpy as np

from ...estimation import Recipe, Wording, kernel_notes, rows_line, some_names
from ...inference import DoseEffect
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
    lines.append(f"Adjusted for: {_adjusted(data)}.")
    span = ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
    title = f"Effect of the dose {span}" if is_dose else f"Effect of policies for {span}"
    policies, censored = some_names(list(map(str, data.policies))), " or of censoring" * bool(lost)
    mean = "risk of the event" if data.horizons else f"mean of {outcome}"
    done = f"had another dose of {span}" if is_dose else f"followed a policy for {span}"
    curve = ", and the natural cubic spline nearest to its curve by dose," * (
        data.pairs is not None
    )
    of_risks = bool(data.horizons) or data.two_values == (0, 1)

    def measure(estimand: object) -> str:
        if data.horizons:
            return f"the risk of the event by period {data.labels[-1]}"
        own = f"risk of {outcome} = {(data.events or (0, 1))[1]}" if of_risks else mean
        return f"the {'smoothed ' * isinstance(estimand, DoseEffect)}{own}"

    return Wording(
        f"{title} on {outcome}",
        lines,
        kernel_notes(recipe),
        of_policies=True,
        of_regressions=True,
        question=f"What would the {mean} be if everyone {done}?",
        method=f"We estimated the {mean} under each policy for {span} ({policies}){curve} by "
        f"regression{', a period at a time' * (data.periods > 1)}, assuming positivity and no "
        f"unmeasured confounding of treatment{censored}. We adjusted for {_adjusted(data)}.",
        exposure=span,
        measure=measure,
        of_risks=of_risks,
    )


def _adjusted(data: History) -> str:
    def of_period(t: int) -> list[str]:
        kept = np.flatnonzero(data.stages == 2 * t)
        return list(dict.fromkeys(data.later.columns[j].source for j in kept))

    if data.periods == 1:
        return some_names([*data.covariates.sources, *of_period(0)])
    parts = [f"{some_names(of_period(t))} before {name}" for t, name in enumerate(data.treatments)]
    parts = parts if len(parts) <= 5 else [*parts[:2], "and so on", parts[-1]]
    memory = f"Past periods that the learners see: {'all' if data.memory is None else data.memory}"
    return f"{some_names(data.covariates.sources)} at baseline; {'; '.join(parts)}. " + memory
