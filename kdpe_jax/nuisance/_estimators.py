"""Train any scikit-learn estimator, giving it the weights, names and groups that it needs."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import sklearn
from sklearn import ensemble
from sklearn.base import BaseEstimator, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import RFE
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ._folds import assign_folds, global_seed, needs_groups
from ._task import Estimator, Input, Task, View

# These hand `sample_weight` on to the estimators inside them, as does every kind of search.
_WRAPPERS = (
    *GridSearchCV.__bases__,
    CalibratedClassifierCV,
    TransformedTargetRegressor,
    ensemble.StackingClassifier,
    ensemble.StackingRegressor,
    ensemble.VotingClassifier,
    ensemble.VotingRegressor,
)
# A learner that stops early is validated on one in this many of its training units.
_VALIDATION_FOLDS = 6


class Trainer:
    """One estimator on one task. It remembers which form of the rows the estimator took."""

    def __init__(self, name: str, model: Estimator, task: Task, seed: int) -> None:
        self.name = name
        self.task = task
        self.seed = seed
        self.model = _prepared(model, seed)
        self.views = task.views()
        self.forms = list(range(len(self.views)))
        self.weighs = takes_weights(model)

    def settle(self, forms: list[int]) -> bool:
        """Take up the `forms` that a copy was left with, unless this one has ruled them out."""
        agrees = set(forms) <= set(self.forms)
        if agrees:
            self.forms = forms
        return agrees

    def predict(self, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Train on some rows and predict others, as (rows, arms or 1, classes or 1)."""
        task = self.task
        rows = np.flatnonzero(train)
        new = np.flatnonzero(test)
        shape = (task.levels, len(new), max(task.classes, 1))
        seen = np.unique(task.target[rows])
        if len(seen) == 1:  # A rare event can leave a training set with nothing to learn.
            return np.broadcast_to(task.shares(seen), shape).swapaxes(0, 1).astype(float)
        if task.classes and np.any(seen % 1):
            seen = np.arange(2)
            if hasattr(self.model, "predict_proba") and not self.weighs:
                raise ValueError(
                    f"{task.argument} {self.name} takes no sample_weight, which a classifier needs "
                    f"to learn the chances in {task.subject}. Pass one that does, or a regressor."
                )
        errors: list[Exception] = []
        for form in self.forms:
            view = self.views[form]
            try:
                # Our own learners draw nothing from it, and run in threads, which would share it.
                with nullcontext() if task.learner is None else global_seed(self.seed):
                    values = self._values(self._fitted(view, rows), view, new, seen)
            except MemoryError:
                raise
            except Exception as error:  # A learner may raise anything.
                errors.append(error)
                continue
            self.forms = [form]
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{task.argument} {self.name} predicted NaN or infinity. Check its settings, "
                    "or pass another estimator."
                )
            return values.reshape(shape).swapaxes(0, 1)
        raise self._failure(errors) from errors[0]

    def _failure(self, errors: list[Exception]) -> ValueError:
        causes = [f"{type(error).__name__}: {str(error).strip()}" for error in errors]
        text = f"{self.task.argument} {self.name} failed to learn {self.task.subject}. Check its "
        text += f"settings, or pass another estimator.\nGiven an array, it raised {causes[0]}"
        if len(causes) > 1 and causes[1] != causes[0]:
            names = list(self.views[1](np.arange(1), self._arms(np.arange(1))))
            text += f"\nGiven the columns {names[:30]}, it raised {causes[1]}"
        return ValueError(text)

    def _arms(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.task.arms is None else self.task.arms[rows]

    def _fitted(self, view: View, rows: np.ndarray) -> Any:
        task = self.task
        model = clone(self.model, safe=False)
        weights = self.task.weights
        if self.weighs:
            weights = weights * task.copies
        else:
            # A survey's bootstrap has fractions of a copy.
            rows = np.repeat(rows, np.maximum(np.rint(task.copies[rows]), 1).astype(int))
            weights = np.ones(len(weights))
        y = task.target[rows].astype(float)
        weights = weights[rows]
        if task.classes and np.any(y % 1) and hasattr(model, "predict_proba"):
            # A probability is a row of each class, weighted by it: the quasi-binomial likelihood
            # (Papke and Wooldridge, 1996).
            shares = task.shares(y)
            place, label = np.nonzero(shares)
            rows = rows[place]
            y = label
            weights = weights[place] * shares[place, label]
        x = view(rows, self._arms(rows))
        y = y.astype(int) if task.classes and not np.any(y % 1) else y
        weights = weights if np.ptp(weights) > 0 else None
        clusters = None if task.clusters is None else task.clusters[rows]
        _fix_grouped_folds(model, x, y, clusters)
        if _stops_early(model):
            units = np.unique(rows if clusters is None else clusters, return_inverse=True)[1]
            strata = y if y.dtype == int else np.zeros_like(y)
            rng = np.random.default_rng(self.seed)
            held = assign_folds(strata, units, _VALIDATION_FOLDS, rng) == 1
            _fit_with_validation(model, x, y, weights, held)
        else:
            _fit(model, x, y, weights)
        return model

    def _values(self, model: Any, view: View, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Predictions for `rows` with the arm set to each level in turn."""
        task = self.task
        arms = None if task.arms is None else np.arange(task.levels).repeat(len(rows))
        new = view(np.tile(rows, task.levels), arms)
        if task.classes and hasattr(model, "predict_proba"):
            values = np.zeros((len(new), task.classes))
            values[:, np.asarray(getattr(model, "classes_", seen), int)] = model.predict_proba(new)
            return values
        values = np.asarray(model.predict(new), float).reshape(len(new), 1)
        return np.clip(np.hstack([1 - values, values]), 0, 1) if task.classes else values


class _WeightedPipeline(Pipeline):
    """A pipeline that takes `sample_weight` by that name, the only one that a wrapper hands on."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__{_weight_keyword(self.steps[-1][1])}"] = sample_weight
        return super().fit(X, y, **params)


def _settings(model: object, deep: bool = True) -> dict[str, Any]:
    return model.get_params(deep=deep) if isinstance(model, BaseEstimator) else {}


def _predictors(value: object) -> Iterator[object]:
    """The estimators in a setting, which may be a list of steps or a grid to search."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _predictors(item)
    elif not isinstance(value, type) and hasattr(value, "predict"):
        yield value


def _is_wrapper(model: object) -> bool:
    return isinstance(model, _WRAPPERS) or type(model) is RFE


def _prepared(model: Any, seed: int) -> Any:
    """A seeded copy, in which every pipeline inside a wrapper takes weights."""
    model = clone(model, safe=False)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    unseeded = [k for k, v in settings.items() if k.split("__")[-1] == "random_state" and v is None]
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, seed))
    # Under scikit-learn's routing, the user's own requests say where weights go.
    if _is_routed(model):
        return model
    for outer in (model, *settings.values()):
        if _is_wrapper(outer):
            for inner in _predictors(_settings(outer, deep=False)):
                if type(inner) is Pipeline:
                    inner.__class__ = _WeightedPipeline
    return model


def _weight_keyword(model: object) -> str | None:
    """The keyword by which its `fit` takes weights, or None if it takes none."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        if inner is None:
            return None
        return "sample_weight" if isinstance(model, _WeightedPipeline) else f"{name}__{inner}"
    if _is_wrapper(model):
        keywords = {_weight_keyword(inner) for inner in _predictors(_settings(model, deep=False))}
        return "sample_weight" if keywords <= {"sample_weight"} else None
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None


def _is_routed(model: object) -> bool:
    """Whether the user has turned on metadata routing, and asked for weights through it."""
    if not (sklearn.get_config()["enable_metadata_routing"] and isinstance(model, BaseEstimator)):
        return False
    try:
        return bool(get_routing_for_object(model).consumes("fit", ["sample_weight"]))
    except NotImplementedError:
        return False


def is_frozen(model: object) -> bool:
    """Whether it predicts by a `FrozenEstimator`, which older scikit-learn does not have."""
    parts = _predictors([model, _settings(model)])
    return any(type(part).__name__ == "FrozenEstimator" for part in parts)


def takes_weights(model: object) -> bool:
    model = _prepared(model, 0)
    return _is_routed(model) or _weight_keyword(model) is not None


def _fit(model: Any, x: Input, y: np.ndarray, weights: np.ndarray | None) -> None:
    if weights is None:
        model.fit(x, y)
        return
    if _is_routed(model):
        try:
            model.fit(x, y, sample_weight=weights)
            return
        except UnsetMetadataPassedError:  # Some step has not said whether it wants them.
            if _weight_keyword(model) is None:
                raise
    with sklearn.config_context(enable_metadata_routing=False):
        model.fit(x, y, **{str(_weight_keyword(model)): weights})


def _fix_grouped_folds(model: Any, x: Input, y: np.ndarray, clusters: np.ndarray | None) -> None:
    """Few estimators hand groups on to their splitter, but all take a list of its splits."""
    for name, value in _settings(model).items():
        if name.split("__")[-1] == "cv" and needs_groups(value):
            if clusters is None:
                raise ValueError(f"{value!r} needs groups. Name their column as the cluster.")
            model.set_params(**{name: list(value.split(x, y, clusters))})


def _stops_early(model: object) -> bool:
    """XGBoost and LightGBM need a validation set for that."""
    last = model[-1] if isinstance(model, Pipeline) else model
    settings = _settings(last, deep=False)
    rounds = any(value for name, value in settings.items() if name.startswith("early_stopping_r"))
    watchers = {type(callback).__name__ for callback in settings.get("callbacks") or ()}
    return has_fit_parameter(last, "eval_set") and (rounds or "EarlyStopping" in watchers)


def _fit_with_validation(
    model: Any, x: Input, y: np.ndarray, weights: np.ndarray | None, held: np.ndarray
) -> None:
    train = x[~held]
    valid = x[held]
    if isinstance(model, Pipeline):
        if len(model) > 1:
            front: Any = model[:-1]
            train = front.fit_transform(train, y[~held])
            valid = front.transform(valid)
            model.steps[:-1] = front.steps
        model = model[-1]
    # XGBoost and LightGBM name these differently, so each is given the ones that it knows.
    keywords: dict[str, Any] = {"eval_set": [(valid, y[held])], "verbose": False}
    if weights is not None:
        keywords["sample_weight_eval_set"] = [weights[held]]
        keywords["eval_sample_weight"] = [weights[held]]
        keywords["sample_weight"] = weights[~held]
    known = {name: value for name, value in keywords.items() if has_fit_parameter(model, name)}
    model.fit(train, y[~held], **known)
