"""A process of times to an event, and its true curves."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from ...inference import Curves, Estimand, RiskDifference, RMSTDifference, mismatch
from ..kinds import SURVIVAL, Kind
from ._process import Drawer, Truth, by_label, compared
from ._rows import AbstractRowProcess, column_names, quadrature

# The hazards are held at their values in the middle of this many equal steps of time.
_STEPS = 128
# The true curves jump this many times in each.
_JUMPS = 128


class People(NamedTuple):
    """`event` is 0 for censored, and otherwise the cause, counting from 1."""

    covariates: Any
    treatment: Any
    time: Any
    event: Any

    def columns(self) -> dict[str, Any]:
        x = self.covariates
        columns = dict(zip(column_names(x.shape[1]), x.T, strict=True))
        return columns | {"a": self.treatment, "time": self.time, "event": self.event}

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(jax.device_get(self).columns())


@final
class SurvivalDGP(AbstractRowProcess):
    """A process of times to an event, written for one person with `jax.numpy`.

    The arguments that are not listed here are as in `DGP`. Each hazard is taken as constant over
    128 equal steps of time. Its tables have the columns x1, x2, ..., a, time and event.

    Args:
        hazard: Maps x, an arm (0.0, 1.0, ...) and a time to the event's hazard, or to a vector
            with each cause's.
        censoring: The same for censoring. Default: none before the `end`.
        end: The time at which follow-up stops.
        at: The time of a study's default estimands. Default: half of `end`.

    Examples:
        >>> trial = kdpe.dgps.SurvivalDGP(
        ...     covariates=lambda uniforms: uniforms,
        ...     propensity=lambda x: 0.5,
        ...     hazard=lambda x, a, t: 0.2 - 0.1 * a,
        ...     end=10,
        ... )
        >>> round(trial.truth(kdpe.MedianSurvival(0)), 2)
        3.47
    """

    covariates: Callable[[Array], Any] = eqx.field(kw_only=True)
    propensity: Callable[[Array], Any] = eqx.field(kw_only=True)
    hazard: Callable[[Array, Array, Array], Any] = eqx.field(kw_only=True)
    end: float = eqx.field(kw_only=True)
    censoring: Callable[[Array, Array, Array], Any] | None = eqx.field(default=None, kw_only=True)
    at: float | None = eqx.field(default=None, kw_only=True)
    dimension: int = eqx.field(default=1, kw_only=True)
    observe: Callable[[Array], Any] | None = eqx.field(default=None, kw_only=True)
    name: str = eqx.field(default="SurvivalDGP", kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.end, numbers.Real) and 0 < self.end < math.inf):
            raise ValueError(f"end must be a positive number; got {self.end!r}.")

    def _law(self, x: Any, arm: Array) -> Array:
        """Steps by kinds: each one's cumulative hazard over the step, censoring's first."""

        def rates(time: Array) -> Array:
            lost = 0.0 if self.censoring is None else self.censoring(x, arm, time)
            parts = lost, self.hazard(x, arm, time)
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        return jax.vmap(rates)(self.end * (jnp.arange(_STEPS) + 0.5) / _STEPS) * self.end / _STEPS

    def _rates_at(self, points: np.ndarray) -> np.ndarray:
        rates = self._rows_at(points)[2]
        if np.any(rates < 0):
            raise ValueError(f"The hazard and censoring of {self.name} must not be negative.")
        return rates

    def draw(self, key: PRNGKeyArray, n: int) -> People:
        """`n` people. Works under `jit` and `vmap`, and needs float64."""
        key, kind_key = jax.random.split(key)
        x, arm, rates, uniform = self._draw_rows(key, n)
        # By inversion, a person leaves when their total cumulative hazard reaches -log(uniform).
        total = jnp.cumsum(rates.sum(axis=2), axis=1)
        wait = -jnp.log(uniform)
        step = (total < wait[:, None]).sum(axis=1)
        # How they leave is drawn in proportion to each kind's hazard in that step.
        then = (jnp.arange(n), jnp.minimum(step, _STEPS - 1))
        kinds = jnp.cumsum(rates[then], axis=1)
        kind = (jax.random.uniform(kind_key, (n, 1)) * kinds[:, -1:] >= kinds[:, :-1]).sum(axis=1)
        time = (step + 1 - (total[then] - wait) / kinds[:, -1]) * self.end / _STEPS
        left = step < _STEPS
        return People(x, arm, time=jnp.where(left, time, self.end), event=kind * left)

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of `kdpe.fit_survival`, beside a `table`."""
        return {"treatment": "a", "time": "time", "event": "event"}

    @property
    def _kind(self) -> Kind:
        return SURVIVAL

    def _columns(self, key: PRNGKeyArray, n: int) -> dict[str, Array]:
        return self.draw(key, n).columns()

    @property
    def _drawer(self) -> Drawer:
        return self._columns

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        return self._first(n, seed, replicate).table()

    def _check(self) -> None:
        super()._check()
        with jax.enable_x64(True):
            self._rates_at(np.random.default_rng(0).random((256, self.dimension)))

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        curves = true_curves(self)
        if estimands is None:
            at = self.end / 2 if self.at is None else self.at
            causes = curves.causes if len(curves.causes) > 1 else [None]
            usual: list[Estimand] = []
            for arm in compared(curves.levels):
                usual += [RiskDifference(at=at, cause=cause, treated=arm) for cause in causes]
                usual.append(RMSTDifference(at=at, treated=arm))
            estimands = by_label(usual)
        for estimand in estimands.values():
            if reason := mismatch(estimand, over_time=True):
                raise ValueError(reason)
        return Truth.at(curves, estimands, curves.levels)


def true_curves(dgp: SurvivalDGP) -> Curves:
    """Each cause's cumulative incidence, with no censoring. Call it inside `jax.enable_x64`.

    If cause k has the cumulative hazard H_k over a step, and H is their sum, its risk in that step
    is S (1 - exp(-H)) H_k / H, where S is the survival up to the step.
    """
    dgp._check()
    points, weights = quadrature(dgp.dimension, log2_points=16)
    risks = 0
    for rows in np.array_split(np.arange(len(points)), math.gcd(len(points), 16)):
        rates = dgp._rates_at(points[rows])
        total = rates[..., 1:].sum(axis=-1, keepdims=True)
        leaving = np.exp(total - np.cumsum(total, axis=2)) * -np.expm1(-total)
        risks += np.tensordot(weights[rows], leaving * rates[..., 1:] / (total + 1e-300), axes=1)
    jumps = np.repeat(np.swapaxes(risks, 1, 2) / _JUMPS, _JUMPS, axis=2)
    arms, causes, count = jumps.shape
    end = float(dgp.end)
    times = end * (np.arange(count) + 0.5) / count
    return Curves(
        times=times,
        jumps=jumps,
        follow_up=np.full(arms, end),
        events=np.full(arms, 1e6),
        levels=tuple(range(arms)),
        causes=tuple(range(1, causes + 1)),
    )
