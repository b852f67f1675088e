"""Out-of-fold predictions from one learner, or from a Super Learner's stack of several."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from ._estimators import Trainer
from ._network_learner import AbstractAdaptable
from ._stack import stack_weights, still_needed
from ._task import Estimator, Task
from ._twicing import twiced
from ._workers import Job, run_jobs

# Which rows to train on, and which to predict.
_Split = tuple[np.ndarray, np.ndarray]


class Score(NamedTuple):
    """A learner's held-out mean squared error, and its weight in the stack.

    One that was dropped from a race was `scored` on a share of the rows, and its loss is a guess.
    """

    learner: str
    loss: float
    weight: float
    scored: float = 1.0


def as_library(learner: Any, task: Task) -> dict[str, Estimator]:
    """Name and check one estimator, or a list or mapping of them."""
    if isinstance(learner, Mapping):
        library = {str(name): model for name, model in learner.items()}
    else:
        models = list(learner) if isinstance(learner, list | tuple) else [learner]
        names = [type(model).__name__ for model in models]
        numbered = [f"{n} {i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]
        library = dict(zip(numbered, models, strict=True))
    if not library:
        raise ValueError(f"{task.argument} is empty. Give it at least one estimator.")
    for name, model in library.items():
        if isinstance(model, AbstractAdaptable):
            library[name] = model._estimator(task.classes > 0, indicators=task.levels - 1)
            continue
        if isinstance(model, type) and issubclass(model, AbstractAdaptable):
            raise TypeError(f"{task.argument} is a class. Pass {model.__name__}(), with brackets.")
        if isinstance(model, type) or not hasattr(model, "fit"):
            raise TypeError(
                f"{task.argument} must be a scikit-learn estimator, such as "
                f"RandomForestClassifier(), or a list of them; got {model!r}."
            )
        classifier = isinstance(model, BaseEstimator) and is_classifier(model)
        if classifier and not task.classes:
            raise ValueError(
                f"{task.argument} {name} is a classifier, but {task.subject} is continuous. Pass a "
                "regressor."
            )
        if (classifier or task.classes > 2) and not hasattr(model, "predict_proba"):
            raise ValueError(
                f"{task.argument} {name} gives no probabilities. Pass a classifier with "
                "predict_proba, or wrap this one in CalibratedClassifierCV."
            )
    return library


class CrossFit(NamedTuple):
    """Predictions as (rows, arms or 1, classes or 1), and each learner's score.

    `optimism` is the predictions' squared error as a share of the held-out one, if known.
    """

    values: np.ndarray
    scores: list[Score]
    optimism: float


def cross_fit(
    library: dict[str, Estimator],
    task: Task,
    fold: np.ndarray,
    seed: int,
    *,
    refit: bool = False,
    twice: bool = False,
    races: bool = False,
    n_jobs: int | None = None,
    tick: Callable[[], object] = lambda: None,
) -> CrossFit:
    """The convex combination of the learners with the least held-out squared error.

    With `refit`, the folds only weigh and score them, and the predictions come from learners
    trained on every row. Otherwise, with `twice`, they are `twiced` away from the first learner's.
    If it `races` them, those that are not `still_needed` after a fold are trained no further.
    """
    known = ~np.isnan(task.target) & (task.weights * task.copies > 0)
    trainers = [Trainer(name, model, task, seed) for name, model in library.items()]

    def predict(splits: Sequence[_Split], learners: Sequence[int]) -> list[np.ndarray]:
        jobs = [Job(trainers[m], train & known, test) for train, test in splits for m in learners]
        values = []
        for count, predictions in enumerate(run_jobs(jobs, n_jobs), start=1):
            values.append(predictions)
            if count % len(learners) == 0:
                tick()
        return [np.stack(values[k : k + len(learners)]) for k in range(0, len(jobs), len(learners))]

    names = list(library)
    rows = np.flatnonzero(known)
    by_fold = functools.partial(_by_fold, predict, task, rows, fold, len(names), races=races)
    if not refit:
        folded = by_fold(twice=twice)
        held_out = folded.held_out[folded.finishers]
        stack = _stacked(names, task, rows, folded, final=held_out)
        if not twice:
            return stack
        trained_on = folded.trained_on[folded.finishers]
        fitted = _mixed(stack_weights(held_out, task, rows), trained_on)
        values = twiced(
            task,
            rows,
            held_out=np.stack([stack.values, held_out[0]]),
            trained_on=np.stack([fitted, trained_on[0]]),
        )
        return stack._replace(values=values)
    everyone = np.ones(len(fold), bool)
    try:
        folded = by_fold(twice=False)
    except ValueError:
        if len(library) > 1:
            raise
        # Its own folds, say, are lists of the table's rows. One learner needs no weighing.
        in_sample = predict([(everyone, everyone)], [0])[0]
        unchecked = _stacked(names, task, rows, _Folded(in_sample, in_sample, [0]), final=in_sample)
        return unchecked._replace(optimism=np.nan)
    in_sample = predict([(everyone, everyone)], folded.finishers)[0]
    return _stacked(names, task, rows, folded, final=in_sample)


class _Folded(NamedTuple):
    """Predictions as learners by rows by arms by classes, with NaN where none were made.

    Attributes:
        held_out: Each row's, from the other folds.
        trained_on: From learners that saw the row. They are made for every other fold, if at all.
        finishers: The learners that were trained for every fold.
    """

    held_out: np.ndarray
    trained_on: np.ndarray
    finishers: list[int]


def _by_fold(
    predict: Callable[[Sequence[_Split], Sequence[int]], list[np.ndarray]],
    task: Task,
    rows: np.ndarray,
    fold: np.ndarray,
    learners: int,
    *,
    twice: bool,
    races: bool,
) -> _Folded:
    labels = np.unique(fold)
    again = dict(zip(labels[::2], np.roll(labels, 1)[::2], strict=True)) if twice else {}
    splits = [(fold != k, np.isin(fold, [k, again.get(k, k)])) for k in labels]
    shape = learners, len(fold), task.levels, max(task.classes, 1)
    held_out = np.full(shape, np.nan)
    trained_on = np.full(shape, np.nan) if twice else np.empty(0)
    running = list(range(learners))
    is_seen = np.zeros(len(fold), bool)
    # The first heats have the most learners, so they get the fewest rows to predict.
    waiting = sorted(splits, key=lambda split: np.any(split[0] & split[1])) if races else splits
    while waiting:
        # Once only one could be dropped, it is worth more to share the rest among the cores.
        is_racing = races and (len(running) > 2 or not is_seen.any())
        heat = waiting[:1] if is_racing else waiting
        waiting = waiting[len(heat) :]
        for (train, test), part in zip(heat, predict(heat, running), strict=True):
            held_out[np.ix_(running, test & ~train)] = part[:, ~train[test]]
            if twice:
                trained_on[np.ix_(running, test & train)] = part[:, train[test]]
            is_seen |= ~train
        if waiting:
            needed = still_needed(held_out[running], task, seen=rows[is_seen[rows]], rows=rows)
            running = [running[place] for place in needed]
    return _Folded(held_out, trained_on, running)


def _mixed(mixtures: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """The indices are arms (a), learners (m), rows (r) and classes (c)."""
    return np.einsum("am,mrac->rac", mixtures, predictions)


def _stacked(
    names: list[str], task: Task, rows: np.ndarray, folded: _Folded, final: np.ndarray
) -> CrossFit:
    """Weigh and score the learners by their held-out errors, and mix the finishers' `final` ones.

    A dropped learner's loss is the stack's, times their ratio on the rows that both predicted.
    """

    def squares(predictions: np.ndarray) -> np.ndarray:
        return np.sum(task.errors(predictions, rows) ** 2, axis=-1)

    held_out = folded.held_out[folded.finishers]
    mixtures = stack_weights(held_out, task, rows)
    values = _mixed(mixtures, final)
    of_stack = squares(_mixed(mixtures, held_out))
    loss = of_stack.sum()
    shares = np.zeros(len(names))
    shares[folded.finishers] = np.bincount(task.arms_of(rows), minlength=task.levels) @ mixtures
    # Each of a class's errors is counted again in the other classes.
    total_weight = (task.weights * task.copies)[rows].sum() * (2 if task.classes else 1)
    scores = []
    for name, predictions, share in zip(names, folded.held_out, shares, strict=True):
        own = squares(predictions)
        ran = ~np.isnan(own)
        beside = of_stack[ran].sum()
        whole = own[ran].sum() * (loss / beside if beside > 0 else 1)
        weight = float(share / len(rows))
        scores.append(Score(name, float(whole / total_weight), weight, scored=float(ran.mean())))
    if len(names) > 1:
        scores.append(Score("Super Learner", float(loss / total_weight), 1.0))
    optimism = float(squares(values).sum() / loss) if loss > 0 else 1.0
    return CrossFit(values, scores, optimism)
