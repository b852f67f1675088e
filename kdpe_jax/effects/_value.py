"""A policy's value: the mean of each row's score for the arm that it was given, held out."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimation import Estimate
from ._sample import FOLDS, UNBOUNDED, Sample, estimate_like, inflation
from ._scores import Scores


class Trials(NamedTuple):
    """Each row's arm with its fold `held_out`, and each fold's rule at the reference rows."""

    sample: Sample
    held_out: np.ndarray
    by_fold: np.ndarray


class Valued(NamedTuple):
    value: Estimate
    gain: Estimate
    gains: list[Estimate]


def valued(
    trials: Trials,
    averages: Sequence[Estimate],
    scores: Sequence[Scores],
    costs: np.ndarray,
    *,
    levels: Sequence[str],
    sign: int,
    budget: float | None,
    warnings: Sequence[str],
) -> Valued:
    """There are `averages`, `scores` and `costs` for each level."""
    sample = trials.sample
    weights = sample.weights
    arms = np.eye(len(levels))
    rewards = np.array([one.values for one in scores]) - sign * costs
    unsettled = np.array([one.unsettled for one in scores])
    doubts = np.array([one.doubt for one in scores])
    given = arms[:, trials.held_out]
    template = _merged(averages, warnings)

    def mean_under(chances: np.ndarray) -> tuple[float, float, float]:
        """Of these chances of each arm. Also its variance from the rows, and from elsewhere."""
        values = np.sum(chances * rewards, axis=0)
        mean = weights @ values
        of_rivals = np.sum(chances[:, None] * unsettled, axis=0) @ weights
        moves = np.append(of_rivals, (chances * doubts) @ weights)
        return mean, sample.covariance(weights * (values - mean)).item(), float(moves @ moves)

    def gain_over(name: str, chances: np.ndarray) -> tuple[Estimate, float]:
        """Also the variance that learning the rule adds."""
        mean, of_rows, of_rivals = mean_under(sign * (given - chances[:, None]))
        departures = (arms[trials.by_fold] - chances).reshape(FOLDS, -1)
        factor = inflation(departures, np.repeat(weights[sample.reference], len(levels)))
        variance = np.array([[factor * of_rows + of_rivals]])
        return estimate_like(template, name, mean + 0.0, variance), (factor - 1) * of_rows

    plain = [gain_over(f"giving everyone {v}", arms[k]) for k, v in enumerate(levels)]
    affordable = plain
    if budget is not None and budget < 1:
        for k, level in enumerate(levels[1:], start=1):
            chances = (1 - budget) * arms[0] + budget * arms[k]
            plain.append(gain_over(f"giving {level} to {100 * budget:g}% at random", chances))
        affordable = [plain[0], *plain[len(levels) :]]
    least, of_learning = min(affordable, key=lambda pair: pair[0].value)
    mean, of_rows, of_rivals = mean_under(given)
    variance = np.array([[of_rows + of_rivals + of_learning]])
    name = "Value" + ", with costs" * bool(costs.any())
    bounds = UNBOUNDED if costs.any() else template._entries[0].bounds
    return Valued(
        value=estimate_like(template, name, mean, variance, null=math.nan, bounds=bounds),
        gain=estimate_like(template, f"Gain over {least.name}", least.value, least.covariance),
        gains=[estimate for estimate, _ in plain],
    )


def _merged(averages: Sequence[Estimate], warnings: Sequence[str]) -> Estimate:
    """The first, with what is doubtful about any."""
    return dataclasses.replace(
        averages[0],
        converged=all(one.converged for one in averages),
        score_solved=all(one.score_solved for one in averages),
        warnings=(*dict.fromkeys(text for one in averages for text in one.warnings), *warnings),
        _freedom=min(one._freedom for one in averages),
    )
