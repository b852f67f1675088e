"""A user's own parameter. Its estimands take what the function returned."""

from collections.abc import Sequence
from typing import Any, final

import numpy as np

from ...estimation import Evaluation, Fitted, Wording, kernel_notes, rows_line, some_names
from ...inference import Estimand, is_built_in, label
from ...programs import AbstractProgramDesign, Learners, Programmed
from ._entries import as_returned, entries_of


@final
class ParameterDesign(AbstractProgramDesign[Programmed]):
    name = "parameter"
    data_type = Programmed
    learners_type = Learners
    bound_assumes = "The confounder is a column that the regressions should all have been on."

    def view(self, summary: Any) -> Any:
        return as_returned(summary, self.data.shapes)

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        return list(entries_of(self.data.name, self.data.shapes))

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        if is_built_in(estimand):
            return (
                f"{label(estimand)} is not an estimand of this fit. Leave it out for the parameter "
                "itself, or give a function of what the parameter returns."
            )
        return None

    def _has(self, trait: str, estimand: Estimand, fit: Fitted) -> bool:
        """Whether it is a linear function of entries that all have a trait."""
        summary = fit.estimation().summary
        here, there = (self.read(estimand, at).gradient for at in (summary, 1.1 * summary + 0.1))
        return np.allclose(here, there) and bool(self.predictions.start[trait][here != 0].all())

    def is_sum(self, estimand: Estimand, fit: Fitted) -> bool:
        return self._has("is linear", estimand, fit)

    def has_effects(self, estimand: Estimand, fit: Fitted) -> bool:
        return self._has("is a mean", estimand, fit)

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        own = super().warnings(estimand, repeats, found, unsolved)
        return [*own, *self.too_flat(estimand, found[0])]

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        regressions = [
            f"{data.describe(k)}, on {some_names(outline.on)}"
            for k, outline in enumerate(data.outlines)
        ]
        listed = [f"Regression {k}: {words}." for k, words in enumerate(regressions, start=1)]
        inputs = data.inputs
        return Wording(
            f"The parameter {data.name}",
            [rows_line(data), *listed],
            kernel_notes(self.recipe),
            of_regressions=True,
            question=f"What is the value of {data.name} in the population?",
            method=f"We estimated {data.name}, a smooth function of means and of the regressions "
            f"of {'; '.join(regressions)}. Its influence function was found by automatic "
            "differentiation, with learned Riesz representers.",
            imputed=any(inputs.missing(name).any() for name in inputs.sources),
        )
