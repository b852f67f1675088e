"""Omitted-variable bounds and the effect's projection, against DoubleML's on the same predictions.

On 401(k), and for the projection also on simulated problems, whose runs are kept so as to resume.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression

import kdpe_jax as kdpe

from ._common import arguments, doubleml, report, resumable
from .studies import PENSION

_TERMS = ["x1", "x2", "x3"]
# The outcome's learner, and how much the effect varies.
_PROBLEMS = {
    "curved effect": (None, 1),
    "wrong outcome model": (LinearRegression(), 1),
    "no heterogeneity": (None, 0),
}


def _peer(table: pd.DataFrame, fit: Any) -> Any:
    made = fit.predictions()
    given = {
        "ml_g0": made["outcome"][0],
        "ml_g1": made["outcome"][1],
        "ml_m": made["propensity"][1],
    }
    given = {name: values.to_numpy()[:, None] for name, values in given.items()}
    return doubleml(table, DummyRegressor(), DummyClassifier(), external_predictions={"a": given})


def _projection(peer: Any, table: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    return peer.cate(table.assign(constant=1.0)[["constant", *terms]]).summary


def pension(data: Path) -> pd.DataFrame:
    table = pd.read_csv(data / "sipp1991_401k.csv")
    table = table[PENSION].assign(a=table["e401"], y=table["net_tfa"])
    fit = kdpe.fit(table, treatment="a", outcome="y")
    # DoubleML's limits are one-sided, so its 95% is our 90%.
    ours = fit.sensitivity(level=0.9, benchmarks=["inc", "pira", "twoearn"])
    peer = _peer(table, fit)
    print(ours.benchmarks)
    theirs = peer.sensitivity_analysis(0.04, 0.03).sensitivity_params
    ends = ours.bounds(0.04, 0.03)
    rows = {
        "ATE": (fit.estimate(kdpe.ATE()).value, peer.coef[0]),
        "robustness value": (ours.robustness_value, theirs["rv"][0]),
        "for the interval": (ours.robustness_value_interval, theirs["rva"][0]),
    }
    for end, (kind, side) in {
        "low": ("ci", "lower"),
        "lower": ("theta", "lower"),
        "upper": ("theta", "upper"),
        "high": ("ci", "upper"),
    }.items():
        rows[end] = ends[end], theirs[kind][side][0]
    terms = ["inc", "age"]
    ours = fit.heterogeneity(terms).coefficients()
    theirs = _projection(peer, table, terms)
    for term in terms:
        rows[f"slope in {term}"] = ours["value"][term], theirs["coef"][term]
        rows[f"its SE, {term}"] = ours["se"][term], theirs["std err"][term]
    return pd.DataFrame(rows, pd.Index(["ours", "DoubleML"])).T.reset_index()


def simulated(name: str, replicate: int) -> list[dict[str, Any]]:
    (learner, varies) = _PROBLEMS[name]
    rng = np.random.default_rng([19, replicate])
    x = rng.normal(size=(5, 600))
    x[2] = x[2] > 0
    a = 1 * (rng.random(600) < expit(0.6 * x[0] - 0.4 * x[3] + 0.4 * x[2]))
    effect = 1 + varies * (0.5 * x[0] + 0.4 * x[1] ** 2 + 0.6 * x[2])
    y = a * effect + x[0] + np.sin(2 * x[3]) + 0.5 * x[0] * x[1] + rng.normal(size=600)
    table = pd.DataFrame({f"x{j + 1}": column for j, column in enumerate(x)}).assign(a=a, y=y)
    options = {"outcome_learner": learner, "n_jobs": 1, "progress": False}
    fit = kdpe.fit(table, treatment="a", outcome="y", **options)
    found = fit.heterogeneity(_TERMS)
    truth = [1, 0, 0, 0] + varies * np.array([0.4, 0.5, 0, 0.6])
    ours = found.coefficients()
    theirs = _projection(_peer(table, fit), table, _TERMS)
    each, band = ((ours[p + "low"] <= truth) & (truth <= ours[p + "high"]) for p in ("", "band_"))
    row = {"each": each.mean(), "joint": 1.0 * band.all(), "rejects": 1.0 * (found.p_value < 0.05)}
    row["peer's each"] = np.mean(np.abs(theirs["coef"] - truth) < 1.96 * theirs["std err"])
    squares = {"ours": ours["value"], "peer": theirs["coef"]}
    return [row | {who: np.mean((value - truth) ** 2) for who, value in squares.items()}]


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--replicates", type=int, default=120)
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    warnings.simplefilter("ignore")
    report("401(k)", pension(a.data), a.out / "sensitivity.csv")
    rows = resumable(simulated, list(_PROBLEMS), a.replicates, a.out / "projection", a.jobs)
    table = rows.drop(columns="replicate").groupby("problem", sort=False).mean()
    table["RMSE over the peer's"] = np.sqrt(table.pop("ours") / table.pop("peer"))
    report("The projection's coverage", table.reset_index(), a.out / "projection.csv")


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import sensitivity

    sensitivity.main()
