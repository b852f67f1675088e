"""Pickle, processes, progress bars, warnings and terminals."""

import copy
import io
import pickle
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import kdpe_jax as kdpe
from kdpe_jax._support import _progress
from tests.helpers import quick_fit, quiet_subgroup, study


def test_a_pickled_or_copied_fit_answers_as_before():
    fit = quick_fit(study().set_axis(np.arange(250)[::-1]), repeats=2)
    twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    for other in (twice, copy.deepcopy(fit)):
        assert str(other) == str(fit)
        for view in (kdpe.Fit.predictions, lambda f: quiet_subgroup(f, "index > 99").summary()):
            pd.testing.assert_frame_equal(view(other), view(fit), rtol=1e-9)
    assert isinstance(twice._settings.learners.outcome_learner, LinearRegression)


def test_a_learner_that_pickle_cannot_hold_is_left_behind():
    learner = make_pipeline(FunctionTransformer(lambda x: x), LinearRegression())
    fit = quick_fit(study(), outcome_learner=learner)
    other = pickle.loads(pickle.dumps(fit))
    assert other.estimate(kdpe.ATT()).value == pytest.approx(fit.estimate(kdpe.ATT()).value)
    with pytest.raises(ValueError, match="needs the learners"):
        other.bootstrap(kdpe.ATE(), refit=True)


FORK = """
import multiprocessing, jax, kdpe_jax as kdpe

def work(name):
    try:
        {"fit": lambda: kdpe.fit({}, treatment="a", outcome="y"),
         "simulate": lambda: kdpe.simulate(None, n=50)}[name]()
    except Exception as error:
        return "spawn" in str(error)

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(work, ["fit", "simulate"]).get(60)

assert in_a_fork() == [False, False]
jax.numpy.ones(1)
assert in_a_fork() == [True, True]
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_fork_is_refused_once_jax_has_started_and_not_before():
    result = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("terminal", [False, True])
def test_a_bar_shows_only_in_a_terminal_where_it_explains_a_wait(terminal, monkeypatch):
    stream = io.StringIO()
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", 0.01)
    monkeypatch.setattr(_progress, "_BEAT", 0.01)
    with _progress.progress_bar("Fitting", 2, True) as bar:
        _progress.explain(bar, _progress.COMPILING)
        for _ in range(500 if terminal else 10):
            time.sleep(0.01 * (not stream.getvalue()))
    assert "compiles" in stream.getvalue() if terminal else not stream.getvalue()


def test_warnings_have_classes_and_point_at_the_users_line():
    table = study().assign(id=np.arange(250), y=lambda t: (t["y"] > 4.5) * 1)
    probability = np.where(table["x1"] > 0, 0.5, 1e-4)
    table["a"] = np.random.default_rng(1).random(250) < probability
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = quick_fit(table, binary=True, propensity=probability, max_steps=2)
        fit.estimate(kdpe.ATE())
    kinds = {kdpe.ConvergenceWarning, kdpe.InputWarning, kdpe.IntervalWarning, kdpe.OverlapWarning}
    assert kinds <= {w.category for w in caught} <= kinds | {kdpe.BiasWarning}
    assert all("tests" in w.filename for w in caught) and caught[-1].filename == __file__
    assert pickle.loads(pickle.dumps(fit.warnings[0])).category is kdpe.ConvergenceWarning


def test_labels_cannot_command_a_terminal():
    label = "x\x1b[2J\x9b\u202e\ny"
    table = study().assign(
        a=lambda t: t["a"].map({0: "a", 1: label}), x2=lambda t: t["x2"].mask(t.index == 3)
    )
    fit = quick_fit(table.rename(columns={"x2": label, "y": label * 2}), outcome=label * 2)
    for text in (str(fit), fit._repr_html_(), repr(fit.estimate(kdpe.ArmMean(label)))):
        assert r"x\x1b[2J\x9b\u202e\ny" in text and not set(text) & set("\x1b\x9b\u202e")
