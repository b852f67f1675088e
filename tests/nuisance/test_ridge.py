"""Our ridge fits, against scikit-learn's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, RidgeCV

from kdpe_jax.nuisance._ridge import logistic, multinomial, ridge

PENALTIES = np.logspace(-1, 3, 9)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("columns", [6, 90])
@given(seed=st.integers(0, 1000), targets=st.integers(1, 3))
def test_least_squares(intercept, columns, seed, targets):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, 1, (50, columns))
    weights = rng.lognormal(size=50)
    x[:, 1] = x[:, 0]
    y = 3 + x[:, 1:4] @ rng.normal(size=(3, targets)) + rng.normal(size=(50, targets))
    ours = ridge(x, y, weights, PENALTIES, intercept=intercept)
    theirs = RidgeCV(PENALTIES, fit_intercept=intercept).fit(x, y, weights)
    new = rng.normal(size=(5, columns))
    assert ours.penalty == pytest.approx(theirs.alpha_)
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new).reshape(5, -1), atol=1e-7)


@pytest.mark.parametrize("shift, sharpness", [(0, 1), (-4, 1), (0, 100)])
@given(seed=st.integers(0, 1000), penalty=st.sampled_from([0.01, 1, 100]))
def test_logistic_regression_even_if_events_are_rare_or_separated(shift, sharpness, seed, penalty):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 5))
    weights = rng.lognormal(0, 0.5, 300)
    x[:, 1] = x[:, 0]
    y = (rng.random(300) < expit(shift + sharpness * x[:, 0])) * 1.0
    y[np.argmax(x[:, 0])] = 1
    theirs = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-10)
    expected = theirs.fit(x, y, weights).predict_proba(x)[:, 1]
    found = expit(logistic(x, y, weights, penalty).predict(x)[:, 0])
    np.testing.assert_allclose(found, expected, atol=2e-3)


@given(seed=st.integers(0, 1000), penalty=st.sampled_from([0.1, 1, 100]), count=st.integers(3, 5))
def test_several_classes(seed, penalty, count):
    rng = np.random.default_rng(seed)
    x = rng.normal(1, [1, 1, 5, 0.1], (300, 4))
    weights = rng.lognormal(0, 0.5, 300)
    y = np.argmax(
        np.outer(x[:, 0] - 2, np.arange(count)) / 2 + rng.gumbel(size=(300, count)), axis=1
    )
    y[:count] = np.arange(count)
    theirs = LogisticRegression(C=1 / penalty, solver="newton-cg", tol=1e-10).fit(x, y, weights)
    found = softmax(multinomial(x, np.eye(count)[y], weights, penalty).predict(x), axis=1)
    np.testing.assert_allclose(found, theirs.predict_proba(x), atol=2e-3)
