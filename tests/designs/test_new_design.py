"""A design from outside the package gets everything from the engine."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from tests.designs.hazards import fit_hazards, risk_differences
from tests.designs.two_periods import fit_two_periods
from tests.helpers import assert_calibrated, ate, quiet_subgroup

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.BiasWarning")


def draw(seed, n=250, policy=None):
    """`l` follows the first treatment, and confounds the second."""
    rng = np.random.default_rng(seed)

    def treat(odds):
        return rng.binomial(1, expit(odds)) if policy is None else np.full(n, policy)

    w = rng.normal(size=n)
    a1 = treat(0.6 * w)
    between = 0.5 * w + 0.8 * a1 + rng.normal(size=n)
    a2 = treat(0.7 * between - 0.3)
    y = rng.binomial(1, expit(0.7 * w + between + 0.4 * a1 - 0.6 * a2 - 0.3))
    return pd.DataFrame({"w": w, "a1": a1, "l": between, "a2": a2, "y": y})


def fit(table, outcome_learner=None, **options):
    roles = {"treatments": ["a1", "a2"], "outcome": "y", "baseline": ["w"], "between": ["l"]}
    learners = outcome_learner or LinearRegression(), LogisticRegression()
    return fit_two_periods(table, **roles, learners=learners, rank=16, **options)


@pytest.mark.usefixtures("long_flows")
def test_its_intervals_hold_with_outcome_learners_that_know_nothing():
    truth = np.mean(draw(0, 10**6, 1)["y"] - draw(0, 10**6, 0)["y"])
    assert_calibrated([ate(fit(draw(seed), DummyRegressor())) for seed in range(40)], truth)


def test_it_reports_resamples_traces_and_is_saved(tmp_path):
    whole = fit(draw(0).assign(site=np.arange(250) // 2), cluster="site", repeats=2)
    effect = whole.estimate(kdpe.ATE())
    assert "always against never" in str(whole) and "Flow: converged" in str(whole)
    assert whole.bootstrap(kdpe.ATE(), replicates=60).se == pytest.approx(effect.se, rel=0.3)
    assert len(whole.trace()) > 2 and list(whole.bandwidth) == ["w", "a1", "l"]
    whole.save(tmp_path / "fit")
    for other in (kdpe.load(tmp_path / "fit"), pickle.loads(pickle.dumps(whole))):
        assert type(other) is type(whole) and str(other) == str(whole)
        parts = (quiet_subgroup(one, "w > 0").summary() for one in (other, whole))
        pd.testing.assert_frame_equal(*parts, rtol=1e-8)


def test_hazards_with_no_covariate_give_kaplan_meier_and_greenwood():
    rng = np.random.default_rng(0)
    a = np.arange(250) % 2
    lost = rng.geometric(0.15, 250).clip(max=4) - 1
    event = rng.geometric(0.35 + 0.15 * a) - 1
    table = pd.DataFrame({"a": a, "x": 0.0, "t": np.minimum(event, lost), "d": event <= lost})
    at_risk = np.array([[np.sum(table["t"][a == k] >= t) for k in (0, 1)] for t in range(4)])
    events = pd.crosstab(table["t"][table["d"]], table["a"]).to_numpy()
    alive = np.cumprod(1 - events / at_risk, axis=0)
    se = np.sqrt((alive**2 * np.cumsum(events / at_risk / (at_risk - events), axis=0)).sum(axis=1))

    whole = fit_hazards(table, DummyClassifier(), rank=16, stop=1e-14)
    found = whole.estimate(risk_differences)
    assert whole._repeats[0].flows().fits["hazard"].regression.queries is not None
    np.testing.assert_array_less(np.abs(found.value - (alive[:, 0] - alive[:, 1])), 0.2 * se)
    np.testing.assert_allclose(found.se, se, rtol=0.1)
    assert "risk_differences[3]" in str(whole)
