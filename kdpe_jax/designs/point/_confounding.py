"""Bounds on the bias from an omitted confounder (Chernozhukov, Cinelli, Newey, Sharma, Syrgkanis).

For a mean effect, bias^2 = correlation^2 outcome treatment / (1 - treatment) sigma^2 nu^2, where
sigma^2 is the residuals' mean square and nu^2 that of the inverse-probability weights.
"""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support import OverlapWarning, WarningText, printable
from ...estimation import Estimate, Ratio, Settings, clipping, covariance_of, pool
from ...inference import ATC, ATE, ATT, ArmMean, Estimand, label
from ...nuisance import Predictions
from ...reporting import draw_contours, paragraphs
from ...tables import Covariates, Outcomes, as_names
from ._repeat import PointRepeat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRENGTHS = "outcome", "treatment", "correlation", "change"


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """What `Fit.sensitivity` returns. Print it for a summary.

    Attributes:
        benchmarks: A row for each covariate, or group, that was named: the `outcome` and
            `treatment` strengths of a confounder like it, and the `correlation` and the `change`
            in the estimate that leaving it out shows.
    """

    _estimate: Estimate
    _joint: Estimate  # Of the estimate's distance from the null, and of sigma nu.
    _figure: Callable[[Callable[["Figure"], None]], "Figure"]
    benchmarks: pd.DataFrame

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
        return _equal_strength(abs(self._joint.value[0]) / self._joint.value[1])

    @property
    def robustness_value_interval(self) -> float:
        """The same for the interval about the bound. It is 0 if that already holds the null."""
        pieces = Ratio(self._joint).pieces()
        if any(low <= 0 <= high for low, high in pieces):
            return 0.0
        side = np.sign(self._joint.value[0])
        return _equal_strength(min(abs(end) for end in np.ravel(pieces) if end * side > 0))

    def bounds(self, outcome: float, treatment: float, correlation: float = 1.0) -> pd.Series:
        """The effect lies from `lower` to `upper`, or with sampling error from `low` to `high`.

        Args:
            outcome: The share of the outcome's residual variance that the confounder explains.
            treatment: The share of the true weights' mean square that is due to it.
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
        """The bound at a signed multiple of sigma nu, and the end of its interval on that side."""
        (distance, scale) = self._joint.value
        ((a, b), (_, c)) = self._joint.covariance
        bound = self._null + distance + size * scale
        se = np.sqrt(a + 2 * size * b + size**2 * c)
        return bound, bound + np.copysign(self._joint._multiple * se, size)

    def plot(self, *, interval: bool = False) -> "Figure":
        """Contours of the bound nearer the null, or of its `interval`'s end, by both strengths."""
        marked = self.benchmarks[["treatment", "outcome"]]
        reach = np.maximum(2.5 * self.robustness_value, 1.3 * marked.to_numpy().max(0, initial=0))
        treatment, outcome = (np.linspace(0, end, 121) for end in reach.clip(0.02, 0.95))
        size = np.sqrt(np.outer(outcome, treatment / (1 - treatment)))
        values = self._side(np.copysign(size, -self._joint.value[0]))[interval]
        side = "Lower" if self._joint.value[0] > 0 else "Upper"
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
            if treatment < 1:
                low, lower, upper, high, _ = self.bounds(outcome, treatment)
                span = (
                    f"at {lower:.4g} to {upper:.4g} ({low:.4g} to {high:.4g} with sampling error)"
                )
            lines.append(
                f"Omitting {name} moves it by {change:.3g}. A confounder as strong ({outcome:.1%} "
                f"and {treatment:.1%}) would leave it {span}."
            )
        return lines


def _equal_strength(size: float) -> float:
    """The r at which r / sqrt(1 - r) is `size`."""
    return float(2 * size / (np.sqrt(size**2 + 4) + size))


class _Parts(NamedTuple):
    """sigma^2 and nu^2, each subject's part of their errors, and the estimate by AIPW."""

    squares: np.ndarray
    contributions: np.ndarray
    aipw: float


def _parts(repeat: PointRepeat, given: Predictions, estimand: Any, clip: float) -> _Parts:
    data = repeat.data
    seen = repeat.seen
    masses = data.weights / data.weights.sum()
    received = np.eye(len(data.levels))[data.treatment]
    if isinstance(estimand, ArmMean):
        arms = [seen.arm(estimand.level)]
        signs = np.ones(1)
    else:
        arms = list(map(seen.arm, estimand.arms(seen)))
        signs = np.array([1, -1])
    propensity = given["propensity"].clip(clip)
    # Whether each subject is of the population, and their chance of it, over its share.
    member = probability = np.ones(data.rows)
    if isinstance(estimand, ATT | ATC):
        arm = arms[isinstance(estimand, ATC)]
        member, probability = (
            v[:, arm] / (masses @ received[:, arm]) for v in (received, propensity)
        )
    reach = propensity * np.maximum(given.arrays.get("observed", 1), clip)
    by_arm = signs * probability[:, None] / reach[:, arms]
    weights = data.observed * (by_arm * received[:, arms]).sum(axis=1)
    residuals = np.nan_to_num(data.outcome - (given["outcome"] * received).sum(axis=1))
    # The first form of nu^2 has no first-order error from the weights, but falls by their squared
    # error, which would make a poor learner look robust. So it is kept at least halfway from its
    # least possible value to the one that the learned chances imply.
    implied = member * (by_arm @ signs)
    least = np.sum(1 / (masses @ reach[:, arms]))
    forms = 2 * implied - weights**2, (implied + least) / 2
    terms = np.array([residuals**2, max(forms, key=lambda form: masses @ form)])
    squares = terms @ masses
    errors = terms - squares[:, None] - np.outer([0, 2 * squares[1]], member - 1)
    effect = member * (given["outcome"][:, arms] @ signs) + weights * residuals
    return _Parts(squares, masses * errors, float(masses @ effect))


def require_mean_effect(estimand: Estimand) -> None:
    if not isinstance(estimand, ATE | ATT | ATC | ArmMean):
        raise ValueError(
            f"These bounds are for kdpe.ATE, ATT, ATC or ArmMean, not {label(estimand)}. For a "
            "ratio, use e_value."
        )


def joint_estimate(
    repeats: Sequence[PointRepeat], estimand: Estimand, estimate: Estimate, clip: float
) -> Estimate:
    """Of the estimand's distance from its null, and of sigma nu."""
    if np.isnan(null := estimate._entries[0].null):
        raise ValueError(f"{estimate.name} has no usual value to be explained away. Give a null.")
    values = []
    within = []
    for repeat in repeats:
        found = repeat.evaluate(estimand)
        parts = _parts(repeat, repeat.predictions, estimand, clip)
        scale = np.sqrt(parts.squares.prod())
        terms = np.vstack([found.contributions, scale / 2 / parts.squares @ parts.contributions])
        within.append(covariance_of(terms, np.pad(found.allowance, ((0, 1), (0, 0))), repeat.data))
        values.append([float(found.value) - null, scale])
    value, covariance = pool(np.array(values), within)
    return dataclasses.replace(estimate, value=value, covariance=covariance)


def clip_warnings(repeat: PointRepeat, estimand: Any, clip: float) -> list[str]:
    given = repeat.predictions
    seen = repeat.seen
    levels = [estimand.level] if isinstance(estimand, ArmMean) else estimand.arms(seen)
    least = np.minimum(given["propensity"], given.arrays.get("observed", 1))
    low = least[:, list(map(seen.arm, levels))].min(axis=1) < clip
    texts = clipping(low, clip, repeat.data)
    return [
        WarningText(f"{text} So the bounds may be too narrow.", OverlapWarning) for text in texts
    ]


def benchmark_table(
    repeats: Sequence[PointRepeat], settings: Settings, estimand: Estimand, named: Any, clip: float
) -> pd.DataFrame:
    """The learners are trained again without each, on the same folds."""
    data = repeats[0].data
    learners = settings.learners
    rows = {}
    groups = [] if named is None else [as_names(group) for group in as_names(named)]
    if groups and (learners is None or not learners.can_refit or settings.subgroup):
        raise ValueError(
            "benchmarks needs to train the learners again, which a subgroup cannot, nor a fit that "
            "was given its predictions or loaded without its learners. Fit those rows again."
        )
    for group, short in [(group, _without(data, group)) for group in groups]:
        assert learners is not None
        rng = np.random.default_rng(settings.seed)
        found = []
        for k, repeat in enumerate(repeats):
            both = repeat.predictions, learners.predict(short, rng, repeat=k)
            whole, part = (_parts(repeat, given, estimand, clip) for given in both)
            gains = np.maximum((part.squares - whole.squares) * [1, -1], 0)
            found.append([*gains, whole.squares[0], part.squares[1], part.aipw - whole.aipw])
        outcome, treatment, sigma, nu, change = np.mean(found, axis=0)
        correlation = np.clip(change / (np.sqrt(outcome * treatment) or np.nan), -1, 1)
        strengths = min(outcome / sigma, 1), min(treatment / nu, 1), correlation, change
        rows[printable(" + ".join(map(str, group)))] = strengths
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)), pd.Index(_STRENGTHS), float)
    return table.rename_axis("covariate")


def _without(data: Outcomes, names: list[Hashable]) -> Outcomes:
    columns = data.covariates.columns
    unwanted = data.covariates.named(names, "benchmarks")
    kept = [j for j, column in enumerate(columns) if column.source not in unwanted]
    covariates = Covariates(data.covariates.values[:, kept], tuple(columns[j] for j in kept))
    return dataclasses.replace(data, covariates=covariates)
