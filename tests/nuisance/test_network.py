import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.linear_model import LinearRegression

import kdpe_jax as kdpe
from kdpe_jax._support import evenly
from kdpe_jax.nuisance import NetworkLearner, default_library


def ridges(n, seed=0):
    """Ten columns and an arm, and a mean that bends along two mixtures of all ten."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 10))
    first, second = x.sum(axis=1) / 10**0.5, x @ (-1) ** np.arange(10) / 10**0.5
    arm = rng.integers(2, size=n)
    mean = 2 * np.abs(first) + np.tanh(2 * second) + arm
    return np.column_stack([x, arm]), mean, mean + 0.5 * rng.normal(size=n)


def test_it_fits_a_smooth_function_of_many_columns_that_no_other_candidate_can():
    x, _, y = ridges(1500)
    new, mean, _ = ridges(1500, seed=1)
    library = default_library(1500, 0, indicators=1)
    errors = {k: np.mean((one.fit(x, y).predict(new) - mean) ** 2) for k, one in library.items()}
    worse = max(errors.pop("network"), errors.pop("loose network"))
    assert worse < min(0.06, min(errors.values()) / 4)


def test_in_few_rows_the_loose_member_finds_more_of_a_subtle_surface():
    slopes = 0.6 * np.random.default_rng(9).normal(size=(10, 6))
    errors = np.zeros(2)
    for rng in map(np.random.default_rng, range(4)):
        x = rng.normal(size=(2250, 10))
        mean = np.tanh(x @ slopes + 0.7).sum(axis=1)
        y = mean + 0.7 * rng.normal(size=2250)
        for number in range(2):
            model = NetworkLearner(False, 0, members=[number]).fit(x[:200], y[:200])
            errors[number] += np.mean((model.predict(x[200:]) - mean[200:]) ** 2)
    assert errors[1] < 0.9 * errors[0]


def test_rows_count_as_they_weigh_and_units_do_not_matter():
    x, mean, y = ridges(1200)
    weights = np.where(np.arange(1200) % 2, 3.0, 1.0)
    raised = y + 4 * (weights == 1)
    fitted = NetworkLearner(False, 1).fit(x, raised, sample_weight=weights).predict(x)
    assert np.mean(fitted - mean) == pytest.approx(1, abs=0.15)
    units = np.append(np.full(10, 1024), 1)
    scaled = NetworkLearner(False, 1).fit(x * units, raised / 64, sample_weight=weights * 8)
    np.testing.assert_allclose(64 * scaled.predict(x * units), fitted, atol=1e-6)


def test_it_learns_the_probabilities_of_several_classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 3))
    truth = softmax(np.column_stack([x[:, 0], np.abs(x[:, 1]), -1 + 0 * x[:, 2]]), axis=1)
    y = (rng.random((3000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    assert np.abs(NetworkLearner(True, 0).fit(x, y).predict_proba(x) - truth).mean() < 0.04


def test_in_jax_it_is_as_good_and_a_row_is_predicted_without_its_outcome(x64):
    x, mean, y = ridges(1500)
    arm = x[:, -1].astype(int)
    network = kdpe.learners.Network(members=1, steps=300)
    learn = jax.jit(lambda y: network(kdpe.flow.Sample(x[:, :-1], arm, y), 2))
    fitted, propensity = map(np.asarray, learn(y))
    assert np.mean((fitted[np.arange(1500), arm] - mean) ** 2) < 0.12
    assert np.abs(propensity - 0.5).mean() < 0.05
    # Shuffling one fold's outcomes leaves their mean and spread, and so its own predictions.
    fold = evenly(1500) < 1 / 5
    y[fold] = y[fold][::-1]
    change = np.abs(learn(y)[0] - fitted)
    assert change[fold].max() < 1e-3 < 0.1 < change[~fold].mean()


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_it_serves_as_any_learner_of_a_fit_and_takes_its_options():
    x, _, y = ridges(600)
    table = pd.DataFrame(x[:, :-1]).assign(a=x[:, -1], y=y)
    library = {
        "line": LinearRegression(),
        "whole": kdpe.learners.Network(),
        "brief": kdpe.learners.Network(steps=5),
        "single": kdpe.learners.Network(members=1),
        "narrow": kdpe.learners.Network(units=1),
    }
    learners = {"outcome_learner": library, "treatment_learner": kdpe.learners.Network()}
    fit = kdpe.fit(table, treatment="a", outcome="y", folds=2, rank=16, **learners)
    losses = fit.learners()["loss"]["outcome"].drop("Super Learner")
    assert losses.is_unique and losses["whole"] < 0.7 * losses[["line", "brief", "narrow"]].min()
    with pytest.raises(ValueError, match="units must be a whole number"):
        kdpe.learners.Network(units=0)
