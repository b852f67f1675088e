"""A process of treatments over time, and its policies' true means."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ...designs.longitudinal import Layout, Roles, ordered_rules, wide_layout
from ...inference import Estimand, PolicyMeans
from ...tables import Columns
from ..kinds import LONGITUDINAL, Kind
from ._counterfactuals import System, as_observed, policy_means, policy_truth, require_order
from ._process import AbstractProcess, Truth

_Column = Callable[[pd.DataFrame, np.ndarray], Any]


@final
@dataclass(frozen=True, kw_only=True, eq=False)
class LongitudinalDGP(AbstractProcess):
    """A process of treatments over time, written for a whole table with NumPy or pandas.

    The arguments that are not listed here are as in `kdpe.fit_longitudinal`, for a wide table. It
    draws on the host. To draw on the device too, write `Equations`.

    Args:
        columns: In the order of time, each column's function of the table so far and of a uniform
            number for each person. One that has no role is hidden from the estimators.
        name: What to call it.

    Examples:
        >>> trial = kdpe.dgps.LongitudinalDGP(
        ...     columns={"A": lambda table, u: u < 0.5, "Y": lambda table, u: table["A"] + u},
        ...     treatments=["A"],
        ...     outcome="Y",
        ...     policies={"all": 1, "none": 0},
        ... )
        >>> round(trial.truth(kdpe.ArmMean("all")), 3)
        1.5
    """

    columns: Mapping[str, _Column]
    treatments: Sequence[str]
    policies: Mapping[Any, Any]
    outcome: str | Sequence[str] | None = None
    event: Sequence[str] | None = None
    baseline: Sequence[str] | None = None
    time_varying: Sequence[Any] | None = None
    censored: Sequence[str | None] | None = None
    competing: Sequence[str | None] | None = None
    name: str = "LongitudinalDGP"

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments for `kdpe.fit_longitudinal`, beside a `table`."""
        given = {role: getattr(self, role, None) for role in (*Roles._fields, "policies")}
        return {role: value for role, value in given.items() if value is not None}

    @property
    def _roles(self) -> Roles:
        return Roles(*(getattr(self, role, None) for role in Roles._fields)).checked()

    @functools.cached_property
    def _layout(self) -> Layout:
        blank = Columns(dict.fromkeys(self.columns, ()))
        layout = wide_layout(blank, self._roles, person=None)
        layout.require_columns(blank, others={})
        require_order(self.name, self.columns, layout.stages)
        return layout

    def _drawn(self, uniforms: np.ndarray, rules: Mapping[Hashable, Any]) -> pd.DataFrame:
        """`rules` are by treatment."""
        people = pd.RangeIndex(len(uniforms))
        table = {}
        for (name, function), u in zip(self.columns.items(), uniforms.T, strict=True):
            table[name] = _values(function(pd.DataFrame(table, people, copy=False), u), len(u))
            rule = rules.get(name)
            if callable(rule):
                table[name] = _values(rule(pd.DataFrame(table), name), len(u))
            elif rule is not None:
                table[name] = _values(rule, len(u))
        return pd.DataFrame(table, copy=False)

    @property
    def _kind(self) -> Kind:
        return LONGITUDINAL

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        uniforms = np.random.default_rng([seed, replicate, 1]).random((n, len(self.columns)))
        return as_observed(self._drawn(uniforms.clip(1e-16), rules={}), self._layout)

    @functools.cached_property
    def _means(self) -> PolicyMeans:
        periods = self._layout.periods
        first = pd.Series(self.table(1000)[periods[0].treatment])
        rules = ordered_rules(self.policies, len(periods), first)
        return policy_means(System(self._drawn, len(self.columns)), self._layout, rules)

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        outcome = self._layout.outcome
        is_binary = outcome is not None and self.table(1000)[outcome].dropna().isin([0, 1]).all()
        return policy_truth(self._means, estimands, bool(is_binary))


def _values(answer: Any, people: int) -> np.ndarray:
    values = np.broadcast_to(np.asarray(answer), people)
    return values.astype(int if values.dtype == bool else values.dtype)


def TwoStage(*, overlap: bool = False) -> LongitudinalDGP:
    """Two treatments and a binary outcome, from Cho et al.'s KDPE paper.

    As they wrote it, the second treatment has no noise, so about half of the people cannot follow
    each policy. With `overlap` it is drawn from its probability, which leaves the truth as it is.

    Examples:
        >>> round(kdpe.dgps.TwoStage().truth(kdpe.ATE()), 3)
        -0.108
    """

    def second(t: pd.DataFrame, u: np.ndarray) -> Any:
        probability = expit(-3 + 0.5 * t["W"] + 0.4 * t["L1"])
        return u < probability if overlap else probability >= 0.3

    return LongitudinalDGP(
        columns={
            "W": lambda t, u: 8 * u,
            "A0": lambda t, u: u < 0.5,
            "L1": lambda t, u: 3 + t["A0"] - 0.75 * t["W"] + ndtri(u) > 0,
            "A1": second,
            "Y": lambda t, u: (
                t["W"] - 3.5 - 0.3 * t["A0"] - 0.5 * (t["L1"] + t["A1"]) + ndtri(u) >= 0
            ),
        },
        treatments=["A0", "A1"],
        outcome="Y",
        baseline=["W"],
        time_varying=[[], ["L1"]],
        policies={"always": 1, "never": 0},
        name="TwoStage with overlap" if overlap else "TwoStage",
    )
