"""Time and memory against DoubleML: large fits, a whole study, and the compilation cache.

Each measurement has a process of its own, so that its peak memory and compilation are its own.
"""

import argparse
import contextlib
import importlib
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from threadpoolctl import threadpool_limits

import kdpe_jax as kdpe
from kdpe_jax.cli._main import console
from kdpe_jax.designs.point._density import make_sample
from kdpe_jax.flow._blocks import sample_features
from kdpe_jax.inference._learned import factor_features

from ._common import arguments, cache_in, compile_clock, doubleml, report, timed, warm
from .studies import NHEFS

ROLES = {"treatment": "a", "outcome": "y", "progress": False}
PARTS = ["binary", "continuous", "shortcuts", "study", "cache"]
PEERS = ["splines", "boosting"]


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
        y, mean = (rng.random(n) < expit(index + 0.5 * a)) * 1, expit(mean)
    table = pd.DataFrame(x).add_prefix("x").assign(a=a, y=y)
    return table, {"outcome_predictions": mean, "propensity": expit(0.7 * seen)}


def repeats(n: int) -> int:
    """Short timings vary most."""
    return 3 if n <= 200_000 else 1


def peer(n: int, continuous: bool) -> dict[str, float]:
    table = large_table(n, continuous)[0]
    outcome = HistGradientBoostingRegressor() if continuous else HistGradientBoostingClassifier()
    importlib.import_module("doubleml")  # Its import is not part of the fit.

    def run() -> None:
        doubleml(table, outcome, HistGradientBoostingClassifier())

    return {"seconds": np.median([timed(run)[1] for _ in range(repeats(n))])}


def ours(n: int, continuous: bool, learners: bool) -> dict[str, float]:
    table, given = large_table(n, continuous)

    def run() -> tuple[float, int, bool]:
        fit = kdpe.fit(table, **ROLES, **({} if learners else given))
        steps = sum(int(s.steps) for s in fit._repeats[0].flows().solutions.values())
        return fit.estimate(kdpe.ATE()).value, steps, fit.converged

    (value, steps, converged), seconds, compiling = warm(run, repeats(n))
    return {
        "seconds": seconds,
        "compile": compiling,
        "steps": steps,
        "converged": converged,
        "ATE": value,
    }


def shortcuts(n: int, continuous: bool, fitted: float) -> dict[str, float]:
    """The default's error, in standard errors, against double precision at tolerance 1e-4."""
    table, given = large_table(n, continuous, fitted)
    estimate = kdpe.fit(table, **ROLES, **given).estimate(kdpe.ATE())
    with jax.enable_x64(True):
        fit = kdpe.fit(table, **ROLES, **given, stop=1.0)._repeats[0]
        sample = make_sample(fit.data, fit.data.covariates.standardised(fit.data.weights))
        design = sample_features(
            sample, kdpe.inference.default_kernel(sample), arms=2, rank=128, exact=True
        )
        design = factor_features(design, fit.initial, fit.sample, fit.recipe.weights)["outcome"]
        exact = kdpe.flow.ConditionalFlow(fit.initial, fit.sample, design)
        tight = kdpe.flow.solve(exact, tolerance=1e-4, max_steps=1024)
        assert tight.converged
        return {"error": abs(float(kdpe.ATE()(tight.density)) - estimate.value) / estimate.se}


def matrix_rates() -> dict[str, float]:
    """Floating-point operations a second in a large matrix product."""
    with jax.enable_x64(True):
        square = jax.jit(lambda m: m @ m)
        matrices = {kind: jax.numpy.ones((2048, 2048), kind) for kind in ("float32", "float64")}
        return {
            kind: 2 * 2048**3 / warm(lambda m=m: square(m), 5)[1] for kind, m in matrices.items()
        }


def limit(n: int, steps: int, rates: dict[str, float], rank: int = 128) -> float:
    """Seconds for the flows' matrix products alone, at the measured rates."""
    features = 2 * n * 2 * rank * (10 + rank)
    # A step has two Gram matrices and about eight products with a vector. Each of the two flows
    # has three more Gram matrices, for its standard errors.
    flows = steps * (4 * n * rank**2 + 16 * n * rank) + 2 * 6 * n * rank**2
    return features / rates["float64"] + flows / rates["float32"]


def study(method: str, replicates: int) -> dict[str, float]:
    dgp = kdpe.dgps.DGP1()
    if method == "ours":
        options = {"methods": [kdpe.baselines.ULFS()], "learner": kdpe.learners.SplineRidge()}
        options |= {
            "n": 300,
            "replicates": replicates,
            "estimands": [kdpe.ATE()],
            "progress": False,
        }
        result, seconds = timed(lambda: kdpe.simulate(dgp, **options))
        values = result.estimates["value"].to_numpy()
        again = timed(lambda: kdpe.simulate(dgp, **options, seed=1))[1]
    else:
        learner = {
            "splines": make_pipeline(SplineTransformer(10), LogisticRegression()),
            "boosting": HistGradientBoostingClassifier(max_iter=40, max_leaf_nodes=4),
        }[method]
        tables = [dgp.table(300, replicate=k) for k in range(replicates)]
        importlib.import_module("doubleml")
        np.random.seed(0)
        # On tables this small the peer is fastest with one thread.
        with threadpool_limits(1):
            values, seconds = timed(lambda: [doubleml(t, learner, learner).coef[0] for t in tables])
        again = seconds
    squares = (np.array(values) - dgp.truth(kdpe.ATE())) ** 2
    rmse = np.sqrt(squares.mean())
    return {
        "seconds": seconds,
        "once compiled": again,
        "rmse": rmse,
        "rmse_mcse": squares.std() / (2 * rmse * replicates**0.5),
    }


def command(file: str) -> dict[str, float]:
    sys.argv = ["kdpe", "fit", file, "--treatment", "qsmk", "--outcome", "wt82_71"]
    sys.argv += ["--covariates", ",".join(NHEFS)]
    with compile_clock() as seconds, contextlib.suppress(SystemExit):
        start = time.perf_counter()
        console()
    return {"compile": seconds["compile"], "seconds": time.perf_counter() - start}


def apart(function: Any, *given: Any, cache: str | None = None) -> dict[str, float]:
    line = [
        sys.executable,
        "-m",
        __spec__.name,
        "--measure",
        json.dumps([function.__name__, *given]),
    ]
    done = subprocess.run(line, stdout=subprocess.PIPE, check=True, env=cache and cache_in(cache))
    return json.loads(done.stdout.splitlines()[-1])


def large_fits(sizes: list[int], continuous: bool) -> pd.DataFrame:
    rates, rows = matrix_rates(), []
    for n in sizes:
        theirs = apart(peer, n, continuous)
        rows.append({"n": n, "what": "DoubleML", **theirs})
        for learners in (False, True)[: 2 if n == sizes[0] else 1]:
            own = apart(ours, n, continuous, learners)
            own["/ DoubleML"] = own["seconds"] / theirs["seconds"]
            if not learners:
                own["/ machine's limit"] = own["seconds"] / limit(n, int(own["steps"]), rates)
            rows.append({"n": n, "what": "whole fit" if learners else "flows and SE", **own})
    print("\nMatrix products, GFLOP/s:", {kind: round(rate / 1e9) for kind, rate in rates.items()})
    return pd.DataFrame(rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    a = parser.parse_args()
    if a.measure:
        with warnings.catch_warnings(action="ignore"):
            result = globals()[a.measure[0]](*a.measure[1:])
        unit = 1e9 if sys.platform == "darwin" else 1e6
        print(
            json.dumps(
                result
                | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024 / unit}
            )
        )
        return
    for kind in ("binary", "continuous"):
        if kind in a.parts:
            table = large_fits(a.rows, kind == "continuous")
            report(f"Large fits, {kind} outcome", table, a.out / f"scale-{kind}.csv")
            flows = table[table["what"] == "flows and SE"][["seconds", "peak GB"]]
            print(
                "Growth from the fewest rows to the most:",
                (flows.iloc[-1] / flows.iloc[0]).round(1).to_dict(),
            )
    if "shortcuts" in a.parts:
        cases = list(itertools.product(a.rows[:1], (False, True), (0.9, 0.3)))
        cases += itertools.product(a.rows[1:], [False], [0.3])
        table = pd.DataFrame(
            {"n": n, "continuous": continuous, "fitted": fitted}
            | apart(shortcuts, n, continuous, fitted)
            for n, continuous, fitted in cases
        )
        report("Standard errors from a tight solve", table, a.out / "scale-shortcuts.csv")
    if "study" in a.parts:
        table = pd.DataFrame(
            [{"method": m, **apart(study, m, a.replicates)} for m in ("ours", *a.peers)]
        )
        table["/ ours"] = table["seconds"] / table["seconds"][0]
        table["/ ours once compiled"] = table["seconds"] / table["once compiled"][0]
        report("A study of DGP1, against DoubleML", table, a.out / "scale-study.csv")
    if "cache" in a.parts:
        import causaldata

        with tempfile.TemporaryDirectory() as folder:
            file = str(Path(folder) / "nhefs.csv")
            causaldata.nhefs_complete.load_pandas().data.to_csv(file, index=False)
            table = pd.DataFrame([{"run": k, **apart(command, file, cache=folder)} for k in (1, 2)])
        table["compile / first"] = table["compile"] / table["compile"][0]
        report("kdpe fit of NHEFS in two processes", table, a.out / "scale-cache.csv")


if __name__ == "__main__":
    main()
