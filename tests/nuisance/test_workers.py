"""`n_jobs` changes where the learners run, and nothing else."""

import os
import random
import threading
import time
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

import kdpe_jax as kdpe
from kdpe_jax._support import one_blas_thread
from kdpe_jax.nuisance._estimators import Trainer
from kdpe_jax.nuisance._workers import core_count
from tests.helpers import quick_fit, study

DEFAULT = {"outcome_learner": None, "treatment_learner": None, "quiet": True}


def test_the_default_learners_give_the_same_bits_on_any_number_of_threads(monkeypatch):
    table = study().assign(w=1 + np.arange(250) % 3, y=lambda t: t["y"].where(t.index % 9 > 0))
    threads = set()
    predict = Trainer.predict
    state = np.random.get_state()[1].copy()

    def watched(*arguments):
        threads.add(threading.current_thread().name.rpartition("_")[2])
        return predict(*arguments)

    monkeypatch.setattr(Trainer, "predict", watched)
    one = quick_fit(table, weights="w", folds=3, n_jobs=1, **DEFAULT)
    assert len(threads) == 1
    several = quick_fit(table, weights="w", folds=3, n_jobs=3, **DEFAULT)
    assert len(threads) == 3 and str(one) == str(several)
    pd.testing.assert_frame_equal(one.predictions(), several.predictions(), check_exact=True)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_your_own_learners_get_processes_and_give_the_same_bits(tmp_path):
    class Noisy(BaseEstimator):
        def fit(self, x, y):
            (tmp_path / str(os.getpid())).touch()
            warnings.warn("Fitted.", FutureWarning, stacklevel=1)
            self.line_ = LinearRegression().fit(
                x, y + np.random.normal(size=len(y)) + random.random()
            )
            return self

        def predict(self, x):
            return self.line_.predict(x)

    by_name = make_pipeline(
        make_column_transformer(("passthrough", ["x2", "a"])), LinearRegression()
    )
    learners = {
        "outcome_learner": [Noisy(), by_name],
        "treatment_learner": HistGradientBoostingClassifier(max_iter=5),
        "quiet": True,
    }
    with pytest.warns(FutureWarning, match="Fitted"):
        here = quick_fit(study(), **learners).predictions()
    assert [path.name for path in tmp_path.iterdir()] == [str(os.getpid())]
    with pytest.warns(FutureWarning, match="Fitted"):
        apart = quick_fit(study(), **learners, n_jobs=2).predictions()
    assert len(list(tmp_path.iterdir())) > 1
    pd.testing.assert_frame_equal(here, apart, check_exact=True)

    class Locked(LinearRegression):
        lock = threading.Lock()

    with pytest.raises(ValueError, match="outcome_learner could not run in another process"):
        quick_fit(study(), outcome_learner=Locked(), n_jobs=2)
    with pytest.raises(ValueError, match="outcome_learner LinearRegression failed to learn"):
        quick_fit(study(), outcome_learner=LinearRegression(fit_intercept="no"), n_jobs=2)


def test_overlapping_fits_leave_the_blas_as_they_found_it():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first = one_blas_thread()
    second = one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_counts_follow_scikit_learn(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert [core_count(n) for n in (None, 3, -1, -2, -20)] == [8, 3, 8, 7, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")  # As in a worker of joblib's.
    assert [core_count(n) for n in (None, -1)] == [2, 8]


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_a_bad_count_is_named(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        kdpe.fit(study(), treatment="a", outcome="y", n_jobs=n_jobs)


class HalfSample(BaseEstimator):
    """Least squares on a half of the rows, drawn from NumPy's global generator after a pause."""

    def fit(self, x, y):
        time.sleep(0.01)
        kept = np.random.random(len(y)) < 0.5
        self.line_ = LinearRegression().fit(x[kept], y[kept])
        return self

    def predict(self, x):
        return self.line_.predict(x)


def test_fits_in_the_threads_of_another_parallel_have_their_own_numbers():
    def predictions(seed, n_jobs):
        fit = quick_fit(study(), outcome_learner=HalfSample(), seed=seed, n_jobs=n_jobs)
        return fit.predictions()["outcome"]

    alone = [predictions(seed, n_jobs=1) for seed in range(2)]
    work = (joblib.delayed(predictions)(seed, n_jobs=2) for seed in range(2))
    np.testing.assert_array_equal(joblib.Parallel(2, backend="threading")(work), alone)
