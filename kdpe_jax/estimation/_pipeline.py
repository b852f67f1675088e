"""The path of every fit: folds, learners, the kernel's features, then each repeat's flows."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from .._support import COMPILING, explain, one_ahead, progress_bar
from ..inference import read_weights
from ..nuisance import (
    AbstractLearners,
    Predictions,
    Shared,
    core_count,
    folds_made,
    read_folds,
    small_levels,
    warnings_about_folds,
)
from ..tables import (
    MOST_FEATURE_CELLS,
    Columns,
    Labels,
    Subjects,
    require_within,
    with_labels,
    with_survey,
)
from ._bandwidth import TUNE_EXACT, check_bandwidth
from ._cross_fit import CrossFitEstimator
from ._design import DesignT
from ._imputed import completed_tables
from ._options import Options
from ._recipe import recipe_for
from ._runtime import computing
from ._settings import Recipe, Settings
from ._tuning import tune_kernel

_NOT_TUNED = (
    "Tuning found no pattern that the learners had missed, so the kernel was kept as it was."
)


class Prepared(NamedTuple):
    """A table that a design has read: its columns with a row a subject, its data and learners."""

    table: Columns
    data: Subjects
    learners: AbstractLearners


def fit_together(
    design: type[DesignT], studies: Sequence[Prepared], options: Options
) -> list[tuple[list[CrossFitEstimator[DesignT]], Settings]]:
    """What a `Result` is made of, for each of some `studies` that differ only in their outcomes.

    They share their imputations, their folds, their features, and whatever else they would each
    learn alike, such as the propensity.
    """
    studies = [_with_design(study, options) for study in studies]
    first = studies[0].data
    rank = _rank(design, studies[0], options)
    options = dataclasses.replace(options, rank=rank)
    if rank is not None:
        require_within(rank * first.rows, MOST_FEATURE_CELLS, "feature cells", "Lower rank.")
    studies = [study._replace(learners=_with_folds(study, options)) for study in studies]
    tables = completed_tables([study.data for study in studies], options)
    fitters = [_Fitter(design, study, options) for study in studies]
    steps = sum(one.steps(study.data) for one, study in zip(fitters, studies, strict=True))
    with progress_bar("Fitting", steps * (options.imputations or 1), options.progress) as bar:
        jobs = _learned(tables, fitters, bar)
        # The default learners are safe in a thread, where they can work while the last flows do.
        are_default = all(study.learners.are_default for study in studies)
        are_several = len(studies) > 1 or options.imputations is not None
        works_ahead = are_default and are_several and core_count(options.n_jobs) > 1
        for fitter, learned in one_ahead(jobs) if works_ahead else jobs:
            fitter.add(learned, bar, beside=None if fitter is fitters[0] else fitters[0])
    return [(fitter.repeats, fitter.settings) for fitter in fitters]


class _Learned(NamedTuple):
    """One outcome on one table, with a prediction for each split."""

    data: Subjects
    predictions: list[Predictions]
    rng: np.random.Generator
    shared: Shared | None


def _learned(
    tables: Iterable[list[Subjects]], fitters: Sequence["_Fitter"], bar: Any
) -> Iterator[tuple["_Fitter", _Learned]]:
    for of_studies in tables:
        shared = Shared() if fitters[1:] else None
        for fitter, data in zip(fitters, of_studies, strict=True):
            yield fitter, fitter.learn(data, shared, bar)


def _rank(design: type[DesignT], study: Prepared, options: Options) -> int | None:
    """None is as many features as the flow can use."""
    defaults = options.defaults
    learners = study.learners
    if options.rank is not None:
        if options.is_quick and all(
            task.learner is not None for task in learners.tasks(study.data).values()
        ):
            raise ValueError(
                "effort would be ignored, for the rank and every learner are given. Leave it out."
            )
        return options.rank
    if options.is_quick:
        return defaults.quick_rank
    own = design.default_rank(study.data, defaults)
    if own is not None or not options.has_default_flow:
        return own
    responses = [task for task in learners.tasks(study.data).values() if task.is_response]
    is_learned = responses and all(task.learner is None for task in responses)
    return defaults.learned_rank if is_learned else None


def _with_design(study: Prepared, options: Options) -> Prepared:
    data = with_survey(study.data, study.table, options)
    return study._replace(data=with_labels(data, Labels.read(options.labels)))


def _with_folds(study: Prepared, options: Options) -> AbstractLearners:
    folds = options.folds
    if not options.deals_folds:
        if not study.learners.tasks(study.data):
            raise ValueError("folds would be ignored, for every prediction is given. Leave it out.")
        folds = read_folds(folds, study.table, study.data, options.repeats, options.seed)
    return dataclasses.replace(
        study.learners, folds=folds, n_jobs=options.n_jobs, is_quick=options.is_quick
    )


class _Fitter(Generic[DesignT]):
    """Fits one outcome, on one imputed table after another. The first table settles the kernel."""

    def __init__(self, design: type[DesignT], study: Prepared, options: Options) -> None:
        self.design = design
        self.learners = learners = study.learners
        self.options = options
        self.splits = options.repeats if options.deals_folds else len(np.asarray(learners.folds))
        self.repeats: list[CrossFitEstimator[DesignT]] = []
        self.settings = self._first_settings(study.data)

    def steps(self, data: Subjects) -> int:
        folds = self.learners.fold_count
        return self.splits * (len(self.learners.tasks(data)) * (folds if folds > 1 else 6) + 1)

    def learn(self, data: Subjects, shared: Shared | None, bar: Any) -> _Learned:
        rng = np.random.default_rng(self.options.seed)
        explain(bar, "learners")
        predictions = [
            self.learners.predict(data, rng, repeat=k, tick=bar.update, shared=shared)
            for k in range(self.splits)
        ]
        return _Learned(_annotated(data, self.learners, predictions), predictions, rng, shared)

    def add(self, learned: _Learned, bar: Any, *, beside: "_Fitter | None") -> None:
        explain(bar, f"flows; {COMPILING}")
        repeats, self.settings = fit_predictions(
            self.design,
            learned.data,
            learned.predictions,
            options=self.options,
            settings=self.settings,
            rng=learned.rng,
            tick=bar.update,
            like=self.repeats[0].recipe if self.repeats else None,
            shared=learned.shared,
            beside=beside.repeats[-self.splits :] if beside else (),
        )
        self.repeats += repeats

    def _first_settings(self, data: Subjects) -> Settings:
        options = self.options
        bandwidth = None
        if options.kernel is None:
            bandwidth = check_bandwidth(options.bandwidth, data, options.defaults)
        folds = self.learners.fold_count
        is_dealt = options.deals_folds and self.learners.tasks(data)
        return Settings(
            learners=self.learners,
            folds=folds_made(data, folds) if is_dealt else folds,
            seed=int(options.seed),
            bandwidth=bandwidth,
            tuning=None,
            is_quick=options.is_quick,
        )


def fit_predictions(
    design: type[DesignT],
    data: Subjects,
    predictions: list[Predictions],
    *,
    options: Options,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[], object] = lambda: None,
    like: Recipe | None = None,
    shared: Shared | None = None,
    beside: Sequence[CrossFitEstimator] = (),
) -> tuple[list[CrossFitEstimator[DesignT]], Settings]:
    """Everything that follows the learners. The kernel is tuned on the first cross-fit.

    A later imputed table takes its kernel's weights and ranks from the first's recipe, `like`, and
    so its compiled programs too. A later outcome has the first's repeats `beside` it.
    """
    with computing():
        weights = read_weights(options.kernel_weights)
        if like is not None and like.kernel.weights is not None:
            weights = like.kernel.weights
        recipe = recipe_for(
            data,
            options,
            bandwidth=settings.bandwidth,
            weights=weights,
            like=like,
            shared=None if options.tunes else shared,
        )
        if like is None and options.tunes and settings.bandwidth is not None:
            first = design(data, predictions[0], recipe)
            tuned = tune_kernel(
                first,
                settings.bandwidth,
                exact=options.bandwidth == TUNE_EXACT,
                rng=rng,
                progress=options.progress,
            )
            settings = settings._replace(bandwidth=tuned.bandwidth, tuning=tuned.history)
            if tuned.improved:
                del first, recipe  # The features are large.
                recipe = recipe_for(data, options, bandwidth=tuned.bandwidth, weights=tuned.weights)
                recipe = recipe._replace(tuned=True)
            else:
                data = data.annotated(notes=[_NOT_TUNED])
        repeats = []
        for one, other in itertools.zip_longest(predictions, beside):
            repeats.append(CrossFitEstimator(design(data, one, recipe), beside=other))
            jax.block_until_ready(repeats[-1].flows)
            tick()
    return repeats, settings


def _annotated(
    data: Subjects, learners: AbstractLearners, predictions: list[Predictions]
) -> Subjects:
    """The data with what there is to say about its folds and its initial fit."""
    # Repeats differ in their figures, so one speaks for all.
    warnings = [*learners.warnings(data), *max((one.warnings for one in predictions), key=len)]
    if isinstance(learners.folds, np.ndarray):
        return data.annotated(warnings=[*warnings, *warnings_about_folds(learners.folds, data)])
    notes = []
    crossed = predictions[0].scores and learners.folds > 1
    if crossed and data.clusters is not None and (names := small_levels(data, learners.folds)[1]):
        notes.append(
            f"Some levels of {', '.join(names[:4])}{' and others' * (len(names) > 4)} lie within a "
            "few clusters. So that the learners can adjust for them, their rows were spread over "
            "the folds. Standard errors still use whole clusters."
        )
    return data.annotated(notes, warnings)
