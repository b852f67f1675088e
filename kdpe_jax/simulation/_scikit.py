"""Initial fits by scikit-learn, run on the host in parallel."""

import warnings
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from .._support import require_count, require_extra
from ..designs.point import Learners, read_data
from ..flow import Sample
from ..tables import Columns


@dataclass(frozen=True, kw_only=True)
class ScikitLearn:
    """The initial fit of `kdpe.fit`, with the same three arguments and the same defaults.

    Examples:
        >>> kdpe.learners.ScikitLearn(**glm, folds=3).folds
        3
    """

    outcome_learner: object = None
    treatment_learner: object = None
    folds: int = 5

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 1)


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
        "random forest": RandomForestClassifier(50, min_samples_leaf=5),
        "XGBoost": xgboost.XGBClassifier(n_estimators=20, n_jobs=1),
    }
    return ScikitLearn(outcome_learner=library, treatment_learner=library)


def predict_replicates(
    learner: ScikitLearn, sample: Sample, arms: int, seed: int, indices: np.ndarray, jobs: int
) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Outcome means and propensities for a batch of samples, NaN with a reason where one failed."""
    x, a, y = (np.asarray(part) for part in (sample.covariates, sample.treatment, sample.outcome))
    _, first, repeated = np.unique(indices, return_index=True, return_inverse=True)
    work = [
        joblib.delayed(_predict)(learner, x[k], a[k], y[k], arms, (seed, indices[k])) for k in first
    ]
    fits: Any = list(joblib.Parallel(jobs)(work))
    errors = {int(indices[k]): fit[2] for k, fit in zip(first, fits, strict=True) if fit[2]}
    means, chances = (np.stack([fit[part] for fit in fits])[repeated] for part in (0, 1))
    return means, chances, errors


def _predict(
    learner: ScikitLearn, x: np.ndarray, a: np.ndarray, y: np.ndarray, arms: int, seed: tuple
) -> tuple[np.ndarray, np.ndarray, str]:
    try:
        if len(np.unique(a)) < arms:
            raise ValueError("An arm has no rows.")
        table = Columns(pd.DataFrame(x).assign(a=a, y=y))
        data = read_data(table, {"treatment": "a", "outcome": "y"}, None)
        given = learner.outcome_learner, learner.treatment_learner
        learners = Learners(
            *given, folds=learner.folds, n_jobs=1
        )  # The replicates share the cores.
        with warnings.catch_warnings(action="ignore"):
            predictions = learners.predict(data, np.random.default_rng(seed))
        return predictions["outcome"], predictions["propensity"], ""
    except Exception as error:  # A learner may raise anything; the study counts it and goes on.
        nothing = np.full((len(y), arms), np.nan)
        return nothing, nothing, f"{type(error).__name__}: {error}"
