"""The usual estimators of a `Plan`'s numbers, from the same predictions. They run in NumPy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..inference import Estimand, gram_inverse, on_log_scale
from ..tables import Subjects
from ._compare import Answer, fluctuated
from ._plan import Plan, Target
from ._plan_repeat import AbstractPlanRepeat


class _Job(NamedTuple):
    """One number to estimate. The subjects' `masses` sum to 1."""

    data: Subjects
    plan: Plan
    target: Target
    masses: np.ndarray

    def one_step(self, means: dict[str, np.ndarray]) -> tuple[float, float, np.ndarray]:
        """These regressions' plug-in, and the mean and the terms of its influence function."""
        value, spread = self.target.read(self.masses, means)
        terms = np.zeros(len(spread))
        for name, weights in self.target.weights.items():
            one = self.plan.regressions[name]
            terms += self.masses * one.records * weights * (one.response(means) - means[name])
        return value, terms.sum(), spread + terms - terms.sum() * self.masses


_Found = tuple[float, np.ndarray]


def _plug_in(job: _Job) -> _Found:
    value, _, terms = job.one_step(job.plan.initial)
    return value, terms


def _aipw(job: _Job) -> _Found:
    value, correction, terms = job.one_step(job.plan.initial)
    return value + correction, terms


def _tmle(job: _Job) -> _Found:
    means = job.plan.initial
    constant = np.ones((1, len(job.masses), 1))
    for name, weights in reversed(job.target.weights.items()):
        one = job.plan.regressions[name]
        parts = one.response(means), job.masses * one.records * weights, one.two_values
        means[name] = fluctuated(one.means[None], constant, *parts)[0]
    value, _, terms = job.one_step(means)
    return value, terms


def _unadjusted(job: _Job) -> _Found:
    """Each regression by least squares, on whatever it sees but the covariates."""
    means = {}
    hats = {}
    frames = job.data.frames()
    for name in reversed(job.target.weights):
        one = job.plan.regressions[name]
        later = frames[one.frame].covariates.values[:, len(job.data.covariates.columns) :]
        design = np.column_stack([np.ones(len(later)), later - job.masses @ later])
        weighted = design.T * job.masses * one.records
        hats[name] = design, gram_inverse(weighted @ design) @ weighted
        means[name] = design @ (hats[name][1] @ one.response(means))
    (value, terms) = job.target.read(job.masses, means)
    slope = job.masses
    for name in job.target.weights:
        one = job.plan.regressions[name]
        (design, solved) = hats[name]
        per_response = slope @ design @ solved
        terms = terms + per_response * (one.response(means) - means[name])
        slope = per_response * one.shares
    return value, terms


_RIVALS: dict[str, Callable[[_Job], _Found]] = {
    "tmle": _tmle,
    "aipw": _aipw,
    "plug-in": _plug_in,
    "unadjusted": _unadjusted,
}


def plan_answers(
    repeats: Sequence[AbstractPlanRepeat], estimand: Estimand, clip: float
) -> list[dict[str, Answer]]:
    """By repeat, then by method."""
    plans = [repeat.plan_of(repeat.predictions, clip) for repeat in repeats]
    first = repeats[0]
    answers = [{} for _ in repeats]
    for method, rival in _RIVALS.items():
        found = [[rival(_Job(first.data, p, t, first.masses)) for t in p.targets] for p in plans]
        numbers = [np.array([value for value, _ in one]) for one in found]
        values, slopes = first.linearised(estimand, numbers)
        undefined = on_log_scale(estimand) and np.mean(values) <= 0
        for answer, repeat, one, value in zip(answers, repeats, found, values, strict=True):
            terms = slopes @ np.array([terms for _, terms in one])
            value = np.where(undefined, np.nan, value).reshape(1)
            answer[method] = Answer(value, terms, slopes @ repeat.allowance())
    return answers


def clipped_rows(repeat: AbstractPlanRepeat, estimand: Estimand, clip: float) -> np.ndarray:
    """The records whose weights in an estimand `clip` changes."""
    plan = repeat.plan
    clipped = repeat.plan_of(repeat.predictions, clip)
    changed = np.zeros(repeat.data.rows, bool)
    for k in repeat.used(estimand):
        for name, weights in plan.targets[k].weights.items():
            moved = ~np.isclose(weights, clipped.targets[k].weights[name])
            changed |= plan.regressions[name].records & moved
    return changed
