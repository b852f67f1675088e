import numpy as np
from scipy.optimize import minimize

from kdpe_jax.nuisance._hazards import _grouped_cox, hazard_library

PERIODS = 3


def draw(n, log_rate):
    """Rows of people's periods, their true chances, their events, and which were at risk."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2)).repeat(PERIODS, 0)
    arm = rng.integers(2, size=n).repeat(PERIODS)
    period = np.arange(n * PERIODS) % PERIODS
    probability = -np.expm1(-np.exp(log_rate(x, arm, period)))
    event = (rng.random(len(x)) < probability).reshape(n, PERIODS)
    at_risk = (np.cumsum(event, axis=1) - event == 0).ravel()
    return (
        np.column_stack([x, period > 0, period > 1, arm]),
        probability,
        event.ravel() * 1,
        at_risk,
    )


def test_fisher_scoring_finds_the_penalised_likelihoods_peak():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3))
    shapes = [np.ones((1, PERIODS)), np.eye(PERIODS)]
    trials = rng.random((300, PERIODS))
    events = trials * (rng.random(trials.shape) < 0.3 + 0.2 * np.tanh(x[:, :1]))

    def loss(b):
        rate = np.exp((x @ b[:3])[:, None] + x[:, :1] * b[3:] - 1)
        misfit = np.sum((trials - events) * rate - events * np.log(-np.expm1(-rate)))
        return misfit + b[:3] @ b[:3] + 2.5 * b[3:] @ b[3:]

    blocks = list(zip([x, x[:, :1]], shapes, strict=True))
    found = _grouped_cox(blocks, [2, 5], np.full(PERIODS, -1), trials, events)
    np.testing.assert_allclose(found, minimize(loss, np.zeros(6)).x, atol=2e-3)


def test_each_candidate_wins_where_its_model_holds():
    for winner, log_rate in {
        "proportional hazards": lambda x, a, k: 0.7 * x[:, 0] - 0.5 * a + 0.3 * k - 1.5,
        "time-varying": lambda x, a, k: (1 - k) * x[:, 0] - 1.5,
        "time-varying by arm": lambda x, a, k: (2 * a - 1) * (1 - k) * x[:, 0] - 1.5,
        "stepwise": lambda x, a, k: 0.8 * x[:, 0] * x[:, 1] - 1.5,
    }.items():
        x, probability, event, seen = draw(1500, log_rate)
        errors = {
            name: np.std(model.fit(x[seen], event[seen]).predict_proba(x)[:, 1] - probability)
            for name, model in hazard_library(1500, PERIODS, 1).items()
        }
        assert errors[winner] < min(0.3 * probability.std(), 1.3 * min(errors.values())), errors
