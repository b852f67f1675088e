"""Conditional effects and policies, against EconML. The parts that simulate resume."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import kdpe_jax as kdpe

from ._common import arguments, report, resumable
from .effect_peers import Found, econml
from .effect_problems import GROUPS, Drawn, draw
from .laws_of_effects import tutoring

_ROLES: dict[str, Any] = {"treatment": "a", "outcome": "y", "progress": False}
_PEERS = ["causal forest", "DR-learner"]
_Rows = list[dict[str, Any]]


def _cost(drawn: Drawn) -> float:
    """At this cost, treating all is no better than treating none, so a rule must choose."""
    return float(drawn.population.effect.mean())


def _scored(found: Found, drawn: Drawn) -> dict[str, float]:
    truth = drawn.new.effect
    row = {}
    if found.effect is not None:
        row["mse"] = np.mean((found.effect - truth) ** 2)
    if found.low is not None and found.high is not None:
        row["coverage"] = np.mean((found.low <= truth) & (truth <= found.high))
        row["width"] = np.mean(found.high - found.low)
    if found.treats is not None:
        best = drawn.new.value(truth > _cost(drawn), _cost(drawn))
        row["regret"] = best - drawn.new.value(found.treats, _cost(drawn))
    return row


def _covers(policy: Any, drawn: Drawn, cost: float) -> float:
    """Whether its interval holds the true value of the very rule that it prints."""
    people = drawn.population
    low, high = policy.value.ci
    return float(low <= people.value(policy.predict(people.rows).to_numpy(), cost) <= high)


def _ours(name: str, replicate: int, data: Path) -> _Rows:
    drawn = draw(name, replicate, data)
    fit = kdpe.fit(drawn.table, **_ROLES, seed=replicate, n_jobs=1)
    effect, _, low, high = fit.cate().predict(drawn.new.rows).to_numpy().T
    policy = fit.policy(cost=_cost(drawn))
    found = Found(effect, low, high, treats=policy.predict(drawn.new.rows).to_numpy())
    covered = _covers(policy, drawn, _cost(drawn))
    return [{"method": "kdpe", "value covered": covered} | _scored(found, drawn)]


def _theirs(name: str, replicate: int, data: Path) -> _Rows:
    drawn = draw(name, replicate, data)
    found = econml(drawn, seed=replicate, cost=_cost(drawn))
    return [{"method": method} | _scored(one, drawn) for method, one in found.items()]


def _flat(name: str, replicate: int, data: Path) -> _Rows:
    drawn = draw(name, replicate, data, is_flat=True)
    fit = kdpe.fit(drawn.table, **_ROLES, seed=replicate, n_jobs=1)
    cate = fit.cate()
    policy = fit.policy()
    p_values = {
        "p_value": cate.p_value,
        "calibration": cate.calibration().p_value,
        "AUTOC": cate.rate().p_value,
        "Qini": cate.rate(weighting="qini").p_value,
        "gain": policy.gain.p_value,
    }
    rejects = {test: float(p < 0.05) for test, p in p_values.items()}
    return [rejects | {"value covered": _covers(policy, drawn, 0)}]


def _run(run: Callable[..., _Rows], problems: list[str], given: Any, count: int) -> pd.DataFrame:
    folder = given.out / "effects" / run.__name__.strip("_")
    return resumable(functools.partial(run, data=given.data), problems, count, folder, given.jobs)


def accuracy(given: Any) -> pd.DataFrame:
    """On new rows. RMSE is over the better peer's, and regret over the policy tree's."""
    problems = GROUPS[given.group]
    rows = pd.concat([_run(run, problems, given, given.replicates) for run in (_ours, _theirs)])
    means = rows.pivot_table(index="problem", columns="method", sort=False)
    rmse = np.sqrt(means["mse"])
    ratios = pd.DataFrame(
        {
            "over the better": rmse["kdpe"] / rmse[_PEERS].min(axis=1),
            "over the forest": rmse["kdpe"] / rmse["causal forest"],
            "width": means["width", "kdpe"] / means["width", "causal forest"],
            "regret": means["regret", "kdpe"] / means["regret", "policy tree"],
        }
    )
    shares = pd.DataFrame(
        {
            "coverage": means["coverage", "kdpe"],
            "the forest's": means["coverage", "causal forest"],
            "value covered": means["value covered", "kdpe"],
        }
    )
    ratios.loc["overall"] = gmean(ratios)
    shares.loc["overall"] = shares.mean()
    return ratios.join(shares).reset_index()


def flat(given: Any) -> pd.DataFrame:
    """With no effect on anyone: how often each test rejects at 5%."""
    problems = [name for name in GROUPS[given.group] if name.islower()]
    rows = _run(_flat, problems, given, given.flat_replicates).drop(columns="replicate")
    table = rows.groupby("problem", sort=False).mean()
    table.loc["overall"] = table.mean()
    return table.reset_index()


def _timings(fit: Callable[[], Any]) -> Iterator[dict[str, Any]]:
    def timed(job: Callable[[], Any]) -> tuple[Any, np.ndarray]:
        start = np.array([time.perf_counter(), time.process_time()])
        repr(result := job())
        return result, np.array([time.perf_counter(), time.process_time()]) - start

    for run in ("first", "second"):
        fitted, of_fit = timed(fit)
        jobs = {"cate": lambda f=fitted: f.cate().predict(), "policy": fitted.policy}
        for name, job in jobs.items():
            clock, cpu = timed(job)[1] / of_fit
            yield {"run": run, "job": name, "fit, s": of_fit[0], "ratio": clock, "in CPU time": cpu}


def speed(_: Any) -> pd.DataFrame:
    """At 100,000 rows, over the fit's own time. `cate` includes predicting for every row."""
    rng = np.random.default_rng(0)
    law = tutoring(rng, 100_000)
    a = rng.binomial(1, law.propensity)
    y = law.noise(rng, np.where(a, law.treated, law.untreated))
    table = pd.DataFrame(law.x).assign(a=a, y=y)
    return pd.DataFrame(_timings(functools.partial(kdpe.fit, table, **_ROLES)))


PARTS = {part.__name__: part for part in (accuracy, flat, speed)}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--group", choices=GROUPS, default="set-aside")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--flat-replicates", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    for name in given.parts:
        with warnings.catch_warnings(action="ignore"):
            table = PARTS[name](given)
        report(PARTS[name].__doc__ or name, table, given.out / f"effects-{name}.csv")


if __name__ == "__main__":
    main()
