"""The table of a study's baseline characteristics."""

import numpy as np
import pandas as pd

from ..tables import Subjects
from ._page import cell

# A count or a mean of fewer could point to someone.
LEAST_SHOWN = 5
_MOST_LEVELS = 12


def baseline_table(data: Subjects, by_arm: bool) -> pd.DataFrame:
    """Means with standard deviations, or counts with shares. All but the counts are weighted."""
    groups = {"All": data.weights}
    if by_arm:
        for arm, level in enumerate(data.levels):
            groups[f"{data.arm_name} = {level}"] = data.weights * (data.treatment == arm)
    rows = [("Rows", [cell(int(np.count_nonzero(weights))) for weights in groups.values()])]
    for name in data.covariates.sources:
        column = data.covariates.decoded(name)
        missing = data.covariates.missing(name)
        values = column[~missing & (data.weights > 0)]
        parts = []
        if isinstance(column.dtype, pd.CategoricalDtype) or values.nunique() <= 2:
            counts = values.value_counts(sort=False).sort_index()
            shown = counts[counts >= LEAST_SHOWN].nlargest(_MOST_LEVELS).sort_index().index
            parts += [(f"= {cell(level)}", (column == level) & ~missing) for level in shown]
            parts.append(("other", ~column.isin(shown) & ~missing))
        else:
            means = [_mean(column.to_numpy(), weights * ~missing) for weights in groups.values()]
            rows.append((f"{name}, mean (SD)", means))
        for words, members in [*parts, ("missing", missing)]:
            members = np.asarray(members) & (data.weights > 0)
            if np.any(members):
                counted = [_count(members, weights) for weights in groups.values()]
                rows.append((f"{name} {words}", counted))
    names, cells = zip(*rows, strict=True)
    return pd.DataFrame(list(cells), index=pd.Index(names, name=""), columns=pd.Index(list(groups)))


def _mean(values: np.ndarray, weights: np.ndarray) -> str:
    count = np.count_nonzero(weights)
    if count < LEAST_SHOWN:
        return "too few"
    mean = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights) * count / (count - 1))
    # A centred column's mean is rounding error.
    if abs(mean) <= 1e-9 * spread:
        mean = 0.0
    return f"{cell(float(mean))} ({cell(float(spread))})"


def _count(members: np.ndarray, weights: np.ndarray) -> str:
    count = np.count_nonzero(weights[members])
    share = weights[members].sum() / weights.sum()
    return f"under {LEAST_SHOWN}" if 0 < count < LEAST_SHOWN else f"{count:,} ({share:.1%})"
