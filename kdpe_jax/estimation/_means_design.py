"""What the designs whose estimands are functions of a few means have in common."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._defaults import Defaults
from ..inference import (
    AbstractContrast,
    Estimand,
    OfOrder,
    bounds_of,
    is_built_in,
    is_odds_ratio,
    label,
    mismatch,
    needs_density,
)
from ..models import Cell, MeanRegression, MeansModel, Target, comparator_of, unadjusted_target
from ..nuisance import OutcomesT, Predictions
from ..problems import Comparator
from ..tables import SubjectsT
from ._arms import clipping, thin_arm, thin_outcomes
from ._design import AbstractDesign, Evaluation, Fitted, Reading, differentiating
from ._overlap import overlap_warnings

Plan = tuple[Mapping[str, MeanRegression], Sequence[Target]]


class AbstractMeansDesign(AbstractDesign[SubjectsT]):
    """Its model is a `MeansModel`, and its `view` takes the targets' numbers."""

    @staticmethod
    def fitted_model(fit: Fitted) -> MeansModel:
        return cast(MeansModel, fit.estimation().problem.model)

    @classmethod
    def default_rank(cls, data: SubjectsT, defaults: Defaults) -> int | None:
        """With few columns more features only cost time, in each of many regressions."""
        columns = max(len(frame.covariates.used) for frame in data.frames().values())
        return defaults.regression_rank if 2 * columns <= defaults.regression_rank else None

    def read(self, estimand: Estimand, summary: Any) -> Reading:
        """A report asks for each several times. A user's own function may change between calls."""
        if not is_built_in(estimand):
            return self._read(estimand, summary)
        if (key := (estimand, summary.tobytes())) not in self._readings:
            self._readings[key] = self._read(estimand, summary)
        return self._readings[key]

    @functools.cached_property
    def _readings(self) -> dict[tuple[Estimand, bytes], Reading]:
        return {}

    def _read(self, estimand: Estimand, summary: Any) -> Reading:
        def entries(numbers: Array) -> tuple[Array, Array]:
            value = jnp.asarray(estimand(self.view(numbers)), float)
            return value.reshape(-1), value

        with differentiating(estimand):
            found = jax.jacfwd(entries, has_aux=True)(jax.device_put(summary))
        gradients, value = jax.tree.map(np.asarray, found)
        return Reading(value, lambda: gradients)

    def used(self, estimand: Estimand, fit: Fitted) -> list[int]:
        """The targets that an estimand depends on."""
        gradients = self.read(estimand, fit.estimation().summary).gradients()
        return self.fitted_model(fit).used(np.asarray(gradients))

    def traced(self, estimand: Estimand, fit: Fitted) -> str:
        targets = self.fitted_model(fit).targets
        names = [targets[k].regression for k in self.used(estimand, fit) or range(len(targets))]
        return next(filter(None, reversed(names)), super().traced(estimand, fit))


class AbstractOutcomeDesign(AbstractMeansDesign[OutcomesT]):
    """One with arms, and one outcome a subject. Its predictions include the arms' "propensity"."""

    averages_summaries = True

    @abc.abstractmethod
    def plan(self, predictions: Predictions, clip: float) -> Plan:
        """Its regressions, sources first, and its targets.

        The targets' Riesz representers divide by no probability below `clip`.
        """

    @property
    def cells(self) -> np.ndarray:
        """Numbers the groups of subjects in which events are counted, to see if they are few."""
        return self.data.treatment

    @property
    def cell_numbers(self) -> range:
        return range(len(self.data.levels))

    @property
    def baseline_probability(self) -> np.ndarray:
        """Whether an outcome is missing may depend on what followed the treatment."""
        return self.predictions["propensity"]

    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> MeansModel:
        data = self.data
        regressions, targets = self.plan(predictions, clip)
        cells = [
            Cell(data.observed & (self.cells == cell), data.outcome, list(range(len(targets))))
            for cell in self.cell_numbers
        ]
        return MeansModel.of(
            regressions,
            targets,
            weights=weights,
            sampling_weights=data.weights,
            arms=data.treatment,
            levels=len(data.levels),
            cells=cells,
            design_effect=data.design_effect,
            defaults=self.recipe.defaults,
        )

    def comparators(self, model: MeansModel, clip: float) -> dict[str, Comparator]:
        """Unadjusted, each regression sees whatever its frame has beside the covariates."""
        width = len(self.data.covariates.columns)
        columns = {k: frame.covariates.values[:, width:] for k, frame in self.data.frames().items()}
        unadjusted = comparator_of(functools.partial(unadjusted_target, columns=columns))
        return super().comparators(model, clip) | {"unadjusted": unadjusted}

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        column = self.data.roles["outcome"]
        return undefined_of_means(estimand, fit.view, f"fit_{self.name}", self.data.outcome, column)

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        known = self.data.two_values
        return bounds_of(estimand, *known) if known else super().bounds(estimand)

    def thin_data(self) -> list[str]:
        return thin_outcomes(self.data)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        return self._arms_overlap

    @functools.cached_property
    def _arms_overlap(self) -> list[str]:
        assert self.observation_probability is not None
        consequence = "the effects rest on extrapolation."
        return overlap_warnings(
            self.data,
            self.empty_cells,
            self.observation_probability,
            who="rows",
            consequence=consequence,
        )

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        thin = [text for arm in range(len(self.data.levels)) for text in thin_arm(self.data, arm)]
        return [*super().warnings(estimand, repeats, found, unsolved), *thin, *self._arms_overlap]

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        model = self.fitted_model(fit)
        _, clipped = self.plan(self.predictions, clip)
        changed = np.zeros(self.data.rows, bool)
        for k in model.used(found.reading.gradient):
            for name, riesz in model.targets[k].riesz.items():
                moved = ~np.isclose(riesz, clipped[k].riesz[name])
                changed |= model.regressions[name].records & moved
        return clipping(changed, clip, self.data)

    def learned_parts(self) -> dict[str, str]:
        parts = {name.split(",")[0]: name for name in self.predictions.scores}
        return parts | {"propensity": "propensity"}


def undefined_of_means(
    estimand: Estimand, view: Any, entry_point: str | None, outcome: np.ndarray, column: str
) -> str | None:
    """Why a built-in estimand has no meaning for the means of an outcome, if it has none."""
    name = label(estimand)
    if not is_built_in(estimand):
        return None
    if isinstance(estimand, OfOrder):
        return f"Here {name} needs {column!r} as an ordered categorical, of three levels or more."
    if needs_density(estimand):
        return f"{name} is not an estimand of this design. See its summary for some."
    if estimand.design != entry_point and (reason := mismatch(estimand, False)):
        return reason
    if not estimand.log_scale:
        return None
    assert isinstance(estimand, AbstractContrast)
    is_odds = is_odds_ratio(estimand)
    if is_odds and not 0 <= np.nanmin(outcome) <= np.nanmax(outcome) <= 1:
        return f"{name} needs an outcome between 0 and 1, and {column!r} is not."
    for mean in map(float, estimand.means(view)):
        if mean <= 0 or (is_odds and mean >= 1):
            return f"{name} is not defined: one of its means is {mean:.3g}. Use the difference."
    return None
