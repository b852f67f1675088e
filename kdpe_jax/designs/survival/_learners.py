"""The initial fit: each kind's cumulative hazard over each interval, and the propensity.

The learners see a few long periods, which is enough to tell how covariates matter. How the hazard
runs within them is the baseline's job.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.dummy import DummyClassifier

from ...nuisance import (
    AbstractLearners,
    Learning,
    Overlap,
    Starts,
    Task,
    borrowed_shifts,
    hazard_library,
    initial_propensity,
    warnings_about_propensity,
)
from ...tables import MOST_CELLS, Column, Covariates, Frame, require_within
from ._data import SurvivalData
from ._grid import choose_cuts, edges, nelson_aalen
from ._supplied import warnings_about_hazards

_PERIODS = 5
# With fewer exits of a kind than this, there is no pattern to learn.
_FEW = 10
# No one's hazard is taken to be under this share of the mean, which a tilt could hardly undo.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Learners(AbstractLearners[SurvivalData]):
    """Each part is learned, unless its predictions are given, as kinds by people by arms by
    intervals.
    """

    outcome_learner: object = None
    censoring_learner: object = None
    treatment_learner: object = None
    outcome_predictions: np.ndarray | None = None
    censoring_predictions: np.ndarray | None = None
    propensity: np.ndarray | None = None

    @property
    def can_refit(self) -> bool:
        return self.outcome_predictions is None

    def _kinds(self, data: SurvivalData) -> dict[str, int]:
        """Those that are left to learn, by the names of their tasks."""
        names = [*data.hazard_names, "censoring"]
        given = [self.outcome_predictions] * len(data.causes) + [self.censoring_predictions]
        seen = data.kind[data.weights > 0]
        return {name: k for k, name in enumerate(names) if given[k] is None and k in seen}

    def tasks(self, data: SurvivalData) -> dict[str, Task]:
        tasks = {}
        cuts = _period_cuts(data)
        if kinds := self._kinds(data):
            frame = _person_periods(data, cuts)
            tasks = {name: self._hazard_task(data, frame, cuts, k) for name, k in kinds.items()}
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data)
        return tasks

    def _hazard_task(self, data: SurvivalData, frame: Frame, cuts: np.ndarray, kind: int) -> Task:
        argument = "censoring_learner"
        subject = "who is censored"
        if kind < len(data.causes):
            argument = "outcome_learner"
            subject = f"the {data.hazard_names[kind]}"
        events, trials = _trials(data, cuts, kind)
        events = events.ravel()
        trials = trials.ravel()
        if getattr(self, argument) is not None:
            # A user's learner need take no weights: a part of a period is kept that often.
            trials = 1.0 * (trials > np.random.default_rng(0).random(len(trials)))
        by = (data.roles["treatment"], frame.group, data.levels)
        target = np.where(trials > 0, events, np.nan)
        task = self.task(data, argument, subject, target, classes=2, by=by, frame=frame)
        if task.learner is None and _is_flat(data, kind):
            return task._replace(learner={"constant": DummyClassifier()})
        library = hazard_library(data.rows, periods=len(cuts) + 1, indicators=len(data.levels) - 1)
        return task._replace(weights=task.weights * trials, library=library)

    def arrays(
        self, data: SurvivalData, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        causes = len(data.causes)
        arms = len(data.levels)
        rates = np.ones((causes + 1, data.rows, arms, len(data.cuts) + 1))
        for name, kind in self._kinds(data).items():
            own = self.outcome_learner if kind < causes else self.censoring_learner
            # Where only the fold is left to vary with, the flow would adjust for that.
            if data.covariates.used and not (own is None and _is_flat(data, kind)):
                probabilities = learned[name][..., 1].reshape(data.rows, -1, arms).swapaxes(1, 2)
                # An event with probability p in a period is a cumulative hazard of -log(1 - p).
                by_period = -np.log1p(-np.minimum(probabilities, 1 - 1e-4))
                rates[kind] = by_period @ _overlaps(data, kind)
        if self.outcome_predictions is not None:
            rates[:causes] = self.outcome_predictions
        if self.censoring_predictions is not None:
            rates[causes:] = self.censoring_predictions
        rates = np.maximum(rates, _LEAST_SHARE * rates.mean(axis=1, keepdims=True), out=rates)
        return {"rates": rates, "propensity": initial_propensity(data, self.propensity, learned)}

    def starts(
        self, data: SurvivalData, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        overlap = Overlap(data.treatment, arrays["propensity"], learning.weights)
        starts = Starts(arrays)
        for cause in range(len(data.causes)):
            if overlap.lacking() and not _is_flat(data, cause):
                versions = _borrowed_rates(data, overlap, arrays["rates"][cause], cause)
                starts.put("rates", versions, at=cause)
        return starts.listed()

    def warnings(self, data: SurvivalData) -> Iterator[str]:
        for name in ("censoring_learner", "censoring_predictions"):
            if getattr(self, name) is not None and not data.is_censored:
                yield f"{name} was not used, for nobody is censored before the last event."
        yield from warnings_about_propensity(self.propensity, data)
        yield from warnings_about_hazards(
            "outcome_predictions", self.outcome_predictions, first=0, data=data
        )
        yield from warnings_about_hazards(
            "censoring_predictions", self.censoring_predictions, first=len(data.causes), data=data
        )


def _borrowed_rates(
    data: SurvivalData, overlap: Overlap, rates: np.ndarray, cause: int
) -> list[np.ndarray]:
    """One factor moves all of a person's hazards in an arm, so the residual is the martingale's."""
    events, trials = _trials(data, data.cuts, cause)
    expected = trials * -np.expm1(-rates[np.arange(data.rows), data.treatment])
    # The learner's baseline does not count, for each arm's is fitted again in each interval.
    by_arm = np.eye(len(data.levels))[:, data.treatment] * overlap.weights
    expected *= (by_arm @ events / np.maximum(by_arm @ expected, 1e-300))[data.treatment]
    shifts = borrowed_shifts(
        overlap,
        linear=np.log(rates.sum(axis=-1) + 1e-300),
        scores=(events - expected).sum(axis=1),
        information=expected.sum(axis=1),
        is_log=True,
    )
    return [rates * np.exp(shift.clip(-20, 20))[..., None] for shift in shifts]


def _is_flat(data: SurvivalData, kind: int) -> bool:
    return not data.covariates.used or np.sum((data.kind == kind) & (data.weights > 0)) < _FEW


def _period_cuts(data: SurvivalData) -> np.ndarray:
    cuts = choose_cuts(data, min(_PERIODS, len(data.cuts) + 1))
    return cuts[np.isfinite(cuts)]


def _person_periods(data: SurvivalData, cuts: np.ndarray) -> Frame:
    """The covariates, then for each period after the first whether it has begun.

    From such steps a linear model makes any baseline, and a tree splits as it would on time.
    """
    periods = len(cuts) + 1
    covariates = data.covariates
    cells = covariates.values.size * periods
    require_within(cells, MOST_CELLS, "cells of people's periods", "Name fewer covariates.")
    people = np.arange(data.rows).repeat(periods)
    steps = np.tile(np.tri(periods, periods - 1, -1), (data.rows, 1))
    columns = (Column(f"{data.roles['time']} after {float(cut)}", "number") for cut in cuts)
    both = Covariates(
        np.hstack([covariates.values[people], steps]), (*covariates.columns, *columns)
    )
    return Frame(both, group=data.treatment[people], groups=len(data.levels), subjects=people)


def _trials(data: SurvivalData, cuts: np.ndarray, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """People by periods: who had this kind, and what share of the period they were at risk for.

    Time is measured by the pooled Nelson-Aalen cumulative hazard, on which scale the baseline
    hazard is constant. A period with the event counts whole. Among ties, a lower kind leaves first.
    """
    clock = nelson_aalen(data, kind)
    ends = clock(edges(cuts))
    exits = np.where(data.kind < kind, clock(data.time, before=True), clock(data.time))
    entries = np.zeros(data.rows) if data.entry is None else clock(data.entry) * (data.entry > 0)
    exposure = np.minimum(exits[:, None], ends[1:]) - np.maximum(entries[:, None], ends[:-1])
    events = np.eye(len(cuts) + 1)[np.searchsorted(cuts, data.time)] * (data.kind == kind)[:, None]
    return events, np.maximum(events, exposure / np.maximum(np.diff(ends), 1e-300))


def _overlaps(data: SurvivalData, kind: int) -> np.ndarray:
    """The share of each period's cumulative hazard that falls in each interval."""
    clock = nelson_aalen(data, kind)
    periods = clock(edges(_period_cuts(data)))[:, None]
    intervals = clock(edges(data.cuts))
    shared = np.minimum(periods[1:], intervals[1:]) - np.maximum(periods[:-1], intervals[:-1])
    return np.maximum(shared, 0) / np.maximum(np.diff(periods, axis=0), 1e-300)
