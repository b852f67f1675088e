"""The initial fit: the instrument, the treatment given that, and the outcome given both."""

from dataclasses import dataclass

import numpy as np

from ..._support import with_entries
from ...nuisance import (
    AbstractOutcomeLearners,
    Learning,
    Overlap,
    Starts,
    Task,
    initial_propensity,
    inside_values,
    learned_probabilities,
    mean_shifts,
    outcome_means,
    probability_margin,
    shifted,
)
from ._data import Offers


@dataclass(frozen=True)
class Learners(AbstractOutcomeLearners[Offers]):
    instrument_learner: object = None

    def tasks(self, data: Offers) -> dict[str, Task]:
        xp = data.xp
        cells = data.occupied
        codes = xp.searchsorted(np.array(cells), data.cells)
        name = data.roles["treatment"]
        by_cell = ("group", codes, tuple(map(data.describe, cells)))
        # An arm in which everyone had one treatment has nothing to teach.
        is_forced = xp.isin(data.treatment, np.array(list(data.forced), int))
        target = xp.where(is_forced, np.nan, data.received)
        by_arm = None if data.forced else (data.arm_name, data.treatment, data.levels)
        uptake = self.task(data, "treatment_learner", repr(name), target, classes=2, by=by_arm)
        tasks = {
            "outcome": self.outcome_task(data, by_cell),
            "treatment": uptake._replace(is_response=True),
        }
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data, argument="instrument_learner")
        return tasks | self.missingness_tasks(data, by_cell)

    def arrays(
        self, data: Offers, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        def predicted(name: str) -> np.ndarray:
            return learned_probabilities(data, learned[name][..., -1])

        cells = data.occupied
        margin = probability_margin(data)
        # A cell that nobody is in has no weight, and takes the values of the other treatment's
        # cell in its arm, which is k ^ 1.
        places = np.reshape([cells.index(k if k in cells else k ^ 1) for k in range(4)], (2, 2))
        uptake = predicted("treatment").clip(margin, 1 - margin) * np.ones(2)
        for arm, choice in data.forced.items():
            uptake = with_entries(uptake, np.s_[:, arm], choice)
        arrays = {
            "outcome": outcome_means(data, predicted("outcome"), warnings)[:, places],
            "uptake": uptake,
            "propensity": initial_propensity(data, self.propensity, learned),
        }
        if "missingness" in learned:
            arrays["observed"] = predicted("missingness").clip(margin, 1 - margin)[:, places]
        return arrays

    def starts(
        self, data: Offers, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        """The instrument's effects on the treatment and on the outcome each borrow."""
        overlap = Overlap(data.treatment, arrays["propensity"], learning.weights)
        starts = Starts(arrays)
        if not data.forced:
            margin = probability_margin(data)
            shifts = mean_shifts(overlap, arrays["uptake"], data.received * 1.0, (0, 1))
            versions = [shifted(arrays["uptake"], shift, (0, 1)) for shift in shifts]
            starts.put("uptake", [one.clip(margin, 1 - margin) for one in versions])
        uptake = starts.arrays["uptake"]
        means = arrays["outcome"]
        mixed = (1 - uptake) * means[..., 0] + uptake * means[..., 1]
        shifts = mean_shifts(overlap, mixed, data.outcome, data.two_values)
        versions = [shifted(means, shift[..., None], data.two_values) for shift in shifts]
        starts.put("outcome", [inside_values(data, one) for one in versions])
        return starts.listed()
