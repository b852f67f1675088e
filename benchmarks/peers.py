"""Other tools, each run from the table with learners of its own, and an oracle.

The peers share one recipe for LightGBM: a slow rate, with the trees' size and number chosen by
cross-validation on the table at hand. None of them takes missing outcomes.
"""

from collections.abc import Callable
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
from sklearn.model_selection import cross_val_predict

from ._first import small_lightgbm
from .problems import Replicate

Rows = list[dict[str, Any]]
_Z_95 = 1.959964


def wald_row(method: str, value: float, se: float) -> dict[str, Any]:
    ends = {"low": value - _Z_95 * se, "high": value + _Z_95 * se}
    return {"method": method, "value": value, "se": se, **ends, "converged": True, "warnings": ""}


def oracle(drawn: Replicate, seed: int) -> Rows:
    """AIPW with the true means and probabilities."""
    if (law := drawn.law) is None:
        return []
    a = drawn.table["a"].to_numpy()
    y = drawn.table["y"].to_numpy()
    probability = np.where(a, law.propensity, 1 - law.propensity)
    if law.seen is not None:
        probability = probability * np.choose(a, law.seen)
    residuals = np.nan_to_num(y - np.where(a, law.treated, law.untreated))
    effects = law.treated - law.untreated
    terms = (2 * a - 1) * residuals / probability
    if drawn.is_contest_att:
        terms = terms * law.propensity / a.mean() + effects[a == 1].mean()
    else:
        terms = terms + effects
    return [wald_row("oracle", terms.mean(), terms.std() / np.sqrt(len(terms)))]


def _arrays(drawn: Replicate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    table = drawn.table
    x = pd.get_dummies(table.drop(columns=["a", "y"])).to_numpy(float)
    return x, table["a"].to_numpy(int), table["y"].to_numpy(float)


def is_binary(y: np.ndarray) -> bool:
    return bool(np.isin(y, (0, 1)).all())


def tuned_lightgbm(x: np.ndarray, y: np.ndarray, seed: int) -> Any:
    best: tuple[float, dict[str, Any]] = np.inf, {}
    for leaves in (3, 10):
        settings = {
            "objective": "binary" if is_binary(y) else "l2",
            "num_leaves": leaves,
            "learning_rate": 0.06,
            "min_child_samples": 10,
            "colsample_bytree": 0.7,
            "reg_lambda": 1.0,
            "max_bin": 63,
            "n_jobs": 1,
            "random_state": seed,
            "verbosity": -1,
        }
        history = lightgbm.cv(
            settings | {"early_stopping_round": 20},
            lightgbm.Dataset(x, y),
            num_boost_round=800,
            nfold=3,
            stratified=False,
        )
        losses: Any = next(iter(history.values()))
        if losses[-1] < best[0]:
            best = losses[-1], settings | {"n_estimators": len(losses)}
    return (lightgbm.LGBMClassifier if is_binary(y) else lightgbm.LGBMRegressor)(**best[1])


def doubleml(drawn: Replicate, seed: int) -> Rows:
    return _interactive("doubleml", drawn, seed, tuned_lightgbm)


def light(drawn: Replicate, seed: int) -> Rows:
    """DoubleML as `benchmarks.speed` times it."""
    return _interactive("light", drawn, seed, lambda x, y, seed: small_lightgbm(is_binary(y)))


def _interactive(method: str, drawn: Replicate, seed: int, learner: Callable[..., Any]) -> Rows:
    """DoubleML's, with five folds, normalised weights and its own clipping at 0.01."""
    from doubleml import DoubleMLData, DoubleMLIRM

    x, a, y = _arrays(drawn)
    np.random.seed(seed)  # DoubleML deals its folds by the global generator.
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(x, y, a),
        # One learner serves each arm in turn, so it is tuned on the larger.
        ml_g=learner(x[a == round(a.mean())], y[a == round(a.mean())], seed),
        ml_m=learner(x, a, seed),
        score="ATTE" if drawn.is_contest_att else "ATE",
        normalize_ipw=True,
    ).fit()
    return [wald_row(method, model.coef[0], model.se[0])]


def forest(drawn: Replicate, seed: int) -> Rows:
    """EconML's causal forest.

    Its doubly robust average has no clipping. So if a propensity is within 0.01 of 0 or 1, this
    takes the mean of the forest's own effects instead, whose interval is conservative.
    """
    from econml.dml import CausalForestDML

    x, a, y = _arrays(drawn)
    model = CausalForestDML(
        model_y=tuned_lightgbm(x, y, seed),
        model_t=tuned_lightgbm(x, a, seed),
        discrete_treatment=True,
        discrete_outcome=is_binary(y),
        n_estimators=200,
        cv=5,
        n_jobs=1,
        random_state=seed,
    ).fit(y, a, X=x, cache_values=True)
    found = model.ate_, model.ate_stderr_
    if drawn.is_contest_att:
        found = model.att_(T=1), model.att_stderr_(T=1)
    propensity = a - np.ravel(model.residuals_[1])
    if np.abs(propensity - 0.5).max() > 0.49:
        mean = model.ate_inference(x[a == 1] if drawn.is_contest_att else x)
        found = mean.mean_point, mean.stderr_mean
    return [wald_row("forest", *(np.ravel(part)[0] for part in found))]


def bart(drawn: Replicate, seed: int) -> Rows:
    """BART with the propensity as a covariate, the method that won ACIC 2016, by bartz.

    For a population's effect, each draw is averaged over the rows by the Bayesian bootstrap.
    """
    from bartz import Bart

    x, a, y = _arrays(drawn)
    learner = tuned_lightgbm(x, a, seed)
    propensity = cross_val_predict(learner, x, a, cv=5, method="predict_proba")[:, 1]

    def predictors(arm: np.ndarray) -> np.ndarray:
        return np.vstack([x.T, propensity, arm])

    model = Bart(
        predictors(a),
        y.astype(np.float32),
        outcome_type="binary" if is_binary(y) else "continuous",
        num_chains=None,
        n_burn=500,
        n_save=250,
        n_skip=2,
        printevery=None,
        seed=seed,
    )
    untreated, treated = (
        np.asarray(model.predict(predictors(0 * a + arm), kind="mean_samples")) for arm in (0, 1)
    )
    weights = np.random.default_rng(seed).exponential(size=treated.shape)
    if drawn.is_contest_att:
        weights = np.broadcast_to(a, treated.shape)
    draws = np.average(treated - untreated, weights=weights, axis=1)
    return [wald_row("bart", draws.mean(), draws.std())]
