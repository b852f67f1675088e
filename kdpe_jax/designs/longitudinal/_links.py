"""A study's links: for each policy and each end, a regression a period, last period first.

Every link has one shape, so that any number of periods share their compiled programs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...estimation import Recipe, mean_nodes, pad, padded_size
from ...flow import FeatureBlocks, Link, Rows, Source, compiled_quickly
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


class Carrier(NamedTuple):
    """The two nodes that carry every link's means."""

    nodes: np.ndarray
    dispersion: float

    @classmethod
    def of(cls, data: History, predictions: Predictions) -> "Carrier":
        if data.two_values:
            return cls(np.array(data.two_values), 1.0)
        last, seen = data.periods - 1, data.observed & (data.weights > 0)
        means = [predictions[means_key(course, last)] for course in data.courses]
        extremes = np.array([f(one) for one in means for f in (np.min, np.max)])
        return cls(
            *mean_nodes(data.outcome[seen], means[0][last, 0, seen], data.weights[seen], extremes)
        )

    def masses(self, means: np.ndarray) -> Array:
        share = (means - self.nodes[0]) / (self.nodes[1] - self.nodes[0])
        return jax.device_put(np.stack([1 - share, share], axis=-1)[:, None])


class _Sides(NamedTuple):
    """The features of one policy in one period. `people` are those of the records, padded."""

    people: np.ndarray
    counted: np.ndarray
    records: FeatureBlocks
    queries: FeatureBlocks


class Links:
    """Builds them. What depends on neither the predictions nor the weights is made once."""

    def __init__(self, data: History, recipe: Recipe, compact: bool = True) -> None:
        """Unless `compact`, the shapes depend on the number of people alone."""
        self.data, self.kernel = data, recipe.weights or KernelWeights()
        # A record that the policy could not have produced says nothing of it.
        kept = {
            (course, t): np.flatnonzero(data.seen(t) & data.agrees(t, course))
            for course in data.courses
            for t in range(data.periods)
        }
        size = padded_size(max(map(len, kept.values())) if compact else data.rows)
        self._sides = {key: self._take(recipe, *key, people, size) for key, people in kept.items()}

    def _take(self, recipe: Recipe, course: int, t: int, people: np.ndarray, size: int) -> _Sides:
        data, features = self.data, recipe.features[frame_name(t)]
        counted, queries = np.arange(size) < len(people), features
        people = np.pad(people, (0, size - len(people)), mode="edge")
        if data.is_stacked(t):
            count = data.assigned(t, course).size
            queries = _taken(features, pad((1 + course) * data.rows + np.arange(count)))
        return _Sides(people, counted, _taken(features, people), queries)

    def __call__(self, predictions: Predictions, weights: Array) -> dict[str, Link]:
        carrier, data = Carrier.of(self.data, predictions), self.data
        return {
            name: link
            for course in data.courses
            for name, link in self._of_course(course, predictions, weights, carrier)
        }

    def _of_course(
        self, course: int, predictions: Predictions, weights: Array, carrier: Carrier
    ) -> Iterator[tuple[str, Link]]:
        data, readout = self.data, Readout.of(self.data, course)
        masses = np.asarray(weights)[: data.rows]
        whole = steps_of(data, predictions, course, data.periods - 1)
        sides = [
            self._with_learned(course, t, step, masses, readout) for t, step in enumerate(whole)
        ]
        values, nodes = jax.device_put((carrier.nodes, carrier.nodes[:, None]))
        for end in data.ends:
            for t, step in reversed(list(enumerate(steps_of(data, predictions, course, end)))):
                people, counted, records, queries = sides[t]
                later = jax.device_put((people, step.goes_on[people, None] * 1.0))
                arrays = 0 * people, step.settled[people, None], counted
                link = Link(
                    *(values, nodes, Rows(records, carrier.masses(step.means[0, people]))),
                    *jax.device_put(arrays),
                    subject_weights=weights,
                    subjects=jax.device_put(np.where(counted, people, len(weights))),
                    queries=Rows(queries, carrier.masses(pad(step.means[1:].ravel()))),
                    source=Source(link_name(data, course, end, t + 1), *later) if t < end else None,
                    dispersion=jax.device_put(np.asarray(carrier.dispersion, float)),
                )
                yield link_name(data, course, end, t), link

    def _with_learned(
        self, course: int, t: int, step: Step, masses: np.ndarray, readout: Readout
    ) -> _Sides:
        sides, masses = self._sides[course, t], masses * self.data.at_risk(t)
        learned = weight_features(step, masses, readout, self.kernel, not self.data.choices[t])
        at_records, at_queries = learned[0, sides.people], pad(np.concatenate(learned[1:]))
        parts = (
            at_records[:, None],
            at_queries[:, None],
            np.sqrt(np.asarray(self.kernel.covariates, float)),
        )
        at_records, at_queries, scale = jax.device_put(parts)
        return sides._replace(
            records=sides.records.with_learned(at_records, scale),
            queries=sides.queries.with_learned(at_queries, scale),
        )


@compiled_quickly
def _taken(features: FeatureBlocks, rows: np.ndarray) -> FeatureBlocks:
    return FeatureBlocks.from_rows(
        features.by_row()[rows], jnp.zeros_like(rows), 1, features.trace_error
    )
