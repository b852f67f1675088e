"""Other methods' answers, pooled over repeats into a table beside the flow's."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..inference import gram_inverse
from ..tables import Subjects
from ._estimate import Estimate
from ._variance import covariance_of, pool


class Answer(NamedTuple):
    """One method's, on one repeat. The arrays have a first axis of one entry."""

    value: Any
    contributions: Any
    allowance: Any
    converged: Any = True


def check_clip(clip: object, data: Subjects) -> float:
    levels = max(len(data.levels), 2)
    if not isinstance(clip, numbers.Real) or not 0 <= float(clip) < 1 / levels:
        raise ValueError(
            f"clip must be at least 0 and below 1 / {levels}, such as 0.01; got {clip!r}."
        )
    return float(clip)


def clipping(low: np.ndarray, clip: float, data: Subjects) -> list[str]:
    count = int(np.sum(low & (data.weights > 0)))
    return [f"Probabilities were raised to {clip:g} in {count:,} rows."] if count else []


def comparison(
    flow: Estimate,
    answers: Sequence[dict[str, Answer]],
    data: Subjects,
    warnings: Callable[[str, Answer], list[str]],
) -> pd.DataFrame:
    """A row a method, beginning with the `flow`'s estimate. `answers` are by repeat."""
    estimates = {"ulfs-kdpe": flow}
    for method in answers[0]:
        found = [answer[method] for answer in answers]
        within = [covariance_of(a.contributions, a.allowance, data) for a in found]
        value, covariance = pool(np.array([answer.value for answer in found]), within)
        converged = all(answer.converged for answer in found)
        texts = warnings(method, found[0])
        if not (np.isfinite(value).all() and np.isfinite(covariance).all()):
            converged = False
            texts = [*texts, f"{flow.name} is not defined by this method."]
        elif not converged:
            texts = [*texts, "TMLE did not converge. Raise clip."]
        changes = {"covariance": covariance, "converged": converged, "warnings": tuple(texts)}
        estimates[method] = dataclasses.replace(flow, value=float(value[0]), **changes)
    with np.errstate(invalid="ignore", divide="ignore"):
        rows = [estimate._rows()[0] for estimate in estimates.values()]
    table = pd.DataFrame(rows, pd.Index(list(estimates), name="method"))
    return table.drop(columns="score_solved")


def fluctuated(
    means: np.ndarray,
    basis: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    two_values: tuple[float, float] | None,
) -> np.ndarray:
    """TMLE's step: `means` moved along a `basis`, until their weighted score there is 0.

    Both have blocks of rows, of which the first are the records.
    """
    if two_values is None:
        weighted = basis[0].T * weights
        return means + basis @ (
            gram_inverse(weighted @ basis[0]) @ weighted @ (response - means[0])
        )
    low, high = two_values
    start = logit((means - low) / (high - low))
    target = (response - low) / (high - low)
    return low + (high - low) * expit(
        start + basis @ _logistic(start[0], basis[0], target, weights)
    )


def _logistic(
    offset: np.ndarray, basis: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    slopes = np.zeros(basis.shape[1])
    for _ in range(60):
        probability = expit(offset + basis @ slopes)
        curvature = basis.T * (weights * probability * (1 - probability)) @ basis
        step = gram_inverse(curvature) @ basis.T @ (weights * (target - probability))
        slopes += step / max(size := np.abs(basis @ step).max(), 1)
        if size < 1e-9:
            break
    return slopes
