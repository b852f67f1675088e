"""The path of every fit: folds, learners, the kernel's features, then each repeat's flows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from .._support import COMPILING, SMALL_ROWS, explain, progress_bar
from ..flow import AbstractKernel, AbstractRule, FeatureBlocks, Gaussian, kernel_features
from ..inference import KernelWeights, needs_view, reachable_rank
from ..nuisance import (
    AbstractLearners,
    Predictions,
    folds_made,
    read_folds,
    small_levels,
    warnings_about_folds,
)
from ..tables import MOST_FEATURE_CELLS, Columns, Frame, Subjects, require_within
from ._bandwidth import TableKernel, check_bandwidth
from ._options import Options
from ._padding import pad, padded_weights
from ._repeat import AbstractRepeat
from ._runtime import computing
from ._settings import Recipe, Settings

_COLUMNS = 16
_NOT_TUNED = (
    "Tuning found no pattern that the learners had missed, so the kernel was kept as it was."
)


RepeatT = TypeVar("RepeatT", bound=AbstractRepeat)


class Tuned(NamedTuple):
    """`history` has a row for each kernel tried: its loss, its bandwidths, then its weights."""

    bandwidth: np.ndarray
    weights: KernelWeights
    history: np.ndarray
    improved: bool


# From the first predictions, the starting kernel, the stopping rule, a generator and `progress`.
Tuner = Callable[
    [Any, Predictions, np.ndarray, KernelWeights, AbstractRule, np.random.Generator, bool], Tuned
]


class Design(NamedTuple, Generic[RepeatT]):
    """A design's class of repeat, the weights of its kernel's parts, and any tuner."""

    repeat: type[RepeatT]
    weights: KernelWeights = KernelWeights()
    tuner: Tuner | None = None


def run_design(
    design: Design[RepeatT],
    table: Columns,
    data: Subjects,
    learners: AbstractLearners,
    options: Options,
) -> tuple[list[RepeatT], Settings]:
    """What a `Result` is made of."""
    if options.rank is not None:
        require_within(options.rank * data.rows, MOST_FEATURE_CELLS, "feature cells", "Lower rank.")
    folds = options.folds
    count = options.repeats
    tasks = len(learners.tasks(data))
    if not options.deals_folds:
        if not tasks:
            raise ValueError("folds would be ignored, for every prediction is given. Leave it out.")
        count = len(folds := read_folds(folds, table, data, count, options.seed))
    learners = dataclasses.replace(learners, folds=folds, n_jobs=options.n_jobs)
    widths = check_bandwidth(options.bandwidth, data) if options.kernel is None else None
    if isinstance(options.bandwidth, str) and design.tuner is None:
        raise ValueError('This design has no bandwidth="tune". Give a number.')

    rng = np.random.default_rng(options.seed)
    folds = learners.fold_count
    steps = count * (tasks * (folds if folds > 1 else 6) + 1)
    with progress_bar("Fitting", steps, options.progress, postfix="learners") as bar:
        predictions = [learners.predict(data, rng, repeat=k, tick=bar.update) for k in range(count)]
        explain(bar, f"flows; {COMPILING}")
        made = folds_made(data, folds) if options.deals_folds and tasks else folds
        settings = Settings(learners, made, int(options.seed), widths, None)
        data = _annotated(data, learners, predictions)
        return fit_predictions(design, data, predictions, options, settings, rng, bar.update)


def fit_predictions(
    design: Design[RepeatT],
    data: Subjects,
    predictions: list[Predictions],
    options: Options,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[], object] = lambda: None,
) -> tuple[list[RepeatT], Settings]:
    """Everything that follows the learners."""
    weights = design.weights
    improved = False
    with computing():
        if design.tuner and settings.bandwidth is not None and isinstance(options.bandwidth, str):
            start = settings.bandwidth, weights, options.for_solve["stop"]
            widths, weights, history, improved = design.tuner(
                data, predictions[0], *start, rng, options.progress
            )
            settings = settings._replace(bandwidth=widths, tuning=history)
            data = data.annotated(notes=[] if improved else [_NOT_TUNED])
        recipe = recipe_for(data, options, settings.bandwidth, weights, improved)
        repeats = []
        for one in predictions:
            repeats.append(design.repeat(data, one, recipe))
            jax.block_until_ready(repeats[-1].flows())
            tick()
    return repeats, settings


def recipe_for(
    data: Subjects,
    options: Options,
    bandwidth: np.ndarray | None,
    weights: KernelWeights,
    tuned: bool = False,
) -> Recipe:
    """Every frame's features. Call it inside `computing()`."""
    frames = data.frames()
    features = {}
    solving = options.for_solve
    widest = max(len(f.covariates.used) for f in frames.values())
    names = data.kernel_columns
    # Columns of zeros change no distance, and let frames of any usual width share programs.
    width = max(_COLUMNS, 1 << (widest - 1).bit_length())
    for name, frame in frames.items():
        masses = frame.masses(data.weights)
        kernel = options.kernel
        points = pad(frame.covariates.standardised(masses))
        if bandwidth is not None:
            kernel = TableKernel(frame.covariates, names)(bandwidth)
            if len(points) <= SMALL_ROWS or len(frames) > 1:
                spare = 0, width - points.shape[1]
                points = np.pad(points, ((0, 0), spare))
                kernel = Gaussian(np.pad(kernel.bandwidth, spare, constant_values=1))
        assert kernel is not None
        features[name] = _features(frame, points, masses, kernel, options, weights)
    return Recipe(features, weights, solving, tuned, not needs_view(solving))


def _features(
    frame: Frame,
    points: np.ndarray,
    masses: np.ndarray,
    kernel: AbstractKernel,
    options: Options,
    weights: KernelWeights,
) -> FeatureBlocks:
    rank = options.rank
    pivots = None
    small = len(points) <= SMALL_ROWS
    (rows, group) = jax.device_put((points, pad(frame.group)))
    shares = padded_weights(masses)
    if rank is None:
        rank, pivots = reachable_rank(kernel, rows, shares, options.for_solve["stop"], weights)
        # A small table's rank is not worth choosing finely.
        rank = 2 * rank if small and rank in (16, 64) else rank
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
