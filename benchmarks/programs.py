"""Parameters as programs: against the built-in designs, the gallery's coverage, and DoubleML.

The parts that simulate resume from the output folder.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import kdpe_jax as kdpe
from kdpe_jax import dgps

from . import gallery
from ._common import arguments, report, resumable

_QUIET: dict[str, Any] = {"progress": False, "n_jobs": 1}


def _effect(law: Any, treatment: str, outcome: str, covariates: list[str], **where: str) -> Any:
    regression = law.regress(outcome, on=[treatment, *covariates])
    return law.mean(regression.at({treatment: 1}) - regression.at({treatment: 0}), **where)


def _ate(law: Any, **roles: Any) -> Any:
    return _effect(law, **roles)


def _att(law: Any, **roles: Any) -> Any:
    return _effect(law, **roles, where=f"{roles['treatment']} == 1")


def _late(law: Any, instrument: str, treatment: str, outcome: str, covariates: list[str]) -> Any:
    on_outcome = _effect(law, instrument, outcome, covariates)
    return on_outcome / _effect(law, instrument, treatment, covariates)


def _indirect(
    law: Any, treatment: str, mediators: list[str], outcome: str, covariates: list[str]
) -> Any:
    treated = law.regress(outcome, on=[treatment, *mediators, *covariates]).at({treatment: 1})
    nested = law.regress(treated, on=[treatment, *covariates])
    return law.mean(nested.at({treatment: 1}) - nested.at({treatment: 0}))


# Each estimand's built-in fit, and the same as a program.
_PAIRS: dict[Any, tuple[Callable[..., Any], Callable[..., Any]]] = {
    kdpe.ATE(): (kdpe.fit, _ate),
    kdpe.ATT(): (kdpe.fit, _att),
    kdpe.LATE(): (kdpe.fit_instrument, _late),
    kdpe.IndirectEffect(): (kdpe.fit_mediation, _indirect),
}
_PROCESSES = {
    "ATE of KangSchafer": (kdpe.ATE(), dgps.KangSchafer()),
    "ATT of DGP2": (kdpe.ATT(), dgps.DGP2()),
    "LATE of Encouragement": (kdpe.LATE(), dgps.Encouragement()),
    "IndirectEffect of Mediated": (kdpe.IndirectEffect(), dgps.Mediated()),
}


def _both(table: pd.DataFrame, estimand: Any, roles: dict[str, Any]) -> dict[str, Any]:
    fit, program = _PAIRS[estimand]
    own = kdpe.fit_parameter(table, functools.partial(program, **roles), **_QUIET)
    return {"built in": fit(table, **roles, **_QUIET).estimate(estimand), "program": own.estimate()}


def _row(method: str, value: float, se: float, truth: float) -> dict[str, Any]:
    error = value - truth
    return {"method": method, "error": error, "se": se, "covered": abs(error) < 1.96 * se}


def _restated(name: str, replicate: int, truths: dict[str, float]) -> list[dict[str, Any]]:
    estimand, process = _PROCESSES[name]
    table = process.table(500, replicate=replicate)
    roles = {"covariates": [column for column in table if column.startswith("x")]} | process.roles
    found = _both(table, estimand, roles)
    return [_row(method, one.value, one.se, truths[name]) for method, one in found.items()]


def _of_gallery(name: str, replicate: int, n: int, is_wrong: bool) -> list[dict[str, Any]]:
    names = gallery.definitions()
    table = names["draw"](np.random.default_rng([1, replicate]), n)
    learner = DummyRegressor() if is_wrong else None
    found = kdpe.fit_parameter(table, names[name], outcome_learner=learner, **_QUIET).summary()
    return [_row("program", *found[["value", "se"]].iloc[0], gallery.truths()[name][0])]


def _partially_linear(name: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """The slope is 0.5. The first two are after Chernozhukov et al. (2018)."""
    steps = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    x = np.linalg.cholesky(0.7**steps) @ rng.normal(size=(20, n))
    hidden, *noise = rng.normal(size=(4, n))
    mean = x[0] + 0.25 / (1 + np.exp(-x[2]))
    rest = 1 / (1 + np.exp(-x[0])) + 0.25 * x[2]
    if name == "bent":
        mean = np.sin(2 * x[0]) + 0.5 * x[3] * x[9] + 0.5 * np.abs(x[14])
        rest = np.sin(2 * x[0]) + 0.4 * x[3] * x[9] + 0.5 * x[14] ** 2 + x[6]
    columns = {f"x{j}": values for j, values in enumerate(x)}
    if name == "instrumented":
        columns["z"] = np.abs(x[0]) + noise[2]
        mean = mean + 0.7 * columns["z"] + hidden
        rest = rest + np.abs(x[0]) + hidden
    d = mean + noise[0]
    return pd.DataFrame(columns).assign(d=d, y=0.5 * d + rest + noise[1])


def _of_linear(name: str, replicate: int) -> list[dict[str, Any]]:
    from doubleml import DoubleMLData, DoubleMLPLIV, DoubleMLPLR

    table = _partially_linear(name, np.random.default_rng([2, replicate]))
    instrument = "z" if "z" in table else None
    fit = kdpe.fit_linear(table, treatment="d", outcome="y", instrument=instrument, **_QUIET)
    ours = fit.estimate(kdpe.Slope())
    rows = [_row("fit_linear", ours.value, ours.se, 0.5)]
    small = {"n_estimators": 100, "num_leaves": 8, "learning_rate": 0.05}
    lasso = LassoCV(cv=3, tol=1e-2, eps=0.02)
    peers = {
        "LightGBM": LGBMRegressor(**small, n_jobs=1, verbose=-1),
        "quadratic lasso": make_pipeline(PolynomialFeatures(), StandardScaler(), lasso),
    }
    data = DoubleMLData(table, y_col="y", d_cols="d", z_cols=instrument)
    np.random.seed(replicate)
    for peer, one in peers.items():
        model = DoubleMLPLIV(data, one, one, one) if instrument else DoubleMLPLR(data, one, one)
        model.fit()
        rows.append(_row(f"DoubleML, {peer}", model.coef[0], model.se[0], 0.5))
    return rows


def _measured(run: Any, problems: Any, given: Any, part: str) -> Iterator[dict[str, Any]]:
    """Each method's RMSE is also given over the first's, with its paired Monte Carlo error."""
    folder = given.out / "programs" / part
    rows = resumable(run, list(problems), given.replicates, folder, jobs=given.jobs)
    for problem, table in rows.groupby("problem", sort=False):
        first = None
        for method, own in table.groupby("method", sort=False):
            squares = own["error"].to_numpy() ** 2
            first = squares if first is None else first
            ratio = np.sqrt(squares.mean() / first.mean())
            paired = squares / squares.mean() - first / first.mean()
            yield {
                "problem": problem,
                "method": method,
                "bias": own["error"].mean(),
                "rmse": np.sqrt(squares.mean()),
                "mean se": own["se"].mean(),
                "coverage": own["covered"].mean(),
                "over the first": ratio,
                "mcse": ratio * paired.std() / 2 / np.sqrt(len(paired)),
            }


def restated(given: Any) -> Iterator[dict[str, Any]]:
    """Four built-in estimands as programs, with n = 500."""
    truths = {name: process.truth(estimand) for name, (estimand, process) in _PROCESSES.items()}
    return _measured(functools.partial(_restated, truths=truths), _PROCESSES, given, "restated")


def coverage(given: Any) -> Iterator[dict[str, Any]]:
    """The gallery, with n = 2,000."""
    run = functools.partial(_of_gallery, n=2000, is_wrong=False)
    return _measured(run, gallery.truths(), given, "coverage")


def wrong(given: Any) -> Iterator[dict[str, Any]]:
    """The gallery, with a constant for each regression's learner."""
    for n in (2000, 16_000):
        run = functools.partial(_of_gallery, n=n, is_wrong=True)
        yield from ({"n": n} | row for row in _measured(run, gallery.truths(), given, f"wrong-{n}"))


def linear(given: Any) -> Iterator[dict[str, Any]]:
    """The partially linear model against DoubleML, with n = 500 and 20 covariates."""
    return _measured(_of_linear, ["smooth", "bent", "instrumented"], given, "linear")


def public(given: Any) -> Iterator[dict[str, Any]]:
    """On public data: how far each program is from the built-in design, in its standard errors."""
    smoking = "sex race age education smokeintensity smokeyrs exercise active wt71"
    saving = "age inc educ fsize marr twoearn db pira hown"
    working = "depress1 econ_hard sex age occp marital nonwhite educ income"
    quitting = {"treatment": "qsmk", "outcome": "wt82_71"}
    offer = {"instrument": "e401", "treatment": "p401", "outcome": "net_tfa"}
    search = {"treatment": "treat", "mediators": ["job_seek"], "outcome": "depress2"}
    for file, estimand, roles, covariates in [
        ("nhefs", kdpe.ATE(), quitting, smoking),
        ("nhefs", kdpe.ATT(), quitting, smoking),
        ("sipp1991_401k", kdpe.LATE(), offer, saving),
        ("jobs", kdpe.IndirectEffect(), search, working),
    ]:
        table = pd.read_csv(given.data / f"{file}.csv").dropna(subset=roles["outcome"])
        usual, own = _both(table, estimand, roles | {"covariates": covariates.split()}).values()
        values = {"built in": usual.value, "its se": usual.se, "program": own.value, "se": own.se}
        gap = (own.value - usual.value) / usual.se
        yield {"data": file, "estimand": usual.name} | values | {"gap": gap}


def slopes(given: Any) -> Iterator[dict[str, Any]]:
    """`fit_linear` on the examples of R's hdm. They are small, so the split into folds matters."""
    growth = {"treatment": "gdpsh465", "outcome": "Outcome"}
    places = ["Latitude", "Latitude2", "Africa", "Asia", "Namer", "Samer"]
    colonies = {"treatment": "Exprop", "outcome": "GDP", "instrument": "logMort"}
    for file, roles in [
        ("linear_growth", growth),
        ("linear_iv_ajr", colonies | {"covariates": places}),
    ]:
        table = pd.read_csv(given.data / f"{file}.csv").drop(columns="intercept", errors="ignore")
        for seed in range(3):
            fit = kdpe.fit_linear(table, **roles, seed=seed, progress=False)
            slope = fit.estimate(kdpe.Slope())
            yield {"data": file, "seed": seed, "value": slope.value, "se": slope.se}


def speed(_: Any) -> Iterator[dict[str, Any]]:
    """Programs of two regressions over `kdpe.fit`, once compiled, on the gallery's 2,000 rows."""
    names = gallery.definitions()
    table = names["draw"](np.random.default_rng(0), 2000)
    roles = {"treatment": "a", "outcome": "y", "covariates": names["xs"]}
    programs = {name: names[name] for name in ("importance", "doubled_odds", "disparity")}
    programs["indirect"] = functools.partial(_indirect, **roles, mediators=["m"])
    fits = {"kdpe.fit": functools.partial(kdpe.fit, table, **roles)}
    fits["fit_linear"] = functools.partial(kdpe.fit_linear, table, **roles | {"treatment": "d"})
    fits |= {k: functools.partial(kdpe.fit_parameter, table, one) for k, one in programs.items()}

    def seconds(fit: Callable[..., Any]) -> np.ndarray:
        start = np.array([time.perf_counter(), time.process_time()])
        repr(fit(progress=False))
        return np.array([time.perf_counter(), time.process_time()]) - start

    rounds = np.array([list(map(seconds, fits.values())) for _ in range(4)])
    medians = np.median(rounds[1:], axis=0)
    for name, own, (clock, cpu) in zip(fits, medians, medians / medians[0], strict=True):
        yield {"fit": name, "seconds": own[0], "ratio": clock, "in CPU time": cpu}


PARTS = {part.__name__: part for part in (restated, coverage, wrong, linear, public, slopes, speed)}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    for name in given.parts:
        with warnings.catch_warnings(action="ignore"):
            table = pd.DataFrame(PARTS[name](given))
        report(PARTS[name].__doc__ or name, table, given.out / f"programs-{name}.csv")


if __name__ == "__main__":
    main()
