"""The design of any program. Its summary is the entries of what the function returns."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Self, TypeVar, cast

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText
from ..estimation import AbstractMeansDesign, Evaluation, Fitted, clipping, few_clusters
from ..flow import Solution
from ..inference import Estimand, label
from ..models import ExpansionModel
from ..nuisance import Predictions
from ..problems import Estimation
from ._data import Programmed
from ._expansion import expansion
from ._overlap import few_rows, overlap_of, poor_overlap
from ._plan import model_of, parts_of, relative_probability
from ._recording import are_same
from ._representers import key
from ._teacher import task_name

ProgrammedT = TypeVar("ProgrammedT", bound=Programmed)


class AbstractProgramDesign(AbstractMeansDesign[ProgrammedT]):
    """Its predictions hold the program's expansion at the learners' values, for the classical
    estimators. Their start holds the one at the flows' end, which makes the flows' estimate exact.
    """

    _is_settled = False

    def model_of(
        self, predictions: Predictions, weights: np.ndarray, clip: float
    ) -> ExpansionModel:
        defaults = self.recipe.defaults
        return model_of(
            self.data, predictions.arrays, weights=weights, clip=clip, defaults=defaults
        )

    def _means(self, predictions: Predictions) -> list[np.ndarray]:
        return [predictions[key(k, "means")].copy() for k in range(len(self.data.regressions))]

    def posed_again(self, estimation: Estimation) -> tuple[Self, dict[str, Solution]] | None:
        """A regression flows again only if a source moved a response that is not linear in it."""
        model = cast(ExpansionModel, estimation.problem.model)
        queried = model.queried(estimation.flows.laws)
        if self._is_settled or not np.isfinite(estimation.summary).all():
            return None
        means = self._means(self.predictions.start)
        for name, (k, arm) in parts_of(self.data).items():
            means[k][..., arm] = queried[name]
        in_responses = functools.cache(lambda: model.in_responses(estimation.flows))
        expanded = expansion(
            self.data,
            means,
            self.predictions.arrays,
            by_flows=lambda k: in_responses()[task_name(k)],
        )
        start, *rivals = self.predictions.starts or [{}]
        predictions = dataclasses.replace(self.predictions, starts=[start | expanded, *rivals])
        again = type(self)(self.data, predictions, self.recipe)

        in_blocks = {name: np.vstack([values[:1], values]) for name, values in queried.items()}
        exact = again.model_of(predictions.start, self.data.weights, clip=0).parts
        unchanged = {}
        for name, part in model.parts.items():
            responses = (one.response(in_blocks) for one in (part, exact[name]))
            if not are_same(*(response[part.regression.records] for response in responses)):
                break
            unchanged[name] = estimation.flows.solutions[name]
        again._is_settled = len(unchanged) == len(model.parts)
        return again, unchanged

    def within(self, subgroup: ProgrammedT) -> Self:
        arrays = self.predictions.arrays
        expanded = expansion(subgroup, self._means(self.predictions), arrays)
        predictions = dataclasses.replace(self.predictions, arrays=arrays | expanded)
        return type(self)(subgroup, predictions, self.recipe)

    def traced(self, estimand: Estimand, fit: Fitted) -> str:
        gradient = self.read(estimand, fit.estimation().summary).gradient
        parts = cast(ExpansionModel, fit.estimation().problem.model).parts
        read = [k for k, part in parts.items() if np.tensordot(gradient, part.loadings, 1).any()]
        return (read or list(parts))[-1]

    def cell_probabilities(self, regression: int) -> np.ndarray:
        """Each subject's of being a record in each arm, and then of being none."""
        return self.predictions[key(regression, "probabilities")]

    @functools.cached_property
    def overlap(self) -> pd.DataFrame:
        return overlap_of(self.data, self.predictions.arrays)

    def thin_data(self) -> list[str]:
        return [*few_rows(self.data), *few_clusters(self.data)]

    def poor_overlap(self, fit: Fitted) -> list[str]:
        return list(poor_overlap(self.overlap, self.data))

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        own = super().warnings(estimand, repeats, found, unsolved)
        return [*own, *self.data.doubts, *few_rows(self.data), *self.poor_overlap(repeats[0])]

    def too_flat(self, estimand: Estimand, found: Evaluation) -> list[str]:
        """A warning if errors of a usual size would move it more at second order than at first."""
        gradients = np.array(list(found.reading.gradients()))
        second = np.abs(gradients) @ self.predictions.start["curvature"]
        if np.all(second <= np.linalg.norm(found.terms.influence, axis=1)):
            return []
        text = (
            f"The influence function of {label(estimand)} is small beside its curvature, as for "
            "an importance near 0 or a ratio whose denominator may be 0. The learners' errors may "
            "then decide the estimate, and its interval is not valid. Estimate something that is "
            "not squared or divided, such as its parts."
        )
        return [WarningText(text, IntervalWarning)]

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        low = np.zeros(self.data.rows, bool)
        for k, arm in parts_of(self.data).values():
            probability = relative_probability(self.data, self.predictions.arrays, k, arm)
            low |= self.data.members(k, arm) & (probability < clip)
        return clipping(low, clip, self.data)

    def learned_parts(self) -> dict[str, str]:
        """The minor parts of the weights always have the same learners."""
        scores = self.predictions.scores
        names = [name for name in scores if ", loading " not in name and ", spread of " not in name]
        parts = (re.sub(", .*", "'s weights", name) for name in names)
        return dict(zip(parts, names, strict=True))
