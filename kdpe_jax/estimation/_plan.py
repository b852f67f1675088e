"""Numbers that are each the mean of a regression, which may follow from earlier ones.

Every array has an entry a subject, whether or not they are a record.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..inference import KernelWeights
from ._regression import TwoPointSupport
from ._weights import features_of_weights


class MeanRegression(NamedTuple):
    """Its response is its `own`, plus its `shares` of any `source` regression's means.

    Attributes:
        means: The initial fit.
        two_values: Those that the response lies between, if it is a chance of one of them.
        carries: Whether it starts from its source's correction, as `flow.Carry` describes.
        per_outcome: How much of each subject's outcome is in its `own` response.
    """

    frame: str
    records: np.ndarray
    means: np.ndarray
    own: np.ndarray
    two_values: tuple[float, float] | None
    source: str | None = None
    shares: np.ndarray | float = 1.0
    carries: bool = False
    per_outcome: np.ndarray | float = 1.0

    def response(self, means: dict[str, np.ndarray]) -> np.ndarray:
        """Given these `means` of the regressions."""
        return self.own if self.source is None else self.own + self.shares * means[self.source]


class Target(NamedTuple):
    """The mean of one regression over all subjects, or of none, plus an `offset`.

    Attributes:
        weights: For that regression and then its line of sources, what an inverse-probability
            estimator would multiply each residual by.
    """

    weights: dict[str, np.ndarray]
    offset: float = 0.0

    def read(self, masses: np.ndarray, means: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
        """The number, and each subject's part of its error if the `means` were known."""
        values = means[next(iter(self.weights))] if self.weights else 0 * masses
        mean = float(masses @ values)
        return mean + self.offset, masses * (values - mean)


class Plan(NamedTuple):
    """The regressions, sources first, and the numbers that are read from them.

    `cells` numbers the groups of subjects in which events are counted, to see if they are few.
    """

    regressions: dict[str, MeanRegression]
    targets: list[Target]
    cells: np.ndarray

    @property
    def initial(self) -> dict[str, np.ndarray]:
        return {name: regression.means for name, regression in self.regressions.items()}

    def readers(self, target: Target, masses: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Each regression in a target's line, with the masses of the subjects it is read at."""
        queries = masses
        for name in target.weights:
            yield name, queries
            queries = masses * self.regressions[name].records

    def on_outcomes(self, target: Target) -> np.ndarray:
        """The weight that a target gives each subject's outcome."""
        if not target.weights:
            return np.zeros(len(self.cells))
        *_, (name, weights) = target.weights.items()
        return weights * self.regressions[name].records * self.regressions[name].per_outcome

    def _strays(self, target: Target, name: str) -> bool:
        records = self.regressions[name].records
        return not all(
            self.regressions[regression].records[records].all() for regression in target.weights
        )

    def support(self, name: str, weights: np.ndarray) -> TwoPointSupport:
        regression = self.regressions[name]
        if regression.source is not None and not regression.two_values:
            # Its response is not yet known, and may vary as widely as its source's.
            nodes, dispersion = self.support(regression.source, weights)
            return TwoPointSupport(nodes - nodes.mean() + regression.means.mean(), dispersion)
        seen = regression.records
        # A subgroup may hold none of its records.
        masses = weights[seen] if weights[seen].any() else np.ones(seen.sum())
        parts = regression.own[seen], regression.means[seen], masses, regression.means
        return TwoPointSupport.of(regression.two_values, *parts)

    def features(self, name: str, masses: np.ndarray, kernel: KernelWeights) -> np.ndarray:
        """Subjects by features, which span every target's weight on one regression.

        A contrast of two targets may have weights that nearly cancel. So each further weight also
        comes as its ratio to the first, whose features are scaled up if it hardly varies.
        """
        records = masses * self.regressions[name].records
        weights = []
        parts = []
        # First come the targets that read it at its own records, whose weight is the plainest.
        for target in sorted(self.targets, key=lambda target: self._strays(target, name)):
            weight = target.weights.get(name)
            if weight is None or any(np.array_equal(weight, other) for other in weights):
                continue
            among = records, dict(self.readers(target, masses))[name], kernel
            whole = features_of_weights(np.stack([weight] * 2), *among)[0]
            if weights:
                ratio = np.stack([weight / weights[0]] * 2)
                parts += [features_of_weights(ratio, *among, is_shift=True)[0], whole[:, 1:]]
            else:
                parts.append(whole)
            weights.append(weight)
        return np.hstack(parts)
