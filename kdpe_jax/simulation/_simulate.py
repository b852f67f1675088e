"""The entry point for simulation studies."""

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from .._support import (
    COMPILING,
    ConvergenceWarning,
    WarningText,
    announce,
    progress_bar,
    require_count,
    require_unforked,
)
from ..inference import Estimand
from ..nuisance import core_count
from ._chunk import Plan, changed_functions, run_chunk
from ._cluster import run_on_cluster
from ._folder import Folder, cell_path
from ._plans import Method, Request, plans_of, read_estimands, read_methods, require_suited
from ._program import is_on_cpu
from .learners import AbstractLearner, ScikitLearn
from .methods import DEFAULTS, Function
from .processes import AbstractProcess, Truth
from .studies import Cell, Study

# A chunk is saved as it ends. By default it has this many replicates, or four for each core.
_CHUNK = 50
_ACCELERATOR_CHUNK = 4096


class _Job(NamedTuple):
    """One process at one sample size."""

    plan: Plan
    cell: Cell
    folder: Folder | None


def simulate(
    dgp: AbstractProcess | Mapping[str, AbstractProcess],
    *,
    n: int | Iterable[int],
    replicates: int = 500,
    seed: int = 0,
    methods: Iterable[Method] | Mapping[str, Method] | None = None,
    estimands: Iterable[Estimand] | Mapping[str, Estimand] | None = None,
    learner: AbstractLearner | ScikitLearn | None = None,
    precision: Literal["double", "mixed"] = "double",
    chunk: int | None = None,
    jobs: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Run a Monte Carlo study. A replicate's sample depends on `seed` and its index alone.

    Args:
        dgp: A process from `kdpe.dgps`, or a mapping from names to several.
        n: The rows in each replicate (in a panel, its units), or a list of such sizes.
        replicates: How many samples to draw, of each process and size.
        seed: Fixes the samples, the folds and the learners.
        methods: Estimators from `kdpe.baselines`, as a list or a mapping from labels. All but a
            `Function` share one initial fit. Default: the flow, and the design's `compare`.
        estimands: Those of the design that are one number, as a list or a mapping. Default: the
            ATE and, for a binary outcome, the risk and odds ratios; or the design's main effects.
        learner: The initial fit, from `kdpe.learners`. Default: the Super Learner of `kdpe.fit`.
            With one in JAX, a chunk of replicates is one compiled program.
        precision: With "mixed", the learners and the kernel's features are in single precision.
        chunk: How many replicates are vmapped and saved together, shared among the local devices.
            By default an accelerator takes as many as its memory holds, and a CPU one a core.
        jobs: The cores to use, for processes and for threads. Default: all.
        client: A `dask.distributed.Client`, to spread the chunks over a cluster.
        folder: Save each chunk here, and skip the replicates that it already holds.
        progress: Show a progress bar, in a terminal or a notebook.

    Examples:
        >>> quick = {"methods": [baselines.AIPW()], "learner": kdpe.learners.SplineRidge()}
        >>> study = kdpe.simulate(kdpe.dgps.DGP1(), n=100, replicates=4, **quick)
        >>> study.summary()["estimand"].tolist()
        ['ATE', 'RiskRatio', 'OddsRatio']
    """
    require_unforked()
    processes = _processes(dgp)
    sizes = _sizes(n)
    require_count("replicates", replicates, least=1)
    require_count("seed", seed, least=0)
    require_count("chunk", 1 if chunk is None else chunk, least=1)
    require_count("jobs", 1 if jobs is None else jobs, least=1)
    if precision not in ("double", "mixed"):
        raise ValueError(f'precision must be "double" or "mixed"; got {precision!r}.')
    learner = ScikitLearn() if learner is None else learner
    if not isinstance(learner, AbstractLearner | ScikitLearn):
        raise TypeError(
            "learner must come from kdpe.learners. For scikit-learn estimators pass "
            f"ScikitLearn(outcome_learner=..., treatment_learner=...); got {learner!r}."
        )
    cores = core_count(jobs)
    is_accelerated = isinstance(learner, AbstractLearner) and not is_on_cpu()
    most = chunk or (_ACCELERATOR_CHUNK if is_accelerated else max(_CHUNK, 4 * cores))
    request = Request(
        seed=int(seed),
        replicates=int(replicates),
        learner=learner,
        is_mixed=precision == "mixed",
        chunk=chunk,
        most=int(min(most, replicates)),
    )
    is_grid = isinstance(dgp, Mapping) or not isinstance(n, numbers.Integral)
    # An iterator would be spent on the first process.
    methods = list(methods) if isinstance(methods, Iterator) else methods
    labelled = read_estimands(estimands)
    with jax.enable_x64(True):
        checked = {
            k: _checked(one, methods, labelled, sizes, request) for k, one in processes.items()
        }
        work = [
            job
            for name, process in processes.items()
            for job in _jobs(name, process, *checked[name], sizes, request, folder, is_grid)
        ]
    _run(work, request, cores, client, progress)

    study = Study([job.cell for job in work], replicates=int(replicates), seed=int(seed))
    if trouble := study._trouble():
        announce([WarningText(" ".join(trouble), ConvergenceWarning)])
    announce(study._oddities())
    return study


def _processes(dgp: Any) -> dict[str, Any]:
    named = dict(dgp) if isinstance(dgp, Mapping) else {getattr(dgp, "name", ""): dgp}
    if not named or not all(isinstance(one, AbstractProcess) for one in named.values()):
        raise TypeError(
            "dgp must be a process such as kdpe.dgps.DGP1(), with brackets, or a mapping from "
            f"names to processes. For your own generator use kdpe.dgps.Function; got {dgp!r}."
        )
    if len({str(name) for name in named}) < len(named):
        raise ValueError(f"Each process needs a name of its own; got {list(named)}.")
    return {str(name): process for name, process in named.items()}


def _sizes(n: Any) -> list[int]:
    sizes = list(n) if isinstance(n, Iterable) and not isinstance(n, str) else [n]
    for size in sizes or [None]:
        require_count("n", size, least=10)
    return sorted({int(size) for size in sizes})


def _checked(
    process: Any,
    given: Any,
    estimands: dict[str, Estimand] | None,
    sizes: list[int],
    request: Request,
) -> tuple[dict[str, Method], Truth]:
    methods = read_methods(given, process._kind)
    require_suited(request, process, methods, sizes[-1])
    truth = process._truth(estimands)
    for method in methods.values():
        if isinstance(method, Function):
            method._places(truth.estimands)
    if not all(isinstance(method, Function) for method in methods.values()):
        truth = process._as_read(truth, sizes[-1])
    return methods, truth


def _jobs(
    name: str,
    process: Any,
    methods: dict[str, Method],
    truth: Truth,
    sizes: list[int],
    request: Request,
    path: str | os.PathLike[str] | None,
    is_grid: bool,
) -> Iterator[_Job]:
    settings = {
        "dgp": process.name,
        "parameter": process.roles.get("parameter"),
        "seed": request.seed,
        "arms": len(truth.levels),
        "learner": request.learner,
        "methods": methods,
        "estimands": truth.estimands,
        "precision": "mixed" if request.is_mixed else None,
    }
    folders = {}
    if path is not None:
        for n in sizes:
            probe = np.append(process._probe(n, request.seed), list(truth.values.values()))
            own = cell_path(path, name, n) if is_grid else path
            folders[n] = Folder(own, settings | {"n": n}, probe)
    defaults = {n: folders[n].defaults if folders else DEFAULTS for n in sizes}
    plans = plans_of(process, defaults, methods, truth.estimands, request)
    for n in sizes:
        folder = folders.get(n)
        chunks = [] if folder is None else folder.load()
        cell = Cell(name, n, process._kind.name, request.learner, methods, truth, chunks, notes=[])
        if folder is not None:
            is_extended = bool(len(cell.left(request.replicates)))
            cell.notes.extend(folder.notes(methods, request.learner, is_extended))
        for changed in changed_functions(plans[n], chunks[0]) if chunks else ():
            text = (
                f"{changed!r} no longer gives the numbers that the folder holds, which were kept. "
                "If it was edited, give a new folder. If it draws random numbers, seed them."
            )
            cell.notes.append(text)
            announce([text])
        yield _Job(plans[n], cell, folder)


def _run(work: list[_Job], request: Request, cores: int, client: Any, progress: bool) -> None:
    """Each chunk is added to its cell, and saved."""
    batches = []
    for place, job in enumerate(work):
        left = job.cell.left(request.replicates)
        batches += [(place, left[k : k + request.most]) for k in range(0, len(left), request.most)]
    plans = [job.plan for job in work]
    if client is None:
        results = ((place, run_chunk(plans[place], indices, cores)) for place, indices in batches)
    else:
        results = run_on_cluster(client, plans, batches)
    total = request.replicates * len(work)
    done = total - sum(len(indices) for _, indices in batches)
    title = work[0].cell.name if len(work) == 1 else "Study"
    with progress_bar(title, total, progress, initial=done, postfix=COMPILING) as bar:
        for place, chunk in results:
            if (folder := work[place].folder) is not None:
                folder.save(chunk)
            work[place].cell.chunks.append(chunk)
            bar.update(len(chunk.indices))
