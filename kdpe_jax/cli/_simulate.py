"""The command `kdpe simulate`."""

import argparse
from typing import Any

from .. import baselines, dgps, learners
from .._support import atomically
from ..simulation import Study, simulate
from ._arguments import say
from ._flag_values import LEARNERS, METHODS
from ._output import named_levels, print_json
from ._study import require_outputs


def run_simulate(arguments: argparse.Namespace) -> int:
    require_outputs(arguments, "plot", "zipper", "estimates")
    processes = {name: getattr(dgps, name)() for name in arguments.dgp}
    is_grid = len(processes) > 1 or len(arguments.n) > 1
    names = "replicates", "seed", "folder", "precision", "jobs"
    study = simulate(
        processes if is_grid else next(iter(processes.values())),
        n=arguments.n if is_grid else arguments.n[0],
        methods=_methods(arguments),
        learner=getattr(learners, LEARNERS[arguments.learner])(),
        **{name: getattr(arguments, name) for name in names},
    )
    total = arguments.replicates * len(study._cells)
    say(f"{study._count(study.estimates['value'].notna())}/{total} replicates gave estimates.")
    _write(study, arguments)
    pairs = None if arguments.compare is None else study.compare(arguments.compare)
    if arguments.json:
        paired = {} if pairs is None else {"comparisons": pairs.to_dict("records")}
        print_json(_content(study, arguments.dgp[0]) | paired)
        return 0
    print(study)
    if pairs is not None:
        shown = pairs.drop(columns=pairs.filter(regex="^(precision|bias|power)_").columns)
        print(f"\n{shown.to_string(index=False, float_format='{:.4f}'.format)}")
    return 0


def _methods(arguments: argparse.Namespace) -> list[Any] | None:
    names = arguments.methods
    if arguments.compare is not None and arguments.compare not in (names or METHODS):
        raise ValueError(f"--compare {arguments.compare} is not one of the methods.")
    if arguments.tune and "ulfs-kdpe" not in (names or ()):
        raise ValueError("--tune needs ulfs-kdpe in --methods.")
    tuned = {"ulfs-kdpe": {"bandwidth": "tune"}} if arguments.tune else {}
    return names and [getattr(baselines, METHODS[name])(**tuned.get(name, {})) for name in names]


def _content(study: Study, first: str) -> dict[str, Any]:
    levels = study._levels
    summary = []
    for row in study.summary().to_dict("records"):
        pair = levels.get((row.get("dgp", first), row["estimand"]))
        summary.append(row | named_levels(pair))
    errors = {
        ", ".join(map(str, key)) if isinstance(key, tuple) else key: text
        for key, text in study.errors.items()
    }
    return {"summary": summary, "truth": study.truth, "errors": errors}


def _write(study: Study, arguments: argparse.Namespace) -> None:
    if arguments.estimates is not None:
        with atomically(arguments.estimates) as file:
            study.estimates.to_csv(file, index=False)
    figures: dict[Any, Any] = {"measures": arguments.plot, "zipper": arguments.zipper}
    for kind, path in figures.items():
        if path is not None:
            with atomically(path) as file:
                study.plot(kind).savefig(file, format=path.suffix[1:].lower(), dpi=200)
    if arguments.report is not None:
        study.report(arguments.report)
