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
                f"{task.argument} {name} is a classifier, but the outcome is continuous. Pass a "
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
    n_jobs: int | None = None,
    tick: Callable[[], object] = lambda: None,
) -> CrossFit:
    """The convex combination of the learners with the least held-out squared error.

    With `refit`, the folds only weigh and score them, and the predictions come from learners
    trained on every row.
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
    in_sample = predict([(everyone, everyone)])[0] if refit else None
    try:
        held_out = _held_out(predict, fold)
    except ValueError:
        if in_sample is None or len(library) > 1:
            raise
        # Its own folds, say, are lists of the table's rows. One learner needs no weighing.
        unchecked = _stacked(names, task, rows, held_out=in_sample, final=in_sample)
        return unchecked._replace(optimism=np.nan)
    final = held_out if in_sample is None else in_sample
    return _stacked(names, task, rows, held_out=held_out, final=final)


def _held_out(predict: Callable[[list[_Split]], list[np.ndarray]], fold: np.ndarray) -> np.ndarray:
    """Learners by rows by arms by classes: each row's predictions from the other folds."""
    parts = predict([(fold != k, fold == k) for k in np.unique(fold)])
    table_order = np.argsort(np.argsort(fold, kind="stable"))
    return np.concatenate(parts, axis=1)[:, table_order]


def _stacked(
    names: list[str], task: Task, rows: np.ndarray, held_out: np.ndarray, final: np.ndarray
) -> CrossFit:
    """Weigh and score the learners by `held_out`, and mix their `final` predictions.

    If G holds the products of their errors, a mixture w has the squared error w' G w.
    """
    products = error_products(held_out, task, rows)
    mixtures = stack_weights(held_out, task, rows)
    # The indices are arms (a), learners (m, n), rows (r) and classes (c).
    loss = np.einsum("am,amn,an", mixtures, products, mixtures)
    final_loss = np.einsum("am,amn,an", mixtures, error_products(final, task, rows), mixtures)
    # Each of a class's errors is counted again in the other classes.
    total_weight = (task.weights * task.copies)[rows].sum() * (2 if task.classes else 1)
    shares = np.bincount(_arms(task, rows), minlength=task.levels) @ mixtures / len(rows)
    scores = [
        Score(name, float(squares / total_weight), float(share))
        for name, squares, share in zip(names, np.diag(products.sum(axis=0)), shares, strict=True)
    ]
    if len(names) > 1:
        scores.append(Score("Super Learner", float(loss / total_weight), 1.0))
    optimism = float(final_loss / loss) if loss > 0 else 1.0
    return CrossFit(np.einsum("am,mrac->rac", mixtures, final), scores, optimism)


def _arms(task: Task, rows: np.ndarray) -> np.ndarray:
    return np.zeros(len(rows), int) if task.arms is None else task.arms[rows]


def error_products(predictions: np.ndarray, task: Task, rows: np.ndarray) -> np.ndarray:
    """Arms by learners by learners: the weighted sums of products of their errors on `rows`."""
    arm = _arms(task, rows)
    errors = predictions[:, rows, arm] - task.shares(task.target[rows])
    errors *= np.sqrt((task.weights * task.copies)[rows])[:, None]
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
