"""One policy's sequence of regressions, as arrays that the flow and the other methods share."""

from typing import NamedTuple

import numpy as np

from ...nuisance import Predictions
from ._data import History


def means_key(regime: int, end: int) -> str:
    return f"means{regime}_{end}"


def ratios_key(regime: int) -> str:
    return f"ratios{regime}"


def settled(data: History, t: int) -> np.ndarray:
    """The outcome of those whose follow-up ends in a period, and 0 for the rest."""
    return data.xp.where(data.last == t, data.xp.nan_to_num(data.outcome), 0)


class Step(NamedTuple):
    """One regression. Arrays of blocks have the treatment received first, then the policy's.

    Attributes:
        means: The initial fit.
        ratios: This period's factor of the inverse-probability weight.
        past: The earlier periods' factors, multiplied. It is 0 for those who strayed or left.
        seen: Who has a response: their `settled` outcome, or the next mean if they go on.
    """

    means: np.ndarray
    ratios: np.ndarray
    past: np.ndarray
    seen: np.ndarray
    settled: np.ndarray
    goes_on: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The cumulative inverse-probability weight: the product of the `ratios` so far."""
        return self.past * self.ratios[0] * self.seen

    def response(self, later: np.ndarray | float) -> np.ndarray:
        """The pseudo-outcome of sequential regression (Bang and Robins, 2005), from the next
        period's mean under the policy.
        """
        return self.settled + self.goes_on * later


def steps_of(
    data: History, predictions: Predictions, regime: int, end: int, clip: float = 0
) -> list[Step]:
    """In the order of time. No period's factor is above 1 / `clip`."""
    steps = []
    past = np.ones(data.rows)
    for t, means in enumerate(predictions[means_key(regime, end)]):
        ratios = predictions[ratios_key(regime)][t]
        ratios = ratios.clip(max=1 / clip) if clip else ratios
        step = Step(
            means=means,
            ratios=ratios,
            past=past,
            seen=data.seen(t),
            settled=settled(data, t),
            goes_on=data.at_risk(t + 1) & (t < end),
        )
        steps.append(step)
        past = step.weights * step.goes_on
    return steps
