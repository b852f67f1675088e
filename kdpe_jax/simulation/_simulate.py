"""The entry point for simulation studies."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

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
from ..designs.longitudinal import not_of_policies
from ..inference import (
    ATE,
    ArmMean,
    Estimand,
    OddsRatio,
    RiskDifference,
    RiskRatio,
    RMSTDifference,
    label,
    mismatch,
    require_estimand,
)
from ._chunk import Plan, chunk_size, run_chunk
from ._cluster import run_on_cluster
from ._dgp import DGP, require_defined, true_density
from ._folder import Folder
from ._longitudinal_dgp import LongitudinalDGP
from ._method import DEFAULTS, AbstractMethod
from ._native import AbstractLearner
from ._process import draw_replicates
from ._scikit import ScikitLearn
from ._study import Study
from ._survival_dgp import SurvivalDGP, true_curves
from ._targeted import AIPW, TMLE, PlugIn
from ._ulfs import ULFS
from ._weighted import IPW, SDR, Unadjusted

Process = DGP | SurvivalDGP | LongitudinalDGP


def simulate(
    dgp: Process,
    *,
    n: int,
    replicates: int = 500,
    seed: int = 0,
    methods: Iterable[AbstractMethod] | Mapping[str, AbstractMethod] | None = None,
    estimands: Iterable[Estimand] | Mapping[str, Estimand] | None = None,
    learner: AbstractLearner | ScikitLearn | None = None,
    chunk: int | None = None,
    jobs: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Run a Monte Carlo study. A replicate's result depends on `seed` and its index alone.

    Args:
        dgp: A process from `kdpe.dgps`, or your own `DGP`, `SurvivalDGP` or `LongitudinalDGP`.
        n: The rows in each replicate.
        replicates: How many samples to draw.
        seed: Fixes the samples, the folds and the learners.
        methods: Estimators from `kdpe.baselines`, as a list or a mapping from labels. They share
            one initial fit. Default: the flow, the plug-in, AIPW and TMLE; over time, also
            `IPW` and `Unadjusted`; and under policies, `SDR`.
        estimands: Functions of the density that return one number, as a list or a mapping.
            Default: the ATE and, for a binary outcome, the risk and odds ratios; for times to an
            event, each cause's risk difference and the difference in RMST. Policies are
            compared with the reference, at the end.
        learner: The initial fit, from `kdpe.learners`. Default: the Super Learner of `kdpe.fit`.
        chunk: How many replicates run at once, shared among the local devices. Default: as many
            as their memory holds.
        jobs: The processes for scikit-learn fits. Default: one a core.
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
    if not isinstance(dgp, Process):
        raise TypeError(
            f"dgp must be a process such as kdpe.dgps.DGP1(), with brackets; got {dgp!r}."
        )
    require_count("n", n, least=10)
    require_count("replicates", replicates, least=1)
    require_count("seed", seed, least=0)
    if chunk is not None:
        require_count("chunk", chunk, least=1)
    if jobs is not None:
        require_count("jobs", jobs, least=1)
    learner = ScikitLearn() if learner is None else learner
    if not isinstance(learner, AbstractLearner | ScikitLearn):
        raise TypeError(
            "learner must come from kdpe.learners. For scikit-learn estimators pass "
            f"ScikitLearn(outcome_learner=..., treatment_learner=...); got {learner!r}."
        )
    _require_suited(learner, dgp)
    if methods is None:
        methods = _usual_methods(dgp)
    methods = _labelled("methods", methods, _method_name)

    with jax.enable_x64(True):
        arms, estimands, truth = _truth(dgp, estimands)
        plan = Plan(
            dgp=dgp,
            n=int(n),
            seed=int(seed),
            arms=arms,
            learner=learner,
            methods=methods,
            estimands=estimands,
        )
        pilot: Any
        if isinstance(dgp, LongitudinalDGP):
            size = min(chunk or chunk_size(plan, 0), replicates)
            pilot = dgp.table(plan.n, seed=plan.seed).select_dtypes("number").fillna(0).to_numpy()
        else:
            columns = jax.eval_shape(lambda u: dgp._row(u), np.zeros(dgp.dimension))[0].size
            size = min(chunk or chunk_size(plan, columns), replicates)
            pilot = draw_replicates(dgp, plan.n, np.asarray(seed), np.zeros(size, int))
            pilot = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[0]), pilot)
        # Numbers from the first replicate let a folder tell apart two processes of one name.
        mean_squares = [np.mean(np.square(x)) for x in jax.device_get(jax.tree.leaves(pilot))]
        probe = np.append(mean_squares, list(truth.values()))
        saved = None if folder is None else Folder(folder, plan, probe)
        defaults = DEFAULTS if saved is None else saved.defaults
        plan = plan._replace(defaults=defaults)
        if isinstance(dgp, DGP):
            sized = {name: m._as_of(defaults)._sized_for(pilot) for name, m in methods.items()}
            plan = plan._replace(methods=sized)

    chunks = [] if saved is None else saved.load()
    left = np.setdiff1d(np.arange(replicates), [i for done in chunks for i in done.indices])
    batches = [left[start : start + size] for start in range(0, len(left), size)]
    notes = _outdated(methods, learner) if defaults == 1 else []
    if notes and len(left):
        announce([" ".join(notes)])
    if 1 < defaults < 4 and len(left):
        notes.append(
            "The folder was made by an earlier release, so its new replicates use that one's "
            "default learners and flow. For today's, give a new folder."
        )
    if client is None:
        results = (run_chunk(plan, indices, size, jobs or -1) for indices in batches)
    else:
        results = run_on_cluster(client, plan, batches, size)
    done = replicates - len(left)
    with progress_bar(dgp.name, replicates, progress, initial=done, postfix=COMPILING) as bar:
        for result in results:
            if saved is not None:
                saved.save(result)
            chunks.append(result)
            bar.update(len(result.indices))
    study = Study(plan, chunks, truth, replicates, notes)
    if trouble := study._trouble():
        announce([WarningText(" ".join(trouble), ConvergenceWarning)])
    return study


def _usual_methods(dgp: Process) -> list[AbstractMethod]:
    methods = [ULFS(), PlugIn(), AIPW(), TMLE()]
    if isinstance(dgp, LongitudinalDGP):
        methods.append(SDR())
    if not isinstance(dgp, DGP):
        methods += [IPW(), Unadjusted()]
    return methods


def _outdated(methods: dict[str, AbstractMethod], learner: object) -> list[str]:
    """What a folder made by release 0.1 means for its learner and each method."""
    notes = []
    if isinstance(learner, ScikitLearn) and (
        learner.outcome_learner is None or learner.treatment_learner is None
    ):
        notes.append(
            "The folder was made by kdpe_jax 0.1, whose default learners grew slightly different "
            "trees from those that any new replicates use."
        )
    for name, method in methods.items():
        if isinstance(method, ULFS):
            notes.append(
                f"The folder was made by kdpe_jax 0.1, so all of its replicates of {name!r} use "
                "that release's flow, which is not doubly robust. For today's, give a new folder."
            )
        elif not type(method).__module__.startswith("kdpe_jax."):
            notes.append(
                f"The folder was made by kdpe_jax 0.1. If {name!r} calls ULFS or debias, "
                "new replicates use another estimator than the old: give a new folder."
            )
    return notes


def _require_suited(learner: AbstractLearner | ScikitLearn, dgp: Process) -> None:
    if not isinstance(dgp, DGP) and isinstance(learner, AbstractLearner):
        raise ValueError(
            f"{type(learner).__name__} fits no hazards or sequences. For a quick study over time "
            "pass ScikitLearn(outcome_learner=..., censoring_learner=..., treatment_learner=...) "
            "with a LogisticRegression() for each."
        )
    over_periods = isinstance(dgp, LongitudinalDGP)
    uncensored = isinstance(dgp, DGP) or (over_periods and dgp.censored is None)
    if uncensored and getattr(learner, "censoring_learner", None) is not None:
        raise ValueError(f"{dgp.name} has no censoring, so leave out censoring_learner.")
    if not over_periods and getattr(learner, "memory", None) is not None:
        raise ValueError(f"{dgp.name} has no periods, so leave out memory.")


def _truth(dgp: Process, given: Any) -> tuple[int, dict[str, Estimand], dict[str, float]]:
    """The number of arms, the estimands by label, and their true values."""
    if isinstance(dgp, LongitudinalDGP):
        return _true_means(dgp, given)
    if isinstance(dgp, SurvivalDGP):
        law = true_curves(dgp)
        at = dgp.end / 2 if dgp.at is None else dgp.at
        arms = len(law.levels)
        causes = law.causes if len(law.causes) > 1 else [None]
        kinds = [functools.partial(RiskDifference, at=at, cause=cause) for cause in causes]
        kinds += [functools.partial(RMSTDifference, at=at)]
    else:
        law = true_density(dgp)
        arms = law.propensity.shape[1]
        kinds = [ATE, RiskRatio, OddsRatio] if dgp.noise is None else [ATE]
    treated = range(1, arms) if arms > 2 else [None]
    usual = [kind(treated=arm) for arm in treated for kind in kinds]
    estimands = _labelled("estimands", usual if given is None else given, _estimand_name)
    for estimand in estimands.values():
        if isinstance(dgp, DGP):
            require_defined(dgp, estimand)
        elif reason := mismatch(estimand, over_time=True):
            raise ValueError(reason)
    return arms, estimands, {name: _scalar(name, e(law)) for name, e in estimands.items()}


def _true_means(
    dgp: LongitudinalDGP, given: Any
) -> tuple[int, dict[str, Estimand], dict[str, float]]:
    means = dgp._means
    outcome = dgp._layout.outcome
    kinds: list[Any] = [ATE]
    if outcome is None:
        kinds = [functools.partial(RiskDifference, at=means.periods[-1])]
    elif dgp.table(1000)[outcome].dropna().isin([0, 1]).all():
        kinds += [RiskRatio, OddsRatio]
    others = means.levels[1:]
    if len(others) == 1:  # A contrast of two policies need not name them.
        others = [None]
    usual = [kind(treated=name) for name in others for kind in kinds] or [ArmMean(*means.levels)]
    estimands = _labelled("estimands", usual if given is None else given, _estimand_name)
    for estimand in estimands.values():
        if reason := not_of_policies(estimand):
            raise ValueError(reason)
    truth = {name: _scalar(name, estimand(means)) for name, estimand in estimands.items()}
    return len(means.levels), estimands, truth


def _method_name(method: object) -> str:
    if not isinstance(method, AbstractMethod):
        raise TypeError(
            f"methods must hold estimators such as kdpe.baselines.TMLE(); got {method!r}."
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


def _scalar(name: str, value: Any) -> float:
    if np.size(value) != 1 or not np.isfinite(value).all():
        raise ValueError(f"In a study each estimand must be one finite number; {name} is {value}.")
    return float(np.reshape(value, ()))
