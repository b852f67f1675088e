"""Initial fits by scikit-learn, run on the host in parallel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from ..._support import require_count, require_extra
from ...nuisance import AbstractLearners
from ..kinds import Kind


@dataclass(frozen=True, kw_only=True)
class ScikitLearn:
    """The initial fit of `kdpe.fit` or of another design's fit, with its arguments.

    It runs on the host, one replicate to a process.

    Examples:
        >>> kdpe.learners.ScikitLearn(**glm, folds=3).folds
        3
    """

    outcome_learner: object = None
    treatment_learner: object = None
    censoring_learner: object = None
    instrument_learner: object = None
    folds: int = 5
    memory: int | None = None

    def __post_init__(self) -> None:
        require_count("folds", self.folds, least=1)
        require_count("memory", self.memory or 0, least=0)

    def _given(self) -> dict[str, object]:
        named = {name: one for name, one in vars(self).items() if name.endswith("_learner")}
        return {name: one for name, one in named.items() if one is not None}

    def _for(self, kind: Kind, *, is_earlier: bool) -> AbstractLearners:
        """The replicates share the cores, so each fit uses one."""
        learners: Any = kind.design.learners_type
        return learners(**self._given(), folds=self.folds, n_jobs=1, is_earlier=is_earlier)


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
