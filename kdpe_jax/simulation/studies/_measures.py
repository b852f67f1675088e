"""The performance measures of Morris, White and Crowther (2019, table 6), with Monte Carlo errors.

Over R replicates a mean has the error sd / sqrt(R), and a share c has sqrt(c (1 - c) / R). Their
errors of the other measures take the estimates to be normal, which under poor overlap they are
not. So those here are by the delta method, from each replicate's influence on the measure.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Measure(NamedTuple):
    """Its value, and each replicate's influence on that."""

    value: float
    influence: np.ndarray

    @property
    def mcse(self) -> float:
        count = len(self.influence)
        return float(np.std(self.influence, ddof=1) / np.sqrt(count)) if count > 1 else np.nan

    def root(self) -> "Measure":
        root = float(np.sqrt(self.value))
        return Measure(root, self.influence / (2 * max(root, 1e-300)))

    def over(self, other: "Measure", less: float = 0.0) -> "Measure":
        scale = other.value or np.nan
        ratio = self.value / scale
        return Measure(ratio - less, (self.influence - ratio * other.influence) / scale)

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)


def _mean(values: np.ndarray) -> Measure:
    return Measure(float(values.mean()) if len(values) else np.nan, 1.0 * values)


def _mean_of_known(values: np.ndarray) -> Measure:
    if not (is_known := np.isfinite(values)).any():
        return Measure(np.nan, np.nan * values)
    mean = float(values[is_known].mean())
    return Measure(mean, np.where(is_known, values - mean, 0) / is_known.mean())


def _variance(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return Measure(np.nan, 1.0 * values)
    return Measure(float(values.var(ddof=1)), (values - values.mean()) ** 2)


def _measures(done: pd.DataFrame, truth: float | np.ndarray, null: float) -> dict[str, Measure]:
    """Of the replicates that gave a number. One that has no interval neither covers nor rejects."""
    value, se, low, high = (done[name].to_numpy(float) for name in ("value", "se", "low", "high"))
    error = value - truth
    bias = _mean(error)
    mse = _mean(error**2)
    sd = _variance(error).root()
    has_interval = ~np.isnan(high - low)

    def share(holds: np.ndarray) -> Measure:
        return _mean(holds if has_interval.any() else np.nan * value)

    model_se = _mean_of_known(se**2).root()
    return {
        "bias": bias,
        "sd": sd,
        "rmse": mse.root(),
        "coverage": share((low <= truth) & (truth <= high)),
        "mean_se": _mean_of_known(se),
        "mse": mse,
        "model_se": model_se,
        "se_error": model_se.over(sd, less=1),
        "centred_coverage": share((low <= truth + bias.value) & (truth + bias.value <= high)),
        "power": share((null < low) | (high < null)),
        "length": _mean_of_known(high - low),
    }


SHARES = "coverage", "centred_coverage", "power"
# The first columns of a summary, in the order that programs may rely on.
_FIRST = "bias", "sd", "rmse", "coverage"


def summarise(
    estimates: pd.DataFrame, truth: float | np.ndarray, null: float = 0.0
) -> dict[str, float]:
    """One method's measures on one estimand, and their Monte Carlo errors."""
    done = estimates["value"].notna().to_numpy()
    truth = np.broadcast_to(truth, len(done))[done]
    measures = _measures(estimates.loc[done], truth, null)
    row: dict[str, float] = {
        "converged": int(estimates["converged"].to_numpy().sum()),
        "failed": int(np.sum(~done)),
    }
    row |= {name: measures[name].value for name in (*_FIRST, "mean_se")}
    for name in dict.fromkeys([*_FIRST, *measures]):
        value = measures[name].value
        row[name] = value
        is_share = name in SHARES and done.any()
        mcse = np.sqrt(value * (1 - value) / done.sum()) if is_share else measures[name].mcse
        row[f"{name}_mcse"] = float(mcse)
    row["no_interval"] = int(lacks_interval(estimates).sum())
    return row


def lacks_interval(estimates: pd.DataFrame) -> pd.Series:
    return estimates["value"].notna() & (estimates["high"] - estimates["low"]).isna()


def contrast(own: pd.DataFrame, other: pd.DataFrame, truth: float, null: float) -> dict[str, float]:
    """One method against another, on the replicates in which both gave a number."""
    both = own["value"].notna().to_numpy() & other["value"].notna().to_numpy()
    ours, theirs = (_measures(one.loc[both], truth, null) for one in (own, other))
    variances = [_variance(one["value"].to_numpy()[both]) for one in (other, own)]
    measures = {
        "rmse_ratio": ours["rmse"].over(theirs["rmse"]),
        "precision_gain": Measure.over(*variances, less=1),
        "bias_difference": ours["bias"].minus(theirs["bias"]),
        "coverage_difference": ours["coverage"].minus(theirs["coverage"]),
        "power_difference": ours["power"].minus(theirs["power"]),
    }
    row: dict[str, float] = {"pairs": int(both.sum())}
    for name, measure in measures.items():
        row |= {name: measure.value, f"{name}_mcse": measure.mcse}
    return row
