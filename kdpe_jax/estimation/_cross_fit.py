"""The estimator on one cross-fit of any design. Call everything here inside `computing()`."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, final

import jax
import numpy as np
from jaxtyping import PyTree

from ..flow import Solution
from ..inference import Estimand, Flows, Residuals, is_spanned, label, on_log_scale
from ..nuisance import Predictions
from ..problems import Estimation, Problem, Terms, estimate
from ..tables import NotEstimable, Subjects
from ._design import AbstractDesign, DesignT, Evaluation, Reading
from ._rubin import OfTable, by_imputation, imputation_slices
from ._settings import Recipe
from ._variance import score_ratio


@final
class CrossFitEstimator(Generic[DesignT]):
    """A design's problem, flowed at once. A fit has one of these for each of its `repeats`.

    A saved fit gives its own `problem`, and the `solutions` of its flows.

    One that is `beside` another outcome's takes from that the flows which the design lends. Until
    it is `alone`, it serves only what does not depend on those.
    """

    def __init__(
        self,
        design: DesignT,
        *,
        problem: Problem | None = None,
        solutions: Mapping[str, Solution] | None = None,
        beside: "CrossFitEstimator | None" = None,
    ) -> None:
        self.design = design
        problem = problem or design.problem()
        self.lent = design.lendable if beside is not None and design.recipe.compact else ()
        if beside is not None and self.lent:
            theirs = {name: beside._plain.problem.regressions[name] for name in self.lent}
            problem = dataclasses.replace(problem, regressions={**problem.regressions, **theirs})
            solutions = {name: beside.flows.solutions[name] for name in self.lent}
        self._plain = self.flowed(problem, solutions=solutions)
        while solutions is None and (again := self.design.posed_again(self._plain)):
            self.design, unchanged = again
            self._plain = self.flowed(self.design.problem(), solutions=unchanged)
        self._from_rivals: dict[bool, list[Estimation]] = {}
        self._last_extended: tuple[Estimation, np.ndarray, Estimation] | None = None

    @property
    def data(self) -> Subjects:
        return self.design.data

    @property
    def predictions(self) -> Predictions:
        return self.design.predictions

    @property
    def recipe(self) -> Recipe:
        return self.design.recipe

    @property
    def residuals(self) -> Residuals:
        """A cluster's rows pull the fit together, and a tuned kernel was picked to fit these rows.
        A row's leverage undoes neither, but the cross-fitted residuals are free of both.
        """
        return "final" if self.data.clusters is None and not self.recipe.tuned else "initial"

    def flowed(
        self,
        problem: Problem,
        *,
        solutions: Mapping[str, Solution] | None = None,
        residuals: Residuals | None = None,
    ) -> Estimation:
        return estimate(
            problem,
            self.recipe.options,
            residuals=residuals or self.residuals,
            solutions=solutions,
            aligned=self.recipe.compact,
        )

    def estimation(self, is_detailed: bool = False) -> Estimation:
        return self._detailed if is_detailed else self._plain

    @functools.cached_property
    def _detailed(self) -> Estimation:
        _, *unchanged = self.flows.solutions.items()
        return self.flowed(self.design.problem(is_detailed=True), solutions=dict(unchanged))

    @property
    def flows(self) -> Flows:
        return self._plain.flows

    @functools.cached_property
    def view(self) -> Any:
        """Of the debiased fit, in NumPy's arrays, which need no JAX setting."""
        return self.design.view(jax.tree.map(np.asarray, self._plain.summary))

    def alone(self) -> "CrossFitEstimator[DesignT]":
        """With flows of its own in place of any that it was lent."""
        if not self.lent:
            return self
        own = {name: one for name, one in self.flows.solutions.items() if name not in self.lent}
        return CrossFitEstimator(self.design, solutions=own)

    def within(self, subgroup: Subjects) -> "CrossFitEstimator[DesignT]":
        """The same predictions, with flows that solve a subgroup's scores."""
        self.design.check_subgroup(subgroup)
        return CrossFitEstimator(self.design.within(subgroup))

    def relabelled(self, data: Subjects) -> "CrossFitEstimator[DesignT]":
        """The same flows, for the same data under other names."""
        other = copy.copy(self)
        other.design = type(self.design)(data, self.predictions, self.recipe)
        vars(other).pop("view", None)
        return other

    def evaluate(self, estimand: Estimand) -> Evaluation:
        return evaluations([self], estimand)[0]

    def evaluation(
        self, estimand: Estimand, reading: Reading, *, is_detailed: bool, extends: bool
    ) -> Evaluation:
        """If it `extends`, flows that leave a user's estimand unsolved run again with its own
        Riesz representer.
        """
        estimation = self.estimation(is_detailed)
        rivals = self._rivals(is_detailed)
        unsettled = None
        if rivals:
            others = [rival.summary for rival in rivals]
            unsettled = self.design.changes(estimand, reading, estimation.summary, others)
        terms = self._terms(estimation, reading)
        basis = self._missing_basis(estimand, estimation, reading, terms) if extends else None
        if basis is not None:
            estimation = self._extended(estimation, basis)
            reading = self.design.read(estimand, estimation.summary)
            terms = self._terms(estimation, reading)
        return Evaluation(
            reading=reading,
            terms=terms._replace(unsettled=unsettled),
            is_detailed=is_detailed,
            estimation=estimation,
            flows=[one.flows for one in (estimation, *rivals)],
            basis=basis,
        )

    def estimation_of(self, estimand: Estimand) -> Estimation:
        """The flows that it is read from."""
        if is_spanned(estimand):
            return self.estimation(self.design.needs_detail(estimand, self))
        return self.evaluate(estimand).estimation

    def _terms(self, estimation: Estimation, reading: Reading) -> Terms:
        return estimation.influences(reading.gradients()).unpadded(self.data.rows)

    def _missing_basis(
        self, estimand: Estimand, estimation: Estimation, reading: Reading, terms: Terms
    ) -> np.ndarray | None:
        limit = self.recipe.defaults.extension_score
        if is_spanned(estimand) or not score_ratio([terms], self.data) > limit:
            return None
        return estimation.problem.model.unspanned(estimation.end, reading.gradients())

    def _extended(self, estimation: Estimation, basis: np.ndarray) -> Estimation:
        """The last is kept, since a summary, a plot and a report each ask for it again."""
        last = self._last_extended
        if last is None or last[0] is not estimation or not np.array_equal(last[1], basis):
            last = estimation, basis, self.flowed(estimation.problem.interacted(basis))
            self._last_extended = last
        return last[2]

    def _rivals(self, is_detailed: bool) -> list[Estimation]:
        if is_detailed not in self._from_rivals:
            self._from_rivals[is_detailed] = [
                self.flowed(self.design.problem(predictions=rival, is_detailed=is_detailed))
                for rival in self.predictions.rivals
            ]
        return self._from_rivals[is_detailed]

    def assigned(self, estimand: Estimand, terms: Terms) -> np.ndarray:
        """The part of an error that would remain with the subjects fixed, or else all of it."""
        is_mixed = self.data.survey is not None and self.design.why_population_only(estimand, self)
        return terms.influence if is_mixed else terms.regressions

    def textbook_terms(self, found: Evaluation) -> Terms:
        """Those of the efficient influence function alone."""
        terms = Terms.stacked(map(found.estimation.efficient, found.reading.gradients()))
        return terms.unpadded(self.data.rows)._replace(
            small_counts=np.zeros_like(terms.small_counts)
        )

    def rerun_terms(self, found: Sequence[Evaluation]) -> list[Terms]:
        """The part of each error that running the flows again shows, to first order."""
        shared = {id(one.estimation): one.estimation for one in found}
        reruns = {
            key: self.flowed(problem, solutions=flows.solutions, residuals="rerun")
            for key, (problem, flows, _) in shared.items()
        }
        return [self._terms(reruns[id(one.estimation)], one.reading) for one in found]


def within_subgroup(
    repeats: Sequence[CrossFitEstimator[DesignT]], restricted: Callable[[Subjects], Subjects]
) -> list[CrossFitEstimator[DesignT]]:
    """Each imputed table is `restricted` by itself, for its members may differ."""
    found = []
    for own in by_imputation(repeats):
        data = restricted(own[0].data)
        found += [repeat.within(data) for repeat in own]
    return found


def evaluations(
    repeats: Sequence[CrossFitEstimator], estimand: Estimand, *, extends: bool = True
) -> list[Evaluation]:
    """One a repeat. The mean of their values is the estimate."""
    detailed = [repeat.design.needs_detail(estimand, repeat) for repeat in repeats]
    summaries = [one.estimation(flag).summary for one, flag in zip(repeats, detailed, strict=True)]
    found = readings([repeat.design for repeat in repeats], estimand, summaries)
    if repeats[1:] and on_log_scale(estimand) and least_mean(repeats, found) <= 0:
        raise NotEstimable(f"{label(estimand)} is not positive. Use the difference.")
    return [
        repeat.evaluation(estimand, reading, is_detailed=flag, extends=extends)
        for repeat, reading, flag in zip(repeats, found, detailed, strict=True)
    ]


def least_mean(repeats: Sequence[OfTable], found: Sequence[Any]) -> float:
    """Of the imputed tables' estimates, from what has a `value` for each repeat."""
    places = imputation_slices(repeats)
    return min(float(np.mean([one.value for one in found[place]])) for place in places)


def readings(
    designs: Sequence[AbstractDesign], estimand: Estimand, summaries: Sequence[PyTree]
) -> list[Reading]:
    """An estimand at each repeat's summary."""
    places = imputation_slices(designs)
    return [one for own in places for one in _of_table(designs[own], estimand, summaries[own])]


def _of_table(
    designs: Sequence[AbstractDesign], estimand: Estimand, summaries: Sequence[PyTree]
) -> list[Reading]:
    """If the design averages its summaries, each is read along the gradient at their mean."""
    first = designs[0]
    if not (designs[1:] and first.averages_summaries):
        return [one.read(estimand, at) for one, at in zip(designs, summaries, strict=True)]
    centre = np.mean(summaries, axis=0)
    value, gradients = first.read(estimand, centre)
    changes = (np.array(summaries) - centre) @ np.transpose(list(gradients()))
    return [Reading(value + change.reshape(value.shape), gradients) for change in changes]
