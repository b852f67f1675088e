"""The paper's other rivals, each against an answer found another way."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Lasso

import kdpe_jax as kdpe
from kdpe_jax import baselines
from kdpe_jax.simulation.methods._lasso import lasso
from kdpe_jax.simulation.methods._undersmoothed import adaptive_kernel
from tests.helpers import arrays, problem

pytestmark = pytest.mark.usefixtures("x64")


def run(method, estimands, data, **options):
    return jax.device_get(jax.jit(lambda *d: method(*problem(*d, **options), estimands))(*data))


def test_the_lasso_matches_scikit_learns():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(200, 1)) > np.linspace(-1.5, 1.5, 20)) * 1.0
    y = x[:, 4] - 2 * x[:, 12] + rng.normal(size=200)
    levels = np.array([0.1, 0.003])
    moments = np.tile(x.T @ y / 200, (2, 1))
    penalties = levels[:, None] * np.ones(20)
    found, done = jax.jit(lasso)(x.T @ x / 200, moments, penalties, 1e-5)
    for level, own in zip(levels, found, strict=True):
        theirs = Lasso(level, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(x, y)
        np.testing.assert_allclose(x @ own, theirs.predict(x), atol=1e-4)
    assert done


def test_finite_differences_give_aipw_with_missing_outcomes():
    x, a, y, e, q = arrays(0, n=120, arms=3, continuous=True)
    seen = expit(1 + x[:, :1] + 0.2 * np.arange(3))
    y = np.where(np.random.default_rng(0).random(120) < seen[np.arange(120), a], y, np.nan)
    estimands = [kdpe.ATE(treated=2), kdpe.ATT(treated=1), kdpe.QuantileEffect(0.4, treated=2)]
    numerical, exact = (
        run(method, estimands, (x, a, y, e, q), nodes=24, observed=seen)
        for method in (baselines.NumericalOneStep(), baselines.AIPW())
    )
    np.testing.assert_allclose(numerical[:2], exact[:2], rtol=1e-4)
    scores = q + np.nan_to_num((a[:, None] == np.arange(3)) * (y[:, None] - q) / (e * seen))
    assert numerical.value[0] == pytest.approx(np.mean(scores[:, 2] - scores[:, 0]), rel=1e-5)


def test_unpenalised_auto_dml_weighs_by_each_cells_share():
    """On one binary covariate the representer is the inverse of a cell's frequency."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=300)
    a = rng.binomial(1, 0.25 + 0.4 * x)
    y = a + 2 * x + rng.normal(size=300)
    fold = np.arange(300) % 5
    share = np.array([np.mean(a[(x == x[i]) & (fold != fold[i])] == a[i]) for i in range(300)])
    data = x[:, None] * 1.0, a, y, np.full((300, 2), 0.5), np.zeros((300, 2))
    result = run(baselines.AutoDML(penalty=0.0), [kdpe.ATE()], data, nodes=32)
    scores = (2 * a - 1) * y / share
    assert result.value[0] == pytest.approx(scores.mean(), abs=1e-4) and result.converged[0]
    assert result.se[0] == pytest.approx(scores.std(ddof=1) / np.sqrt(300), rel=1e-3)
    shrunk = run(baselines.AutoDML(penalty=50.0), [kdpe.ATE()], data, nodes=32)
    assert abs(shrunk.value[0] - scores.mean()) > 0.1


def test_the_adaptive_kernel_is_that_of_every_step():
    x = np.random.default_rng(0).normal(size=(12, 3))
    subsets = [list(s) for size in range(4) for s in itertools.combinations(range(3), size)]
    steps = np.array([(x[:, s] >= knot[s]).all(axis=1) for knot in x for s in subsets], float)
    np.testing.assert_allclose(adaptive_kernel(jax.device_put(x), 12), steps.T @ steps)


@pytest.mark.parametrize(
    "method", [baselines.UndersmoothedHAL(knots=12), baselines.UndersmoothedHAR()]
)
def test_undersmoothing_reaches_the_stratified_estimate(method):
    """With a covariate of four values, the efficient estimate is the cells' standardised mean."""
    rng = np.random.default_rng(0)
    x = rng.integers(4, size=400)
    probability = np.array([0.2, 0.7, 0.35, 0.8])[x]
    a = rng.binomial(1, probability)
    y = np.array([0, 2, -1, 3])[x] * (1 + a) + rng.normal(size=400)
    cells = np.array([[y[(x == v) & (a == arm)].mean() for arm in (0, 1)] for v in range(4)])[x]
    data = x[:, None] * 1.0, a, y, np.column_stack([1 - probability, probability]), cells + 0.3
    result = run(method, [kdpe.ATE()], data, nodes=32)
    scores = np.diff(cells)[:, 0] + (a / probability - (1 - a) / (1 - probability)) * (
        y - cells[range(400), a]
    )
    se = scores.std() / np.sqrt(400)
    assert abs(result.value[0] - np.diff(cells).mean()) < 0.25 * se and result.converged[0]
    assert result.se[0] == pytest.approx(run(baselines.AIPW(), [kdpe.ATE()], data, nodes=32).se[0])


def test_size_limits_and_estimands_are_checked():
    with pytest.raises(ValueError, match="UndersmoothedHAR takes up to 2,000 rows"):
        run(baselines.UndersmoothedHAR(), [kdpe.ATE()], arrays(0, n=2001))
    with pytest.raises(ValueError, match="AutoDML fits only the outcome's mean"):
        run(baselines.AutoDML(), [kdpe.QuantileEffect(0.5)], arrays(0, continuous=True), nodes=16)
