"""The kernel's features of a study's frames, which all of its flows share."""

import functools

import jax
import numpy as np

from .._support import SMALL_ROWS
from ..flow import AbstractKernel, FeatureBlocks, kernel_features
from ..inference import KernelWeights, needs_view, reachable_rank
from ..nuisance import Shared, once
from ..problems import Kernel, pad, padded_weights
from ..tables import Frame, Subjects
from ._bandwidth import TableKernel
from ._options import Options
from ._settings import Recipe

# A small table's columns are padded to this many at least.
_COLUMNS = 16


def recipe_for(
    data: Subjects,
    options: Options,
    *,
    bandwidth: np.ndarray | None,
    weights: KernelWeights,
    like: Recipe | None = None,
    shared: Shared | None = None,
) -> Recipe:
    """Every frame's features, as many as in any recipe that it is `like`.

    Call it inside `computing()`.
    """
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
        rank = like and like.kernel.features[name].rank
        make = functools.partial(_features, frame, points, masses, kernel, options, weights, rank)
        features[name] = once(shared, (name, points, masses, frame.group, rank), make)
    return Recipe(
        kernel=Kernel(features, weights),
        options=options.for_solve,
        defaults=options.defaults,
        tuned=like is not None and like.tuned,
        compact=not needs_view(options.for_solve),
    )


def _features(
    frame: Frame,
    points: np.ndarray,
    masses: np.ndarray,
    kernel: AbstractKernel,
    options: Options,
    weights: KernelWeights,
    earlier_rank: int | None,
) -> FeatureBlocks:
    rows = jax.device_put(points)
    shares = padded_weights(masses)
    rank = earlier_rank or options.rank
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
        kernel,
        rows,
        shares,
        group,
        groups=frame.groups,
        rank=int(rank),
        pivots=pivots,
    )
