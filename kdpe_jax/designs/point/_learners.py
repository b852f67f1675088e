"""The initial fit: the outcome's mean, the propensity and P(observed), each as rows by arms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.dummy import DummyClassifier

from ..._support import BiasWarning, Caution
from ...nuisance import (
    AbstractLearners,
    Predictions,
    Task,
    chance_margin,
    doubts_about_propensity,
    initial_propensity,
    learned_chances,
    matched_sets,
)
from ...tables import first_row
from ._data import PointData
from ._supplied import doubts_about_outcome

# With fewer missing outcomes than this, and under 1% in each arm, there is no pattern to learn.
_FEW_MISSING = 10


def reach_of(predictions: Predictions) -> np.ndarray:
    """The probability of being in an arm with the outcome observed."""
    return predictions["propensity"] * predictions.arrays.get("observed", 1)


@dataclass(frozen=True)
class Learners(AbstractLearners[PointData]):
    """Each factor is learned, unless its predictions are given."""

    outcome_learner: object = None
    treatment_learner: object = None
    outcome_predictions: np.ndarray | None = None
    propensity: np.ndarray | None = None

    @property
    def can_refit(self) -> bool:
        return self.outcome_predictions is None

    def tasks(self, data: PointData) -> dict[str, Task]:
        outcome, treatment, tasks = repr(data.roles["outcome"]), data.roles["treatment"], {}
        by = treatment, data.treatment, data.levels
        if self.outcome_predictions is None:
            low, high = data.two_values or (0, 1)
            target, classes = (data.outcome - low) / (high - low), 2 if data.two_values else 0
            tasks["outcome"] = self.task(data, "outcome_learner", outcome, target, classes, by=by)
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data)
        if not data.observed.all():
            subject = f"whether {outcome} is missing"
            task = self.task(data, "treatment_learner", subject, data.observed * 1.0, 2, by=by)
            lost = np.bincount(data.treatment, data.weights * ~data.observed)
            scarce = np.all(lost < 0.01 * np.bincount(data.treatment, data.weights))
            if scarce and np.sum(~data.observed) < _FEW_MISSING:
                task = task._replace(learner={"constant": DummyClassifier()})
            tasks["missingness"] = task
        return tasks

    def arrays(
        self, data: PointData, learned: dict[str, np.ndarray], cautions: list[str]
    ) -> dict[str, np.ndarray]:
        margin, (low, high) = chance_margin(data), data.two_values or (0, 1)
        outcome, propensity = (
            self.outcome_predictions,
            initial_propensity(data, self.propensity, learned),
        )
        if outcome is None:
            outcome = _within_reach(
                low + (high - low) * learned["outcome"][..., -1], data, cautions
            )
        if data.two_values:
            outcome = np.clip(outcome, low + margin * (high - low), high - margin * (high - low))
        arrays = {"outcome": outcome, "propensity": propensity}
        if "missingness" in learned:
            observed = learned_chances(data, learned["missingness"])[..., 1]
            arrays["observed"] = np.clip(observed, margin, 1 - margin)
        return arrays

    def doubts(self, data: PointData) -> Iterator[str]:
        yield from doubts_about_propensity(self.propensity, data)
        yield from doubts_about_outcome(self.outcome_predictions, data)
        if self.outcome_learner is None and self.outcome_predictions is None:
            yield from matched_sets(data)


def _within_reach(outcome: np.ndarray, data: PointData, cautions: list[str]) -> np.ndarray:
    """Predictions, held to the outcome's range with as much again on each side."""
    low, high = np.nanmin(data.outcome), np.nanmax(data.outcome)
    held = np.clip(outcome, 2 * low - high, 2 * high - low)
    if np.any(wild := (held != outcome).any(axis=1)):
        row, covariates = int(np.argmax(np.abs(held - outcome).max(axis=1))), data.covariates
        text = (
            f"outcome_learner predicted far outside the range of {data.roles['outcome']!r} "
            f"({low:.4g} to {high:.4g}) in {first_row(wild)}, and was held back there."
        )
        if covariates.used:
            j = covariates.used[np.argmax(np.abs(covariates.standardised(data.weights)[row]))]
            text += (
                f" In the worst of them {covariates.columns[j].name!r} is "
                f"{covariates.values[row, j]:g}. Check that, or use another learner."
            )
        cautions.append(Caution(text, BiasWarning))
    return held
