"""A study's links: for each policy and each end, a regression a period, last period first."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from ...estimation import Carrier, Recipe, Sides, padded_size
from ...flow import Link
from ...inference import KernelWeights
from ...nuisance import Predictions
from ._data import History, frame_name
from ._steps import Readout, Step, means_key, steps_of
from ._weight_features import weight_features

RANK = 32


def default_rank(data: History) -> int | None:
    """One period's levels are left to the engine's rule, as in `kdpe.fit`."""
    return None if data.periods == 1 and data.choices[0] else RANK


def link_name(data: History, course: int, end: int, t: int) -> str:
    whose = f"policy {course + 1}" if course < len(data.policies) else "curve"
    by = f" by {data.labels[end]}" * bool(data.horizons)
    return f"period {data.labels[t]} ({whose}{by})"


def _carrier(data: History, predictions: Predictions) -> Carrier:
    last = data.periods - 1
    seen = data.observed & (data.weights > 0)
    means = [predictions[means_key(course, last)] for course in data.courses]
    extremes = np.array([f(one) for one in means for f in (np.min, np.max)])
    fitted = means[0][last, 0, seen]
    return Carrier.of(data.two_values, data.outcome[seen], fitted, data.weights[seen], extremes)


class Links:
    """Builds them. What depends on neither the predictions nor the weights is made once."""

    def __init__(self, data: History, recipe: Recipe, compact: bool = True) -> None:
        """Unless `compact`, the shapes depend on the number of people alone."""
        self.data = data
        self.kernel = recipe.weights or KernelWeights()
        # A record that the policy could not have produced says nothing of it.
        kept = {
            (course, t): np.flatnonzero(data.seen(t) & data.agrees(t, course))
            for course in data.courses
            for t in range(data.periods)
        }
        size = padded_size(max(map(len, kept.values())) if compact else data.rows)
        self._sides = {key: self._take(recipe, *key, people, size) for key, people in kept.items()}

    def _take(self, recipe: Recipe, course: int, t: int, people: np.ndarray, size: int) -> Sides:
        data = self.data
        rows = None
        if data.is_stacked(t):
            rows = (1 + course) * data.rows + np.arange(data.assigned(t, course).size)
        return Sides.of(recipe.features[frame_name(t)], people, size, rows)

    def __call__(self, predictions: Predictions, weights: Array) -> dict[str, Link]:
        carrier = _carrier(self.data, predictions)
        data = self.data
        return {
            name: link
            for course in data.courses
            for name, link in self._of_course(course, predictions, weights, carrier)
        }

    def _of_course(
        self, course: int, predictions: Predictions, weights: Array, carrier: Carrier
    ) -> Iterator[tuple[str, Link]]:
        data = self.data
        readout = Readout.of(self.data, course)
        masses = np.asarray(weights)[: data.rows]
        whole = steps_of(data, predictions, course, data.periods - 1)
        sides = [
            self._with_learned(course, t, step, masses, readout) for t, step in enumerate(whole)
        ]
        for end in data.ends:
            for t, step in reversed(list(enumerate(steps_of(data, predictions, course, end)))):
                source = link_name(data, course, end, t + 1) if t < end else None
                parts = step.means, step.settled, weights, source, step.goes_on
                yield link_name(data, course, end, t), sides[t].link(carrier, *parts)

    def _with_learned(
        self, course: int, t: int, step: Step, masses: np.ndarray, readout: Readout
    ) -> Sides:
        masses = masses * self.data.at_risk(t)
        is_dose = not self.data.choices[t]
        learned = weight_features(step, masses, readout, self.kernel, is_dose)
        return self._sides[course, t].with_learned(learned, self.kernel, readout.basis.shape[-1])
