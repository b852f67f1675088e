import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.estimation import computing
from tests.closed_forms import FINISHED, assert_exact, mean
from tests.designs.survival.studies import (
    aalen_johansen,
    jackknife_se,
    people,
    quick_fit,
    tangled,
)
from tests.helpers import by_reverse_mode
from tests.helpers import quick_fit as quick_point_fit


@pytest.mark.parametrize("step", [2**-30, 0.125, 1])
def test_with_no_covariates_it_is_kaplan_meier_with_greenwoods_error(step):
    table = people().assign(time=lambda t: (t["time"] / step).round() * step)
    fit = quick_fit(table, covariates=[])
    times = np.array([0.5, 1, 1.23, 2, 3.7, 5])
    for arm, ours in fit.curves(times, survival=True).groupby("arm"):
        own = table[table["a"] == arm]
        peer = stats.ecdf(stats.CensoredData.right_censored(own["time"], own["event"] == 0)).sf
        value = peer.evaluate(times)
        np.testing.assert_allclose(ours["survival"], value, atol=1e-9)
        np.testing.assert_allclose(
            ours["low"], peer.confidence_interval().low.evaluate(times), atol=1e-3
        )
        assert ours["at_risk"].tolist() == [np.sum(own["time"] >= time) for time in times]

        knots = np.unique(np.append(own["time"].clip(upper=3.7), 0))
        rmst = np.diff(knots) @ peer.evaluate(knots[:-1])
        assert fit.estimate(kdpe.RMST(arm, at=3.7)).value == pytest.approx(rmst)
        median = peer.quantiles[np.argmax(peer.probabilities <= 0.5)]
        assert fit.estimate(kdpe.MedianSurvival(arm)).value == pytest.approx(median)


@pytest.mark.parametrize("step", [1e-9, 0.5])
def test_so_it_is_aalen_johansen_with_entry_weights_three_causes_and_three_arms(step):
    table = tangled().assign(w=lambda t: 1.0 + np.arange(len(t)) % 3)
    table = table.assign(time=-(-table["time"] // step) * step, entry=table["entry"] // step * step)
    fit = quick_fit(table, covariates=[], entry="entry", weights="w", quiet=True)
    for arm, cause, at in [(0, 1, 3.3), (1, 2, 1.9), (1, 3, 4.1), (2, 2, 3.0)]:
        own = table[table["a"] == arm]
        risk = kdpe.Risk(arm, at=at, cause=cause)
        given = (own, at, cause, own["w"].to_numpy())
        found = fit.estimate(risk)
        assert found.value == pytest.approx(aalen_johansen(*given), abs=1e-4)
        own_error = np.linalg.norm(fit.influence(risk)) / len(table)
        assert own_error == pytest.approx(jackknife_se(*given), rel=0.03)


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 99), st.sampled_from([1e-9, 0.25]))
def test_curves_rise_add_up_and_lie_within_their_bands(seed, step):
    table = tangled(seed).assign(time=lambda t: -(-t["time"] // step) * step)
    fit = quick_fit(table, entry="entry")
    times = [0, 0.6, 3]
    curves = fit.curves(times)
    alive = fit.curves(times, survival=True)
    risks = curves["risk"].to_numpy().reshape(3, 3, 3)
    assert np.all(np.diff(risks) >= 0) and risks.max() > 0.1
    np.testing.assert_allclose(risks.sum(axis=1).ravel() + alive["survival"], 1)
    ordered = curves.assign(zero=0, one=1)[
        ["zero", "band_low", "low", "risk", "high", "band_high", "one"]
    ]
    assert np.all(np.diff(ordered) >= 0) and np.all(curves["band_high"] > curves["high"])
    parts = [kdpe.RMST(1, at=3), *(kdpe.TimeLost(1, at=3, cause=c) for c in (1, 2, 3))]
    whole = fit.estimate(parts)
    assert whole.value.sum() == pytest.approx(3)
    assert whole.se[0] == pytest.approx(np.sqrt(whole.covariance[1:, 1:].sum()), rel=0.1)
    # A curve's errors go by intervals, and a single estimand's do not.
    assert fit.estimate(kdpe.Risk(2, at=3, cause=3)).se == pytest.approx(curves["se"].iloc[-1])


def test_a_learned_entry_saves_the_risk_from_a_wrong_hazard():
    """The frail enter late. The kernel cannot see them, nor can the hazard's learner."""
    rng = np.random.default_rng(0)
    frail, a = rng.integers(2, size=(2, 3200))
    rates = np.array([0.1, 0.9])
    entry = rng.uniform(0, 1.5, 3200) * (rng.random(3200) < 0.1 + 0.7 * frail)
    time = rng.exponential(1 / rates[frail])
    columns = {"x": frail, "a": a, "entry": entry, "time": time.clip(0, 3), "event": 1 * (time < 3)}
    table = pd.DataFrame(columns)[time > entry][:2560]
    options = {"entry": "entry", "outcome_learner": DummyClassifier(), "propensity": 0.5}
    options |= {"kernel_weights": {"covariates": 0}, "quiet": True}
    learned, blind = (
        quick_fit(table, censoring_learner=learner, **options).summary(kdpe.Risk(1, at=2)).iloc[0]
        for learner in (LogisticRegression(), DummyClassifier())
    )
    truth = np.mean(-np.expm1(-2 * rates))
    assert abs(learned.value - truth) < 2 * learned.se and truth - blind.value > 3 * blind.se


def test_the_linearised_errors_are_those_of_reverse_mode():
    repeat = quick_fit(tangled(), entry="entry", quiet=True)._repeats[0]
    estimand = kdpe.TimeLostDifference(at=2.2, cause=2, treated=2)
    with computing():
        ours = repeat.rerun_terms([repeat.evaluate(estimand)])[0].influence[0]
        own = repeat.estimation()
        problem, flows, _ = repeat.flowed(
            own.problem, solutions=own.flows.solutions, residuals="rerun"
        )

        def of_laws(laws):
            return estimand(repeat.design.view(problem.model.summary(laws)))

        plain = np.asarray(by_reverse_mode(flows, of_laws)[1])[: len(ours)]
    # They leave out how the weights move the share of an interval that an entrant missed.
    assert np.linalg.norm(ours - plain) < 0.02 * np.linalg.norm(plain)


def test_it_is_the_stratified_kaplan_meier_with_a_hazard_learner_that_knows_nothing():
    table = people().drop(columns="z")
    table = table.assign(x=table["x"] > 0, time=2.5 * np.ceil(table["time"] / 2.5))
    fit = quick_fit(table, outcome_learner=DummyClassifier(), folds=1, stop=FINISHED)

    def risk(weights, arm, at):
        total = 0
        for x in (False, True):
            rows = ((table["x"] == x) & (table["a"] == arm)).to_numpy()
            within = aalen_johansen(table[rows], at, 1, weights[..., rows])
            total += mean(weights, table["x"] == x) * within
        return total

    assert_exact(fit, kdpe.RiskDifference(at=2.5), lambda w: risk(w, 1, 2.5) - risk(w, 0, 2.5))
    assert_exact(fit, kdpe.RiskDifference(at=5), lambda w: risk(w, 1, 5) - risk(w, 0, 5))


def test_the_median_of_evenly_spread_times_has_the_textbook_error():
    """It is 1 / (2 f sqrt(m)) for m people, and the density f is 1 / 4."""
    place = np.arange(500)
    table = people().assign(a=place % 2, time=4 * (place + 1) / 500, event=1)
    fit = quick_fit(table, covariates=[], censoring_learner=None)
    found = fit.estimate(kdpe.MedianSurvival(1))
    assert found.value == pytest.approx(2) and found.se == pytest.approx(2 / 250**0.5, rel=0.02)


def test_late_entrants_stand_for_those_who_did_not_last():
    table = tangled()
    rng = np.random.default_rng(0)
    frail = rng.random(1000) < 0.6
    entry = rng.choice([0, 1, 1], 1000)
    time = rng.exponential(np.where(frail, 0.8, 20))
    rows = np.flatnonzero(time > entry)[: len(table)]
    table = table[: len(rows)].assign(x=frail[rows], entry=entry[rows], time=time[rows].clip(0, 5))
    table["event"] = (1 + np.arange(len(rows)) % 3) * (table["time"] < 5)
    risks = -np.expm1(-2 / np.array([20, 0.8]))
    found = quick_fit(table, entry="entry", quiet=True).summary(kdpe.Risk(1, at=2)).iloc[0]
    assert abs(found.value - risks @ [0.4, 0.6]) < 2 * found.se
    assert found.value - risks[1 * table["x"]].mean() > 2 * found.se


def test_with_no_censoring_it_agrees_with_a_fit_to_the_event_itself():
    table = people(3).assign(event=1)
    ours = quick_fit(table, censoring_learner=None).estimate(kdpe.RiskDifference(at=1.5))
    binary = table.assign(y=table["time"] <= 1.5).drop(columns=["time", "event"])
    other = quick_point_fit(binary, binary=True).estimate(kdpe.ATE())
    assert abs(ours.value - other.value) < 0.4 * other.se
    assert ours.se == pytest.approx(other.se, rel=0.1)


def test_the_units_and_order_of_rows_do_not_matter():
    table = people().assign(fold=np.arange(500) % 5)
    learner = dict.fromkeys(["outcome_learner", "censoring_learner"])
    years = quick_fit(table, folds="fold", **learner).estimate(kdpe.RMSTDifference(at=3))
    other = table.assign(time=365 * table["time"])[::-1]
    days = quick_fit(other, folds="fold", **learner).estimate(kdpe.RMSTDifference(at=3 * 365))
    assert abs(days.value / 365 - years.value) < 0.05 * years.se
    assert days.se / 365 == pytest.approx(years.se, rel=0.02)


def test_a_median_among_tied_times_is_unsure_by_a_step():
    table = people().assign(time=lambda t: np.ceil(t["time"]))
    assert 0.4 < quick_fit(table).estimate(kdpe.MedianSurvival(0)).se < 1


def test_a_median_that_is_barely_reached_warns_and_is_not_reported():
    table = people()
    end = quick_fit(table).estimate(kdpe.MedianSurvival(0)).value + 0.2
    fit = quick_fit(
        table.assign(event=table["event"] * (table["time"] < end), time=table["time"].clip(0, end))
    )
    with pytest.warns(kdpe.IntervalWarning, match="hardly below a half"):
        fit.estimate(kdpe.MedianSurvival(0))
    assert "Median" not in str(fit)


def test_no_events_among_the_few_who_are_left_leave_a_wide_interval():
    table = people()
    lost = (table["a"] == 1) & (np.arange(500) % 10 > 0)
    table = table.assign(
        event=table["event"] * (1 - table["a"]), time=table["time"].mask(table["a"] == 1, 5)
    )
    fit = quick_fit(table.assign(time=table["time"].mask(lost, 0)), covariates=[], quiet=True)
    left = np.sum(table["a"] == 1) - lost.sum()
    assert fit.summary(kdpe.Risk(1, at=3))["high"].item() == pytest.approx(3.7 / left, rel=0.05)


def test_a_large_table_takes_a_curve_s_errors_together_and_finds_the_same(monkeypatch):
    fit = quick_fit(tangled(), entry="entry", quiet=True)
    times = np.linspace(0.5, 2.5, 15)
    one_by_one = fit.curves(at=times)
    monkeypatch.setattr("kdpe_jax.models.hazards._model.SMALL_ROWS", 0)
    together = fit.curves(at=times)
    # A band is simulated, and rounding can turn its draws where two times have the same risk.
    band = ["band_low", "band_high"]
    pd.testing.assert_frame_equal(
        together.drop(columns=band), one_by_one.drop(columns=band), rtol=1e-8
    )
    np.testing.assert_allclose(together[band], one_by_one[band], atol=2e-3)
