"""Surveys, imputation and several outcomes.

`references` sets means and standard errors beside those that R's survey and Stata publish.
`schools` draws again and again from California's schools. `imputation` hides 35% of a confounder.
`ordered` checks the win odds, and `outcomes` times 50 outcomes against 50 fits.
"""

import functools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe

from ._common import arguments, report, resumable

_QUIET = {"progress": False, "n_jobs": 1}
_GLMS = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
Rows = list[dict[str, Any]]


def references(data: Path) -> pd.DataFrame:
    strata = {"weights": "finalwgt", "cluster": "psuid", "strata": "stratid"}
    brr = {"weights": "finalwgt", "replicate_method": "brr"}
    brr["replicate_weights"] = [f"brr_{k}" for k in range(1, 33)]
    cases = [
        (
            "api_clusters",
            "api00",
            {"weights": "pw", "cluster": "dnum", "fpc": "fpc"},
            644.17,
            23.542,
        ),
        ("nhanes2_strata", "zinc", strata, 87.182067, 0.494483),
        ("nhanes2_brr", "weight", brr, 71.90064, 0.16565),
        ("nhanes2_brr", "age", brr, 42.25264, 0.30134),
    ]
    rows = []
    for name, column, design, mean, se in cases:

        def overall(law: Any, column: str = column) -> Any:
            return law.mean(law.regress(column, on=[]).at())

        table = pd.read_csv(data / f"survey_{name}.csv")
        found = kdpe.fit_parameter(table, overall, **design).estimate(variance="influence")
        ours = {
            "mean": f"{found.value:.8g}",
            "se": f"{found.se:.6g}",
            "df": found.degrees_of_freedom,
        }
        rows.append({"table": name, "column": column, **ours, "published": f"{mean} ({se})"})
    return pd.DataFrame(rows)


def _row(method: str, found: kdpe.Estimate, truth: float) -> dict[str, Any]:
    covered = found.ci[0] <= truth <= found.ci[1]
    return {"method": method, "error": found.value - truth, "se": found.se, "covered": covered}


@functools.cache
def _population(data: Path) -> pd.DataFrame:
    """The real scores are those without treatment. Its effect grows with poverty."""
    table = pd.read_csv(data / "survey_api_population.csv")
    table["effect"] = 10 + 0.3 * table["meals"]
    districts = table.groupby("dnum")["meals"]
    table["size"] = districts.transform("size")
    table["size_band"] = np.digitize(table["size"], [3, 8, 20, 60])
    return table


def _drawn(table: pd.DataFrame, strata: Any, unit: str, count: Any, rng: Any) -> pd.DataFrame:
    """So many units in each stratum, without replacement."""
    parts = []
    for k, (_, own) in enumerate(table.groupby(strata or np.zeros(len(table)))):
        units = own[unit].unique()
        chosen = rng.choice(units, count[k], replace=False)
        parts.append(own[own[unit].isin(chosen)].assign(w=len(units) / len(chosen), fpc=len(units)))
    return pd.concat(parts, ignore_index=True)


_SAMPLES = {
    "200 schools in 3 strata": ("stype", "snum", [100, 50, 50]),
    "15 districts": (None, "dnum", [15]),
    "40 districts": (None, "dnum", [40]),
    "4 districts in each of 5 strata": ("size_band", "dnum", [4] * 5),
}


def schools(data: Path, name: str, replicate: int) -> Rows:
    population = _population(data)
    rng = np.random.default_rng(replicate)
    strata, unit, count = _SAMPLES[name]
    table = _drawn(population, strata, unit, count, rng)
    design = {
        "weights": "w",
        "strata": strata,
        "fpc": "fpc",
        "cluster": "dnum" if unit == "dnum" else None,
    }
    effect = population["effect"].mean()
    mean = population["api00"].mean()
    rows = []
    for kind, covariates in {"randomised": [], "confounded": ["meals", "ell", "stype"]}.items():
        chance = expit((table["meals"] - 50) / 40 * bool(covariates))
        table["a"] = 1 * (rng.random(len(table)) < chance)
        table["y"] = table["api00"] + table["a"] * table["effect"]
        fit = kdpe.fit(table, treatment="a", outcome="y", covariates=covariates, **design, **_QUIET)
        for variance in ("flow", "influence"):
            rows.append(
                _row(
                    f"{kind}, effect, {variance}",
                    fit.estimate(kdpe.ATE(), variance=variance),
                    effect,
                )
            )
            rows.append(
                _row(
                    f"{kind}, mean, {variance}",
                    fit.estimate(kdpe.ArmMean(0), variance=variance),
                    mean,
                )
            )
    return rows


_GAPS = "linear", "gaps by outcome", "curved", "binary outcome", "categories"


def _with_gaps(
    name: str, rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The whole table, who lacks x1, and each row's effect."""
    x1, x2, x3 = rng.normal(size=(3, n))
    x1 = 0.4 * x2 + 0.9 * x1
    if name == "categories":
        x1 = np.array([1.0, -1.0, 0.0])[np.digitize(x1, [-0.5, 0.5])]
    a = 1 * (rng.random(n) < expit(x1 + 0.4 * x3))
    base = 1.5 * x1 + x2 + 0.5 * x3
    effect = np.ones(n)
    if name == "curved":
        base = x1 + 0.6 * x1**2 + np.sin(2 * x2) + x1 * x3 / 2
        effect = 1 + 0.5 * x1
    y = base + a * effect + rng.normal(size=n)
    if name == "binary outcome":
        effect = expit(base + 0.3) - expit(base - 0.7)
        y = 1 * (rng.random(n) < expit(base + a - 0.7))
    cause = (y - y.mean()) / y.std() if name == "gaps by outcome" else 0.8 * x2 + 0.8 * (a - 0.5)
    table = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "a": a, "y": y})
    if name == "categories":
        table["x1"] = table["x1"].astype("category")
    return table, rng.random(n) < expit(cause - 0.75), effect


def imputation(name: str, replicate: int) -> Rows:
    """The default learners for the curved outcome, and otherwise GLMs, which are right, and few
    features.
    """
    truth = _with_gaps(name, np.random.default_rng(0), 10**6)[2].mean()
    whole, is_missing, _ = _with_gaps(name, np.random.default_rng([1, replicate]), 1000)
    gappy = whole.assign(x1=whole["x1"].mask(is_missing))
    learners = {} if name == "curved" else _GLMS | {"rank": 16}
    if name == "binary outcome":
        learners = learners | {"outcome_learner": LogisticRegression()}
    fit = functools.partial(
        kdpe.fit, treatment="a", outcome="y", seed=replicate, **learners, **_QUIET
    )
    fits = {
        "nothing missing": fit(whole),
        "indicator": fit(gappy),
        "imputed": fit(gappy, imputations=5 if name == "curved" else 10),
    }
    return [
        _row(method, one.estimate(kdpe.ATE()), truth) | {"missing": is_missing.mean()}
        for method, one in fits.items()
    ]


def _graded(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    x1, x2 = rng.normal(size=(2, n))
    latent = x1 + np.cos(2 * x2) + np.outer([0, 1], 0.6 + 0.3 * x2) + rng.logistic(size=n)
    grades = np.digitize(latent, [-1.5, 0, 1, 2.5, 4])
    a = 1 * (rng.random(n) < expit(0.8 * x1 - 0.4 * x2))
    y = pd.Categorical(grades[a, np.arange(n)], ordered=True)
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": y}), grades


def ordered(name: str, replicate: int) -> Rows:
    control, treated = _graded(np.random.default_rng(0), 2 * 10**6)[1]
    chance = np.mean(1 + np.sign(treated - np.roll(control, 1))) / 2
    table, _ = _graded(np.random.default_rng([1, replicate]), int(name))
    fit = kdpe.fit(table, treatment="a", outcome="y", seed=replicate, **_QUIET)
    return [
        _row("win odds", fit.estimate(kdpe.WinOdds()), chance / (1 - chance)),
        _row("Mann-Whitney", fit.estimate(kdpe.MannWhitney()), chance),
        _row("one grade", fit.estimate(kdpe.OutcomeProbability(1, 2)), np.mean(treated == 2)),
    ]


def outcomes(count: int = 50) -> pd.DataFrame:
    """Each job ends with its table of estimates. Both have been compiled."""
    rows = []
    for n, learners in ((1000, {}), (2000, {}), (2000, _GLMS), (10_000, {})):
        rng = np.random.default_rng(n)
        x = rng.normal(size=(n, 10))
        a = 1 * (rng.random(n) < expit(0.6 * x[:, 0] - 0.4 * x[:, 1]))
        y = x @ rng.normal(size=(10, count)) / 3 + np.sin(2 * x[:, :1]) * rng.random(count)
        y += 0.2 * a[:, None] + rng.normal(size=y.shape)
        table = pd.DataFrame(x).add_prefix("x").assign(a=a).join(pd.DataFrame(y).add_prefix("y"))
        names = [f"y{k}" for k in range(count)]
        covariates = [f"x{k}" for k in range(10)]
        fit = functools.partial(
            kdpe.fit, table, treatment="a", covariates=covariates, progress=False, **learners
        )
        fit(outcome=names[:2]).summary()
        marks = [(time.perf_counter(), time.process_time())]
        together = fit(outcome=names).summary()
        marks.append((time.perf_counter(), time.process_time()))
        alone = pd.concat([fit(outcome=name).summary(kdpe.ATE()) for name in names])
        marks.append((time.perf_counter(), time.process_time()))
        joint, separate = np.diff(marks, axis=0)
        errors = [np.sqrt(np.mean((one["value"] - 0.2) ** 2)) for one in (together, alone)]
        row = {"rows": n, "learners": "GLMs" if learners else "default", "50 fits, s": separate[0]}
        row |= dict(zip(["clock ratio", "CPU ratio"], joint / separate, strict=True))
        rows.append(
            row
            | {
                "RMSE ratio": errors[0] / errors[1],
                "SE ratio": together["se"].mean() / alone["se"].mean(),
            }
        )
    return pd.DataFrame(rows)


def _summarised(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby(["problem", "method"], sort=False)
    columns = {
        "bias / SE": groups["error"].mean() / groups["se"].mean(),
        "SE / SD": groups["se"].mean() / groups["error"].std(),
        "coverage": groups["covered"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--data", type=Path, help="for references and schools")
    parts = ["references", "schools", "imputation", "ordered", "outcomes"]
    parser.add_argument("--part", choices=parts, required=True)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    if given.part in parts[:2] and given.data is None:
        parser.error(f"{given.part} needs --data")
    folder = given.out / f"surveys-{given.part}"
    studies = {
        "schools": (functools.partial(schools, given.data), list(_SAMPLES)),
        "imputation": (imputation, list(_GAPS)),
        "ordered": (ordered, ["300", "1500"]),
    }
    with warnings.catch_warnings(action="ignore"):
        if given.part in studies:
            table = _summarised(
                resumable(*studies[given.part], given.replicates, folder, given.jobs)
            )
        else:
            table = outcomes() if given.part == "outcomes" else references(given.data)
    report(given.part, table, folder.with_suffix(".csv"))


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import surveys

    surveys.main()
