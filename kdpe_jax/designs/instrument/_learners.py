"""The initial fit: the instrument, the treatment given that, and the outcome given both."""

from dataclasses import dataclass

import numpy as np

from ...nuisance import (
    AbstractOutcomeLearners,
    Task,
    initial_propensity,
    learned_probabilities,
    outcome_means,
    probability_margin,
)
from ._data import Offers


@dataclass(frozen=True)
class Learners(AbstractOutcomeLearners[Offers]):
    instrument_learner: object = None

    def tasks(self, data: Offers) -> dict[str, Task]:
        cells, codes = np.unique(data.cells, return_inverse=True)
        name = data.roles["treatment"]
        by_cell = ("group", codes, tuple(map(data.describe, cells)))
        # An arm in which everyone had one treatment has nothing to teach.
        target = np.where(np.isin(data.treatment, list(data.forced)), np.nan, data.received)
        by_arm = None if data.forced else (data.arm_name, data.treatment, data.levels)
        tasks = {
            "outcome": self.outcome_task(data, by_cell),
            "treatment": self.task(
                data, "treatment_learner", repr(name), target, classes=2, by=by_arm
            ),
        }
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data, argument="instrument_learner")
        return tasks | self.missingness_tasks(data, by_cell)

    def arrays(
        self, data: Offers, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        def predicted(name: str) -> np.ndarray:
            return learned_probabilities(data, learned[name][..., -1])

        cells = np.unique(data.cells).tolist()
        margin = probability_margin(data)
        # A cell that nobody is in has no weight, and takes the values of the other treatment's
        # cell in its arm, which is k ^ 1.
        places = np.reshape([cells.index(k if k in cells else k ^ 1) for k in range(4)], (2, 2))
        uptake = predicted("treatment").clip(margin, 1 - margin) * np.ones(2)
        for arm, choice in data.forced.items():
            uptake[:, arm] = choice
        arrays = {
            "outcome": outcome_means(data, predicted("outcome"), warnings)[:, places],
            "uptake": uptake,
            "propensity": initial_propensity(data, self.propensity, learned),
        }
        if "missingness" in learned:
            arrays["observed"] = predicted("missingness").clip(margin, 1 - margin)[:, places]
        return arrays
