"""The initial fit: the outcome's mean, the propensity and P(observed), each as rows by arms."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...nuisance import (
    AbstractOutcomeLearners,
    Predictions,
    Task,
    initial_propensity,
    inside_values,
    learned_probabilities,
    outcome_means,
    probability_margin,
)
from ...tables import Outcomes
from ._supplied import warnings_about_outcome


@dataclass(frozen=True)
class Learners(AbstractOutcomeLearners[Outcomes]):
    """Each factor is learned, unless its predictions are given."""

    outcome_predictions: np.ndarray | None = None

    @property
    def can_refit(self) -> bool:
        return self.outcome_predictions is None

    @property
    def stacks_outcome(self) -> bool:
        return self.outcome_learner is None and self.outcome_predictions is None

    def tasks(self, data: Outcomes) -> dict[str, Task]:
        by = (data.arm_name, data.treatment, data.levels)
        tasks = {}
        if self.outcome_predictions is None:
            tasks["outcome"] = self.outcome_task(data, by)
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data)
        return tasks | self.missingness_tasks(data, by)

    def arrays(
        self, data: Outcomes, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        if self.outcome_predictions is None:
            outcome = outcome_means(data, learned["outcome"][..., -1], warnings)
        else:
            outcome = inside_values(data, self.outcome_predictions)
        propensity = initial_propensity(data, self.propensity, learned)
        arrays = {"outcome": outcome, "propensity": propensity}
        if "missingness" in learned:
            observed = learned_probabilities(data, learned["missingness"])[..., 1]
            margin = probability_margin(data)
            arrays["observed"] = np.clip(observed, margin, 1 - margin)
        return arrays

    def warnings(self, data: Outcomes) -> Iterator[str]:
        yield from super().warnings(data)
        yield from warnings_about_outcome(self.outcome_predictions, data)


def at_arm_means(data: Outcomes, predictions: Predictions) -> Predictions:
    """With each arm's weighted means and shares in place of the learners' predictions."""
    in_arms = np.bincount(data.treatment, data.weights)
    seen = np.bincount(data.treatment, data.weights * data.observed)
    totals = np.bincount(data.treatment, data.weights * np.nan_to_num(data.outcome))
    found = {
        "outcome": inside_values(data, totals / seen),
        "propensity": in_arms / in_arms.sum(),
        "observed": np.minimum(seen / in_arms, 1 - 1e-9),
    }
    arrays = {name: np.tile(found[name], (data.rows, 1)) for name in predictions.arrays}
    return dataclasses.replace(predictions, arrays=arrays, starts=())
