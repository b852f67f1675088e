"""What a program's second differences say: is it linear, and is it too flat for an interval?"""

from collections.abc import Callable, Sequence

import numpy as np

from .._support import kish
from ._data import Programmed
from ._point import Point
from ._program import Run

# A regression is taken to err as a model of this many terms would. A mean's squared error is taken
# as this many variances.
_TERMS = 8
_OF_A_MEAN = 4
# Differences are taken over this share of such an error.
_STEP = 1e-2
_NEGLIGIBLE = 1e-6


def shape_of(data: Programmed, point: Point, means: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """For each of the parameter's entries:

    "curvature": what errors of a usual size would add to it at second order.
    "is linear": whether it is linear in the regressions, and so are their responses.
    "is a mean": whether it is a mean over everyone, so that each row has a part of its own.
    """
    program, weights, fitted, run, _ = point
    errors = [_usual_error(data, k, run, means[k]) for k, _ in data.queries]
    rng = np.random.default_rng(0)

    def of_queries(steps: Sequence[float | np.ndarray]) -> Callable[[float], Run]:
        return lambda t: program.run(
            weights, [v + t * s for v, s in zip(fitted, steps, strict=True)]
        )

    def of_means(steps: np.ndarray) -> Callable[[float], Run]:
        return lambda t: program.run(weights, fitted, lambda at, mean: mean() + t * steps[at])

    def bend(along: Callable[[float], Run]) -> np.ndarray:
        second = along(_STEP).entries + along(-_STEP).entries - 2 * run.entries
        return np.nan_to_num(np.abs(second) / 2 / _STEP**2)

    mean_errors = np.concatenate([_of_mean(one.rows, one.where, weights) for one in run.means])
    directions = [of_queries(steps) for steps in np.diag(errors).tolist()]
    directions += map(of_means, np.diag(mean_errors))
    moved = of_queries([error * rng.exponential(size=data.rows) for error in errors])
    tilt = rng.uniform(-1, 1, data.rows) / 2
    tilt -= weights @ tilt

    def reweighted(t: float) -> Run:
        return program.run(weights * (1 + t * tilt), fitted)

    return {
        "curvature": np.sum(list(map(bend, directions)), axis=0),
        "is linear": _is_straight(moved, run, data.records),
        "is a mean": _is_straight(reweighted, run, data.records),
    }


def _usual_error(data: Programmed, k: int, run: Run, means: np.ndarray) -> float:
    records = data.records[k]
    residuals = run.responses[k] - means[0, np.arange(data.rows), data.arms[k]]
    weights = data.weights[records]
    return np.sqrt(np.average(residuals[records] ** 2, weights=weights) * _TERMS / kish(weights))


def _of_mean(rows: np.ndarray, where: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights[where] / weights[where].sum()
    variances = shares @ (rows[where] - shares @ rows[where]) ** 2
    return np.sqrt(_OF_A_MEAN * variances * (shares @ shares))


def _is_straight(along: Callable[[float], Run], middle: Run, records: np.ndarray) -> np.ndarray:
    """Whether each entry is, and every response too."""

    def is_so(up: np.ndarray, centre: np.ndarray, down: np.ndarray) -> np.ndarray:
        allowed = _NEGLIGIBLE * np.abs(up - down) + 1e-12 * np.abs(centre).max()
        return np.abs(up + down - 2 * centre) <= allowed

    runs = along(1), middle, along(-1)
    responses = (np.array(one.responses)[records] for one in runs)
    return is_so(*(one.entries for one in runs)) & is_so(*responses).all()
