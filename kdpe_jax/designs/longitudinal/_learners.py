"""The initial fit: each period's treatment and censoring, then the regressions, last first.

The regressions are the iterated conditional expectations of the g-formula (Bang and Robins, 2005).
With H_t the history, A_t the treatment and d_t what a regime gives,

    Q_t(a, h) = E[Q_{t+1}(d_{t+1}, H_{t+1}) | A_t = a, H_t = h, uncensored],

where the outcome itself stands for Q_{t+1} once a person's follow-up has ended.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression

from ..._support import is_traced, with_entries
from ...nuisance import (
    AbstractLearners,
    Learning,
    Overlap,
    Task,
    default_library,
    mean_shifts,
    probability_margin,
    shifted,
    short_library,
)
from ...tables import Column, Covariates, Frame
from ._data import History
from ._steps import means_key, ratios_key, settled

# With fewer censored in a period than this there is no pattern to learn.
_FEW_LOST = 10
_FARTHEST = 4
_Inputs = Callable[..., Frame]


class Job(NamedTuple):
    """What to learn in period `t`: for one `regime` or all, and for the outcome by one `end`."""

    kind: str
    t: int
    regime: int | None = None
    end: int | None = None

    def name(self, data: History) -> str:
        words = self.kind
        if data.horizons and self.end is not None:
            words += f" by {data.labels[self.end]}"
        if data.periods > 1:
            words += f", period {data.labels[self.t]}"
        if self.regime is not None:
            words += f", {[*map(repr, data.policies), 'the curve'][self.regime]}"
        return words


def _regression(t: int, regime: int, end: int) -> Job:
    """The last period's is the same under every policy."""
    return Job("outcome", t, None if t == end else regime, end)


def last_outcome(data: History) -> str:
    """The name of the last period's regression."""
    last = data.periods - 1
    return _regression(last, regime=0, end=last).name(data)


def _jobs(data: History) -> Iterator[Job]:
    for t in range(data.periods):
        changed = _changing(data, t)
        if changed and data.choices[t]:
            yield Job("treatment", t)
        elif changed:
            yield Job("mean dose", t)
            yield from (Job("density ratio", t, regime) for regime in changed)
        if data.count_lost(t):
            yield Job("censoring", t)
    for end in data.ends:
        steps = (_regression(t, k, end) for t in range(end, -1, -1) for k in data.regimes)
        yield from dict.fromkeys(steps)


def _changing(data: History, t: int) -> list[int]:
    """The regimes that alter someone's treatment in this period. A curve always does."""
    return [k for k in data.regimes if k == len(data.policies) or not data.is_natural(t, k)]


@dataclass(frozen=True)
class Learners(AbstractLearners[History]):
    outcome_learner: object = None
    treatment_learner: object = None
    censoring_learner: object = None

    def tasks(self, data: History) -> dict[str, Task]:
        build = {
            "treatment": self._treatment,
            "mean dose": self._mean_dose,
            "density ratio": self._ratio,
            "censoring": self._censoring,
            "outcome": self._outcome,
        }
        # Tasks on the same rows share one copy of them.
        inputs = functools.cache(functools.partial(_inputs, data))
        tasks = {}
        for job in _jobs(data):
            task = build[job.kind](data, job, inputs)
            whole = data.periods == 1 and job.kind not in ("mean dose", "density ratio")
            library_for = default_library if whole else short_library
            people = len(data.rows_at(job.t))
            library = library_for(people, task.classes, indicators=task.levels - 1)
            tasks[job.name(data)] = task._replace(library=library, note=job)
        return tasks

    def noted(self, data: History) -> History:
        idle = self.censoring_learner is not None and not data.lost.any()
        notes = ["Nobody was censored, so censoring_learner was not needed."] if idle else []
        return data.annotated(notes)

    def _treatment(self, data: History, job: Job, inputs: _Inputs) -> Task:
        frame = inputs(job.t)
        name = repr(data.treatments[job.t])
        target = data.xp.where(data.at_risk(job.t), data.given[job.t], np.nan)[frame.subjects]
        classes = len(data.choices[job.t] or ())
        return self.task(data, "treatment_learner", name, target, classes, frame=frame)

    def _mean_dose(self, data: History, job: Job, inputs: _Inputs) -> Task:
        """It serves the density ratios' classifiers. Beside a user's, least squares will do."""
        task = self._treatment(data, job, inputs)
        return task._replace(learner=None if task.learner is None else LinearRegression())

    def _ratio(self, data: History, job: Job, inputs: _Inputs) -> Task:
        """To tell a policy's doses from those received. Each person has one of each.

        With classes of equal size, the classifier's odds are the ratio of the two densities (Diaz,
        Williams, Hoffman and Schenck, 2023). Of a curve's several doses, a person gives one.
        """
        frame = inputs(job.t, (job.regime,))
        rows = data.rows_at(job.t)
        people = len(rows)
        target = np.full((len(frame.group) // people, people), np.nan)
        # Only a curve has several blocks, and in its one period everyone is at risk.
        turns = np.arange(people)
        if len(target) > 2 and not is_traced(data.given):
            turns = np.random.default_rng(0).permutation(people)[data.ranks(data.given[0])]
        block = 1 + turns % (len(target) - 1)
        target[0] = 0
        target[block, np.arange(people)] = 1
        target = data.xp.where(data.at_risk(job.t)[rows], target, np.nan)
        subject = f"the {job.name(data)}"
        return self.task(data, "treatment_learner", subject, target.ravel(), classes=2, frame=frame)

    def _censoring(self, data: History, job: Job, inputs: _Inputs) -> Task:
        seen = data.xp.where(data.at_risk(job.t), data.seen(job.t), np.nan)
        task = self._given_treatment(
            data, job, inputs, argument="censoring_learner", target=seen, classes=2
        )
        if data.count_lost(job.t) < _FEW_LOST:
            return task._replace(learner={"constant": DummyClassifier()})
        return task

    def _outcome(self, data: History, job: Job, inputs: _Inputs) -> Task:
        """Before the last period its target is a mean, which our own learners take as a number."""
        low, high = data.two_values or (0, 1)
        shares = (settled(data, job.t) - low) / (high - low)
        target = data.xp.where(data.seen(job.t), shares, np.nan)
        classify = data.two_values and (job.t == job.end or self.outcome_learner is not None)
        return self._given_treatment(
            data,
            job,
            inputs,
            argument="outcome_learner",
            target=target,
            classes=2 if classify else 0,
        )

    def _given_treatment(
        self,
        data: History,
        job: Job,
        inputs: _Inputs,
        argument: str,
        target: np.ndarray,
        classes: int,
    ) -> Task:
        """A regression on the history and treatment of those at risk, read at each regime's too."""
        t = job.t
        subject = f"the {job.name(data)}"
        rows = data.rows_at(t)
        levels = data.choices[t]
        if levels:
            by = (data.treatments[t], data.given[t, rows].astype(int), tuple(levels))
            by = by if len(levels) > 1 else None
            return self.task(data, argument, subject, target[rows], classes, by=by, frame=inputs(t))
        frame = inputs(t, _read_at(data, job))
        spare = len(frame.group) - len(rows)
        target = data.xp.pad(target[rows], (0, spare), constant_values=np.nan)
        return self.task(data, argument, subject, target, classes, frame=frame)

    def completed(
        self, name: str, task: Task, data: History, learned: dict[str, np.ndarray]
    ) -> Task:
        job = task.note
        assert isinstance(job, Job)
        if job.kind == "density ratio":
            return _with_residuals(task, data, job, learned[Job("mean dose", job.t).name(data)])
        if job.kind != "outcome" or job.regime is None or job.end is None:
            return task
        rows = data.rows_at(job.t)
        low, high = data.two_values or (0, 1)
        # Those who go on take the next period's regression, at the regime's treatment, as target.
        under_regime = _means(data, job.t + 1, job.regime, job.end, learned)[1]
        pseudo_outcome = (under_regime[rows] - low) / (high - low)
        goes_on = data.at_risk(job.t + 1)[rows]
        own = data.xp.where(goes_on, pseudo_outcome, task.target[: len(rows)])
        return task._replace(target=with_entries(task.target, slice(len(rows)), own))

    def arrays(
        self, data: History, learned: dict[str, np.ndarray], warnings: list[str]
    ) -> dict[str, np.ndarray]:
        arrays = {}
        for regime in data.regimes:
            ratios = [_ratios(data, t, regime, learned) for t in range(data.periods)]
            arrays[ratios_key(regime)] = data.xp.array(ratios)
            for end in data.ends:
                means = [_means(data, t, regime, end, learned) for t in range(end + 1)]
                arrays[means_key(regime, end)] = data.xp.array(means)
        return arrays

    def starts(
        self, data: History, arrays: dict[str, np.ndarray], learning: Learning
    ) -> list[dict[str, np.ndarray]]:
        """Each regression borrows among its period's levels. A rival moves all of them at once."""
        start = dict(learning.learned)
        rivals: dict[tuple[int, int], dict[str, np.ndarray]] = {}
        for name, task in learning.tasks.items():
            job = task.note
            assert isinstance(job, Job)
            propensity = start.get(Job("treatment", job.t).name(data))
            if job.kind != "outcome" or task.arms is None or propensity is None:
                continue
            margin = probability_margin(data)
            weights = (learning.weights * data.at_risk(job.t))[task.subjects]
            overlap = Overlap(task.arms, propensity[:, 0].clip(margin), weights)
            ends = (0, 1) if data.two_values else None
            means = start[name][..., -1].clip(margin, 1 - margin) if ends else start[name][..., -1]
            response = self.completed(name, task, data, start).target
            shifts = mean_shifts(overlap, means, response, ends)
            arms = overlap.lacking()
            places = itertools.product(arms, range(len(shifts[1:]) // max(len(arms), 1)))
            versions = [start, *(rivals.setdefault(place, {}) for place in places)]
            for version, shift in zip(versions, shifts, strict=False):
                version[name] = shifted(means, shift, ends)[..., None]
        found = [self.arrays(data, start | own, []) for own in [{}, *rivals.values()]]
        keys = [means_key(regime, end) for regime in data.regimes for end in data.ends]
        return [{key: one[key] for key in keys} for one in found] if rivals else []


def _inputs(data: History, t: int, regimes: tuple[int, ...] | None = None) -> Frame:
    """The history of those at risk: alone, or beside their dose and then each regime's."""
    rows = data.rows_at(t)
    if regimes is None:
        subjects = rows
        covariates = data.history(t, rows)
    else:
        blocks = data.blocks(t, list(regimes))
        subjects = np.tile(rows, len(blocks))
        covariates = data.with_treatment(t, rows, blocks, marked=True)
    group = np.zeros_like(subjects)
    return Frame(covariates, group, groups=1, subjects=subjects, matrix=covariates.matrix())


def _read_at(data: History, job: Job) -> tuple[int, ...]:
    return tuple(data.regimes) if job.regime is None else (job.regime,)


def _with_residuals(task: Task, data: History, job: Job, mean: np.ndarray) -> Task:
    """With these, logistic regression is right for a normal dose that is moved or scaled."""
    assert task.names is not None and job.regime is not None
    xp = data.xp
    rows = data.rows_at(job.t)
    doses = data.blocks(job.t, [job.regime])[:, rows]
    name = data.treatments[job.t]
    counted = (data.at_risk(job.t) & (np.arange(data.rows) < data.count))[rows]

    def z_scores(values: np.ndarray) -> np.ndarray:
        spread = values[0].std(where=counted)
        standard = (values - values[0].mean(where=counted)) / xp.where(spread > 0, spread, 1)
        return standard.ravel().clip(-_FARTHEST, _FARTHEST)

    residual = z_scores(doses - mean.ravel())
    added = {
        "residual": residual,
        "residual squared": residual**2,
        "squared": z_scores(doses) ** 2,
        "mean squared": z_scores(xp.broadcast_to(mean.ravel(), doses.shape)) ** 2,
    }
    columns: Covariates = task.names.covariates.extended(
        {Column(f"{name} ({what})", "number"): values for what, values in added.items()}
    )
    return task._replace(x=columns.matrix(), names=task.names._replace(covariates=columns))


def _predicted(data: History, job: Job, regime: int, learned: dict[str, np.ndarray]) -> np.ndarray:
    """Blocks by people: at the treatment received, then at a regime's. 0 once they have left."""
    values = learned[job.name(data)][..., -1]
    rows = data.rows_at(job.t)
    blocks = data.blocks(job.t, [regime])
    if data.choices[job.t]:
        found = values[np.arange(len(rows)), blocks[:, rows].astype(int)]
    else:
        first = 1 + _read_at(data, job).index(regime)
        found = values.reshape(-1, len(rows))[np.r_[0, first : first + len(blocks) - 1]]
    return with_entries(np.zeros(blocks.shape), np.s_[:, rows], found) * data.at_risk(job.t)


def _means(
    data: History, t: int, regime: int, end: int, learned: dict[str, np.ndarray]
) -> np.ndarray:
    """In the outcome's units. A number is held to its range, with as much again on each side."""
    values = _predicted(data, _regression(t, regime, end), regime, learned)
    margin = probability_margin(data)
    if data.two_values:
        low, high = data.two_values
        return low + (high - low) * values.clip(margin, 1 - margin)
    low = data.xp.nanmin(data.outcome)
    high = data.xp.nanmax(data.outcome)
    return values.clip(2 * low - high, 2 * high - low)


def _ratios(data: History, t: int, regime: int, learned: dict[str, np.ndarray]) -> np.ndarray:
    """One period's factor in the inverse probability weight, as blocks by people.

    It is g_d(a | h) / (g(a | h) P(uncensored | a, h)), where g is the propensity and g_d the law of
    the treatment under the regime. For levels, g_d(a | h) sums g over those that the regime turns
    into a. For a dose, g_d / g is the odds p / (1 - p) of the density ratio's classifier.
    """
    blocks = data.blocks(t, [regime])
    rows = data.rows_at(t)
    margin = probability_margin(data)
    ratios = np.ones(blocks.shape)
    if regime in _changing(data, t) and (levels := data.choices[t]):
        propensity = learned[Job("treatment", t).name(data)][:, 0].clip(margin)
        if not data.history(t, rows).used:  # Only the fold would be left to vary with.
            propensity = np.broadcast_to(propensity.mean(axis=0), propensity.shape)
        rules = data.rules[t, regime, rows, : len(levels)]
        for block, level in enumerate(blocks[:, rows].astype(int)):
            under_regime = (propensity * (rules == level[:, None])).sum(axis=1)
            ratio = under_regime / propensity[np.arange(len(rows)), level]
            ratios = with_entries(ratios, (block, rows), ratio)
    elif regime in _changing(data, t):
        probability = _predicted(data, Job("density ratio", t, regime), regime, learned)
        ratios = 1 / (1 - probability.clip(margin, 1 - margin)) - 1
    censoring = Job("censoring", t)
    if censoring.name(data) in learned:
        ratios = ratios / _predicted(data, censoring, regime, learned).clip(margin)
    return ratios
