import jax
import numpy as np
import pytest
from scipy.special import expit

from kdpe_jax import ATE, flow
from kdpe_jax._defaults import Defaults
from kdpe_jax.flow._features import spectrum
from kdpe_jax.inference import default_kernel, read_weights
from kdpe_jax.inference._kernel import reachable_rank
from tests.helpers import problem

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("n", [40, 300])
def test_the_spectrum_is_that_of_the_weighted_gram_matrix(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    weights = rng.dirichlet(np.ones(n))
    gram = np.exp(-((x[:, None] - x[None]) ** 2).sum(axis=-1) / 8)
    exact = np.linalg.eigvalsh(gram * np.sqrt(np.outer(weights, weights)))[::-1]
    found = spectrum(flow.Gaussian(2.0), jax.device_put(x), jax.device_put(weights), 64)
    np.testing.assert_allclose(found.values[:40], exact[:40], rtol=1e-4, atol=1e-11)


def test_the_chosen_rank_holds_what_a_very_poor_fit_needs():
    """A constant fit of a wavy risk keeps the flow going far longer than noise would."""
    n = 30_000
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    a = (rng.random(n) < expit(1.5 * x[:, 0] + np.abs(x[:, 1]) - 1)) * 1
    y = (rng.random(n) < expit(2 * np.sin(2 * x[:, 0]) + x[:, 1] ** 2 - 1 + 0.5 * a)) * 1.0
    initial, sample = problem(x, a, y, np.full((n, 2), 0.5), np.full((n, 2), 0.5))
    kernel = default_kernel(sample, 1.6)
    usual = {"weights": read_weights(None), "defaults": Defaults()}
    rank, _ = reachable_rank(kernel, sample.covariates, sample.weights, None, **usual)
    assert rank < 128

    def effect(rank):
        build = jax.jit(lambda p, s: flow.ConditionalFlow(p, s, kernel, rank=rank))
        return ATE()(flow.solve(build(initial, sample)).density)

    # The standard error is about 1 / sqrt(n).
    assert abs(effect(rank) - effect(128)) < 0.01 / np.sqrt(n)
