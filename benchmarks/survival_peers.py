"""`fit_survival` against other packages and published answers, and on large tables.

It needs lifelines, scikit-survival, cleverly and PyTMLE; docs/benchmarks.md says how to get them.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

from ._common import apart, arguments, report, timed
from .studies import NHEFS
from .survival import ROLES
from .survival_problems import MAIN_TERMS, PROBLEMS


def _tables(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    bmt = pd.read_csv(data / "bmt.csv").rename(columns={"tcell": "a", "cause": "event"})
    nhefs = pd.read_csv(data / "nhefs_survival.csv").query("has_wt82 == 1")
    nhefs = nhefs.rename(columns={"qsmk": "a", "months": "time", "death": "event"})
    return bmt, nhefs[["a", "time", "event", *NHEFS]]


def unadjusted(data: Path) -> pd.DataFrame:
    """With no covariates, at the default times. Errors are compared from an arm's 20th event on."""
    from lifelines import KaplanMeierFitter
    from sksurv.nonparametric import cumulative_incidence_competing_risks as aalen_johansen

    bmt, nhefs = _tables(data)
    late = kdpe.dgps.InformativeCensoring().table(2000)
    late["entry"] = np.random.default_rng(0).uniform(-1, 2, len(late)).clip(0)
    rows = []
    for name, table in {
        "bmt": bmt,
        "NHEFS": nhefs,
        "late entry": late.query("time > entry"),
    }.items():
        entry = "entry" if "entry" in table else None
        fit = kdpe.fit_survival(table, **ROLES, covariates=[], entry=entry)
        for (arm, cause), ours in pd.concat(
            [fit.curves(survival=True)] + [fit.curves()] * (name == "bmt")
        ).groupby(["arm", "cause"], sort=False):
            own = table[table["a"] == arm]
            if cause == "any":
                peer = KaplanMeierFitter().fit(own["time"], own["event"] > 0, entry=own.get(entry))
                counts = peer.event_table
                value = peer.survival_function_.iloc[:, 0]
                left = counts["at_risk"] - counts["observed"]
                se = value * np.sqrt((counts["observed"] / counts["at_risk"] / left).cumsum())
                times = value.index
                found = ours["survival"]
            else:
                times, values, ends = aalen_johansen(
                    own["event"].to_numpy(), own["time"].to_numpy(), conf_type="log-log"
                )
                value = values[cause]
                low = ends[cause, 0]
                found = ours["risk"]
                with np.errstate(all="ignore"):
                    se = -value * np.log(value) * np.abs(np.log(np.log(low) / np.log(value))) / 1.96
            place = np.searchsorted(times, ours["time"], "right")
            value = np.append(float(cause == "any"), value)[place]
            se = np.append(0, se)[place]
            events = np.sort(
                own["time"][own["event"] > 0 if cause == "any" else own["event"] == cause]
            )
            ratio = (ours["se"] / se)[np.searchsorted(events, ours["time"], "right") >= 20]
            row = {"table": name, "arm": arm, "cause": cause}
            row["largest gap in SE"] = np.max(np.abs(found - value) / ours["se"])
            rows.append(row | {"least SE ratio": ratio.min(), "largest SE ratio": ratio.max()})
    return pd.DataFrame(rows)


def published(data: Path) -> pd.DataFrame:
    (bmt, nhefs) = _tables(data)
    rows = []
    fits = {
        "bmt": kdpe.fit_survival(bmt, **ROLES),
        "bmt, platelet alone": kdpe.fit_survival(bmt, **ROLES, covariates=["platelet"]),
        "NHEFS": kdpe.fit_survival(nhefs, **ROLES),
    }
    for name, estimand, reference in (
        ("bmt", kdpe.Risk(0, at=40, cause=1), 0.417),
        ("bmt", kdpe.Risk(1, at=40, cause=1), 0.228),
        ("bmt", kdpe.RiskDifference(at=40, cause=1), -0.189),
        ("bmt", kdpe.RiskDifference(at=40), 0.015),
        ("bmt, platelet alone", kdpe.RMSTDifference(at=40), 1.06),
        ("NHEFS", kdpe.Survival(0, at=120), 0.8161),
        ("NHEFS", kdpe.Survival(1, at=120), 0.8117),
        ("NHEFS", kdpe.SurvivalDifference(at=120), -0.0044),
        ("NHEFS", kdpe.RMST(0, at=120), 109.8),
        ("NHEFS", kdpe.RMST(1, at=120), 108.3),
    ):
        found = fits[name].estimate(estimand)
        row = {"study": name, "estimand": found.name, "value": found.value, "se": found.se}
        rows.append(
            row | {"reference": reference, "gap in SE": (found.value - reference) / found.se}
        )
    return pd.DataFrame(rows)


_TIMES = [1.0, 2.0, 3.0]


def _ours(table: pd.DataFrame, **learners: Any) -> float:
    fit = kdpe.fit_survival(table, **ROLES, **learners)
    return fit.estimate([kdpe.RiskDifference(at=at) for at in _TIMES]).value[-1]


def _cleverly(table: pd.DataFrame, step: float) -> float:
    """It takes no censoring between the points of its grid, so times are rounded up."""
    import cleverly

    table = table.assign(time=np.ceil(table["time"] / step).astype(int))
    design = cleverly.TimeToEvent(
        time="time", event="event", treatment="a", baseline=list(table.filter(like="x"))
    )
    horizons = [round(at / step) for at in _TIMES]
    estimand = cleverly.RegimeContrast({"always": 1, "never": 0}, "never", horizons)
    models = cleverly.ModelSpec(**MAIN_TERMS, pseudo_learner=LinearRegression())
    method = cleverly.TMLEMethod(models=models, cross_fitting=cleverly.CrossFitting(n_folds=5))
    found = cleverly.CausalStudy(table, design=design).estimate(estimand, method)
    return found.psi(list(found.estimates)[-1])


def _pytmle(table: pd.DataFrame) -> float:
    """Its arrays are people by distinct times, so it is spared all but 100 of those."""
    from pytmle import PyTMLE
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    table = table.assign(time=np.ceil(20 * table["time"]) / 20)
    model = PyTMLE(table, "time", "event", "a", _TIMES, g_comp=False, verbose=0)
    model.fit(5, models=[CoxPHSurvivalAnalysis()], propensity_score_models=[LogisticRegression()])
    return float(model.predict("rd")["Pt Est"].iloc[-1])


def speed(rounds: int) -> pd.DataFrame:
    """Risk differences at three times, with errors, from 5,000 people and five folds."""
    table = kdpe.dgps.InformativeCensoring().table(5000)
    jobs = {
        "ours, main terms": functools.partial(_ours, **MAIN_TERMS),
        "ours, Super Learner": _ours,
        "cleverly, 20 steps": functools.partial(_cleverly, step=0.25),
        "cleverly, 5 steps": functools.partial(_cleverly, step=1),
        "PyTMLE, Cox, 100 steps": _pytmle,
    }
    rows = [
        dict(zip(("value", "seconds"), timed(functools.partial(job, table)), strict=True), job=name)
        for _ in range(rounds + 1)
        for name, job in jobs.items()
    ]
    first = pd.DataFrame(rows[: len(jobs)])
    warm = pd.DataFrame(rows[len(jobs) :])
    seconds = warm.groupby("job", sort=False)["seconds"].median().to_numpy()
    return first.assign(warm=seconds, **{"ours over this": seconds[0] / seconds})


def large(people: int, name: str) -> dict[str, float]:
    problem = PROBLEMS[name]
    parts = (problem.process.table(25_000, replicate=k) for k in range(people // 25_000))
    table = pd.concat(parts, ignore_index=True)
    estimand = kdpe.RiskDifference(at=3, cause=1)
    fit, fitting = timed(lambda: kdpe.fit_survival(table, **ROLES, **problem.options))
    found = fit.estimate(estimand)
    truth = problem.process.truth(estimand)
    return {
        "fit seconds": fitting,
        "report seconds": timed(lambda: str(fit))[1],
        "curves seconds": timed(fit.curves)[1],
        "error in SE": (found.value - truth) / found.se,
    }


def main() -> None:
    parser = arguments(__doc__, data=True)
    parts = ["unadjusted", "published", "speed", "scale"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--people", type=int, nargs="+", default=[50_000, 100_000, 200_000])
    parser.add_argument("--problem", choices=PROBLEMS, default="informative censoring")
    a = parser.parse_args()
    work = {
        "unadjusted": lambda: unadjusted(a.data),
        "published": lambda: published(a.data),
        "speed": lambda: speed(a.rounds),
        "scale": lambda: pd.DataFrame(
            [{"people": n} | apart(large, n, a.problem) for n in a.people]
        ),
    }
    for part in a.parts:
        with warnings.catch_warnings(action="ignore"):
            report(part.capitalize(), work[part](), a.out / f"survival-{part}.csv")


if __name__ == "__main__":
    main()
