"""The model of means. Its summary is the targets' numbers, and a gradient is a vector in those."""

import dataclasses
import itertools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, is_traced, kish, on_host
from ...inference import Flows, Laws, regression_terms, response_gradients
from ...problems import Conditional, End, Kernel, Problem, Reader, Stage
from ._fluctuation import fluctuated
from ._numbers import AbstractNumbersModel, in_masses, queried_means
from ._regressions import CarriedTerms, posed
from ._small_counts import Cell, small_count_terms
from ._targets import MeanRegression, Numbers, Target, TwoPointSupport


@final
class MeansModel(AbstractNumbersModel):
    """The regressions, sources first, and the targets that are read from them. Make it with `of`.

    Attributes:
        rising: If above 1, the numbers are runs of this many risks by successive periods. Each has
            its own regressions, and is raised to any earlier one that is above it.
    """

    regressions: Mapping[str, MeanRegression] = eqx.field(converter=OrderedDict)
    targets: tuple[Target, ...]
    subject_weights: Any
    cells: tuple[Cell, ...]
    small_counts: Any
    carried: CarriedTerms
    rising: int = eqx.field(static=True)
    defaults: Defaults = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        regressions: Mapping[str, MeanRegression],
        targets: Sequence[Target],
        *,
        weights: np.ndarray,
        sampling_weights: np.ndarray,
        arms: np.ndarray,
        levels: int,
        cells: Sequence[Cell],
        design_effect: float,
        defaults: Defaults,
        rising: int = 1,
    ) -> Self:
        """`weights` are the subjects' `sampling_weights`, or a resample's. Their `arms` are
        positions among so many `levels`.
        """
        weights = weights / weights.sum()
        carried_terms = kish(sampling_weights) // defaults.rows_per_carried_term
        model = cls(
            regressions=_with_supports(regressions, sampling_weights, defaults),
            targets=tuple(target.completed(weights) for target in targets),
            subject_weights=weights,
            cells=tuple(cells),
            small_counts=None,
            carried=CarriedTerms(carried_terms, arms[:, None] == np.arange(1, levels)),
            rising=rising,
            defaults=defaults,
        )
        terms = small_count_terms(
            cells,
            places=model.places,
            on_outcomes=model.on_outcomes,
            totals=[target.total for target in targets],
            weights=weights,
            design_effect=design_effect,
            defaults=defaults,
        )
        return dataclasses.replace(model, small_counts=terms)

    @property
    def places(self) -> list[slice]:
        """Where each target's numbers are among all of them."""
        ends = itertools.accumulate((target.size for target in self.targets), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def used(self, gradients: np.ndarray) -> list[int]:
        """The targets that one number or several depend on. Traced, that may be any."""
        if is_traced(gradients):
            return list(range(len(self.targets)))
        return [k for k, place in enumerate(self.places) if np.any(gradients[..., place] != 0)]

    def on_outcomes(self, position: int) -> np.ndarray:
        """The Riesz representer that a target gives each subject's outcome."""
        line = self.targets[position].riesz.items()
        parts = (riesz * self.regressions[name].outcome_shares for name, riesz in line)
        return sum(parts, np.zeros(len(self.weights)))

    @property
    def has_records(self) -> Any:
        """Whether each target gives weight to some record of each of its regressions."""
        pairs = [(riesz, name) for target in self.targets for name, riesz in target.riesz.items()]
        weighed = [riesz * self.regressions[name].records @ self.weights for riesz, name in pairs]
        return array_module(weighed).array(weighed).min() > 0

    def pose(self, kernel: Kernel) -> Problem:
        regressions = posed(
            self.regressions,
            self.targets,
            weights=self.weights,
            carried=self.carried,
            kernel=kernel,
            defaults=self.defaults,
        )
        return Problem(self, regressions, tuple(one.frame for one in self.regressions.values()))

    # The flow's estimate.

    def summary(self, laws: Laws) -> Any:
        values = [one.read(self.weights, self._queried(one, laws))[0] for one in self.targets]
        return self._raised(array_module(values).concatenate(values))

    def _queried(self, target: Target, laws: Laws) -> Any:
        """The means that a target reads, as blocks by subjects."""
        blocks, subjects, _ = target.basis[1:].shape
        if (name := target.regression) is None:
            return np.zeros((blocks, subjects))
        return queried_means(laws, name, blocks, subjects)

    def _raised(self, numbers: Any) -> Any:
        runs = numbers.reshape(-1, self.rising)
        return array_module(runs).maximum.accumulate(runs, axis=1).ravel()

    def at_end(self, flows: Flows) -> End:
        """The errors of the targets' numbers are found once. An estimand's are a mix of those."""
        laws = flows.laws
        fits = flows.fits
        each = []
        errors = []
        for target in self.targets:
            residuals = {name: self._final_residuals(fits[name]) for name in target.riesz}
            each.append(target.numbers(self.weights, self._queried(target, laws), residuals))
            errors += [self._errors(flows, target, unit, 1.0) for unit in np.eye(target.size)]
        numbers = Numbers.joined(each)
        errors = array_module(errors).stack(errors)
        return End(summary=self._raised(numbers.value), state=numbers, shared=errors)

    def _errors(self, flows: Flows, target: Target, mix: np.ndarray, loadings: Any) -> Any:
        """What the regressions add to the error of a `mix` of a target's numbers, in which each
        subject counts `loadings` times.
        """
        if target.regression is None:
            return np.zeros(len(self.weights))
        terms = regression_terms(flows, self._in_masses(flows, target, mix, loadings))
        return on_host(terms.influence)[: len(self.weights)]

    def _in_masses(
        self, flows: Flows, target: Target, mix: np.ndarray, loadings: Any
    ) -> dict[str, Any]:
        """The gradient of that mix, in the masses of the regression that it is read from."""
        if (name := target.regression) is None:
            return {}
        by_block = target.loadings[1:] @ mix
        in_means = by_block * (self.weights * loadings)[None] / len(by_block)
        return {name: in_masses(flows, name, in_means)}

    # The classical estimators. A state is the `Numbers` that a fit gives.

    def numbers_at(self, position: int, means: Mapping[str, np.ndarray]) -> Numbers:
        """One target's, under these `means` of its regressions in blocks."""
        target = self.targets[position]
        residuals = {}
        for name in target.riesz:
            one = self.regressions[name]
            residuals[name] = self.weights * one.records * (one.response(means) - means[name][0])
        name = target.regression
        queried = np.zeros((1, len(self.weights))) if name is None else means[name][1:]
        return target.numbers(self.weights, queried, residuals)

    @property
    def initial_means(self) -> dict[str, np.ndarray]:
        return {name: regression.initial for name, regression in self.regressions.items()}

    def initial_state(self) -> Numbers:
        means = self.initial_means
        return Numbers.joined([self.numbers_at(k, means) for k in range(len(self.targets))])

    def estimated(self, estimator: Callable[[int], Numbers], read: Reader) -> Numbers:
        """By an `estimator` of one target. Those that the estimand ignores stay as they began."""
        means = self.initial_means
        each = [self.numbers_at(k, means) for k in range(len(self.targets))]
        for position in self.used(read.at(Numbers.joined(each).value)[1]):
            each[position] = estimator(position)
        return Numbers.joined(each)

    def targeted(self, read: Reader) -> tuple[Numbers, bool]:
        """Each regression in turn, sources first (van der Laan and Gruber, 2012)."""

        def of_target(position: int) -> Numbers:
            target = self.targets[position]
            means = self.initial_means
            for name, riesz in reversed(list(target.riesz.items())):
                regression = self.regressions[name]
                means[name] = fluctuated(
                    regression.initial,
                    basis=target.emphasised,
                    response=regression.response(means),
                    weights=self.weights * regression.records * riesz,
                    two_values=regression.two_values,
                )
            return self.numbers_at(position, means)

        return self.estimated(of_target, read), True

    # Linear estimands.

    def stages(
        self, gradient: np.ndarray, *, among: int | None = None, flows: Flows | None = None
    ) -> list[Stage]:
        """One for each response that is predicted, over the records that have a weight.

        A learner that shrinks a ratio of densities towards 1 would make any study look robust. The
        flow's own representer is a projection of the true one, and owes nothing to that shrinkage.
        So nu^2 is at least its mean square.
        """
        means = self.initial_means
        riesz = {}
        residuals = {}
        for position in self.used(gradient):
            target = self.targets[position]
            loadings = target.loadings[0] @ gradient[self.places[position]]
            for name, own in target.riesz.items():
                one = self.regressions[name]
                counted = one.records & (own != 0)
                residual = one.response(means) - means[name][0]
                residuals[one.predicts] = np.where(
                    counted, residual, residuals.get(one.predicts, 0)
                )
                riesz[one.predicts] = riesz.get(one.predicts, 0) + loadings * own * counted
        # A weight that is the same for everyone divides by no probability, so nothing confounds it.
        varying = [name for name, weight in riesz.items() if np.ptp(weight[self.weights > 0])]
        projected = {} if flows is None else self._flow_riesz(flows, gradient)
        stages = []
        for name in varying:
            forms = [riesz[name] ** 2, projected.get(name, np.zeros(len(self.weights))) ** 2]
            stages.append(Stage(residuals[name] ** 2, max(forms, key=self.weights.dot)))
        return stages

    def _flow_riesz(self, flows: Flows, gradient: np.ndarray) -> dict[str, np.ndarray]:
        """The flows' own representer for each response that is predicted, by subject."""
        inverse_weights = 1 / np.where(self.weights > 0, self.weights, np.inf)
        riesz = {}
        for position in self.used(gradient):
            mix = gradient[self.places[position]]
            gradients = self._in_masses(flows, self.targets[position], mix, 1.0)
            for name, by_record in response_gradients(flows, gradients).items():
                by_subject = self._by_own_subject(flows.fits[name], by_record)
                predicts = self.regressions[name].predicts
                riesz[predicts] = riesz.get(predicts, 0) + by_subject * inverse_weights
        return riesz

    def regressions_for(self, gradient: np.ndarray) -> list[str]:
        return [name for position in self.used(gradient) for name in self.targets[position].riesz]

    def conditional(self, flows: Flows, gradient: np.ndarray) -> Conditional:
        mixes = [(self.targets[k], gradient[self.places[k]]) for k in self.used(gradient)]
        effects = np.zeros(len(self.weights))
        for target, mix in mixes:
            value, deviations = target.read(self.weights, self._queried(target, flows.laws))
            effects += mix @ value + mix @ deviations

        def influence(loadings: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.sum([self._errors(flows, one, mix, loadings) for one, mix in mixes], axis=0)

        seen = [self.on_outcomes(position) != 0 for position in self.used(gradient)]
        return Conditional(self.weights, effects, influence, [rows for rows in seen if rows.any()])


def _with_supports(
    regressions: Mapping[str, MeanRegression], weights: np.ndarray, defaults: Defaults
) -> dict[str, MeanRegression]:
    done: dict[str, MeanRegression] = {}
    for name, one in regressions.items():
        support = one.support
        if support is None and one.source is not None and not one.two_values:
            # Its response is not yet known, and may vary as widely as its source's.
            source = done[one.source].support
            assert source is not None
            support = source._replace(nodes=source.nodes - source.nodes.mean() + one.initial.mean())
        elif support is None:
            support = TwoPointSupport.of(
                one.two_values,
                seen=one.records,
                outcome=one.observed,
                fitted=one.initial[0],
                weights=weights,
                predictions=one.initial,
                defaults=defaults,
            )
        done[name] = dataclasses.replace(one, support=support)
    return done
