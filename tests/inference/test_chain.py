"""A chain whose records, queries and subjects all differ, against finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from kdpe_jax import flow
from kdpe_jax.flow._blocks import FeatureBlocks
from kdpe_jax.flow._compile import compiled
from kdpe_jax.flow._link import Link, Rows, Source
from kdpe_jax.inference._chain import links_needed, run_links
from kdpe_jax.inference._errors import chain_errors, chain_gradient, first_entry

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


def links(weights):
    """Y on (A, M, dose) at the visits, read at one dose; then that prediction on (A, W)."""
    ends = jnp.arange(2.0)
    weights = weights / weights.sum()
    late = Link(
        *(ends, ends[:, None], rows([M[SUBJECT], DOSE], A[SUBJECT]), jnp.asarray(A[SUBJECT])),
        *(jnp.asarray(Y[:, None]), jnp.asarray(SEEN), weights),
        subjects=jnp.asarray(SUBJECT),
        queries=rows([M[::-1], np.full(N, 0.5)], A[::-1]),
    )
    source = Source("late", jnp.arange(N)[::-1], jnp.asarray(np.tile([0.2, 0.8], (N, 1))))
    early = Link(
        *(ends, ends[:, None], rows([W], A), jnp.asarray(A), jnp.zeros((N, 1))),
        *(jnp.ones(N, bool), weights),
        source=source,
    )
    return {"late": late, "early": early}


def estimand(chain):
    return jnp.log(chain.weights @ chain.mean("early")[:, 0])


@compiled
def procedure(weights, errors):
    flows = run_links(links(weights), {"stop": flow.ScoreBelow(1e-22)}, errors=errors)
    value, gradient = chain_gradient(estimand, flows.chain)
    return value, chain_errors(flows, first_entry(gradient)).contributions, flows.converged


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


def test_a_link_is_needed_with_its_source_and_comes_after_it():
    chain = jax.jit(links)(np.ones(N))
    ordered = {name: chain[name] for name in ("late", "early")}
    assert links_needed(ordered, estimand) == ["late", "early"]
    assert links_needed(ordered, lambda chain: chain.mean("late").sum()) == ["late"]
    with pytest.raises(ValueError, match="comes before its source"):
        run_links(chain, {})


def test_a_link_with_nobody_at_risk_stays_as_it_is():
    @compiled
    def run(weights):
        late = dataclasses.replace(links(weights)["late"], at_risk=jnp.zeros(len(SUBJECT), bool))
        flows = run_links({"late": late}, {})
        value, gradient = chain_gradient(lambda c: c.weights @ c.mean("late")[:, 0], flows.chain)
        return value, chain_errors(flows, first_entry(gradient)).contributions

    value, contributions = run(np.ones(N))
    assert value == pytest.approx(0.5) and np.abs(contributions).max() < 1e-12
