"""On a machine with a GPU: do its studies agree with the CPU's, and how much faster are they?

Install JAX for your device first. Each design's study runs on the default device and then on the
CPU, each in a new process. The exit status is 1 if any answer differs by more than it should.
"""

import os
import sys

import jax
import numpy as np
import pandas as pd

import kdpe_jax as kdpe

from ._common import apart, arguments, report, timed

PROCESSES = "DGP1", "InformativeCensoring", "Feedback", "DoseResponse", "Mediated", "Encouragement"
# In standard errors. The network is trained in single precision, whose rounding differs by device.
_ALLOWED = {"SplineRidge": 0.02, "Network": 0.25}


def _study(name: str, learner: str, n: int, replicates: int, precision: str) -> dict:
    options = {"n": n, "replicates": replicates, "precision": precision, "progress": False}
    options |= {"methods": [kdpe.baselines.ULFS()], "learner": getattr(kdpe.learners, learner)()}
    process = getattr(kdpe.dgps, name)()
    _, cold = timed(lambda: kdpe.simulate(process, **options))
    study, seconds = timed(lambda: kdpe.simulate(process, **options))
    found = {column: study.estimates[column].tolist() for column in ("value", "se", "converged")}
    return found | {"cold": cold, "seconds": seconds, "device": jax.devices()[0].device_kind}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--dgp", nargs="+", choices=PROCESSES, default=PROCESSES)
    parser.add_argument("--learner", choices=list(_ALLOWED), default="SplineRidge")
    parser.add_argument("--precision", choices=["double", "mixed"], default="double")
    parser.add_argument("--n", type=int, default=500)
    parser.add_argument("--replicates", type=int, default=1000)
    a = parser.parse_args()
    given = a.learner, a.n, a.replicates
    on_device = {name: apart(_study, name, *given, a.precision) for name in a.dgp}
    os.environ["JAX_PLATFORMS"] = "cpu"
    rows = []
    for name, own in on_device.items():
        cpu = apart(_study, name, *given, "double")
        value, se, usual, scale = (np.array(one[k]) for one in (own, cpu) for k in ("value", "se"))
        gap = np.nanmax(np.abs([value - usual, se - scale]) / scale)
        fails_alike = own["converged"] == cpu["converged"]
        rows.append(
            {
                "process": name,
                "device": own["device"],
                "largest gap in SEs": gap,
                "agrees": bool(gap <= _ALLOWED[a.learner] and fails_alike),
                "speed-up, compiled": cpu["seconds"] / own["seconds"],
                "speed-up, cold": cpu["cold"] / own["cold"],
            }
        )
    table = pd.DataFrame(rows)
    report("The default device against the CPU", table, a.out / "device_check.csv")
    if (table["device"] == "cpu").all():
        print("JAX found no accelerator, so this compared the CPU with itself.")
    sys.exit(0 if table["agrees"].all() else 1)


if __name__ == "__main__":
    main()
