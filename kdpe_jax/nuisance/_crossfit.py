"""Out-of-fold predictions from one learner, or from a Super Learner's stack of several.

The Super Learner (van der Laan, Polley and Hubbard, 2007) is the convex combination of a library's
learners with the least cross-validated risk. Here the loss is squared error, which for classes is
the Brier score.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from sklearn.base import BaseEstimator, is_classifier

from ._estimators import Trainer
from ._network_learner import AbstractAdaptable
from ._task import Estimator, Task
from ._twicing import twiced
from ._workers import Job, run_jobs

_POOLED_ROWS = 50
# Which rows to train on, and which to predict.
_Split = tuple[np.ndarray, np.ndarray]


class Score(NamedTuple):
    """A learner's held-out mean squared error, and its weight in the stack."""

    learner: str
    loss: float
    weight: float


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
    n_jobs: int | None = None,
    tick: Callable[[], object] = lambda: None,
) -> CrossFit:
    """The convex combination of the learners with the least held-out squared error.

    With `refit`, the folds only weigh and score them, and the predictions come from learners
    trained on every row. Otherwise, with `twice`, they are `twiced` away from the first learner's.
    """
    known = ~np.isnan(task.target) & (task.weights * task.copies > 0)
    trainers = [Trainer(name, model, task, seed) for name, model in library.items()]

    def predict(splits: list[_Split]) -> list[np.ndarray]:
        jobs = [Job(trainer, train & known, test) for train, test in splits for trainer in trainers]
        values = []
        for count, predictions in enumerate(run_jobs(jobs, n_jobs), start=1):
            values.append(predictions)
            if count % len(trainers) == 0:
                tick()
        return [np.stack(values[k : k + len(trainers)]) for k in range(0, len(jobs), len(trainers))]

    names = list(library)
    rows = np.flatnonzero(known)
    everyone = np.ones(len(fold), bool)
    if not refit:
        held_out, trained_on = _by_fold(predict, fold, twice=twice)
        stack = _stacked(names, task, rows, held_out=held_out, final=held_out)
        if not twice:
            return stack
        fitted = _mixed(stack_weights(held_out, task, rows), trained_on)
        values = twiced(
            task,
            rows,
            held_out=np.stack([stack.values, held_out[0]]),
            trained_on=np.stack([fitted, trained_on[0]]),
        )
        return stack._replace(values=values)
    in_sample = predict([(everyone, everyone)])[0]
    try:
        held_out, _ = _by_fold(predict, fold, twice=False)
    except ValueError:
        if len(library) > 1:
            raise
        # Its own folds, say, are lists of the table's rows. One learner needs no weighing.
        unchecked = _stacked(names, task, rows, held_out=in_sample, final=in_sample)
        return unchecked._replace(optimism=np.nan)
    return _stacked(names, task, rows, held_out=held_out, final=in_sample)


def _by_fold(
    predict: Callable[[list[_Split]], list[np.ndarray]], fold: np.ndarray, *, twice: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's predictions from the other folds, as learners by rows by arms by classes.

    Then the same from learners that were trained on the row. Those are made only if `twice`, and
    for every other fold, and are otherwise NaN.
    """
    labels = np.unique(fold)
    again = dict(zip(labels[::2], np.roll(labels, 1)[::2], strict=True)) if twice else {}
    splits = [(fold != k, np.isin(fold, [k, again.get(k, k)])) for k in labels]
    parts = predict(splits)
    both = np.full((2, len(parts[0]), len(fold), *parts[0].shape[2:]), np.nan)
    for (train, test), part in zip(splits, parts, strict=True):
        both[0][:, test & ~train] = part[:, ~train[test]]
        both[1][:, test & train] = part[:, train[test]]
    return both[0], both[1]


def _mixed(mixtures: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """The indices are arms (a), learners (m), rows (r) and classes (c)."""
    return np.einsum("am,mrac->rac", mixtures, predictions)


def _stacked(
    names: list[str], task: Task, rows: np.ndarray, held_out: np.ndarray, final: np.ndarray
) -> CrossFit:
    """Weigh and score the learners by `held_out`, and mix their `final` predictions.

    If G holds the products of their errors, a mixture w has the squared error w' G w.
    """
    products = error_products(held_out, task, rows)
    mixtures = stack_weights(held_out, task, rows)
    # The indices are arms (a) and learners (m, n).
    loss = np.einsum("am,amn,an", mixtures, products, mixtures)
    final_loss = np.einsum("am,amn,an", mixtures, error_products(final, task, rows), mixtures)
    # Each of a class's errors is counted again in the other classes.
    total_weight = (task.weights * task.copies)[rows].sum() * (2 if task.classes else 1)
    shares = np.bincount(task.arms_of(rows), minlength=task.levels) @ mixtures / len(rows)
    scores = [
        Score(name, float(squares / total_weight), float(share))
        for name, squares, share in zip(names, np.diag(products.sum(axis=0)), shares, strict=True)
    ]
    if len(names) > 1:
        scores.append(Score("Super Learner", float(loss / total_weight), 1.0))
    optimism = float(final_loss / loss) if loss > 0 else 1.0
    return CrossFit(_mixed(mixtures, final), scores, optimism)


def error_products(predictions: np.ndarray, task: Task, rows: np.ndarray) -> np.ndarray:
    """Arms by learners by learners: the weighted sums of products of their errors on `rows`."""
    arm = task.arms_of(rows)
    errors = task.errors(predictions, rows)
    parts = [errors[:, arm == level].reshape(len(errors), -1) for level in range(task.levels)]
    return np.array([part @ part.T for part in parts])


def stack_weights(held_out: np.ndarray, task: Task, rows: np.ndarray) -> np.ndarray:
    """Arms by learners. Each arm's stack is drawn towards the pooled one as if by a few rows.

    Arm a minimises w' (G_a + k G / n) w over the simplex, where G_a holds its `error_products`, G
    their sum over the arms, and k is `_POOLED_ROWS`.
    """
    grams = error_products(held_out, task, rows)
    pooled = _POOLED_ROWS * grams.sum(axis=0) / len(rows)
    return np.array([_convex_weights(gram + pooled) for gram in grams])


def _convex_weights(gram: np.ndarray) -> np.ndarray:
    """Minimise w' gram w over the simplex.

    The non-negative minimiser of w' gram w + (sum w - 1)^2 is a multiple of the answer. With
    gram = R' R, that is non-negative least squares (Lawson and Hanson, 1974) of (0, ..., 0, 1) on
    R above a row of ones.
    """
    least_loss = max(np.diag(gram).min(), 1e-12 * np.trace(gram), 1e-300)
    values, vectors = np.linalg.eigh(gram / least_loss)
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    design = np.vstack([root, np.ones(len(gram))])
    response = np.append(np.zeros(len(gram)), 1)
    weights = nnls(design, response)[0]
    return weights / weights.sum()
