"""From a wide or a long table to a study's `History`, checked."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support import WarningText, require_count
from ...tables import (
    MOST_CELLS,
    Columns,
    Covariates,
    Levels,
    NotEstimable,
    codes_as_quantities,
    encode,
    incomplete_confounders,
    read_subjects,
    refuse_copies,
    require_within,
    stray_values,
)
from ._data import History
from ._doses import paired_doses
from ._follow_up import cells, read_follow_up
from ._frames import earliest_seen
from ._layout import Layout, Roles, listed, out_of_order, wide_layout
from ._long import LongTable
from ._policies import (
    Scene,
    Treatment,
    for_treated_periods,
    no_treatment,
    ordered_rules,
    read_period_treatment,
)
from ._schedule import Calendar

# Each period by which there is a risk has its own regressions, so a long study has only a few.
_EVERY_PERIOD = 12
_FEW_PERIODS = 4
_MOST_HISTORY = 2 * MOST_CELLS


class Request(NamedTuple):
    """The arguments of `fit_longitudinal` beside its `Roles`. `design` has the weights and such."""

    policies: Any
    design: Mapping[str, Hashable]
    calendar: Calendar = Calendar(person=None, period=None)
    memory: Any = None
    at: Any = None
    as_dose: bool = False


def read_history(table: Columns, roles: Roles, request: Request) -> tuple[Columns, History]:
    """Also the table with a row a person."""
    roles = roles.checked()
    if request.calendar.period is None or not table.rows:  # A long table may have more rows.
        table.require_rows()
    long = None
    notes = []
    warnings = []
    design = {role: name for role, name in request.design.items() if name is not None}
    if request.memory is not None:
        require_count("memory", request.memory, 0)
    if request.calendar.period is None:
        for argument in ("period_length", "max_periods"):
            if getattr(request.calendar, argument) is not None:
                raise ValueError(f"{argument} is for a long table. Give period=, or leave it out.")
        layout = wide_layout(table, roles, request.calendar.person)
        warnings += out_of_order(roles)
    else:
        long = LongTable(table, request.calendar, notes, warnings)
        table, layout = long.widened(roles, design)
    if request.as_dose and roles.baseline is None:
        layout = layout._replace(baseline=None)
    layout.require_columns(table, design)
    require_rows = long.require_rows if long else lambda *_: None
    follow = read_follow_up(table, layout, require_rows, notes=notes, warnings=warnings)
    at_risk = follow.last >= np.arange(len(layout.periods))[:, None]
    if long:
        long.require_fixed([*listed(roles.baseline), *design.values()], at_risk[layout.whole])

    treatments = []
    for period, rows in zip(layout.periods, map(np.flatnonzero, at_risk), strict=True):
        if period.treatment is None:
            treatments.append(no_treatment(len(rows)))
            continue
        with layout.naming(rows):
            column = cells(table, period.treatment, rows)
            treatments.append(read_period_treatment(column, as_dose=request.as_dose))
    first = treatments[0]
    last = layout.periods[-1]
    if first.levels:
        arms = Levels(first.values.astype(int), first.levels)
    else:
        arms = Levels(np.zeros(len(first.values), int), ("any dose",))
    outcome = last.event if layout.outcome is None else layout.outcome
    named = {"treatment": layout.periods[0].treatment, "outcome": outcome}
    if competing := [period.competing for period in layout.periods if period.competing is not None]:
        named["competing"] = competing[-1]
    with layout.naming():
        subjects = read_subjects(table, named | design, layout.baseline, arms)
    if long:
        subjects = dataclasses.replace(subjects, people_order=long.people_order)
    baseline = [name for name in table.names if str(name) in subjects.covariates.sources]
    layout = layout._replace(baseline=baseline)
    policies = for_treated_periods(request.policies, layout)
    rules = ordered_rules(policies, len(layout.treated), first.column)
    later, stages = _later_columns(
        table, layout, treatments, at_risk, request.memory, notes=notes, warnings=warnings
    )
    scenes = _scenes(table, layout, treatments, at_risk, request.memory)
    names = itertools.accumulate(
        (period.treatment for period in layout.periods),
        lambda last, own: last if own is None else own,
    )
    data = History(
        **vars(subjects),
        **follow._asdict(),
        policies=tuple(rules),
        labels=layout.labels,
        treatments=tuple(map(str, names)),
        choices=tuple(one.levels and list(one.levels) for one in treatments),
        later=later,
        stages=stages,
        memory=None if request.memory is None else int(request.memory),
        horizons=_horizons(layout, request.at),
        given=np.array(
            [_for_all(a.values, rows) for a, rows in zip(treatments, at_risk, strict=True)]
        ),
        rules=_rules(rules, scenes, treatments, layout, at_risk, warnings),
        pairs=None,
        between=layout.between,
    )
    require_followers(data)
    if data.clusters is not None:
        data.require_units()
    notes += codes_as_quantities(data.covariates, data.later.without(data.treatments))
    return table, data.annotated(notes, [*warnings, *_screened(data, layout), *_incomplete(data)])


def read_doses(
    table: Columns,
    roles: Roles,
    policies: Any,
    design: Mapping[str, Hashable],
    *,
    curve: bool,
    seed: int,
) -> tuple[Columns, History]:
    """One period, in which the policy "observed" changes nothing."""
    policies = {} if policies is None else policies
    if isinstance(policies, Mapping):
        if policies.get("observed") is not None:
            raise ValueError(
                'The policy "observed" is the doses as they were. Give yours another name.'
            )
        policies = {"observed": None, **policies}
    table, data = read_history(table, roles, Request(policies, design, as_dose=True))
    if not curve:
        return table, data
    doses = data.given[0]
    pairs = paired_doses(doses, data.weights, data.ranks(doses), np.random.default_rng(seed))
    return table, dataclasses.replace(data, pairs=pairs)


def _for_all(values: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """A row for everyone, where those who have left repeat the first who has not."""
    return values[np.where(at_risk, np.cumsum(at_risk) - 1, 0)]


def _later_columns(
    table: Columns,
    layout: Layout,
    treatments: list[Treatment],
    at_risk: np.ndarray,
    memory: int | None,
    *,
    notes: list[str],
    warnings: list[str],
) -> tuple[Covariates, np.ndarray]:
    parts = []
    columns = []
    stages = []
    held = 0
    for t, period in enumerate(layout.periods):
        rows = np.flatnonzero(at_risk[t])
        with layout.naming(rows):
            given = {str(name): cells(table, name, rows) for name in period.covariates}
            covariates = encode(given, len(rows), notes=notes, warnings=warnings)
        warnings += (layout.named(text, rows) for text in stray_values(covariates, {}))
        own = {} if period.treatment is None else {str(period.treatment): treatments[t].column}
        treatment = encode(own, len(rows), notes=[], warnings=[])
        # Each period's learners hold a copy of what they see.
        seen = np.sum(np.array(stages) >= 2 * earliest_seen(t, memory, layout.between))
        held += table.rows * int(len(layout.baseline or ()) + seen + len(covariates.columns))
        remedy = "Lower memory, use fewer periods or covariates, or analyse a random sample."
        require_within(held, _MOST_HISTORY, "or more cells in the periods' histories", remedy)
        for stage, part in enumerate((covariates, treatment), start=2 * t):
            parts.append(_for_all(part.values, at_risk[t]))
            columns += part.columns
            stages += [stage] * len(part.columns)
    return Covariates(np.hstack(parts), tuple(columns)), np.array(stages)


def _scenes(
    table: Columns,
    layout: Layout,
    treatments: list[Treatment],
    at_risk: np.ndarray,
    memory: int | None,
) -> Iterator[Scene]:
    """One for each period that has a treatment."""
    index = pd.RangeIndex(table.rows) if table.index is None else table.index
    history = pd.DataFrame({name: table[name] for name in layout.baseline or ()}, range(table.rows))
    past: list[list[Hashable]] = []
    for t, period in enumerate(layout.periods):
        rows = np.flatnonzero(at_risk[t])
        now = {name: cells(table, name, rows) for name in period.covariates}
        if period.treatment is not None:
            now[period.treatment] = treatments[t].column
        added = pd.DataFrame(now, range(len(rows))).set_axis(rows)
        history = pd.concat([history.loc[rows], added], axis=1)
        hidden = past[: earliest_seen(t, memory, layout.between)]
        past.append(list(now))
        if period.treatment is None:
            continue
        aliases = {
            k: v for k, v in (layout.aliases[t] if layout.aliases else {}).items() if v in now
        }
        plain = history[list(aliases.values())].set_axis(list(aliases), axis=1)
        shown = pd.concat([history, plain], axis=1).set_axis(index[rows])
        names = [period.treatment, *(k for k, v in aliases.items() if v == period.treatment)]
        ahead = [name for p in layout.periods[t:] for name in (*p.covariates, *p[1:])]
        future = {layout.outcome, *ahead} - {None, *now}
        yield Scene(
            history=shown,
            names=names,
            treatment=treatments[t],
            future=future,
            forgotten=[name for old in hidden for name in old],
        )


def _rules(
    rules: dict[Hashable, list[Any]],
    scenes: Iterable[Scene],
    treatments: list[Treatment],
    layout: Layout,
    at_risk: np.ndarray,
    warnings: list[str],
) -> np.ndarray:
    """Periods by policies by people by the level received: the treatment that each is given."""
    levels = max(len(treatment.levels) if treatment.levels else 1 for treatment in treatments)
    shape = (len(treatments), len(rules), at_risk.shape[1], levels)
    remedy = "Fit fewer policies at a time."
    require_within(
        int(np.prod(shape)), MOST_CELLS, "policies by people, periods and levels", remedy
    )
    assigned = np.zeros(shape)
    for turn, (t, scene) in enumerate(zip(layout.treated, scenes, strict=True)):
        for k, (name, rule) in enumerate(rules.items()):
            with layout.naming(np.flatnonzero(at_risk[t])):
                table = scene.assigned(name, rule[turn], warnings)
            assigned[t, k, :, : table.shape[1]] = _for_all(table, at_risk[t])
    return assigned


def _horizons(layout: Layout, at: Any) -> tuple[int, ...]:
    whole = layout.whole
    if layout.outcome is not None:
        if at is not None:
            raise ValueError("at picks the periods of a risk, so it needs event=. Leave it out.")
        return ()
    if at is None:
        shown = len(whole) if len(whole) <= _EVERY_PERIOD else _FEW_PERIODS
        return tuple(whole[len(whole) * k // shown - 1] for k in range(1, shown + 1))
    labels = [layout.labels[t] for t in whole]
    if unknown := [label for label in listed(at) if label not in labels]:
        raise ValueError(f"at has {unknown[0]!r}, but the periods are {labels}.")
    return tuple(sorted({*map(layout.labels.index, listed(at)), whole[-1]}))


def _incomplete(data: History) -> list[str]:
    """Of the first treatment, if any, whose confounders have many gaps."""
    if not any(column.kind == "missing" for column in data.covariates.columns + data.later.columns):
        return []
    for t in data.treated:
        rows = np.flatnonzero(data.at_risk(t))
        exposure = data.given[t, rows]
        history = data.history(t, rows)
        found = incomplete_confounders(history, exposure, data.treatments[t], data.weights[rows])
        if texts := list(found):
            return texts
    return []


def _screened(data: History, layout: Layout) -> Iterator[str]:
    """Refuse a covariate that gives away the outcome or the first treatment."""
    _refuse_early_covariates(data)
    first = data.baseline
    levels = data.treatment if data.choices[0] else None
    refuse_copies(first, levels, {"treatment": data.given[0], "outcome": data.outcome}, data.roles)
    if not data.horizons:
        rows = np.flatnonzero(data.observed)
        whole = dataclasses.replace(data, memory=None).history(data.periods - 1, rows)
        refuse_copies(whole, None, {"outcome": data.outcome[rows]}, data.roles)
    others = {f"The outcome {data.roles['outcome']!r}": data.outcome}
    for t, name in enumerate(data.treatments):
        if not data.choices[t]:
            others[f"The treatment {name!r}"] = np.where(data.at_risk(t), data.given[t], np.nan)
    return (WarningText(layout.named(text)) for text in stray_values(data.covariates, others))


def _refuse_early_covariates(data: History) -> None:
    """One that is blank for all who leave, and few others, would give away who does."""
    columns = [*data.covariates.columns, *data.later.columns]
    periods = np.append(np.zeros(len(data.covariates.columns), int), data.stages // 2)
    for column, t in zip(columns, periods, strict=True):
        if column.kind != "missing":
            continue
        known = data.covariates if column.source in data.covariates.sources else data.later
        blank = known.missing(column.source)[data.at_risk(t)]
        last = data.last[data.at_risk(t)]
        end = min(last[~blank].min(initial=data.periods), data.periods - 1)
        gone = last < end
        # Were blanks unrelated to leaving, this is the probability that all who left have one.
        p_value = blank.mean() ** gone.sum()
        if gone.any() and p_value < 1e-9:
            raise ValueError(
                f"Covariate {column.source!r} comes before the treatment of period "
                f"{data.labels[t]}, but is blank for everyone who left before period "
                f"{data.labels[end]}, so it gives away who does. If it was measured later, move it "
                "to that period of time_varying. Otherwise fill in their values."
            )


def require_followers(data: History, where: str = "") -> None:
    """In each period someone has followed each policy for as long as the learners look back."""
    counted = data.weights > 0
    for policy, name in enumerate(data.policies):
        run = np.zeros(data.rows, int)
        for t in range(data.periods):
            run = (run + 1) * data.agrees(t, policy)
            if not np.any(counted & data.seen(t) & (run > t - data.earliest(t))):
                start = data.treatments[data.earliest(t)]
                through = f"from {start!r} through" if start != data.treatments[t] else "in"
                more = "" if through == "in" else ", fewer periods, or a lower memory"
                raise NotEstimable(
                    f"Nobody{where} follows policy {name!r} {through} {data.treatments[t]!r} and "
                    "stays in the study, so the data say nothing of it. Choose a policy nearer to "
                    f"what people received{more}."
                )
