import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kdpe_jax import ATE, flow
from kdpe_jax.inference import default_kernel
from tests.helpers import arrays, problem

seeds = st.integers(0, 10_000)
KINDS = ["binary", "continuous", "propensity", "projection"]


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with jax.enable_x64(True):
        yield


@jax.jit(static_argnums=0)
def build(kind, *data):
    initial, sample = problem(*data, nodes=32 if kind == "continuous" else None)
    if kind == "projection":
        return flow.ProjectionFlow(initial, sample, flow.Gaussian(2.0), rank=24)
    factor = flow.Propensity() if kind == "propensity" else flow.Outcome()
    return flow.ConditionalFlow(initial, sample, default_kernel(sample), factor=factor, rank=24)


def make(kind, seed):
    return build(kind, *arrays(seed, arms=3, continuous=kind == "continuous"))


def run(f):
    end = flow.solve(f, tolerance=1e-4)
    assert end.converged
    return end


@jax.jit
def slope_and_score(f, at):
    field = f.field(at)
    return jax.jvp(lambda c: f.field(c).log_likelihood, (at,), (field.velocity,))[1], field.score


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_mass_is_conserved_and_likelihood_rises_at_the_score(kind, seed):
    f = make(kind, seed)
    field = flow.vector_field(f)
    assert abs(field.sum()) < 1e-12 * np.abs(field).sum()
    end = run(f)
    assert end.density.masses.sum() == pytest.approx(1, abs=1e-12)
    assert end.density.masses.min() > 0
    trace = jax.tree.map(np.asarray, end.trace)
    reached = np.isfinite(trace.time)
    assert np.all(np.diff(trace.log_likelihood[reached]) > 0)
    slope, score = slope_and_score(f, trace.coefficients[reached.sum() // 2])
    assert slope == pytest.approx(float(score), rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_vector_field_is_the_velocity_of_the_masses(kind):
    f = make(kind, 0)

    @jax.jit
    def moved(f):
        velocity = f.field(f.origin()).velocity
        return jax.jvp(lambda c: f.density(c).masses, (f.origin(),), (velocity,))[1]

    np.testing.assert_allclose(flow.vector_field(f), moved(f), atol=1e-14)


@pytest.mark.parametrize("kind", ["binary", "propensity"])
@given(seed=seeds, order=st.permutations(range(3)))
def test_relabelling_arms_changes_nothing(kind, seed, order):
    x, a, y, propensity, mean = arrays(seed, arms=3)
    plain = run(build(kind, x, a, y, propensity, mean)).density
    moved = run(build(kind, x, np.argsort(order)[a], y, propensity[:, order], mean[:, order]))
    np.testing.assert_allclose(moved.density.masses, plain.masses[:, np.array(order)], atol=1e-6)


@given(seed=seeds, power=st.integers(-6, 6), shift=st.floats(-100, 100))
def test_units_change_nothing(seed, power, shift):
    x, a, y, propensity, mean = arrays(seed, arms=3, continuous=True)
    unit = 10.0**power
    effect = ATE(treated=2)
    plain = effect(run(build("continuous", x, a, y, propensity, mean)).density)
    x = (x + shift) * [unit, 1]
    y = (y + shift) * unit
    mean = (mean + shift) * unit
    scaled = effect(run(build("continuous", x, a, y, propensity, mean)).density)
    assert scaled / unit == pytest.approx(float(plain), abs=1e-7)


@jax.jit
def field_at_full_rank(initial, sample):
    return flow.vector_field(flow.ConditionalFlow(initial, sample, default_kernel(sample)))


@given(seed=seeds)
def test_conditional_field_matches_dense_matrices(seed):
    x, a, y, propensity, mean = arrays(seed, arms=3)
    initial, sample = problem(x, a, y, propensity, mean)
    u = x / x.std(axis=0)
    k = np.exp(-((u[:, None] - u[None]) ** 2).mean(axis=-1) / (2 * 1.4**2))
    residual = y - mean[np.arange(60), a]
    v0 = np.mean(residual**2)
    alpha = (k * (a[:, None] == a) * np.outer(residual, residual) / v0).mean(axis=1)
    tilt = k @ ((a[:, None] == np.arange(3)) * (alpha * residual)[:, None]) / (60 * v0)
    expected = np.asarray(initial.masses) * tilt[..., None] * (np.arange(2) - mean[..., None])
    np.testing.assert_allclose(field_at_full_rank(initial, sample), expected, atol=1e-13)


@pytest.mark.parametrize("nodes", [16, 32])
@given(seed=seeds, outlier=st.floats(0, 1e4))
def test_grid_means_are_the_predictions(nodes, seed, outlier):
    x, a, y, propensity, mean = arrays(seed, continuous=True)
    y[0] += outlier
    initial, _ = problem(x, a, y, propensity, mean, nodes=nodes)
    assert initial.outcome_nodes[0] <= y.min() and y.max() <= initial.outcome_nodes[-1]
    np.testing.assert_allclose(initial.outcome_mean, mean, atol=1e-9 * np.ptp(y))
