"""The bound on the bias from an omitted confounder U, and its sampling error.

For one regression it is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long story
short", 2022). Here is the same argument for a sequence of them.

Let e_t be the residual of regression t as we fit it, without U, and a_t its Riesz representer. Let
A_t be the representer that the true probabilities, given U too, would give. AIPW with the true
weights is unbiased whatever its regressions are. With ours, it says that

    truth - our estimand = sum_t E[A_t e_t] = sum_t E[(A_t - a_t) d_t],

since E[a_t e_t] = 0. Here d_t is the mean of e_t given U and the regression's own columns. By
Cauchy and Schwarz, with sigma_t^2 = E[e_t^2] and nu_t^2 = E[a_t^2],

    |bias| <= correlation x sqrt(outcome x treatment / (1 - treatment)) x sum_t sigma_t nu_t,

if in each regression E[d_t^2] <= outcome x sigma_t^2, and E[(A_t - a_t)^2] <= nu_t^2 x treatment
/ (1 - treatment). A time to an event is one regression, of the outcome that would have been seen
with no censoring, as long as U does not affect who is censored.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import printable
from ..estimation import (
    CrossFitEstimator,
    Estimate,
    Settings,
    answers,
    by_imputation,
    covariance_of,
    evaluations,
    pool,
)
from ..inference import Estimand, Flows
from ..problems import AbstractModel
from ..tables import NotEstimable, as_names

_STRENGTHS = "outcome", "treatment", "correlation", "change"


class Squares(NamedTuple):
    """sigma^2 and nu^2, as stages by those two. `influence` has a last axis of subjects."""

    value: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(
        cls,
        repeat: CrossFitEstimator,
        model: AbstractModel,
        estimand: Estimand,
        *,
        flows: Flows | None = None,
    ) -> "Squares":
        weights = np.asarray(model.weights)
        stages = repeat.design.stages(model, estimand, repeat, flows)
        value = np.zeros((len(stages), 2))
        influence = np.zeros((len(stages), 2, len(weights)))
        for t, stage in enumerate(stages):
            terms = np.array([stage.residual_squares, stage.riesz_squares])
            value[t] = terms @ weights
            influence[t] = terms - value[t, :, None]
            # nu^2 divides by the square of the population's share, which is estimated too.
            influence[t, 1] -= 2 * value[t, 1] * (stage.membership - 1)
        return cls(value, (weights * influence)[..., : repeat.data.rows])

    def scale(self) -> tuple[float, np.ndarray]:
        """The sum of sigma nu over the stages, and each subject's part of its error."""
        products = np.sqrt(self.value.prod(axis=1))
        gradient = products[:, None] / 2 / np.where(self.value > 0, self.value, 1)
        return float(products.sum()), np.tensordot(gradient, self.influence, axes=2)


def joint_estimate(
    repeats: Sequence[CrossFitEstimator], parts: Sequence[Estimand], like: Estimate, clip: float
) -> tuple[Estimate, int]:
    """Of a numerator, its sum of sigma nu, a denominator, and its own. Also the most stages.

    With only one of the `parts`, the denominator is 1 and has no bias.
    """
    data = repeats[0].data
    by_part = [evaluations(repeats, part) for part in parts]
    values = []
    within = []
    stages = 0
    for k, repeat in enumerate(repeats):
        model = repeat.design.model(clip=clip)
        value = np.array([0.0, 0.0, 1.0, 0.0])
        influence = np.zeros((4, data.rows))
        assigned = np.zeros((4, data.rows))
        independent = np.zeros((4, by_part[0][k].terms.independent.shape[1]))
        for row, part, found in zip((0, 2), parts, by_part, strict=False):
            value[row] = found[k].value
            influence[row] = found[k].terms.influence[0]
            assigned[row] = repeat.assigned(part, found[k].terms)[0]
            independent[row] = found[k].terms.independent[0]
            squares = Squares.of(repeat, model, part, flows=repeat.flows)
            value[row + 1], influence[row + 1] = squares.scale()
            stages = max(stages, len(squares.value))
        values.append(value)
        within.append(covariance_of(influence, independent, repeat.data, assigned=assigned))
    value, covariance, *_ = pool(repeats, np.array(values), within)
    if not value[1] > 0:
        raise NotEstimable(
            f"{like.name} divides by no learned probability, or leaves no residual, so no omitted "
            "confounder can bias it. Ask for an effect instead."
        )
    return dataclasses.replace(like, value=value, covariance=covariance), stages


def has_shrunken_weights(repeat: CrossFitEstimator, estimand: Estimand, clip: float) -> bool:
    """Whether some learned weights have under half the mean square that the flows' own have."""
    model = repeat.design.model(clip=clip)
    learned = Squares.of(repeat, model, estimand).value[:, 1]
    checked = Squares.of(repeat, model, estimand, flows=repeat.flows).value[:, 1]
    return bool(np.any(learned < checked / 2))


def benchmark_table(
    repeats: Sequence[CrossFitEstimator],
    settings: Settings,
    estimand: Estimand,
    parts: Sequence[Estimand],
    *,
    named: Any,
    clip: float,
) -> pd.DataFrame:
    """The strengths of covariates that were measured. The learners are trained again without each
    one, on the same folds. Over several regressions, a strength is the largest.
    """
    groups = [] if named is None else [as_names(group) for group in as_names(named)]
    learners = settings.learners
    if groups and (learners is None or not learners.can_refit or settings.subgroup):
        raise ValueError(
            "benchmarks needs to train the learners again, which a subgroup cannot, nor a fit that "
            "was given its predictions or loaded without its learners. Fit those rows again."
        )

    def described(repeat: CrossFitEstimator, **options: Any) -> tuple[np.ndarray, float]:
        model = repeat.design.model(clip=clip, **options)
        squares = np.vstack([Squares.of(repeat, model, part).value for part in parts])
        return squares, answers("aipw", estimand, [repeat.design], [model], clip=clip)[0].value

    for group in groups:
        repeats[0].data.without(group, "benchmarks")  # A wrong name is refused before any work.
    long = [described(repeat) for repeat in repeats] if groups else []
    rows: dict[Hashable, list[float]] = {}
    for group in groups:
        assert learners is not None
        short = []
        for own in by_imputation(repeats):
            data = own[0].data.without(group, "benchmarks")
            rng = np.random.default_rng(settings.seed)
            for k, repeat in enumerate(own):
                short.append(described(repeat, predictions=learners.predict(data, rng, repeat=k)))
        rows[printable(" + ".join(map(str, group)))] = _strengths(long, short, len(parts) == 1)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)), pd.Index(_STRENGTHS), float)
    return table.rename_axis("covariate")


def _strengths(
    long: list[tuple[np.ndarray, float]], short: list[tuple[np.ndarray, float]], is_linear: bool
) -> list[float]:
    """From each repeat's squares and estimate, with the covariates and without them."""
    long_squares, long_values = map(np.array, zip(*long, strict=True))
    short_squares, short_values = map(np.array, zip(*short, strict=True))
    # Leaving a covariate out raises sigma^2 and lowers nu^2.
    gains = np.maximum((short_squares - long_squares) * [1, -1], 0).mean(axis=0)
    outcome = np.max(gains[:, 0] / long_squares[..., 0].mean(axis=0).clip(1e-300))
    treatment = np.max(gains[:, 1] / short_squares[..., 1].mean(axis=0).clip(1e-300))
    change = np.mean(short_values - long_values)
    largest = np.sqrt(gains.prod(axis=1)).sum()
    correlation = np.clip(change / largest, -1, 1) if largest and is_linear else np.nan
    return list(map(float, [min(outcome, 1), min(treatment, 1), correlation, change]))
