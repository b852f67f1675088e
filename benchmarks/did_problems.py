"""Panels and cross-sections with known effects. The defaults were chosen on only some of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import kdpe_jax as kdpe


class Law(NamedTuple):
    """Of n units. `log_odds` are by cohort, never first, and the rest by period, numbered from 1.

    An effect is `effect` times 1 plus half the time since adoption.
    """

    x: np.ndarray
    log_odds: np.ndarray
    cohorts: list[int]
    trends: np.ndarray
    effect: Any = 0.0
    cohort_level: Any = 1.0
    noise: Any = 1.0


class Problem(NamedTuple):
    law: Callable[[np.random.Generator, int], Law]
    n: int
    is_panel: bool = True
    comparison: str = "never"


def _sant_anna_zhao(process: int) -> Callable[[np.random.Generator, int], Law]:
    """Section 4 of Sant'Anna and Zhao (2020). Only Kang and Schafer's transformations are seen."""

    def law(rng: np.random.Generator, n: int) -> Law:
        x = rng.normal(size=(n, 4))
        z = np.column_stack(
            [
                np.exp(x[:, 0] / 2),
                10 + x[:, 1] / (1 + np.exp(x[:, 0])),
                (0.6 + x[:, 0] * x[:, 2] / 25) ** 3,
                (20 + x[:, 1] + x[:, 3]) ** 2,
            ]
        )
        z = (z - [1.1331, 10, 0.2189, 402]) / [0.6039, 0.5416, 0.0445, 56.64]
        level = 210 + (z if process < 3 else x) @ [27.4, 13.7, 13.7, 13.7]
        index = 0.75 * (z if process % 2 else x) @ [-1, 0.5, -0.25, -0.1]
        return Law(z, np.outer(index, [0, 1]), [2], np.outer(level, [1, 2]), cohort_level=level)

    return law


def recession(rng: np.random.Generator, n: int) -> Law:
    """A shock in the third period hits small, exposed places, which also adopt early."""
    size = rng.lognormal(0, 0.7, n)
    exposure = rng.beta(2, 3, n)
    others = rng.normal(size=(n, 4))
    hit = 4 * exposure / (1 + size) + (others[:, 0] > 0.5)
    trends = np.outer(hit, [0, 0, -2, -3, -2, -0.5]) + np.outer(np.log(size), np.arange(6) / 2)
    log_odds = np.outer(hit - 1.1 + 0.3 * others[:, 1], [0, 1.4, 1.0, 0.5]) + [0.8, 0, 0, 0]
    return Law(np.column_stack([size, exposure, others]), log_odds, [3, 4, 6], trends, 1 + exposure)


def careers(rng: np.random.Generator, n: int) -> Law:
    """Earnings bend with age, more so with schooling. Everyone's noise grows with schooling."""
    age = rng.uniform(20, 60, n)
    school = rng.integers(0, 4, n)
    urban = rng.random(n) < 0.4
    ages = age[:, None] + 2 * np.arange(5)
    trends = (4 + 3 * school[:, None]) * np.tanh((ages - 25) / 8) + np.outer(
        urban, np.arange(5) / 3
    )
    index = 1.5 * np.exp(-(((age - 26) / 8) ** 2)) + 0.3 * school - 0.5 * urban - 0.8
    x = np.column_stack([age, school, urban, rng.normal(size=(n, 2))])
    log_odds = np.outer(index, [0, 1.2, 1, 0.8])
    return Law(x, log_odds, [2, 4, 5], trends, 0.5 + 0.2 * school, noise=0.6 + 0.2 * school)


def trainees(rng: np.random.Generator, n: int) -> Law:
    """Few are treated, and they are much unlike the rest."""
    x = np.column_stack([rng.exponential(size=n), rng.normal(size=(n, 3)), rng.random(n) < 0.2])
    index = -2 - 1.8 * x[:, 0] + 2 * x[:, 4] + 0.6 * x[:, 1] + 0.4 * np.abs(x[:, 2])
    change = 2.5 * np.exp(-2 * x[:, 0]) + 0.5 * x[:, 1] + 0.5 * np.abs(x[:, 2]) - x[:, 4] * x[:, 3]
    return Law(x, np.outer(index, [0, 1]), [2], np.outer(change, [0, 1]), 1.0)


def regions(rng: np.random.Generator, n: int) -> Law:
    """A slow drift, which no one period shows well."""
    x = rng.normal(size=(n, 8))
    drift = 0.35 * (np.abs(x[:, 0]) + x[:, 1] * (x[:, 2] > 0) + 0.5 * x[:, 3])
    index = 0.7 * np.abs(x[:, 0]) + 0.6 * x[:, 1] * (x[:, 2] > 0) + 0.3 * x[:, 3] - 0.6
    log_odds = np.outer(index, [0, 1.3, 1, 0.7]) + [0.5, 0, 0, 0]
    return Law(x, log_odds, [2, 4, 6], np.outer(drift, np.arange(7)), 1 + 0.3 * x[:, 0])


def ripples(rng: np.random.Generator, n: int) -> Law:
    """Strong smooth trends, with poor overlap."""
    x = rng.uniform(-2, 2, (n, 3))
    first = 3 * np.sin(1.5 * x[:, 0]) + x[:, 1] ** 2
    second = 2 * np.exp(x[:, 2] / 2) * x[:, 0]
    trends = np.outer(first, [0, 1, 3, 4]) + np.outer(second, [0, 1, 0, 2])
    log_odds = np.outer(0.9 * x[:, 0] + 0.5 * x[:, 1] ** 2 - 0.8, [0, 1.4, 0.8])
    return Law(x, log_odds, [3, 4], trends, 1.0)


BUILT_IN = "StaggeredAdoption"
_SET_ASIDE = {
    **{f"SZ{k}": Problem(_sant_anna_zhao(k), 1000) for k in range(1, 5)},
    **{f"SZ{k}, sections": Problem(_sant_anna_zhao(k), 1000, is_panel=False) for k in (1, 4)},
    "recession": Problem(recession, 1000),
    "careers": Problem(careers, 1000, comparison="not yet"),
}
_CHOSEN_ON = {
    "trainees": Problem(trainees, 2000),
    "regions": Problem(regions, 800),
    "ripples": Problem(ripples, 600, comparison="not yet"),
    "ripples, sections": Problem(ripples, 2400, is_panel=False),
}
PROBLEMS = _SET_ASIDE | _CHOSEN_ON
GROUPS = {"set-aside": [*_SET_ASIDE, BUILT_IN], "chosen-on": list(_CHOSEN_ON)}
ROLES = {"period": "period", "first_treated": "first", "outcome": "y"}


class Drawn(NamedTuple):
    """A table, the arguments of its fit, and the true ATT and effects by event time from 0."""

    table: pd.DataFrame
    roles: dict[str, Any]
    overall: float
    by_event: np.ndarray


def _effects(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Units by cohorts by periods, and the event times as cohorts by periods."""
    events = np.arange(1, law.trends.shape[1] + 1) - np.array([np.inf, *law.cohorts])[:, None]
    growth = np.where(events >= 0, 1 + np.maximum(events, 0) / 2, 0)
    return np.broadcast_to(law.effect, len(law.x))[:, None, None] * growth, events


def table_of(law: Law, rng: np.random.Generator, is_panel: bool = True) -> pd.DataFrame:
    n, periods = law.trends.shape
    cohort = np.argmax(law.log_odds + rng.gumbel(size=law.log_odds.shape), axis=1)
    level = cohort * law.cohort_level + rng.normal(size=n)
    noise = np.reshape(law.noise, (-1, 1)) * rng.normal(size=(n, periods))
    y = level[:, None] + law.trends + _effects(law)[0][np.arange(n), cohort] + noise
    units = np.arange(n).repeat(periods) if is_panel else np.arange(n)
    period = np.tile(np.arange(periods), n) if is_panel else rng.integers(periods, size=n)
    first = np.array([0, *law.cohorts])[cohort]
    columns = {"unit": units, "period": period + 1, "first": first[units], "y": y[units, period]}
    return pd.DataFrame(columns | {f"x{j + 1}": x[units] for j, x in enumerate(law.x.T)})


def draw(name: str, replicate: int) -> Drawn:
    if name == BUILT_IN:
        process = kdpe.dgps.StaggeredAdoption()
        by_event = np.array([process.truth(kdpe.AdoptionEffect(event=e)) for e in range(3)])
        table = process.table(1000, replicate=replicate)
        return Drawn(table, process.roles, process.truth(kdpe.ATT()), by_event)
    problem = PROBLEMS[name]
    rng = np.random.default_rng([31, list(PROBLEMS).index(name), replicate])
    table = table_of(problem.law(rng, problem.n), rng, problem.is_panel)
    roles = ROLES | {"covariates": list(table.filter(regex="^x")), "comparison": problem.comparison}
    if problem.is_panel:
        roles["unit"] = "unit"

    everyone = problem.law(np.random.default_rng(0), 100_000)
    effects, events = _effects(everyone)
    shares = softmax(everyone.log_odds, axis=1)[..., None] * np.ones(events.shape)
    totals = (shares * effects).sum(axis=0)
    masses = shares.sum(axis=0)
    groups = [events >= 0, *(events == e for e in range(int(events.max()) + 1))]
    overall, *by_event = (totals[cells].sum() / masses[cells].sum() for cells in groups)
    return Drawn(table, roles, overall, np.array(by_event))
