import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kdpe_jax as kdpe
from tests.designs.survival.studies import (
    aalen_johansen,
    hazard,
    people,
    quick_fit,
    tangled,
    true_risk,
)
from tests.helpers import quiet_subgroup

EFFECT = kdpe.RiskDifference(at=2)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(people(), at=[2, 3])


def test_the_report_and_each_contrast(fit):
    text = str(fit)
    table = fit.summary()["value"]
    assert "RMSTDifference(at=3)" in text and "1 against 0" in text and "Flow: converged" in text
    risks = table[["Risk(0, at=2)", "Risk(1, at=2)"]].to_numpy()
    means = table[["RMST(0, at=2)", "RMST(1, at=2)"]].to_numpy()
    expected = {
        kdpe.RiskRatio(at=2, treated=0): risks[0] / risks[1],
        kdpe.SurvivalDifference(at=2): risks[0] - risks[1],
        kdpe.SurvivalRatio(at=2): (1 - risks[1]) / (1 - risks[0]),
        kdpe.RMSTRatio(at=2): means[1] / means[0],
        kdpe.TimeLostDifference(at=2): means[0] - means[1],
    }
    np.testing.assert_allclose(fit.estimate(list(expected)).value, list(expected.values()))
    own = fit.estimate(lambda curves: curves.risk(1, 2) - curves.risk(0, 2))
    assert (own.value, own.se) == pytest.approx(
        (table["RiskDifference(at=2)"], fit.estimate(EFFECT).se)
    )


def test_the_other_methods(fit):
    table = people()
    found = fit.compare(EFFECT)
    arms = [table[table["a"] == arm] for arm in (0, 1)]
    plain = [aalen_johansen(own, 2, 1, np.ones(len(own))) for own in arms]
    assert found.loc["unadjusted", "value"] == pytest.approx(plain[1] - plain[0])
    assert found.loc["unadjusted", "estimator"] == "Kaplan-Meier" and found["converged"].all()
    adjusted = found.drop("unadjusted")
    ours = found.loc["ulfs-kdpe"]
    assert np.ptp(adjusted["value"]) < ours.se < abs(plain[1] - plain[0] - ours.value) / 2
    np.testing.assert_allclose(adjusted["se"], ours.se, rtol=0.25)
    assert "raised to 0.3" in fit.compare(EFFECT, clip=0.3).loc["aipw", "warnings"]


def test_aipw_and_weighting_are_the_textbooks_when_nobody_is_censored():
    table = people().assign(event=lambda t: 1 * (t["time"] < 2), time=1)
    fit = quick_fit(table, censoring_learner=None)
    given = fit.predictions()
    got = np.eye(2)[table["a"]]
    risk = -np.expm1(-given["outcome"].to_numpy())
    weights = got / given["propensity"].to_numpy()
    y = table[["event"]].to_numpy()
    found = fit.compare(kdpe.RiskDifference(at=1), clip=0)
    terms = (risk + weights * (y - risk)) @ [-1, 1]
    assert found.loc["aipw", ["value", "se"]].tolist() == pytest.approx(
        [terms.mean(), terms.std() / np.sqrt(500)]
    )
    assert found.loc["ipw", "value"] == pytest.approx(
        (y * weights).sum(0) / weights.sum(0) @ [-1, 1]
    )


def test_predictions_can_be_passed_back_or_come_from_elsewhere(fit):
    table = people()
    given = fit.predictions()
    usual = fit.estimate(EFFECT)
    supplied = {f"{part}_predictions": given[part] for part in ("outcome", "censoring")}
    again = quick_fit(table, **supplied, propensity=given["propensity"])
    assert again.estimate(EFFECT).value == pytest.approx(usual.value, abs=1e-6)
    assert "Initial fit: supplied." in str(again)

    times = [4, 0.5, 2]
    truth = {a: pd.DataFrame(np.outer(hazard(table["x"], a), times), columns=times) for a in (1, 0)}
    oracle = quick_fit(table, outcome_predictions=truth).compare(EFFECT).loc["plug-in", "value"]
    assert abs(oracle - usual.value) < 0.6 * usual.se
    with pytest.raises(ValueError, match="falls with time.*np.log"):
        quick_fit(table, outcome_predictions={a: np.exp(-v) for a, v in truth.items()})
    with pytest.warns(kdpe.InputWarning, match="higher for those who fare better"):
        quick_fit(table, outcome_predictions={a: np.exp(-v[[2]]) for a, v in truth.items()})


def test_a_classifier_needs_no_weights_and_may_pick_columns_by_name():
    front = make_column_transformer((StandardScaler(), ["x", "a"]))
    learner = make_pipeline(front, KNeighborsClassifier(100))
    found = quick_fit(people(), outcome_learner=learner, censoring_learner=[learner, learner])
    effect = found.estimate(EFFECT)
    assert abs(effect.value - true_risk(1, 2) + true_risk(0, 2)) < 2.5 * effect.se
    assert list(found.learners().index.unique("factor")) == ["hazard", "censoring", "propensity"]


@pytest.mark.parametrize(
    "option",
    [{"bandwidth": 0.5}, {"kernel_weights": {"log_odds": 5}}, {"stop": 1e-5}, {"seed": 1}],
    ids=lambda option: next(iter(option)),
)
def test_each_option_has_an_effect(fit, option):
    usual = fit.estimate(EFFECT)
    assert (
        1e-5
        < abs(quick_fit(people(), **option).summary(EFFECT)["value"].item() - usual.value)
        < usual.se
    )


def test_a_finer_grid_hardly_moves_the_estimate(fit):
    usual = fit.estimate(EFFECT)
    fine = quick_fit(people(), intervals=40)
    assert 0 < abs(fine.estimate(EFFECT).value - usual.value) < 0.1 * usual.se


def test_a_flow_that_did_not_converge_says_so_everywhere():
    with pytest.warns(kdpe.ConvergenceWarning):
        fit = quick_fit(people(), max_steps=2)
        assert not fit.curves([1])["converged"].any() and "DID NOT CONVERGE" in str(fit)
        assert "did not converge" in fit.plot("overlap").get_suptitle()


def test_clusters_repeats_subgroups_and_saving_together(fit, tmp_path):
    half = people()[:250].assign(site=np.arange(250), old=lambda t: t["z"] > 0)
    twice = pd.concat([half, half], ignore_index=True).assign(w=2.0)
    whole = quick_fit(twice, cluster="site", weights="w", repeats=2, at=2)
    once = quick_fit(half.drop(columns="site")).estimate(EFFECT)
    assert whole.estimate(EFFECT).se == pytest.approx(once.se, rel=0.12)
    groups = whole.summary(EFFECT, by="old")
    assert groups["se"].min() > once.se and groups["converged"].all()
    whole.save(tmp_path / "fit")
    other = kdpe.load(tmp_path / "fit")
    assert isinstance(other, kdpe.SurvivalFit) and str(other) == str(whole)
    part = quiet_subgroup(other, "old").summary(EFFECT)
    assert part["value"].item() == pytest.approx(groups["value"].iloc[1])


def test_the_bootstrap_can_train_the_learners_again(fit):
    assert np.ptp(fit.bootstrap(EFFECT, replicates=3, refit=True).draws) > 0


def test_diagnostics_find_censoring_that_hides_some_people():
    table = people(1)
    lost = (table["x"] < -0.3) & (table["time"] > (end := 0.5 + np.arange(500) / 1000))
    table = table.assign(time=table["time"].mask(lost, end), event=table["event"].mask(lost, 0))
    fit = quick_fit(table, censoring_learner=None)
    with pytest.warns(kdpe.OverlapWarning, match="Heavy censoring.*earlier time"):
        fit.estimate(kdpe.Risk(0, at=3))
    assert not fit.estimate(kdpe.RiskDifference(at=0.4)).warnings
    last = fit.censoring().loc[0].iloc[-1]
    assert last["followed_low"] < 0.02 and last["unsupported"] > 0.1
    assert fit.balance()["after"].abs().max() < 0.15 < fit.balance().loc["x", "before"]
    assert fit.overlap()["rows"].tolist() == table["a"].value_counts().sort_index().tolist()


def test_plots(fit):
    (curves, counts) = fit.plot(level=0.9).axes
    table = people()
    time, alive = curves.get_lines()[1].get_data()
    place = np.searchsorted(time, 1.234) - 1
    assert alive[place] == pytest.approx(fit.estimate(kdpe.Survival(1, at=1.234)).value)
    assert (
        counts.texts[0].get_text() == str(np.sum(table["a"] == 0)) and "90%" in curves.get_title()
    )
    for kind in ("risk", "effects", "compare", "balance", "censoring", "learners", "flow"):
        assert fit.plot(kind).axes


def test_weights_see_those_who_drop_out_before_the_only_visit():
    table = people(n=640)
    lost = np.random.default_rng(0).random(640) < np.where(table["x"] > 0, 0.7, 0.05)
    happened = np.random.default_rng(1).random(640) < np.where(table["x"] > 0, 0.8, 0.1)
    table = table.assign(x=table["x"] > 0, time=np.where(lost, 0.5, 1), event=happened & ~lost)
    fit = quick_fit(table)
    found = fit.compare(kdpe.Risk(0, at=1))["value"]
    assert found["unadjusted"] < 0.3 and np.all(np.abs(found.drop("unadjusted") - 0.45) < 0.08)
    assert fit.censoring()["followed"].mean() == pytest.approx(1 - lost.mean(), abs=0.03)


def test_under_delayed_entry_the_other_methods_and_the_checks():
    table = tangled()
    risk = kdpe.Risk(1, at=3)
    table = table.assign(time=table["time"] + 1, entry=table["entry"] + 1)
    folds = np.arange(len(table) + 1) % 5  # Dealt at random, one more row would change them all.
    usual = quick_fit(table, entry="entry", folds=folds[:-1], quiet=True).compare(risk)
    assert np.ptp(usual["value"].drop("unadjusted")) < usual["se"].min()
    assert "independent of the covariates" in usual.loc["ipw", "warnings"]
    # Someone who came and went before anyone else tells us nothing.
    alone = table[table["a"] == 1][:1].assign(entry=0.1, time=0.5, event=0)
    other = quick_fit(pd.concat([table, alone]), entry="entry", folds=folds, quiet=True)
    np.testing.assert_allclose(other.compare(risk)["value"], usual["value"], atol=0.01)
    assert other.censoring()["followed"].min() > 0.1

    unlike = table[(table["x"] < 0) | (table["entry"] > 2)]
    assert "differ from the rest in 'x'" in str(
        quick_fit(unlike, entry="entry", quiet=True).warnings
    )
    staggered = quick_fit(table[(table["a"] < 2) | (table["entry"] > 2)], entry="entry", quiet=True)
    assert (
        "Events until then may be missed"
        in staggered.summary(kdpe.Risk(2, at=3))["warnings"].item()
    )
    first = table[table["event"] > 0].groupby("a")["time"].idxmin()
    with pytest.raises(ValueError, match="would be 0 before the others enter"):
        other.subgroup(np.append(table.index.isin(first) | (table["entry"] > 2), False))
