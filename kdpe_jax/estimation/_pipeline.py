"""The path of every fit: folds, learners, the kernel's features, then each repeat's flows."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._support import COMPILING, SMALL_ROWS, explain, progress_bar
from ..flow import AbstractKernel, FeatureBlocks, kernel_features
from ..inference import KernelWeights, needs_view, reachable_rank, read_weights
from ..nuisance import (
    AbstractLearners,
    Predictions,
    folds_made,
    read_folds,
    small_levels,
    warnings_about_folds,
)
from ..problems import Kernel, pad, padded_weights
from ..tables import MOST_FEATURE_CELLS, Columns, Frame, Subjects, require_within
from ._bandwidth import TUNE_EXACT, TableKernel, check_bandwidth
from ._cross_fit import CrossFitEstimator
from ._design import DesignT
from ._options import Options
from ._runtime import computing
from ._settings import Recipe, Settings
from ._tuning import tune_kernel

# A small table's columns are padded to this many at least.
_COLUMNS = 16
_NOT_TUNED = (
    "Tuning found no pattern that the learners had missed, so the kernel was kept as it was."
)


def fit_design(
    design: type[DesignT],
    table: Columns,
    data: Subjects,
    learners: AbstractLearners,
    options: Options,
) -> tuple[list[CrossFitEstimator[DesignT]], Settings]:
    """What a `Result` is made of."""
    rank = options.rank or design.default_rank(data, options.defaults)
    options = dataclasses.replace(options, rank=rank)
    if rank is not None:
        require_within(rank * data.rows, MOST_FEATURE_CELLS, "feature cells", "Lower rank.")
    tasks = len(learners.tasks(data))
    folds = options.folds
    repeats = options.repeats
    if not options.deals_folds:
        if not tasks:
            raise ValueError("folds would be ignored, for every prediction is given. Leave it out.")
        folds = read_folds(folds, table, data, repeats, options.seed)
        repeats = len(folds)
    learners = dataclasses.replace(learners, folds=folds, n_jobs=options.n_jobs)
    bandwidth = None
    if options.kernel is None:
        bandwidth = check_bandwidth(options.bandwidth, data, options.defaults)

    rng = np.random.default_rng(options.seed)
    folds = learners.fold_count
    steps = repeats * (tasks * (folds if folds > 1 else 6) + 1)
    with progress_bar("Fitting", steps, options.progress, postfix="learners") as bar:
        predictions = [
            learners.predict(data, rng, repeat=k, tick=bar.update) for k in range(repeats)
        ]
        explain(bar, f"flows; {COMPILING}")
        settings = Settings(
            learners=learners,
            folds=folds_made(data, folds) if options.deals_folds and tasks else folds,
            seed=int(options.seed),
            bandwidth=bandwidth,
            tuning=None,
        )
        data = _annotated(data, learners, predictions)
        return fit_predictions(
            design, data, predictions, options=options, settings=settings, rng=rng, tick=bar.update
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
) -> tuple[list[CrossFitEstimator[DesignT]], Settings]:
    """Everything that follows the learners. The kernel is tuned on the first cross-fit."""
    with computing():
        weights = read_weights(options.kernel_weights)
        recipe = recipe_for(data, options, bandwidth=settings.bandwidth, weights=weights)
        if options.tunes and settings.bandwidth is not None:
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
        for one in predictions:
            repeats.append(CrossFitEstimator(design(data, one, recipe)))
            jax.block_until_ready(repeats[-1].flows)
            tick()
    return repeats, settings


def recipe_for(
    data: Subjects, options: Options, *, bandwidth: np.ndarray | None, weights: KernelWeights
) -> Recipe:
    """Every frame's features. Call it inside `computing()`."""
    frames = data.frames()
    names = data.kernel_columns
    widest = max(len(frame.covariates.used) for frame in frames.values())
    features = {}
    for name, frame in frames.items():
        masses = frame.masses(data.weights)
        points = pad(frame.covariates.standardised(masses))
        kernel = options.kernel
        if bandwidth is not None:
            # Columns of zeros change no distance, and let frames of any usual width share programs.
            if len(points) <= SMALL_ROWS or len(frames) > 1:
                width = max(_COLUMNS, 1 << (widest - 1).bit_length())
                points = np.pad(points, ((0, 0), (0, width - points.shape[1])))
            kernel = TableKernel(frame.covariates, names, width=points.shape[1])(bandwidth)
        assert kernel is not None
        features[name] = _features(frame, points, masses, kernel, options, weights)
    return Recipe(
        kernel=Kernel(features, weights),
        options=options.for_solve,
        defaults=options.defaults,
        compact=not needs_view(options.for_solve),
    )


def _features(
    frame: Frame,
    points: np.ndarray,
    masses: np.ndarray,
    kernel: AbstractKernel,
    options: Options,
    weights: KernelWeights,
) -> FeatureBlocks:
    rows = jax.device_put(points)
    shares = padded_weights(masses)
    rank = options.rank
    pivots = None
    if rank is None:
        stop = options.for_solve["stop"]
        rank, pivots = reachable_rank(
            kernel, rows, shares, stop, weights=weights, defaults=options.defaults
        )
        if len(points) <= SMALL_ROWS and rank in (16, 64):
            rank *= 2  # A small table's rank is not worth choosing finely.
    group = jax.device_put(pad(frame.group))
    return kernel_features(
        kernel, rows, shares, group, groups=frame.groups, rank=int(rank), pivots=pivots
    )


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
