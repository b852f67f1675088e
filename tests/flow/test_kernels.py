import equinox as eqx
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


@eqx.filter_jit
def features_and_gram(kernel, x, rank):
    return FeatureMap(kernel, x, jnp.ones(len(x)), rank)(x), kernel.gram(x, x)


def test_sums_products_and_a_users_kernel_have_exact_features():
    widths = np.array([0.5, 2.0])
    kernel = flow.Gaussian(widths, columns=(0, 2)) * flow.Linear(2.0, offset=1.0) + Cauchy()
    scaled = X[:, [0, 2]] / widths
    expected = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2) * (1 + X @ X.T / 4)
    expected += 1 / (1 + cdist(X, X, "sqeuclidean"))
    features, gram = map(np.asarray, features_and_gram(kernel, X, 40))
    np.testing.assert_allclose(gram, expected, atol=1e-12)
    np.testing.assert_allclose(features @ features.T, expected, atol=1e-9)


def test_low_rank_features_are_close_to_the_best():
    x = np.random.default_rng(1).normal(size=(600, 3))
    features, gram = map(np.asarray, features_and_gram(flow.Gaussian(2.4), x, 20))
    best = np.linalg.eigvalsh(gram)[:-20].sum()
    assert best <= 600 - (features**2).sum() < 1.5 * best


def test_bandwidths_must_match_the_columns():
    with pytest.raises(ValueError, match="each of its 3 columns"):
        flow.Gaussian(np.ones(2)).gram(jnp.asarray(X), jnp.asarray(X))
