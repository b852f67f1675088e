"""True values under equations in the order of time: run them again with some columns set.

Each is a mean over Sobol's points, which stand in for the uniform numbers.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..._defaults import Defaults
from ...designs.longitudinal import Layout, knots_of, not_of_policies
from ...inference import (
    ATE,
    ArmMean,
    DoseCurve,
    Estimand,
    InstrumentMeans,
    MediationMeans,
    OddsRatio,
    PolicyMeans,
    RiskDifference,
    RiskRatio,
    dose_basis,
    gram_inverse,
)
from ._process import Truth, by_label, compared

_BLOCKS = 8
_POINTS = 2**16


class System(NamedTuple):
    """`run` takes a uniform number for each person and each of the `columns`, and some
    of their rules: values, or functions as in a policy. It returns every column.
    """

    run: Callable[[np.ndarray, Mapping[Hashable, Any]], Any]
    columns: int

    def blocks(self, spare: int = 0) -> Iterator[np.ndarray]:
        sobol = qmc.Sobol(self.columns + spare, bits=40, rng=0)
        return (sobol.random(_POINTS).clip(1e-16) for _ in range(_BLOCKS))

    def mean(self, function: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Of a function of a block of uniform numbers."""
        return np.mean([function(uniforms) for uniforms in self.blocks()], axis=0)


def _numbers(table: Any, name: Hashable) -> np.ndarray:
    return np.asarray(table[name], float)


def policy_means(
    system: System,
    layout: Layout,
    rules: Mapping[Hashable, Any],
    dose: DoseCurve | None = None,
) -> PolicyMeans:
    """The g-formula: draw people under each policy and with no censoring, and average."""
    treatments = [period.treatment for period in layout.periods]
    uncensored = {period.flag: 0 for period in layout.periods}
    settings = [uncensored | dict(zip(treatments, rule, strict=True)) for rule in rules.values()]
    return PolicyMeans(
        tuple(rules),
        system.mean(lambda u: [_outcomes(system.run(u, one), layout) for one in settings]),
        dose=dose,
        periods=layout.labels if layout.outcome is None else (),
        competing=any(period.competing is not None for period in layout.periods),
    )


def _outcomes(table: Any, layout: Layout) -> np.ndarray:
    """The mean outcome, or the risk by each period."""
    if layout.outcome is not None:
        return np.mean(_numbers(table, layout.outcome), keepdims=True)
    free = np.True_
    shares = []
    for period in layout.periods:
        if period.competing is not None:
            free = free & (_numbers(table, period.competing) != 1)
        happened = free & (_numbers(table, period.event) == 1)
        shares.append(happened.mean())
        free = free & ~happened
    return np.cumsum(shares)


def policy_truth(
    means: PolicyMeans, estimands: dict[str, Estimand] | None, is_binary: bool
) -> Truth:
    """By default, each policy is compared with the reference at the end."""
    if estimands is None:
        kinds: list[Any] = [ATE, RiskRatio, OddsRatio] if is_binary else [ATE]
        at = {"at": means.periods[-1]} if means.periods else {}
        kinds = [RiskDifference] if at else kinds
        contrasts = [kind(treated=name, **at) for name in compared(means.levels) for kind in kinds]
        estimands = by_label(contrasts or [ArmMean(*means.levels)])
    for estimand in estimands.values():
        if reason := not_of_policies(estimand):
            raise ValueError(reason)
    return Truth.at(means, estimands, means.levels)


def dose_curve(system: System, dose: Hashable, outcome: Hashable) -> DoseCurve:
    """The least squares of Y(d) on the basis, where d follows the doses' law whoever gets it."""
    doses = np.sort(np.concatenate([_numbers(system.run(u, {}), dose) for u in system.blocks()]))
    knots = knots_of(doses, Defaults())
    gram = 0
    moments = 0
    for uniforms in system.blocks(spare=1):
        given = doses[(uniforms[:, -1] * len(doses)).astype(int)]
        outcomes = _numbers(system.run(uniforms[:, :-1], {dose: given}), outcome)
        basis = dose_basis(given, knots)
        gram += basis.T @ basis / len(doses)
        moments += outcomes @ basis / len(doses)
    return DoseCurve(gram_inverse(gram) @ moments, np.asarray(gram), knots, span=doses[[0, -1]])


def mediation_means(system: System, data: Any) -> MediationMeans:
    """E[Y(a, M(b))] for each pair of levels, and E[Y(a, m)] for each controlled value."""
    treatment = data.roles["treatment"]
    mediators = data.mediators.sources

    def means(uniforms: np.ndarray) -> list[list[float]]:
        worlds = [system.run(uniforms, {treatment: level}) for level in data.levels]
        settings = [{name: world[name] for name in mediators} for world in worlds]
        settings += [dict(zip(mediators, value, strict=True)) for value in data.controlled]
        tables = [
            [system.run(uniforms, {treatment: level} | setting) for setting in settings]
            for level in data.levels
        ]
        return [[_numbers(one, data.roles["outcome"]).mean() for one in row] for row in tables]

    return MediationMeans(data.levels, system.mean(means), data.controlled)


def instrument_means(system: System, data: Any) -> InstrumentMeans:
    """Under each level of the instrument: the means of A, Y and A Y."""

    def means(uniforms: np.ndarray, level: Hashable) -> list[float]:
        table = system.run(uniforms, {data.roles["instrument"]: level})
        took = _numbers(table, data.roles["treatment"]) == data.choices[1]
        outcome = _numbers(table, data.roles["outcome"])
        return [took.mean(), outcome.mean(), (took * outcome).mean()]

    by_level = system.mean(lambda u: [means(u, level) for level in data.levels])
    return InstrumentMeans(data.choices, by_level, 0.0, data.levels)


def complier_means(system: System, data: Any, seen: InstrumentMeans) -> InstrumentMeans:
    """As `instrument_means`, were it valid: with no defiers, and no other path to the outcome."""
    instrument, treatment, outcome = map(data.roles.get, ("instrument", "treatment", "outcome"))
    order = np.argsort(seen.means[:, 0])

    def means(uniforms: np.ndarray) -> list[list[float]]:
        offers = [system.run(uniforms, {instrument: data.levels[k]}) for k in order]
        without, offered = (_numbers(table, treatment) == data.choices[1] for table in offers)
        complies = offered & ~without
        worlds = [system.run(uniforms, {treatment: choice}) for choice in data.choices]
        untreated, treated = (np.mean(complies * _numbers(table, outcome)) for table in worlds)
        return [[0, untreated, 0], [complies.mean(), treated, treated]]

    return InstrumentMeans(data.choices, system.mean(means)[order], 0.0, data.levels)


def as_observed(drawn: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The columns that have roles, with the cells after an event or censoring blank."""
    gone = np.zeros(len(drawn), bool)
    table = {}
    ending = {name for p in layout.periods for name in (p.flag, p.competing, p.event)}
    for name in itertools.chain(*layout.stages):
        table[name] = drawn[name].mask(gone)
        if name in ending:
            gone = gone | (drawn[name] == 1).to_numpy()
    return pd.DataFrame(table)


def require_order(name: str, columns: Mapping[str, Any], stages: list[list[Hashable]]) -> None:
    """The `stages` are groups of columns that follow one another in time."""
    places = {column: k for k, names in enumerate(stages) for column in names}
    if unknown := [column for column in places if column not in columns]:
        raise ValueError(f"{name} has no column {unknown[0]!r}. Its columns are {list(columns)}.")
    order = [places[column] for column in columns if column in places]
    if order != sorted(order):
        raise ValueError(f"The columns of {name} must be in the order of time: {list(places)}.")


def require_own_rows(name: str, system: System) -> None:
    """Nobody's values depend on the others', or the truth would depend on the sample's size."""
    uniforms = next(system.blocks())
    half = len(uniforms) // 2
    first = system.run(uniforms, {})
    second = system.run(np.vstack([uniforms[:half], uniforms[half:] / 2]), {})
    for column in first:
        if not np.allclose(_numbers(first, column)[:half], _numbers(second, column)[:half]):
            raise ValueError(
                f"The equation of {column!r} in {name} reads other people's rows, as a mean or a "
                "rank does. Use a constant in its place, or kdpe.dgps.Function."
            )
