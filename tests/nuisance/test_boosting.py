import importlib

import numpy as np
import pytest

from kdpe_jax.nuisance import _boosting
from kdpe_jax.nuisance._boosting import Boosting
from kdpe_jax.nuisance._super_learner import default_library

SETTINGS = {"rounds": 60, "rate": 0.2, "leaves": 4, "bins": 63}


@pytest.fixture(params=["boosting", "boosting (scikit-learn)"], autouse=True)
def library(request, monkeypatch):
    def missing(name, real=importlib.import_module):
        if name == "lightgbm":
            raise OSError("libomp.dylib not loaded")
        return real(name)

    if "scikit-learn" in request.param:
        monkeypatch.setattr(importlib, "import_module", missing)
    _boosting._lightgbm.cache_clear()
    assert request.param in default_library(100, 0, indicators=0)
    yield
    _boosting._lightgbm.cache_clear()


@pytest.mark.parametrize("stops", [False, True])
def test_a_step_is_found_on_top_of_a_large_number(stops):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 2))
    y = 1e9 + (x[:, 0] > 0) + 0.1 * rng.normal(size=2000)
    model = Boosting(False, **SETTINGS, stops=stops).fit(x, y)
    np.testing.assert_allclose(model.predict(np.array([[-1, 0], [1, 0]])) - 1e9, [0, 1], atol=0.1)


@pytest.mark.parametrize("stops", [False, True])
@pytest.mark.parametrize("classes", [[0, 1], [0, 2, 5]])
def test_weights_set_the_chances(classes, stops):
    y = np.resize(classes, 3000)
    x = np.random.default_rng(0).integers(2, size=(3000, 1)) * 1.0
    weights = 1e-6 * np.where((y == 0) & (x[:, 0] == 1), 4, 1)
    model = Boosting(True, **SETTINGS, stops=stops).fit(x, y, weights)
    assert model.classes_.tolist() == classes
    expected = [1 / len(classes), 4 / (3 + len(classes))]
    np.testing.assert_allclose(model.predict_proba(np.array([[0], [1]]))[:, 0], expected, atol=0.04)
