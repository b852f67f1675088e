"""One cross-fit of a design that is a `Plan` of regressions."""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from ..flow import Carry, Regression, Solution
from ..inference import (
    AbstractContrast,
    Estimand,
    Flows,
    KernelWeights,
    Laws,
    bounds_of,
    is_built_in,
    is_odds_ratio,
    label,
    on_log_scale,
)
from ..nuisance import OutcomesT, Predictions
from ..tables import NotEstimable, Subjects
from ._arms import hardly_seen, kish, overlap_warnings, thin_arm, thin_outcomes
from ._numbers import AbstractNumbersRepeat, Numbers, slopes_at
from ._options import Options
from ._padding import pad, padded_size
from ._plan import Plan
from ._plan_events import plan_allowance
from ._regression import Sides, errors_of_sum, leftover_of
from ._repeat import Evaluation
from ._settings import Recipe

# Of the least squares by which a correction is carried.
_TERMS = 32
_ROWS_A_TERM = 10
_RIDGE = 1e-7
_RANK = 32


def with_plan_rank(options: Options, data: Subjects) -> Options:
    """With few columns more features only cost time, in each of many regressions."""
    few = max(len(frame.covariates.used) for frame in data.frames().values()) <= _RANK // 2
    return dataclasses.replace(options, rank=_RANK) if few and options.rank is None else options


class AbstractPlanRepeat(AbstractNumbersRepeat[OutcomesT]):
    """Its predictions include a "propensity", as rows by arms."""

    def __init__(
        self,
        data: OutcomesT,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        self.data = data
        self.masses = data.weights / data.weights.sum()
        self.plan = self.plan_of(predictions)
        kept = {name: np.flatnonzero(one.records) for name, one in self.plan.regressions.items()}
        size = padded_size(max(map(len, kept.values())))
        self._sides = {
            name: Sides.of(recipe.features[one.frame], kept[name], size)
            for name, one in self.plan.regressions.items()
        }
        super().__init__(data, predictions, recipe, solutions)

    @abc.abstractmethod
    def plan_of(self, predictions: Predictions, clip: float = 0) -> Plan:
        """Its weights divide by no chance below `clip`."""

    @property
    @abc.abstractmethod
    def observation_probability(self) -> np.ndarray:
        """Rows by arms: the chance of being in the arm, with an observed outcome."""

    def regressions(
        self, predictions: Predictions, weights: Array, detail: int
    ) -> dict[str, Regression]:
        plan = self.plan if predictions is self.predictions else self.plan_of(predictions)
        masses = np.asarray(weights)[: self.data.rows]
        kernel = self.recipe.weights
        kernel = kernel or KernelWeights()
        regressions = {}
        learned = {name: plan.features(name, masses, kernel) for name in plan.regressions}
        # Regressions of the same records have the same features.
        carrying = {
            r.records.tobytes(): learned[k] for k, r in plan.regressions.items() if r.carries
        }
        projection = self._projection([*carrying.values()], masses) if carrying else None
        for name, one in plan.regressions.items():
            carry = None
            if projection and one.carries and one.source:
                carry = Carry(*projection, regressions[one.source].queried.masses)
            means = np.stack([one.means] * 2)
            shares = np.broadcast_to(one.shares, masses.shape)
            sides = self._sides[name].with_clever(np.stack([learned[name]] * 2), kernel)
            parts = means, one.own, weights, one.source, shares, carry
            regressions[name] = sides.regression(plan.support(name, self.masses), *parts)
        return regressions

    def _projection(self, learned: list[np.ndarray], masses: np.ndarray) -> tuple[Any, Any]:
        """Least squares on functions of the covariates, with the arms as controls."""
        data = self.data
        count = min(int(kish(self.masses) / _ROWS_A_TERM), _TERMS)
        smooth = np.asarray(self.recipe.features["covariates"].by_row())[: data.rows, :_TERMS]
        arms = np.eye(len(data.levels))[data.treatment, 1:]
        # Terms that a small table cannot afford are 0, which keeps the shapes.
        smooth = smooth * (np.arange(smooth.shape[1]) < count)
        basis = np.hstack([arms, np.ones((data.rows, 1)), smooth, *learned])
        solver = np.linalg.inv(basis.T * masses @ basis + _RIDGE * np.eye(basis.shape[1]))
        solver[: arms.shape[1]] = 0
        return jax.device_put((pad(basis), solver))

    def _means(self, laws: Laws) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(masses)[: self.data.rows, 0] @ np.asarray(laws.values[name])
            for name, masses in laws.masses.items()
        }

    def view(self, laws: Laws) -> Any:
        masses = np.asarray(laws.weights)[: self.data.rows]
        means = self._means(laws)
        return self.view_at(np.array([one.read(masses, means)[0] for one in self.plan.targets]))

    def numbers_of(self, flows: Flows) -> Numbers:
        fits = flows.fits
        means = self._means(flows.laws)
        rows = self.data.rows
        found = []
        for target in self.plan.targets:
            value, spread = target.read(self.masses, means)
            name = next(iter(target.weights), None)
            errors = 0 if name is None else errors_of_sum(fits, name, self.masses)
            left = sum(
                w * leftover_of(fits[regression])[:rows] for regression, w in target.weights.items()
            )
            found.append((value, spread + errors, spread + left))
        return Numbers(*map(np.array, zip(*found, strict=True)))

    @classmethod
    def evaluations(cls, estimand: Estimand, repeats: Sequence[Any]) -> list[Evaluation]:
        """The numbers are averaged first, so that a ratio is that of the reported parts."""
        if len(repeats) == 1:
            return [repeats[0].evaluate(estimand)]
        numbers = [repeat.numbers.value for repeat in repeats]
        values, slopes = repeats[0].linearised(estimand, numbers)
        if on_log_scale(estimand) and np.mean(values) <= 0:
            raise NotEstimable(f"{label(estimand)} is not positive. Use the difference.")
        return [one.along(value, slopes) for one, value in zip(repeats, values, strict=True)]

    def linearised(
        self, estimand: Estimand, numbers: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """An estimand's values at these numbers, along its gradient at their mean."""
        centre = np.mean(numbers, axis=0)
        value, slopes = slopes_at(estimand, self.view_at, centre)
        if len(numbers) == 1:
            return [value], slopes
        return [value + (slopes @ (one - centre)).reshape(value.shape) for one in numbers], slopes

    def allowance(self) -> np.ndarray:
        return self._allowance

    @functools.cached_property
    def _allowance(self) -> np.ndarray:
        return plan_allowance(self.data, self.plan)

    def used(self, estimand: Estimand) -> list[int]:
        """The targets that an estimand depends on."""
        return np.flatnonzero(self.slopes(estimand)[1].any(axis=0)).tolist()

    def traced(self, estimand: Estimand) -> str:
        lines = [self.plan.targets[k].weights for k in self.used(estimand)]
        return next((next(iter(line)) for line in lines[::-1] if line), super().traced(estimand))

    def learned_parts(self) -> dict[str, str]:
        parts = {name.split(",")[0]: name for name in self.predictions.scores}
        return parts | {"propensity": "propensity"}

    def why_undefined(self, estimand: Estimand) -> str | None:
        """This checks a ratio's means. A design first refuses the estimands that are not its."""
        if not (is_built_in(estimand) and estimand.log_scale):
            return None
        assert isinstance(estimand, AbstractContrast)
        name = label(estimand)
        outcome = self.data.outcome
        odds = is_odds_ratio(estimand)
        if odds and not 0 <= np.nanmin(outcome) <= np.nanmax(outcome) <= 1:
            column = self.data.roles["outcome"]
            return f"{name} needs an outcome between 0 and 1, and {column!r} is not."
        for mean in map(float, estimand.means(self.seen)):
            if mean <= 0 or (odds and mean >= 1):
                return f"{name} is not defined: one of its means is {mean:.3g}. Use the difference."
        return None

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        known = self.data.two_values
        return bounds_of(estimand, *known) if known else super().bounds(estimand)

    def thin_data(self) -> list[str]:
        return thin_outcomes(self.data)

    def poor_overlap(self) -> list[str]:
        return self._arms_overlap

    @functools.cached_property
    def _arms_overlap(self) -> list[str]:
        shares = self.masses @ hardly_seen(self.masses, self.observation_probability)
        consequence = "the effects rest on extrapolation. Consider a subgroup."
        consequence += " A row with no outcome counts as not seen." * (not self.data.observed.all())
        return overlap_warnings(self.data, shares, "rows", consequence)

    def doubts(self, estimand: Estimand) -> list[str]:
        """About its support in the data, whatever the method."""
        arms = range(len(self.data.levels))
        return [*(text for arm in arms for text in thin_arm(self.data, arm)), *self._arms_overlap]

    @classmethod
    def warnings(
        cls, estimand: Estimand, found: Sequence[Any], repeats: Sequence[Self], unsolved: float
    ) -> list[str]:
        unsolved_score = super().warnings(estimand, found, repeats, unsolved)
        return [*unsolved_score, *repeats[0].doubts(estimand), *cls.unstable(estimand, repeats)]

    @classmethod
    def unstable(cls, estimand: Estimand, repeats: Sequence[Any]) -> list[str]:
        """If it divides by something that may be 0."""
        return []
