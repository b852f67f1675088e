"""From `simulate`'s arguments to a plan for each sample size of one process."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._defaults import Defaults
from ..estimation import check_bandwidth
from ..flow import Sample
from ..inference import Estimand, label, require_estimand
from ._chunk import Plan
from ._program import Program
from ._replicate import Setup
from .kinds import DID, LINEAR, LONGITUDINAL, PARAMETER, POINT, SURVIVAL, Kind
from .learners import AbstractLearner, AbstractTaskLearner, ScikitLearn
from .methods import (
    AIPW,
    IPW,
    SDR,
    TMLE,
    TWFE,
    ULFS,
    AbstractMethod,
    CallawaySantAnna,
    Function,
    PlugIn,
    Unadjusted,
)
from .processes import Pilot, draw_replicates

# Compiling a program takes about as long as running so many rows through it. So a sample size runs
# in the program of a larger one if that adds no more, over all of its replicates.
_ROWS_A_COMPILATION = 1_000_000

Method = AbstractMethod | Function


class Request(NamedTuple):
    """The arguments of `simulate` that all of a grid shares. `most` run in one chunk."""

    seed: int
    replicates: int
    learner: AbstractLearner | ScikitLearn
    is_mixed: bool
    chunk: int | None
    most: int


def read_methods(given: Any, kind: Kind) -> dict[str, Method]:
    usual = [ULFS(), PlugIn(), AIPW(), TMLE(), SDR(), IPW(), Unadjusted()]
    usual += [CallawaySantAnna(), TWFE()]
    usual = [method for method in usual if method._serves(kind)]
    methods = _labelled("methods", usual if given is None else given, _method_name)
    for method in methods.values():
        if isinstance(method, AbstractMethod) and not method._serves(kind):
            raise ValueError(
                f"{type(method).__name__} takes no {kind.name} studies. Leave it out of methods. "
                f"Those have {', '.join(type(one).__name__ for one in usual)} and Function."
            )
    return methods


def read_estimands(given: Any) -> dict[str, Estimand] | None:
    return None if given is None else _labelled("estimands", given, _estimand_name)


def _method_name(method: object) -> str:
    if not isinstance(method, Method):
        raise TypeError(
            "methods must hold estimators such as kdpe.baselines.TMLE(), or your own as "
            f'kdpe.baselines.Function("mine", estimator); got {method!r}.'
        )
    return method.name


def _estimand_name(estimand: Any) -> str:
    require_estimand(estimand)
    return label(estimand)


def _labelled(argument: str, items: Any, name: Callable[[Any], str]) -> dict[str, Any]:
    if isinstance(items, Mapping):
        pairs = [(str(key), item) for key, item in items.items() if name(item)]
    else:
        listed = isinstance(items, Iterable) and not isinstance(items, str)
        pairs = [(name(item), item) for item in (items if listed else [items])]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"{argument} needs at least one entry, each with its own label; got "
            f"{[key for key, _ in pairs]}. Pass a mapping from labels to tell them apart."
        )
    return dict(pairs)


def require_suited(request: Request, dgp: Any, methods: dict[str, Method], n: int) -> None:
    """The learner and the precision each have their effect on this process."""
    learner = request.learner
    kind = dgp._kind
    if request.is_mixed and not isinstance(learner, AbstractLearner):
        raise ValueError('precision="mixed" needs a learner in JAX: Network() or SplineRidge().')
    if isinstance(learner, ScikitLearn):
        _require_used(learner, dgp)
    elif kind in (LINEAR, PARAMETER, DID):
        raise ValueError(
            f"A {kind.name} study runs on the host, so it needs the learner ScikitLearn. That can "
            "take outcome_learner=Network()."
        )
    elif kind is not POINT and not isinstance(learner, AbstractTaskLearner):
        raise ValueError(
            f"{type(learner).__name__} fits only one treatment and its outcome. For the "
            f"{kind.name} design use Network, SplineRidge or ScikitLearn."
        )
    elif kind is SURVIVAL and "entry" in dgp.roles:
        raise ValueError("A study with delayed entry needs the learner ScikitLearn.")
    elif kind is not POINT and not dgp._pilot(n).data.covariates.used:
        raise ValueError(f"{dgp.name} has no baseline covariates, so use the learner ScikitLearn.")
    for method in methods.values():
        if isinstance(method, ULFS) and np.ndim(method.bandwidth) and kind is not POINT:
            check_bandwidth(method.bandwidth, dgp._pilot(n).data, Defaults())


def _require_used(learner: ScikitLearn, dgp: Any) -> None:
    kind = dgp._kind
    censors = kind is SURVIVAL or (kind is LONGITUDINAL and "censored" in dgp.roles)
    if learner.censoring_learner is not None and not censors:
        raise ValueError(f"{dgp.name} has no censoring, so leave out censoring_learner.")
    if learner.instrument_learner is not None and "instrument" not in dgp.roles:
        raise ValueError(f"{dgp.name} has no instrument, so leave out instrument_learner.")
    if learner.memory is not None and kind is not LONGITUDINAL:
        raise ValueError(f"{dgp.name} has no treatments over time, so leave out memory.")


def plans_of(
    dgp: Any,
    defaults: Mapping[int, int],
    methods: dict[str, Method],
    estimands: dict[str, Estimand],
    request: Request,
) -> dict[int, Plan]:
    """`defaults` has those of each sample size. Call it inside `jax.enable_x64`."""
    learner = request.learner
    in_jax = [method for method in methods.values() if isinstance(method, AbstractMethod)]
    compiles = bool(in_jax) and (dgp._kind is POINT or isinstance(learner, AbstractLearner))
    parts = [*in_jax, *([learner] if isinstance(learner, AbstractLearner) else [])]
    # Only under that setting are a sample's rows the first of a larger one's.
    is_nested = jax.config.values.get("jax_threefry_partitionable", True)
    pads = all(part._takes_padding for part in parts) and is_nested
    plans = {}
    larger = None
    for n in sorted(defaults, reverse=True):
        plan = Plan(dgp, n, request.seed, learner, methods, estimands, defaults[n], None, None)
        if compiles:
            pilot = None if dgp._drawer else dgp._pilot(n)
            plan = plan._replace(pilot=pilot)
            if pads and larger is not None and _shares(plan, larger, request.replicates):
                plan = plan._replace(pilot=larger.pilot, program=larger.program)
            else:
                larger = plan = plan._replace(program=_program(plan, in_jax, request))
        plans[n] = plan
    return plans


def _shares(plan: Plan, larger: Plan, replicates: int) -> bool:
    def columns(pilot: Pilot | None) -> Any:
        return pilot and pilot.data.covariates.columns

    is_alike = plan.defaults == larger.defaults and columns(plan.pilot) == columns(larger.pilot)
    return is_alike and replicates * (larger.n - plan.n) <= _ROWS_A_COMPILATION


def _program(plan: Plan, methods: list[AbstractMethod], request: Request) -> Program:
    dgp = plan.dgp
    learner = plan.learner if isinstance(plan.learner, AbstractLearner) else None
    if dgp._kind is POINT:
        first = _first_sample(plan)
        methods = [method._as_of(plan.defaults)._sized_for(first) for method in methods]
    if request.is_mixed:
        methods = [method._in_mixed_precision() for method in methods]
        learner = learner and learner._in_mixed_precision()
    setup = Setup(
        drawer=dgp._drawer,
        shape=dgp._outline(plan.n) if dgp._kind is POINT else dgp._pilot(plan.n),
        rules=dgp._policy_rules,
        learner=learner,
        methods=tuple(methods),
        estimands=tuple(plan.estimands.values()),
        rows=plan.n,
    )
    return Program(setup, width=request.chunk and request.most, most=request.most)


def _first_sample(plan: Plan) -> Sample:
    if plan.pilot is None:
        batch = draw_replicates(plan.dgp._drawer, plan.n, np.asarray(plan.seed), np.zeros(1, int))
        return jax.tree.map(lambda part: jax.device_put(np.asarray(part)[0]), batch)
    data = plan.pilot.data
    parts = data.covariates.matrix(), data.treatment, data.outcome
    return Sample(*(part[: plan.n] for part in parts))
