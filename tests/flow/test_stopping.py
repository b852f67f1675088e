"""The paper's algorithm against a dense NumPy loop."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kdpe_jax import ATE, flow
from kdpe_jax.inference import InfluenceSolved
from tests.helpers import paper_flow, reference_problem

pytestmark = pytest.mark.usefixtures("x64")
STEP = 1.5
N = 12


def dense_history(initial, sample, steps, step=STEP):
    """What each rule watches, at every Euler step with the law of X held fixed."""
    x = np.asarray(sample.covariates[:, 0])
    a = np.asarray(sample.treatment)
    y = sample.outcome
    atoms = np.array([(xi, ai, yi) for xi in x for ai in (0, 1) for yi in (0, 1)])
    own = 4 * np.arange(N) + 2 * a + np.asarray(y, int)
    gram = np.exp(-cdist(atoms, atoms, "sqeuclidean"))
    p = np.asarray(initial.masses).ravel()
    logs = []
    rows = []
    for _ in range(steps):
        embedding = gram @ p
        centred = gram - np.outer(embedding, embedding) / (p @ embedding)
        alpha = centred[np.ix_(own, own)].mean(axis=1)
        direction = centred[:, own] @ alpha / N
        table = p.reshape(N, 2, 2)
        e = N * table.sum(axis=2)
        q = table[..., 1] / table.sum(axis=2)
        score = np.mean((2 * a - 1) / e[range(N), a] * (np.asarray(y) - q[range(N), a]))
        logs.append(np.log(p[own]))
        change = logs[-1] - logs[-2] if len(logs) > 1 else np.full(N, np.inf)
        rows.append(
            {
                "change": np.mean(change**2),
                "gain": abs(change.mean()),
                "distance": np.mean((logs[-1] - logs[0]) ** 2),
                "score": np.mean(alpha**2),
                "norm": alpha @ direction[own] / N**2,
                "influence": abs(score) * np.sqrt(N),
            }
        )
        p = (p * np.exp(step * direction)).reshape(N, 4)
        p = (p / p.sum(axis=1, keepdims=True) / N).ravel()
    return rows


def plateau(key, tolerance):
    return lambda now, old: now[key] <= tolerance or abs(now[key] - old[key]) <= tolerance / 10


CASES = [
    (flow.DensityPlateau(3e-6), plateau("change", 3e-6)),
    (flow.ScorePlateau(1e-4), plateau("score", 1e-4)),
    (flow.VanishingDirection(5e-7), lambda now, old: now["norm"] <= 5e-7),
    (
        flow.VarianceDominated(1e-9, gain=4e-4),
        lambda now, old: (
            now["change"] <= 1e-9 or (now["distance"] >= 1 / N and now["gain"] <= 4e-4)
        ),
    ),
]


def euler(stop, step=STEP, **options):
    f = paper_flow(hold_covariates=True, **options)
    return flow.solve(f, stop=stop, solver=diffrax.Euler(), step=step, max_steps=600)


def first_step(*conditions):
    rows = dense_history(*reference_problem(), 600)
    return next(k for k in range(1, 600) if all(met(rows[k], rows[k - 1]) for met in conditions))


@pytest.mark.parametrize(("rule", "condition"), CASES, ids=[rule.name for rule, _ in CASES])
def test_each_rule_stops_where_the_dense_loop_does(rule, condition):
    end = euler(rule)
    assert end.steps == first_step(condition) > 2
    assert end.rule == type(rule).__name__ and end.result == flow.RESULTS.converged


class Influence(flow.AbstractRule):
    """SC5's measure against a threshold. On these rows it never turns, so SC5 itself runs on."""

    def measure(self, step):
        return InfluenceSolved(ATE()).measure(step)

    def fires(self, now, before):
        return now <= 0.5


def test_influence_rule_watches_the_efficient_score_until_it_turns():
    assert euler(Influence()).steps == first_step(lambda now, old: now["influence"] <= 0.5) > 2
    fired = [
        InfluenceSolved(ATE()).fires(*jnp.array(pair))
        for pair in ((0.5, 0.4), (0.5, 0.6), (2.0, 1.5))
    ]
    assert fired == [True, False, False]


def test_influence_rule_ends_a_solve_at_the_step_that_overshoots():
    sizes = [row["influence"] for row in dense_history(*reference_problem(), 6, step=100.0)]
    turn = next(k for k in range(1, 6) if sizes[k - 1] <= sizes[k] <= 1.5)
    end = euler(InfluenceSolved(ATE(), tolerance=1.5), step=100.0)
    assert end.steps == turn > 2 and end.rule == "InfluenceSolved" and end.converged


def test_rules_combine_and_the_one_that_fired_is_named():
    (first, one), (second, other) = CASES[1:3]
    end = euler(flow.ScoreBelow(0.0) | (first & second))
    assert end.steps == first_step(one, other)
    assert end.rule == "ScorePlateau & VanishingDirection"


def test_the_bound_holds_where_it_binds():
    density = euler(flow.ScoreBelow(0.0), bound=0.35).density
    for masses in (density.propensity, density.outcome):
        np.testing.assert_allclose(masses.sum(axis=-1), 1, atol=1e-14)
        assert masses.min() == pytest.approx(0.35, abs=1e-14)


def test_refining_a_gauss_legendre_grid_converges():
    _, sample = reference_problem()

    @jax.jit
    def make(initial):
        return flow.ProjectionFlow(initial, sample, flow.Gaussian(0.4))

    def estimate(nodes):
        x, masses = map(np.asarray, flow.gauss_legendre(0.0, 1.0, nodes=nodes))
        # Nodes with no mass give every grid one shape.
        x = np.resize(x, (16, 1))
        masses = np.pad(masses, (0, 16 - nodes))
        initial = flow.initial_density(
            sample,
            propensity=np.column_stack([0.7 - 0.4 * x, 0.3 + 0.4 * x]),
            outcome_mean=np.column_stack([0.5 + 0.2 * x, 0.3 + 0.2 * x]),
            grid=(x, masses),
        )
        end = flow.solve(make(initial), solver=diffrax.Heun(), step=1.0, max_time=50.0)
        return float(ATE()(end.density))

    coarse, medium, fine, finest = map(estimate, (2, 4, 8, 16))
    errors = np.abs(np.array([coarse, medium, fine]) - finest)
    assert errors[0] > 10 * errors[1] > 100 * errors[2] and errors[2] < 1e-6
    assert finest > -0.15  # The flow has moved it from -0.2.
