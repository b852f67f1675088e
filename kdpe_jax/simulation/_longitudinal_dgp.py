"""A process of treatments over time, and its policies' true means."""

import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, final

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

from .._support import require_count, require_unforked
from ..designs.longitudinal import Layout, Roles, ordered_rules, wide_layout
from ..inference import Estimand, PolicyMeans
from ..tables import Columns

_Column = Callable[[pd.DataFrame, np.ndarray], Any]
# The truth is a mean over this many blocks of so many Sobol points.
_BLOCKS = 8
_POINTS = 2**16


@final
@dataclass(frozen=True, kw_only=True, eq=False)
class LongitudinalDGP:
    """A process of treatments over time, written for a whole table with NumPy or pandas.

    The arguments that are not listed here are as in `kdpe.fit_longitudinal`, for a wide table.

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
        places = {name: k for k, names in enumerate(layout.stages) for name in names}
        order = [places[name] for name in self.columns if name in places]
        if order != sorted(order):
            raise ValueError(
                f"The columns of {self.name} must be in the order of time: {list(places)}."
            )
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

    def table(self, n: int, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """One replicate of `simulate`, wide. Cells after an event or censoring are blank."""
        require_count("n", n, least=1)
        require_count("seed", seed, least=0)
        require_count("replicate", replicate, least=0)
        uniforms = np.random.default_rng([seed, replicate, 1]).random((n, len(self.columns)))
        drawn = self._drawn(uniforms.clip(1e-16), rules={})
        gone = np.zeros(n, bool)
        table = {}
        ending = {name for p in self._layout.periods for name in (p.flag, p.competing, p.event)}
        for name in itertools.chain(*self._layout.stages):
            table[name] = drawn[name].mask(gone)
            if name in ending:
                gone = gone | (drawn[name] == 1).to_numpy()
        return pd.DataFrame(table)

    def truth(self, estimand: Estimand) -> float:
        """The true value, from about half a million Sobol points."""
        require_unforked()
        with jax.enable_x64(True):
            return float(estimand(self._means))

    @functools.cached_property
    def _means(self) -> PolicyMeans:
        """The g-formula by quasi-Monte Carlo: draw people under each policy, and average."""
        layout = self._layout
        sobol = qmc.Sobol(len(self.columns), bits=40, rng=0)
        treatments = [period.treatment for period in layout.periods]
        rules = ordered_rules(
            self.policies, len(treatments), pd.Series(self.table(1000)[treatments[0]])
        )
        means = np.zeros((len(rules), len(treatments) if layout.outcome is None else 1))
        for _ in range(_BLOCKS):
            uniforms = sobol.random(_POINTS).clip(1e-16)
            for mean, rule in zip(means, rules.values(), strict=True):
                drawn = self._drawn(uniforms, dict(zip(treatments, rule, strict=True)))
                mean += _outcomes(drawn, layout) / _BLOCKS
        periods = layout.labels if layout.outcome is None else ()
        return PolicyMeans(
            tuple(rules), means, dose=None, periods=periods, competing=self.competing is not None
        )


def _values(answer: Any, people: int) -> np.ndarray:
    values = np.broadcast_to(np.asarray(answer), people)
    return values.astype(int if values.dtype == bool else values.dtype)


def _outcomes(table: pd.DataFrame, layout: Layout) -> np.ndarray:
    """The mean outcome, or the risk by each period."""
    if layout.outcome is not None:
        return np.mean(table[[layout.outcome]].to_numpy(float), axis=0)
    free = np.ones(len(table), bool)
    shares = []
    for period in layout.periods:
        if period.competing is not None:
            free &= table[period.competing].to_numpy() != 1
        happened = free & (table[period.event].to_numpy() == 1)
        shares.append(happened.mean())
        free &= ~happened
    return np.cumsum(shares)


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
