"""EconML's conditional effects and policy tree, with the tuned LightGBM of `peers`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from .effect_problems import Drawn
from .peers import is_binary, tuned_lightgbm

# Below this a propensity is clipped, without which a few scores would decide the fit.
_LEAST_PROPENSITY = 0.05


class Found(NamedTuple):
    """At the new rows."""

    effect: np.ndarray | None = None
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    treats: np.ndarray | None = None


class _BestOfThree(BaseEstimator):
    """A lasso, a forest or boosting, whichever has the least cross-validated error."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "_BestOfThree":
        forest = RandomForestRegressor(
            100, min_samples_leaf=20, max_features=0.33, max_samples=0.5, random_state=0
        )
        lasso = make_pipeline(StandardScaler(), LassoCV(cv=3, tol=1e-3, eps=0.01))
        models = [lasso, forest, tuned_lightgbm(x, y, seed=0)]
        scoring = "neg_mean_squared_error"
        scores = [cross_val_score(one, x, y, cv=3, scoring=scoring).mean() for one in models]
        self.best_ = models[int(np.argmax(scores))].fit(x, y)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.best_.predict(x)


def econml(drawn: Drawn, seed: int, cost: float) -> dict[str, Found]:
    """Its tuned causal forest, its DR-learner, and its policy tree of depth 2 on the DR scores."""
    from econml.dml import CausalForestDML
    from econml.dr import DRLearner
    from econml.policy import PolicyTree

    both = pd.concat([drawn.table.drop(columns=["a", "y"]), drawn.new.rows])
    x, new = np.split(pd.get_dummies(both).to_numpy(float), [len(drawn.table)])
    a = drawn.table["a"].to_numpy(int)
    y = drawn.table["y"].to_numpy(float)
    propensity = tuned_lightgbm(x, a, seed)
    shared: dict[str, Any] = {"discrete_outcome": is_binary(y), "cv": 5, "random_state": seed}

    forest = CausalForestDML(
        model_y=tuned_lightgbm(x, y, seed),
        model_t=propensity,
        discrete_treatment=True,
        n_estimators=400,
        n_jobs=1,
        **shared,
    )
    forest.tune(y, a, X=x, params={"min_samples_leaf": [5, 20, 60]}).fit(y, a, X=x)
    low, high = map(np.ravel, forest.effect_interval(new))

    learner = DRLearner(
        model_regression=tuned_lightgbm(np.column_stack([x, a]), y, seed),
        model_propensity=propensity,
        model_final=_BestOfThree(),
        min_propensity=_LEAST_PROPENSITY,
        **shared,
    ).fit(y, a, X=x, cache_values=True)
    scores = learner._cached_values.nuisances[0].reshape(len(y), 2) - [0, cost]
    # Honesty would leave it half of the rows to choose its splits with.
    tree = PolicyTree(max_depth=2, min_samples_leaf=20, honest=False, random_state=seed)
    return {
        "causal forest": Found(np.ravel(forest.effect(new)), low, high),
        "DR-learner": Found(np.ravel(learner.effect(new))),
        "policy tree": Found(treats=tree.fit(x, scores).predict(new)),
    }
