"""Large tables, given predictions: time and memory as the rows grow, and the shortcuts' error.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import itertools

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import kdpe_jax as kdpe
from kdpe_jax.flow._blocks import sample_features
from kdpe_jax.inference._clever import factor_features
from kdpe_jax.problems import pad

from ._common import apart, arguments, report, timed, warm

ROLES = {"treatment": "a", "outcome": "y", "progress": False}
KINDS = ["binary", "continuous"]
HARD = ["good", "poor", "reversed", "rare events", "rare arm", "heavy tails"]


def large_table(
    n: int, continuous: bool, fitted: float = 0.9
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Ten normal covariates, and predictions with about this share of the confounding."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 10))
    seen = 0.6 * x[:, 0] + 0.4 * x[:, 1] * x[:, 2] + 0.15 * x[:, 4:].sum(axis=1)
    index = seen + 0.3 * np.sin(x[:, 3])
    a = (rng.random(n) < expit(0.8 * index)) * 1
    mean = fitted * seen[:, None] + np.array([0, 0.4])
    if continuous:
        y = index + 0.5 * a + rng.normal(size=n)
    else:
        y = (rng.random(n) < expit(index + 0.5 * a)) * 1
        mean = expit(mean)
    table = pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)
    return table, {"outcome_predictions": mean, "propensity": expit(0.7 * seen)}


def given_predictions(n: int, continuous: bool, whole_report: bool = False) -> dict[str, float]:
    """Every flow, then the ATE and its standard error or else the printed report."""
    table, given = large_table(n, continuous)

    def run() -> tuple[float, bool]:
        fit = kdpe.fit(table, **ROLES, **given)
        if whole_report:
            str(fit)
        return fit.estimate(kdpe.ATE()).value, fit.converged

    if n > 2_000_000:  # Compiling is a small part of it.
        (value, converged), seconds = timed(run)
    else:
        (value, converged), seconds, _ = warm(run, 3 if n <= 200_000 else 1)
    return {"seconds": seconds, "converged": converged, "ATE": value}


def quick(n: int) -> dict[str, float]:
    """A whole fit with `effort="quick"`, and its printed report. The true effect is 0.5."""
    table = large_table(n, continuous=True)[0]
    fit, fitting = timed(lambda: kdpe.fit(table, **ROLES, effort="quick"))
    reporting = timed(lambda: str(fit))[1]
    effect = fit.estimate(kdpe.ATE())
    return {"seconds": fitting + reporting, "ATE": effect.value, "SE": effect.se}


def hard_table(n: int, case: str) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    fitted = {"poor": 0.3, "reversed": -1.0}.get(case, 0.9)
    table, given = large_table(n, case in ("poor", "heavy tails"), fitted)
    draws = np.random.default_rng(1).random(n)
    mean = given["outcome_predictions"]
    if case == "rare events":
        table["y"] = table["y"] * (draws < 0.02)
        given["outcome_predictions"] = 0.015 * mean
    elif case == "rare arm":
        table["a"] = table["a"] * (draws < 0.03)
        given["propensity"] = 0.03 * given["propensity"]
    elif case == "heavy tails":
        table["y"] = np.exp(table["y"])
        given["outcome_predictions"] = np.exp(mean)
    return table, given


def shortcuts(n: int, case: str) -> dict[str, float]:
    """The default's error, in standard errors, against double precision at tolerance 1e-4."""
    table, given = hard_table(n, case)
    estimate = kdpe.fit(table, **ROLES, **given).estimate(kdpe.ATE())
    with jax.enable_x64(True):
        # This rule stops at once, and under it a continuous outcome has a whole normal law.
        at_once = kdpe.flow.ScoreBelow(1.0) | kdpe.flow.ScorePlateau()
        fit = kdpe.fit(table, **ROLES, **given, stop=at_once)._repeats[0]
        data = fit.data
        model = fit.estimation().problem.model
        points = pad(data.covariates.standardised(data.weights))
        rows = kdpe.flow.Sample(
            points, pad(data.treatment), pad(data.outcome), weights=model.sample.weights
        )
        kernel = kdpe.inference.default_kernel(rows)
        shared = sample_features(rows, kernel, arms=2, rank=128, exact=True)
        weights = fit.recipe.kernel.weights
        features = factor_features(shared, model.initial, model.sample, weights, model.defaults)
        exact = kdpe.flow.ConditionalFlow(model.initial, model.sample, features["outcome"])
        tight = kdpe.flow.solve(exact, tolerance=1e-4, max_steps=1024)
        assert tight.converged
        return {"error": abs(float(kdpe.ATE()(tight.density)) - estimate.value) / estimate.se}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    parser.add_argument("--outcomes", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--cases", nargs="*", choices=HARD, default=HARD, help="at the first size")
    parser.add_argument("--quick", action="store_true", help="whole quick fits, and nothing else")
    a = parser.parse_args()
    if a.quick:
        table = pd.DataFrame({"n": n} | apart(quick, n) for n in a.rows)
        report("Whole quick fits", table, a.out / "scale-quick.csv")
        return
    if a.outcomes:
        table = pd.DataFrame(
            {"outcome": kind, "n": n} | apart(given_predictions, n, kind == "continuous", True)
            for kind, n in itertools.product(a.outcomes, a.rows)
        )
        table["microseconds a row"] = 1e6 * table["seconds"] / table["n"]
        report("The flows and the report", table, a.out / "scale.csv")
    if a.cases:
        table = pd.DataFrame({"case": case} | apart(shortcuts, a.rows[0], case) for case in a.cases)
        report("Standard errors from a tight solve", table, a.out / "scale-shortcuts.csv")


if __name__ == "__main__":
    main()
