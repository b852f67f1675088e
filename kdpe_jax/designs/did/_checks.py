"""Warnings about a cell's two sides: that one is small, or is not made alike in both periods."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.stats import chi2_contingency

from ..._support import BiasWarning, IntervalWarning, WarningText, kish
from ...nuisance import Predictions
from ._data import Adoptions, Cell, Sample, listing
from ._few_units import Counts
from ._plan import odds_of

_FEW = 5
_UNITS_A_PLACEBO = 10
_UNLIKELY = 1e-3


def counts_of(data: Adoptions, cell: Cell, predictions: Predictions) -> Counts:
    """The controls' are under the weights that make them resemble the cohort."""

    def count(sample: Sample) -> float:
        odds = odds_of(predictions, cell.cohort, sample.cohorts)
        return float(kish(np.bincount(data.units, data.weights * data.members(sample) * odds)))

    samples = [cell.treated, *(sample for _, sample in cell.untreated)]
    return Counts(
        cohort=min(count(one) for one in samples if one.cohorts != cell.controls),
        controls=min(count(one) for one in samples if one.cohorts == cell.controls),
    )


def few_units(data: Adoptions, cells: Iterable[Cell], counts: Mapping[Cell, Counts]) -> list[str]:
    cells = [cell for cell in cells if not cell.is_reference]
    units = data.noun if data.clusters is None else f"clusters of {data.cluster_name!r}"
    few = f"{'the weight of ' * ('weights' in data.roles)}under {_FEW} {units}"
    small = {data.levels[cell.cohort]: None for cell in cells if round(counts[cell][0], 6) < _FEW}
    texts = []
    if small:
        whose = "Cohort {} has" if len(small) == 1 else "Cohorts {} have"
        texts.append(
            f"{whose.format(listing(list(small)))} {few}. The flow's default intervals are widened "
            "for that, and are rough. The usual standard errors are too small."
        )
    if any(round(counts[cell].controls, 6) < _FEW for cell in cells):
        texts.append(f"A comparison rests on {few}, so the intervals are rough.")
    return [WarningText(text, IntervalWarning) for text in texts]


def changing_controls(data: Adoptions, cells: Iterable[Cell]) -> list[str]:
    """Cross-sections pool the control cohorts, so a change in their mix passes for a trend."""
    pooled = {(cell.controls, cell.base, cell.period) for cell in cells if cell.controls[1:]}
    for controls, *periods in () if data.is_panel else sorted(pooled):
        seen = ~np.isnan(data.outcomes[:, periods])
        totals = np.array([data.weights * (data.treatment == k) @ seen for k in controls])
        is_counted = seen.any(axis=1) & np.isin(data.treatment, controls)
        rows = totals / totals.sum() * kish(data.weights[is_counted])
        if chi2_contingency(rows)[1] < _UNLIKELY / len(pooled):  # pyright: ignore
            first, second = (data.periods[k] for k in sorted(periods))
            text = (
                f"The control cohorts' shares of the rows differ between {first} and {second}, "
                'which may pass for an effect. Use comparison="never", or weights that keep each '
                "cohort's share the same."
            )
            return [WarningText(text, BiasWarning)]
    return []


def too_few_for_wald(placebos: list[Cell], counts: Mapping[Cell, Counts]) -> list[str]:
    """A cohort's units estimate the covariance of all of its placebos."""
    by_cohort = Counter(cell.cohort for cell in placebos)
    if all(min(counts[cell]) >= _UNITS_A_PLACEBO * by_cohort[cell.cohort] for cell in placebos):
        return []
    text = "With so few units for each placebo, Wald's test rejects too often. Use pretest()."
    return [WarningText(text, IntervalWarning)]
