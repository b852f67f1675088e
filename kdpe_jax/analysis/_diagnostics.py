"""Checks of a fit: convergence, thin data, overlap and balance."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._support._warnings import Caution, ConvergenceWarning, IntervalWarning, OverlapWarning
from ..flow import RESULTS, Outcome
from ..flow._compile import compiled
from ..inference import Debiased
from ..inference._estimands import ArmMean
from ..inference._influence import Gradient, flow_weights
from ._data import Data
from ._split import Split

# A row lacks support in an arm if it is 20 times less likely to be seen there than the average
# row. Being relative, this does not take a rare but randomised treatment for poor overlap.
_POOR_RATIO = 0.05
POOR_SHARE = 0.025
_FEW_ROWS, _FEW_EVENTS, _FEW_CLUSTERS, _FEW_EFFECTIVE = 20, 5, 15, 10


class EValue(NamedTuple):
    """The E-value of the estimate, and of the end of its interval nearer to no effect."""

    estimate: float
    interval: float


def e_value(ratio: float, low: float, high: float) -> EValue:
    def of(value: float) -> float:
        value = max(value, 1 / value)
        return float(value + np.sqrt(value * (value - 1)))

    return EValue(of(ratio), of(float(np.clip(1, low, high))))


def failures(debiased: Debiased) -> list[str]:
    return [
        Caution(f"The {name} flow did not converge. {RESULTS[solution.result]}", ConvergenceWarning)
        for name, solution in debiased.solutions.items()
        if not solution.converged
    ]


def _rough(cause: str) -> Caution:
    return Caution(f"{cause}, so its intervals are rough.", IntervalWarning)


def thin_arm(data: Data, arm: int) -> list[str]:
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


def thin_data(data: Data) -> list[str]:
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


def unsupported(split: Split) -> np.ndarray:
    """Rows by arms: where an outcome under that arm is hardly ever seen."""
    reach = np.asarray(Outcome().reach(split.density))
    return reach < _POOR_RATIO * (split.density.weights @ reach)


def poor_overlap(split: Split) -> list[str]:
    shares = split.density.weights @ unsupported(split)
    if not shares.mean() > POOR_SHARE:
        return []
    data, arm = split.data, int(np.argmax(shares))
    text = (
        f"Poor overlap: {shares[arm]:.0%} of rows are hardly ever seen with level "
        f"{data.levels[arm]!r} of {data.roles['treatment']!r}, so an effect over all rows, such "
        "as the ATE, rests on extrapolation. Consider the ATT, the ATC or a subgroup."
    )
    return [Caution(text, OverlapWarning)]


def arm_weights(split: Split) -> np.ndarray:
    """Arms by rows: the share of each outcome's residual in the estimate of that arm's mean."""
    debiased, data = split.means, split.data
    shares = []
    for arm, level in enumerate(data.levels):
        _, gradient = split.gradient(ArmMean(level), debiased.density)
        weights = np.asarray(_outcome_weights(debiased, gradient))[: data.rows]
        weights = weights * data.weights * data.observed * (data.treatment == arm)
        shares.append(weights / weights.sum())
    return np.array(shares)


@compiled
def _outcome_weights(debiased: Debiased, gradient: Gradient) -> jax.Array:
    first = jax.tree.map(lambda entries: entries[0], gradient)
    fit, density = debiased._fits[0], debiased.density
    return flow_weights(fit, density, debiased.sample, first)[:, 0]


def overlap_table(split: Split, weights: np.ndarray) -> pd.DataFrame:
    data, density = split.data, split.density
    propensity = np.asarray(density.propensity)[data.weights > 0]
    columns = {
        "rows": np.bincount(data.treatment[data.weights > 0]),
        "observed": [len(data.arm_outcomes(arm)) for arm in range(len(data.levels))],
        "effective_size": 1 / (weights**2).sum(axis=1),
        "propensity_min": propensity.min(axis=0),
        "propensity_max": propensity.max(axis=0),
        "unsupported": density.weights @ unsupported(split),
    }
    return pd.DataFrame(columns, pd.Index(data.levels, name=data.roles["treatment"]))


def balance_table(data: Data, weights: np.ndarray, arms: tuple[int, int]) -> pd.DataFrame:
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
