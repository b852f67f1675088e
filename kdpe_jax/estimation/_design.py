"""A design: which model a study has, what its estimands take, and its words.

Call everything here inside `computing()`.
"""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._defaults import Defaults
from .._support import Bias
from ..flow import Solution
from ..inference import (
    ATC,
    ATT,
    AbstractContrast,
    AbstractMeans,
    ArmMean,
    Estimand,
    Flows,
    has_step,
    is_linear,
    label,
    needs_density,
)
from ..nuisance import AbstractLearners, Predictions, observation_probability_of
from ..problems import COMPARATORS, AbstractModel, Comparator, Estimation, Problem, Stage, Terms
from ..tables import Subjects, SubjectsT
from ._arms import few_clusters
from ._estimate import Estimate
from ._overlap import EmptyCells
from ._settings import Recipe
from ._wording import Wording


class Reading(NamedTuple):
    """An estimand at a summary. `gradients` gives each entry's, one by one, for they are large."""

    value: np.ndarray
    gradients: Callable[[], Iterable[PyTree]]

    @property
    def gradient(self) -> PyTree:
        """Of an estimand that is one number."""
        (gradient,) = self.gradients()
        return gradient


class Evaluation(NamedTuple):
    """An estimand on one cross-fit.

    Attributes:
        terms: With a row for each entry of its value, and no padding.
        is_detailed: Whether it was read from the design's `detailed` model.
        flows: Those that it was read from, then those from each rival start.
        estimation: The first of those, with its problem.
        basis: What that problem was `interacted` with, if the estimand needed that.
    """

    reading: Reading
    terms: Terms
    is_detailed: bool
    estimation: Estimation
    flows: Sequence[Flows]
    basis: np.ndarray | None

    @property
    def converged(self) -> bool:
        return all(flows.all_converged() for flows in self.flows)

    @property
    def value(self) -> np.ndarray:
        return self.reading.value


class Fitted(Protocol):
    """One cross-fit after its flows, as its design sees it."""

    @property
    def design(self) -> Any: ...

    @property
    def view(self) -> Any: ...

    def estimation(self, is_detailed: bool = False) -> Estimation: ...


DesignT = TypeVar("DesignT", bound="AbstractDesign", covariant=True)


class AbstractDesign(abc.ABC, Generic[SubjectsT]):
    """A study, with the predictions of one cross-fit. Only the abstract methods must be written.

    Attributes:
        name: The design's name in saved fits.
        averages_summaries: Whether repeats are averaged before an estimand is taken, so that sums
            and ratios of the reported estimates stay exact. Otherwise the estimates are averaged.
        bound_assumes: What a bound on an omitted confounder assumes in this design, if anything.
        lendable: The regressions whose flows do not move a function of the arms' means, and so may
            come from another outcome's fit.
    """

    name: ClassVar[str]
    data_type: ClassVar[type[Subjects]]
    learners_type: ClassVar[type[AbstractLearners]]
    averages_summaries: ClassVar[bool] = False
    bound_assumes: ClassVar[str] = ""
    lendable: ClassVar[tuple[str, ...]] = ()

    def __init__(self, data: SubjectsT, predictions: Predictions, recipe: Recipe) -> None:
        self.data = data
        self.predictions = predictions
        self.recipe = recipe

    @functools.cached_property
    def survey_freedom(self) -> float:
        """Any survey's degrees of freedom. With replicate weights they take a decomposition."""
        survey = self.data.survey
        return np.inf if survey is None else survey.freedom(self.data.weights)

    @abc.abstractmethod
    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> AbstractModel:
        """A bootstrap passes other predictions and weights than the design's own. The classical
        estimators divide by no probability below `clip`.
        """

    @abc.abstractmethod
    def view(self, summary: PyTree) -> Any:
        """What this design's estimands take: the model's summary, with the study's labels."""

    @abc.abstractmethod
    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        """Those of the report. A method that is given no estimand takes the first."""

    @abc.abstractmethod
    def wording(self, fit: Fitted) -> Wording: ...

    # What the engine calls.

    def model(
        self,
        *,
        predictions: Predictions | None = None,
        weights: np.ndarray | None = None,
        clip: float = 0.0,
        is_detailed: bool = False,
    ) -> AbstractModel:
        predictions = predictions or self.predictions
        model = self.model_of(predictions, self.data.weights if weights is None else weights, clip)
        if self.recipe.release is not None:
            model = self.recipe.release.amended(model, self.name, self.data)
        return self.detailed(model, predictions) if is_detailed else model

    def problem(self, *, predictions: Predictions | None = None, **options: Any) -> Problem:
        """From the `start` of the predictions. The `options` are those of `model`."""
        start = (predictions or self.predictions).start
        return self.model(predictions=start, **options).pose(self.recipe.kernel)

    def posed_again(self, estimation: Estimation) -> tuple[Self, dict[str, Solution]] | None:
        """If its problem depends on where the flows end: the design there, and the flows that need
        not run again. None once nothing changes.
        """
        return None

    def within(self, subgroup: SubjectsT) -> Self:
        return type(self)(subgroup, self.predictions, self.recipe)

    # The model.

    @classmethod
    def default_rank(cls, data: SubjectsT, defaults: Defaults) -> int | None:
        """None is as many features as the flow can use."""
        return None

    def needs_detail(self, estimand: Estimand, fit: Fitted) -> bool:
        return False

    def detailed(self, model: Any, predictions: Predictions) -> AbstractModel:
        """A model that serves more estimands. Only its first regression may differ, and that flows
        when an estimand first needs it.
        """
        return model

    def of_effects(self) -> "AbstractDesign":
        """The design whose model gives each subject's own effect."""
        return self

    def comparators(self, model: Any, clip: float) -> dict[str, Comparator]:
        return COMPARATORS | model.other_comparators()

    def estimator_names(self) -> dict[str, str]:
        """What the field calls each of the `comparators` here, if their own names do not say."""
        return {}

    @functools.cached_property
    def observation_probability(self) -> np.ndarray | None:
        """Subjects by arms: of being in the arm with an observed outcome. None with no arms."""
        has_arms = "propensity" in self.predictions.arrays
        return observation_probability_of(self.predictions) if has_arms else None

    @property
    def baseline_probability(self) -> np.ndarray | None:
        """As much of that as the covariates alone decide, so that it may pick a subgroup."""
        return self.observation_probability

    @functools.cached_property
    def empty_cells(self) -> EmptyCells:
        return EmptyCells.of(self.data)

    # Its estimands.

    def read(self, estimand: Estimand, summary: PyTree) -> Reading:
        with differentiating(estimand):
            value, pull = jax.vjp(lambda at: jnp.asarray(estimand(self.view(at)), float), summary)
        units = np.eye(value.size).reshape(-1, *value.shape)
        return Reading(np.asarray(value), lambda: (pull(unit)[0] for unit in units))

    def changes(
        self, estimand: Estimand, reading: Reading, own: PyTree, others: Sequence[PyTree]
    ) -> np.ndarray:
        """Entries by `others`: how far a reading at its `own` summary moves at each of those.

        It is to first order, since a median may have no value at another.
        """
        moves = np.array([np.ravel(other) - np.ravel(own) for other in others])
        return np.array([moves @ np.ravel(gradient) for gradient in reading.gradients()])

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        """Why an estimand has no meaning on these rows, if it has none."""
        return None

    def why_population_only(self, estimand: Estimand, fit: Fitted) -> str | None:
        """Why it has no interval for the rows at hand, if it has none."""
        return None

    def why_unbounded(self) -> str | None:
        """Why no bound on an omitted confounder's bias is valid in this study, if none is."""
        return None

    def why_no_scores(self) -> str | None:
        """Why subjects' influence values do not estimate their own effects, if they do not."""
        return None

    @property
    def holds_out_effects(self) -> bool:
        """Whether the learners' effect at a subject owes nothing to the outcomes of their fold."""
        return False

    def is_sum(self, estimand: Estimand, fit: Fitted) -> bool:
        """Whether it is known to be a sum of means, such as a difference of two."""
        return is_linear(estimand)

    def has_effects(self, estimand: Estimand, fit: Fitted) -> bool:
        """Whether such a sum, or a quotient of two, is a mean of each subject's own effect."""
        return isinstance(estimand, AbstractContrast) and not needs_density(estimand)

    def stages(
        self, model: Any, estimand: Estimand, fit: Fitted, flows: Flows | None
    ) -> list[Stage]:
        """What bounds the bias of such a sum, under a `model` of this design."""
        among = None
        if isinstance(estimand, ATT | ATC):
            among = fit.view.arm(estimand.arms(fit.view)[isinstance(estimand, ATC)])
        gradient = self.read(estimand, fit.estimation().summary).gradient
        return model.stages(gradient, among=among, flows=flows)

    def level_means(self, fit: Fitted) -> dict[Hashable, Estimand]:
        """The mean outcome under each level, from the reference, if it has such means."""
        levels = fit.view.levels if isinstance(fit.view, AbstractMeans) else ()
        return {level: ArmMean(level) for level in levels}

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        """Values that its interval may not pass."""
        return -math.inf, math.inf

    def arms_read(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> Iterable[int]:
        """The positions in `arm_units` of those that it rests on. Empty stands for all."""
        return ()

    def fewest_units(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> int:
        """The clusters that set its degrees of freedom: those of the smallest of these arms."""
        units = self.data.arm_units()
        return min([units[arm] for arm in self.arms_read(estimand, fit, found)] or units)

    def freedom(self, reading: Reading) -> list[float]:
        """Each entry's degrees of freedom, if they may be fewer than the clusters allow."""
        return []

    def has_step(self, estimand: Estimand, summary: PyTree) -> bool:
        """Whether it compares or rounds fitted values."""
        return has_step(lambda at: estimand(self.view(at)), summary)

    def formula(self, estimand: Estimand, fit: Fitted) -> str:
        """What it contrasts, if naming two levels would not say."""
        return ""

    def traced(self, estimand: Estimand, fit: Fitted) -> str:
        """The regression that `trace` follows."""
        return fit.estimation().flows.names[-1]

    # Its checks.

    def check_subgroup(self, subgroup: SubjectsT) -> None:  # noqa: B027
        """Raise `NotEstimable` if these rows cannot give this design's estimands."""

    def is_whole_under(self, weights: np.ndarray) -> bool:
        """Whether a resample with these weights has enough rows: two units in every arm."""
        return min(dataclasses.replace(self.data, weights=weights).arm_units()) > 1

    def thin_data(self) -> list[str]:
        """Warnings about the number of rows, which hold for every estimate."""
        return few_clusters(self.data)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        return []

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        """About one estimate, from its evaluation on each repeat.

        `unsolved` is how many standard errors its score is from 0, or 0 if that is near enough.
        """
        return [unsolved_warning(estimand, unsolved)] if unsolved else []

    def unstable(
        self, estimand: Estimand, fit: Fitted, estimate: Callable[[list[Estimand]], Estimate]
    ) -> list[str]:
        """Warnings if it divides by something that may be 0. `estimate` pools the repeats."""
        return []

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        """What `clip` does to the weights of an estimand, if anything."""
        return []

    def learned_parts(self) -> dict[str, str]:
        """What to call each part of the initial fit, and the name that its task would have."""
        return {name: name for name in self.predictions.scores}


@contextlib.contextmanager
def differentiating(estimand: Estimand) -> Iterator[None]:
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"The estimand {label(estimand)} cannot be differentiated. Write it with jax.numpy in "
            "place of numpy, math or float()."
        ) from error


def unsolved_warning(estimand: Estimand, unsolved: float, *, remedy: str = "") -> str:
    after = f" standard errors from zero), so the estimate may be biased. {remedy}".rstrip()
    bias = Bias("The flow left the score of ", " unsolved (", after)
    return bias.warning({label(estimand): unsolved})
