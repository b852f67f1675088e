"""Checks of a study's arms that hold in any design: their size, overlap and balance."""

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText
from ..tables import Outcomes, Subjects, coded_outcome

FEW_EVENTS = 5
_FEW_ROWS = 20
_FEW_CLUSTERS = 15
_FEW_EFFECTIVE = 10


def rough_arm(data: Subjects, arm: int, has: str) -> WarningText:
    return _rough(f"Level {data.levels[arm]!r} of {data.arm_name!r} has {has}")


def _rough(cause: str) -> WarningText:
    return WarningText(f"{cause}, so its intervals are rough.", IntervalWarning)


def small_arm(data: Subjects, arm: int) -> list[str]:
    if (count := data.arm_rows()[arm]) < _FEW_ROWS:
        return [rough_arm(data, arm, f"only {count} observed outcomes")]
    effective = data.effective_units(arm)
    if effective < _FEW_EFFECTIVE and effective < data.arm_units()[arm] / 2:
        units = "rows" if data.clusters is None else "clusters"
        return [rough_arm(data, arm, f"most of its weight in about {effective:.0f} of its {units}")]
    return []


def few_clusters(data: Subjects) -> list[str]:
    if data.clusters is not None and (fewest := min(data.arm_units())) < _FEW_CLUSTERS:
        return [_rough(f"An arm has only {fewest} clusters of {data.cluster_name!r}")]
    return []


def thin_arm(data: Outcomes, arm: int) -> list[str]:
    seen = data.arm_outcomes(arm)
    small = small_arm(data, arm)
    if small or not data.binary:
        return small
    if (rarer := int(min(seen.sum(), len(seen) - seen.sum()))) >= FEW_EVENTS:
        return []
    kind = "event" if rarer == seen.sum() else "non-event"
    if rarer != 1:
        kind += "s"
    count = f"only {rarer}" if rarer else "no"
    return [rough_arm(data, arm, f"{count} {kind} of {data.roles['outcome']!r}")]


def thin_outcomes(data: Outcomes) -> list[str]:
    warnings = [text for arm in range(len(data.levels)) for text in thin_arm(data, arm)]
    codes = () if data.grades else coded_outcome(data.outcome, data.roles["outcome"], data.events)
    return [*warnings, *few_clusters(data), *codes]


def clipping(low: np.ndarray, clip: float, data: Subjects) -> list[str]:
    """From the rows in which a probability was too `low`."""
    count = int(np.sum(low & (data.weights > 0)))
    return [f"Probabilities were raised to {clip:g} in {count:,} rows."] if count else []


def inverse_weights(data: Subjects, observation_probability: np.ndarray) -> np.ndarray:
    """Arms by rows: w 1{A = a, Y observed} / P(A = a, Y observed | x), scaled to sum to 1."""
    in_arm = np.eye(len(data.levels))[:, data.treatment]
    weights = in_arm * data.weights * data.observed / observation_probability.T
    return weights / weights.sum(axis=1, keepdims=True)


def overlap_table(
    data: Subjects, propensity: np.ndarray, unsupported: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """`weights` are arms by rows, and each arm's sum to 1."""
    counted = data.weights > 0
    columns = {
        "rows": np.bincount(data.treatment[counted]),
        "observed": data.arm_rows(),
        "effective_size": 1 / (weights**2).sum(axis=1),
        "propensity_min": propensity[counted].min(axis=0),
        "propensity_max": propensity[counted].max(axis=0),
        "unsupported": data.weights @ unsupported / data.weights.sum(),
    }
    return pd.DataFrame(columns, pd.Index(data.levels, name=data.arm_name))


def balance_table(data: Subjects, weights: np.ndarray, arms: tuple[int, int]) -> pd.DataFrame:
    """Between two `arms`, before and after the `weights`, which are arms by rows."""
    plain = np.array([data.weights * (data.treatment == arm) for arm in arms])
    return standardised_differences(data, plain, weights[list(arms)])


def standardised_differences(data: Subjects, before: np.ndarray, after: np.ndarray) -> pd.DataFrame:
    """Of two groups' means, under two sets of their weights. Those `after` each sum to 1.

    Both are over sqrt((s_1^2 + s_0^2) / 2), from the groups' variances before (Austin, 2009).
    """
    used = data.covariates.used
    x = data.covariates.values[:, used]
    plain = before / before.sum(axis=1, keepdims=True)
    variance = np.mean([share @ (x - share @ x) ** 2 for share in plain], axis=0)
    spread = np.sqrt(np.where(variance > 0, variance, np.inf))
    columns = {
        "before": (plain[0] - plain[1]) @ x / spread,
        "after": (after[0] - after[1]) @ x / spread,
    }
    names = [data.covariates.columns[j].name for j in used]
    return pd.DataFrame(columns, pd.Index(names, name="covariate"))
