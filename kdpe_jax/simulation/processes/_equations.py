"""A process written as one equation a column, in pure JAX."""

import functools
import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from ...designs import longitudinal
from ...inference import (
    ATE,
    LATE,
    ComplierMean,
    DirectEffect,
    Estimand,
    IndirectEffect,
    is_built_in,
)
from ...tables import as_names
from ..kinds import (
    DOSE,
    INSTRUMENT,
    LONGITUDINAL,
    MEDIATION,
    Kind,
    as_arguments,
    kind_of,
    layout_of,
)
from . import _counterfactuals as counterfactuals
from ._process import AbstractProcess, Drawer, Truth, by_label, compared, require_repeatable
from ._rows import draw_replicates

_Equation = Callable[[dict[str, Array], Array], Any]


@final
class Equations(AbstractProcess):
    """A process of mediators, an instrument, a dose or treatments over time, in `jax.numpy`.

    True values come from running the equations again with the treatment set. So the LATE is the
    compliers' own effect, even where the instrument is not valid.

    Args:
        columns: In the order of time, each column's function of a dictionary of those before it,
            and of a uniform number for each person. It gives each person a number from their own
            row. A column that has no role is hidden from the estimators.
        name: What to call it.
        **roles: The arguments that name columns and policies in `kdpe.fit_mediation`,
            `fit_instrument`, `fit_longitudinal` (with `treatments`, for a wide table) or `fit_dose`
            (with `dose` in place of `treatment`). A policy gets a dictionary too.

    Examples:
        >>> process = kdpe.dgps.Equations(
        ...     {
        ...         "x": lambda t, u: u,
        ...         "a": lambda t, u: u < 0.3 + 0.4 * t["x"],
        ...         "m": lambda t, u: 2 * t["a"] + u,
        ...         "y": lambda t, u: t["x"] + t["a"] + 0.5 * t["m"] + u,
        ...     },
        ...     treatment="a",
        ...     mediators=["m"],
        ...     outcome="y",
        ...     covariates=["x"],
        ... )
        >>> round(process.truth(kdpe.IndirectEffect()), 3)
        1.0
    """

    def __init__(
        self, columns: Mapping[str, _Equation], *, name: str = "Equations", **roles: Any
    ) -> None:
        if not isinstance(columns, Mapping) or not all(map(callable, columns.values())):
            raise TypeError('columns must map names to functions, such as {"x": lambda t, u: u}.')
        self.columns = dict(columns)
        self.name = name
        self._given = roles
        if self._kind not in (MEDIATION, INSTRUMENT, DOSE, LONGITUDINAL):
            raise TypeError(
                "Equations needs mediators=, instrument=, dose= or treatments=. For one treatment "
                "use kdpe.dgps.DGP, and for times to an event SurvivalDGP."
            )
        covariates = "baseline" if self._kind is LONGITUDINAL else "covariates"
        if not roles.get(covariates):
            raise TypeError(
                f"Equations needs {covariates}=, since columns with no role are hidden."
            )
        counterfactuals.require_order(name, self.columns, self._stages)

    def __repr__(self) -> str:
        return f"<{self.name}: a {self._kind.name} process of {', '.join(self.columns)}>"

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of its design's fit, beside a `table`."""
        roles = as_arguments(self._given)
        if isinstance(roles.get("policies"), Mapping):
            roles["policies"] = {name: _on_tables(rule) for name, rule in roles["policies"].items()}
        return roles

    @property
    def _kind(self) -> Kind:
        return kind_of(self._given)

    @property
    def _layout(self) -> longitudinal.Layout:
        return layout_of(self.roles)

    @property
    def _stages(self) -> list[list[Hashable]]:
        if self._kind in (DOSE, LONGITUDINAL):
            return self._layout.stages
        order = "covariates", "instrument", "treatment", "mediators", "outcome"
        return [as_names(self._given[role]) for role in order if role in self._given]

    def _run(self, uniforms: Any, rules: Mapping[Hashable, Any]) -> dict[str, Array]:
        table = {}
        for (name, equation), u in zip(self.columns.items(), uniforms.T, strict=True):
            try:
                table[name] = _numbers(equation(dict(table), u), len(u))
                if (rule := rules.get(name)) is not None:
                    given = rule(dict(table), name) if callable(rule) else rule
                    table[name] = _numbers(given, len(u))
            except (jax.errors.JAXTypeError, KeyError, ValueError) as error:
                raise TypeError(
                    f"The equation of {name!r} in {self.name} failed ({type(error).__name__}). "
                    f"Write it with jax.numpy and jnp.where, from the columns {list(table)}. For "
                    "NumPy or pandas, use kdpe.dgps.Function."
                ) from error
        return table

    def _check(self) -> None:
        uniforms = np.full((2, len(self.columns)), 0.5)
        require_repeatable(self.name, lambda given: self._run(given, {}), uniforms)

    def _columns(self, key: PRNGKeyArray, n: int) -> dict[str, Array]:
        return self._run(jax.random.uniform(key, (n, len(self.columns)), minval=1e-16), {})

    @property
    def _drawer(self) -> Drawer:
        return self._columns

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        with jax.enable_x64(True):
            columns = draw_replicates(self._columns, n, np.asarray(seed), np.array([replicate]))
        drawn = pd.DataFrame({name: np.asarray(values)[0] for name, values in columns.items()})
        if broken := [name for name in self.columns if not np.isfinite(drawn[name]).all()]:
            raise ValueError(f"The equation of {broken[0]!r} in {self.name} is not always finite.")
        if self._kind in (DOSE, LONGITUDINAL):
            return counterfactuals.as_observed(drawn, self._layout)
        return drawn.reindex(columns=list(itertools.chain(*self._stages)))

    @property
    def _system(self) -> counterfactuals.System:
        return counterfactuals.System(self._run, len(self.columns))

    @functools.cached_property
    def _means(self) -> Any:
        data = self._pilot().data
        system = self._system
        counterfactuals.require_own_rows(self.name, system)
        if self._kind is MEDIATION:
            return counterfactuals.mediation_means(system, data)
        if self._kind is INSTRUMENT:
            return counterfactuals.instrument_means(system, data)
        curve = None
        if data.pairs is not None:
            curve = counterfactuals.dose_curve(system, self._given["dose"], self._given["outcome"])
        rules = dict(zip(data.policies, self._policy_rules, strict=True))
        return counterfactuals.policy_means(system, self._layout, rules, curve)

    @property
    def _policy_rules(self) -> tuple:
        data = self._pilot().data
        if self._kind not in (DOSE, LONGITUDINAL):
            return ()

        def by_period(policy: Any) -> tuple:
            rules = list(policy) if np.ndim(policy) else [policy] * data.periods
            if len(rules) == data.periods:
                return tuple(rules)
            treated = dict(zip(self._layout.treated, rules, strict=True))
            return tuple(map(treated.get, range(data.periods)))

        return tuple(by_period((self._given.get("policies") or {}).get(k)) for k in data.policies)

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        means = self._means
        data = self._pilot().data
        if self._kind in (DOSE, LONGITUDINAL):
            if estimands is None and len(data.policies) == 1:
                estimands = by_label(longitudinal.usual_estimands(data, means)[:1])
            return counterfactuals.policy_truth(means, estimands, data.two_values == (0, 1))
        if estimands is None:
            kinds = IndirectEffect, DirectEffect, ATE
            effects = [kind(treated=level) for level in compared(data.levels) for kind in kinds]
            estimands = by_label([LATE()] if self._kind is INSTRUMENT else effects)
        for name, estimand in estimands.items():
            try:
                estimand(means)
            except AttributeError as error:
                if not is_built_in(estimand):
                    raise
                raise ValueError(f"{name} is not of the {self._kind.name} design.") from error
        truth = Truth.at(means, estimands, means.levels)
        local = {k: one for k, one in estimands.items() if isinstance(one, LATE | ComplierMean)}
        if local:
            compliers = counterfactuals.complier_means(self._system, data, means)
            truth.values.update(Truth.at(compliers, local, means.levels).values)
        return truth


def _numbers(answer: Any, people: int) -> Array:
    values = jnp.broadcast_to(jnp.asarray(answer), (people,))
    return values.astype(float if jnp.issubdtype(values.dtype, jnp.floating) else int)


def _on_tables(policy: Any) -> Any:
    """As a fit calls it."""
    if isinstance(policy, list | tuple):
        return list(map(_on_tables, policy))
    return functools.partial(_on_table, policy) if callable(policy) else policy


def _on_table(rule: Callable[..., Any], history: pd.DataFrame, name: str) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(rule({k: values.to_numpy() for k, values in history.items()}, name))
