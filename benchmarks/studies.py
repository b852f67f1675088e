"""Public studies with published answers, under the default settings."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe

from ._common import arguments, report

NHEFS = [
    "sex",
    "race",
    "age",
    "education",
    "smokeintensity",
    "smokeyrs",
    "exercise",
    "active",
    "wt71",
]
PENSION = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
ZEPID = ["male", "age0", "age_rs1", "age_rs2", "cd40", "cd4_rs1", "cd4_rs2", "dvl0"]


def effects(data: Path) -> pd.DataFrame:
    nhefs, pension, nsw, cps = (
        pd.read_csv(data / f"{name}.csv")
        for name in ("nhefs", "sipp1991_401k", "lalonde_nsw", "lalonde_cps")
    )
    complete = nhefs.dropna(subset="wt82_71")
    rows = []
    for name, table, treatment, outcome, covariates, estimand in (
        ("NHEFS, complete rows", complete, "qsmk", "wt82_71", NHEFS, kdpe.ATE()),
        ("NHEFS, missing kept", nhefs, "qsmk", "wt82_71", NHEFS, kdpe.ATE()),
        ("NHEFS, death", complete, "qsmk", "death", NHEFS, kdpe.OddsRatio()),
        ("401(k)", pension, "e401", "net_tfa", PENSION, kdpe.ATE()),
        ("LaLonde, experiment", nsw, "treat", "re78", None, kdpe.ATE()),
        ("LaLonde, CPS controls", cps, "treat", "re78", None, kdpe.ATT()),
    ):
        with warnings.catch_warnings(action="ignore"):
            fit = kdpe.fit(
                table, treatment=treatment, outcome=outcome, covariates=covariates, progress=False
            )
        row = fit.summary(estimand).reset_index().iloc[0].drop(["p_value", "warnings"]).to_dict()
        overlap = "overlap" in fit.summary(kdpe.ATE())["warnings"].iloc[0]
        rows.append({"study": name, **row, "ATE warns of overlap": overlap})
    return pd.DataFrame(rows)


def against_r(data: Path) -> pd.DataFrame:
    """R's tmle with main-terms logistic models and no cross-fitting, as zEpid's tests record it."""
    whole = pd.read_csv(data / "zepid_sample.csv")
    estimands = [kdpe.ATE(), kdpe.RiskRatio(), kdpe.OddsRatio()]
    rows = []
    for name, table, published in (
        ("complete rows", whole.dropna(subset="dead"), [-0.08440622, 0.5344266, 0.4844782]),
        ("missingness modelled", whole, [-0.08168098]),
    ):
        x = ((table[ZEPID] - table[ZEPID].mean()) / table[ZEPID].std()).to_numpy()
        a = table["art"].to_numpy()
        y = table["dead"].to_numpy()
        seen = ~np.isnan(y)
        design = np.column_stack([x, a])
        by_arm = [np.column_stack([x, np.full(len(x), arm)]) for arm in (0, 1)]

        def risk(design: np.ndarray, target: np.ndarray, at: list[np.ndarray]) -> np.ndarray:
            model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(
                design, target
            )
            return np.column_stack([model.predict_proba(points)[:, 1] for points in at])

        probability = risk(x, a, [x])
        with jax.enable_x64(True):
            sample = kdpe.flow.Sample(x, a, y)
            initial = kdpe.flow.initial_density(
                sample,
                propensity=np.hstack([1 - probability, probability]),
                outcome_mean=risk(design[seen], y[seen], by_arm),
                observed=None if seen.all() else risk(design, seen, by_arm),
            )
            ours = np.asarray(kdpe.baselines.TMLE()(initial, sample, estimands).value)
        for estimand, value, theirs in zip(("RD", "RR", "OR"), ours, published, strict=False):
            rows.append(
                {"rows": name, "estimand": estimand, "R": theirs, "ours - R": value - theirs}
            )
    return pd.DataFrame(rows)


def main() -> None:
    a = arguments(__doc__, data=True).parse_args()
    report("TMLE against R's tmle", against_r(a.data), a.out / "tmle.csv")
    report("Effects", effects(a.data), a.out / "studies.csv")


if __name__ == "__main__":
    main()
