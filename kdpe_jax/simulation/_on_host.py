"""The parts of a replicate that run in plain Python, one replicate to a process.

Those are a generator, an estimator, and scikit-learn's learners. After those learners, a design
other than that of one treatment goes on here too, exactly as its fit would.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import numpy as np
import pandas as pd

from .._defaults import Defaults
from ..estimation import (
    Answer,
    CrossFitEstimator,
    Options,
    Recipe,
    Settings,
    answers,
    check_bandwidth,
    computing,
    fit_predictions,
)
from ..inference import Estimand, on_log_scale
from ..nuisance import Predictions, global_seed
from ..problems import Kernel
from ..results import EarlierRelease
from ..tables import NotEstimable, Subjects
from .kinds import LONGITUDINAL, POINT, Kind, Roles
from .learners import ScikitLearn
from .methods import AbstractMethod, AbstractReplicate, Estimates, Flow, Function


class Work(NamedTuple):
    """What each process is sent.

    Attributes:
        draw: Takes a replicate's index, unless its table is sent too.
        learner: Any that runs here.
        reads: Whether a compiled program needs the table as arrays.
    """

    draw: Callable[[int], pd.DataFrame] | None
    kind: Kind
    roles: Roles
    seed: int
    learner: ScikitLearn | None
    reads: bool
    methods: dict[str, AbstractMethod | Function]
    estimands: dict[str, Estimand]
    defaults: int


class Part(NamedTuple):
    """What came of one replicate. `estimates` are by method, as are intervals' own `ends`."""

    estimates: dict[str, Estimates]
    ends: dict[str, np.ndarray]
    errors: list[str]
    data: Subjects | None = None
    predictions: Predictions | None = None


@contextlib.contextmanager
def recorded(errors: list[str], what: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A user's code may raise anything; the study counts it and goes on.
        errors.append(f"{what}{type(error).__name__}: {' '.join(str(error).split())}")


def run_on_host(work: Work, index: int, table: pd.DataFrame | None) -> Part:
    part = Part({}, {}, [])
    seed = int(np.random.default_rng([work.seed, index, 2]).integers(2**32))
    with warnings.catch_warnings(action="ignore"):
        if work.draw is not None:
            with recorded(part.errors, "Drawing: "):
                table = work.draw(index)
        if table is None:
            return part
        for name, method in work.methods.items():
            if isinstance(method, Function):
                with recorded(part.errors, f"Method {name!r}: "), global_seed(seed):
                    part.estimates[name], part.ends[name] = _by_function(method, table, work)
        if work.reads or work.learner is not None:
            with recorded(part.errors):
                part = _fitted(work, index, table, part)
    return part


def _by_function(method: Function, table: pd.DataFrame, work: Work) -> tuple[Estimates, np.ndarray]:
    places = method._places(work.estimands)
    found = np.full((4, len(work.estimands)), np.nan)
    found[:, places], converged = method._answer(table, len(places))
    return _estimates(*found[:2], converged), found[2:].T


def _estimates(*parts: Any) -> Estimates:
    """They may be NumPy's arrays, though the annotations name only JAX's."""
    return Estimates(*parts)


def _fitted(work: Work, index: int, table: pd.DataFrame, part: Part) -> Part:
    learner = work.learner
    data = work.kind.read(table, work.roles, learner and learner.memory)
    if learner is None:
        return part._replace(data=data)
    rng = np.random.default_rng((work.seed, index))
    predictions = learner._for(work.kind, is_earlier=work.defaults < 4).predict(data, rng)
    if work.kind is POINT:
        return part._replace(data=data, predictions=predictions)
    replicate = _OnHost(work, data, predictions, rng, part.errors)
    for name, method in work.methods.items():
        if isinstance(method, AbstractMethod):
            with recorded(part.errors, f"Method {name!r}: "), computing():
                part.estimates[name] = method._of_design(replicate, list(work.estimands.values()))
    return part


@final
class _OnHost(AbstractReplicate):
    def __init__(
        self,
        work: Work,
        data: Subjects,
        predictions: Predictions,
        rng: np.random.Generator,
        errors: list[str],
    ) -> None:
        self.work = work
        self.data = data
        self.predictions = predictions
        self.rng = rng
        self.errors = errors

    def _design(self, recipe: Recipe) -> Any:
        release = EarlierRelease(3) if self.work.defaults < 3 else None
        return self.work.kind.design(self.data, self.predictions, recipe._replace(release=release))

    def by_flow(self, flow: Flow, estimands: Sequence[Estimand]) -> Estimates:
        defaults = Defaults()
        design = self.work.kind.design
        rank = flow.rank or design.default_rank(self.data, defaults)
        if self.work.kind is LONGITUDINAL and self.work.defaults < 4:
            rank = flow.rank or defaults.regression_rank
        options = Options(
            bandwidth=flow.bandwidth,
            rank=rank,
            stop=flow.stop,
            kernel_weights=flow.kernel_weights,
            progress=False,
        )
        bandwidth = check_bandwidth(flow.bandwidth, self.data, defaults)
        settings = Settings(learners=None, folds=0, seed=0, bandwidth=bandwidth, tuning=None)
        (fit,), _ = fit_predictions(
            design, self.data, [self.predictions], options=options, settings=settings, rng=self.rng
        )
        if self.work.defaults < 3:
            fit = CrossFitEstimator(self._design(fit.recipe), solutions=fit.flows.solutions)

        def answer(estimand: Estimand) -> Answer:
            found = fit.evaluate(estimand)
            return Answer(found.value.item(), found.terms, found.converged)

        return self._each(estimands, answer)

    def by_comparator(self, name: str, clip: float, estimands: Sequence[Estimand]) -> Estimates:
        design = self._design(Recipe(Kernel({}, None), options={}, defaults=Defaults()))
        model = design.model(clip=clip)
        return self._each(estimands, lambda e: answers(name, e, [design], [model], clip=clip)[0])

    def _each(self, estimands: Sequence[Estimand], answer: Callable[[Any], Answer]) -> Estimates:
        value, se = np.full((2, len(estimands)), np.nan)
        converged = np.zeros(len(estimands), bool)
        for k, estimand in enumerate(estimands):
            with recorded(self.errors):
                found = answer(estimand)
                if on_log_scale(estimand) and found.value <= 0:
                    raise NotEstimable("A ratio was not positive.")
                value[k] = found.value
                se[k] = np.linalg.norm(np.append(found.terms.influence, found.terms.independent))
                converged[k] = found.converged
        return _estimates(value, se, converged)
