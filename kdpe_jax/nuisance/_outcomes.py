"""What the learners of any study with one outcome a subject have in common."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from sklearn.dummy import DummyClassifier

from .._support import BiasWarning, WarningText, is_traced
from ..tables import Frame, Outcomes, first_row
from ._borrowing import Overlap, mean_shifts, shifted
from ._folds import matched_sets
from ._initial_fit import AbstractLearners, Learning, Predictions, probability_margin
from ._starts import Starts
from ._supplied import warnings_about_propensity
from ._task import Task

OutcomesT = TypeVar("OutcomesT", bound=Outcomes)
_By = tuple[str, np.ndarray, tuple[Hashable, ...]]
# With fewer missing outcomes than this, and under 1% in each arm, there is no pattern to learn.
_FEW_MISSING = 10


@dataclass(frozen=True)
class AbstractOutcomeLearners(AbstractLearners[OutcomesT]):
    """`propensity` has each arm's probability, if it is given."""

    outcome_learner: object = None
    treatment_learner: object = None
    propensity: np.ndarray | None = field(default=None, kw_only=True)

    def outcome_task(self, data: OutcomesT, by: _By, frame: str | Frame = "covariates") -> Task:
        """An outcome of two values is learned as the probability of the higher."""
        low, high = data.two_values or (0, 1)
        name = repr(data.roles["outcome"])
        target = (data.outcome - low) / (high - low)
        classes = 2 if data.two_values else 0
        return self.task(data, "outcome_learner", name, target, classes, by=by, frame=frame)

    def missingness_tasks(
        self, data: OutcomesT, by: _By, frame: str | Frame = "covariates"
    ) -> dict[str, Task]:
        if data.is_complete:
            return {}
        subject = f"whether {data.roles['outcome']!r} is missing"
        observed = data.observed * 1.0
        task = self.task(
            data, "treatment_learner", subject, observed, classes=2, by=by, frame=frame
        )
        if is_traced(observed):
            return {"missingness": task}
        lost = np.bincount(data.treatment, data.weights * ~data.observed)
        scarce = np.all(lost < 0.01 * np.bincount(data.treatment, data.weights))
        if scarce and np.sum(~data.observed) < _FEW_MISSING:
            task = task._replace(learner={"constant": DummyClassifier()})
        return {"missingness": task}

    def starts(
        self, data: OutcomesT, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        """A design whose "outcome" is not subjects by arms writes its own."""
        probability = observation_probability_of(Predictions(arrays))
        overlap = Overlap(data.treatment, probability, learning.weights)
        starts = Starts(arrays)
        starts.put("outcome", borrowed_means(data, overlap, arrays["outcome"], data.outcome))
        return starts.listed()

    @property
    def stacks_outcome(self) -> bool:
        """Whether the default library learns it."""
        return self.outcome_learner is None

    def warnings(self, data: OutcomesT) -> Iterator[str]:
        yield from warnings_about_propensity(self.propensity, data)
        if self.stacks_outcome:
            yield from matched_sets(data)


def observation_probability_of(predictions: Predictions) -> np.ndarray:
    """The probability of being in an arm with the outcome observed."""
    return predictions["propensity"] * predictions.arrays.get("observed", 1)


def outcome_means(data: Outcomes, learned: np.ndarray, warnings: list[str]) -> np.ndarray:
    """In the outcome's units, and a row a subject, from what the `outcome_task` predicts."""
    low, high = data.two_values or (0, 1)
    return inside_values(data, _within_range(low + (high - low) * learned, data, warnings))


def borrowed_means(
    data: Outcomes, overlap: Overlap, means: np.ndarray, response: np.ndarray
) -> list[np.ndarray]:
    """The start and its rivals, for `means` in the outcome's units."""
    shifts = mean_shifts(overlap, means, response, data.two_values)
    return [inside_values(data, shifted(means, shift, data.two_values)) for shift in shifts]


def inside_values(data: Outcomes, means: np.ndarray) -> np.ndarray:
    """Means kept off the two values of an outcome that has only those."""
    if not data.two_values:
        return means
    low, high = data.two_values
    margin = probability_margin(data)
    return data.xp.clip(means, low + margin * (high - low), high - margin * (high - low))


def _within_range(outcome: np.ndarray, data: Outcomes, warnings: list[str]) -> np.ndarray:
    """Predictions, held to the outcome's range with as much again on each side."""
    low = data.xp.nanmin(data.outcome)
    high = data.xp.nanmax(data.outcome)
    held = data.xp.clip(outcome, 2 * low - high, 2 * high - low)
    wild = (held != outcome).any(axis=1)
    if not is_traced(wild) and wild.any():
        row = int(np.argmax(np.abs(held - outcome).max(axis=1)))
        covariates = data.covariates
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
        warnings.append(WarningText(text, BiasWarning))
    return held
