"""One cross-fit of a longitudinal or a dose study. Its estimands take `PolicyMeans`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self, final

import jax
import numpy as np
from jaxtyping import Array

from ...estimation import (
    AbstractNumbersRepeat,
    Numbers,
    Recipe,
    Wording,
    few_clusters,
    leftover_of,
    pad,
)
from ...flow import Regression, Solution
from ...inference import Estimand, Flows, Laws, PolicyMeans, RegressionFit, sequence_errors
from ...nuisance import Predictions
from ._data import History
from ._estimands import bounds_for, undefined, usual_estimands
from ._learners import Learners
from ._links import Links, regression_name
from ._read import require_followers
from ._sequences import Sequences
from ._steps import steps_of
from ._warnings import Support
from ._wording import wording_of


class PolicyRepeat(AbstractNumbersRepeat[History]):
    data_type = History
    learners_type = Learners

    def __init__(
        self,
        data: History,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
        regressions: Links | None = None,
    ) -> None:
        self._links = regressions or Links(data, recipe)
        self.sequences = Sequences(data, predictions)
        super().__init__(data, predictions, recipe, solutions)

    def regressions(
        self, predictions: Predictions, weights: Array, detail: int
    ) -> dict[str, Regression]:
        return self._links(predictions, weights)

    def within(self, subgroup: History) -> Self:
        require_followers(subgroup, " in the subgroup")
        return super().within(subgroup)

    def _queried(self, masses: Any, values: Any, regime: int) -> np.ndarray:
        """A link's means, as blocks by people."""
        shape = self.sequences.readouts[regime].basis[1:].shape[:2]
        return (np.asarray(masses)[: shape[0] * shape[1], 0] @ np.asarray(values)).reshape(shape)

    def view(self, laws: Laws) -> PolicyMeans:
        weights = np.asarray(laws.weights)[: self.data.rows]
        values = []
        for regime, end in self.sequences.places:
            name = regression_name(self.data, regime, end, 0)
            means = self._queried(laws.masses[name], laws.values[name], regime)
            values.append(self.sequences.readouts[regime].read(weights, means)[0])
        return self.view_at(self._rising(np.concatenate(values)))

    def _rising(self, value: np.ndarray) -> np.ndarray:
        """Each period's risk has its own regressions, and is raised to any earlier one above it."""
        if not self.data.horizons:
            return value
        return np.maximum.accumulate(value.reshape(len(self.data.policies), -1), axis=1).ravel()

    def view_at(self, numbers: Any) -> PolicyMeans:
        return self.sequences.means_at(numbers)

    def allowance(self) -> np.ndarray:
        return self.sequences.allowance

    def numbers_of(self, flows: Flows) -> Numbers:
        fits = flows.fits
        found = [self._of_sequence(fits, regime, end) for regime, end in self.sequences.places]
        value, *rest = map(np.concatenate, zip(*found, strict=True))
        return Numbers(self._rising(value), *rest)

    def _of_sequence(self, fits: Mapping[str, RegressionFit], regime: int, end: int) -> Numbers:
        data = self.data
        masses = self.sequences.masses
        readout = self.sequences.readouts[regime]
        names = [regression_name(data, regime, end, t) for t in range(end + 1)]
        values = np.asarray(fits[names[0]].regression.values)
        first = self._queried(fits[names[0]].masses, values, regime)
        (value, spread) = readout.read(masses, first)
        loadings = readout.loadings(masses)

        slopes = (loadings[1:] * masses[None, :, None]).reshape(first.size, -1) / len(first)
        in_masses = (pad(slope, zeros=True)[:, None, None] * values for slope in slopes.T)
        owners = np.arange(first.size) % data.rows
        errors = [sequence_errors(fits, names[0], jax.device_put(s), owners) for s in in_masses]

        steps = steps_of(data, self.predictions, regime, end)
        residuals = sum(
            step.weights * leftover_of(fits[name])[: data.rows]
            for name, step in zip(names, steps, strict=True)
        )
        scores = spread + loadings[0].T * residuals
        return Numbers(value, spread + np.array(errors)[:, : data.rows], scores)

    def used(self, estimand: Estimand) -> list[tuple[int, int]]:
        return self.sequences.used(self.slopes(estimand)[1])

    def traced(self, estimand: Estimand) -> str:
        return regression_name(
            self.data, *(self.used(estimand) or list(self.sequences.places))[-1], 0
        )

    def default_estimands(self) -> list[Estimand]:
        return usual_estimands(self.data, self.seen)

    def why_undefined(self, estimand: Estimand) -> str | None:
        return undefined(estimand, self.data, self.seen)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        return bounds_for(estimand, self.data)

    @functools.cached_property
    def support(self) -> Support:
        return Support(self.data, self.predictions)

    @classmethod
    def warnings(
        cls, estimand: Estimand, found: Sequence[Any], repeats: Sequence[Self], unsolved: float
    ) -> list[str]:
        return super().warnings(estimand, found, repeats, unsolved) + repeats[0].doubts(estimand)

    def doubts(self, estimand: Estimand) -> list[str]:
        """About the support of each course that it uses, as far as it uses it."""
        last = dict(self.used(estimand))
        return [text for regime, end in last.items() for text in self.support.warnings(regime, end)]

    def learned_parts(self) -> dict[str, str]:
        """The first of each kind stands for the rest."""
        names = reversed(self.predictions.scores)
        return {name.split(",")[0].split(" by ")[0]: name for name in names}

    def thin_data(self) -> list[str]:
        return few_clusters(self.data)

    def poor_overlap(self) -> list[str]:
        last = self.data.periods - 1
        return [
            text for k in range(len(self.data.policies)) for text in self.support.warnings(k, last)
        ]

    def wording(self) -> Wording:
        return wording_of(self.data, self.recipe, self.support, self.name == "dose")


@final
class LongitudinalRepeat(PolicyRepeat):
    name = "longitudinal"


@final
class DoseRepeat(PolicyRepeat):
    name = "dose"
