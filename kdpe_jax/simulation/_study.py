"""The results of a simulation study."""

from collections import Counter

import numpy as np
import pandas as pd

from ..estimation import wald_interval
from ..inference import AbstractContrast, on_log_scale
from ._chunk import Chunk, Plan
from ._longitudinal_dgp import LongitudinalDGP


class Study:
    """What `kdpe.simulate` returns. Print it for the summary.

    Attributes:
        estimates: A row for each replicate, method and estimand: `value`, `se`, the 95% interval
            `low` to `high`, and `converged`. A failed replicate's value is NaN.
        truth: Each estimand's true value.
        errors: Why the initial fit failed, for each replicate where it did.

    Examples:
        >>> quick = {"methods": [baselines.AIPW()], "learner": kdpe.learners.SplineRidge()}
        >>> study = kdpe.simulate(kdpe.dgps.DGP1(), n=100, replicates=4, **quick)
        >>> list(study.estimates)
        ['replicate', 'method', 'estimand', 'value', 'se', 'low', 'high', 'converged']
    """

    def __init__(
        self,
        plan: Plan,
        chunks: list[Chunk],
        truth: dict[str, float],
        replicates: int,
        notes: list[str],
    ) -> None:
        indices, first = np.unique(np.concatenate([c.indices for c in chunks]), return_index=True)
        rows = first[indices < replicates]
        value = np.concatenate([chunk.value for chunk in chunks])[rows]
        se = np.concatenate([chunk.se for chunk in chunks])[rows]
        converged = np.concatenate([chunk.converged for chunk in chunks])[rows]
        value = np.where(np.isfinite(value), value, np.nan)
        log = np.array([on_log_scale(estimand) for estimand in plan.estimands.values()])
        with np.errstate(all="ignore"):
            low, high = wald_interval(value, se, log)
        columns = {"value": value, "se": se, "low": low, "high": high, "converged": converged}
        index = pd.MultiIndex.from_product(
            [range(replicates), list(plan.methods), list(plan.estimands)],
            names=["replicate", "method", "estimand"],
        )
        flat = {name: column.ravel() for name, column in columns.items()}
        self.estimates = pd.DataFrame(flat, index=index).reset_index()
        self.truth = truth
        self._notes = notes
        self.errors = {i: text for c in chunks for i, text in c.errors.items() if i < replicates}
        dgp = plan.dgp
        levels = dgp._means.levels if isinstance(dgp, LongitudinalDGP) else range(plan.arms)
        self._levels = {
            name: estimand._among(list(levels))
            for name, estimand in plan.estimands.items()
            if isinstance(estimand, AbstractContrast)
        }
        self._title = (
            f"{plan.dgp.name}: {replicates:,} replicates of n = {plan.n:,}, seed {plan.seed}"
        )

    def summary(self) -> pd.DataFrame:
        """A row for each method and estimand.

        `converged` and `failed` count replicates. The other columns are taken over every
        replicate that gave a number, converged or not, and `_mcse` marks a Monte Carlo standard
        error. `coverage` is that of 95% intervals, and `mean_se` their mean standard error.
        """
        groups = self.estimates.groupby(["method", "estimand"], sort=False)
        rows = [summarise(group, self.truth[group["estimand"].iloc[0]]) for _, group in groups]
        return pd.DataFrame(rows, groups.size().index).reset_index()

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, float_format="{:.4f}".format)
        pairs = [f"{name} is {a} against {b}" for name, (a, b) in self._levels.items()]
        arms = [f"By arm: {'; '.join(pairs)}."] if pairs else []
        return "\n".join([self._title, table, *arms, *self._notes, *self._trouble()])

    def _trouble(self) -> list[str]:
        failed = self.estimates["replicate"][self.estimates["value"].isna()]
        if not len(failed):
            return []
        lines = [
            f"{len(set(failed))} replicates gave no estimate under some method (see `failed`)."
        ]
        causes = Counter(self.errors.values()).most_common(3)
        return lines + [f"The initial fit failed in {count}: {text}" for text, count in causes]


def summarise(estimates: pd.DataFrame, truth: float | np.ndarray) -> dict[str, float]:
    """One method's errors on one estimand, with their Monte Carlo standard errors.

    Over R replicates, the bias has sd / sqrt(R), and a coverage c has sqrt(c (1 - c) / R) (Morris,
    White and Crowther, 2019). The sd and the rmse are each the root of a mean square, so by the
    delta method theirs is that mean's standard error over twice the root.
    """
    done = estimates["value"].notna().to_numpy()
    count = int(done.sum())
    error = pd.Series((estimates["value"] - truth).to_numpy()[done])
    covered = pd.Series(
        ((estimates["low"] <= truth) & (truth <= estimates["high"])).to_numpy()[done]
    )
    squares = error**2
    spread = (error - error.mean()) ** 2
    root = np.sqrt(max(count, 1))
    sd = float(error.std())
    rmse = float(np.sqrt(squares.mean()))
    coverage = float(covered.mean())
    return {
        "converged": int(estimates["converged"].to_numpy().sum()),
        "failed": len(done) - count,
        "bias": float(error.mean()),
        "sd": sd,
        "rmse": rmse,
        "coverage": coverage,
        "mean_se": float(pd.Series(estimates["se"].to_numpy()[done]).mean()),
        "bias_mcse": sd / root,
        "sd_mcse": float(spread.std()) / (2 * max(sd, 1e-300) * root),
        "rmse_mcse": float(squares.std()) / (2 * max(rmse, 1e-300) * root),
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) / root,
    }
