"""The default solver against diffrax's, and batched flows against a dense NumPy loop."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import kdpe_jax as kdpe
from kdpe_jax import flow, inference
from kdpe_jax.simulation.processes import draw_replicates

from ._common import arguments, report, timed, warm


def _initial(sample: flow.Sample) -> flow.Density:
    mean, probability = kdpe.learners.SplineRidge()(sample, 2)
    return flow.initial_density(sample, propensity=probability, outcome_mean=mean)


def solvers() -> pd.DataFrame:
    """Kang-Schafer, n = 1,000, rank 64 an arm. Errors are against Kvaerno5 at 1e-8."""
    sample = kdpe.dgps.KangSchafer().draw(jax.random.key(0), 1000)
    initial = jax.jit(_initial)(sample)
    problem = flow.ConditionalFlow(initial, sample, inference.default_kernel(sample), rank=64)
    se = inference.influence(inference.debias(initial, sample, rank=64), kdpe.ATE()).se[0]
    tight = flow.solve(problem, solver=diffrax.Kvaerno5(), tolerance=1e-8, max_steps=4096)
    rows = []
    for name, solver, tolerance, most in (
        ("default", None, None, 256),
        ("Rosenbrock", None, 1e-2, 256),
        ("Kvaerno5", diffrax.Kvaerno5(), 1e-2, 256),
        ("Kvaerno5", diffrax.Kvaerno5(), 1e-5, 256),
        ("Tsit5", diffrax.Tsit5(), 1e-2, 50_000),
        ("Tsit5", diffrax.Tsit5(), 1e-5, 50_000),
    ):
        options = {"solver": solver, "tolerance": tolerance, "max_steps": most}
        repeats = 1 if name == "Tsit5" else 9
        end, seconds, compiling = warm(lambda o=options: flow.solve(problem, **o), repeats)
        error = abs(kdpe.ATE()(end.density) - kdpe.ATE()(tight.density)) / se
        rows.append(
            {"solver": name, "tolerance": tolerance, "converged": bool(end.converged)}
            | {"steps": int(end.steps), "error / SE": float(error)}
            | {"seconds": seconds, "compile": compiling}
        )
    table = pd.DataFrame(rows)
    return table.assign(ratio=table["seconds"] / table["seconds"][0])


def dense_loop(x: np.ndarray, a: np.ndarray, y: np.ndarray, masses: np.ndarray) -> float:
    """100 steps of the paper's Algorithm 1, with the Gram matrix of the 4 n atoms made once."""
    n = len(x)
    atoms = np.column_stack([np.repeat(x, 4), np.tile([0, 0, 1, 1], n), np.tile([0, 1], 2 * n)])
    gram = np.exp(-cdist(atoms, atoms, "sqeuclidean"))
    p = masses.ravel()
    own = 4 * np.arange(n) + 2 * a + y.astype(int)
    columns = gram[:, own]
    for _ in range(100):
        embedding = gram @ p
        centred = columns - np.outer(embedding, embedding[own] / (p @ embedding))
        p = (p * np.exp(0.01 * centred @ centred[own].mean(axis=1))).reshape(n, 4)
        p = (p / p.sum(axis=1, keepdims=True) / n).ravel()
    q = p.reshape(n, 2, 2)
    return float(np.diff(q[..., 1] / q.sum(axis=2)).mean())


def batch(replicates: int) -> pd.DataFrame:
    """DGP1, n = 300, given the initial fits."""
    samples = draw_replicates(kdpe.dgps.DGP1().draw, 300, np.asarray(0), np.arange(replicates))
    initials = jax.jit(jax.vmap(_initial))(samples)
    pilot = jax.tree.map(lambda leaf: leaf[0], samples)

    @eqx.filter_jit
    def run(method: Any) -> Any:
        return jax.vmap(lambda *own: method(*own, [kdpe.ATE()]))(initials, samples).value[:, 0]

    default = kdpe.baselines.ULFS()._sized_for(pilot)
    _, seconds, compiling = warm(lambda: run(default))
    x, a, y, masses = jax.device_get(
        (samples.covariates, samples.treatment, samples.outcome, initials.masses)
    )
    dense, looped = timed(lambda: [dense_loop(*own) for own in zip(x, a, y, masses, strict=True)])
    paper = run(kdpe.baselines.PaperULFS(stop=flow.ScoreBelow(0.0), bound=0.0))
    row = {"replicates": replicates, "default flow and SE": seconds, "compile": compiling}
    row |= {"dense loop": looped, "ratio": looped / seconds}
    return pd.DataFrame([row | {"PaperULFS - dense": float(np.abs(paper - np.array(dense)).max())}])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    a = parser.parse_args()
    with jax.enable_x64(True):
        report("One flow", solvers(), a.out / "solvers.csv")
        report("Many flows (seconds)", batch(a.replicates), a.out / "batch.csv")


if __name__ == "__main__":
    main()
