"""The few numbers that every estimand is a function of, whatever the method.

They are each policy's mean by each end, then any curve's coefficients. Call this inside
`computing()`.
"""

import functools
from typing import Any

import numpy as np

from ...estimation import slopes_at
from ...inference import DoseCurve, Estimand, PolicyMeans
from ...nuisance import Predictions
from ._data import History
from ._doses import knots_of
from ._steps import Readout
from ._warnings import few_events


class Sequences:
    """A study's sequences of regressions.

    Attributes:
        places: For each one's course and end, where its numbers are among all of them.
    """

    def __init__(self, data: History, predictions: Predictions) -> None:
        self.data = data
        self.predictions = predictions
        self.masses = data.weights / data.weights.sum()
        self.readouts = [Readout.of(data, regime) for regime in data.regimes]
        self.places: dict[tuple[int, int], slice] = {}
        self.count = 0
        for regime, readout in enumerate(self.readouts):
            for end in data.ends:
                self.places[regime, end] = slice(self.count, self.count + readout.basis.shape[-1])
                self.count = self.places[regime, end].stop

    def means_at(self, numbers: Any) -> PolicyMeans:
        data = self.data
        count = len(self.data.policies) * len(self.data.ends)
        means = numbers[:count].reshape(len(data.policies), -1)
        dose = None if data.pairs is None else DoseCurve(numbers[count:], *self._curve)
        periods = tuple(data.labels[end] for end in data.horizons)
        return PolicyMeans(data.policies, means, dose, periods, "competing" in data.roles)

    @functools.cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        doses = self.data.given[0]
        span = np.array([doses.min(), doses.max()])
        return self.readouts[-1].gram(self.masses), knots_of(doses), span

    def slopes(self, estimand: Estimand, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimand's value there, and its gradient as entries by numbers."""
        return slopes_at(estimand, self.means_at, numbers)

    def used(self, slopes: np.ndarray) -> list[tuple[int, int]]:
        """The course and end of each sequence that an estimand with these slopes depends on."""
        return [key for key, place in self.places.items() if slopes[:, place].any()]

    @functools.cached_property
    def allowance(self) -> np.ndarray:
        """A term for each number: for the events that a policy's followers might have had."""
        allowance = np.zeros(self.count)
        for (regime, end), place in self.places.items():
            if regime < len(self.data.policies):
                allowance[place] = few_events(self.data, self.predictions, regime, end)
        return np.diag(allowance)
