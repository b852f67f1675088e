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
from ...tables import Frame
from ._data import SurvivalData
from ._grid import entry_clock, nelson_aalen
from ._periods import entry_trials, overlaps, period_cuts, person_periods, trials_of
from ._supplied import warnings_about_hazards

# With fewer exits of a kind than this, there is no pattern to learn.
_FEW = 10
# No one's hazard is taken to be under this share of the mean, which a tilt could hardly undo.
_LEAST_SHARE = 1e-3
_MOST_ENTERING = 0.95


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
        exits = data.exits
        return {name: k for k, name in enumerate(names) if given[k] is None and exits[k]}

    def tasks(self, data: SurvivalData) -> dict[str, Task]:
        tasks = {}
        cuts = period_cuts(data)
        kinds = self._kinds(data)
        learns_entry = _has_late_entries(data) and not self.is_earlier
        if kinds or learns_entry:
            frame = person_periods(data, cuts)
            tasks = {name: self._hazard_task(data, frame, cuts, k) for name, k in kinds.items()}
            if learns_entry:
                counts = entry_trials(data, cuts)
                tasks["entry"] = self._task_of(
                    data, frame, "censoring_learner", "who enters when", counts
                )
        if self.propensity is None:
            tasks["propensity"] = self.propensity_task(data)
        return tasks

    def _hazard_task(self, data: SurvivalData, frame: Frame, cuts: np.ndarray, kind: int) -> Task:
        argument = "censoring_learner"
        subject = "who is censored"
        if kind < len(data.causes):
            argument = "outcome_learner"
            subject = f"the {data.hazard_names[kind]}"
        task = self._task_of(data, frame, argument, subject, trials_of(data, cuts, kind))
        if task.learner is None and _is_flat(data, kind):
            return task._replace(learner={"constant": DummyClassifier()})
        return task

    def _task_of(
        self,
        data: SurvivalData,
        frame: Frame,
        argument: str,
        subject: str,
        counts: tuple[np.ndarray, np.ndarray],
    ) -> Task:
        """`counts` are the events and the trials, as people by periods."""
        periods = counts[0].shape[1]
        events, trials = map(data.xp.ravel, counts)
        if getattr(self, argument) is not None:
            # A user's learner need take no weights: a part of a period is kept that often.
            draws = np.random.default_rng(0).random((data.rows, periods))
            draws = draws if self.is_earlier else draws[data.ranks(data.time)]
            trials = 1.0 * (trials > draws.ravel())
        by = (data.roles["treatment"], frame.group, data.levels)
        target = data.xp.where(trials > 0, events, np.nan)
        task = self.task(data, argument, subject, target, classes=2, by=by, frame=frame)
        library = hazard_library(data.rows, periods=periods, indicators=len(data.levels) - 1)
        return task._replace(weights=task.weights * trials, library=library)

    def arrays(
        self, data: SurvivalData, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        causes = len(data.causes)
        arms = len(data.levels)
        by_kind = [np.ones((data.rows, arms, len(data.cuts) + 1))] * (causes + 1)
        for name, kind in self._kinds(data).items():
            own = self.outcome_learner if kind < causes else self.censoring_learner
            # Where only the fold is left to vary with, the flow would adjust for that.
            if data.covariates.used and not (own is None and _is_flat(data, kind)):
                by_period = _period_rates(data, learned[name], most=1 - 1e-4)
                by_kind[kind] = by_period @ overlaps(data, nelson_aalen(data, kind))
        rates = data.xp.stack(by_kind)
        if self.outcome_predictions is not None:
            rates[:causes] = self.outcome_predictions
        if self.censoring_predictions is not None:
            rates[causes:] = self.censoring_predictions
        everyone = (np.arange(data.rows) < data.count)[:, None, None]
        rates = rates.clip(_LEAST_SHARE * rates.mean(axis=1, keepdims=True, where=everyone))
        arrays = {"rates": rates, "propensity": initial_propensity(data, self.propensity, learned)}
        if "entry" in learned:
            # If nobody was there from the start, all at risk in the first period entered in it.
            by_period = _period_rates(data, learned["entry"], most=_MOST_ENTERING)
            by_interval = by_period @ overlaps(data, entry_clock(data))
            # P(entry <= t) = exp(-the backward hazard after t), here at each interval's middle.
            later = np.cumsum(by_interval[..., ::-1], axis=-1)[..., ::-1]
            arrays["entered"] = np.exp(by_interval / 2 - later)
        return arrays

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
            learns_entry = name == "censoring_learner" and _has_late_entries(data)
            if getattr(self, name) is not None and not (data.is_censored or learns_entry):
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
    xp = data.xp
    events, trials = trials_of(data, data.cuts, cause)
    expected = trials * -xp.expm1(-rates[xp.arange(data.rows), data.treatment])
    # The learner's baseline does not count, for each arm's is fitted again in each interval.
    by_arm = xp.eye(len(data.levels))[:, data.treatment] * overlap.weights
    expected *= (by_arm @ events / xp.maximum(by_arm @ expected, 1e-300))[data.treatment]
    shifts = borrowed_shifts(
        overlap,
        linear=xp.log(rates.sum(axis=-1) + 1e-300),
        scores=(events - expected).sum(axis=1),
        information=expected.sum(axis=1),
        is_log=True,
    )
    return [rates * xp.exp(shift.clip(-20, 20))[..., None] for shift in shifts]


def _period_rates(data: SurvivalData, predicted: np.ndarray, most: float) -> np.ndarray:
    """People by arms by periods. A probability p in a period is a cumulative hazard -log(1 - p)."""
    probabilities = predicted[..., 1].reshape(data.rows, -1, len(data.levels)).swapaxes(1, 2)
    return -data.xp.log1p(-probabilities.clip(max=most))


def _has_late_entries(data: SurvivalData) -> bool:
    """Enough of them, and covariates, for there to be a pattern to learn."""
    if data.entry is None or not data.covariates.used:
        return False
    return bool(np.sum((data.entry > 0) & (data.weights > 0)) >= _FEW)


def _is_flat(data: SurvivalData, kind: int) -> bool:
    return not data.covariates.used or data.exits[kind] < _FEW
