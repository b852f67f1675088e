import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kdpe_jax import flow
from kdpe_jax.flow._features import FeatureMap

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=(40, 3))


class Cauchy(flow.AbstractKernel):
    def __call__(self, x, y):
        return 1 / (1 + jnp.sum((x - y) ** 2))


def test_sums_products_and_a_users_kernel_have_exact_features():
    widths = np.array([0.5, 2.0])
    kernel = flow.Gaussian(widths, columns=(0, 2)) * flow.Linear(2.0, offset=1.0) + Cauchy()
    scaled = X[:, [0, 2]] / widths
    expected = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2) * (1 + X @ X.T / 4)
    expected += 1 / (1 + cdist(X, X, "sqeuclidean"))
    x = jnp.asarray(X)
    features = FeatureMap(kernel, x, jnp.ones(40), 40)(x)
    np.testing.assert_allclose(kernel.gram(x, x), expected, atol=1e-12)
    np.testing.assert_allclose(features @ features.T, expected, atol=1e-9)


def test_low_rank_features_are_close_to_the_best():
    x = jnp.asarray(np.random.default_rng(1).normal(size=(600, 3)))
    kernel = flow.Gaussian(2.4)
    features = FeatureMap(kernel, x, jnp.ones(600), 20)(x)
    best = np.linalg.eigvalsh(kernel.gram(x, x))[:-20].sum()
    assert best <= 600 - (features**2).sum() < 1.5 * best


def test_bandwidths_must_match_the_columns():
    with pytest.raises(ValueError, match="each of its 3 columns"):
        flow.Gaussian(np.ones(2)).gram(jnp.asarray(X), jnp.asarray(X))
