"""Estimates and their errors, against closed forms and other routes to them."""

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.designs.longitudinal._design import LongitudinalDesign
from kdpe_jax.estimation import answers, computing
from kdpe_jax.nuisance import Predictions
from tests.closed_forms import FINISHED, assert_exact, mean
from tests.designs.longitudinal.studies import (
    EVENTS,
    GLM,
    cohort,
    doses,
    quick_dose_fit,
    quick_fit,
    true_risks,
    when_high,
)
from tests.helpers import by_reverse_mode, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
TWO = {"treatments": ["A1", "A2"], "outcome": "Y"}


def test_one_period_is_a_point_treatment():
    table = study(3, 500).assign(w=1 + np.arange(500) % 3)
    table.loc[::9, "y"] = np.nan
    point = kdpe.fit(table, treatment="a", outcome="y", weights="w", folds=2, **GLM)
    roles = {"treatments": "a", "outcome": "y", "baseline": ["x1", "x2"], "weights": "w"}
    one = point.compare()
    other = quick_fit(table, roles).compare()
    for method in ("plug-in", "aipw", "unadjusted"):
        assert other.loc[method, "value"] == pytest.approx(one.loc[method, "value"], rel=1e-6)
    value, se = one.iloc[0][["value", "se"]]
    assert other.iloc[0]["value"] == pytest.approx(value, abs=0.1 * se)
    assert other.iloc[0]["se"] == pytest.approx(se, rel=0.05)


def test_only_the_present_treatment_is_shifted():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(0, 4, 600) for name in ("A1", "A2")})
    table["Y"] = table["A1"] + 0.1 * rng.normal(size=600)
    policies = {"up": lambda table, column: (table[column] + 1).clip(upper=3)}
    found = quick_fit(table, TWO, policies=policies).compare(kdpe.ArmMean("up"))["value"]
    in_sample = np.minimum(table["A1"] + 1, 3).mean()
    assert in_sample == pytest.approx(2.25, abs=0.07)
    np.testing.assert_allclose(found, in_sample, atol=0.04)
    assert found["ulfs-kdpe"] == pytest.approx(in_sample, abs=0.015)


def test_a_saturated_study_gives_the_g_formula_whatever_the_learners():
    table = cohort(1).query("C1 == 0 and D1 == 0 and Y1 == 0")
    table = table.assign(Y=table["L2"] + np.random.default_rng(0).normal(size=len(table)))
    blind = {"outcome_learner": DummyRegressor(), "treatment_learner": DummyClassifier()}
    fit = quick_fit(table, TWO | {"time_varying": [[], ["L2"]]}, stop=1e-12, **blind)
    first = table[table["A1"] == 1]
    means = first[first["A2"] == 1].groupby("L2")["Y"].mean()
    assert fit.estimate(kdpe.ArmMean("always")).value == pytest.approx(
        first["L2"].map(means).mean(), abs=0.01
    )


def test_so_do_its_risks_and_their_errors_under_censoring_and_a_competing_event():
    table = cohort().iloc[:, 1:11]
    roles = {role: columns[:2] for role, columns in EVENTS.items()} | {"baseline": []}
    options = {"outcome_learner": DummyRegressor(), "folds": 1, "stop": FINISHED, "at": 2}
    fit = quick_fit(table, roles, policies={"never": 0, "high": when_high}, **options)

    def risk(weights, rule, period=1, at_risk=True):
        level, given, lost, rival, event = (table[f"{name}{period}"] for name in "LACDY")
        total = 0
        for value in (0, 1):
            followed = at_risk & (level == value) & (given == rule(value)) & (lost == 0)
            within = mean(weights, event == 1, followed)
            if period == 1:
                left = followed & (rival == 0) & (event == 0)
                within += mean(weights, left, followed) * risk(weights, rule, 2, left)
            total += mean(weights, level == value, at_risk & level.notna()) * within
        return total

    assert_exact(fit, kdpe.Risk("never", at=2), lambda w: risk(w, lambda _: 0))
    assert_exact(fit, kdpe.Risk("high", at=2), lambda w: risk(w, int))


def test_every_method_finds_the_risks_but_the_unadjusted():
    fit = quick_fit(cohort(n=2500), outcome_learner=LogisticRegression(), at=3)
    table = fit.compare(kdpe.Risk("never", at=3))
    off = (table["value"] - true_risks(lambda _: 0)[-1]).abs() / table["se"]
    assert off.drop("unadjusted").max() < 2.5 and off["unadjusted"] > 4
    np.testing.assert_allclose(table["se"][:4], table["se"]["aipw"], rtol=0.15)


def test_sdr_survives_a_wrong_regression_late_and_a_wrong_weight_early():
    """AIPW does not: its early regression learns from the late one's error."""
    rng = np.random.default_rng(0)
    n = 600
    level, noise = rng.normal(size=(2, n))
    table = pd.DataFrame({"L": level, "A1": rng.random(n) < 1 / (1 + np.exp(-2 * level))})
    table = table.assign(A2=rng.random(n) < 0.5, Y=2 * level + 0.2 * noise)
    repeat = quick_fit(table, TWO | {"baseline": ["L"]}, policies={"always": 1})._repeats[0]
    data = repeat.data
    ratios = np.stack([2.0 * data.given, np.full((2, n), 2.0)], axis=1)
    with computing():
        predictions = Predictions({"ratios0": ratios, "means0_1": np.zeros((2, 2, n))})
        design = LongitudinalDesign(data, predictions, repeat.recipe)
        sdr, aipw = (
            answers(method, kdpe.ArmMean("always"), [design], [design.model()], clip=0.01)[0].value
            for method in ("sdr", "aipw")
        )
    assert abs(sdr) < 0.5 and aipw > 1


def test_errors_a_regression_at_a_time_are_those_of_reverse_mode():
    fit = quick_fit(cohort().assign(w=lambda t: 1 + t.index % 3), weights="w", at=3)

    def first_mean(laws):
        return laws.weights @ laws.mean("period 1 (policy 2 by 3)")[:, 0]

    with computing():
        expected = jax.jit(by_reverse_mode, static_argnums=1)(fit._repeats[0].flows, first_mean)[1]
    found = fit.influence(kdpe.Risk("always", at=3)) / 600
    np.testing.assert_allclose(found, np.asarray(expected)[:600], atol=1e-12)


def test_a_shift_and_the_curve_under_a_wrong_outcome_model():
    scores = []
    for seed in range(8):
        fit = quick_dose_fit(doses(seed))
        found = fit.estimate([kdpe.ATE(), lambda means: means.polynomial(2)])
        scores.append((found.value - [0.3 - 0.09 / 4, 1, 1, -0.25]) / found.se)
    assert np.abs(np.mean(scores, axis=0)).max() < 1.2 and 0.6 < np.std(scores) < 1.4
    table = doses(seed)
    assert fit.estimate(kdpe.ArmMean("observed")).value == pytest.approx(
        table["y"].mean(), abs=0.003
    )
    plain = fit.compare(lambda means: means.polynomial(2)[2]).loc["unadjusted", "value"]
    assert plain == pytest.approx(np.polyfit(table["a"], table["y"], 2)[0])


def test_a_tiny_shift_has_the_error_of_a_slope():
    fit = quick_dose_fit(doses(), policies={"up": lambda table, column: table[column] + 0.003})
    se = fit.compare()["se"]
    assert se["ulfs-kdpe"] == pytest.approx(se["aipw"], rel=0.5)


def test_a_curve_on_three_doses_is_a_quadratic_wherever_the_outcome_is_centred():
    table = doses().assign(a=lambda t: t["a"].round().clip(-1, 1))
    fit = quick_dose_fit(table.assign(y=1000 + table["a"] + 0.1 * table["x2"]))
    np.testing.assert_allclose(fit.curve([-0.5, 0.5])["mean"], [999.5, 1000.5], atol=0.02)
    with pytest.raises(ValueError, match="too few distinct doses"):
        fit.curve(degree=3)


def test_longer_studies_compile_nothing_more():
    rng = np.random.default_rng(0)
    counts = []

    def count(name, *_, **__):
        counts[-1] += name.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(count)
    for periods in (3, 24):
        counts.append(0)
        names = [f"A{t}" for t in range(periods)]
        table = pd.DataFrame(rng.random((300, periods)) < 0.5, columns=names)
        table["Y"] = table[names[-1]] + rng.normal(size=300)
        fit = quick_fit(table, {"treatments": names, "outcome": "Y"}, memory=1)
        effect = fit.estimate(kdpe.ATE())
    jax.monitoring.unregister_event_duration_listener(count)
    assert counts[1] == 0 and abs(effect.value - 1) < 3 * effect.se
    assert "followed by nobody through period 24" in effect.warnings[-1]
