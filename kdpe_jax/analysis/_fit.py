"""The entry point for tables."""

import dataclasses
import numbers
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from ..flow import AbstractKernel, AbstractRule, ScoreBelow
from ..inference._debias import make_design, reachable_rank
from ..inference._learned import KernelWeights, read_weights
from . import _limits
from ._arrays import make_sample
from ._data import Data, read_data
from ._frames import Columns
from ._kernel import TableKernel, check_bandwidth
from ._predictions import Learners, Predictions, check_outcome_predictions, check_propensity
from ._result import Fit
from ._runtime import computing
from ._settings import Settings, require_count
from ._split import Recipe, Split
from ._tuning import tune_kernel

_NOT_TUNED = (
    "Tuning found no pattern that the learners had missed, so the kernel was kept as it was."
)


class Request(NamedTuple):
    """The checked arguments of `fit` that shape its flows. `bandwidth` is None under a `kernel`."""

    bandwidth: np.ndarray | None
    kernel: AbstractKernel | None
    weights: KernelWeights
    rank: int | None
    options: dict[str, Any]
    tune: bool


def fit(
    table: Any,
    *,
    treatment: Hashable,
    outcome: Hashable,
    covariates: Iterable[Hashable] | None = None,
    weights: Hashable = None,
    cluster: Hashable = None,
    outcome_learner: Any = None,
    treatment_learner: Any = None,
    outcome_predictions: Any = None,
    propensity: Any = None,
    folds: int = 5,
    repeats: int = 1,
    bandwidth: Any = None,
    kernel: AbstractKernel | None = None,
    kernel_weights: Mapping[str, float] | None = None,
    rank: int | None = None,
    stop: AbstractRule | float | None = None,
    max_steps: int = 256,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit one debiased distribution, from which any smooth effect can be read.

    Args:
        table: A pandas, polars or Arrow table, or a mapping of names to arrays.
        treatment: The column of treatment levels. The first in sorted order, or a categorical's
            first category, is the reference.
        outcome: A numeric or two-level column. Missing values are taken as missing at random.
        covariates: The columns to adjust for. Default: every column with no other role.
        weights: A column of sampling weights.
        cluster: A column whose groups are the independent units, for folds and variances.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the encoded
            covariates followed by an indicator of each level but the reference. Default: a Super
            Learner.
        treatment_learner: The same for the treatment, and for whether the outcome is missing.
        outcome_predictions: In place of a learner, the outcome's mean as rows by levels.
        propensity: In place of a learner, probabilities as rows by levels. With two levels, the
            second's will do: an array, a column's name, or one number for a randomised trial.
        folds: The number of cross-fitting folds. With 1, learners predict their own rows.
        repeats: How many random splits into folds to average over.
        bandwidth: Of the default Gaussian kernel, in standard deviations: a number (default 1.4),
            one for each covariate (a list, or a mapping by name), or "tune", which also sets the
            `kernel_weights`.
        kernel: In place of the Gaussian, a `kdpe.flow` kernel on the standardised columns.
        kernel_weights: The weights of the outcome kernel's parts, by name: "constant" (default
            1), "covariates" (0.16), "log_odds" (0.25) and "inverse_probability" (0.015). With the
            last at 0, the estimate is not doubly robust.
        rank: The number of covariate features. Default: as many as the flow can use, up to 128.
        stop: The score at which each flow stops (default 0.01 / n^2), or a `kdpe.flow` rule.
        max_steps: The most solver steps for each flow.
        seed: Fixes the folds and every learner that has no seed of its own.
        progress: Show a bar on stderr when the work takes more than a few seconds.
    """
    for name, value, least in (("folds", folds, 1), ("repeats", repeats, 1), ("seed", seed, 0)):
        require_count(name, value, least)
    require_count("max_steps", max_steps, 1)
    _refuse_both("kernel", kernel, "bandwidth", bandwidth)
    _refuse_both("outcome_learner", outcome_learner, "outcome_predictions", outcome_predictions)
    if kernel is not None and not isinstance(kernel, AbstractKernel):
        raise TypeError(f"kernel must be a kernel such as kdpe.flow.Gaussian(2.0); got {kernel!r}.")
    options = {"stop": _rule(stop), "max_steps": int(max_steps)}
    parts = read_weights(kernel_weights)

    columns = Columns(table)
    roles = {"treatment": treatment, "outcome": outcome}
    optional = {"weights": weights, "cluster": cluster}
    optional["propensity"] = propensity if isinstance(propensity, str) else None
    data = read_data(
        columns, roles | {k: v for k, v in optional.items() if v is not None}, covariates
    )
    if rank is not None:
        require_count("rank", rank, 1)
        _limits.require_within(rank, _limits.RANK, "features", "Lower rank.")
        _limits.require_within(
            rank * data.rows, _limits.FEATURE_CELLS, "feature cells", "Lower rank."
        )
    if data.observed.all():
        _refuse_both("treatment_learner", treatment_learner, "propensity", propensity)
    if outcome_predictions is not None:
        outcome_predictions = check_outcome_predictions(outcome_predictions, columns, data)
    if propensity is not None:
        given = columns[propensity].to_numpy() if isinstance(propensity, str) else propensity
        propensity = check_propensity(given, columns, data)
    learners = Learners(outcome_learner, treatment_learner, outcome_predictions, propensity, folds)
    data = dataclasses.replace(data, cautions=data.cautions + _doubts(learners, data))
    widths = check_bandwidth(bandwidth, data) if kernel is None else None

    rng = np.random.default_rng(seed)
    tasks = len(learners.tasks(data, np.ones(data.rows, int)))
    bar = tqdm(
        total=repeats * (tasks * folds + 1),
        desc="Fitting",
        disable=not progress,
        delay=3,
        leave=False,
    )
    with bar:
        predictions = [learners.predict(data, rng, tick=bar.update) for _ in range(repeats)]
        request = Request(widths, kernel, parts, rank, options, tune=isinstance(bandwidth, str))
        settings = Settings(learners, int(folds), int(seed), widths, None, None, columns.index)
        result = fit_predictions(data, predictions, request, settings, rng, bar)
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def fit_predictions(
    data: Data,
    predictions: list[Predictions],
    request: Request,
    settings: Settings,
    rng: np.random.Generator,
    bar: tqdm,
) -> Fit:
    """Everything that follows the learners: the kernel, and each repeat's flows."""
    widths, kernel, weights, rank, options, tune = request
    improved = False
    with computing():
        if tune and widths is not None:
            start = widths, weights, options["stop"]
            widths, weights, history, improved = tune_kernel(
                data, predictions[0], *start, rng, not bar.disable
            )
            settings = settings._replace(bandwidth=widths, tuning=history)
            data = dataclasses.replace(data, notes=data.notes + (() if improved else (_NOT_TUNED,)))
        sample = make_sample(data, data.covariates.standardised(data.weights))
        if widths is not None:
            kernel = TableKernel(data)(sample, widths)
        assert kernel is not None
        if rank is None:
            rank = reachable_rank(sample, kernel, options["stop"], weights)
        design = make_design(sample, kernel, arms=len(data.levels), rank=int(rank))
        del sample
        splits = []
        for own in predictions:
            splits.append(Split(data, own, Recipe(design, weights, options, improved)))
            jax.block_until_ready(splits[-1].means)
            bar.update()
    return Fit(splits, settings)


def _refuse_both(first: str, one: Any, second: str, other: Any) -> None:
    if one is not None and other is not None:
        raise ValueError(
            f"Both {first} and {second} were given, and one would be ignored. Pass one."
        )


def _rule(stop: Any) -> AbstractRule:
    if stop is None:
        return ScoreBelow()
    if isinstance(stop, AbstractRule):
        return stop
    if isinstance(stop, numbers.Real) and not isinstance(stop, bool) and float(stop) >= 0:
        return ScoreBelow(np.asarray(stop, float))
    raise ValueError(f"stop must be a score of 0 or more, or a rule from kdpe.flow; got {stop!r}.")


def _doubts(learners: Learners, data: Data) -> tuple[str, ...]:
    """Supplied predictions that are legal but look mistaken."""
    doubts, rows, seen = [], np.arange(data.rows), data.observed
    order = f"Its columns must follow the levels {list(data.levels)}"
    if learners.propensity is not None:
        shares = np.bincount(data.treatment) / data.rows
        gain = np.log(learners.propensity[rows, data.treatment] / shares[data.treatment])
        mirrored = np.log(
            learners.propensity[:, ::-1][rows, data.treatment] / shares[data.treatment]
        )
        lead = mirrored - gain
        if lead.mean() > 4 * lead.std() / np.sqrt(data.rows) > 0:
            doubts.append(
                f"propensity fits the treatment better in reverse. {order}, and a single column "
                f"is the probability of {data.levels[1]!r}."
            )
    if learners.outcome_predictions is not None:
        y = data.outcome[seen]
        error = np.mean((y - learners.outcome_predictions[rows, data.treatment][seen]) ** 2)
        if error > 3 * y.var():
            doubts.append(
                f"outcome_predictions fit {data.roles['outcome']!r} far worse than its mean does. "
                f"{order}, on the outcome's own scale and in the table's row order."
            )
    return tuple(doubts)
