"""Out-of-fold predictions from one learner, or from a Super Learner's stack of several."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

_POOLED_ROWS = 50


class Task(NamedTuple):
    """One thing to predict.

    Attributes:
        argument: The keyword of `fit` that names its learner, for messages.
        target: Class numbers if `classes`, otherwise numbers; NaN on rows not to learn from.
        arms: If not None, each row's arm: it joins `x`, and is predicted at each of `levels`.
        copies: How often a bootstrap drew each row.
    """

    argument: str
    x: np.ndarray
    target: np.ndarray
    classes: int
    arms: np.ndarray | None
    levels: int
    weights: np.ndarray
    copies: np.ndarray


class Score(NamedTuple):
    """A learner's held-out mean squared error, and its weight in the stack."""

    learner: str
    loss: float
    weight: float


def assign_folds(
    strata: np.ndarray, units: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Deal whole units into folds in turn, one stratum after another.

    A unit counts under the rarest stratum among its rows, which spreads rare arms and events.
    """
    _, strata, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    rarity = np.argsort(np.argsort(sizes, kind="stable"), kind="stable")
    rarest = np.full(units.max() + 1, len(sizes))
    np.minimum.at(rarest, units, rarity[strata])
    # Strata are dealt in their own order, which keeps those of one arm together.
    order = np.lexsort((rng.random(len(rarest)), np.argsort(rarity)[rarest]))
    fold = np.empty(len(rarest), int)
    fold[order] = np.arange(len(order)) % folds
    return fold[units]


def as_library(learner: Any, task: Task) -> dict[str, Any]:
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


def cross_fit(
    library: dict[str, Any],
    task: Task,
    fold: np.ndarray,
    seed: int,
    *,
    refit: bool = False,
    tick: Callable[[], Any] = lambda: None,
) -> tuple[np.ndarray, list[Score]]:
    """Predictions as (rows, arms or 1, classes or 1), and each learner's score.

    The stack is the convex combination with the least held-out squared error. With `refit`, the
    folds only weigh the stack, and the predictions come from learners trained on every row.
    """
    known = ~np.isnan(task.target) & (task.weights * task.copies > 0)
    models, everyone = list(library.values()), np.ones(len(fold), bool)

    def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        result = np.stack([_predict(model, task, train & known, test, seed) for model in models])
        tick()
        return result

    if refit and len(models) == 1:
        held_out = predict(everyone, everyone)
    else:
        shape = (len(models), len(fold), task.levels, max(task.classes, 1))
        held_out = np.empty(shape)
        for k in np.unique(fold):
            held_out[:, fold == k] = predict(fold != k, fold == k)

    rows = np.flatnonzero(known)
    own = held_out[:, rows, 0 if task.arms is None else task.arms[rows]]
    truth = task.target[rows, None]
    errors = own - (truth == np.arange(task.classes) if task.classes else truth)
    errors *= np.sqrt((task.weights * task.copies)[rows])[:, None]
    arm = np.zeros(len(rows), int) if task.arms is None else task.arms[rows]
    parts = [errors[:, arm == level].reshape(len(models), -1) for level in range(task.levels)]
    grams = [part @ part.T for part in parts]
    total = np.sum(grams, axis=0)
    # Each arm has its own stack, drawn towards the pooled one as if by a few more rows.
    mixes = np.array([_convex_weights(gram + _POOLED_ROWS * total / len(rows)) for gram in grams])
    fitted = predict(everyone, everyone) if refit and len(models) > 1 else held_out
    combined = np.einsum("am,mrac->rac", mixes, fitted)
    total_weight = (task.weights * task.copies)[rows].sum() * (2 if task.classes else 1)
    mix = np.bincount(arm, minlength=task.levels) @ mixes / len(rows)
    scores = [
        Score(name, float(loss / total_weight), float(weight))
        for name, loss, weight in zip(library, np.diag(total), mix, strict=True)
    ]
    if len(models) > 1:
        loss = np.einsum("am,amn,an", mixes, grams, mixes)
        scores.append(Score("Super Learner", float(loss / total_weight), 1.0))
    return combined, scores


def _convex_weights(gram: np.ndarray) -> np.ndarray:
    """Minimise w' gram w over the simplex.

    The non-negative minimiser of w' gram w + (sum w - 1)^2 is a multiple of the answer.
    """
    values, vectors = np.linalg.eigh(
        gram / max(np.diag(gram).min(), 1e-12 * np.trace(gram), 1e-300)
    )
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    weights = nnls(np.vstack([root, np.ones(len(gram))]), np.append(np.zeros(len(gram)), 1))[0]
    return weights / weights.sum()


def _predict(model: Any, task: Task, train: np.ndarray, test: np.ndarray, seed: int) -> np.ndarray:
    """Train on some rows and predict others, at every arm."""
    rows = np.flatnonzero(train)
    shape = (task.levels, int(test.sum()), max(task.classes, 1))
    seen = np.unique(task.target[rows])
    if len(seen) == 1:  # A rare event can leave a training set with nothing to learn.
        constant = seen == np.arange(task.classes) if task.classes else seen
        return np.broadcast_to(constant, shape).swapaxes(0, 1).astype(float)
    model = _seeded(model, seed)
    keyword, weights = _weight_keyword(model), task.weights * task.copies
    if keyword is None:
        rows = np.repeat(rows, task.copies[rows])
    options = {keyword: weights[rows]} if keyword and np.ptp(weights[rows]) > 0 else {}
    x, new = task.x[rows], task.x[test]
    if task.arms is not None:
        codes = np.eye(task.levels)[:, 1:]
        x = np.hstack([x, codes[task.arms[rows]]])
        new = np.hstack([np.tile(new, (task.levels, 1)), codes.repeat(len(new), axis=0)])
    with _global_seed(seed):
        model.fit(x, task.target[rows].astype(int if task.classes else float), **options)
        if task.classes and hasattr(model, "predict_proba"):
            values = np.zeros((len(new), task.classes))
            values[:, np.asarray(getattr(model, "classes_", seen), int)] = model.predict_proba(new)
        else:
            values = np.asarray(model.predict(new), float).reshape(-1, 1)
            if task.classes:
                values = np.clip(np.hstack([1 - values, values]), 0, 1)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{task.argument} {type(model).__name__} predicted NaN or infinity. Check its "
            "settings, or pass another estimator."
        )
    return values.reshape(shape).swapaxes(0, 1)


def _seeded(model: Any, seed: int) -> Any:
    model = clone(model, safe=False)
    if hasattr(model, "get_params"):
        unseeded: Sequence[str] = [
            name
            for name, value in model.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
    return model


@contextlib.contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Seed what `random_state` does not reach, such as a shuffling splitter, then put it back."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


def _weight_keyword(model: Any) -> str | None:
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None
