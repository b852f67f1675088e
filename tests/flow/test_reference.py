"""Exact values on twelve rows, computed independently with dense matrices."""

import diffrax
import jax
import numpy as np
import pytest

from kdpe_jax import ATE, flow
from kdpe_jax.inference import default_kernel
from tests.helpers import REFERENCE, paper_flow, reference_problem

pytestmark = pytest.mark.usefixtures("x64")
PAPER = REFERENCE["paper_flow"]
OUTCOME = REFERENCE["outcome_flow"]


@jax.jit
def outcome_flow(initial, sample):
    return flow.ConditionalFlow(initial, sample, default_kernel(sample))


def test_projection_field_at_the_start():
    f = paper_flow()
    alpha = jax.jit(lambda f: f.at_rows @ f.centre(f.initial, f.at_rows.mean(axis=0)))(f)
    direction = flow.vector_field(f) / f.initial.masses
    np.testing.assert_allclose(alpha, PAPER["alpha_at_0"], atol=1e-10)
    np.testing.assert_allclose(direction.ravel(), PAPER["direction_at_0"], atol=1e-10)
    score = jax.jit(lambda f: f.field(f.origin()).score)(f)
    assert score == pytest.approx(PAPER["score_at_0"], rel=1e-9)
    assert ATE()(f.initial) == pytest.approx(PAPER["ate_at_0"], abs=1e-12)


def test_projection_ode():
    end = flow.solve(paper_flow(), max_time=50.0, tolerance=1e-8)
    assert end.result == flow.RESULTS.max_time_reached and end.rule is None
    assert ATE()(end.density) == pytest.approx(PAPER["ode_at_t_50"]["ate"], rel=1e-6)
    assert end.score == pytest.approx(PAPER["ode_at_t_50"]["score"], rel=1e-6)


@pytest.mark.parametrize(
    ("hold", "entry"), [(False, "joint_normalisation"), (True, "normalised_within_x")]
)
def test_euler_steps(hold, entry):
    expected = PAPER[f"euler_50_steps_of_0.01n_{entry}"]
    f = paper_flow(hold_covariates=hold)
    end = flow.solve(f, solver=diffrax.Euler(), step=0.12, max_steps=50)
    assert end.result == flow.RESULTS.max_steps_reached
    assert ATE()(end.density) == pytest.approx(expected["ate"], rel=1e-9)
    assert end.score == pytest.approx(expected["score"], rel=1e-9)


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_outcome_flow(solver):
    f = outcome_flow(*reference_problem())
    end = flow.solve(f, solver=solver, tolerance=1e-10, max_steps=4096)
    assert end.result == flow.RESULTS.converged and end.rule == "ScoreBelow"
    assert end.trace.score[0] == pytest.approx(OUTCOME["score_at_0"], rel=1e-9)
    assert end.score == pytest.approx(0.01 / 144, rel=1e-8)
    assert end.time == pytest.approx(OUTCOME["event_time"], abs=1e-6)
    np.testing.assert_allclose(end.density.outcome_mean, OUTCOME["outcome_mean_by_arm"], atol=1e-6)
    assert ATE()(end.density) == pytest.approx(OUTCOME["ate"], abs=1e-6)
