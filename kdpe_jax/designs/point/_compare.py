"""The usual estimators, from the predictions that the flow started at.

Call these inside `computing()`.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...estimation import Answer, Estimate, check_clip, clipping, comparison, thin_arm
from ...flow import Density, Outcome, Sample, compiled_quickly
from ...inference import (
    ArmMean,
    ArmMeans,
    Estimand,
    FewEvents,
    Gradient,
    clipped,
    efficient_influence,
    few_events,
    first_entry,
    least_favourable_step,
    on_log_scale,
    target_arm_means,
)
from ._repeat import PointRepeat

# TMLE stops this many standard errors from solving its score. A quantile's score jumps, so it may
# never get there: the customary 1 / log n still counts as converged.
_SOLVED = 1e-3
_MOST_STEPS = 60


def compare_methods(
    repeats: Sequence[PointRepeat], estimand: Estimand, flow: Estimate, clip: float
) -> pd.DataFrame:
    data = repeats[0].data
    predictions = repeats[0].predictions
    clip = check_clip(clip, data)
    low = np.any(predictions["propensity"] < clip, axis=1)
    if "observed" in predictions.arrays:
        low |= (predictions["observed"] < clip).any(axis=1)

    def warnings(method: str, answer: Answer) -> list[str]:
        thin = [thin_arm(data, int(arm)) for arm in np.flatnonzero(answer.allowance.any(axis=0))]
        return sum(thin, clipping(low, clip, data) if method in ("tmle", "aipw") else [])

    answers = [_Methods(repeat, estimand, clip).answers() for repeat in repeats]
    return comparison(flow, answers, data, warnings)


class _Methods:
    """The estimators of one estimand on one repeat."""

    def __init__(self, repeat: PointRepeat, estimand: Estimand, clip: float) -> None:
        self.repeat = repeat
        self.estimand = estimand
        self.initial = repeat.start(repeat.evaluate(estimand).detail)
        self.clipped = _clipped(self.initial, clip)
        self.few = few_events(repeat.initial, repeat.sample, np.asarray(repeat.data.design_effect))

    def answers(self) -> dict[str, Answer]:
        ratio = on_log_scale(self.estimand)
        aipw = self._ratio_of_means() if ratio else self._one_step(self.estimand)
        value = self._at(self.initial, self.estimand)[0].value
        # The plug-in borrows AIPW's error, which for a ratio is a relative one.
        scale = value / aipw.value if ratio else 1
        return {
            "tmle": self._targeted(),
            "aipw": aipw,
            "plug-in": Answer(value, scale * aipw.contributions, scale * aipw.allowance),
            "unadjusted": self._at(_unadjusted(self.initial, self.repeat.sample), self.estimand)[0],
        }

    def _at(self, density: Density, estimand: Estimand) -> tuple[Answer, float, Gradient]:
        """The plug-in with the errors of phi, P_n phi, and the gradient."""
        repeat = self.repeat
        value, gradient = repeat.gradient_at(estimand, density)
        parts = _efficient(density, repeat.sample, gradient, self.few)
        terms, allowance, score = map(np.asarray, parts)
        answer = Answer(np.asarray(value).reshape(1), terms[:, : repeat.data.rows], allowance)
        return answer, float(score), gradient

    def _one_step(self, estimand: Estimand) -> Answer:
        answer, score, _ = self._at(self.clipped, estimand)
        return answer._replace(value=answer.value + score)

    def _ratio_of_means(self) -> Answer:
        """A ratio is too curved to correct in one step when a risk is small, so its means are."""
        levels = self.repeat.data.levels
        arms = [self._one_step(ArmMean(level))[:3] for level in levels]
        means, terms, allowance = map(np.concatenate, zip(*arms, strict=True))

        def of_means(means: jax.Array) -> jax.Array:
            return self.estimand(ArmMeans(levels, means))

        value, slope = (np.asarray(v)[None] for v in jax.value_and_grad(of_means)(means))
        return Answer(np.where(value > 0, value, np.nan), slope @ terms, slope @ allowance)

    def _targeted(self) -> Answer:
        sample = self.repeat.sample
        steps = 0
        density = _target_arm_means(self.clipped, sample)
        while True:
            answer, score, gradient = self._at(density, self.estimand)
            se = np.linalg.norm(np.hstack([answer.contributions, answer.allowance]))
            gap = abs(score) / max(float(se), 1e-300)
            if not gap > _SOLVED or steps == _MOST_STEPS:
                return answer._replace(converged=bool(gap * np.log(self.repeat.data.rows) < 1))
            density = _step(density, sample, gradient)
            steps = steps + 1


_clipped = compiled_quickly(clipped)
_target_arm_means = compiled_quickly(target_arm_means)


@compiled_quickly
def _efficient(
    density: Density, sample: Sample, gradient: Gradient, few: FewEvents
) -> tuple[jax.Array, jax.Array, jax.Array]:
    phi = efficient_influence(density, sample, first_entry(gradient))
    score = sample.weights @ phi
    allowance = few.allowance(density.outcome_nodes, gradient.masses["outcome"][0])
    return (sample.weights * (phi - score))[None], allowance[None], score


@compiled_quickly
def _step(density: Density, sample: Sample, gradient: Gradient) -> Density:
    return least_favourable_step(density, sample, first_entry(gradient), 1.0)[0]


@compiled_quickly
def _unadjusted(initial: Density, sample: Sample) -> Density:
    """Every row has the sample's shares of the arms, and each arm's observed outcomes."""
    arms = jax.nn.one_hot(sample.treatment, initial.propensity.shape[1]) * sample.weights[:, None]
    seen = arms.T @ Outcome().locate(initial, sample)
    shares = arms.sum(axis=0)

    def everywhere(values: jax.Array) -> jax.Array:
        return jnp.broadcast_to(values, (len(arms), *values.shape))

    return dataclasses.replace(
        initial,
        propensity=everywhere(shares),
        outcome=everywhere(seen / seen.sum(axis=1, keepdims=True)),
        observed=None if initial.observed is None else everywhere(seen.sum(axis=1) / shares),
    )
