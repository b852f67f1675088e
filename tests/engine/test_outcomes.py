"""Several outcomes at once, and ordered ones."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from tests.helpers import quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
NAMES = ["y", "twin", "noise"]
GRADES = ["none", "mild", "bad", "worst"]


def outcomes():
    table = study(n=400)
    rng = np.random.default_rng(1)
    noise = table["x1"] + 0.2 * table["a"] + rng.normal(size=400)
    return table.assign(twin=2 * table["y"] + 0.5 * rng.normal(size=400), noise=noise)


@functools.cache
def joint():
    return quick_fit(outcomes(), outcome=NAMES)


def test_each_is_its_own_fit_and_their_errors_are_joint():
    found = joint().estimate(kdpe.ATE())
    alone = [quick_fit(outcomes(), outcome=name, covariates=["x1", "x2"]) for name in NAMES]
    each = [fit.estimate(kdpe.ATE()) for fit in alone]
    np.testing.assert_allclose(
        [found.value, found.se], [[e.value for e in each], [e.se for e in each]]
    )
    influence = np.array([fit.influence() for fit in alone]) / 400
    np.testing.assert_allclose(found.covariance, influence @ influence.T, atol=1e-9)
    treated = joint().estimate(kdpe.ATT())
    np.testing.assert_allclose(treated.value, [fit.estimate(kdpe.ATT()).value for fit in alone])
    table = joint().summary()
    assert list(table.index) == [(name, "ATE") for name in NAMES]
    assert (table["band_low"] < table["low"]).all() and (
        table["adjusted_p_value"] >= table["p_value"]
    ).all()


def test_the_propensity_is_learned_once():
    class Counted(LogisticRegression):
        def fit(self, x, y, sample_weight=None):
            calls.append(len(x))
            return super().fit(x, y, sample_weight)

    calls = []
    table = outcomes().assign(rare=lambda t: 1 * (t["y"] > 3))
    fit = quick_fit(table, outcome=[*NAMES, "rare"], treatment_learner=Counted())
    assert len(calls) == 5
    assert fit["rare"].predictions()["propensity"].equals(fit["y"].predictions()["propensity"])


@pytest.mark.parametrize(("correlation", "effective"), [(0, [3, 2, 1]), (1, [1, 1, 1])])
def test_adjusted_p_values_in_closed_form(correlation, effective):
    """Independent tests get Sidak's, stepping down. Copies of one test need no allowance."""
    like = joint().estimate(kdpe.ATE())
    value = np.array([2.5, 2.0, 1.0])
    covariance = np.eye(3) + correlation * (1 - np.eye(3))
    found = type(like)(**vars(like) | {"value": value, "covariance": covariance})
    expected = 1 - (1 - 2 * stats.norm.sf(value)) ** np.array(effective)
    np.testing.assert_allclose(found.adjusted_p_value, expected, rtol=0.05)


def test_it_is_narrowed_pooled_and_saved_whole(tmp_path):
    limit = 0  # noqa: F841
    older = joint().subgroup("x1 > @limit")
    assert (
        older.summary().loc["twin", "value"].item()
        == joint()["twin"].subgroup("x1 > 0").estimate(kdpe.ATE()).value
    )
    gappy = outcomes().assign(x2=lambda t: t["x2"].mask(t.index % 3 == 0))
    imputed = quick_fit(gappy, outcome=NAMES, imputations=2)
    first, second = (imputed[name]._repeats[1].data.covariates.values for name in NAMES[:2])
    np.testing.assert_array_equal(first, second)
    assert imputed.estimate().se[2] == pytest.approx(imputed["noise"].estimate(kdpe.ATE()).se)
    imputed.save(tmp_path / "joint.kdpe")
    for other in (kdpe.load(tmp_path / "joint.kdpe"), pickle.loads(pickle.dumps(imputed))):
        pd.testing.assert_frame_equal(other.summary(), imputed.summary())
    assert kdpe.pool([joint(), imputed]).estimate().missing_information.min() > 0


def test_a_fault_names_its_outcome():
    rare = outcomes().assign(rare=lambda t: 1 * (t.index < 6))
    assert any(
        text.startswith("For rare: ") for text in quick_fit(rare, outcome=["y", "rare"]).warnings
    )
    with pytest.raises(ValueError, match="For the outcome 'y': OddsRatio needs"):
        joint().estimate(kdpe.OddsRatio())
    with pytest.raises(AttributeError, match=r"Use fit\['y'\].compare"):
        joint().compare()
    for options, message in (
        ({"outcome": ["y", "y"]}, "twice"),
        ({"outcome": []}, "from 1 to"),
        ({"outcome": NAMES, "covariates": ["x1", "twin"]}, "both as outcome and as a covariate"),
    ):
        with pytest.raises(ValueError, match=message):
            quick_fit(outcomes(), **options)
    with pytest.raises(ValueError, match="differ in their rows"):
        kdpe.JointFit({"one": joint()["y"], "other": quick_fit(study(1, n=400))})


def graded(n=560):
    table = study(n=n)
    return table.assign(y=pd.cut(table["y"], [-99, -0.5, 0.7, 2, 99], labels=GRADES))


def test_with_no_covariates_it_is_the_mann_whitney_statistic():
    table = graded()
    treated, control = (table["y"].cat.codes[table["a"] == arm].to_numpy() for arm in (1, 0))
    wins = (1 + np.sign(treated[:, None] - control)) / 2
    # DeLong's variance.
    se = np.sqrt(wins.mean(axis=1).var() / len(treated) + wins.mean(axis=0).var() / len(control))
    chance = stats.mannwhitneyu(treated, control).statistic / wins.size
    fit = quick_fit(table, covariates=[])
    found = fit.estimate(kdpe.MannWhitney(), variance="influence")
    assert (found.value, found.se) == pytest.approx((chance, se), rel=2e-3)
    assert found.p_value == pytest.approx(2 * stats.norm.sf((found.value - 0.5) / found.se))
    odds = fit.estimate(kdpe.WinOdds())
    assert odds.value == pytest.approx(found.value / (1 - found.value))
    assert odds.ci[0] * odds.ci[1] == pytest.approx(odds.value**2)
    assert fit.estimate(kdpe.OutcomeProbability(1, "bad")).value == pytest.approx(
        np.mean(treated == 2), abs=1e-3
    )


def test_adjusted_it_is_near_the_truth_by_either_route():
    """One fit has the outcome's whole law. With a target there is a fit for each threshold."""
    x1, x2, noise = np.random.default_rng(0).normal(size=(3, 2, 400_000))
    treated, control = np.digitize([[1], [0]] * (1 + x2) + x1 + noise, [-0.5, 0.7, 2])
    truth = np.mean(1 + np.sign(treated - control)) / 2
    table = graded()
    whole = quick_fit(table)
    split = quick_fit(table, target=table, outcome_learner=LogisticRegression())
    assert "missing" not in str(split)  # The target's rows have no outcomes to lose.
    one, other = (fit.estimate(kdpe.MannWhitney()) for fit in (whole, split))
    assert abs(one.value - truth) < 2.5 * one.se and one.score_solved
    assert abs(other.value - one.value) < one.se / 2 and other.se == pytest.approx(one.se, rel=0.25)
    for fit in (whole, split):
        chances = fit.estimate([kdpe.OutcomeProbability(0, grade) for grade in GRADES])
        assert chances.value.sum() == pytest.approx(1) and abs(chances.covariance.sum()) < 1e-12
        with pytest.raises(ValueError, match="is never 'fine'"):
            fit.estimate(kdpe.OutcomeProbability(0, "fine"))
    assert whole.summary().index[0] == "WinOdds" and "none < mild < bad < worst" in repr(whole)


def test_numbers_and_two_labels_have_an_order_too():
    table = graded()
    scored = quick_fit(table.assign(y=table["y"].cat.codes + 1)).estimate(kdpe.WinOdds())
    assert scored.value == pytest.approx(quick_fit(table).estimate(kdpe.WinOdds()).value)
    binary = quick_fit(study(binary=True), binary=True)
    assert binary.estimate(kdpe.MannWhitney()).value == pytest.approx(
        (1 + binary.estimate(kdpe.ATE()).value) / 2
    )
    smooth = quick_fit(study(n=560)).estimate(kdpe.MannWhitney())
    assert abs(smooth.value - stats.norm.cdf(1 / np.sqrt(5))) < 2.5 * smooth.se
    with pytest.raises(ValueError, match="ordered categorical"):
        quick_fit(table.assign(y=table["y"].astype(str)))


def test_a_level_that_nobody_has_keeps_its_score_and_no_answer_is_doubted():
    table = graded()
    table["y"] = table["y"].mask(table["y"] == "bad", "worst")
    scored = quick_fit(table.assign(y=table["y"].cat.codes)).estimate(kdpe.ATE())
    assert quick_fit(table).estimate(kdpe.ATE()).value == pytest.approx(scored.value)
    with pytest.warns(kdpe.InputWarning, match="ranks .Don't know. among its levels"):
        quick_fit(table.assign(y=table["y"].cat.rename_categories({"worst": "Don't know"})))
