"""Effects, their errors and the analyses, against answers that are worked out another way."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor

import kdpe_jax as kdpe
from kdpe_jax.designs.did._data import cells_of
from kdpe_jax.designs.did._doubly_robust import doubly_robust
from tests.designs.did.studies import LINEAR, ROLES, adjusted, fit_of, numbers, panel, quietly

TABLE = panel()
AT_ADOPTION = kdpe.AdoptionEffect(event=0)


@functools.cache
def usual(**options):
    return adjusted(TABLE, **options)


@pytest.mark.parametrize("unit", ["unit", None])
@pytest.mark.parametrize(
    "wrong", [{}, {"outcome_learner": DummyRegressor()}, {"treatment_learner": DummyClassifier()}]
)
def test_it_removes_confounding_if_either_learner_is_right(wrong, unit):
    table = TABLE.assign(y=TABLE["y"] - TABLE["unit"] % 7)
    options = {"unit": unit, "comparison": "not yet", "weights": "w"}
    value, se = numbers(adjusted(table, **options, **wrong), "event").T
    assert np.all(np.abs(value - [0, 0, 1, 2]) < 3 * se)
    unadjusted = numbers(quietly(table, **options), "event")[-1, 0]
    assert abs(value[-1] - 2) < (unadjusted - 2) / 3


def test_the_default_learners_adjust_and_never_see_a_handful_of_rows():
    fit = fit_of(TABLE.query("year > 2001 and unit < 150"), covariates=["x"])
    assert abs(fit.estimate(AT_ADOPTION).value - 1) < 0.3
    assert fit.learners().loc["change to 2003"].index.tolist() == ["linear"]
    assert len(fit.learners().loc["cohort"]) > 3
    with pytest.warns(kdpe.KDPEWarning) as raised:
        tiny = fit_of(TABLE.query("unit < 24"), covariates=["x"])
    assert tiny.learners().empty and any("No learner" in str(one.message) for one in raised)


def test_a_function_of_the_cells_has_the_delta_methods_error():
    fit = usual()
    cells = fit.estimate([kdpe.AdoptionEffect(cohort=2003, period=year) for year in (2003, 2004)])
    ratio = fit.estimate(lambda cells: cells.effect(2003, 2004) / cells.effect(2003, event=0))
    first, second = cells.value
    gradient = np.array([-second / first**2, 1 / first])
    assert ratio.value == pytest.approx(second / first)
    assert ratio.se**2 == pytest.approx(gradient @ cells.covariance @ gradient)
    share = fit.estimate(lambda cells: cells.share(2003))
    p = np.mean(TABLE["first"] == 2003)
    assert (share.value, share.se) == pytest.approx((p, np.sqrt(p * (1 - p) / 240)))


def test_clusters_of_copies_add_no_information():
    copies = pd.concat([TABLE.assign(copy=TABLE["unit"] + 1000 * k) for k in range(2)])
    found = numbers(fit_of(copies, unit="copy", cluster="unit"), variance="influence")
    expected = numbers(fit_of(TABLE), variance="influence") * [1, np.sqrt(240 / 239)]
    assert_allclose(found, expected)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_cohort_of_one_unit_is_as_unsure_as_one_control(clustered):
    alone = TABLE.query("first == 2003")["unit"].iloc[0]
    table = TABLE.query(f"first == 0 or unit == {alone}").assign(
        state=lambda t: np.where(t["first"], -1, t["unit"] % 12)
    )
    wide = table.query("first == 0").pivot(index="unit", columns="year", values="y")
    spread = (wide[2003] - wide[2002]).std()
    with pytest.warns(kdpe.IntervalWarning, match="Cohort 2003 has under 5"):
        fit = fit_of(table, cluster="state" if clustered else None)
        found = fit.estimate(AT_ADOPTION)
        assert fit.estimate(AT_ADOPTION, variance="influence").se < 0.2 * spread
    assert 0.99 * spread < found.se < 1.1 * spread
    assert found.ci[1] - found.value > 2.5 * spread


@pytest.mark.parametrize("by_event", [False, True])
def test_fixed_effects_are_least_squares_on_indicators(by_event):
    table = TABLE.sample(frac=0.9, random_state=0).query("unit < 120")
    table = table[table.groupby("unit")["on"].transform("min") == 0]
    event = (table["year"] - table["first"]).where(table["first"] > 0, -1)
    terms = pd.get_dummies(event)[[1, 0, -2, -3]] if by_event else table[["on"]]
    x = np.hstack([terms, pd.get_dummies(table["unit"]), pd.get_dummies(table["year"])]) * 1.0
    x = x.astype(float)
    solver = np.linalg.pinv(x.T * table["w"].to_numpy() @ x) @ (x.T * table["w"].to_numpy())
    errors = solver[0] * (table["y"] - x @ (solver @ table["y"]))
    expected = [solver[0] @ table["y"], np.linalg.norm(errors.groupby(table["unit"]).sum())]
    estimand = kdpe.AdoptionEffect(event=1) if by_event else kdpe.ATT()
    found = quietly(table, weights="w").compare(estimand).loc["twfe", ["value", "se"]]
    assert_allclose(found.tolist(), expected, rtol=1e-6)


def test_an_event_study_by_fixed_effects_needs_someone_never_treated():
    fit = quietly(TABLE.query("first > 0"), comparison="not yet")
    assert np.isnan(fit.compare(kdpe.AdoptionEffect(event=-1)).loc["twfe", "value"])


@pytest.mark.parametrize("base", ["varying", "universal"])
def test_the_bounds_are_relative_magnitudes(base):
    fit = fit_of(panel(confounding=0.1), base=base)
    steps = fit_of(panel(confounding=0.1)).aggregate("cell")["value"][[(2003, 2002)]]
    later = kdpe.AdoptionEffect(event=1)
    effect = fit.estimate(later)
    bounds = fit.trend_bounds(later)
    table = bounds.bounds([0, 1.5, bounds.breakdown])
    assert_allclose(table.iloc[0][["low", "high"]].tolist(), effect.ci)
    # Only the first cohort is seen one period after adoption, two steps from its base.
    width = 1.5 * 2 * steps.abs().max()
    assert_allclose(
        table.loc[1.5, ["lower", "upper"]].tolist(), effect.value + np.array([-1, 1]) * width
    )
    assert table["low"].iloc[2] == pytest.approx(0, abs=1e-8) and bounds.breakdown > 0
    assert table["low"][1.5] < effect.ci[0] - width + 0.05
    assert fit.trend_bounds(later, null=effect.value).breakdown == 0
    with pytest.raises(ValueError, match="placebo"):
        fit.trend_bounds(kdpe.AdoptionEffect(event=-2))


def test_the_pretest_finds_confounding_but_not_anticipation():
    assert fit_of(TABLE).pretest().p_value < 1e-6 < 0.01 < usual().pretest().p_value
    early = TABLE.assign(y=TABLE["y"] + 2 * (TABLE["year"] == TABLE["first"] - 1))
    assert adjusted(early).pretest().p_value < 1e-6
    allowed = adjusted(early, anticipation=1)
    assert allowed.pretest().p_value > 0.01
    assert abs(allowed.estimate(AT_ADOPTION).value - 1) < 0.3
    with pytest.raises(ValueError, match="no earlier trend"):
        fit_of(TABLE.query("year > 2002 and first != 2003")).pretest()


def test_a_subgroup_is_the_fit_of_its_rows():
    is_large = TABLE.groupby("unit")["w"].first() > 1
    subgroup = fit_of(TABLE).subgroup(is_large.to_numpy())
    assert_allclose(numbers(subgroup), numbers(fit_of(TABLE.query("w > 1"))), rtol=1e-3)
    with pytest.warns(kdpe.KDPEWarning, match="Cohort 2004 has no effect .* in the subgroup"):
        lacking = fit_of(TABLE).subgroup(TABLE.groupby("unit")["first"].first().to_numpy() != 2004)
    assert lacking.aggregate("cohort").index.tolist() == [2003]


def test_the_bootstrap_and_the_influence_values_agree_with_the_standard_error():
    fit = usual()
    se = fit.estimate(kdpe.ATT()).se
    assert fit.bootstrap(replicates=60, progress=False).se == pytest.approx(se, rel=0.25)
    influence = fit.influence()
    assert influence.index.name == "unit"
    assert np.linalg.norm(influence) / 240 == pytest.approx(se, rel=0.06)


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@pytest.mark.parametrize("options", [{"repeats": 2, "base": "universal"}, {"unit": None}])
def test_it_is_saved_whole(options, tmp_path):
    dated = TABLE.assign(year=TABLE["year"].astype(str) + "-06-30", first=TABLE["first"] * 10_000)
    fit = adjusted(dated.assign(first=dated["first"] + 630 * (dated["first"] > 0)), **options)
    fit.save(tmp_path / "fit.kdpe")
    for again in (kdpe.load(tmp_path / "fit.kdpe"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.aggregate("cell"), fit.aggregate("cell"))
        assert repr(again) == repr(fit)


def test_overlap_and_balance_are_by_cohort():
    fit = usual()
    assert (
        fit.overlap()["treated"].to_dict() == (TABLE["first"].value_counts() // 4).drop(0).to_dict()
    )
    before, after = fit.balance().loc[(2003, "x")]
    assert abs(after) < 0.3 < 0.8 < before
    table = TABLE.assign(port=1 * ((TABLE["first"] == 2004) & (TABLE["unit"] % 4 == 0)))
    with pytest.warns(kdpe.OverlapWarning, match="of cohort 2004 has almost no controls"):
        poor = fit_of(table, covariates=["x", "port"], **LINEAR)
    assert not poor.estimate(kdpe.AdoptionEffect(cohort=2003)).warnings


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_a_flow_that_did_not_converge_says_so_everywhere():
    fit = adjusted(TABLE, stop=1e-30, max_steps=1)
    assert "DID NOT CONVERGE" in repr(fit) and "did not converge" in repr(fit.trend_bounds())
    assert not fit.aggregate()["converged"].any() and not fit.pretest().converged
    assert not fit.trend_bounds().bounds()["converged"].any()
    assert "did not converge" in fit.plot().get_suptitle()


def test_the_report_and_the_plots(tmp_path):
    fit = usual()
    fit.report(tmp_path / "did.html")
    page = (tmp_path / "did.html").read_text()
    for words in ("earlier trends", "breakdown value", "Callaway and", "effective controls"):
        assert words in page
    (axes,) = fit.plot().axes
    drawn = np.hstack([line.get_ydata() for line in axes.lines[1:]])
    assert_allclose(drawn, fit.aggregate()["value"])
    balanced = fit.plot(balance=1).axes[0].lines[-1].get_ydata()
    assert_allclose(balanced, fit.aggregate(balance=1)["value"][[0, 1]])
    assert [len(fit.plot(kind).axes) for kind in ("cohort", "period", "cell")] == [1, 1, 2]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.estimate(kdpe.ATE()), "effects in the treated"),
        (lambda fit: fit.estimate(kdpe.ATT(treated=2003)), "effects in the treated"),
        (lambda fit: fit.estimate(kdpe.AdoptionEffect(event=5)), r"Use one of \["),
        (lambda fit: fit.estimate(kdpe.AdoptionEffect(period=2002)), r"one of \[2003, 2004\]"),
        (lambda fit: fit.estimate(kdpe.ATT(), population=False), "population=False"),
        (lambda fit: fit.aggregate("dynamic"), "by must be one of"),
        (lambda fit: fit.aggregate(balance=4), "balance=4"),
        (lambda fit: fit.sensitivity(), "trend_bounds"),
        (lambda fit: fit.e_value(), "E-value"),
        (lambda fit: fit.heterogeneity("x"), r"summary\(by"),
        (lambda fit: fit.cate(), r"summary\(by"),
        (lambda fit: fit.policy(), r"summary\(by"),
    ],
)
def test_what_it_cannot_give_is_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(usual())


def test_a_study_gives_the_fits_own_numbers():
    process = kdpe.dgps.StaggeredAdoption(comparison="not yet")
    learner = kdpe.learners.ScikitLearn(**LINEAR)
    study = kdpe.simulate(process, n=200, replicates=2, learner=learner, jobs=1, progress=False)
    assert study.estimates["value"].notna().all()
    found = study.estimates.query("replicate == 1 and estimand == 'ATT'").set_index("method")
    compared = quietly(process.table(200, replicate=1), **process.roles, **LINEAR).compare()
    fixed = ["callaway-santanna", "twfe", "unadjusted"]
    assert_allclose(found.loc[fixed, ["value", "se"]], compared.loc[fixed, ["value", "se"]])

    own = kdpe.dgps.Function(lambda rng, n: panel(rng, n), truth=1.5, **ROLES)
    methods = [kdpe.baselines.ULFS()]
    study = kdpe.simulate(own, n=240, replicates=2, methods=methods, jobs=1, progress=False)
    assert study.estimates["value"][0] == pytest.approx(
        fit_of(own.table(240)).summary()["value"]["ATT"]
    )


def test_the_built_in_truth_is_that_of_its_tables():
    process = kdpe.dgps.StaggeredAdoption()
    rows = process.table(100_000).query("first > 0 and period >= first")
    effects = (
        1 + 0.5 * (rows["period"] - rows["first"]) + 0.3 * rows["x1"] + 0.2 * (4 - rows["first"])
    )
    assert process.truth(kdpe.ATT()) == pytest.approx(effects.mean(), abs=0.01)


@pytest.mark.parametrize("unit", ["unit", None])
def test_the_comparators_errors_are_its_derivatives_in_the_weights(unit):
    data = adjusted(TABLE, unit=unit, weights="w")._data
    cell = cells_of(data)[2]
    options = {"columns": data.covariates.values, "clip": 0.2}
    _, errors = doubly_robust(data, cell, **options)
    direction = np.random.default_rng(0).normal(size=data.rows)
    moved = [replace(data, weights=data.weights * (1 + h * direction)) for h in (1e-6, -1e-6)]
    up, down = (doubly_robust(one, cell, **options)[0] for one in moved)
    assert (up - down) / 2e-6 == pytest.approx(errors @ direction, rel=1e-5)


def noise(sizes, periods, mean=lambda first, year: 0, seed=0):
    first = np.repeat(list(sizes), list(sizes.values()))
    unit, year = np.divmod(np.arange(len(first) * periods), periods)
    table = pd.DataFrame({"unit": unit, "year": year + 1, "first": first[unit]})
    rng = np.random.default_rng(seed)
    y = mean(table["first"], table["year"]) + rng.normal(size=len(table))
    return table.assign(y=y, x=rng.normal(size=len(first))[unit])


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
def test_a_small_cohort_with_many_placebos_passes_as_often_as_it_should():
    fits = [fit_of(noise({0: 40, 9: 5}, 9, seed=seed)) for seed in range(20)]
    assert sum(fit.pretest().p_value < 0.05 for fit in fits) <= 3
    assert sum(fit.pretest("wald").p_value < 0.05 for fit in fits) > 10


def test_degrees_of_freedom_go_by_each_numbers_own_cohort():
    table = noise({0: 200, 2: 200, 3: 6}, 3).assign(w=lambda t: np.where(t["unit"] == 405, 30, 1))
    with pytest.warns(kdpe.IntervalWarning, match="Cohort 3 has the weight of under 5"):
        cohorts = fit_of(table, weights="w").aggregate("cohort")
    multiples = (cohorts["high"] - cohorts["value"]) / cohorts["se"]
    assert multiples[2] < 1.97 and multiples[3] > 2.9


def test_cross_sections_compare_with_the_cohorts_seen_in_both_periods():
    table = noise({0: 150, 2: 150, 4: 150}, 4, lambda first, year: 10 * (first == 4))
    options = {"unit": None, "comparison": "not yet"}
    value, se = numbers(fit_of(table.query("first != 4 or year != 2"), **options)).T
    assert np.all(np.abs(value) < 4 * se)
    with pytest.warns(kdpe.BiasWarning, match="shares of the rows differ"):
        fit_of(table.query("first != 4 or year != 2 or unit % 4 == 0"), **options)


def test_the_outcomes_origin_changes_nothing_where_a_group_is_not_learned():
    table = noise({0: 100, 2: 60, 3: 12}, 3)
    options = {"unit": None, "comparison": "not yet"}
    moved = adjusted(table.assign(y=table["y"] + 1000), **options)
    assert_allclose(numbers(moved), numbers(adjusted(table, **options)), atol=1e-4)


def test_a_cohorts_bounds_go_by_its_own_earlier_trend():
    fit = fit_of(noise({0: 200, 3: 30, 4: 400}, 4, lambda first, year: (first == 3) * year))
    assert fit.trend_bounds(kdpe.AdoptionEffect(cohort=3)).breakdown < 1


def test_steps_against_other_controls_do_not_cancel():
    fit = fit_of(noise({0: 50, 3: 50, 4: 50}, 4), comparison="not yet")
    growth = fit.trend_bounds(lambda cells: cells.effect(3, 4) - cells.effect(3, 3)).bounds(1)
    first = fit.trend_bounds(kdpe.AdoptionEffect(cohort=3, event=0)).bounds(1)
    assert (growth["upper"] - growth["lower"]).item() == pytest.approx(
        3 * (first["upper"] - first["lower"]).item()
    )


@pytest.mark.parametrize("anticipation", [0, 1])
def test_with_one_cohort_fixed_effects_find_the_effect_and_its_growth(anticipation):
    table = noise({0: 200, 3: 200}, 4, lambda first, year: (first == 3) * (year - 2).clip(lower=0))
    fit = fit_of(table, anticipation=anticipation)
    growth = fit.compare(lambda cells: cells.effect(event=1) - cells.effect(event=0))["value"]
    assert growth["twfe"] == pytest.approx(growth["ulfs-kdpe"])
    assert fit.compare()["value"]["twfe"] == pytest.approx(1.5, abs=0.3)
