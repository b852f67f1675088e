"""A partially linear model. Its estimands take `LinearMoments`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, final

import numpy as np

from ..._support import BiasWarning, IntervalWarning, WarningText
from ...estimation import (
    STRONG_F,
    Estimate,
    Evaluation,
    Fitted,
    Wording,
    kernel_notes,
    rows_line,
    some_names,
)
from ...inference import Estimand, Flows, LinearMoments, Slope, gram_inverse, is_built_in, label
from ...models import ExpansionModel, Numbers
from ...problems import COMPARATORS, Comparator, Comparison, Stage
from ...programs import FEW_ROWS, AbstractProgramDesign, Learners, Programmed
from ._data import Linear
from ._robust import AndersonRubin

# With less of its variance left than this, what the learners miss of a treatment is much of that.
_LEAST_LEFT = 0.02
_DISAGREE = 0.05


@dataclass(frozen=True)
class LinearLearners(Learners):
    is_orthogonal: ClassVar[bool] = True
    instrument_learner: object = None

    def argument(self, data: Programmed, regression: int) -> str:
        assert isinstance(data, Linear)
        if regression == 0:
            return "outcome_learner"
        return "treatment_learner" if regression <= len(data.terms) else "instrument_learner"


def _reduced_form(moments: LinearMoments) -> Any:
    return moments.reduced


def _slopes(moments: LinearMoments) -> Any:
    return moments.slopes


@final
class LinearDesign(AbstractProgramDesign[Linear]):
    name = "linear"
    data_type = Linear
    learners_type = LinearLearners
    averages_summaries = True
    bound_assumes = "The model is taken to be partially linear given the confounder too."

    def view(self, summary: Any) -> LinearMoments:
        return LinearMoments(summary.reshape(self.data.shapes[0][1]), tuple(self.data.terms))

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        terms = self.data.terms
        return list(map(Slope, terms)) if terms[1:] else [Slope()]

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        if is_built_in(estimand) and not isinstance(estimand, Slope):
            return f"A partially linear model has no {label(estimand)}. Use kdpe.Slope."
        return None

    def why_population_only(self, estimand: Estimand, fit: Fitted) -> str:
        return "A slope is the same for everyone, so population=False has no meaning. Leave it out."

    def formula(self, estimand: Estimand, fit: Fitted) -> str:
        if not isinstance(estimand, Slope):
            return ""
        place: int = fit.view.place(estimand.term)
        return self.data.contrasts[place] or f"for one unit of {self.data.terms[place]}"

    # The classical estimators.

    def comparators(self, model: Any, clip: float) -> dict[str, Comparator]:
        main_terms = self.data.inputs.matrix()
        return {
            "aipw": COMPARATORS["aipw"],
            "linear": functools.partial(self._least_squares, main_terms),
            "unadjusted": functools.partial(self._least_squares, main_terms[:, :0]),
        }

    def estimator_names(self) -> dict[str, str]:
        squares = "two-stage least squares" if self.data.instruments else "least squares"
        return {
            "aipw": "double machine learning",
            "linear": f"{squares}, on main terms",
            "unadjusted": squares,
        }

    def _least_squares(self, columns: np.ndarray, model: ExpansionModel, _: object) -> Comparison:
        """With White's standard error."""
        weights = model.weights * self.data.observed
        weights = weights / weights.sum()
        design = np.column_stack([np.ones(len(weights)), columns - weights @ columns])
        variables = np.nan_to_num(self.data.variables)
        solver = gram_inverse(design.T * weights @ design) @ (design.T * weights)
        residuals = variables - (design @ (solver @ variables.T)).T
        products = (residuals[:, None] * residuals[None]).reshape(-1, len(weights))
        value = products @ weights
        numbers = Numbers(value, weights * (products - value[:, None]), 0 * products)
        return Comparison(value, functools.partial(model.efficient, numbers))

    # The analyses.

    def why_unbounded(self) -> str | None:
        if self.data.instruments:
            return "These bounds are not available for a partially linear model with instruments."
        return None

    def stages(
        self, model: Any, estimand: Estimand, fit: Fitted, flows: Flows | None
    ) -> list[Stage]:
        """The long regression is of the outcome on the treatments too. A slope's representer is its
        term's residual given the others, over that one's variance.
        """
        assert isinstance(estimand, Slope)
        means = model.initial_means
        outcome, *terms = (part.residuals(means, name) for name, part in model.parts.items())
        terms = np.array(terms)
        riesz = gram_inverse(terms * model.weights @ terms.T) @ terms
        residuals = outcome - riesz @ (model.weights * outcome) @ terms
        return [Stage(residuals**2, riesz[fit.view.place(estimand.term)] ** 2)]

    # Its checks.

    def check_subgroup(self, subgroup: Linear) -> None:
        subgroup.require_variation(" of the subgroup")

    def thin_data(self) -> list[str]:
        return [*super().thin_data(), *self._rare_levels()]

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        return [*super().warnings(estimand, repeats, found, unsolved), *self._rare_levels()]

    def _rare_levels(self) -> Iterator[str]:
        for column, count in self.data.level_counts():
            if count < FEW_ROWS:
                text = (
                    f"The rarest level of {column!r} has few rows ({count}), so the intervals that "
                    "rest on it may be far too short. Merge it with another, or drop its rows."
                )
                yield WarningText(text, IntervalWarning)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        data = self.data
        weights = data.weights * data.observed
        variances = np.diag(np.cov(np.nan_to_num(data.variables), aweights=weights, ddof=0))
        products = np.asarray(fit.view.products)
        texts = []
        for own in data.places.values():
            left = 1 / np.diag(np.linalg.inv(products[np.ix_(own, own)])) / variances[own]
            others = " and the other terms" * (len(own) > 1)
            for k, share in zip(own[left < _LEAST_LEFT], left[left < _LEAST_LEFT], strict=True):
                text = (
                    f"The covariates{others} leave only {share:.1%} of the variance of "
                    f"{data.variable_names[k]!r}. That may be mostly the learners' error, so the "
                    "slopes may be biased."
                )
                texts.append(WarningText(text, BiasWarning))
        return texts

    def robust(
        self, slope: Slope, fit: Fitted, estimate: Callable[[Any], Estimate]
    ) -> AndersonRubin:
        term = fit.view.place(slope.term)
        usual = estimate(_slopes)
        return AndersonRubin(estimate(_reduced_form), term, usual.value[term], usual.se[term])

    def unstable(
        self, estimand: Estimand, fit: Fitted, estimate: Callable[[Any], Estimate]
    ) -> list[str]:
        if not self.data.instruments or estimand in (_reduced_form, _slopes):
            return []
        slopes: Any = [estimand] if isinstance(estimand, Slope) else self.default_estimands(fit)
        texts = []
        for slope in slopes:
            robust = self.robust(slope, fit, estimate)
            if (strength := robust.first_stage_f) < STRONG_F:
                text = (
                    f"The instruments are weak for {self.data.terms[robust.term]!r} (first-stage F "
                    f"{strength:.1f}), so the usual interval is not valid. Report its robust set, "
                    f"which at 95% holds {robust.in_words()}."
                )
                texts.append(WarningText(text, IntervalWarning))
        # It is of all the slopes together, so any one's search gives it.
        first: Any = self.default_estimands(fit)[0]
        if (agreement := self.robust(first, fit, estimate).agreement()) < _DISAGREE:
            text = (
                f"The instruments disagree (Hansen's J test, p = {agreement:.2g}). "
                "One of them is not valid, or the effect varies. The robust set is then too narrow "
                "or empty. Fit each instrument by itself, and compare."
            )
            texts.append(WarningText(text, BiasWarning))
        return texts

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        outcome = data.variable_names[0]
        treatments = ", ".join(data.named("treatment"))
        instruments = ", ".join(data.named("instrument"))
        effect = f"{treatments} on {outcome}"
        event = f" The outcome is 1 for {data.events[1]}." if data.events else ""
        assumptions = [
            f"Assumed: {outcome} is linear in {treatments}, with slopes that are the same for "
            "everyone, plus any function of the covariates. If they vary, a slope is a weighted "
            "average."
        ]
        confounding = "no other confounding"
        if instruments:
            confounding = (
                f"that given the covariates, {instruments} is as good as random and affects "
                f"{outcome} only through {treatments}"
            )
            assumptions.append(f"Also {confounding}.")
        return Wording(
            f"Partially linear effect of {effect}"
            + f", instrumented by {instruments}" * bool(instruments),
            [rows_line(data) + event, f"Adjusted for: {some_names(data.inputs.sources)}."],
            kernel_notes(self.recipe),
            of_regressions=True,
            assumptions=assumptions,
            question=f"How much does {outcome} change with {treatments}?",
            method=f"We estimated the effect of {effect} in a partially linear model, adjusting "
            f"for {', '.join(data.inputs.sources) or 'nothing'}, and assuming {confounding}.",
        )

    def learned_parts(self) -> dict[str, str]:
        names = self.data.variable_names
        return {f"regression of {name}": f"regression {k + 1}" for k, name in enumerate(names)}
