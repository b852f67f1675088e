"""The regressions and targets of every cell.

In a panel, with D the change from the base period and m its regression among the controls,

    ATT(g, t) = E[D - m(X) | cohort g]                      (Heckman, Ichimura and Todd, 1997).

In cross-sections the cohort's outcome in period t is set against three regressions: its own in the
base period, plus the controls' in period t, less theirs in the base (Sant'Anna and Xu, 2023).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._defaults import Defaults
from ...models import MeanRegression, MeansModel, Spanned, Target
from ...nuisance import Predictions
from ._data import Adoptions, Cell, Sample
from ._few_units import Side, few_unit_terms


class Summary(NamedTuple):
    """Where the cells are in a model's numbers, which end with the cohorts' shares.

    Attributes:
        signs: Cells by numbers: each effect as a sum of those.
        firsts: The first number of each cell that is not a reference, and that cell.
    """

    signs: np.ndarray
    firsts: dict[int, Cell]
    shares: np.ndarray

    @classmethod
    def of(cls, data: Adoptions, cells: list[Cell]) -> "Summary":
        parts = [
            (row, sign, k == 0)
            for row, cell in enumerate(cells)
            if not cell.is_reference
            for k, (sign, _) in enumerate(cell.untreated)
        ]
        signs = np.zeros((len(cells), len(parts) + len(data.levels)))
        for number, (row, sign, _) in enumerate(parts):
            signs[row, number] = -sign
        firsts = {k: cells[row] for k, (row, _, is_first) in enumerate(parts) if is_first}
        return cls(signs, firsts, len(parts) + np.array([cell.cohort for cell in cells]))


def odds_of(predictions: Predictions, cohort: int, controls: tuple[int, ...]) -> np.ndarray:
    """By subject: of being in the cohort rather than among the controls."""
    probabilities = predictions["cohorts"]
    return probabilities[:, cohort] / probabilities[:, list(controls)].sum(axis=1)


def clipped(odds: np.ndarray, clip: float) -> np.ndarray:
    """So that no probability of being a control, 1 / (1 + odds), is below `clip`."""
    return np.minimum(odds, (1 - clip) / (clip + 1e-300))


def name_of(data: Adoptions, cohort: int, sample: Sample) -> str:
    whose = ", ".join(str(data.levels[k]) for k in sample.cohorts[:2])
    whose += " on" * (len(sample.cohorts) > 2)
    since = "" if sample.base is None else f"{data.periods[sample.base]} to "
    return f"cohort {data.levels[cohort]} ({whose}; {since}{data.periods[sample.period]})"


@dataclasses.dataclass
class Planner:
    """`weights` are the subjects', or a resample's, and sum to 1."""

    data: Adoptions
    predictions: Predictions
    weights: np.ndarray
    clip: float

    def __post_init__(self) -> None:
        self.regressions: dict[str, MeanRegression] = {}
        self._spanned: dict[tuple, tuple[Spanned, ...]] = {}

    def model(self, cells: list[Cell], summary: Summary, defaults: Defaults) -> MeansModel:
        data = self.data
        cells = [cell for cell in cells if not cell.is_reference]
        targets = [target for cell in cells for target in self._targets(cell)]
        targets += [Target({}, known=1.0 * (data.treatment == k)) for k in range(len(data.levels))]
        model = MeansModel.of(
            self.regressions,
            targets,
            weights=self.weights,
            sampling_weights=data.weights,
            arms=data.treatment,
            levels=len(data.levels),
            cells=(),
            design_effect=1.0,
            defaults=defaults,
        )
        cohorts = np.array([cell.cohort for cell in cells])
        terms = few_unit_terms(map(self._sides, cells), cohorts, data.clusters, defaults)
        small_counts = np.zeros((len(targets), terms.shape[1]))
        small_counts[list(summary.firsts)] = terms
        return dataclasses.replace(model, small_counts=small_counts)

    def _targets(self, cell: Cell) -> list[Target]:
        """Each regression's mean in the treated. The first is less their own response."""
        response = self.data.response(cell.treated)
        treated = ~np.isnan(response)
        emphasis = np.stack([np.ones_like(treated), treated])
        targets = []
        for _, sample in cell.untreated:
            name = name_of(self.data, cell.cohort, sample)
            if name not in self.regressions:
                self.regressions[name] = self._regression(cell.cohort, sample)
            riesz = self._balancing(cell.cohort, sample) * (self.weights @ treated)
            known = None if targets else -np.nan_to_num(response)
            basis = np.broadcast_to(1.0, (*emphasis.shape, 1))
            targets.append(Target({name: riesz}, known=known, basis=basis, emphasis=emphasis))
        return targets

    def _balancing(self, cohort: int, sample: Sample) -> np.ndarray:
        """The odds that make a sample resemble the cohort, scaled to a weighted sum of 1."""
        odds = clipped(odds_of(self.predictions, cohort, sample.cohorts), self.clip)
        return odds / (self.weights * self.data.members(sample) @ odds)

    def _regression(self, cohort: int, sample: Sample) -> MeanRegression:
        response = self.data.response(sample)
        records = ~np.isnan(response)
        response = np.nan_to_num(response)
        learned = self._learned(sample)
        # With no covariates this is the sample's mean, and the flow has nothing left to do.
        initial = learned + np.average(response - learned, weights=self.weights * records)
        return MeanRegression(
            predicts="outcome",
            frame="covariates",
            records=records,
            initial=np.broadcast_to(initial, (2, len(initial))),
            observed=response,
            two_values=None,
            spanned=self._spanned_by(cohort, sample, records),
            is_own_sample=True,
        )

    def _learned(self, sample: Sample) -> np.ndarray:
        if sample.base is not None:
            trends = self.predictions["trends"]
            return trends[:, sample.period] - trends[:, sample.base]
        seen = np.unique(self.data.treatment[self.data.members(sample)])
        mix = self.predictions["cohorts"][:, seen]
        return (mix * self.predictions["means"][:, seen, sample.period]).sum(axis=1) / mix.sum(
            axis=1
        )

    def _spanned_by(self, cohort: int, sample: Sample, records: np.ndarray) -> tuple[Spanned, ...]:
        """One over the probability of being a record, were the cohort as large as the sample.

        With the constant, that spans the odds. Cells that have the same one share their features.
        """
        key = cohort, sample.cohorts, np.packbits(records).tobytes()
        if key not in self._spanned:
            odds = odds_of(self.predictions, cohort, sample.cohorts)
            inverse = 1 + odds / np.average(odds, weights=self.weights * records)
            queried = self.data.treatment == cohort
            self._spanned[key] = (Spanned(np.broadcast_to(inverse, (2, len(odds))), queried),)
        return self._spanned[key]

    def _sides(self, cell: Cell) -> tuple[Side, Side]:
        """The cohort's and the controls', at the learners' predictions."""
        response = self.data.response(cell.treated)
        treated = ~np.isnan(response)
        response = np.nan_to_num(response)
        own = []
        controls = []
        for sign, sample in cell.untreated:
            regression = self.regressions[name_of(self.data, cell.cohort, sample)]
            fitted = regression.initial[0]
            response = response - sign * fitted
            masses = self.weights * regression.records * self._balancing(cell.cohort, sample)
            side = controls if sample.cohorts == cell.controls else own
            side.append((masses, -sign * (regression.observed - fitted)))
        masses = self.weights * treated / (self.weights @ treated)
        return [(masses, response), *own], controls
