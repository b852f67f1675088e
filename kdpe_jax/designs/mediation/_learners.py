"""The initial fit. No learner is asked for the mediators' density.

E[Y(a, M(a'))] is the mean of the nested regression E[Q(a, M, X) | A = a', X], where Q is the
outcome's regression. The ratio of the mediators' densities in two arms follows by Bayes' rule from
the propensities given X and given (M, X) (Zheng and van der Laan, 2012).
"""

from dataclasses import dataclass

import numpy as np

from ..._support import with_entries
from ...nuisance import (
    AbstractOutcomeLearners,
    Learning,
    Overlap,
    Starts,
    Task,
    borrowed_means,
    default_library,
    initial_propensity,
    learned_probabilities,
    outcome_means,
    probability_margin,
    short_library,
)
from ...tables import Covariates, Frame
from ._data import Pathway

_GIVEN_MEDIATORS = "propensity given mediators"


def _nested(level: object) -> str:
    return f"mean prediction, under {level!r}"


def _settings(data: Pathway) -> dict[str, int]:
    """The controlled values whose probability, with an observed outcome, is learned."""
    first = 1 if data.is_either else 0  # The second's probability then gives the first's.
    return {f"mediator, {data.describe(k)}": k for k in range(first, len(data.controlled))}


@dataclass(frozen=True)
class Learners(AbstractOutcomeLearners[Pathway]):
    def tasks(self, data: Pathway) -> dict[str, Task]:
        by = (data.arm_name, data.treatment, data.levels)
        arms = len(data.levels)
        tasks = {"outcome": self._outcome(data)}
        # Its target is a mean, which our own learners take as a number.
        classes = 2 if data.two_values and self.outcome_learner is not None else 0
        for arm, level in enumerate(data.levels):
            subject = f"its own predictions under level {level!r}"
            blank = np.zeros(data.rows)
            task = self.task(data, "outcome_learner", subject, blank, classes, by=by)
            tasks[_nested(level)] = task._replace(note=arm)
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data)
        subject = f"{data.arm_name!r} from the mediators"
        target = data.treatment * 1.0
        tasks[_GIVEN_MEDIATORS] = self.task(
            data, "treatment_learner", subject, target, classes=arms, frame="mediators"
        )
        for name, k in _settings(data).items():
            subject = f"whether {data.describe(k)}"
            target = 1.0 * (data.setting == k) * data.observed
            task = self.task(data, "treatment_learner", subject, target, classes=2, by=by)
            library = short_library(data.rows, classes=2, indicators=arms - 1)
            tasks[name] = task._replace(library=library)
        return tasks | self.missingness_tasks(data, by, frame="mediators")

    def _outcome(self, data: Pathway) -> Task:
        """It predicts at the mediators as they were, then at each controlled value."""
        joined = data.frames()["mediators"].covariates
        count = 1 + len(data.controlled)
        mediators = np.s_[:, len(data.covariates.columns) :]
        blocks = [with_entries(joined.values, mediators, value) for value in data.set_values]
        subjects = np.tile(np.arange(data.rows), count)
        covariates = Covariates(data.xp.concatenate([joined.values, *blocks]), joined.columns)
        frame = Frame(covariates, group=np.zeros_like(subjects), groups=1, subjects=subjects)
        by = (data.arm_name, data.treatment[subjects], data.levels)
        task = self.outcome_task(data, by, frame=frame if data.controlled else "mediators")
        target = data.xp.pad(task.target, (0, len(subjects) - data.rows), constant_values=np.nan)
        library = default_library(data.rows, task.classes, indicators=task.levels - 1)
        return task._replace(target=target, library=library)

    def completed(
        self, name: str, task: Task, data: Pathway, learned: dict[str, np.ndarray]
    ) -> Task:
        if not isinstance(task.note, int):
            return task
        low, high = data.two_values or (0, 1)
        means = _outcomes(data, learned, warnings=[])[0]
        return task._replace(target=(means[:, task.note] - low) / (high - low))

    def arrays(
        self, data: Pathway, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        def probabilities(values: np.ndarray) -> np.ndarray:
            return values.clip(probability_margin(data), 1 - probability_margin(data))

        nested = [learned_probabilities(data, learned[_nested(v)][..., -1]) for v in data.levels]
        settings = [learned_probabilities(data, learned[name][..., 1]) for name in _settings(data)]
        if len(settings) < len(data.controlled):
            settings.insert(0, 1 - settings[0])
        arrays = {
            "outcome": _outcomes(data, learned, warnings),
            "nested": data.xp.array([outcome_means(data, means, warnings=[]) for means in nested]),
            "propensity": initial_propensity(data, self.propensity, learned),
            "given_mediators": probabilities(_by_cell(data, learned[_GIVEN_MEDIATORS][:, 0])),
            "settings": probabilities(
                data.xp.array(settings).reshape(-1, data.rows, len(data.levels))
            ),
        }
        if "missingness" in learned:
            arrays["observed"] = probabilities(_by_cell(data, learned["missingness"][..., 1]))
        return arrays

    def starts(
        self, data: Pathway, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        starts = Starts(arrays)

        def borrow(name: str, block: int, probability: np.ndarray, response: np.ndarray) -> None:
            overlap = Overlap(data.treatment, probability, learning.weights)
            starts.put(name, borrowed_means(data, overlap, arrays[name][block], response), at=block)

        propensity = arrays["propensity"]
        borrow("outcome", 0, arrays["given_mediators"] * arrays.get("observed", 1), data.outcome)
        for arm in range(len(data.levels)):
            borrow("nested", arm, propensity, starts.arrays["outcome"][0, :, arm])
        for k, setting in enumerate(arrays["settings"]):
            at_value = data.xp.where(data.setting == k, data.outcome, np.nan)
            borrow("outcome", 1 + k, propensity * setting, at_value)
        return starts.listed()


def _outcomes(data: Pathway, learned: dict[str, np.ndarray], warnings: list[str]) -> np.ndarray:
    """The mediators as they were and then each controlled value, by rows, by arms."""
    own, *rest = learned["outcome"][..., -1].reshape(-1, data.rows, len(data.levels))
    blocks = [_by_cell(data, own), *(learned_probabilities(data, block) for block in rest)]
    xp = data.xp
    return xp.array(xp.hsplit(outcome_means(data, xp.hstack(blocks), warnings), len(blocks)))


def _by_cell(data: Pathway, values: np.ndarray) -> np.ndarray:
    """As `learned_probabilities`, for predictions that also vary with the mediators."""
    if data.covariates.used or (cell := data.cells) is None:
        return values
    return np.array([values[cell == k].mean(axis=0) for k in range(cell.max() + 1)])[cell]
