"""Regressions whose records, queries and subjects all differ, against finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from kdpe_jax import flow
from kdpe_jax._defaults import Defaults
from kdpe_jax.flow._blocks import FeatureBlocks
from kdpe_jax.flow._compile import compiled
from kdpe_jax.flow._regression import Regression, Rows, Source
from kdpe_jax.inference._flows import regressions_needed, run_flows
from tests.helpers import by_reverse_mode

pytestmark = pytest.mark.usefixtures("x64")
N = 120
RNG = np.random.default_rng(0)
W = RNG.normal(size=N)
A = RNG.integers(2, size=N)
M = 0.5 * W + A + RNG.normal(size=N)
# A subject has from 0 to 3 visits, and not all of them count.
SUBJECT = np.repeat(np.arange(N), RNG.integers(4, size=N))
DOSE = RNG.normal(size=len(SUBJECT))
SEEN = RNG.random(len(SUBJECT)) < 0.9
Y = RNG.binomial(1, expit(M[SUBJECT] - 0.5 + 0.5 * DOSE)) * 1.0


def rows(columns, group):
    """A constant and a line in each column, about an initial fit that knows nothing."""
    features = jnp.asarray(np.column_stack([np.ones(len(group)), *columns]))
    blocks = FeatureBlocks.from_rows(features, jnp.asarray(group), 2, jnp.zeros(()))
    return Rows(blocks, jnp.full((len(group), 2, 2), 0.5))


def regressions(weights):
    """Y on (A, M, dose) at the visits, read at one dose; then that prediction on (A, W)."""
    ends = jnp.arange(2.0)
    weights = weights / weights.sum()
    late = Regression(
        *(ends, ends[:, None], rows([M[SUBJECT], DOSE], A[SUBJECT]), jnp.asarray(A[SUBJECT])),
        *(jnp.asarray(Y[:, None]), jnp.asarray(SEEN), weights),
        subjects=jnp.asarray(SUBJECT),
        queries=rows([M[::-1], np.full(N, 0.5)], A[::-1]),
    )
    source = Source("late", jnp.arange(N)[::-1], jnp.asarray(np.tile([0.2, 0.8], (N, 1))))
    early = Regression(
        *(ends, ends[:, None], rows([W], A), jnp.asarray(A), jnp.zeros((N, 1))),
        *(jnp.ones(N, bool), weights),
        sources=(source,),
    )
    return {"late": late, "early": early}


def estimand(laws):
    return jnp.log(laws.weights @ laws.mean("early")[:, 0])


@compiled
def procedure(weights, residuals):
    options = {"stop": flow.ScoreBelow(1e-22)}
    flows = run_flows(regressions(weights), options, defaults=Defaults(), residuals=residuals)
    return *by_reverse_mode(flows, estimand), flows.converged


def test_the_standard_error_agrees_with_finite_differences_of_the_whole_procedure():
    """A subject's part of the error is the estimate's slope in the log of that subject's weight."""
    weights = np.random.default_rng(1).uniform(0.5, 2, N)
    step = 1e-3
    _, plain, converged = procedure(weights, "rerun")
    slopes = []
    for change in step * np.eye(N):
        up, down = (float(procedure(weights * np.exp(c), "rerun")[0]) for c in (change, -change))
        slopes.append((up - down) / (2 * step))
    assert converged
    np.testing.assert_allclose(plain, slopes, atol=1e-3 * np.abs(slopes).max())
    # The reported error also undoes each record's leverage, which lengthens it a little.
    assert 1 < np.linalg.norm(procedure(weights, "final")[1]) / np.linalg.norm(slopes) < 1.1


def test_a_regression_is_needed_with_its_source_and_comes_after_it():
    laws = jax.jit(regressions)(np.ones(N))
    ordered = {name: laws[name] for name in ("late", "early")}
    assert regressions_needed(ordered, estimand) == ["late", "early"]
    assert regressions_needed(ordered, lambda laws: laws.mean("late").sum()) == ["late"]
    with pytest.raises(ValueError, match="comes before its source"):
        run_flows(laws, {}, defaults=Defaults())


def test_a_regression_with_nobody_at_risk_stays_as_it_is():
    @compiled
    def run(weights):
        late = dataclasses.replace(
            regressions(weights)["late"], at_risk=jnp.zeros(len(SUBJECT), bool)
        )
        flows = run_flows({"late": late}, {}, defaults=Defaults())
        return by_reverse_mode(flows, lambda laws: laws.weights @ laws.mean("late")[:, 0])

    value, contributions = run(np.ones(N))
    assert value == pytest.approx(0.5) and np.abs(contributions).max() < 1e-12
