"""The lines of the report that describe a study of policies."""

import re

import numpy as np

from ...estimation import Recipe, Wording, kernel_notes, rows_line, some_names
from ...inference import DoseEffect
from ._data import History
from ._warnings import Support


def wording_of(data: History, recipe: Recipe, support: Support, is_dose: bool) -> Wording:
    outcome = data.roles["outcome"]
    names = list(dict.fromkeys(data.treatments))
    lost = int(np.sum((data.weights > 0) & data.lost))
    policies = [f'"{name}" {_gives(data, k)}' for k, name in enumerate(data.policies)]

    lines = [rows_line(data, "Rows" if is_dose else "People"), *_outcome_lines(data)]
    if lost:
        lines.append(f"Censored or with no outcome: {lost:,}. Estimates are as if nobody had been.")
    if is_dose:
        lines.append(_doses(data))
    if len(policies) > 1 or not is_dose:
        lines.append(_policies_line(data, support, policies, is_dose=is_dose))
    lines.append(f"Adjusted for: {_adjusted(data)}.")

    span = ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
    if len(stems := {re.sub(r" in period [\d.]+", "", name) for name in names}) == 1:
        (span,) = stems  # A long table's one column, under its label.
    title = f"Effect of the dose {span}" if is_dose else f"Effect of policies for {span}"
    mean = "risk of the event" if data.horizons else f"mean of {outcome}"
    done = f"had another dose of {span}" if is_dose else f"followed a policy for {span}"
    curve = ""
    if data.pairs is not None:
        curve = ", and the natural cubic spline nearest to its curve by dose,"
    sequential = ", a period at a time" if data.periods > 1 else ""
    censored = " or of censoring" if lost else ""
    of_risks = bool(data.horizons) or data.two_values == (0, 1)

    def measure(estimand: object) -> str:
        if data.horizons:
            return f"the risk of the event by period {data.labels[-1]}"
        own = f"risk of {outcome} = {(data.events or (0, 1))[1]}" if of_risks else mean
        return f"the smoothed {own}" if isinstance(estimand, DoseEffect) else f"the {own}"

    return Wording(
        title=f"{title} on {'the event' if data.horizons else outcome}",
        study=lines,
        notes=kernel_notes(recipe),
        of_policies=True,
        of_regressions=True,
        question=f"What would the {mean} be if everyone {done}?",
        method=f"We estimated the {mean} under each policy for {span} ({'; '.join(policies)})"
        f"{curve} by regression{sequential}, assuming positivity and no unmeasured confounding "
        f"of treatment{censored}. We adjusted for {_adjusted(data)}.",
        imputed=any(data.later.missing(name).any() for name in data.later.sources),
        exposure=span,
        measure=measure,
        of_risks=of_risks,
    )


def _outcome_lines(data: History) -> list[str]:
    """A numeric outcome has no line."""
    counted = data.weights > 0
    outcome = data.roles["outcome"]
    if data.horizons:
        count = np.sum(counted & data.rare)
        line = f"Outcome: an event in any period up to {outcome}, which {count:,} had."
        if "competing" in data.roles:
            ended = counted & data.observed & ~data.rare & (data.last < data.periods - 1)
            line += f" A competing event ended {ended.sum():,} before the last period."
        return [line]
    if data.two_values == (0, 1):
        event = (data.events or (0, 1))[1]
        count = np.sum(counted & data.rare)
        return [f"Outcome: the risk of {outcome} = {event}, which {count:,} had."]
    return []


def _policies_line(data: History, support: Support, policies: list[str], *, is_dose: bool) -> str:
    last = support.table().xs(data.labels[-1], level="period")
    entries = []
    for k, (policy, row) in enumerate(zip(policies, last.itertuples(), strict=True)):
        reference = "the reference; " if k == 0 and len(policies) > 1 else ""
        followers = "" if is_dose else f"{row.followers:,.0f} followers to the end, "
        entries.append(f"{policy} ({reference}{followers}effective size {row.effective_size:,.0f})")
    return f"Policies: {'; '.join(entries)}."


def _adjusted(data: History) -> str:
    def of_period(t: int) -> list[str]:
        kept = np.flatnonzero(data.stages == 2 * t)
        return list(dict.fromkeys(data.later.columns[j].source for j in kept))

    if data.periods == 1:
        return some_names([*data.covariates.sources, *of_period(0)])
    parts = [
        f"{some_names(of_period(t))} before {name}"
        if t in data.treated
        else f"{some_names(of_period(t))} in period {data.labels[t]}"
        for t, name in enumerate(data.treatments)
        if t not in (data.between or ())
    ]
    parts = parts if len(parts) <= 5 else [*parts[:2], "and so on", parts[-1]]
    past = "all earlier periods" if data.memory is None else f"the past {data.memory} period(s)"
    return f"{some_names(data.covariates.sources)} at baseline; {'; '.join(parts)}; and {past}"


def _doses(data: History) -> str:
    lower, median, upper = np.quantile(data.given[0, data.weights > 0], [0.25, 0.5, 0.75])
    return f"Doses received: the quartiles are {lower:.4g}, {median:.4g} and {upper:.4g}."


def _gives(data: History, policy: int) -> str:
    """What a policy does, as far as its answers show."""

    def in_period(t: int) -> str:
        rows = data.at_risk(t) & (data.weights > 0)
        levels = data.choices[t]
        given = data.assigned(t, policy)[0, rows]
        if data.is_natural(t, policy):
            return "what was received"
        if np.ptp(given) == 0:
            return str(levels[int(given[0])]) if levels else f"{given[0]:g}"
        if levels:
            return "a level by its rule"
        shifts = given - data.given[t, rows]
        mean = np.average(shifts, weights=data.weights[rows])
        varies = "" if np.allclose(shifts, mean) else " on average"
        return f"{abs(mean):.3g} {'more' if mean > 0 else 'less'}{varies}"

    periods = [in_period(t) for t in data.treated]
    return "gives " + (periods[0] if len(set(periods)) == 1 else f"in turn {some_names(periods)}")
