"""How strong an omitted confounder would have to be to explain an effect away."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._support import BiasWarning, OverlapWarning, WarningText
from ..estimation import CrossFitEstimator, Estimate, Ratio, Settings, pooled_estimate
from ..inference import Estimand, is_built_in, label
from ..reporting import draw_contours, paragraphs
from ..tables import NotEstimable
from ._bound import benchmark_table, has_shrunken_weights, joint_estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = Callable[[Callable[["Figure"], None]], "Figure"]
_SHRUNKEN = (
    "The treatment's learner has shrunk the weights towards 1. The bounds allow for that, but the "
    "benchmarks' strengths with the treatment do not, and may be far off. Use a treatment_learner "
    "with less regularisation, or a larger shift."
)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """What `Fit.sensitivity` returns. Print it for a summary.

    Attributes:
        benchmarks: A row for each covariate, or group, that was named: the `outcome` and
            `treatment` strengths of a confounder like it, and the `correlation` and the `change`
            in the estimate that leaving it out shows.
    """

    _estimate: Estimate
    _joint: Estimate  # As `joint_estimate` gives it.
    _notes: tuple[str, ...]
    _figure: Figures
    benchmarks: pd.DataFrame

    @property
    def _distance(self) -> Estimate:
        """Of numerator - null x denominator, and of the sum of sigma nu that bounds its bias."""
        matrix = np.array([[1, 0, -self._null, 0], [0, 1, 0, abs(self._null)]])
        value = matrix @ self._joint.value
        covariance = matrix @ self._joint.covariance @ matrix.T
        return dataclasses.replace(self._joint, value=value, covariance=covariance)

    @property
    def _null(self) -> float:
        return self._estimate._entries[0].null

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons for doubt, in words."""
        return self._estimate.warnings

    @property
    def robustness_value(self) -> float:
        """The strength, on both sides at once, at which the bound reaches the null."""
        return _equal_strength(abs(self._distance.value[0]) / self._distance.value[1])

    @property
    def robustness_value_interval(self) -> float:
        """The same for the interval about the bound. It is 0 if that already holds the null."""
        pieces = Ratio(self._distance).pieces()
        if any(low <= 0 <= high for low, high in pieces):
            return 0.0
        side = np.sign(self._distance.value[0])
        return _equal_strength(min(abs(end) for end in np.ravel(pieces) if end * side > 0))

    def bounds(self, outcome: float, treatment: float, correlation: float = 1.0) -> pd.Series:
        """The effect lies from `lower` to `upper`, or with sampling error from `low` to `high`.

        Args:
            outcome: The share of the outcome's residual variance that the confounder explains.
            treatment: The share of the true weights' mean square that is due to it. Exactly: the
                mean square of what it changes in the weights is treatment / (1 - treatment) times
                their own. Over several regressions, each strength is the most that it has in any.
            correlation: Between the errors that it leaves in the two. The worst case is 1.
        """
        if not isinstance(outcome, numbers.Real) or not 0 <= outcome <= 1:
            raise ValueError(f"outcome must lie between 0 and 1; got {outcome!r}.")
        if not isinstance(treatment, numbers.Real) or not 0 <= treatment < 1:
            raise ValueError(f"treatment must be at least 0 and below 1; got {treatment!r}.")
        if not isinstance(correlation, numbers.Real) or not abs(correlation) <= 1:
            raise ValueError(f"correlation must lie between -1 and 1; got {correlation!r}.")
        size = abs(correlation) * np.sqrt(outcome * treatment / (1 - treatment))
        ends = [*self._side(-size)[::-1], *self._side(size)]
        found = dict(zip(("low", "lower", "upper", "high"), map(float, ends), strict=True))
        return pd.Series(found | {"converged": self._estimate.converged}, name=self._estimate.name)

    def _side(self, size: Any) -> tuple[Any, Any]:
        """The bound at a signed multiple of sigma nu, and the end of its interval on that side.

        A quotient is furthest out when its numerator and its denominator are each at an end of
        their own range. If the denominator may be 0, it has no bound.
        """
        numerator, numerator_scale, denominator, denominator_scale = self._joint.value
        side = np.copysign(1, size)
        flip = np.sign(denominator)
        top = flip * numerator + size * numerator_scale
        is_bounded = abs(denominator) > np.abs(size) * denominator_scale
        shrink = size * np.sign(top)
        bottom = np.where(is_bounded, abs(denominator) - shrink * denominator_scale, 1)
        bound = top / bottom
        # The delta method, in the four entries of the joint estimate.
        gradient = np.stack(np.broadcast_arrays(flip, size, -bound * flip, bound * shrink)) / bottom
        se = np.sqrt(np.einsum("i...,ij,j...->...", gradient, self._joint.covariance, gradient))
        limit = bound + side * self._joint._multiple * se
        return np.where(is_bounded, bound, side * np.inf), np.where(
            is_bounded, limit, side * np.inf
        )

    def plot(self, *, interval: bool = False) -> "Figure":
        """Contours of the bound nearer the null, or of its `interval`'s end, by both strengths."""
        marked = self.benchmarks[["treatment", "outcome"]]
        reach = np.maximum(2.5 * self.robustness_value, 1.3 * marked.to_numpy().max(0, initial=0))
        treatment, outcome = (np.linspace(0, end, 121) for end in reach.clip(0.02, 0.95))
        size = np.sqrt(np.outer(outcome, treatment / (1 - treatment)))
        is_above = self._estimate.value > self._null
        values = self._side(-size if is_above else size)[interval]
        if self._joint.value[3]:
            # A quotient's bound runs off to infinity, which would leave no contour near the null.
            furthest = 4 * (abs(self._estimate.value - self._null) + self._estimate.se)
            values = np.ma.masked_where(np.abs(values - self._null) > furthest, values)
        side = "Lower" if is_above else "Upper"
        limit = f"{100 * self._joint.level:g}% limit" if interval else "bound"
        name = f"{side} {limit} on {self._estimate.name}"
        return self._figure(
            lambda figure: draw_contours(
                figure, treatment, outcome, values, self._null, name, marked
            )
        )

    def __repr__(self) -> str:
        return paragraphs(self._estimate, self._lines())

    def _lines(self) -> list[str]:
        lines = [
            f"To bring the estimate to {self._null:g}, an omitted confounder must account for "
            f"{self.robustness_value:.1%} of both the outcome's unexplained variance and the mean "
            "square of the inverse-probability weights. To bring the interval there, "
            f"{self.robustness_value_interval:.1%}."
        ]
        for name, (outcome, treatment, _, change) in self.benchmarks.iterrows():
            span = "unbounded"
            if treatment < 1 and np.isfinite(self.bounds(outcome, treatment)["lower"]):
                low, lower, upper, high, _ = self.bounds(outcome, treatment)
                span = (
                    f"at {lower:.4g} to {upper:.4g} ({low:.4g} to {high:.4g} with sampling error)"
                )
            lines.append(
                f"Omitting {name} moves it by {change:.3g}. A confounder as strong ({outcome:.1%} "
                f"and {treatment:.1%}) would leave it {span}."
            )
        return [*lines, *self._notes]


def _equal_strength(size: float) -> float:
    """The r at which r / sqrt(1 - r) is `size`."""
    return float(2 * size / (np.sqrt(size**2 + 4) + size))


def sensitivity(
    repeats: Sequence[CrossFitEstimator],
    settings: Settings,
    estimand: Estimand,
    *,
    benchmarks: Any,
    level: float,
    null: float | None,
    clip: float,
    figure: Figures,
) -> Sensitivity:
    """The arguments are those of `Fit.sensitivity`. Call it inside `computing()`."""
    first = repeats[0]
    parts = linear_parts(estimand, first)
    if parts is None:
        raise NotEstimable(
            f"These bounds are for a mean or a difference of means, such as the report's first "
            f"effect, not {label(estimand)}. The bias of anything else is not a sum of weighted "
            "residuals. For a ratio of risks, use e_value."
        )
    if reason := first.design.why_unbounded():
        raise NotEstimable(reason)
    estimate = pooled_estimate(repeats, estimand, level, null)
    joint, stages = joint_estimate(repeats, parts, estimate, clip)
    if np.isnan(estimate._entries[0].null):
        raise ValueError(f"{estimate.name} has no usual value to be explained away. Give a null.")
    table = benchmark_table(repeats, settings, estimand, parts, named=benchmarks, clip=clip)

    clipped = first.design.clipping(first, first.evaluate(estimand), clip)
    narrow = [WarningText(f"{t} So the bounds may be too narrow.", OverlapWarning) for t in clipped]
    if len(table) and has_shrunken_weights(first, parts[0], clip):
        narrow.append(WarningText(_SHRUNKEN, BiasWarning))
    if len(parts) == 1:
        narrow += _understated(table, scale=joint.value[1], se=estimate.se)
    estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, *narrow))
    notes = [first.design.bound_assumes]
    if stages > 1:
        notes.insert(0, f"Those strengths are the most that it has in any of {stages} regressions.")
    return Sensitivity(estimate, joint, tuple(filter(None, notes)), figure, table)


def _understated(benchmarks: pd.DataFrame, *, scale: float, se: float) -> list[str]:
    """A covariate's own strengths should bound the change that omitting it makes."""
    odds = benchmarks["treatment"] / (1 - benchmarks["treatment"])
    allowed = scale * np.sqrt(benchmarks["outcome"] * odds)
    return [
        WarningText(
            f"Omitting {name} moves the estimate by more than its strengths allow, so they came "
            "out too low by chance. Do not rely on that benchmark, or use more folds and repeats.",
            BiasWarning,
        )
        for name in benchmarks.index[benchmarks["change"].abs() > allowed + 2 * se]
    ]


def linear_parts(estimand: Estimand, repeat: CrossFitEstimator) -> Sequence[Estimand] | None:
    """The estimand if it is a sum of means, or else the two sums whose quotient it is, if any."""
    if repeat.design.is_sum(estimand, repeat):
        return [estimand]
    return estimand.quotient(repeat.view) if is_built_in(estimand) else None
