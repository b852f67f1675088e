"""The initial fit: each cohort's probability, and the outcome's course without treatment.

Cells far outnumber periods, so they share what is learned. Each cell's flow then fits its own rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support import BiasWarning, WarningText
from ...nuisance import (
    AbstractLearners,
    Learn,
    Task,
    default_library,
    probability_margin,
    short_library,
)
from ...tables import MOST_ARMS
from ._data import Adoptions, Sample, listing

# Nothing is learned from fewer rows, or from fewer clusters, than these.
_LEAST_ROWS = 20
_LEAST_CLUSTERS = 5
# With fewer rows than this, the default learner has main terms only.
_FLEXIBLE_ROWS = 100
_DRIFT = "drift"
# A slope with less than this share of the best one's precision would only add noise.
_LEAST_PRECISION = 0.15


@dataclass(frozen=True)
class Learners(AbstractLearners[Adoptions]):
    """Its arrays are "cohorts", as subjects by cohorts, and one of these.

    "trends", in a panel, is subjects by periods: the controls' predicted changes, summed.
    "means", in cross-sections, is subjects by cohorts by periods, and 0 once a cohort is treated.
    """

    outcome_learner: object = None
    treatment_learner: object = None

    def tasks(self, data: Adoptions) -> dict[str, Task]:
        if not data.covariates.used:
            return {}
        tasks = {name: task for name, task in self._outcome_tasks(data) if _is_enough(data, task)}
        classes = _classes(data)
        if classes.any():
            target = classes[data.treatment] * 1.0
            count = int(classes.max()) + 1
            tasks["cohort"] = self.task(data, "treatment_learner", "the cohort", target, count)
        return {name: _with_library(data, task) for name, task in tasks.items()}

    def _outcome_tasks(self, data: Adoptions) -> Iterator[tuple[str, Task]]:
        outcome = repr(data.roles["outcome"])

        def task(subject: str, target: np.ndarray, **options: Any) -> Task:
            return self.task(data, "outcome_learner", subject, target, classes=0, **options)

        if data.is_panel:
            if len(data.periods) > 2:
                yield _DRIFT, task(f"the drift in {outcome}", _slopes(data))
            for period in range(1, len(data.periods)):
                controls = tuple(np.flatnonzero(data.comparable(period)).tolist())
                change = data.response(Sample(controls, period, period - 1))
                yield _step(data, period), task(f"the change in {outcome}", change)
            return
        groups, codes = _untreated_groups(data)
        names = [_group(data, cohort, period) for cohort, period in groups]
        outcomes = np.nansum(data.outcomes, axis=1)
        if self.outcome_learner is None:
            by = "group", np.maximum(codes, 0), tuple(names)
            yield "outcome", task(outcome, np.where(codes >= 0, outcomes, np.nan), by=by)
            return
        # With the groups together, a linear learner could not let a trend vary with the covariates.
        for code, name in enumerate(names):
            yield name, task(outcome, np.where(codes == code, outcomes, np.nan))

    def learned(
        self, data: Adoptions, tasks: dict[str, Task], learn: Learn
    ) -> dict[str, np.ndarray]:
        """A slow drift is lost in one period's noise, and yet adds up. So it is learned from all
        periods at once, and each period's learner takes only what a multiple of it leaves.
        """
        learned = {}
        gaps = {_step(data, k + 1): gap for k, gap in enumerate(np.diff(data.times))}
        for name, task in tasks.items():
            if _DRIFT in learned and name in gaps:
                offset = _multiple(gaps[name] * learned[_DRIFT][:, 0, 0], task)
                rest = learn(name, task._replace(target=task.target - offset))
                learned[name] = offset[:, None, None] + rest
            else:
                learned[name] = learn(name, task)
        return learned

    def arrays(
        self, data: Adoptions, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        """What was not learned is a constant, and each regression adds one of its own."""
        arrays = {"cohorts": _probabilities(data, learned.get("cohort"))}
        if data.is_panel:
            changes = np.zeros(data.outcomes.shape)
            for period in range(1, len(data.periods)):
                if (name := _step(data, period)) in learned:
                    changes[:, period] = learned[name][:, 0, 0]
            return arrays | {"trends": changes.cumsum(axis=1)}
        means = np.zeros((data.rows if learned else 1, len(data.levels), len(data.periods)))
        groups, codes = _untreated_groups(data)
        for code, (cohort, period) in enumerate(groups):
            if "outcome" in learned:
                means[:, cohort, period] = learned["outcome"][:, code, 0]
            elif (name := _group(data, cohort, period)) in learned:
                means[:, cohort, period] = learned[name][:, 0, 0]
            else:
                means[:, cohort, period] = data.outcomes[codes == code, period].mean()
        return arrays | {"means": means}

    def warnings(self, data: Adoptions) -> Iterator[str]:
        if not data.covariates.used:
            return
        few = f"under {_LEAST_ROWS} {data.noun}"
        if data.clusters is not None:
            few += f" or {_LEAST_CLUSTERS} clusters"
        skipped = [
            name
            for name, task in self._outcome_tasks(data)
            if not np.isnan(task.target).all() and not _has_rows(data, ~np.isnan(task.target))
        ]
        if skipped:
            text = (
                f"No learner was trained for the {listing(list(skipped))}, with {few} to learn "
                "from. So the covariates are adjusted for only roughly."
            )
            yield WarningText(text, BiasWarning)
        if self.treatment_learner is not None and not _classes(data).any():
            yield f"treatment_learner was not used, for the cohorts have {few}."


def _step(data: Adoptions, period: int) -> str:
    return f"change to {data.periods[period]}"


def _group(data: Adoptions, cohort: int, period: int) -> str:
    return f"outcome of cohort {data.levels[cohort]} in {data.periods[period]}"


def _slopes(data: Adoptions) -> np.ndarray:
    """Each unit's least-squares slope in time, while it is a control. NaN if that is too short."""
    is_control = np.transpose([data.comparable(k) for k in range(len(data.periods))])
    seen = is_control[data.treatment] & ~np.isnan(data.outcomes)
    middle = seen @ data.times / np.maximum(seen.sum(axis=1), 1)
    centred = seen * (data.times - middle[:, None])
    precision = np.sum(centred**2, axis=1)
    is_long = precision > _LEAST_PRECISION * precision.max()
    return np.sum(centred * np.nan_to_num(data.outcomes), axis=1) / np.where(
        is_long, precision, np.nan
    )


def _multiple(drift: np.ndarray, task: Task) -> np.ndarray:
    """The multiple of the drift that fits a task's target, under a prior of 1 give or take 1."""
    known = ~np.isnan(task.target)
    weights = task.weights[known] / task.weights[known].mean()
    moments = np.cov(drift[known], task.target[known], aweights=weights, ddof=0)
    prior = moments[1, 1] / known.sum()
    return drift * (moments[0, 1] + prior) / (moments[0, 0] + prior + 1e-300)


def _untreated_groups(data: Adoptions) -> tuple[np.ndarray, np.ndarray]:
    """Of cross-sections: the pairs of cohort and period before adoption, and each row's, or -1."""
    periods = np.isnan(data.outcomes).argmin(axis=1)
    is_before = data.times[periods] < data.adoptions[data.treatment]
    pairs = np.column_stack([data.treatment, periods])
    groups, own = np.unique(pairs[is_before], axis=0, return_inverse=True)
    codes = np.full(data.rows, -1)
    codes[is_before] = own.ravel()
    return groups, codes


def _has_rows(data: Adoptions, rows: np.ndarray) -> bool:
    rows = rows & (data.weights > 0)
    return bool(rows.sum() >= _LEAST_ROWS and data.units_among(rows) >= _LEAST_CLUSTERS)


def _is_enough(data: Adoptions, task: Task) -> bool:
    known = ~np.isnan(task.target)
    return _has_rows(data, known) and bool(np.ptp(task.target[known]) > 0)


def _with_library(data: Adoptions, task: Task) -> Task:
    """A library's size goes by the rows that it learns from."""
    rows = int(np.sum(~np.isnan(task.target) & (data.weights > 0)))
    is_long = task.levels > MOST_ARMS
    library = (short_library if is_long else default_library)(
        rows, task.classes, indicators=task.levels - 1
    )
    if rows < _FLEXIBLE_ROWS:
        library = {"linear": library["linear"]}
    return task._replace(library=library)


def _classes(data: Adoptions) -> np.ndarray:
    """Each cohort's. One that is too small to learn joins the smallest other, until none is."""
    classes = np.arange(len(data.levels))
    while classes.any():
        own = classes[data.treatment]
        by_size = np.argsort(np.bincount(own, data.weights > 0), kind="stable")
        small = next((k for k in by_size if not _has_rows(data, own == k)), None)
        if small is None:
            break
        other = by_size[by_size != small][0]
        classes = np.unique(np.where(classes == small, other, classes), return_inverse=True)[1]
    return classes


def _probabilities(data: Adoptions, learned: np.ndarray | None) -> np.ndarray:
    """Cohorts that share a class divide its probability by their sizes."""
    sizes = np.bincount(data.treatment, data.weights) + 1e-12
    if learned is None:
        return np.tile(sizes / sizes.sum(), (data.rows, 1))
    classes = _classes(data)
    of_class = learned[:, 0].clip(probability_margin(data))
    of_class /= of_class.sum(axis=1, keepdims=True)
    return of_class[:, classes] * sizes / np.bincount(classes, sizes)[classes]
