"""Checks of a fit: thin data, overlap and balance."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support import Caution, IntervalWarning, OverlapWarning
from ...flow import Density, Outcome
from ._data import PointData

# A row lacks support in an arm if it is 20 times less likely to be seen there than the average
# row. Being relative, this does not take a rare but randomised treatment for poor overlap.
_POOR_RATIO = 0.05
POOR_SHARE = 0.025
_FEW_ROWS, _FEW_EVENTS, _FEW_CLUSTERS, _FEW_EFFECTIVE = 20, 5, 15, 10


class EValue(NamedTuple):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    estimate: float
    interval: float


def e_value_of(ratio: float, low: float, high: float) -> EValue:
    def of(value: float) -> float:
        value = max(value, 1 / value)
        return float(value + np.sqrt(value * (value - 1)))

    return EValue(of(ratio), of(float(np.clip(1, low, high))))


def _rough(cause: str) -> Caution:
    return Caution(f"{cause}, so its intervals are rough.", IntervalWarning)


def thin_arm(data: PointData, arm: int) -> list[str]:
    seen, outcome = data.arm_outcomes(arm), data.roles["outcome"]
    where = f"Level {data.levels[arm]!r} of {data.roles['treatment']!r} has"
    if len(seen) < _FEW_ROWS:
        return [_rough(f"{where} only {len(seen)} observed outcomes")]
    effective = data.effective_units(arm)
    if effective < _FEW_EFFECTIVE and effective < data.arm_units()[arm] / 2:
        units = "rows" if data.clusters is None else "clusters"
        return [_rough(f"{where} most of its weight in about {effective:.0f} of its {units}")]
    if data.binary and (rarer := int(min(seen.sum(), len(seen) - seen.sum()))) < _FEW_EVENTS:
        kind = ("event" if rarer == seen.sum() else "non-event") + "s" * (rarer != 1)
        count = f"only {rarer}" if rarer else "no"
        return [_rough(f"{where} {count} {kind} of {outcome!r}")]
    return []


def thin_data(data: PointData) -> list[str]:
    cautions = [text for arm in range(len(data.levels)) for text in thin_arm(data, arm)]
    outcome = data.roles["outcome"]
    if data.clusters is not None and (fewest := min(data.arm_units())) < _FEW_CLUSTERS:
        cautions.append(_rough(f"An arm has only {fewest} clusters of {data.roles['cluster']!r}"))
    if data.two_values and not data.binary:
        low, high = data.two_values
        cautions.append(
            f"The outcome {outcome!r} takes only the values {low:g} and {high:g}, which were "
            "analysed as numbers. For risks and their ratios, code it as 0 and 1."
        )
    return cautions


def unsupported(density: Density) -> np.ndarray:
    """Rows by arms: where an outcome under that arm is hardly ever seen."""
    reach = np.asarray(Outcome().reach(density))
    return reach < _POOR_RATIO * (density.weights @ reach)


def poor_overlap(data: PointData, density: Density) -> list[str]:
    shares = density.weights @ unsupported(density)
    if not shares.mean() > POOR_SHARE:
        return []
    arm = int(np.argmax(shares))
    text = (
        f"Poor overlap: {shares[arm]:.0%} of rows are hardly ever seen with level "
        f"{data.levels[arm]!r} of {data.roles['treatment']!r}, so an effect over all rows, such "
        "as the ATE, rests on extrapolation. Consider the ATT, the ATC or a subgroup."
    )
    return [Caution(text, OverlapWarning)]


def overlap_table(data: PointData, density: Density, weights: np.ndarray) -> pd.DataFrame:
    propensity = np.asarray(density.propensity)[data.weights > 0]
    columns = {
        "rows": np.bincount(data.treatment[data.weights > 0]),
        "observed": [len(data.arm_outcomes(arm)) for arm in range(len(data.levels))],
        "effective_size": 1 / (weights**2).sum(axis=1),
        "propensity_min": propensity.min(axis=0),
        "propensity_max": propensity.max(axis=0),
        "unsupported": density.weights @ unsupported(density),
    }
    return pd.DataFrame(columns, pd.Index(data.levels, name=data.roles["treatment"]))


def balance_table(data: PointData, weights: np.ndarray, arms: tuple[int, int]) -> pd.DataFrame:
    used = data.covariates.used
    x = data.covariates.values[:, used]
    plain = np.array([data.weights * (data.treatment == arm) for arm in arms])
    plain /= plain.sum(axis=1, keepdims=True)
    variance = np.mean([share @ (x - share @ x) ** 2 for share in plain], axis=0)
    spread = np.sqrt(np.where(variance > 0, variance, np.inf))
    columns = {
        "before": (plain[0] - plain[1]) @ x / spread,
        "after": (weights[arms[0]] - weights[arms[1]]) @ x / spread,
    }
    names = [data.covariates.columns[j].name for j in used]
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))
