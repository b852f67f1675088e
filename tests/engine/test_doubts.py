"""Answers that would look surer than they are say so, and a subgroup rests on its own rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import kdpe_jax as kdpe
from kdpe_jax.inference import has_step
from tests.designs.longitudinal.studies import cohort, doses, quick_dose_fit
from tests.designs.longitudinal.studies import quick_fit as policy_fit
from tests.engine import studies
from tests.engine.studies import STUDIES, N, fitted
from tests.engine.test_invariance import DESIGNS, original
from tests.helpers import quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda v: jnp.mean(v > 0), True),
        (lambda v: jnp.round(v).sum(), True),
        (lambda v: jnp.sign(v).sum(), True),
        (lambda v: v[jnp.argmax(v)], True),
        (lambda v: jnp.digitize(v, np.arange(3.0)) * 1.0, True),
        (jax.jit(lambda v: jnp.where(v[0] > v[1], 1.0, v[2])), True),
        (lambda v: jax.lax.map(lambda one: 1.0 * (one > 0), v), True),
        (lambda v: max(v[0], v[1]), True),
        (lambda v: v[v > 0].sum(), True),
        (lambda v: v[jnp.arange(3) > 0].sum(), False),
        (lambda v: v @ (np.arange(3) > 0), False),
        (lambda v: v @ (jnp.arange(3) > 0), False),
        (lambda v: jnp.interp(0.5, jnp.cumsum(v), v) + jnp.median(v), False),
        (lambda v: jax.nn.softplus(v).clip(0, 1) + jax.nn.relu(v) + jnp.nanmean(v), False),
        (lambda v: jnp.linalg.lstsq(v[:, None], v)[0] + jnp.linalg.norm(v), False),
        (lambda v: jnp.where(jnp.isnan(v) | (v == 0), 1, v), False),
    ],
)
def test_steps_are_told_from_bends(function, expected):
    assert has_step(function, jnp.ones(3)) is expected


@pytest.mark.parametrize("design", STUDIES)
def test_an_estimand_with_a_step_warns(design):
    effect = STUDIES[design].effect
    fit = fitted(design)
    assert says(fit.estimate(lambda view: effect(view) * (effect(view) > 0)), "has a step")
    assert not says(fit.estimate(lambda view: jnp.tanh(effect(view))), "has a step")


def test_a_rule_on_the_covariates_is_no_step_but_one_on_the_fit_is():
    def share(density, rows):
        return density.weights @ rows

    fit = fitted("point")
    assert says(fit.estimate(lambda d: share(d, d.outcome_mean[:, 1] > 0)), "has a step")
    assert not says(fit.estimate(lambda d: share(d, d.covariate("x1") > 0)), "has a step")


@pytest.mark.parametrize("step", [2, 0.3], ids=["grades", "a score"])
def test_the_distribution_function_of_a_discrete_outcome_includes_its_value(step):
    table = study(n=600)
    table["y"] = (table["y"] // step).clip(-4 / step, 4 / step).round()
    fit = quick_fit(table, covariates=[], quiet=True)
    treated = table.query("a == 1")["y"]
    points = np.array([-100, *np.quantile(treated, [0.25, 0.5, 0.75], method="lower"), 100])
    points = np.append(points, points[2] + 0.5)
    expected = [np.mean(treated <= point) for point in points]
    found = fit.estimate(lambda density: density.cdf(1, points))
    np.testing.assert_allclose(found.value, expected, atol=0.003 if step == 2 else 0.015)
    if step == 2:
        median = fit.estimate(lambda density: density.quantile(1, 0.5))
        assert median.value == points[2] and says(median, "standard error of 0")


@pytest.mark.parametrize("design", DESIGNS)
def test_gaps_in_a_confounder_warn_and_codes_are_mentioned(design):
    function, table, options, _ = original(design)
    lost = np.random.default_rng(0).random(N) < 0.4
    table = table.assign(x1=table["x1"].mask(lost), x2=table.index % 3)
    fit = function(table, **options)
    assert not says(fit, "Many values are missing") and "Taken as quantities: x2." in str(fit)
    fit = function(table.assign(x3=table["x3"].mask(lost)), **options)
    assert says(fit, f"Many values are missing in 'x3' ({lost.mean():.0%})")


@pytest.mark.parametrize("design", [design for design in DESIGNS if design != "survival"])
def test_an_outcome_of_codes_warns(design):
    function, table, options, _ = original(design)
    fit = function(table.assign(y=np.digitize(table["y"], [0, 1])), **options)
    assert says(fit, "takes only the values 0, 1, 2")


def test_an_outcome_whose_second_label_is_no_event_warns():
    table = study(binary=True)
    for labels, warns in ((["Yes", "No"], True), (["No", "Yes"], False)):
        outcome = pd.Categorical.from_codes(table["y"], labels)
        assert says(quick_fit(table.assign(y=outcome), binary=True), "are of y = No") is warns


def test_a_subgroup_of_everyone_or_nobody_lists_the_labels():
    fit = quick_fit(study().assign(sex=np.resize(["Female", "Male"], 250)))
    assert says(fit.subgroup("sex != 1"), "sex holds ['Female', 'Male']")
    with pytest.raises(ValueError, match="holds no row. sex holds"):
        fit.subgroup("sex == 'female'")


@pytest.mark.parametrize("design", ["point", "survival", "mediation"])
def test_an_arm_that_is_not_compared_does_not_set_the_degrees_of_freedom(design):
    function, table, options, _ = original(design)
    table = table.assign(site=table.index // 10, fold=table.index // 10 % 2)
    table["a"] = table["a"].mask(table["site"] < 4, 2)
    fit = function(table, cluster="site", **options)
    own = {"at": 1} if design == "survival" else {}
    for treated, clusters in (
        (1, table.query("a < 2").groupby("a")["site"].nunique().min()),
        (2, 4),
    ):
        found = fit.estimate(type(STUDIES[design].effect)(treated=treated, control=0, **own))
        assert (found.ci[1] - found.value) / found.se == pytest.approx(
            stats.t.ppf(0.975, clusters - 1)
        )


def test_a_first_level_that_no_policy_gives_is_not_needed():
    table = cohort().assign(site=np.arange(600) // 20)
    table["A1"] = 1.0 * (table["site"] == 0)
    policies = {"never": 0, "late": [0, 1, 1]}
    fit = policy_fit(table, policies=policies, cluster="site")
    for own, clusters in ((fit, 29), (fit.subgroup("site >= 10"), 20)):
        found = own.estimate(kdpe.ATE())
        assert (found.ci[1] - found.value) / found.se == pytest.approx(
            stats.t.ppf(0.975, clusters - 1)
        )
    with pytest.raises(ValueError, match="'first' needs at least 2 clusters"):
        policy_fit(table, policies={"first": [1, None, None]}, cluster="site")


def test_a_subgroups_curve_is_projected_over_its_own_doses(tmp_path):
    """The line nearest to a^2, over doses symmetric about m, has the slope 2 m."""
    table = doses().assign(high=np.arange(600) % 2)
    table["a"] += 1.5 * table["high"]
    table["y"] = table["a"] ** 2 + table["x2"] + 0.2 * np.random.default_rng(1).normal(size=600)
    quadratic = make_pipeline(PolynomialFeatures(2), LinearRegression())
    fit = quick_dose_fit(table, outcome_learner=quadratic)
    slope = kdpe.DoseEffect(treated=1, control=0, degree=1)
    for high in (0, 1):
        fit.subgroup(f"high == {high}").save(tmp_path / "fit")
        subgroup = kdpe.load(tmp_path / "fit")
        own = table.query(f"high == {high}")["a"]
        found = subgroup.compare(slope)["value"][["ulfs-kdpe", "sdr", "tmle", "aipw", "plug-in"]]
        np.testing.assert_allclose(found, np.polyfit(own, own**2, deg=1)[0], atol=0.15)
        assert subgroup.curves()["dose"].max() == pytest.approx(own.quantile(0.975))


def test_doses_in_a_gap_warn():
    table = doses()
    table["a"] = np.where(table["a"] > 0, 8, 2) + np.random.default_rng(0).uniform(-1, 1, 600)
    policies = {"middle": lambda t, a: t[a] + 0.8 * (5 - t[a]), "up": lambda t, a: t[a].clip(1.5)}
    fit = quick_dose_fit(table, policies=policies)
    assert says(fit.estimate(kdpe.ArmMean("middle")), "in a gap")
    assert not says(fit.estimate(kdpe.ArmMean("up")), "in a gap")
    for estimand in (kdpe.DoseEffect(treated=5, control=2), lambda means: means.curve(5)):
        assert says(fit.estimate(estimand), "Hardly anyone received a dose of 'a' near 5.")
    assert not says(fit.estimate(kdpe.DoseEffect(treated=8, control=2)), "Hardly anyone")


def test_a_curve_past_a_bound_keeps_an_interval_and_warns():
    rng = np.random.default_rng(0)
    table = doses().assign(a=rng.uniform(0, 6, 600))
    table["y"] = 1 * (rng.random(600) < expit(3 * (table["a"] - 3)))
    fit = quick_dose_fit(table, outcome_learner=LogisticRegression())
    with pytest.warns(kdpe.BiasWarning, match="leaves the range of 'y'"):
        curve = fit.curves()
    widths = curve["high"] - curve["low"]
    assert np.all(widths > 1.959 * curve["se"]) and curve["high"].max() == 1


@pytest.mark.parametrize(("direct", "side"), [(-1.6, "above 1"), (-4, "below 0"), (0, None)])
def test_a_share_outside_0_to_1_is_explained(direct, side):
    function, table, options, _ = original("mediation")
    table = table.assign(y=table["y"] + table["m"] + direct * table["a"])
    found = function(table, **options).estimate(kdpe.ShareMediated())
    assert says(found, f"is {side}, because") if side else not found.warnings


def test_a_list_is_no_level():
    for make in (kdpe.IndirectEffect, kdpe.ATE, kdpe.LATE):
        with pytest.raises(ValueError, match="one level at a time"):
            make(treated="low", control=["medium", "high"])


def test_more_policies_than_line_styles_are_drawn():
    table = studies.draw(0)[0].assign(a=lambda t: 1 * (t["x3"] > t["x2"]), y=lambda t: t.index % 9)
    rules = {f"above {k}": lambda t, _, k=k: t["x1"] > k / 10 - 1 for k in range(22)}
    roles = {"treatment": ["a"], "outcome": "y", "covariates": ["x1"]}
    figure = policy_fit(pd.DataFrame(table), roles, policies=rules).plot("overlap")
    assert len(figure.legends[0].texts) == 22


@pytest.mark.parametrize("design", DESIGNS)
def test_a_table_with_no_rows_says_so(design):
    function, table, options, _ = original(design)
    with pytest.raises(ValueError, match="The table has no rows"):
        function(table[:0], **options)
