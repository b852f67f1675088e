"""A difference in differences. Its estimands take `CohortEffects`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, final

import numpy as np

from ...estimation import (
    AbstractMeansDesign,
    Evaluation,
    Fitted,
    Reading,
    Wording,
    clipping,
    kernel_notes,
    rows_line,
    some_names,
)
from ...inference import ATT, AdoptionEffect, CohortEffects, Estimand, is_built_in, label
from ...models import MeansModel, Numbers
from ...nuisance import Predictions
from ...problems import COMPARATORS, Comparator, Comparison, Reader
from ._checks import changing_controls, counts_of, few_units
from ._data import NEVER, Adoptions, Cell, cells_of
from ._doubly_robust import doubly_robust
from ._few_units import Counts, freedom_of
from ._fixed_effects import fixed_effects
from ._learners import Learners
from ._overlap import Pair, pairs_of, poor_overlap
from ._plan import Planner, Summary, clipped, odds_of

# A report lists this many event times from adoption on, and a sentence this many cohorts.
_MOST_LISTED = 12
_MEANS_OVER = {"event": "event times", "cohort": "cohorts", "period": "periods"}
# From an estimand's gradient in its cells to their effects, and the subjects' parts of the errors.
_Estimator = Callable[[dict[Cell, float]], tuple[Any, Any]]


@final
class DiDDesign(AbstractMeansDesign[Adoptions]):
    name = "did"
    data_type = Adoptions
    learners_type = Learners
    averages_summaries = True

    @functools.cached_property
    def cells(self) -> list[Cell]:
        return cells_of(self.data)

    @functools.cached_property
    def _summary(self) -> Summary:
        return Summary.of(self.data, self.cells)

    @functools.cached_property
    def _labels(self) -> tuple:
        return tuple(map(self.data.label, self.cells))

    def model_of(self, predictions: Predictions, weights: np.ndarray, clip: float) -> MeansModel:
        planner = Planner(self.data, predictions, weights / weights.sum(), clip)
        return planner.model(self.cells, self._summary, self.recipe.defaults)

    def view(self, summary: Any) -> CohortEffects:
        effects = self._summary.signs @ summary
        return CohortEffects(self._labels, effects, summary[self._summary.shares])

    def in_cells(self, gradient: np.ndarray) -> dict[Cell, float]:
        """From a number's gradient in the summary, that in each cell that it depends on."""
        return {cell: -gradient[k] for k, cell in self._summary.firsts.items() if gradient[k]}

    def default_estimands(self, fit: Fitted) -> list[Estimand]:
        events = sorted({cell.event for cell in self._labels if cell.event >= 0})
        listed = events[:_MOST_LISTED] if events[1:] else []
        return [ATT(), *(AdoptionEffect(event=event) for event in listed)]

    def formula(self, estimand: Estimand, fit: Fitted) -> str:
        if isinstance(estimand, ATT):
            return "in all treated cells"
        if isinstance(estimand, AdoptionEffect) and estimand.over in _MEANS_OVER:
            return f"the mean over {_MEANS_OVER[estimand.over]}"
        return ""

    def why_undefined(self, estimand: Estimand, fit: Fitted) -> str | None:
        if is_built_in(estimand) and not (
            estimand == ATT() or isinstance(estimand, AdoptionEffect)
        ):
            return (
                f"A difference in differences gives effects in the treated, not {label(estimand)}. "
                "Use kdpe.ATT() or kdpe.AdoptionEffect."
            )
        return None

    def why_population_only(self, estimand: Estimand, fit: Fitted) -> str:
        return "A difference in differences has no interval for population=False. Leave it out."

    def why_unbounded(self) -> str:
        return "A difference in differences assumes parallel trends instead. Use trend_bounds()."

    def why_no_scores(self) -> str:
        return "A difference in differences has effects only in the treated. Use summary(by=...)."

    def has_effects(self, estimand: Estimand, fit: Fitted) -> bool:
        return False

    def fewest_units(self, estimand: Estimand, fit: Fitted, found: Evaluation) -> int:
        """A cohort's few clusters are already allowed for in its variance."""
        return self.data.unit_count

    def freedom(self, reading: Reading) -> list[float]:
        gradients = map(self.in_cells, reading.gradients())
        return [freedom_of(one, self.counts, self.recipe.defaults) for one in gradients]

    @functools.cached_property
    def counts(self) -> dict[Cell, Counts]:
        cells = self._summary.firsts.values()
        return {cell: counts_of(self.data, cell, self.predictions) for cell in cells}

    def is_whole_under(self, weights: np.ndarray) -> bool:
        return cells_of(dataclasses.replace(self.data, weights=weights)) == self.cells

    # The classical estimators.

    def comparators(self, model: MeansModel, clip: float) -> dict[str, Comparator]:
        data = self.data
        main_terms = data.covariates.standardised(data.weights)

        def on_terms(columns: np.ndarray) -> Comparator:
            def estimator(cells: dict[Cell, float]) -> tuple[Any, Any]:
                found = [doubly_robust(data, cell, columns=columns, clip=clip) for cell in cells]
                return [value for value, _ in found], [errors for _, errors in found]

            return functools.partial(self._comparison, estimator)

        return {
            "callaway-santanna": on_terms(main_terms),
            "twfe": functools.partial(self._comparison, self._fixed_effects),
            **COMPARATORS,
            "unadjusted": on_terms(main_terms[:, :0]),
        }

    def _fixed_effects(self, cells: dict[Cell, float]) -> tuple[Any, Any]:
        """A mean of all effects is the one coefficient. Anything else needs the event study."""
        treated = [cell for cell in self.cells if self.data.label(cell).event >= 0]
        is_mean = list(cells) == treated and all(weight > 0 for weight in cells.values())
        return fixed_effects(self.data, list(cells), by_event=not is_mean)

    def _comparison(self, estimator: _Estimator, model: MeansModel, read: Reader) -> Comparison:
        """With the estimator's usual standard error, which does not allow for few units."""
        state = model.initial_state()
        cells = self.in_cells(read.at(state.value)[1])
        firsts = {cell: k for k, cell in self._summary.firsts.items()}
        for part in state:
            part[self._summary.signs.any(axis=0)] = 0
        for cell, effect, errors in zip(cells, *estimator(cells), strict=True):
            state.value[firsts[cell]] = -effect
            state.residuals[firsts[cell]] = -errors
        usual = dataclasses.replace(model, small_counts=0 * model.small_counts)
        return Comparison(state.value, functools.partial(usual.efficient, Numbers(*state)))

    def estimator_names(self) -> dict[str, str]:
        return {
            "callaway-santanna": "doubly robust, on main terms",
            "twfe": "two-way fixed effects",
            "tmle": "TMLE",
            "aipw": "double machine learning",
            "plug-in": "outcome regression",
            "unadjusted": "differences of means",
        }

    def clipping(self, fit: Fitted, found: Evaluation, clip: float) -> list[str]:
        changed = np.zeros(self.data.rows, bool)
        for cell in self.in_cells(found.reading.gradient):
            odds = odds_of(self.predictions, cell.cohort, cell.controls)
            changed |= self.data.members(cell.untreated[0][1]) & (clipped(odds, clip) < odds)
        return clipping(changed, clip, self.data)

    # Its checks.

    @functools.cached_property
    def pairs(self) -> dict[Hashable, Pair]:
        return pairs_of(self.data, self.cells, self.predictions)

    def thin_data(self) -> list[str]:
        return [*self._few_units, *self._changing_controls]

    @functools.cached_property
    def _few_units(self) -> list[str]:
        return few_units(self.data, self.cells, self.counts)

    @functools.cached_property
    def _changing_controls(self) -> list[str]:
        return changing_controls(self.data, self.counts)

    def poor_overlap(self, fit: Fitted) -> list[str]:
        return self._poor_overlap

    @functools.cached_property
    def _poor_overlap(self) -> list[str]:
        return poor_overlap(self.data, self.pairs)

    def warnings(
        self,
        estimand: Estimand,
        repeats: Sequence[Fitted],
        found: Sequence[Evaluation],
        unsolved: float,
    ) -> list[str]:
        warnings = super().warnings(estimand, repeats, found, unsolved)
        in_summary = np.abs(list(found[0].reading.gradients())).sum(axis=0)
        cells = list(self.in_cells(in_summary))
        warnings += self._changing_controls
        if few_units(self.data, cells, self.counts):
            warnings += self._few_units
        cohorts = {self.data.levels[cell.cohort] for cell in cells}
        own = {cohort: pair for cohort, pair in self.pairs.items() if cohort in cohorts}
        if self._poor_overlap and poor_overlap(self.data, own):
            warnings += self._poor_overlap
        return warnings

    # Its words.

    def wording(self, fit: Fitted) -> Wording:
        data = self.data
        outcome = data.roles["outcome"]
        sizes = np.bincount(data.treatment, data.weights > 0).astype(int)
        cohorts = [f"{level} ({size:,})" for level, size in zip(data.levels, sizes, strict=True)]
        more = f" and {len(cohorts) - _MOST_LISTED} more" * (len(cohorts) > _MOST_LISTED)
        kind = "a panel" if data.is_panel else "repeated cross-sections"
        controls = "never treated" if data.comparison == NEVER else "not yet treated"
        given = ", given the covariates" * bool(data.covariates.used)
        early = f"earlier than {data.anticipation} before" if data.anticipation else "before"
        assumed = (
            f"untreated, each cohort's {outcome} would have moved as that of the {controls} "
            f"did{given}; and treatment has no effect {early} adoption"
        )
        event = f" The outcome is 1 for {data.events[1]}." if data.events else ""
        rows = rows_line(data, data.noun.title(), left_out=data.left_out)
        return Wording(
            f"Effect on {outcome}, by difference in differences",
            [
                f"{rows} Periods: {len(data.periods)}, from "
                f"{data.periods[0]} to {data.periods[-1]}.{event}",
                f"Cohorts: {', '.join(cohorts[:_MOST_LISTED])}{more}.",
                f"Adjusted for: {some_names(data.covariates.sources)}.",
            ],
            kernel_notes(self.recipe),
            of_regressions=True,
            assumptions=[f"Assumed: {assumed}."],
            question=f"How did treatment change {outcome} in those who adopted it?",
            method=f"We estimated the effect on {outcome} in each adoption cohort and period of "
            f"{kind} by difference in differences, with a {data.base} base period, and averaged "
            "those by the cohorts' sizes (Callaway and Sant'Anna, 2021). We adjusted for "
            f"{', '.join(data.covariates.sources) or 'nothing'}, and assumed that, {assumed}. "
            "Intervals allow for small cohorts, by a variance that borrows from the controls and "
            "by Satterthwaite's degrees of freedom.",
        )

    def learned_parts(self) -> dict[str, str]:
        return {name.split()[0]: name for name in self.predictions.scores}
