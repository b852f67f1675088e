"""Bias, standard errors and coverage of every design and option, over replicates of small tables.

The tests check the same cases exactly, on discrete tables. Here the covariates are continuous, and
the outcome's learner is a GLM that misses the effect's heterogeneity, or knows nothing.
Estimates are kept in the output folder, so a run that is stopped resumes.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit, softmax
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import kdpe_jax as kdpe

from ._common import arguments, report, resumable

Rng = np.random.Generator


class Bootstrap(NamedTuple):
    """A row that is made only with `--resamples`, since it costs that many fits."""

    fit: Any
    estimand: Any
    truth: float
    refit: bool = False


Rows = list[Any]  # Of dictionaries and `Bootstrap`s.

PROBLEMS: dict[str, Callable[[Rng], Rows]] = {}
_QUIET = {"n_jobs": 1, "progress": False}
_GLM = {"outcome_learner": LinearRegression(), "treatment_learner": LogisticRegression()}
_BLIND = _GLM | {"outcome_learner": DummyRegressor()}
_ROLES = {"treatment": "a", "outcome": "y"}
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)


def _problem(function: Callable[[Rng], Rows]) -> Callable[[Rng], Rows]:
    PROBLEMS[function.__name__] = function
    return function


def _scored(table: pd.DataFrame, truths: list[float]) -> Rows:
    return [
        {
            "estimand": name,
            "error": row["value"] - truth,
            "se": row["se"],
            "covered": row["low"] <= truth <= row["high"],
            "warned": 1.0 * ("biased" in row.get("warnings", "")),
            "solved": 1.0 * row.get("score_solved", np.nan),
        }
        for (name, row), truth in zip(table.iterrows(), truths, strict=True)
    ]


def _rows(fit: Any, truths: dict[Any, float]) -> Rows:
    return _scored(fit.summary(list(truths)), list(truths.values()))


def _resampled(asked: Bootstrap, resamples: int) -> Rows:
    drawn = asked.fit.bootstrap(
        asked.estimand, replicates=resamples, refit=asked.refit, progress=False
    )
    row = {"value": drawn.value, "se": drawn.se, "low": drawn.ci[0], "high": drawn.ci[1]}
    name = f"{drawn.name}, {'refitted' if asked.refit else 'bootstrap'}"
    return _scored(pd.DataFrame(row, index=[name]), [asked.truth])


def _mean_of_treated(odds: float) -> float:
    """Of a standard normal covariate, whose coefficient in the log odds of treatment is `odds`."""
    return float(np.average(_NODES, weights=_MASSES * expit(odds * _NODES)))


def _study(rng: Rng, n: int = 250) -> pd.DataFrame:
    """The effect is 1 + x2. Y(0) is N(0, 2) and Y(1) is N(1, 3)."""
    x1, x2, noise = rng.normal(size=(3, n))
    a = rng.binomial(1, expit(0.7 * x1))
    return pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": a * (1 + x2) + x1 + noise})


def _fit(table: pd.DataFrame, **options: Any) -> Any:
    return kdpe.fit(table, **_ROLES | _GLM | _QUIET | options)


@_problem
def treated_and_controls(rng: Rng) -> Rows:
    shift = _mean_of_treated(0.7)
    fit = _fit(_study(rng).eval("y = y + a * x1"))
    return _rows(fit, {kdpe.ATE(): 1, kdpe.ATT(): 1 + shift, kdpe.ATC(): 1 - shift})


@_problem
def missing_outcomes(rng: Rng) -> Rows:
    table = _study(rng)
    table["y"] = table["y"].where(rng.random(250) < expit(1 + table["x2"]))
    return _rows(_fit(table), {kdpe.ATE(): 1})


@_problem
def sampling_weights(rng: Rng) -> Rows:
    table = _study(rng, n=1000)
    probability = 0.15 + 0.5 * expit(table["x2"] + 0.5 * table["y"])
    table = table.assign(w=1 / probability)[rng.random(1000) < probability].head(250)
    return _rows(_fit(table, weights="w"), {kdpe.ATE(): 1})


@_problem
def clusters(rng: Rng) -> Rows:
    site = np.arange(250) // 5
    x1, shock = rng.normal(size=(2, 50))[:, site]
    a = 1 * (rng.random(50)[site] < expit(0.7 * x1))
    x2, noise = rng.normal(size=(2, 250))
    table = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": a + x1 + shock + 0.5 * noise, "s": site})
    fit = _fit(table, cluster="s")
    return [*_rows(fit, {kdpe.ATE(): 1}), Bootstrap(fit, kdpe.ATE(), 1)]


@_problem
def nested_confounder(rng: Rng) -> Rows:
    ward = np.arange(250) % 50
    habit = rng.normal(size=50)[ward]
    x1, noise = rng.normal(size=(2, 250))
    a = rng.binomial(1, expit(habit))
    columns = {"x1": x1, "ward": pd.Categorical(ward), "hospital": ward // 2, "a": a}
    table = pd.DataFrame(columns | {"y": a + x1 + 2 * habit + noise})
    return _rows(_fit(table, cluster="hospital"), {kdpe.ATE(): 1})


@_problem
def three_arms(rng: Rng) -> Rows:
    x1, x2, noise = rng.normal(size=(3, 250))
    a = np.argmax(0.4 * np.outer(x1, [0, 1, -1]) + rng.gumbel(size=(250, 3)), axis=1)
    table = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "y": a * (1 + 0.5 * x2) + x1 + noise})
    return _rows(_fit(table), {kdpe.ATE(treated=2): 2, kdpe.ATT(treated=1, control=2): -1})


@_problem
def subgroup(rng: Rng) -> Rows:
    return _rows(_fit(_study(rng)).subgroup("x2 > 0"), {kdpe.ATE(): 1 + np.sqrt(2 / np.pi)})


def variance_effect(density: Any) -> Any:
    squares = (density.distribution(1) - density.distribution(0)) @ density.outcome_nodes**2
    return squares - density.mean(1) ** 2 + density.mean(0) ** 2


@_problem
def quantiles(rng: Rng) -> Rows:
    truths = {kdpe.QuantileEffect(q): 1 + stats.norm.ppf(q) * (3**0.5 - 2**0.5) for q in (0.5, 0.8)}
    return _rows(_fit(_study(rng), **_BLIND), truths | {variance_effect: 1})


@_problem
def projection(rng: Rng) -> Rows:
    found = _fit(_study(rng), **_BLIND).heterogeneity(["x1", "x2"])
    return _scored(found.coefficients(), [1, 0, 1])


@_problem
def repeats(rng: Rng) -> Rows:
    """With so noisy a learner, more splits should shrink the spread."""
    table = _study(rng)
    options = {"outcome_learner": RandomForestRegressor(1), "seed": int(rng.integers(2**31))}
    return [
        row | {"estimand": f"ATE, repeats={count}"}
        for count in (1, 8)
        for row in _rows(_fit(table, repeats=count, **options), {kdpe.ATE(): 1})
    ]


@_problem
def plain(rng: Rng) -> Rows:
    fit = _fit(_study(rng))
    return [
        *_rows(fit, {kdpe.ATE(): 1}),
        *(Bootstrap(fit, kdpe.ATE(), 1, refit=r) for r in (False, True)),
    ]


def _of_process(process: Any, n: int, rng: Rng) -> pd.DataFrame:
    return process.table(n, replicate=int(rng.integers(2**31)))


@_problem
def binary_outcome(rng: Rng) -> Rows:
    fit = _fit(_of_process(kdpe.dgps.DGP1(), 300, rng), outcome_learner=LogisticRegression())
    return _rows(fit, {kdpe.ATE(): 0.37 / 3, kdpe.RiskRatio(): 1.30813, kdpe.OddsRatio(): 1.64678})


@_problem
def poor_overlap(rng: Rng) -> Rows:
    fit = _fit(_of_process(kdpe.dgps.DGP2(), 250, rng), outcome_learner=LogisticRegression())
    return [*_rows(fit, {kdpe.ATE(): 0.23894}), Bootstrap(fit, kdpe.ATE(), 0.23894)]


@_problem
def one_wrong_learner(rng: Rng) -> Rows:
    """The treatment's learner misses a product that is no confounder, so few runs should warn."""
    x = rng.normal(size=(1000, 12))
    a = rng.binomial(1, expit(x[:, 3] * x[:, 7]))
    table = pd.DataFrame(x).add_prefix("x").assign(a=a, y=a + x[:, 0] + rng.normal(size=1000))
    return _rows(_fit(table), {kdpe.ATE(): 1})


def _hidden(rng: Rng, arms: int = 2) -> tuple[pd.DataFrame, np.ndarray]:
    """Y(a) is a + z + noise. Only what is supplied can adjust for z, which is no covariate."""
    z, x, noise = rng.normal(size=(3, 2000))
    probability = softmax(0.8 * np.outer(z, [0, 1, -1][:arms]), axis=1)
    a = (rng.random((2000, 1)) > probability.cumsum(axis=1)).sum(axis=1)
    return pd.DataFrame({"z": z, "x": x, "a": a, "y": a + z + noise}), probability


def _supplied(table: pd.DataFrame, probability: np.ndarray, **options: Any) -> Any:
    given = {"covariates": ["x"], "outcome_predictions": 0 * probability, "propensity": probability}
    return kdpe.fit(table, **_ROLES | _QUIET | given | options)


def tail_effect(density: Any) -> Any:
    return density.cdf(0, 0.5) - density.cdf(1, 0.5)


@_problem
def right_propensity(rng: Rng) -> Rows:
    fit = _supplied(*_hidden(rng))
    truths = dict.fromkeys([kdpe.ATE(), kdpe.ATT(), kdpe.ATC(), kdpe.QuantileEffect(0.5)], 1.0)
    rows = _rows(fit, truths | {tail_effect: 2 * stats.norm.cdf(0.5 / 2**0.5) - 1})
    (part,) = _rows(fit.subgroup("x > 0"), {kdpe.ATE(): 1})
    return [*rows, part | {"estimand": "ATE, subgroup"}, Bootstrap(fit, kdpe.ATE(), 1)]


@_problem
def right_propensity_of_three_arms(rng: Rng) -> Rows:
    table, probability = _hidden(rng, arms=3)
    table["w"] = np.where(table["x"] > 0, 3.0, 1.0)
    table["y"] += table["a"] * (table["x"] > 0)
    truths = {kdpe.ATE(treated=1): 1.75, kdpe.ATT(treated=2, control=1): 1.75}
    return _rows(_supplied(table, probability, weights="w"), truths)


@_problem
def right_predictions(rng: Rng) -> Rows:
    table = _hidden(rng)[0].eval("y = y + 2 * a * z")
    mean = np.column_stack([table["z"], 1 + 3 * table["z"]])
    fit = _supplied(table, np.full((2000, 2), 0.5), outcome_predictions=mean)
    return _rows(fit, {kdpe.ATT(): 1 + 2 * _mean_of_treated(0.8)})


@_problem
def right_chance_of_missing(rng: Rng) -> Rows:
    u, v = rng.choice([-1.0, 1.0], size=(2, 2000))
    a = rng.integers(2, size=2000)
    seen = rng.random(2000) < expit(0.8 + 1.2 * a * u * v)
    y = np.where(seen, a + 2 * u * v + rng.normal(size=2000), np.nan)
    product = FunctionTransformer(lambda x: np.column_stack([x, x[:, 0] * x[:, 1] * x[:, -1]]))
    learners = _BLIND | {"treatment_learner": make_pipeline(product, LogisticRegression())}
    table = pd.DataFrame({"u": u, "v": v, "a": a, "y": y})
    return _rows(_fit(table, propensity=0.5, bandwidth=100, **learners), {kdpe.ATE(): 1})


@_problem
def rare_treatment(rng: Rng) -> Rows:
    """The unadjusted difference is 0.85."""
    z, x, noise = rng.normal(size=(3, 2000))
    probability = expit(np.outer(z - 4, [-1, 1]))
    table = pd.DataFrame({"x": x, "a": rng.binomial(1, probability[:, 1]), "y": z**2 + noise})
    return _rows(_supplied(table, probability), {kdpe.ATT(): 0})


def _hazard(x: np.ndarray, a: Any) -> np.ndarray:
    return 0.3 * np.exp(0.8 * x - 0.5 * a)


def _risk(a: int, at: float) -> float:
    return float(np.average(-np.expm1(-at * _hazard(_NODES, a)), weights=_MASSES))


@_problem
def survival(rng: Rng) -> Rows:
    x, z = rng.normal(size=(2, 500))
    a = rng.binomial(1, expit(0.7 * x))
    time = rng.exponential(1 / _hazard(x, a))
    lost = np.minimum(rng.exponential(6 * np.exp(-0.6 * x)), 5)
    fit = kdpe.fit_survival(
        {"x": x, "z": z, "a": a, "time": np.minimum(time, lost), "event": 1 * (time <= lost)},
        treatment="a",
        time="time",
        event="event",
        outcome_learner=DummyClassifier(),
        censoring_learner=LogisticRegression(),
        treatment_learner=LogisticRegression(),
        **_QUIET,
    )
    effect = kdpe.RiskDifference(at=2)
    truth = _risk(1, 2) - _risk(0, 2)
    median = optimize.brentq(lambda at: _risk(0, at) - 0.5, 1, 4)
    rows = _rows(fit, {effect: truth, kdpe.MedianSurvival(0): median})
    return [*rows, Bootstrap(fit, effect, truth)]


def _high(w: Any, level: Any, treated: Any) -> Any:
    return expit(-0.3 + 0.8 * w + 1.2 * level - 1.4 * treated)


def _hazards(level: Any, treated: Any) -> tuple[Any, Any]:
    """Of the competing event, then of the event."""
    return 0.04 + 0.06 * level, expit(-2.2 + 1.8 * level - 0.8 * treated)


@functools.cache
def _risks(treats: bool) -> np.ndarray:
    """By each period, over every path of L, if treatment is never given or follows L."""
    risks = np.zeros(3)
    for w, *levels in itertools.product((0, 1), repeat=4):
        before = np.array([0, *levels[:2]])
        mass = 0.5 * stats.bernoulli.pmf(levels, _high(w, before, treats * before)).prod()
        rival, hazard = _hazards(np.array(levels), treats * np.array(levels))
        free = np.cumprod([1, *((1 - rival) * (1 - hazard))[:2]])
        risks += mass * np.cumsum(free * (1 - rival) * hazard)
    return risks


@_problem
def longitudinal(rng: Rng) -> Rows:
    table = {"W": rng.binomial(1, 0.5, 600)}
    level = 0
    treated = 0
    gone = np.zeros(600, bool)
    for t in (1, 2, 3):
        level = rng.binomial(1, _high(table["W"], level, treated))
        treated = rng.binomial(1, expit(-0.9 + 1.3 * level + 0.9 * treated))
        exits = rng.binomial(1, [0.03 + 0.08 * level, *_hazards(level, treated)])
        for name, values in zip("LACDY", (level, treated, *exits), strict=True):
            table[f"{name}{t}"] = np.where(gone, np.nan, values)
            gone |= (name in "CDY") & (values == 1)
    letters = {"treatments": "A", "censored": "C", "competing": "D", "event": "Y"}
    fit = kdpe.fit_longitudinal(
        table,
        **{role: [f"{letter}{t}" for t in (1, 2, 3)] for role, letter in letters.items()},
        baseline=["W"],
        time_varying=[["L1"], ["L2"], ["L3"]],
        policies={"never": 0, "high": lambda table, column: table[column.replace("A", "L")] == 1},
        censoring_learner=LogisticRegression(),
        **_BLIND | _QUIET,
    )
    truths = {
        kdpe.Risk(policy, at=at): _risks(policy == "high")[at - 1]
        for policy in ("never", "high")
        for at in (1, 3)
    }
    effect = kdpe.RiskDifference(at=3, treated="high", control="never")
    return [*_rows(fit, truths), Bootstrap(fit, effect, _risks(True)[2] - _risks(False)[2])]


@_problem
def mediation(rng: Rng) -> Rows:
    x, spread, noise = rng.normal(size=(3, 600))
    a = rng.binomial(1, expit(0.6 * x))
    m = 0.6 * a + x / 2 + spread
    y = np.where(rng.random(600) < expit(0.6 * m - 1.5), np.nan, 0.5 * a + m * (1 + a) + x + noise)
    table = {"x": x, "a": a, "m": m, "y": y}
    fit = kdpe.fit_mediation(table, mediators="m", **_ROLES | _BLIND | _QUIET)
    rows = _rows(fit, {kdpe.IndirectEffect(): 1.2, kdpe.DirectEffect(): 0.5})
    return [*rows, Bootstrap(fit, kdpe.IndirectEffect(), 1.2)]


@_problem
def instrument(rng: Rng) -> Rows:
    x, noise = rng.normal(size=(2, 600))
    z = rng.binomial(1, expit(0.6 * x))
    always, complies, never = rng.multinomial(1, [0.2, 0.5, 0.3], 600).T
    a = always + complies * z
    y = a + 2 * always - never + x + 0.5 * (x**2 - 1) + 0.5 * noise
    fit = kdpe.fit_instrument(
        {"x": x, "z": z, "a": a, "y": np.where(rng.random(600) < 0.1 + 0.4 * a, np.nan, y)},
        instrument="z",
        instrument_learner=LogisticRegression(),
        **_ROLES | _BLIND | _QUIET,
    )
    return [*_rows(fit, {kdpe.LATE(): 1, kdpe.ComplierMean(0): 0}), Bootstrap(fit, kdpe.LATE(), 1)]


def run(name: str, replicate: int, *, resamples: int) -> Rows:
    rows = []
    for row in PROBLEMS[name](np.random.default_rng(replicate)):
        if not isinstance(row, Bootstrap):
            rows.append(row)
        elif resamples:
            rows += _resampled(row, resamples)
    return rows


def _line(rows: pd.DataFrame) -> pd.Series:
    spread = rows["error"].std()
    ratio = rows["se"].mean() / spread
    # Each run's part in the logarithm of that ratio.
    parts = rows["se"] / rows["se"].mean() - 0.5 * stats.zscore(rows["error"]) ** 2
    return pd.Series(
        {
            "runs": len(rows),
            "bias": rows["error"].mean(),
            "bias_mcse": rows["error"].sem(),
            "spread": spread,
            "se/spread": ratio,
            "se/spread_mcse": ratio * parts.sem(),
            "coverage": rows["covered"].mean(),
            "coverage_mcse": rows["covered"].sem(),
            "warned of bias": rows["warned"].mean(),
            "score solved": rows["solved"].mean(),
        }
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=0, help="of each bootstrap, if any")
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS))
    parser.add_argument("--jobs", type=int, default=-1)
    a = parser.parse_args()
    folder = a.out / (f"calibration-{a.resamples}-resamples" if a.resamples else "calibration")
    each = functools.partial(run, resamples=a.resamples)
    rows = resumable(each, a.problems or list(PROBLEMS), a.replicates, folder, a.jobs)
    table = rows.groupby(["problem", "estimand"], sort=False).apply(_line, include_groups=False)
    report(
        "Bias, standard errors and 95% coverage", table.reset_index(), folder.with_suffix(".csv")
    )


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import calibration

    calibration.main()
