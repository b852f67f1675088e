"""Difference in differences, against DoubleML and R's did. The parts that simulate resume."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import kdpe_jax as kdpe

from ._common import apart, arguments, report, resumable
from .did_problems import GROUPS, ROLES, Law, draw, table_of

_Rows = list[dict[str, Any]]


def _doubleml(table: pd.DataFrame, roles: dict[str, Any], learners: tuple[Any, Any]) -> Any:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti

    data = DoubleMLPanelData(
        table.assign(first=table["first"].replace(0, np.inf).astype(float)),
        y_col="y",
        d_cols="first",
        t_col="period",
        id_col="unit",
        x_cols=roles["covariates"],
    )
    controls = "not_yet_treated" if roles.get("comparison") == "not yet" else "never_treated"
    return DoubleMLDIDMulti(data, *learners, control_group=controls, panel="unit" in roles).fit()


def _tuned(table: pd.DataFrame, roles: dict[str, Any], seed: int) -> tuple[Any, Any]:
    """Each is tuned on one cell: the middle cohort's, in the last period."""
    from .peers import tuned_lightgbm

    cohorts = np.unique(table["first"])[1:]
    cohort = cohorts[len(cohorts) // 2]
    rows = table[table["first"].isin([0, cohort])].set_index("unit")
    after, before = (rows[rows["period"] == t] for t in (rows["period"].max(), cohort - 1))
    response = after["y"] - before["y"] if "unit" in roles else after["y"]
    x = after[roles["covariates"]].to_numpy(float)
    is_control = (after["first"] == 0).to_numpy()
    outcome = tuned_lightgbm(x[is_control], response.to_numpy()[is_control], seed)
    return outcome, tuned_lightgbm(x, 1 - is_control, seed)


def _row(method: str, value: float, low: float, high: float, truth: float) -> dict[str, Any]:
    return {"method": method, "error": value - truth, "covered": low <= truth <= high}


def _of_curve(fit: kdpe.DiDFit, after: np.ndarray) -> dict[str, float]:
    """Whether the band holds the whole event study, and whether the pretest rejects."""
    curve = fit.aggregate("event")
    truth = np.append(np.zeros(len(curve) - len(after)), after)
    is_inside = (curve["band_low"] <= truth) & (truth <= curve["band_high"])
    return {"band": float(is_inside.all()), "pretest": float(fit.pretest().p_value < 0.05)}


def _theirs(name: str, replicate: int) -> _Rows:
    drawn = draw(name, replicate)
    np.random.seed(replicate)
    fit = _doubleml(drawn.table, drawn.roles, _tuned(drawn.table, drawn.roles, replicate))
    # It has no mean over all treated cells, so that is made from its cells and influence values.
    cohorts, _, periods = np.transpose(fit.gt_combinations)
    sizes = drawn.table.drop_duplicates("unit")["first"].value_counts()
    weights = sizes[cohorts].to_numpy() * (periods >= cohorts)
    weights = weights / weights.sum()
    influence = fit.framework.scaled_psi[..., 0] @ weights
    se = np.sqrt(np.mean(influence**2) / len(influence))
    value = weights @ fit.coef
    return [_row("DoubleML", value, value - 1.96 * se, value + 1.96 * se, drawn.overall)]


def _ours(name: str, replicate: int) -> _Rows:
    drawn = draw(name, replicate)
    fit = kdpe.fit_did(drawn.table, **drawn.roles, seed=replicate, n_jobs=1, progress=False)
    compared = fit.compare().loc[["ulfs-kdpe", "callaway-santanna", "aipw"]]
    rows = [
        _row(*found, drawn.overall) for found in compared[["value", "low", "high"]].itertuples()
    ]
    if len(drawn.by_event) > 1:
        rows[0] |= _of_curve(fit, drawn.by_event)
    return rows


def accuracy(given: Any) -> pd.DataFrame:
    """Of the ATT. Each ratio is our RMSE over that method's."""
    problems = GROUPS[given.group]
    folder = given.out / "did"
    parts = [
        resumable(run, problems, given.replicates, folder / run.__name__.strip("_"), given.jobs)
        for run in (_ours, _theirs)
    ]
    rows = pd.concat(parts).assign(square=lambda rows: rows["error"] ** 2)
    means = rows.pivot_table(index="problem", columns="method", sort=False)
    rmse = np.sqrt(means["square"])
    ratios = rmse.drop(columns="ulfs-kdpe").rdiv(rmse["ulfs-kdpe"], axis=0)
    ratios.loc["overall"] = gmean(ratios)
    shares = {name: means[name, "ulfs-kdpe"] for name in ("covered", "band", "pretest")}
    shares = pd.DataFrame(shares | {"DoubleML covered": means["covered", "DoubleML"]})
    shares.loc["overall"] = shares.mean()
    own = pd.DataFrame({"bias": means["error", "ulfs-kdpe"], "RMSE": rmse["ulfs-kdpe"]})
    return ratios.join([own, shares]).reset_index()


def _few(name: str, replicate: int) -> _Rows:
    """One cohort of so many units, 40 controls, 8 periods and no effect."""
    size, spread = map(int, name.split())
    rng = np.random.default_rng([32, size, spread, replicate])
    first = np.repeat([0, 7], [40, size])
    y = rng.normal(size=(len(first), 8)) * np.where(first, spread, 1)[:, None]
    units, periods = np.divmod(np.arange(y.size), 8)
    table = {"unit": units, "period": periods + 1, "first": first[units], "y": y.ravel()}
    fit = kdpe.fit_did(table, unit="unit", **ROLES, progress=False)
    found = {kind: fit.estimate(kdpe.ATT(), variance=kind) for kind in ("flow", "influence")}
    covered = {kind: float(one.ci[0] <= 0 <= one.ci[1]) for kind, one in found.items()}
    return [covered | _of_curve(fit, np.zeros(2))]


def few(given: Any) -> pd.DataFrame:
    """Coverage for a cohort of few units, by their number and their noise over the controls'."""
    problems = [f"{size} {spread}" for spread in (1, 2) for size in (1, 3, 10)]
    rows = resumable(_few, problems, given.few_replicates, given.out / "did" / "few", given.jobs)
    return rows.drop(columns="replicate").groupby("problem", sort=False).mean().reset_index()


def _public_tables(given: Any) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    counties = pd.read_csv(given.data / "did_mpdta.csv")
    roles = {"unit": "countyreal", "period": "year", "first_treated": "first.treat"}
    yield "minimum wage", counties, roles | {"outcome": "lemp", "covariates": ["lpop"]}
    wide = pd.read_csv(given.data / "did_nsw_cps.csv")
    long = pd.concat([wide.assign(post=0, y=wide["re75"]), wide.assign(post=1, y=wide["re78"])])
    covariates = ["age", "educ", "black", "married", "nodegree", "hisp", "re74"]
    roles = {"period": "post", "outcome": "y"}
    yield (
        "NSW",
        long,
        roles | {"unit": "id", "first_treated": "experimental", "covariates": covariates},
    )
    sections = pd.read_csv(given.data / "did_cross_sections.csv")
    yield "sim_rc", sections, roles | {"first_treated": "d", "covariates": ["x1", "x2", "x3", "x4"]}


def public(given: Any) -> pd.DataFrame:
    """The ATT on the examples of R's did and DRDID."""
    tables = {
        name: kdpe.fit_did(table, **roles).compare().iloc[:2][["value", "se"]]
        for name, table, roles in _public_tables(given)
    }
    return pd.concat(tables, names=["data"]).reset_index()


def timed_job(method: str, units: int, comparison: str) -> dict[str, float]:
    """From a table of 10 periods, 8 cohorts and 5 covariates to an event study with its band."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(units, 5))
    index = 0.5 * x[:, 0] + 0.4 * np.abs(x[:, 1]) - 0.3
    log_odds = np.outer(index, [0, *np.linspace(1.2, 0.5, 8)]) + np.eye(9)[0]
    trends = np.outer(np.sin(x[:, 0]) + np.abs(x[:, 1]) + x[:, 2] * x[:, 3] / 2, np.arange(10) / 2)
    table = table_of(Law(x, log_odds, list(range(3, 11)), trends, 1.0), rng)
    roles = ROLES | {"unit": "unit", "covariates": list(table.filter(regex="^x"))}
    roles["comparison"] = comparison
    start = np.array([time.perf_counter(), time.process_time()])
    if method == "kdpe":
        value = kdpe.fit_did(table, **roles, progress=False).aggregate("event")["value"][0]
    else:
        from lightgbm import LGBMClassifier, LGBMRegressor

        learners = LGBMRegressor(verbosity=-1), LGBMClassifier(verbosity=-1)
        events = _doubleml(table, roles, learners).aggregate("eventstudy")
        events.aggregated_frameworks.bootstrap().confint(joint=True)
        value = events.aggregated_summary["coef"].iloc[-8]
    clock, cpu = np.array([time.perf_counter(), time.process_time()]) - start
    return {"effect at 0": float(value), "seconds": clock, "CPU seconds": cpu}


def speed(given: Any) -> pd.DataFrame:
    """Each in a new process, with nothing compiled. The true effect at adoption is 1."""
    rows = [
        {"comparison": comparison, "method": method}
        | apart(timed_job, method, given.units, comparison)
        for comparison in given.comparisons
        for method in ("kdpe", "DoubleML")
    ]
    return pd.DataFrame(rows)


PARTS = {part.__name__: part for part in (accuracy, few, public, speed)}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--group", choices=GROUPS, default="set-aside")
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--few-replicates", type=int, default=200)
    parser.add_argument("--units", type=int, default=100_000)
    parser.add_argument("--comparisons", nargs="+", default=["never", "not yet"])
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    for name in given.parts:
        report(PARTS[name].__doc__ or name, PARTS[name](given), given.out / f"did-{name}.csv")


if __name__ == "__main__":
    main()
