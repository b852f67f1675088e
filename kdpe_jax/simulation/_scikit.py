"""Initial fits by scikit-learn, run on the host in parallel."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from .._support import require_count, require_extra
from ..designs import longitudinal, point, survival
from ..tables import Columns, read_outcomes
from ._longitudinal_dgp import LongitudinalDGP
from ._survival_dgp import People

_Fit = TypeVar("_Fit")


@dataclass(frozen=True, kw_only=True)
class ScikitLearn:
    """The initial fit of `kdpe.fit`, `fit_survival` or `fit_longitudinal`, with their arguments.

    Examples:
        >>> kdpe.learners.ScikitLearn(**glm, folds=3).folds
        3
    """

    outcome_learner: object = None
    treatment_learner: object = None
    censoring_learner: object = None
    folds: int = 5
    memory: int | None = None

    def __post_init__(self) -> None:
        require_count("folds", self.folds, least=1)
        require_count("memory", self.memory or 0, least=0)


def paper_super_learner() -> ScikitLearn:
    """The paper's stack for a binary outcome: the mean, a GLM, a random forest and XGBoost.

    Examples:
        >>> list(kdpe.learners.paper_super_learner().outcome_learner)
        ['mean', 'GLM', 'random forest', 'XGBoost']
    """
    xgboost = require_extra("xgboost", "paper")
    library = {
        "mean": DummyClassifier(),
        "GLM": LogisticRegression(C=np.inf),
        "random forest": RandomForestClassifier(n_estimators=50, min_samples_leaf=5),
        "XGBoost": xgboost.XGBClassifier(n_estimators=20, n_jobs=1),
    }
    return ScikitLearn(outcome_learner=library, treatment_learner=library)


def fit_replicates(
    fit: Callable[[int], Callable[[np.random.Generator], _Fit]],
    seed: int,
    indices: np.ndarray,
    jobs: int,
) -> tuple[list[_Fit | None], dict[int, str]]:
    """Run the `fit` of each place in a batch. Where one fails there is None, and a reason.

    The replicates share the cores, so each fit should use one.
    """
    _, first, repeated = np.unique(indices, return_index=True, return_inverse=True)
    work = [joblib.delayed(_attempt)(fit(k), (seed, indices[k])) for k in first]
    done: Any = list(joblib.Parallel(jobs)(work))
    errors = {int(indices[k]): text for k, (_, text) in zip(first, done, strict=True) if text}
    return [done[k][0] for k in repeated], errors


def _attempt(fit: Callable[[np.random.Generator], _Fit], seed: tuple) -> tuple[_Fit | None, str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return fit(np.random.default_rng(seed)), ""
    except Exception as error:  # A learner may raise anything; the study counts it and goes on.
        return None, f"{type(error).__name__}: {error}"


def _require_arms(treatment: np.ndarray, arms: int) -> None:
    if len(np.unique(treatment)) < arms:
        raise ValueError("An arm has no rows.")


def fit_means(
    learner: ScikitLearn,
    arms: int,
    rows: list[np.ndarray],
    rng: np.random.Generator,
    *,
    is_earlier: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Outcome means and propensities, from a sample's covariates, treatment and outcome."""
    x, a, y = rows
    _require_arms(a, arms)
    table = Columns(pd.DataFrame(x).assign(a=a, y=y))
    data = read_outcomes(table, {"treatment": "a", "outcome": "y"}, None).screened()
    learners = point.Learners(
        outcome_learner=learner.outcome_learner,
        treatment_learner=learner.treatment_learner,
        folds=learner.folds,
        n_jobs=1,
        is_earlier=is_earlier,
    )
    predictions = learners.predict(data, rng)
    return predictions["outcome"], predictions["propensity"]


def fit_hazards(
    learner: ScikitLearn,
    arms: int,
    causes: int,
    people: People,
    rng: np.random.Generator,
    *,
    is_earlier: bool,
) -> survival.Replicate:
    _require_arms(people.treatment, arms)
    learners = survival.Learners(
        outcome_learner=learner.outcome_learner,
        censoring_learner=learner.censoring_learner,
        treatment_learner=learner.treatment_learner,
        folds=learner.folds,
        n_jobs=1,
        is_earlier=is_earlier,
    )
    return survival.Replicate.learned(people.table(), causes, learners, rng)


def fit_policies(
    learner: ScikitLearn,
    dgp: LongitudinalDGP,
    table: pd.DataFrame,
    rng: np.random.Generator,
    *,
    is_earlier: bool,
) -> longitudinal.Replicate:
    learners = longitudinal.Learners(
        outcome_learner=learner.outcome_learner,
        treatment_learner=learner.treatment_learner,
        censoring_learner=learner.censoring_learner,
        folds=learner.folds,
        n_jobs=1,
        is_earlier=is_earlier,
    )
    return longitudinal.Replicate.learned(
        table, dgp._roles, dgp.policies, memory=learner.memory, learners=learners, rng=rng
    )
