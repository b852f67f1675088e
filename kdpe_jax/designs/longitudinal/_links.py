"""A study's links: for each policy and each end, a regression a period, last period first."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from ...estimation import Recipe, Sides, TwoPointSupport, padded_size
from ...flow import Regression
from ...inference import KernelWeights
from ...nuisance import Predictions
from ._data import History, frame_name
from ._steps import Readout, Step, means_key, steps_of
from ._weight_features import weight_features

RANK = 32


def default_rank(data: History) -> int | None:
    """One period's levels are left to the engine's rule, as in `kdpe.fit`."""
    return None if data.periods == 1 and data.choices[0] else RANK


def regression_name(data: History, regime: int, end: int, t: int) -> str:
    whose = f"policy {regime + 1}" if regime < len(data.policies) else "curve"
    by = f" by {data.labels[end]}" * bool(data.horizons)
    return f"period {data.labels[t]} ({whose}{by})"


def _carrier(data: History, predictions: Predictions) -> TwoPointSupport:
    last = data.periods - 1
    seen = data.observed & (data.weights > 0)
    means = [predictions[means_key(regime, last)] for regime in data.regimes]
    extremes = np.array([f(one) for one in means for f in (np.min, np.max)])
    fitted = means[0][last, 0, seen]
    return TwoPointSupport.of(
        data.two_values, data.outcome[seen], fitted, data.weights[seen], extremes
    )


class Links:
    """Builds them. What depends on neither the predictions nor the weights is made once."""

    def __init__(self, data: History, recipe: Recipe, compact: bool = True) -> None:
        """Unless `compact`, the shapes depend on the number of people alone."""
        self.data = data
        self.kernel = recipe.weights or KernelWeights()
        # A record that the policy could not have produced says nothing of it.
        kept = {
            (regime, t): np.flatnonzero(data.seen(t) & data.agrees(t, regime))
            for regime in data.regimes
            for t in range(data.periods)
        }
        size = padded_size(max(map(len, kept.values())) if compact else data.rows)
        self._sides = {key: self._take(recipe, *key, people, size) for key, people in kept.items()}

    def _take(self, recipe: Recipe, regime: int, t: int, people: np.ndarray, size: int) -> Sides:
        data = self.data
        rows = None
        if data.is_stacked(t):
            rows = (1 + regime) * data.rows + np.arange(data.assigned(t, regime).size)
        return Sides.of(recipe.features[frame_name(t)], people, size, rows)

    def __call__(self, predictions: Predictions, weights: Array) -> dict[str, Regression]:
        support = _carrier(self.data, predictions)
        data = self.data
        return {
            name: regression
            for regime in data.regimes
            for name, regression in self._of_course(regime, predictions, weights, support)
        }

    def _of_course(
        self, regime: int, predictions: Predictions, weights: Array, support: TwoPointSupport
    ) -> Iterator[tuple[str, Regression]]:
        data = self.data
        readout = Readout.of(self.data, regime)
        masses = np.asarray(weights)[: data.rows]
        whole = steps_of(data, predictions, regime, data.periods - 1)
        sides = [
            self._with_learned(regime, t, step, masses, readout) for t, step in enumerate(whole)
        ]
        for end in data.ends:
            for t, step in reversed(list(enumerate(steps_of(data, predictions, regime, end)))):
                source = regression_name(data, regime, end, t + 1) if t < end else None
                parts = step.means, step.settled, weights, source, step.goes_on
                yield regression_name(data, regime, end, t), sides[t].regression(support, *parts)

    def _with_learned(
        self, regime: int, t: int, step: Step, masses: np.ndarray, readout: Readout
    ) -> Sides:
        masses = masses * self.data.at_risk(t)
        is_dose = not self.data.choices[t]
        learned = weight_features(step, masses, readout, self.kernel, is_dose)
        return self._sides[regime, t].with_clever(learned, self.kernel, readout.basis.shape[-1])
