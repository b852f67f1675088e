"""The initial fit: each factor's predictions, learned or supplied."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..flow._base import LARGE_ROWS
from ._crossfit import Score, Task, as_library, assign_folds, cross_fit
from ._data import Data
from ._frames import Columns, require_same_rows
from ._library import default_library
from ._runtime import thread_pools
from ._values import first_row


class Predictions(NamedTuple):
    """Rows by arms: the outcome's mean, the propensity, and P(outcome is observed)."""

    outcome: np.ndarray
    propensity: np.ndarray
    observed: np.ndarray | None
    scores: dict[str, list[Score]]

    @property
    def reach(self) -> np.ndarray:
        """The probability of being in an arm with the outcome observed."""
        return self.propensity * (1 if self.observed is None else self.observed)


@dataclass(frozen=True)
class Learners:
    """Where the initial fit comes from. A learner of None means the default library."""

    outcome_learner: Any = None
    treatment_learner: Any = None
    outcome_predictions: np.ndarray | None = None
    propensity: np.ndarray | None = None
    folds: int = 5

    @property
    def are_default(self) -> bool:
        given = (
            self.outcome_learner,
            self.treatment_learner,
            self.outcome_predictions,
            self.propensity,
        )
        return all(value is None for value in given)

    def tasks(self, data: Data, copies: np.ndarray) -> dict[str, tuple[Task, Any]]:
        """What is left to learn, by factor, each with its learner."""
        x, arms, shared = data.covariates.matrix(), len(data.levels), (data.weights, copies)
        tasks = {}
        if self.outcome_predictions is None:
            low, high = data.two_values or (0, 1)
            target, classes = (data.outcome - low) / (high - low), 2 if data.two_values else 0
            task = Task("outcome_learner", x, target, classes, data.treatment, arms, *shared)
            tasks["outcome"] = task, self.outcome_learner
        if self.propensity is None:
            task = Task("treatment_learner", x, data.treatment * 1.0, arms, None, 1, *shared)
            tasks["propensity"] = task, self.treatment_learner
        if not data.observed.all():
            task = Task(
                "treatment_learner", x, data.observed * 1.0, 2, data.treatment, arms, *shared
            )
            tasks["missingness"] = task, self.treatment_learner
        return tasks

    def predict(
        self,
        data: Data,
        rng: np.random.Generator,
        *,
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
        usable = data.observed & (data.weights * copies > 0)
        event = data.outcome == data.two_values[1] if data.two_values else 0
        strata = 3 * data.treatment + np.where(usable, event, 2)
        folds = min(self.folds if self.folds > 1 else 5, data.units.max() + 1)
        fold = assign_folds(strata, data.units, folds, rng)
        seed = int(rng.integers(2**31))
        learned, scores = {}, {}
        for name, (task, learner) in tasks.items():
            # On narrow matrices threads of the BLAS only get in each other's way. So do boosting's
            # on a small table, tenfold when the machine has other work.
            small = learner is None and data.rows <= LARGE_ROWS
            with thread_pools().limit(limits=1, user_api=None if small else "blas"):
                learned[name], scores[name] = cross_fit(
                    libraries[name], task, fold, seed, refit=self.folds == 1, tick=tick
                )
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
            outcome = low + (high - low) * learned["outcome"][..., -1]
        if data.two_values:
            outcome = np.clip(outcome, low + margin * (high - low), high - margin * (high - low))
        if "missingness" in learned:
            observed = np.clip(learned["missingness"][..., 1], margin, 1 - margin)
        return Predictions(outcome, propensity / propensity.sum(axis=1)[:, None], observed, scores)


def check_outcome_predictions(given: Any, table: Columns, data: Data) -> np.ndarray:
    values = _numbers(given, "outcome_predictions", table, data)
    if values.shape != (data.rows, len(data.levels)):
        raise ValueError(_shape_message("outcome_predictions", values, data))
    seen = data.outcome[data.observed]
    low, high = data.two_values or (seen.min() - 10 * np.ptp(seen), seen.max() + 10 * np.ptp(seen))
    outside = ((values < low) | (values > high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"outcome_predictions lie outside the range of {data.roles['outcome']!r} "
            f"({seen.min():g} to {seen.max():g}) in {first_row(outside)}. Pass means on the "
            "outcome's own scale: for a binary outcome, probabilities and not log odds."
        )
    if data.two_values and np.isin(values, data.two_values).all():
        raise ValueError(
            "outcome_predictions are all class labels. Pass probabilities, from predict_proba."
        )
    return values


def check_propensity(given: Any, table: Columns, data: Data) -> np.ndarray:
    values = _numbers(given, "propensity", table, data)
    if len(data.levels) == 2 and values.shape in ((), (data.rows,), (data.rows, 1)):
        second = np.broadcast_to(values.reshape(-1), data.rows)
        values = np.column_stack([1 - second, second])
    if values.shape != (data.rows, len(data.levels)):
        raise ValueError(_shape_message("propensity", values, data))
    outside = ((values <= 0) | (values >= 1)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"propensity is 0, 1 or beyond them in {first_row(outside)}. Every row needs some "
            "chance of every level: pass probabilities strictly between 0 and 1, or drop rows "
            "that could not have received one."
        )
    unbalanced = np.abs(values.sum(axis=1) - 1) > 5e-3
    if unbalanced.any():
        raise ValueError(
            f"propensity does not sum to 1 over the levels in {first_row(unbalanced)}. Pass one "
            f"probability for each of {list(data.levels)}."
        )
    return values


def _numbers(given: Any, argument: str, table: Columns, data: Data) -> np.ndarray:
    require_same_rows(given, table.index, argument)
    if isinstance(given, pd.DataFrame) and set(given.columns) == set(data.levels):
        names: list[Any] = list(given.columns)
        given = given.iloc[:, [names.index(level) for level in data.levels]]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must be an array of numbers, with none missing.") from None
    if not np.isfinite(values).all():
        bad = ~np.isfinite(np.atleast_1d(values))
        where = first_row(bad.reshape(len(bad), -1).any(axis=1))
        raise ValueError(f"{argument} is missing or infinite in {where}. Give every row a value.")
    return values


def _shape_message(argument: str, values: np.ndarray, data: Data) -> str:
    return (
        f"{argument} has shape {values.shape} but needs ({data.rows}, {len(data.levels)}): a row "
        f"for each of the table's, and a column for each level in the order {list(data.levels)}."
    )
