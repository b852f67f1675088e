import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import kdpe_jax as kdpe
from kdpe_jax import flow, inference
from kdpe_jax.inference._response import response_at
from tests.helpers import arrays, problem

pytestmark = pytest.mark.usefixtures("x64")


def test_efficient_influence_functions_match_the_textbook():
    x, a, y, propensity, mean = arrays(0)

    @jax.jit
    def run():
        debiased = inference.debias(*problem(x, a, y, propensity, mean), rank=8)
        both = inference.influence(debiased, lambda d: jnp.stack([kdpe.ATE()(d), kdpe.ATT()(d)]))
        return debiased.density, both

    density, both = jax.device_get(run())
    e = density.propensity[:, 1]
    q = density.outcome_mean
    residual = y - q[np.arange(60), a]
    gap = q[:, 1] - q[:, 0]
    ate = (a / e - (1 - a) / (1 - e)) * residual + gap - gap.mean()
    att = ((a - (1 - a) * e / (1 - e)) * residual + a * (gap - e @ gap / e.sum())) / e.mean()
    np.testing.assert_allclose(60 * both.efficient, [ate, att], atol=1e-10)
    np.testing.assert_allclose(both.value, [gap.mean(), e @ gap / e.sum()], atol=1e-12)


def test_sensitivity_is_the_linearised_flows_response():
    initial, sample = problem(*arrays(0))
    f = jax.jit(lambda: flow.ConditionalFlow(initial, sample, flow.Gaussian(1.0), rank=6))()
    _, second, information = map(np.asarray, f.moments(f.origin()))
    matrix = response_at(f, f.origin(), jnp.asarray(500.0))
    for c, i, m in zip(second, information, matrix, strict=True):
        exact = (np.eye(6) - expm(-500 * c @ i)) @ np.linalg.inv(i)
        np.testing.assert_allclose(m, exact, atol=0.01 * np.abs(exact).max())
