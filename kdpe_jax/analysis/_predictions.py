"""The initial fit: each factor's predictions, learned or supplied."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.dummy import DummyClassifier

from .._support._warnings import BiasWarning, Caution, IntervalWarning
from ..flow._base import LARGE_ROWS
from ._crossfit import CrossFit, Score, as_library, cross_fit
from ._data import Data
from ._estimators import is_frozen, takes_weights
from ._folds import deal
from ._library import default_library
from ._runtime import thread_pools
from ._task import Task
from ._values import first_row

# With fewer missing outcomes than this, and under 1% in each arm, there is no pattern to learn.
_FEW_MISSING = 10
# Without cross-fitting, residuals this far below the held-out ones shorten intervals by 8%.
_OPTIMISM = 0.85


class Predictions(NamedTuple):
    """Rows by arms: the outcome's mean, the propensity, and P(outcome is observed)."""

    outcome: np.ndarray
    propensity: np.ndarray
    observed: np.ndarray | None
    scores: dict[str, list[Score]]
    cautions: tuple[str, ...] = ()

    @property
    def reach(self) -> np.ndarray:
        """The probability of being in an arm with the outcome observed."""
        return self.propensity * (1 if self.observed is None else self.observed)


@dataclass(frozen=True)
class Learners:
    """Where the initial fit comes from. A learner of None means the default library.

    `folds` is their number, or each row's fold in each repeat.
    """

    outcome_learner: Any = None
    treatment_learner: Any = None
    outcome_predictions: np.ndarray | None = None
    propensity: np.ndarray | None = None
    folds: int | np.ndarray = 5

    @property
    def are_default(self) -> bool:
        given = (
            self.outcome_learner,
            self.treatment_learner,
            self.outcome_predictions,
            self.propensity,
        )
        return all(value is None for value in given) and not isinstance(self.folds, np.ndarray)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max() + 1 if isinstance(self.folds, np.ndarray) else self.folds)

    def tasks(self, data: Data, copies: np.ndarray) -> dict[str, tuple[Task, Any]]:
        """What is left to learn, by factor, each with its learner."""
        x, arms, tasks = data.covariates.matrix(), len(data.levels), {}
        outcome, treatment = (repr(data.roles[role]) for role in ("outcome", "treatment"))

        def add(factor: str, subject: str, target: np.ndarray, classes: int) -> None:
            argument = "outcome_learner" if factor == "outcome" else "treatment_learner"
            learner = getattr(self, argument)
            by_arm = (None, 1) if factor == "propensity" else (data.treatment, arms)
            rest = data.weights, copies, None if learner is None else data, subject
            tasks[factor] = Task(argument, x, target, classes, *by_arm, *rest), learner

        if self.outcome_predictions is None:
            low, high = data.two_values or (0, 1)
            add(
                "outcome", outcome, (data.outcome - low) / (high - low), 2 if data.two_values else 0
            )
        if self.propensity is None:
            add("propensity", treatment, data.treatment * 1.0, arms)
        if not data.observed.all():
            add("missingness", f"whether {outcome} is missing", data.observed * 1.0, 2)
            lost = np.bincount(data.treatment, data.weights * ~data.observed)
            scarce = np.all(lost < 0.01 * np.bincount(data.treatment, data.weights))
            if scarce and np.sum(~data.observed) < _FEW_MISSING:
                tasks["missingness"] = tasks["missingness"][0], {"constant": DummyClassifier()}
        return tasks

    def predict(
        self,
        data: Data,
        rng: np.random.Generator,
        *,
        repeat: int = 0,
        copies: np.ndarray | None = None,
        tick: Callable[[], Any] = lambda: None,
    ) -> Predictions:
        """One cross-fit. A bootstrap's `copies` of a row stay in that row's fold."""
        copies = np.ones(data.rows, int) if copies is None else copies
        tasks, libraries = self.tasks(data, copies), {}
        for name, (task, learner) in tasks.items():
            if learner is None:
                learner = default_library(data.rows, task.classes, indicators=task.levels - 1)
            libraries[name] = as_library(learner, task)
        refit = self.fold_count == 1
        if isinstance(self.folds, np.ndarray):
            fold = self.folds[repeat]
        else:
            usable = data.observed & (data.weights * copies > 0)
            fold = deal(data, usable, 5 if refit else self.folds, rng)
        seed = int(rng.integers(2**31))
        learned, scores, cautions = {}, {}, []
        for name, (task, learner) in tasks.items():
            # On narrow matrices threads of the BLAS only get in each other's way. So do boosting's
            # on a small table, tenfold when the machine has other work.
            small = learner is None and data.rows <= LARGE_ROWS
            with thread_pools().limit(limits=1, user_api=None if small else "blas"):
                fitted = cross_fit(libraries[name], task, fold, seed, refit=refit, tick=tick)
            learned[name], scores[name] = fitted.values, fitted.scores
            cautions += _doubts(libraries[name], task, fitted)
            if name != "outcome" and not data.covariates.used:
                # Only the fold is left to vary with, and the flow would adjust for that.
                learned[name][:] = learned[name].mean(axis=0)
        # A tilt cannot move a probability of exactly 0 or 1.
        margin = min(1e-3, 0.05 / data.rows)
        low, high = data.two_values or (0, 1)
        outcome, propensity, observed = self.outcome_predictions, self.propensity, None
        if propensity is None:
            propensity = np.maximum(learned["propensity"][:, 0], margin)
        if outcome is None:
            outcome = _within_reach(
                low + (high - low) * learned["outcome"][..., -1], data, cautions
            )
        if data.two_values:
            outcome = np.clip(outcome, low + margin * (high - low), high - margin * (high - low))
        if "missingness" in learned:
            observed = np.clip(learned["missingness"][..., 1], margin, 1 - margin)
        propensity = propensity / propensity.sum(axis=1)[:, None]
        return Predictions(outcome, propensity, observed, scores, tuple(cautions))


def _doubts(library: dict[str, Any], task: Task, fitted: CrossFit) -> Iterator[str]:
    weighted = np.ptp(task.weights[task.weights > 0]) > 0
    if unweighted := [
        name for name, model in library.items() if weighted and not takes_weights(model)
    ]:
        yield (
            f"{task.argument} {', '.join(unweighted)} was trained without the weights, for it or "
            "an estimator inside it takes no sample_weight. The flows do use them. If the weights "
            "depend on the outcome or the treatment, pass a learner that takes them."
        )
    if frozen := [name for name, model in library.items() if is_frozen(model)]:
        text = (
            f"{task.argument} {', '.join(frozen)} is already trained, so it was not cross-fitted. "
            "If it has seen these rows, intervals are too short: pass it untrained."
        )
        yield Caution(text, IntervalWarning)
    if np.isnan(fitted.optimism):
        yield f"{task.argument} runs only on all rows, so it was not checked for overfitting."
    if fitted.optimism < _OPTIMISM:
        text = (
            f"With folds=1, {task.argument} overfits {task.subject}: its squared error on its own "
            f"rows is {fitted.optimism:.0%} of that on others. Estimates may be biased and "
            "intervals too short. Use folds=5."
        )
        yield Caution(text, IntervalWarning)


def _within_reach(outcome: np.ndarray, data: Data, cautions: list[str]) -> np.ndarray:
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
