"""The link of a regression: one group, fitted on some subjects and read at all of them.

Such links have one shape, so that any number of them share their compiled programs. Call these
inside `computing()`.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..flow import Carry, FeatureBlocks, Regression, Rows, Source, compiled_quickly
from ..inference import KernelWeights, RegressionFit, sequence_errors
from ._padding import pad

# In units of the range of the outcomes and their predictions.
_REACH = 10
_LEAST_SPREAD = 0.02


def mean_nodes(
    outcome: np.ndarray, fitted: np.ndarray, weights: np.ndarray, predictions: np.ndarray
) -> tuple[np.ndarray, float]:
    """Two nodes that carry all `predictions` of a continuous outcome, and the link's dispersion.

    Between nodes so far apart a tilt moves every mean alike, as it would a normal law's. The
    dispersion gives that law the residuals' variance, unless they are all but 0.
    """
    low = min(outcome.min(), predictions.min())
    high = max(outcome.max(), predictions.max())
    span = high - low or 1.0
    variance = np.average(((outcome - fitted) / span) ** 2, weights=weights)
    dispersion = _REACH**2 / max(float(variance), _LEAST_SPREAD**2)
    return (low + high) / 2 + _REACH * span * np.array([-1, 1]), dispersion


class TwoPointSupport(NamedTuple):
    """The two nodes that carry a link's means."""

    nodes: np.ndarray
    dispersion: float = 1.0

    @classmethod
    def of(cls, two_values: tuple[float, float] | None, *continuous: np.ndarray) -> Self:
        """An outcome's own two values, or else the `mean_nodes` of these arguments."""
        return cls(np.array(two_values)) if two_values else cls(*mean_nodes(*continuous))

    def masses(self, means: np.ndarray) -> Array:
        share = (means - self.nodes[0]) / (self.nodes[1] - self.nodes[0])
        return jax.device_put(np.stack([1 - share, share], axis=-1)[:, None])


class Sides(NamedTuple):
    """A regression's features. `people` are the subjects of its records, padded.

    Its methods take arrays of blocks by subjects: at the records, then each block of queries.
    """

    people: np.ndarray
    counted: np.ndarray
    records: FeatureBlocks
    queries: FeatureBlocks

    @classmethod
    def of(
        cls, features: FeatureBlocks, people: np.ndarray, size: int, rows: np.ndarray | None = None
    ) -> Self:
        """With `size` records, and queries at these `rows` of the frame or else at all."""
        counted = np.arange(size) < len(people)
        people = np.pad(people, (0, size - len(people)), mode="edge")
        queries = features if rows is None else _taken(features, pad(rows))
        return cls(people, counted, _taken(features, people), queries)

    def with_clever(self, clever: np.ndarray, kernel: KernelWeights, fixed: int = 1) -> Self:
        """The first `fixed` of these features owe nothing to the learners."""
        at_records = clever[0, self.people]
        at_queries = pad(np.concatenate(clever[1:]))
        scale = np.sqrt(np.asarray(kernel.covariates, float))
        parts = jax.device_put((at_records[:, None], at_queries[:, None], scale))
        records = self.records.with_clever(parts[0], parts[2])
        return self._replace(
            records=dataclasses.replace(records, fixed=fixed),
            queries=self.queries.with_clever(parts[1], parts[2]),
        )

    def regression(
        self,
        support: TwoPointSupport,
        means: np.ndarray,
        response: np.ndarray,
        weights: Array,
        source: str | None,
        shares: np.ndarray,
        carry: Carry | None = None,
    ) -> Regression:
        """To each subject's `response` go their `shares` of any `source`'s mean."""
        people, counted, records, queries = self
        values, nodes = jax.device_put((support.nodes, support.nodes[:, None]))
        later = jax.device_put((people, shares[people, None] * 1.0))
        return Regression(
            *(values, nodes, Rows(records, support.masses(means[0, people]))),
            *jax.device_put((0 * people, response[people, None], counted)),
            subject_weights=weights,
            subjects=jax.device_put(np.where(counted, people, len(weights))),
            queries=Rows(queries, support.masses(pad(means[1:].ravel()))),
            source=None if source is None else Source(source, *later, carry=carry),
            dispersion=jax.device_put(np.asarray(support.dispersion, float)),
        )


@compiled_quickly
def _taken(features: FeatureBlocks, rows: np.ndarray) -> FeatureBlocks:
    return FeatureBlocks.from_rows(
        features.by_row()[rows], jnp.zeros_like(rows), 1, features.trace_error
    )


def leftover_of(fit: RegressionFit) -> np.ndarray:
    """Each subject's final residual, times their weight and in the response's units."""
    people = np.asarray(fit.regression.subjects)
    left = np.asarray(fit.final_residuals)[:, 0]
    return float(fit.scale) * np.bincount(people, left, len(fit.regression.subject_weights))


def errors_of_sum(fits: Mapping[str, RegressionFit], name: str, loadings: np.ndarray) -> np.ndarray:
    """What a regression and its sources add to the error of a sum of its subjects' means."""
    slope = pad(loadings, zeros=True)[:, None, None] * np.asarray(fits[name].regression.values)
    subjects = np.arange(len(loadings))
    return sequence_errors(fits, name, jax.device_put(slope), subjects)[subjects]
