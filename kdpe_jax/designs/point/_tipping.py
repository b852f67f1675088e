"""How far missing outcomes would have to differ from like observed ones to change a conclusion."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...estimation import CrossFitEstimator, Estimate, pooled, wald_interval, wald_p_value
from ...inference import ATE, ArmMeans, Estimand, OddsRatio, RiskRatio, label
from ...reporting import draw_tipping, paragraphs
from ...tables import Outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = np.linspace(-1, 1, 25)
# In log odds, and in the outcome's standard deviations.
_WIDEST_ODDS = 3
_WIDEST = 2


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint:
    """What `Fit.tipping_point` returns. Print it for a summary.

    Attributes:
        table: The estimate for each pair of shifts, in the `treated` and the `control` arm.
    """

    _estimate: Estimate
    _treatment: str
    _unit: str
    _figure: Callable[[Callable[["Figure"], None]], "Figure"]
    table: pd.DataFrame

    @property
    def warnings(self) -> tuple[str, ...]:
        """The estimate's warnings, in words."""
        return self._estimate.warnings

    @property
    def points(self) -> dict[Hashable, float]:
        """For each level, the least shift in that arm alone at which an end of the interval
        crosses the null. It is NaN if none of those tried does that.
        """
        (entry,) = self._estimate._entries
        found = []
        for other in ("control", "treated"):
            ends = self.table[["low", "high"]].xs(0.0, level=other)
            shifts = ends.index.to_numpy()
            gaps = ends.to_numpy() - entry.null
            # Where an end changes sides between two shifts, its root is interpolated linearly.
            k, end = np.nonzero(gaps[:-1] * gaps[1:] < 0)
            roots = shifts[k] - gaps[k, end] * np.diff(shifts)[k] / np.diff(gaps, axis=0)[k, end]
            found.append(float(min(roots, key=abs, default=np.nan)))
        return dict(zip(entry.levels or (), found, strict=True))

    def plot(self) -> "Figure":
        """Contours of the estimate by both shifts, shaded where the interval holds the null."""
        levels = self._estimate._entries[0].levels or ()
        null = self._estimate._entries[0].null
        axes = [f"Shift of the missing under {level}, {self._unit}" for level in levels]
        name = f"{self._estimate.name}; shaded where its interval holds {null:g}"
        return self._figure(lambda figure: draw_tipping(figure, self.table, null, axes, name))

    def __repr__(self) -> str:
        return paragraphs(self._estimate, self._lines())

    def _lines(self) -> list[str]:
        null = self._estimate._entries[0].null
        shifts = self.table.index.unique(0)
        change = "exclude" if self._estimate.ci[0] <= null <= self._estimate.ci[1] else "include"
        lines = [
            "The estimate takes missing outcomes to be like those of similar people. Here their "
            f"mean is shifted, {self._unit}."
        ]
        for level, point in self.points.items():
            which = f"no shift from {shifts[0]:.3g} to {shifts[-1]:.3g}"
            which = which if np.isnan(point) else f"a shift of {point:.3g}"
            arm = f"{self._treatment} = {level}"
            lines.append(f"With {arm} alone, {which} makes the interval {change} {null:g}.")
        return lines


def shifts_for(data: Outcomes, estimand: Estimand, given: Any) -> tuple[np.ndarray, str]:
    """They include 0. Also their unit, in words."""
    name = data.roles["outcome"]
    if data.observed[data.weights > 0].all():
        raise ValueError(f"No value of {name!r} is missing, so there is no tipping point.")
    if not isinstance(estimand, ATE | RiskRatio | OddsRatio):
        raise ValueError(
            f"A tipping point is for kdpe.ATE, RiskRatio or OddsRatio, not {label(estimand)}."
        )
    if given is None:
        given = _STEPS * (_WIDEST_ODDS if data.two_values else _WIDEST * np.nanstd(data.outcome))
    shifts = np.ravel(given)
    if shifts.dtype.kind not in "iuf" or not (np.isfinite(shifts).all() and shifts.any()):
        raise ValueError(f"shifts must be numbers, not all 0; got {given!r}.")
    unit = "in log odds" if data.two_values else f"in units of {name}"
    return np.union1d(shifts, [0.0]), unit


def tipping_table(
    repeats: Sequence[CrossFitEstimator], estimand: Any, estimate: Estimate, shifts: np.ndarray
) -> pd.DataFrame:
    """Each arm's mean is estimated once for every shift, and those are then paired.

    This is a pattern-mixture model. With s the probability of an observed outcome, m its mean and
    m' that mean shifted, an arm's mean is E[s m + (1 - s) m'].
    """
    ends = repeats[0].design.data.two_values
    count = len(shifts)

    def shifted_means(density: Any) -> Array:
        arms = np.array(list(map(density.arm, estimand.arms(density))))
        means = density.outcome_mean[:, arms, None]
        seen = density.observed[:, arms, None]
        missing = means + shifts[None, None]
        if ends:
            low, high = ends
            odds = (means - low) * np.exp(shifts)[None, None]
            missing = low + (high - low) * odds / (odds + high - means)
        return jnp.tensordot(density.weights, seen * means + (1 - seen) * missing, axes=1)

    def contrast(pair: Array) -> Array:
        return type(estimand)(treated=0)(ArmMeans((0, 1), pair))

    # With flows of their own, the unshifted means would not be the estimate's.
    means, _ = pooled(repeats, shifted_means, estimate.level, extends=False)
    places = np.indices((count, count)).reshape(2, -1).T + [0, count]
    value, gradients = jax.vmap(jax.value_and_grad(contrast))(means.value.ravel()[places])
    value = np.asarray(value)
    gradients = np.asarray(gradients)
    # The delta method, on each pair's 2 by 2 covariance.
    covariances = means.covariance[places[..., None], places[:, None]]
    variances = np.einsum("ij,ijk,ik->i", gradients, covariances, gradients)
    value = np.where(estimate._log_scale & (value <= 0), np.nan, value)
    se = np.sqrt(variances)
    (entry,) = estimate._entries
    interval = wald_interval(value, se, log_scale=entry.log_scale, multiple=estimate._multiple)
    low, high = interval.clip(*entry.bounds)
    p_value = wald_p_value(
        value, se, log_scale=entry.log_scale, null=entry.null, freedom=estimate._freedom
    )
    columns = {"value": value, "se": se, "low": low, "high": high, "p_value": p_value}
    index = pd.MultiIndex.from_product([shifts, shifts], names=["treated", "control"])
    return pd.DataFrame(columns | {"converged": means.converged}, index)
