"""The usual estimators, from the predictions that the flow started at.

Call these inside `computing()`.
"""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...estimation import Estimate, covariance_of, pool
from ...flow import Density, Outcome, Sample, compiled_quickly
from ...inference import (
    ArmMean,
    Estimand,
    FewEvents,
    Gradient,
    clipped,
    efficient_influence,
    few_events,
    first_entry,
    label,
    least_favourable_step,
    on_log_scale,
    target_arm_means,
)
from ._diagnostics import thin_arm
from ._repeat import PointRepeat

# TMLE stops this many standard errors from solving its score. A quantile's score jumps, so it may
# never get there: the customary 1 / log n still counts as converged.
_SOLVED, _MOST_STEPS = 1e-3, 60


class _Answer(NamedTuple):
    value: np.ndarray
    contributions: np.ndarray
    allowance: np.ndarray
    converged: bool = True


def compare_methods(
    repeats: Sequence[PointRepeat], estimand: Estimand, flow: Estimate, clip: float
) -> pd.DataFrame:
    """A row a method, beginning with the `flow`'s found estimate."""
    data = repeats[0].data
    if not isinstance(clip, numbers.Real) or not 0 <= clip < 1 / len(data.levels):
        raise ValueError(
            f"clip must be at least 0 and below 1 / {len(data.levels)}, such as 0.01; got {clip!r}."
        )
    answers = [_Methods(repeat, estimand, float(clip)).answers() for repeat in repeats]
    estimates, cautions = {"ulfs-kdpe": flow}, _clipping(repeats[0], clip)
    for method in answers[0]:
        found = [answer[method] for answer in answers]
        within = [covariance_of(a.contributions, a.allowance, data) for a in found]
        value, covariance = pool(np.array([answer.value for answer in found]), within)
        converged = all(answer.converged for answer in found)
        texts = list(cautions if method in ("tmle", "aipw") else ())
        for arm in np.flatnonzero(found[0].allowance.any(axis=0)):
            texts += thin_arm(data, int(arm))
        if not (np.isfinite(value).all() and np.isfinite(covariance).all()):
            converged, texts = False, [*texts, f"{label(estimand)} is not defined by this method."]
        elif not converged:
            texts.append("TMLE did not converge. Raise clip.")
        changes = {"covariance": covariance, "converged": converged, "warnings": tuple(texts)}
        estimates[method] = dataclasses.replace(flow, value=float(value[0]), **changes)
    with np.errstate(invalid="ignore", divide="ignore"):
        rows = [estimate._rows()[0] for estimate in estimates.values()]
    table = pd.DataFrame(rows, pd.Index(list(estimates), name="method"))
    return table.drop(columns="score_solved")


def _clipping(repeat: PointRepeat, clip: float) -> tuple[str, ...]:
    predictions = repeat.predictions
    low = np.any(predictions["propensity"] < clip, axis=1)
    if "observed" in predictions.arrays:
        low |= (predictions["observed"] < clip).any(axis=1)
    count = int(np.sum(low & (repeat.data.weights > 0)))
    return (f"Probabilities were raised to {clip:g} in {count:,} rows.",) if count else ()


class _Methods:
    """The estimators of one estimand on one repeat."""

    def __init__(self, repeat: PointRepeat, estimand: Estimand, clip: float) -> None:
        self.repeat, self.estimand = repeat, estimand
        self.initial = repeat.start(repeat.evaluate(estimand).detail)
        self.clipped = _clipped(self.initial, clip)
        self.few = few_events(repeat.initial, repeat.sample, np.asarray(repeat.data.design_effect))

    def answers(self) -> dict[str, _Answer]:
        ratio = on_log_scale(self.estimand)
        aipw = self._ratio_of_means() if ratio else self._one_step(self.estimand)
        value = self._at(self.initial, self.estimand)[0].value
        # The plug-in borrows AIPW's error, which for a ratio is a relative one.
        scale = value / aipw.value if ratio else 1
        return {
            "tmle": self._targeted(),
            "aipw": aipw,
            "plug-in": _Answer(value, scale * aipw.contributions, scale * aipw.allowance),
            "unadjusted": self._at(_unadjusted(self.initial, self.repeat.sample), self.estimand)[0],
        }

    def _at(self, density: Density, estimand: Estimand) -> tuple[_Answer, float, Gradient]:
        """The plug-in with the errors of phi, P_n phi, and the gradient."""
        repeat = self.repeat
        value, gradient = repeat.gradient_at(estimand, density)
        parts = _efficient(density, repeat.sample, gradient, self.few)
        terms, allowance, score = map(np.asarray, parts)
        answer = _Answer(np.asarray(value).reshape(1), terms[:, : repeat.data.rows], allowance)
        return answer, float(score), gradient

    def _one_step(self, estimand: Estimand) -> _Answer:
        answer, score, _ = self._at(self.clipped, estimand)
        return answer._replace(value=answer.value + score)

    def _ratio_of_means(self) -> _Answer:
        """A ratio is too curved to correct in one step when a risk is small, so its means are."""
        levels = self.repeat.data.levels
        arms = [self._one_step(ArmMean(level))[:3] for level in levels]
        means, terms, allowance = map(np.concatenate, zip(*arms, strict=True))

        def of_means(means: jax.Array) -> jax.Array:
            one, law = jnp.ones(1), jnp.stack([1 - means, means], axis=-1)[None]
            parts = one[:, None], one, jnp.ones((1, len(means))), law, jnp.arange(2.0)
            return self.estimand(Density(*parts, levels=levels))

        value, slope = (np.asarray(v)[None] for v in jax.value_and_grad(of_means)(means))
        return _Answer(np.where(value > 0, value, np.nan), slope @ terms, slope @ allowance)

    def _targeted(self) -> _Answer:
        sample, steps = self.repeat.sample, 0
        density = _target_arm_means(self.clipped, sample)
        while True:
            answer, score, gradient = self._at(density, self.estimand)
            se = np.linalg.norm(np.hstack([answer.contributions, answer.allowance]))
            gap = abs(score) / max(float(se), 1e-300)
            if not gap > _SOLVED or steps == _MOST_STEPS:
                return answer._replace(converged=bool(gap * np.log(self.repeat.data.rows) < 1))
            density, steps = _step(density, sample, gradient), steps + 1


_clipped, _target_arm_means = compiled_quickly(clipped), compiled_quickly(target_arm_means)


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
    seen, shares = arms.T @ Outcome().locate(initial, sample), arms.sum(axis=0)

    def everywhere(values: jax.Array) -> jax.Array:
        return jnp.broadcast_to(values, (len(arms), *values.shape))

    return dataclasses.replace(
        initial,
        propensity=everywhere(shares),
        outcome=everywhere(seen / seen.sum(axis=1, keepdims=True)),
        observed=None if initial.observed is None else everywhere(seen.sum(axis=1) / shares),
    )
