"""Which held-out loss serves, when one covariate among ten confounds; and their gradients.

Y = A + 1.5 cos(2 x1) + noise and P(A = 1) = expit(1.5 cos(2 x1)), with n = 500. The initial fit
is linear, so it is the flow that has to find x1.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
from jax.scipy.special import expit, ndtri
from sklearn.linear_model import LinearRegression

import kdpe_jax as kdpe
from kdpe_jax import flow, inference
from kdpe_jax.estimation._estimate import wald_interval
from kdpe_jax.inference._tune import _value, value_and_gradient
from kdpe_jax.simulation.studies import summarise

from ._common import arguments, report, timed

DGP = kdpe.dgps.DGP(
    covariates=ndtri,
    propensity=lambda x: expit(1.5 * jnp.cos(2 * x[0])),
    outcome_mean=lambda x, a: a + 1.5 * jnp.cos(2 * x[0]),
    dimension=10,
    noise=1.0,
)
LOSSES = {"likelihood": inference.HeldOutLikelihood, "Riesz": inference.HeldOutRiesz}


def gradient_error(loss: object, at: jax.Array) -> float:
    """Against central differences along the gradient's own direction, relative to its size."""
    gradient = value_and_gradient(loss, at)[1]
    size = jnp.linalg.norm(gradient)
    step = 1e-5 * gradient / size
    return float(abs((_value(loss, at + step) - _value(loss, at - step)) / 2e-5 / size - 1))


def replicate(index: int) -> list[dict]:
    table = DGP.table(500, replicate=index)
    rows = []
    x = table.iloc[:, :10].to_numpy()
    a = table["a"].to_numpy()
    y = table["y"].to_numpy()
    line = LinearRegression().fit(np.column_stack([x, a]), y)
    mean = np.column_stack([line.predict(np.column_stack([x, 0 * a + arm])) for arm in (0, 1)])
    with jax.enable_x64(True):
        sample = flow.Sample(x, a, y)
        half = np.full_like(mean, 0.5)
        initial = flow.initial_density(sample, propensity=half, outcome_mean=mean, nodes=16)
        for name in ("untuned", *LOSSES):
            widths = np.full(10, 1.4)
            row = {"loss": name}
            if name in LOSSES:
                loss = LOSSES[name](initial, sample)
                tuning, seconds = timed(
                    lambda f=loss, w=widths: inference.tune(f, w, progress=False)
                )
                row |= {"seconds": seconds, "gradient": gradient_error(loss, jnp.log(widths))}
                widths = np.asarray(tuning.bandwidth)
            kernel = inference.default_kernel(sample, widths)
            debiased = inference.debias(initial, sample, kernel=kernel)
            read = inference.influence(debiased, kdpe.ATE())
            value = float(read.value[0])
            se = float(read.se[0])
            low, high = wald_interval(value, se, False)
            row |= {"value": value, "se": se, "low": low, "high": high}
            row |= {
                "converged": bool(debiased.converged),
                "found": widths[0] < widths[1:].min() / 2,
            }
            rows.append(row)
    return rows


def run(replicates: int, out: Path) -> pd.DataFrame:
    cached = joblib.Memory(out / "tuning", verbose=0).cache(replicate)
    results = joblib.Parallel(-1, verbose=1)(joblib.delayed(cached)(k) for k in range(replicates))
    lines = []
    for name, own in pd.DataFrame(sum(results, [])).groupby("loss", sort=False):
        line = {"loss": name, "runs": len(own), "found x1": own["found"].sum()}
        summary = summarise(own, 1.0)
        line |= {
            key: summary[key] for key in ("converged", "bias", "rmse", "rmse_mcse", "coverage")
        }
        lines.append(
            line
            | {"seconds": own["seconds"].median(), "worst gradient error": own["gradient"].max()}
        )
    return pd.DataFrame(lines)


if __name__ == "__main__":
    # Under its own name, the module can be imported by the worker processes.
    from . import tuning

    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=12)
    options = parser.parse_args()
    report(
        "One relevant covariate in ten",
        tuning.run(options.replicates, options.out),
        options.out / "tuning.csv",
    )
