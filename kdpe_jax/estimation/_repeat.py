"""One cross-fit and the flows that follow it: the class that a design fills in.

Call everything here inside `computing()`.
"""

import abc
import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self

import jax
import numpy as np
from jaxtyping import Array

from .._support import BiasWarning, WarningText
from ..flow import Density, Regression, Solution, compiled_quickly
from ..inference import (
    Errors,
    Estimand,
    Flows,
    Gradient,
    InfluenceTerms,
    Laws,
    gradient_in_laws,
    influence_terms,
    is_built_in,
    label,
    run_flows,
)
from ..nuisance import AbstractLearners, Predictions
from ..tables import Subjects, SubjectsT
from ._padding import padded_weights
from ._settings import Recipe
from ._wording import Wording


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """An estimand on one repeat. The other arrays have a row for each entry of `value`.

    Attributes:
        contributions: Each subject's part of the error.
        scores: Each subject's part of a score that the flows should have solved.
        allowance: Further independent terms of the error, which no subject shows.
        detail: Which of the repeat's chains it was taken from.
    """

    value: np.ndarray
    contributions: np.ndarray
    scores: np.ndarray
    allowance: np.ndarray
    converged: bool
    detail: int = 0


class AbstractRepeat(abc.ABC, Generic[SubjectsT]):
    """A design must write the abstract methods. The rest have defaults that it may sharpen.

    It may have several chains, numbered by `detail`. Chain 0 runs at once. A higher one runs when
    an estimand first needs it, and must serve every estimand that the lower ones do.

    Attributes:
        name: The design's name in saved fits.
    """

    name: ClassVar[str]
    data_type: ClassVar[type[Subjects]]
    learners_type: ClassVar[type[AbstractLearners]]

    def __init__(
        self,
        data: SubjectsT,
        predictions: Predictions,
        recipe: Recipe,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        """`solutions` are those of a saved fit, whose flows are then not run again."""
        self.data = data
        self.predictions = predictions
        self.recipe = recipe
        self.weights = padded_weights(data.weights)
        # A cluster's rows pull the fit together, and a tuned kernel was picked to fit these rows.
        # A row's leverage undoes neither, but the cross-fitted residuals are free of both.
        self.errors: Errors = "final" if data.clusters is None and not recipe.tuned else "initial"
        self._flows = {0: self._run(0, solutions, self.errors)}

    @abc.abstractmethod
    def regressions(
        self, predictions: Predictions, weights: Array, detail: int
    ) -> dict[str, Regression]:
        """The chain's links, sources first. A bootstrap passes other weights and predictions."""

    @abc.abstractmethod
    def view(self, laws: Laws) -> Any:
        """What this design's estimands take. For `ATE` and its like, that is a `Density`."""

    @abc.abstractmethod
    def default_estimands(self) -> list[Estimand]:
        """Those of the report. The first is the one that `trace` and `influence` assume."""

    @abc.abstractmethod
    def wording(self) -> Wording: ...

    def _run(self, detail: int, solutions: Mapping[str, Solution] | None, errors: Errors) -> Flows:
        regressions = self.regressions(self.predictions, self.weights, detail)
        options = self.recipe.options
        aligned = self.recipe.compact
        return run_flows(regressions, options, errors=errors, solutions=solutions, aligned=aligned)

    def flows(self, detail: int = 0) -> Flows:
        if detail not in self._flows:
            self._flows[detail] = self._run(detail, self.shared_solutions(detail), self.errors)
        return self._flows[detail]

    def shared_solutions(self, detail: int) -> dict[str, Solution]:
        """The solutions of those links that a higher chain has in common with chain 0."""
        return {}

    def within(self, subgroup: SubjectsT) -> Self:
        """The same predictions, with flows that solve a subgroup's scores."""
        return type(self)(subgroup, self.predictions, self.recipe)

    @functools.cached_property
    def seen(self) -> Any:
        """The view of the debiased chain 0."""
        return self.view(self.flows().laws)

    def gradient(self, estimand: Estimand, laws: Laws) -> tuple[Array, Gradient]:
        with differentiating(estimand):
            return gradient_in_laws(lambda moved: estimand(self.view(moved)), laws)

    def value(self, estimand: Estimand) -> Array:
        return self.gradient(estimand, self.flows().laws)[0]

    def evaluate(self, estimand: Estimand) -> Evaluation:
        flows = self.flows()
        rows = self.data.rows
        value, gradient = self.gradient(estimand, flows.laws)
        contributions, final_residuals = jax.device_get(_errors(flows, gradient))
        return Evaluation(
            value=np.asarray(value),
            contributions=np.asarray(contributions)[:, :rows],
            scores=np.sum(list(final_residuals.values()), axis=0)[:, :rows],
            allowance=np.zeros((value.size, 1)),
            converged=flows.all_converged(),
        )

    @classmethod
    def evaluations(cls, estimand: Estimand, repeats: Sequence[Any]) -> Sequence[Evaluation]:
        """One a repeat, whose mean is the estimate."""
        return [repeat.evaluate(estimand) for repeat in repeats]

    def rerun_contributions(self, estimand: Estimand, detail: int) -> np.ndarray:
        """Each subject's part of the error that running the flows again shows, to first order."""
        plain = self._run(detail, self.flows(detail).solutions, "rerun")
        errors = _errors(plain, self.gradient(estimand, plain.laws)[1])
        return np.asarray(errors.contributions)[:, : self.data.rows]

    def why_undefined(self, estimand: Estimand) -> str | None:
        """Why an estimand has no meaning on these rows, if it has none."""
        if is_built_in(estimand) and not isinstance(self.seen, Density):
            return f"{label(estimand)} is not an estimand of this design. See its summary for some."
        return None

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        """Values that its interval may not pass."""
        return -math.inf, math.inf

    def formula(self, estimand: Estimand) -> str:
        """What it contrasts, if naming two levels would not say."""
        return ""

    @classmethod
    def warnings(
        cls, estimand: Estimand, found: Sequence[Any], repeats: Sequence[Any], unsolved: float
    ) -> list[str]:
        """Doubts about one estimate, from its evaluation on each repeat.

        `unsolved` is how many standard errors its score is from 0, or 0 if that is near enough.
        """
        return [WarningText(unsolved_text(estimand, unsolved), BiasWarning)] if unsolved else []

    def traced(self, estimand: Estimand) -> str:
        """The link that `trace` follows."""
        return self.flows().names[-1]

    def learned_parts(self) -> dict[str, str]:
        """What to call each part of the initial fit, and the name that its task would have."""
        return {name: name for name in self.flows().names}

    def thin_data(self) -> list[str]:
        """Doubts about the number of rows, which hold for every estimate."""
        return []

    def poor_overlap(self) -> list[str]:
        return []

    def saved_arrays(self) -> dict[str, Any]:
        return dict(self.predictions.arrays)

    @classmethod
    def restored(
        cls, data: SubjectsT, saved: Predictions, recipe: Recipe, solutions: Mapping[str, Solution]
    ) -> Self:
        """From what `saved_arrays` gave."""
        return cls(data, saved, recipe, solutions)


@contextlib.contextmanager
def differentiating(estimand: Estimand) -> Iterator[None]:
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"The estimand {label(estimand)} cannot be differentiated. Write it with jax.numpy in "
            "place of numpy, math or float()."
        ) from error


def unsolved_text(estimand: Estimand, unsolved: float) -> str:
    return (
        f"The flow left the score of {label(estimand)} unsolved ({unsolved:.1f} standard errors "
        "from zero), so it may be biased."
    )


@compiled_quickly
def _errors(flows: Flows, gradient: Gradient) -> InfluenceTerms:
    return jax.lax.map(functools.partial(influence_terms, flows), gradient)
