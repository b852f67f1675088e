"""The default solver, against the Rosenbrock method at a tight tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from kdpe_jax import ATE, flow
from kdpe_jax.flow._exponential import Exponential
from kdpe_jax.flow._linear_flow import Linearisation
from kdpe_jax.inference import default_kernel
from tests.helpers import arrays, problem

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 2_500


@jax.jit
def build(x, a, y, mean):
    initial, sample = problem(x, a, y, np.full(mean.shape, 0.5), mean)
    return flow.ConditionalFlow(initial, sample, default_kernel(sample), rank=32)


def confounded(n):
    """The fit is poor, so the estimate is still moving when the flow stops."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(n, 4))
    u = x[:, 0] + 0.5 * np.sin(2 * x[:, 2]) + 0.3 * x[:, 1]
    a = (rng.random(n) < expit(u - 1)) * 1
    y = (rng.random(n) < expit(u + 0.5 * a)) * 1.0
    return {"x": x, "a": a, "y": y, "mean": expit(0.3 * u[:, None] + [0, 0.5])}


CHANGES = {
    "poor fit": lambda d: {},
    "reversed fit": lambda d: {"mean": 1 - d["mean"]},
    "risks far too small": lambda d: {"mean": 1e-6 * d["mean"]},
    "overconfident fit": lambda d: {"mean": np.where(d["mean"] > 0.5, 0.99, 0.01)},
    "separated outcome": lambda d: {"y": (d["x"][:, 1] > 0) * 1.0},
    "arm with no events": lambda d: {"y": d["y"] * d["a"]},
    "eight distinct rows": lambda d: {"x": (d["x"][:, [0, 1, 2, 2]] > 0) * 1.0},
}


def assert_near_a_tight_solve(f):
    usual = flow.solve(f)
    tight = flow.solve(f, tolerance=5e-5, max_steps=512)
    assert usual.converged and tight.converged and usual.steps < tight.steps / 2
    assert abs(usual.score / tight.score - 1) < 5e-3
    assert np.all(np.diff(usual.trace.log_likelihood[np.isfinite(usual.trace.time)]) > 0)
    # This is below the ATE's standard error in each case.
    floor = 0.5 / np.sqrt(len(f.sample.weights))
    assert abs(ATE()(usual.density) - ATE()(tight.density)) < 0.01 * floor
    return usual, tight


def test_a_loose_rosenbrock_solve_is_not_late_for_its_event():
    """Unguarded, errors in the fast directions put it off by a third, and cost 0.3 errors."""
    data = confounded(50_000)
    f = build(**data | CHANGES["reversed fit"](data))
    usual = flow.solve(f)
    loose = flow.solve(f, tolerance=1e-2)
    assert loose.converged and abs(loose.time / usual.time - 1) < 0.05
    assert abs(ATE()(usual.density) - ATE()(loose.density)) < 0.03 / np.sqrt(50_000)


@pytest.mark.parametrize("case", CHANGES)
def test_the_estimate_is_within_a_hundredth_of_a_standard_error(case):
    data = confounded(ROWS)
    assert_near_a_tight_solve(build(**data | CHANGES[case](data)))


def test_long_steps_in_single_precision_do_not_delay_the_event():
    f = build(**confounded(32_000))
    assert f.features.values.dtype == np.float32
    usual, tight = assert_near_a_tight_solve(f)
    assert abs(usual.time / tight.time - 1) < 0.01


def test_the_method_has_order_two():
    x, a, y, _, mean = arrays(0)
    f = build(x, a, y, mean)
    never = flow.ScoreBelow(0.0)
    exact = flow.solve(f, stop=never, step=0.05, max_time=4.0).coefficients
    ends = [
        flow.solve(f, stop=never, solver=Exponential(jnp.zeros(())), step=h, max_time=4.0)
        for h in (0.5, 0.25)
    ]
    coarse, fine = (np.abs(end.coefficients - exact).max() for end in ends)
    assert 3.5 < coarse / fine < 4.5


def test_a_flow_that_is_never_stopped_stays_at_its_solution():
    data = confounded(ROWS)
    end = flow.solve(
        build(**data | {"x": 0 * data["x"], "mean": np.full((ROWS, 2), 0.5)}),
        stop=flow.ScoreBelow(0.0),
    )
    means = [data["y"][data["a"] == arm].mean() for arm in (0, 1)]
    np.testing.assert_allclose(end.density.outcome_mean[0], means, rtol=1e-9)


def test_a_default_solve_can_still_be_differentiated():
    data = confounded(ROWS)

    def effect(shift):
        f = build(**data | {"mean": data["mean"] + shift * np.array([[0, 1]])})
        return ATE()(flow.solve(f, stop=flow.ScoreBelow(1e-4)).density)

    slope = (effect(0.01) - effect(-0.01)) / 0.02
    assert abs(jax.jit(jax.jacfwd(effect))(0.0) / slope - 1) < 0.02


@pytest.mark.parametrize("share", [0.25, 1.0, 10.0])
def test_the_linear_flow_is_that_of_an_eigendecomposition(share):
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    values = np.append(np.geomspace(1e3, 1e-6, 10), [0, 0])
    gram = (vectors * values) @ vectors.T
    mean = vectors @ (rng.normal(size=12) * values**0.5)
    zeros = jnp.zeros((1, 12))
    moments = tuple(jnp.asarray(part[None]) for part in (mean, gram, gram))
    linear = Linearisation.of(moments, anchor=zeros, y0=zeros).over(0.0, 2.0, zeros)
    left = np.exp(-2 * share * values**2) * (mean @ vectors)
    moved = mean - gram @ np.asarray(linear.evaluate(2 * share))[0]
    np.testing.assert_allclose(moved @ vectors, left, atol=1e-6 * np.abs(mean).max())
    assert linear.score(2 * share) == pytest.approx(values @ left**2, rel=1e-3)
