"""What a result can do, and the options together."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import kdpe_jax as kdpe
from tests.closed_forms import assert_bootstrap_is_linear
from tests.designs.longitudinal.studies import (
    LONG,
    STATIC,
    cohort,
    doses,
    lengthened,
    quick_dose_fit,
    quick_fit,
    up,
    when_high,
)

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
DIFFERENCE = kdpe.RiskDifference(at=3, treated="always")
TABLE = cohort().assign(w=lambda t: 1 + t.index % 3, site=lambda t: t.index // 4)
OPTIONS = {"policies": STATIC | {"high": when_high}, "weights": "w", "cluster": "site", "memory": 1}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(TABLE, **OPTIONS)


@pytest.fixture(scope="module")
def dose():
    return quick_dose_fit(doses())


def test_a_long_table_gives_the_same_numbers(fit):
    long = quick_fit(lengthened(TABLE), LONG, **OPTIONS)
    pd.testing.assert_frame_equal(long.curves(), fit.curves())
    assert long.influence().index[0] == 100


def test_risks_rise_within_their_bands_and_the_estimands_read_them(fit):
    risks = fit.curves().set_index(["policy", "period"])
    assert risks["risk"].groupby("policy").is_monotonic_increasing.all()
    assert (
        risks[["band_low", "low", "risk", "high", "band_high"]].diff(axis=1).iloc[:, 1:] > 0
    ).all(axis=None)
    always = risks["risk"]["always"]
    never = risks["risk"]["never"]
    listed = [DIFFERENCE, kdpe.ATE(treated="always"), kdpe.RiskRatio(at=2, treated="always")]
    expected = [always[3] - never[3], always[3] - never[3], always[2] / never[2]]
    np.testing.assert_allclose(fit.estimate(listed).value, expected)
    means = fit.estimate([kdpe.ArmMean(name) for name in ("never", "high", "always")])
    slope = np.array([-0.5, 0, 0.5])
    working = fit.estimate(
        lambda m: jnp.polyfit(
            jnp.arange(3.0), jnp.stack([m.mean(p) for p in ("never", "high", "always")]), 1
        )[0]
    )
    assert (working.value, working.se**2) == pytest.approx(
        (slope @ means.value, slope @ means.covariance @ slope)
    )


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (kdpe.ATT(treated="always"), "not a function of the policies' means"),
        (kdpe.RMST("always", at=2), "not a function of the policies' means"),
        (kdpe.Survival("always", at=2), "one minus the risk is not survival"),
        (kdpe.Risk("always", at=2.5), r"Use one of \[1, 2, 3\]"),
        (kdpe.Risk("always", at=2, cause=2), "Leave out cause"),
        (kdpe.ATE(treated=1), "There is no policy 1"),
        (kdpe.ATE(), "say which to compare"),
        (lambda means: means.curve(1), "no dose-response curve"),
    ],
)
def test_other_estimands_are_refused(fit, estimand, message):
    with pytest.raises(ValueError, match=message):
        fit.estimate(estimand)


def test_the_followers_are_counted(fit):
    overlap = fit.overlap().loc["always"]
    weights = fit.policy_weights()["always"]
    follows = (TABLE[["A1", "A2", "A3"]] == 1).cumprod(axis=1)
    assert overlap["followers"].tolist() == follows.sum().tolist()
    assert overlap["at_risk"].tolist() == TABLE[["A1", "A2", "A3"]].count().tolist()
    assert (weights > 0).sum().tolist() == (overlap["followers"] - overlap["censored"]).tolist()
    carried = weights.mul(TABLE["w"], axis=0)
    np.testing.assert_allclose(overlap["effective_size"], carried.sum() ** 2 / (carried**2).sum())


def test_saved_and_pickled_fits_hold_no_code_and_answer_alike(fit, dose, tmp_path):
    for result, table, estimand in ((fit, "curves", DIFFERENCE), (dose, "curve", kdpe.ATE())):
        result.save(tmp_path / "fit")
        assert b"when_high" not in (tmp_path / "fit").read_bytes()
        loaded = pickle.loads(pickle.dumps(kdpe.load(tmp_path / "fit")))
        assert type(loaded) is type(result) and str(loaded) == str(result)
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(result, table)())
        pd.testing.assert_frame_equal(loaded.compare(estimand), result.compare(estimand))


def test_every_plot_is_drawn_and_the_trace_ends_at_the_estimate(fit, dose):
    for result in (fit, dose):
        for kind in (None, "effects", "compare", "overlap", "learners", "flow"):
            figure = result.plot(kind)
            assert figure.axes[0].has_data() and len(figure.axes) < 6
        assert result.trace()["estimate"].iloc[-1] == pytest.approx(
            result.summary()["value"].iloc[0]
        )


def test_a_subgroup_is_near_a_fit_of_its_rows_and_the_bootstrap_near_the_error():
    table = cohort(2)
    fit = quick_fit(table, at=3, repeats=2)
    inside = fit.subgroup("W == 1").estimate(DIFFERENCE)
    alone = quick_fit(table[table["W"] == 1], at=3).estimate(DIFFERENCE)
    assert inside.value == pytest.approx(alone.value, abs=0.6 * alone.se)
    assert inside.se > 1.15 * fit.estimate(DIFFERENCE).se
    assert_bootstrap_is_linear(fit, DIFFERENCE, within=0.5)  # Each replicate uses one split.


def test_a_flow_that_is_cut_short_says_so_everywhere():
    with pytest.warns(kdpe.ConvergenceWarning, match=r"period 3 \(policy 1 by 3\) flow did not"):
        fit = quick_fit(cohort(), policies={"never": 0}, at=3, stop=0.0)
    assert not (fit.converged or fit.curves()["converged"].any()) and "DID NOT" in str(fit)


def test_a_classifier_learns_the_earlier_periods_means_only_with_weights():
    with pytest.raises(ValueError, match="takes no sample_weight.*or a regressor"):
        quick_fit(cohort(), outcome_learner=KNeighborsClassifier())
    # Without a penalty, a logistic fit has the mean of its fractional target.
    learner = LogisticRegression(C=np.inf, tol=1e-8)
    means = (
        quick_fit(cohort(), outcome_learner=learner, at=3, folds=1)
        ._repeats[0]
        .predictions["means0_2"]
    )
    seen = cohort().query("C1 == 0")
    target = seen["Y1"].fillna(0) + seen["A2"].notna() * means[1, 1, seen.index]
    assert means[0, 0, seen.index].mean() == pytest.approx(target.mean(), abs=1e-5)


def test_the_curve_is_its_polynomial_and_stays_among_the_doses(dose):
    curve = dose.curve([-1, 0, 1.5], degree=2)
    terms = dose.estimate(lambda means: means.polynomial(2)).value
    np.testing.assert_allclose(curve["mean"], np.polyval(terms[::-1], curve["dose"]))
    whole = dose.curve()
    truth = 1 + whole["dose"] - whole["dose"] ** 2 / 4
    assert ((whole["band_low"] < truth) & (truth < whole["band_high"])).all()
    with pytest.raises(ValueError, match="within those that were seen"):
        dose.curve([9])


def test_two_doses_are_compared_on_the_curve_and_answer_a_study_with_no_policy(dose):
    low, high = dose.curve([0, 1], degree=2)["mean"]
    both = [
        kdpe.DoseEffect(treated=1, control=0, degree=2, scale=s) for s in ("difference", "ratio")
    ]
    assert dose.estimate(both).value == pytest.approx([high - low, high / low])
    with pytest.raises(ValueError, match="Use the difference"):
        dose.estimate(kdpe.DoseEffect(treated=1, control=-2, scale="ratio"))
    with pytest.raises(ValueError, match="two different doses"):
        dose.estimate(kdpe.DoseEffect(treated="up"))
    row = quick_dose_fit(doses(), policies={}).summary().iloc[0]
    assert row.name == "DoseEffect(treated=0.8, control=-0.8)" and row.low < 1.6 < row.high


def test_a_policy_that_leaves_the_support_is_named():
    table = doses().assign(cap=lambda t: np.random.default_rng(1).uniform(0.2, 1.5, len(t)))
    table["a"] = np.minimum(table["a"], table["cap"]).where(table["a"].abs() > 0.2, 0)

    def careful(table, column):
        return np.minimum(up(table, column), table["cap"]).where(table[column] != 0, 0)

    policies = {
        "careful": careful,
        "far": lambda t, c: t[c] - 3,
        "atom": lambda t, c: careful(t, c).replace(0, -0.3),
    }
    policies["over"] = lambda t, c: t[c].where(t[c] < t["cap"], t[c] + 0.01)
    with pytest.warns(kdpe.OverlapWarning):
        said = " ".join(quick_dose_fit(table, policies=policies, curve=False).warnings)
    assert "'careful' leaves" not in said
    for words in ("outside those seen", "of exactly -0.3", "past their own ceiling (cap)"):
        assert words in said
