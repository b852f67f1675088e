import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from tests.closed_forms import FINISHED, mean, parts_of_error, standard_error
from tests.helpers import quick_fit, stratified, study

TABLE = study(n=600)


def drawn(figure):
    return figure.axes[0].has_data()


@pytest.mark.parametrize("estimand", [kdpe.ATE(), kdpe.ATT(), kdpe.ATC(), kdpe.ArmMean(1)])
def test_with_no_covariates_the_bound_is_the_closed_form(estimand):
    table = TABLE.assign(w=1 + TABLE.index % 3)
    found = quick_fit(table, covariates=[], weights="w", folds=1).sensitivity(estimand, null=0.1)
    rows = table.loc[table.index.repeat(table["w"])]
    share = rows["a"].mean()
    spread = np.std(rows["y"] - rows.groupby("a")["y"].transform("mean"))
    weights = 1 / share + (0 if isinstance(estimand, kdpe.ArmMean) else 1 / (1 - share))
    ends = found.bounds(0.1, 0.2, correlation=-0.5)
    assert (ends["upper"] - ends["lower"]) / 2 == pytest.approx(
        0.5 * np.sqrt(0.1 * 0.2 / 0.8 * weights) * spread, rel=0.005
    )
    for strength, end in (
        (found.robustness_value, "lower"),
        (found.robustness_value_interval, "low"),
    ):
        assert found.bounds(strength, strength)[end] == pytest.approx(0.1)


def test_a_confounder_that_is_left_out_moves_the_estimate_as_far_as_its_benchmark_says():
    fit = quick_fit(TABLE.assign(idle=np.sin(TABLE.index)), repeats=2)
    found = fit.sensitivity(benchmarks=["x1", ["idle"]])
    assert found.bounds(0, 0)[["low", "high"]].tolist() == pytest.approx(
        fit.estimate(kdpe.ATE()).ci
    )
    real = found.benchmarks.loc["x1"]
    idle = found.benchmarks.loc["idle"]
    short = quick_fit(TABLE, covariates=["x2"]).estimate(kdpe.ATE())
    assert real["change"] == pytest.approx(short.value - fit.estimate(kdpe.ATE()).value, abs=0.05)
    # The residual variance is about 1.25, and x1 adds 1. Without it the weights' mean square is 4.
    probability = expit(0.7 * TABLE["x1"])
    square = np.mean(
        2 / (probability * (1 - probability))
        - 1 / np.where(TABLE["a"], probability, 1 - probability) ** 2
    )
    assert real["outcome"] == pytest.approx(0.72, abs=0.15) and real["correlation"] > 0.8
    assert real["treatment"] == pytest.approx(square / 4 - 1, abs=0.06) and idle[:2].max() < 0.01
    assert "Omitting x1" in str(found) and drawn(found.plot()) and drawn(found.plot(interval=True))
    assert fit.sensitivity(null=1).robustness_value_interval == 0
    for call, message in (
        (lambda: fit.sensitivity(benchmarks="y"), "benchmarks must be among the covariates"),
        (lambda: fit.subgroup("x2 > 0").sensitivity(benchmarks="x1"), "train the learners again"),
        (lambda: fit.sensitivity(lambda d: d.mean(1)), "bounds are for a mean"),
        (lambda: fit.sensitivity(kdpe.ArmMean(1)), "Give a null"),
        (lambda: found.bounds(0.1, 1), "treatment must be at least 0 and below 1"),
        (fit.tipping_point, "No value of 'y' is missing"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_a_worse_propensity_does_not_make_a_study_look_more_robust():
    table = study(n=600)
    found = [
        quick_fit(table, propensity=expit(slope * table["x1"])).sensitivity()
        for slope in (0.7, 1.1, 1.17, 1.18, 3)
    ]
    values = np.array([one.robustness_value for one in found])
    assert np.all(values[1:] < values[0]) and abs(values[2] - values[3]) < 0.01
    assert "bounds may be too narrow" in found[-1].warnings[-1] and not found[0].warnings


def test_a_covariate_that_only_predicts_the_outcome_bounds_no_bias():
    table = TABLE.assign(y=TABLE["y"] + 5 * TABLE["x2"], a=TABLE.index % 2)
    found = quick_fit(table, quiet=True).sensitivity(benchmarks="x2")
    assert found.benchmarks.loc["x2", "outcome"] == 1 and "unbounded" not in str(found)


def test_an_interval_that_holds_the_null_tips_at_either_end():
    table = study(n=600).assign(a=np.arange(600) % 2)
    fit = quick_fit(table.assign(y=table["y"].mask(table.index % 3 == 0)))
    null = fit.estimate(kdpe.ATE()).value - 0.01
    found = fit.tipping_point(shifts=[-3, -2, -1], null=null)
    assert -3 < found.points[1] < 0 and -3 < found.points[0] < 0 and "exclude" in str(found)


@pytest.mark.parametrize("binary", [False, True])
def test_with_no_covariates_a_tipping_point_shifts_each_arms_missing_share(binary):
    table = study(n=600, binary=binary)
    table["y"] = table["y"].mask(np.random.default_rng(0).random(600) < 0.4 + 0.2 * table["a"])
    fit = quick_fit(table, covariates=[], binary=binary)
    arms = table.groupby("a")["y"]
    estimand = kdpe.RiskRatio() if binary else kdpe.ATE()
    found = fit.tipping_point(estimand, shifts=np.arange(-4, 4.1, 0.5))
    means = arms.mean()
    lost = 1 - arms.count() / arms.size()
    shifts = np.array([0.5, -1])
    moved = expit(logit(means) + shifts) if binary else means + shifts
    control, treated = (1 - lost) * means + lost * moved
    row = found.table.loc[-1, 0.5]
    usual = fit.estimate(estimand)
    assert row["value"] == pytest.approx(
        treated / control if binary else treated - control, abs=0.01
    )
    assert found.table.loc[0, 0][["low", "high"]].tolist() == pytest.approx(usual.ci, rel=0.01)
    assert (
        found.points[1] < 0 < found.points[0] and drawn(found.plot()) and "a shift of" in str(found)
    )
    ends = found.table["low"].unstack()[0.0]
    assert np.interp(found.points[1], ends.index, ends) == pytest.approx(float(binary))


def test_a_projection_on_one_category_is_the_arms_difference_in_each_level():
    group = np.array(["p", "q", "r"])[TABLE.index % 3]
    table = TABLE.assign(g=group, y=TABLE["y"] + TABLE["a"] * (group == "r"))
    found = quick_fit(table, covariates=["g"], propensity=0.5, stop=FINISHED).heterogeneity("g")
    cells = table.groupby(["g", "a"])["y"].agg(["mean", "sem"])
    effects = cells["mean"].unstack() @ [-1, 1]
    se = np.hypot(*cells["sem"].unstack().to_numpy().T)
    shown = found.effects().loc["g"]
    np.testing.assert_allclose(shown["value"], effects, atol=0.1 * se.min())
    np.testing.assert_allclose(shown["se"], se, rtol=0.15)
    terms = found.coefficients()["value"]
    assert terms["constant"] + terms["g=r"] == pytest.approx(shown["value"]["r"])
    assert (shown["band_low"] < shown["low"]).all() and found.p_value < 0.01
    assert "does not vary" in str(found) and drawn(found.plot())
    with pytest.raises(ValueError, match=r"a level of \['g'\] has no outcome"):
        lacking = table.assign(y=table["y"].mask((group == "q") & (table["a"] == 1)))
        quick_fit(lacking, covariates=["g"], quiet=True).heterogeneity("g")


def test_a_projection_is_the_line_through_the_strata_with_a_learner_that_knows_nothing():
    table = stratified()
    g = table["g"]
    fit = quick_fit(table, outcome_learner=DummyRegressor(), folds=1, stop=FINISHED)
    found = fit.heterogeneity("g")

    def moment(weights, power):
        """Of g to this power, times its stratum's effect."""
        return sum(
            sign * k**power * mean(weights, g == k) * mean(weights, table["y"], (g == k) & rows)
            for k in range(3)
            for sign, rows in ((1, table["a"] == 1), (-1, table["a"] == 0))
        )

    def slope(weights):
        covariance = moment(weights, 1) - mean(weights, g) * moment(weights, 0)
        return covariance / (mean(weights, g**2) - mean(weights, g) ** 2)

    def constant(weights):
        return moment(weights, 0) - slope(weights) * mean(weights, g)

    for term, formula in (("constant", constant), ("g", slope)):
        row = found.coefficients().loc[term]
        se = standard_error(parts_of_error(formula, np.ones(560)))
        assert row["value"] == pytest.approx(formula(np.ones(560)), abs=0.02 * se)
        assert row["se"] == pytest.approx(se, rel=0.02)
    assert drawn(found.plot())
