"""One chunk of replicates: its parts in plain Python, and then its compiled program."""

import functools
from typing import Any, NamedTuple

import joblib
import numpy as np

from ..inference import Estimand
from ..tables import NotEstimable
from ._drawn import Arrays, arrays_of, padded
from ._on_host import Part, Work, recorded, run_on_host
from ._program import Program
from .learners import AbstractLearner, ScikitLearn
from .methods import AbstractMethod, Function
from .processes import Outline, Pilot
from .studies import Chunk

_TOO_FEW = "NotEstimable: An arm, a policy or a regression had too few rows."


class Plan(NamedTuple):
    """Everything that a replicate's result depends on, apart from its index.

    Attributes:
        pilot: That of a process which draws on the host, if a program takes its tables.
        program: That of all methods but those in plain Python, if they have one.
    """

    dgp: Any
    n: int
    seed: int
    learner: AbstractLearner | ScikitLearn
    methods: dict[str, AbstractMethod | Function]
    estimands: dict[str, Estimand]
    defaults: int
    pilot: Pilot | None
    program: Program | None


def run_chunk(plan: Plan, indices: np.ndarray, jobs: int) -> Chunk:
    shape = len(indices), len(plan.methods), len(plan.estimands)
    found = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool)
    ends = np.full((*shape, 2), np.nan)
    parts = _host_parts(plan, indices, jobs)
    names = list(plan.methods)
    for k, part in enumerate(parts):
        for name, estimates in part.estimates.items():
            for array, own in zip(found, estimates, strict=True):
                array[k, names.index(name)] = own
            ends[k, names.index(name)] = part.ends.get(name, np.nan)

    given = {} if plan.program is None else _inputs(plan, plan.program, parts)
    if plan.program is not None and given:
        kept = np.array(list(given))
        stacked = {name: np.stack([one[name] for one in given.values()]) for name in given[kept[0]]}
        estimates, is_estimable = plan.program.run(plan.seed, plan.n, indices[kept], stacked, jobs)
        compiled = [
            j for j, name in enumerate(names) if not isinstance(plan.methods[name], Function)
        ]
        for array, own in zip(found, estimates, strict=True):
            array[np.ix_(kept[is_estimable], np.array(compiled))] = own[is_estimable]
        for k in kept[~is_estimable]:
            parts[k].errors.append(_TOO_FEW)

    value, se, converged = found
    texts = ("\n".join(dict.fromkeys(part.errors)) for part in parts)
    errors = {int(index): text for index, text in zip(indices, texts, strict=True) if text}
    return Chunk(
        indices, value, se, converged=converged & np.isfinite(value), errors=errors, ends=ends
    )


def changed_functions(plan: Plan, saved: Chunk) -> list[str]:
    """The estimators in plain Python that no longer give a `saved` chunk's first replicate."""
    functions = {name: one for name, one in plan.methods.items() if isinstance(one, Function)}
    if not functions:
        return []
    alone = plan._replace(methods=functions, pilot=None, program=None)
    again = run_chunk(alone, saved.indices[:1], jobs=1)

    def numbers(chunk: Chunk, place: int) -> np.ndarray:
        return np.column_stack([part[0, place] for part in (chunk.value, chunk.se, chunk.ends)])

    before = {name: numbers(saved, k) for k, name in enumerate(plan.methods)}
    now = {name: numbers(again, k) for k, name in enumerate(functions)}
    return [k for k in now if not np.allclose(now[k], before[k], atol=0, equal_nan=True)]


def _host_parts(plan: Plan, indices: np.ndarray, jobs: int) -> list[Part]:
    dgp = plan.dgp
    is_function = [isinstance(method, Function) for method in plan.methods.values()]
    learns = isinstance(plan.learner, ScikitLearn) and not all(is_function)
    if not (learns or any(is_function) or plan.pilot is not None):
        return [Part({}, {}, []) for _ in indices]
    draw = functools.partial(dgp._table, plan.n, plan.seed)
    work = Work(
        draw=None if dgp._drawer else draw,
        kind=dgp._kind,
        roles=dgp.roles,
        seed=plan.seed,
        learner=plan.learner if learns and isinstance(plan.learner, ScikitLearn) else None,
        reads=plan.pilot is not None,
        methods=plan.methods,
        estimands=plan.estimands,
        defaults=plan.defaults,
    )
    # A process in JAX draws here, where it is compiled already.
    tasks = (
        joblib.delayed(run_on_host)(work, index, draw(index) if dgp._drawer else None)
        for index in indices.tolist()
    )
    parts: Any = joblib.Parallel(jobs)(tasks)
    return parts


def _inputs(plan: Plan, program: Program, parts: list[Part]) -> dict[int, Arrays]:
    """What the program is given for each place in the chunk that has not failed."""
    setup = program.setup
    if setup.drawer is not None and setup.learner is not None:
        return {k: {} for k in range(len(parts))}
    given = {}
    for k, part in enumerate(parts):
        if part.data is None:
            continue
        with recorded(part.errors):
            arrays = {} if plan.pilot is None else arrays_of(part.data, plan.pilot.data)
            if isinstance(setup.shape, Outline):
                arrays = _of_one_treatment(arrays, part, plan.pilot, setup.shape)
            given[k] = padded(arrays, plan.n, setup.rows)
    return given


def _of_one_treatment(arrays: Arrays, part: Part, pilot: Pilot | None, outline: Outline) -> Arrays:
    if part.data is None or len(part.data.levels) < len(outline.levels):
        raise NotEstimable("An arm has no rows.")
    if pilot is not None:
        used = arrays["covariates"][:, pilot.data.covariates.used]
        arrays["covariates"] = used if used.size else np.zeros((len(used), 1))
    if (learned := part.predictions) is not None:
        arrays |= {"mean": learned["outcome"], "propensity": learned["propensity"]}
        if not outline.is_complete:
            arrays["observed"] = learned.arrays.get("observed", np.ones_like(arrays["mean"]))
    return arrays
