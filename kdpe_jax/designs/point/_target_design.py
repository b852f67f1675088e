"""A study carried to another population. Its estimands take the arms' means there."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from ..._support import OverlapWarning, WarningText
from ...estimation import (
    POOR_SHARE,
    Fitted,
    Wording,
    kernel_notes,
    some_names,
    undefined_of_means,
)
from ...inference import ATE, ArmMean, ArmMeans, Estimand, OddsRatio, RiskRatio, bounds_of
from ...programs import AbstractProgramDesign, Learners, Programmed
from ._target import Transported


@dataclass(frozen=True)
class TargetLearners(Learners):
    """`propensity` has each arm's probability for all rows, if it is known."""

    propensity: np.ndarray | None = None

    def known_arms(self, data: Programmed) -> np.ndarray | None:
        return self.propensity


@final
class TargetDesign(AbstractProgramDesign[Transported]):
    name = "target"
    data_type = Transported
    learners_type = TargetLearners
    averages_summaries = True
    bound_assumes = "The confounder may be of the treatment, or of being in the study."

    def view(self, summary: Any) -> ArmMeans:
        return ArmMeans(tuple(self.data.choices), summary)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        first, *others = self.data.choices
        kinds = [ATE, RiskRatio, OddsRatio] if self.data.two_values == (0, 1) else [ATE]
        pairs = [{"treated": level, "control": first} for level in others] if others[1:] else [{}]
        contrasts = [kind(**pair) for pair in pairs for kind in kinds]
        defined = [one for one in contrasts if not self.why_undefined(one, fit)]
        return [*defined, *map(ArmMean, self.data.choices)]

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        data = self.data
        return undefined_of_means(
            estimand, fit.view, None, data.variables[0], data.roles["outcome"]
        )

    def bounds(self, estimand: Estimand) -> tuple[float, float]:
        known = self.data.two_values
        return bounds_of(estimand, *known) if known else super().bounds(estimand)

    def why_no_scores(self) -> str:
        return (
            "The target has no outcomes to learn or check on. Fit the study without it, and pass "
            "its rows to the result's predict."
        )

    def has_effects(self, estimand: Estimand, fit: Fitted) -> bool:
        return False

    @functools.cached_property
    def participation(self) -> np.ndarray:
        """Each row's probability of being in the study with an outcome, and in the target."""
        in_target = self.cell_probabilities(0)[:, -1]
        return np.column_stack([1 - in_target, in_target])

    def poor_overlap(self, fit: Fitted) -> list[str]:
        shares = self.overlap["unsupported"].droplevel("regression")
        if not shares.mean() > POOR_SHARE:
            return []
        text = (
            f"Poor overlap: {shares.max():.0%} of the target's rows are hardly ever seen in the "
            f"study, among the rows of {shares.idxmax()}. So its effects rest on extrapolation. "
            "Keep the target to those who could have joined the study."
        )
        return [WarningText(text, OverlapWarning)]

    def learned_parts(self) -> dict[str, str]:
        tasks = {"outcome": "regression 1", "participation": "regression 1, rows"}
        # The treatment's task has its column's name, which a copy for readers no longer knows.
        others = (
            name
            for name in self.predictions.scores
            if name not in tasks.values() and ", loading " not in name
        )
        return tasks | {"propensity": next(others, "")}

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        outcome, treatment = data.variable_names
        is_binary = data.two_values == (0, 1)
        event = (data.events or (0, 1))[1]
        measure = f"risk of {outcome} = {event}" if is_binary else f"mean of {outcome}"
        effect = f"{treatment} on {outcome}"
        return Wording(
            f"Effect of {effect}, in the target population",
            list(_study_lines(data)),
            kernel_notes(self.recipe),
            of_regressions=True,
            assumptions=[
                f"Assumed: given the covariates, each level of {treatment} gives the same mean "
                f"{outcome} in the study and in the target."
            ],
            question=f"What would the effect of {effect} be in the target population?",
            method=f"We carried the average effect of {effect} from the study to a target "
            f"population, adjusting for {', '.join(data.inputs.sources) or 'nothing'}. We assumed "
            "positivity, no other confounding, and no other difference between the two that bears "
            "on the outcome.",
            exposure=treatment,
            measure=lambda _: f"the {measure}",
            of_risks=is_binary,
        )


def _study_lines(data: Transported) -> Iterator[str]:
    counted = data.weights > 0
    study, target = np.bincount(data.treatment[counted], minlength=2)
    rows = f"Rows used: {study:,} of the study and {target:,} of the target"
    if "weights" in data.roles:
        rows += f", weighted by {data.roles['weights']}"
    if "cluster" in data.roles:
        rows += f", in clusters of {data.roles['cluster']}"
    yield f"{rows}."
    if lost := study - np.sum(counted & data.observed):
        yield f"The outcome is missing in {lost:,} rows, which are taken as missing at random."
    yield f"Adjusted for: {some_names(data.inputs.sources)}."
