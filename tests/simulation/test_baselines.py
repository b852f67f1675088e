import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit

import kdpe_jax as kdpe
from kdpe_jax import baselines
from tests.helpers import arrays, ate, problem, quick_fit, study

pytestmark = pytest.mark.usefixtures("x64")
DATA = X, A, Y, E, Q = arrays(0, n=200)
ROWS = np.arange(200)
THREE = [kdpe.ATE(), kdpe.RiskRatio(), kdpe.OddsRatio()]


def run(method, estimands=THREE, data=DATA, **options):
    return jax.device_get(jax.jit(lambda *d: method(*problem(*d, **options), estimands))(*data))


def scores(q):
    """Each arm's doubly robust score."""
    return q + (A[:, None] == np.arange(2)) * (Y[:, None] - q) / E


def test_plug_in_and_aipw_match_their_formulas():
    assert run(baselines.PlugIn()).value[0] == pytest.approx(np.diff(Q).mean())
    result = run(baselines.AIPW())
    score = np.diff(scores(Q))
    assert result.value[0] == pytest.approx(score.mean())
    assert result.se[0] == pytest.approx(score.std(ddof=1) / np.sqrt(200))


def test_tmle_matches_a_logistic_fluctuation():
    def fluctuated(epsilon):
        return expit(logit(Q) + epsilon / E)

    def score(epsilon, arm):
        return (scores(fluctuated(epsilon)) - fluctuated(epsilon))[:, arm].mean()

    q = fluctuated(np.array([brentq(score, -2, 2, (arm,)) for arm in (0, 1)]))
    zero, one = q.mean(axis=0)
    result = run(baselines.TMLE(), [*THREE, kdpe.ATT()])
    expected = [one - zero, one / zero, one * (1 - zero) / (zero * (1 - one))]
    np.testing.assert_allclose(result.value[:3], expected, rtol=1e-8)
    assert result.se[0] == pytest.approx(np.diff(scores(q)).std(ddof=1) / np.sqrt(200))
    assert result.converged.tolist() == [True, True, True, False]


def test_one_step_tmle_of_the_ate_is_the_single_covariate_fluctuation():
    def fluctuated(epsilon):
        return expit(logit(Q) + epsilon * np.array([-1, 1]) / E)

    epsilon = brentq(lambda e: np.diff(scores(fluctuated(e)) - fluctuated(e)).mean(), -2, 2)
    result = run(baselines.OneStepTMLE(), THREE[:2])
    assert result.value[0] == pytest.approx(np.diff(fluctuated(epsilon)).mean(), abs=1e-6)
    assert result.converged.all()


def test_a_step_of_iterative_kdpe_matches_a_dense_optimiser():
    x, a, y, e, q = data = arrays(1, n=30)
    atoms = np.array([[*row, arm, value] for row in x for arm in (0, 1) for value in (0, 1)])
    gram = np.exp(-((atoms[:, None] - atoms[None]) ** 2).sum(axis=-1))
    outcome = np.stack([1 - q, q], axis=-1)
    p = (e[..., None] * outcome).ravel() / 30
    own = (4 * np.arange(30) + 2 * a + y).astype(int)
    centred = (gram - np.outer(gram @ p, gram @ p) / (p @ gram @ p))[:, own]

    def loss(c):
        return 5 * c @ centred[own] @ c - np.log1p(centred[own] @ c).sum()

    tilted = outcome * (1 + centred @ minimize(loss, np.zeros(30), tol=1e-10).x).reshape(30, 2, 2)
    expected = np.diff(tilted[..., 1] / tilted.sum(axis=-1)).mean()
    method = baselines.IterativeKDPE(penalty=5.0, max_steps=1, tolerance=0.0, rank=120)
    result = run(method, THREE[:1], data)
    assert result.value[0] == pytest.approx(expected, abs=1e-5) and not result.converged[0]
    assert abs(expected - np.diff(q).mean()) > 5e-3


def test_the_default_method_is_the_flow_of_fit():
    table = study()
    x, a, y = (table[c].to_numpy() for c in (["x1", "x2"], "a", "y"))
    mean = np.column_stack([x[:, 0], x[:, 0] + 1])
    probability = expit(np.outer(x[:, 0], [-0.7, 0.7]))
    given = {"rank": 16, "kernel_weights": {"inverse_probability": 1.0}}
    fit = quick_fit(table, outcome_predictions=mean, propensity=probability, **given)
    result = run(
        baselines.ULFS(**given), [kdpe.ATE(), kdpe.ATT()], (x, a, y, probability, mean), nodes=48
    )
    rows = [ate(fit), fit.summary(kdpe.ATT()).iloc[0]]
    np.testing.assert_allclose(result.value, [row.value for row in rows], atol=1e-3)
    np.testing.assert_allclose(result.se, [row.se for row in rows], rtol=5e-3)


def test_the_papers_step_moves_the_estimate_only_when_scaled_by_n():
    start = np.diff(Q).mean()
    literal = run(baselines.PaperULFS(step=0.01 / 200), THREE[:1]).value[0]
    assert (
        abs(literal - start)
        < 1e-4
        < 5e-3
        < abs(run(baselines.PaperULFS(), THREE[:1]).value[0] - start)
    )
