"""The entry point for tables."""

import dataclasses
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .._support._fork import require_unforked
from .._support._progress import COMPILING, explain, progress_bar
from .._support._warnings import announce
from ..flow import AbstractKernel, AbstractRule, ScoreBelow
from ..inference._debias import make_design, reachable_rank
from ..inference._learned import KernelWeights, read_weights
from . import _folds, _limits, _supplied
from ._arrays import make_sample
from ._data import Data, read_data
from ._frames import Columns
from ._kernel import TableKernel, check_bandwidth
from ._predictions import Learners, Predictions
from ._result import Fit
from ._runtime import computing
from ._settings import Settings, require_count
from ._split import Recipe, Split
from ._tuning import tune_kernel
from ._values import tidy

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
    folds: Any = 5,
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
            covariates followed by an indicator of each level but the reference, as an array or,
            if it picks columns by name, as a table. Default: a Super Learner.
        treatment_learner: The same for the treatment, and for whether the outcome is missing.
        outcome_predictions: In place of a learner, the outcome's mean as rows by levels.
        propensity: In place of a learner, probabilities as rows by levels. With two levels, the
            second's will do, as an array or a column's name. For a randomised trial, one number,
            or one for each level in a list or a mapping.
        folds: The number of cross-fitting folds, a scikit-learn splitter, or each row's fold as
            a column's name or an array. With 1, learners predict their own rows.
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
        progress: In a terminal or a notebook, show a bar once the work is slow.
    """
    require_unforked()
    dealt = isinstance(folds, numbers.Number | None)
    require_count("folds", folds if dealt else 1, 1)
    require_count("repeats", repeats, 1)
    require_count("seed", seed, 0)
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
    optional |= {
        k: v for k, v in (("propensity", propensity), ("folds", folds)) if isinstance(v, str)
    }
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
        outcome_predictions = _supplied.check_outcome_predictions(
            outcome_predictions, columns, data
        )
    if propensity is not None:
        given = tidy(columns[propensity]).to_numpy() if isinstance(propensity, str) else propensity
        propensity = _supplied.check_propensity(given, columns, data)
    chosen: Any = folds if dealt else _folds.read_folds(folds, columns, data, repeats, seed)
    repeats = repeats if dealt else len(chosen)
    learners = Learners(outcome_learner, treatment_learner, outcome_predictions, propensity, chosen)
    tasks = len(learners.tasks(data, np.ones(data.rows, int)))
    if not (dealt or tasks):
        raise ValueError("folds would be ignored, for every prediction is given. Leave it out.")
    widths = check_bandwidth(bandwidth, data) if kernel is None else None

    rng, count = np.random.default_rng(seed), learners.fold_count
    steps = repeats * (tasks * (count if count > 1 else 6) + 1)
    with progress_bar("Fitting", steps, progress, postfix="learners") as bar:
        predictions = [
            learners.predict(data, rng, repeat=k, tick=bar.update) for k in range(repeats)
        ]
        explain(bar, f"flows; {COMPILING}")
        data = _annotated(data, learners, predictions)
        made = _folds.folds_made(data, count) if dealt else count
        request = Request(widths, kernel, parts, rank, options, tune=isinstance(bandwidth, str))
        settings = Settings(learners, made, int(seed), widths, None)
        result = fit_predictions(data, predictions, request, settings, rng, bar)
        cautions = result.warnings
    announce(cautions)
    return result


def _annotated(data: Data, learners: Learners, predictions: list[Predictions]) -> Data:
    """The data with what there is to say about its folds and its initial fit."""
    notes, cautions = [], _supplied.doubts_about(learners, data)
    # Repeats differ in their figures, so one speaks for all.
    cautions += max((own.cautions for own in predictions), key=len)
    if isinstance(learners.folds, np.ndarray):
        cautions += tuple(_folds.doubts_about(learners.folds, data))
    elif (
        predictions[0].scores
        and learners.folds > 1
        and data.clusters is not None
        and (names := _folds.small_levels(data, learners.folds)[1])
    ):
        notes.append(
            f"Some levels of {', '.join(names[:4])}{' and others' * (len(names) > 4)} lie within a "
            "few clusters. So that the learners can adjust for them, their rows were spread over "
            "the folds. Standard errors still use whole clusters."
        )
    if learners.outcome_learner is None and learners.outcome_predictions is None:
        cautions += tuple(_folds.matched_sets(data))
    cautions = tuple(dict.fromkeys([*data.cautions, *cautions]))
    return dataclasses.replace(data, notes=(*data.notes, *notes), cautions=cautions)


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
