"""A continuous outcome's means flow on two nodes, as a whole normal law's would."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from kdpe_jax.designs.point import _density
from tests.helpers import ate, quick_fit, study

# Under any rule but the plain one, the outcome has a normal law on a grid. The second never fires.
ON_A_GRID = kdpe.flow.ScoreBelow() | kdpe.flow.VanishingDirection(0.0)


@pytest.mark.parametrize("origin, unit", [(0, 1), (1e6, 1), (0, 1e-9)])
def test_two_nodes_flow_as_a_normal_law_does(origin, unit):
    table = study().assign(y=lambda t: origin + unit * t["y"])
    poor = {"outcome_learner": DummyRegressor(), "quiet": True}
    two = quick_fit(table, **poor)
    grid = quick_fit(table, **poor, stop=ON_A_GRID)
    assert [len(fit._repeats[0].flows.laws.values["outcome"]) for fit in (two, grid)] == [2, 32]
    found = two.summary()
    expected = grid.summary()
    np.testing.assert_array_less(np.abs(found["value"] - expected["value"]), 0.01 * expected["se"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.005)
    ends = [fit.trace().iloc[-1][["time", "log_likelihood"]].astype(float) for fit in (two, grid)]
    np.testing.assert_allclose(*ends, rtol=0.03)


def test_the_density_shown_is_still_a_normal_law_about_the_means():
    fit = quick_fit(study())
    density = fit.density
    assert density.mean(1) - density.mean(0) == pytest.approx(ate(fit).value, rel=1e-9)
    spread = density.outcome @ density.outcome_nodes**2 - density.outcome_mean**2
    assert 0.8 < spread.min() < spread.max() < 1.5


def test_a_function_that_overflows_on_distant_nodes_is_not_taken_for_a_mean():
    table = study().assign(y=lambda t: 40 * t["y"])
    fit = quick_fit(table, covariates=[])
    found = fit._estimate(lambda d: d.distribution(1) @ jnp.exp(d.outcome_nodes), 0.95)
    assert np.isfinite(found.value)


def test_a_cap_or_a_threshold_beyond_the_data_is_not_read_off_the_distant_nodes():
    fit = quick_fit(study().assign(y=lambda t: t["y"] + 50))
    plain = ate(fit)

    def effect(scale):
        return lambda d: (d.distribution(1) - d.distribution(0)) @ scale(d.outcome_nodes)

    assert fit.estimate(effect(lambda y: y)).value == pytest.approx(plain.value, rel=1e-9)
    capped = fit.estimate(effect(lambda y: jnp.clip(y, 0, 100)))
    assert capped.value == pytest.approx(plain.value, abs=0.5 * plain.se)
    with pytest.warns(kdpe.IntervalWarning, match="standard error of 0"):
        assert fit.estimate(lambda d: d.cdf(1, 80.0)).value == 1


def test_a_table_too_large_for_a_grid_still_gives_its_means(monkeypatch):
    monkeypatch.setattr(_density, "MOST_ROWS_ON_A_GRID", 200)
    fit = quick_fit(study())
    assert np.isfinite(fit.summary()["se"]).all()
    for estimand in (kdpe.QuantileEffect(0.5), lambda d: d.mean(1)):
        with pytest.raises(ValueError, match="250 rows, and the limit is 200.*random sample"):
            fit.estimate(estimand)
