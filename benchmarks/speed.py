"""Whole jobs against DoubleML with a small LightGBM: first fits, everyday tables, and large ones.

The tools take turns, each in a new process, and a ratio is the median over the rounds. Every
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

import kdpe_jax as kdpe

from . import _first, problems
from ._common import apart, arguments, report, spent, timed, uncached
from .scale import ROLES, large_table
from .studies import NHEFS, PENSION

_TOOLS = "default", "quick", "peer"
# A job's name, the tool, and its seconds by the clock and of CPU.
Timings = Iterator[tuple[str, str, float, float]]


def write_tables(data: Path, folder: Path) -> dict[str, str]:
    nhefs = pd.read_csv(data / "nhefs.csv").dropna(subset="wt82_71")
    nhefs = nhefs[NHEFS].assign(a=nhefs["qsmk"], y=nhefs["wt82_71"])
    pension = pd.read_csv(data / "sipp1991_401k.csv")
    # The file has no weights of its own.
    weights = np.random.default_rng(0).lognormal(0, 0.5, len(pension))
    tables = {
        "NHEFS": nhefs,
        "2,000 rows": large_table(2000, continuous=True)[0],
        "ACIC": problems.replicate("acic2016-first", 0, data).table,
        "401(k)": pension[PENSION].assign(a=pension["e401"], y=pension["net_tfa"], w=weights),
    }
    files = {name: str(folder / f"{k}.csv") for k, name in enumerate(tables)}
    for name, table in tables.items():
        table.to_csv(files[name], index=False)
    return files


def new_process(tool: str, files: list[str], cache: str = "") -> np.ndarray:
    """Each table's seconds, by the clock and of CPU. The first counts from before Python starts."""
    line = [sys.executable, "-m", _first.__name__, tool, cache, *files]
    start = time.time()
    done = subprocess.run(line, stdout=subprocess.PIPE, check=True, env=uncached())
    return np.diff([[start, 0], *json.loads(done.stdout.splitlines()[-1])], axis=0)


def first(files: dict[str, str]) -> Timings:
    for tool in _TOOLS:
        with tempfile.TemporaryDirectory() as cache:
            for job in ("new process", "new process, with the disk cache"):
                yield job, tool, *new_process(tool, [files["NHEFS"]], cache)[0]


def everyday(files: dict[str, str]) -> Timings:
    names = [name for name in files if name != "NHEFS"]
    for tool in _TOOLS:
        seconds = new_process(tool, [files[name] for name in names] * 2)
        for name, (clock, cpu) in zip(names, seconds[len(names) :], strict=True):
            yield f"warm fit, {name}", tool, clock, cpu


def _warm(tool: str, rows: int, is_given: bool) -> dict[str, float]:
    """If predictions are given they are poor ones, and our job is the flows and the ATE's error."""
    table, given = large_table(rows, continuous=True, fitted=0.3)

    def run() -> object:
        if is_given:
            return kdpe.fit(table, **ROLES, **given, effort=tool).estimate(kdpe.ATE())
        return _first.report(tool, table)

    if tool == "peer":
        _first.report(tool, table[:200])
    else:
        run()
    return dict(zip(("clock", "CPU"), spent(run), strict=True))


def _large(rows: int) -> Timings:
    for tool in _TOOLS:
        whole = apart(_warm, tool, rows, False)
        flows = whole if tool == "peer" else apart(_warm, tool, rows, True)
        for job, found in (("warm fit", whole), ("flows from a poor start", flows)):
            yield f"{job}, {rows:,} rows", tool, found["clock"], found["CPU"]


PARTS: dict[str, Callable[[dict[str, str]], Timings]] = {
    "first": first,
    "everyday": everyday,
    "large": lambda _: _large(100_000),
    "million": lambda _: _large(1_000_000),
}


def _ratios(timings: pd.DataFrame) -> pd.DataFrame:
    """The peer's median seconds, and each effort's median share of them."""
    seconds = timings.set_index(["tool", "job", "round"])
    peer = seconds.loc["peer"]
    columns = {"peer's seconds": peer} | {tool: seconds.loc[tool] / peer for tool in _TOOLS[:2]}
    table = pd.concat(columns, axis=1).groupby("job", sort=False).median()
    return table.set_axis([", ".join(names) for names in table], axis=1).reset_index()


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS)[:3])
    parser.add_argument("--rounds", type=int, default=3, help="a million rows get one")
    parser.add_argument("--again", action="store_true", help="discard the kept timings")
    a = parser.parse_args()
    (kept := a.out / "speed").mkdir(parents=True, exist_ok=True)
    tables = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        files = write_tables(a.data, Path(folder))
        for part in a.parts:
            for turn in range(1 if part == "million" else a.rounds):
                path = kept / f"{part}-{turn}.csv"
                if a.again or not path.exists():
                    found = pd.DataFrame(
                        PARTS[part](files), columns=["job", "tool", "clock", "CPU"]
                    )
                    found.assign(round=turn).to_csv(path, index=False)
                tables.append(pd.read_csv(path))
    report("Our share of DoubleML's time", _ratios(pd.concat(tables)), a.out / "speed.csv")
    for flag in ("--help", "--no-such-flag"):
        line = [sys.executable, "-m", "kdpe_jax", flag]
        print(
            f"kdpe {flag}: {timed(lambda c=line: subprocess.run(c, capture_output=True))[1]:.2f} s"
        )


if __name__ == "__main__":
    main()
