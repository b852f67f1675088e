"""Whole jobs against the same with DoubleML: first fits, everyday tables, and large ones.

The two tools take turns, each in a new process, and a ratio is the median over the rounds. Every
timing is kept in the output folder, so a run that is stopped resumes. Pass --again to start afresh.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from . import _first, problems
from ._common import apart, arguments, report, timed, uncached
from .scale import given_predictions, large_table
from .studies import NHEFS, PENSION

# Each job's name, our seconds and DoubleML's.
Timings = Iterator[tuple[str, float, float]]


def write_tables(data: Path, folder: Path) -> dict[str, str]:
    nhefs = pd.read_csv(data / "nhefs.csv").dropna(subset="wt82_71")
    nhefs = nhefs[NHEFS].assign(a=nhefs["qsmk"], y=nhefs["wt82_71"])
    pension = pd.read_csv(data / "sipp1991_401k.csv")
    # The file has no weights of its own.
    weights = np.random.default_rng(0).lognormal(0, 0.5, len(pension))
    tables = {
        "nhefs": nhefs,
        "fewer": nhefs.sample(1200, random_state=0),
        "fewest": nhefs.sample(500, random_state=0),
        "acic": problems.replicate("acic2016-first", 0, data).table,
        "pension": pension[PENSION].assign(a=pension["e401"], y=pension["net_tfa"], w=weights),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return {name: str(folder / f"{name}.csv") for name in tables}


def new_process(tool: str, files: list[str], cache: str = "") -> np.ndarray:
    """The seconds to each table's report. The first counts from before Python starts."""
    line = [sys.executable, "-m", _first.__name__, tool, cache, *files]
    start = time.time()
    done = subprocess.run(line, stdout=subprocess.PIPE, check=True, env=uncached())
    return np.diff(json.loads(done.stdout.splitlines()[-1]), prepend=start)


def first(files: dict[str, str]) -> Timings:
    order = [files[name] for name in ("nhefs", "fewer", "fewest")]
    ours = new_process("ours", order)
    theirs = new_process("theirs", order)
    names = "new process, NHEFS", "next table, 1,200 rows", "next table, 500 rows: compiles again"
    yield from zip(names, ours, theirs, strict=True)
    with tempfile.TemporaryDirectory() as cache:
        new_process("ours", order[:1], cache)
        ours, theirs = (new_process(tool, order[:1], cache)[0] for tool in ("ours", "theirs"))
    yield "new process, warm disk cache", ours, theirs


def everyday(files: dict[str, str]) -> Timings:
    order = [files[name] for name in ("acic", "pension")] * 2
    ours = new_process("ours", order)[2:]
    theirs = new_process("theirs", order)[2:]
    yield from zip(("warm fit, ACIC", "warm fit, 401(k) with weights"), ours, theirs, strict=True)


def _whole(tool: str, rows: int, continuous: bool) -> dict[str, float]:
    table = large_table(rows, continuous)[0]
    if tool == "theirs":
        _first.report(tool, table[:200])
        return {"whole": timed(lambda: _first.report(tool, table))[1]}
    flows = given_predictions(rows, continuous)["seconds"]
    if rows > 100_000:
        return {"flows": flows}
    return {"flows": flows, "whole": timed(lambda: _first.report(tool, table))[1]}


def _large(rows: int) -> Timings:
    for kind in ("binary", "continuous"):
        ours, theirs = (
            apart(_whole, who, rows, kind == "continuous") for who in ("ours", "theirs")
        )
        for part, name in (("whole", "whole fit"), ("flows", "flows and SE")):
            if part in ours:
                yield f"{name}, {rows:,} rows, {kind}", ours[part], theirs["whole"]


PARTS: dict[str, Callable[[dict[str, str]], Timings]] = {
    "first": first,
    "everyday": everyday,
    "large": lambda _: _large(100_000),
    "million": lambda _: _large(1_000_000),
}


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3, help="a million rows get one")
    parser.add_argument("--again", action="store_true", help="discard the kept timings")
    a = parser.parse_args()
    (kept := a.out / "timings").mkdir(parents=True, exist_ok=True)
    tables = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        files = write_tables(a.data, Path(folder))
        for part in a.parts:
            for turn in range(1 if part == "million" else a.rounds):
                path = kept / f"{part}-{turn}.csv"
                if a.again or not path.exists():
                    found = pd.DataFrame(PARTS[part](files), columns=["job", "ours", "DoubleML"])
                    found.to_csv(path, index=False)
                tables.append(pd.read_csv(path))
    by_job = pd.concat(tables).eval("ratio = ours / DoubleML").groupby("job", sort=False)
    table = by_job.median().join(by_job["ratio"].agg(["min", "max"])).reset_index()
    report("Seconds, and our share of DoubleML's", table, a.out / "speed.csv")
    for flag in ("--help", "--no-such-flag"):
        line = [sys.executable, "-m", "kdpe_jax", flag]
        print(
            f"kdpe {flag}: {timed(lambda c=line: subprocess.run(c, capture_output=True))[1]:.2f} s"
        )


if __name__ == "__main__":
    main()
