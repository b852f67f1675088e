"""A replicate as plain arrays, and those as its design's data inside a compiled study.

A design's learners, plan and model are written for NumPy or JAX alike. So a compiled study runs the
code of a fit, on a *stand-in* for the table: the pilot's data with the replicate's arrays in it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import array_module, evenly
from ..designs import instrument, longitudinal, mediation, survival
from ..tables import Covariates, NotEstimable, Subjects
from .kinds import layout_of
from .processes import Pilot

Arrays = dict[str, Any]
# The designs' fields that have an entry a subject, and on which axis.
_OF_ALL = "covariates", "treatment", "outcome"
_OF_SOME = "time", "event", "mediators", "setting", "received", "later", "last", "lost"
_AXES = dict.fromkeys([*_OF_ALL, *_OF_SOME], 0) | {"given": 1, "rules": 2}
_LABELS = "levels", "choices", "causes", "controlled", "policies"
_RARE = 0.01


def arrays_of(data: Subjects, pilot: Subjects) -> Arrays:
    """Those of a table that was read on the host."""
    if isinstance(data, survival.SurvivalData) and isinstance(pilot, survival.SurvivalData):
        data = _with_causes(data, pilot.causes)
    for name in _LABELS:
        if (own := getattr(data, name, None)) != (usual := getattr(pilot, name, None)):
            raise NotEstimable(f"Its {name} are {own}, where the study's are {usual}.")
    for name in ("two_values", "is_complete", "forced"):
        if (usual := getattr(pilot, name, None)) and usual != getattr(data, name):
            raise NotEstimable("It has a value or a gap that the study's pilot sample did not.")
    fields = {name: value for name, value in vars(data).items() if name in _AXES}
    return {
        name: _aligned(value, getattr(pilot, name)) if isinstance(value, Covariates) else value
        for name, value in fields.items()
    }


def _with_causes(data: survival.SurvivalData, causes: tuple) -> survival.SurvivalData:
    """A sample need not show every cause."""
    if not set(data.causes) <= set(causes):
        return data
    codes = np.array([0, *(1 + causes.index(cause) for cause in data.causes)])
    return dataclasses.replace(data, event=codes[data.event], causes=causes)


def _aligned(own: Covariates, usual: Covariates) -> np.ndarray:
    """In the pilot's columns. A level that is too rare for the pilot has no indicator."""
    if unknown := [name for name in own.sources if name not in usual.sources]:
        raise ValueError(f"It has a covariate {unknown[0]!r}, which the study's pilot lacks.")
    by_name = dict(zip((column.name for column in own.columns), own.values.T, strict=True))
    known = {column.name for column in usual.columns}
    new = [j for j, column in enumerate(own.columns) if column.name not in known]
    if own.values[:, new].any(axis=1).sum() > max(2, _RARE * len(own.values)):
        raise ValueError(
            f"It has {own.columns[new[0]].name!r}, which the study's pilot lacks. Give each "
            "covariate the same labels in every sample."
        )
    values = np.zeros((len(own.values), len(usual.columns)))
    for j, column in enumerate(usual.columns):
        values[:, j] = by_name.get(column.name, 0)
    return values


def padded(arrays: Arrays, n: Any, rows: int) -> Arrays:
    """The first `n` rows, and then copies of the first, which move no least or greatest value."""
    xp = array_module(arrays, n)
    chosen = xp.where(np.arange(rows) < n, np.arange(rows), 0)
    return {name: xp.take(one, chosen, axis=_AXES.get(name, 0)) for name, one in arrays.items()}


def arrays_from(columns: Mapping[Any, Array], pilot: Pilot, rules: tuple) -> Arrays:
    """What the design would read from these drawn columns. `rules` are by policy and period."""
    data = pilot.data
    arrays = {"covariates": _encoded(columns, data.covariates)}
    if isinstance(data, longitudinal.History):
        return arrays | _histories(columns, pilot, rules)
    arrays["treatment"] = _positions(columns[data.arm_name], data.levels)
    if isinstance(data, survival.SurvivalData):
        event = _positions(columns[data.roles["event"]], (0, *data.causes))
        return arrays | {"time": columns[data.roles["time"]], "event": event}
    arrays["outcome"] = 1.0 * columns[data.roles["outcome"]]
    if isinstance(data, instrument.Offers):
        arrays["received"] = _positions(columns[data.roles["treatment"]], data.choices)
    if isinstance(data, mediation.Pathway):
        arrays["mediators"] = mediators = _encoded(columns, data.mediators)
        is_set = (mediators[:, None] == data.set_values[None]).all(axis=-1)
        arrays["setting"] = is_set @ np.arange(1, len(data.controlled) + 1) - 1
    return arrays


def _encoded(columns: Mapping[Any, Array], like: Covariates) -> Array:
    return jnp.stack([1.0 * columns[column.source] for column in like.columns], axis=1)


def _positions(values: Any, levels: Any) -> Array:
    return jnp.abs(jnp.asarray(values)[..., None] - np.array(levels, float)).argmin(axis=-1)


def _histories(columns: Mapping[Any, Array], pilot: Pilot, rules: tuple) -> Arrays:
    data = pilot.data
    layout = layout_of(pilot.roles)
    people = len(columns[data.treatments[0]])
    at_risk = jnp.ones(people, bool)
    last = jnp.zeros(people, int)
    lost = ~at_risk
    outcome = jnp.zeros(people)
    history = {name: columns[name] for name in data.covariates.sources}
    given = []
    assigned = []
    for t, period in enumerate(layout.periods):
        history |= {name: columns[name] for name in period.covariates}
        levels = data.choices[t]
        given.append(jnp.zeros(people))
        assigned.append(jnp.zeros((len(rules), people, data.rules.shape[-1])))
        if period.treatment is not None:
            history[period.treatment] = received = columns[period.treatment]
            given[t] += _positions(received, levels) if levels else received
            own = jnp.stack([_assigned(one[t], history, period.treatment, levels) for one in rules])
            assigned[t] = assigned[t].at[..., : own.shape[-1]].set(own)

        # As in a table, censoring comes first, and then a competing event.
        last = jnp.where(at_risk, t, last)
        if period.flag is not None:
            lost |= at_risk & (columns[period.flag] == 1)
        at_risk &= ~lost
        if period.competing is not None:
            at_risk &= columns[period.competing] != 1
        if period.event is not None:
            outcome += at_risk & (columns[period.event] == 1)
            at_risk &= columns[period.event] != 1
    outcome = outcome if layout.outcome is None else columns[layout.outcome]
    return {
        "treatment": given[0].astype(int) * bool(data.choices[0]),
        "later": _encoded(columns, data.later),
        "last": last,
        "lost": lost,
        "outcome": jnp.where(lost, jnp.nan, outcome),
        "given": jnp.stack(given),
        "rules": jnp.stack(assigned),
    }


def _assigned(
    rule: Callable[..., Any] | float | None, history: dict, name: Any, levels: list | None
) -> Array:
    """People by the levels that they might have received, or by 1 for a dose."""
    received = history[name]

    def under(natural: Array) -> Array:
        answer = rule(history | {name: natural}, name) if callable(rule) else rule
        answer = jnp.broadcast_to(natural if answer is None else jnp.asarray(answer), natural.shape)
        return 1.0 * (_positions(answer, levels) if levels else answer)

    naturals = [jnp.full_like(received, level) for level in levels] if levels else [received]
    return jnp.stack(list(map(under, naturals)), axis=1)


def stand_in(pilot: Subjects, arrays: Arrays, n: Array) -> Subjects:
    """The data of a replicate whose first `n` rows count, and whose `structure` is the pilot's."""
    rows = len(arrays["treatment"])
    fields: dict[str, Any] = vars(pilot) | {"weights": 1.0 * (jnp.arange(rows) < n)}
    for name, values in padded(arrays, n, rows).items():
        like = fields[name]
        fields[name] = Covariates(values, like.columns) if isinstance(like, Covariates) else values
    known = {name: getattr(pilot, name) for name in pilot.structure} | {"count": n}
    data = type(type(pilot).__name__, (type(pilot),), known)(**fields)

    # Each sample has its own grid of times, and its own doses to read a curve at.
    if isinstance(data, survival.SurvivalData):
        return dataclasses.replace(data, cuts=survival.choose_cuts(data, len(data.cuts) + 1))
    if isinstance(data, longitudinal.History) and data.pairs is not None:
        places = evenly(rows * longitudinal.strata_for(rows)).reshape(rows, -1).T
        pairs = longitudinal.doses_at(places, data.given[0], data.weights)
        return dataclasses.replace(data, pairs=pairs)
    return data


def smooth_columns(pilot: Subjects) -> set[str]:
    """The names of those that have more than two values."""
    parts = [value for value in vars(pilot).values() if isinstance(value, Covariates)]
    named = [pair for part in parts for pair in zip(part.columns, part.values.T, strict=True)]
    return {column.name for column, values in named if len(np.unique(values)) > 2}
