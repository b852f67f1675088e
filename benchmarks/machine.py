"""What the machine allows: the flow's share of its rates, and each design's time compiling."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import kdpe_jax as kdpe
from kdpe_jax.estimation import computing
from kdpe_jax.flow import RegressionFlow, compiled

from ._common import apart, arguments, report, spent, timed, warm
from .scale import ROLES, large_table

_SIDE = 4096
_ROWS = 1_000_000


def rates() -> pd.DataFrame:
    """The two passes of a large table's flow, beside the plainest work of each kind.

    That is a product of square matrices, and one of a matrix and a vector, which only reads memory.
    For each, the faster of NumPy and JAX stands for the machine. All is in single precision.
    """
    table, given = large_table(_ROWS, continuous=True, fitted=0.3)
    ended = kdpe.fit(table, **ROLES, **given)._repeats[0].flows.fits["outcome"]

    def fastest(*arrays: np.ndarray) -> float:
        by_jax = functools.partial(jax.jit(jax.numpy.matmul), *jax.device_put(arrays))
        return min(warm(job, 5)[1] for job in (functools.partial(np.matmul, *arrays), by_jax))

    square = np.ones((_SIDE, _SIDE), np.float32)
    tall = np.ones((_ROWS, 128), np.float32)
    products = 2 * _SIDE**3 / fastest(square, square)
    memory = tall.nbytes / fastest(tall, tall[0])
    with computing():
        flow = eqx.filter_jit(RegressionFlow)(ended.regression)

        def seconds(method: Callable[..., Any]) -> float:
            return warm(functools.partial(compiled(method), flow, flow.origin()), 5)[1]

        # C and I are a product each. The scores read the features once to tilt, and once to sum.
        for_matrices = 2 * 2 * _ROWS * flow.rank**2 / seconds(RegressionFlow.moments)
        for_scores = 2 * 4 * _ROWS * flow.rank / seconds(RegressionFlow.mean_features)
    rows = [
        ("C and I, in GFLOP a second", for_matrices / 1e9, products / 1e9),
        ("the scores, in GB a second", for_scores / 1e9, memory / 1e9),
    ]
    found = pd.DataFrame(rows, columns=["pass", "ours", "the machine's"])
    return found.assign(share=found["ours"] / found["the machine's"])


def _effect(law: Any) -> Any:
    outcome = law.regress("y", on=["a", "x1"])
    return law.mean(outcome.at(a=1) - outcome.at(a=0))


# Each entry point's process, and its arguments if they are not that process's roles.
_POINT = {"treatment": "a", "outcome": "y"}
DESIGNS: dict[str, tuple[str, dict[str, Any] | None]] = {
    "fit": ("KangSchafer", _POINT),
    "fit_survival": ("InformativeCensoring", {"treatment": "a", "time": "time", "event": "event"}),
    "fit_longitudinal": ("Feedback", None),
    "fit_dose": ("DoseResponse", None),
    "fit_mediation": ("Mediated", None),
    "fit_instrument": ("Encouragement", None),
    "fit_did": ("StaggeredAdoption", None),
    "fit_linear": ("KangSchafer", _POINT),
    "fit_parameter": ("KangSchafer", {"parameter": _effect}),
}


def first_fit(entry: str, rows: int) -> dict[str, float]:
    """A default fit and its summary, twice. The first also traces and compiles."""
    name, roles = DESIGNS[entry]
    process = getattr(kdpe.dgps, name)()
    table = process.table(rows)
    fit = functools.partial(getattr(kdpe, entry), table, **(roles or process.roles), progress=False)
    jax.clear_caches()  # Drawing the table compiled some programs too.
    first, cpu = spent(lambda: str(fit()))
    second = timed(lambda: str(fit()))[1]
    return {"first": first, "its CPU": cpu, "second": second, "compiling": first - second}


def main() -> None:
    parser = arguments(__doc__)
    parts = ["rates", "compiling"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rows", type=int, nargs="+", default=[2000, 5000], help="for compiling")
    a = parser.parse_args()
    if "rates" in a.parts:
        report("The flow beside the machine", rates(), a.out / "rates.csv")
    if "compiling" in a.parts:
        jobs = [(entry, rows) for rows in a.rows for entry in DESIGNS]
        found = [
            {"entry": entry, "rows": rows} | apart(first_fit, entry, rows) for entry, rows in jobs
        ]
        report(
            "Seconds of a first fit",
            pd.DataFrame(found).drop(columns="peak GB"),
            a.out / "compiling.csv",
        )


if __name__ == "__main__":
    main()
