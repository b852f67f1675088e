import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.estimation import computing
from kdpe_jax.inference import run_flows
from tests.closed_forms import (
    FINISHED,
    assert_exact,
    mean,
    parts_of_error,
)
from tests.designs.pathways import mediated, mediation_fit
from tests.helpers import quick_fit

TABLE = mediated()
INDIRECT = kdpe.IndirectEffect()
DIRECT = kdpe.DirectEffect()


@pytest.fixture(scope="module")
def fit():
    return mediation_fit(TABLE)


def test_with_no_covariates_it_is_the_mediation_formula():
    table = TABLE.assign(w=1.0 + TABLE.index % 3)

    def formula(weights):
        cells = [[(table["a"] == a) & (table["m"] == m) for m in (0, 1)] for a in (0, 1)]
        means = np.array([[mean(weights, table["y"], cell) for cell in arm] for arm in cells])
        shares = [[mean(weights, cell, arm[0] | arm[1]) for cell in arm] for arm in cells]
        worlds = np.einsum("am...,bm...->ab...", means, shares)
        direct = worlds[1] - worlds[0]
        indirect = worlds[:, 1] - worlds[:, 0]
        return np.array([*direct, *indirect, *(means[1] - means[0])])

    estimands = [kind(under=a) for kind in (kdpe.DirectEffect, kdpe.IndirectEffect) for a in (0, 1)]
    estimands += map(kdpe.ControlledDirectEffect, (0, 1))
    fit = mediation_fit(table, covariates=[], weights="w", stop=1e-16)
    found = fit.estimate(estimands)
    np.testing.assert_allclose(found.value, formula(table["w"]), atol=1e-5)
    errors = np.linalg.norm(parts_of_error(formula, table["w"]), axis=1)
    np.testing.assert_allclose(found.se, errors, rtol=0.02)
    methods = fit.compare(INDIRECT).loc[["tmle", "aipw", "unadjusted"]]
    np.testing.assert_allclose(methods["value"], found.value[3], atol=0.1 * found.se[3])
    assert methods["se"]["unadjusted"] == pytest.approx(found.se[3], rel=0.02)


def test_the_parts_add_up_and_multiply_out_even_over_repeats():
    table = mediated(binary=True).replace({"a": {0: "usual", 1: "new"}})
    table["a"] = pd.Categorical(table["a"], ["usual", "new"])
    fit = mediation_fit(table, repeats=2, outcome_learner=LogisticRegression())

    def value(estimand):
        return fit.estimate(estimand).value

    totals = {"difference": kdpe.ATE(), "ratio": kdpe.RiskRatio(), "odds_ratio": kdpe.OddsRatio()}
    for scale, total in totals.items():
        for one, other in (("new", "usual"), ("usual", "new")):
            parts = [
                value(kdpe.DirectEffect(under=one, scale=scale)),
                value(kdpe.IndirectEffect(under=other, scale=scale)),
            ]
            whole = np.sum(parts) if scale == "difference" else np.prod(parts)
            assert whole == pytest.approx(value(total), rel=1e-12)
    assert value(kdpe.ShareMediated()) == pytest.approx(value(INDIRECT) / value(kdpe.ATE()))
    assert value(kdpe.IndirectEffect(treated="usual", under="new")) == -value(INDIRECT)
    lines = {line.split()[0]: line for line in str(fit).splitlines() if line}
    assert lines["DirectEffect"].endswith("Y(new, M(usual)) - Y(usual, M(usual))")
    assert lines["IndirectEffect"].endswith("Y(new, M(new)) - Y(new, M(usual))")
    assert "Assumed," in lines and fit.estimate(kdpe.DirectEffect(scale="ratio")).p_value < 0.05


def test_so_it_is_within_strata_with_a_learner_that_knows_nothing_and_missing_outcomes():
    lost = np.random.default_rng(1).random(600) < 0.1 + 0.2 * TABLE["m"]
    table = TABLE.assign(x2=TABLE["x2"] > 0, y=TABLE["y"].mask(lost))
    fit = mediation_fit(table, outcome_learner=DummyRegressor(), folds=1, stop=FINISHED)

    def world(weights, arm, mediators_of):
        total = 0
        for (x2, m), _ in table.groupby(["x2", "m"]):
            rows = table["x2"] == x2
            share = mean(weights, table["m"] == m, rows & (table["a"] == mediators_of))
            cell = rows & (table["m"] == m) & (table["a"] == arm)
            total += mean(weights, rows) * share * mean(weights, table["y"], cell)
        return total

    assert_exact(fit, INDIRECT, lambda w: world(w, 1, 1) - world(w, 1, 0))
    assert_exact(fit, DIRECT, lambda w: world(w, 1, 0) - world(w, 0, 0))


def test_a_continuous_mediator_with_a_linear_outcome_gives_the_product_of_coefficients():
    table = TABLE.assign(y=TABLE["a"] + 2 * TABLE["shift"] + 0.01 * TABLE["y"])
    fit = mediation_fit(table, mediators="shift", covariates=[], folds=1)
    gap = table.groupby("a")["shift"].agg(["mean", "sem"])
    found = fit.estimate(INDIRECT)
    assert found.value == pytest.approx(2 * gap["mean"] @ [-1, 1], abs=0.05 * found.se)
    assert found.se == pytest.approx(2 * np.hypot(*gap["sem"]), rel=0.02)


@pytest.mark.parametrize("binary", [False, True])
def test_the_errors_follow_a_correction_that_is_carried_on(binary):
    """A flow that ends early leaves the carry much to do, and it moves with the source's data."""
    table = mediated(binary=binary)
    fit = mediation_fit(table, controlled=[], outcome_learner=DummyRegressor(), stop=1e-3)
    repeat = fit._repeats[0]
    push = table["x2"].to_numpy() ** 2
    name = "outcome (arm 2)"
    last = "mean (arm 2, mediators of arm 1)"
    with computing():
        regressions = repeat.estimation().problem.regressions
        flows = repeat.flows
        step = np.zeros(np.shape(regressions[name].queried.masses))
        step[:600, 0] = 1e-4 * np.outer(push, [-1, 1])

        def moved_mean(change):
            """With the last flow held still, only the carry passes a change on."""
            moved = dataclasses.replace(
                regressions[name],
                queries=regressions[name].queries._replace(
                    masses=regressions[name].queried.masses + change
                ),
            )
            both = {name: moved, last: regressions[last]}
            again = run_flows(both, {}, defaults=repeat.recipe.defaults, solutions=flows.solutions)
            return np.asarray(again.laws.mean(last))[:600].mean(), again.fits[name].masses

        (high, up) = moved_mean(step)
        (low, down) = moved_mean(-step)
        slope = np.asarray(flows.weights)[:, None, None] * np.asarray(regressions[last].values)
        ends = flows.fits[name], flows.fits[last], slope, np.zeros((640, 1))
        pulled = kdpe.inference._delta_method._pulled(regressions[last].carrier, *ends)
        assert np.sum(pulled * (up - down)) == pytest.approx(high - low, rel=1e-3)


def test_the_total_is_that_of_fit_and_aipw_is_the_multiply_robust_estimator(fit):
    total = fit.estimate(kdpe.ATE())
    plain = quick_fit(TABLE[["x2", "a", "y"]]).estimate(kdpe.ATE())
    assert total.value == pytest.approx(plain.value, abs=0.3 * plain.se)
    assert total.se == pytest.approx(plain.se, rel=0.1)
    given = fit._repeats[0].predictions
    (a, y) = TABLE[["a", "y"]].to_numpy().T
    g, e, mu, nu = (given[k] for k in ("propensity", "given_mediators", "outcome", "nested"))
    crossed = a / g[:, 0] * e[:, 0] / e[:, 1] * (y - mu[0, :, 1])
    crossed += (1 - a) / g[:, 0] * (mu[0, :, 1] - nu[1, :, 0]) + nu[1, :, 0]
    terms = a / g[:, 1] * (y - nu[1, :, 1]) + nu[1, :, 1] - crossed
    aipw = fit.compare(clip=0).loc["aipw"]
    assert [aipw["value"], aipw["se"]] == pytest.approx([terms.mean(), terms.std() / 600**0.5])
    assert "raised to 0.3" in fit.compare(clip=0.3)["warnings"]["tmle"]


def test_three_arms_and_two_mediators_of_two_types_under_clusters():
    rng = np.random.default_rng(0)
    a = rng.integers(3, size=600)
    x2 = rng.normal(size=600)
    m = rng.random(600) < 0.3 + 0.2 * a
    kind = rng.random(600) < 0.6 - 0.1 * a
    y = a + 2 * m - kind + x2 + rng.normal(size=600)
    table = pd.DataFrame({"x2": x2, "a": a, "m": m, "kind": np.where(kind, "u", "d"), "y": y})
    table["site"] = table.index // 4
    fit = mediation_fit(table, mediators=["m", "kind"], controlled=(True, "u"), cluster="site")
    pair = {"treated": 2, "control": 0}
    estimands = [kdpe.IndirectEffect(**pair), kdpe.DirectEffect(treated=2, control=1, under=2)]
    found = fit.estimate([*estimands, kdpe.ControlledDirectEffect([True, "u"], **pair)])
    assert np.all(np.abs(found.value - [1, 1, 2]) < 2.5 * found.se) and found.se.max() < 0.3
    assert "150 clusters" in str(fit) and fit.mediator_overlap().shape == (9, 2)
    with pytest.raises(ValueError, match="under must be one of the levels compared"):
        fit.estimate(kdpe.DirectEffect(under=1, **pair))
    with pytest.raises(ValueError, match=r"controlled=\[\(False, 'u'\)\]"):
        fit.estimate(kdpe.ControlledDirectEffect((False, "u"), **pair))


def test_it_is_saved_drawn_and_restricted(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = pickle.loads(pickle.dumps(kdpe.load(tmp_path / "fit")))
    assert type(loaded) is kdpe.MediationFit and str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.compare(DIRECT), fit.compare(DIRECT))
    for kind in ("compare", "overlap", "mediators", "balance", "learners", "flow", "effects"):
        figure = fit.plot(kind, level=0.9 if kind == "effects" else 0.95)
        assert figure.axes[0].has_data()
    assert "90% interval" in figure.axes[0].get_xlabel()
    inside = fit.subgroup("x2 > -0.3").estimate(INDIRECT)
    alone = mediation_fit(TABLE.query("x2 > -0.3")).estimate(INDIRECT)
    assert inside.value == pytest.approx(alone.value, abs=0.5 * alone.se)
    assert fit.balance()["after"].abs().max() < 0.1 < fit.balance()["before"].abs().max()


def test_a_share_of_nothing_poor_overlap_and_a_short_flow_are_named():
    fit = mediation_fit(TABLE.assign(y=TABLE["y"] - 1.55 * TABLE["a"]), controlled=[])
    with pytest.warns(
        kdpe.IntervalWarning, match="total effect is only .* from zero.*at most.*at least"
    ):
        fit.estimate(kdpe.ShareMediated())
    # The treated have both values of the mediator, and the controls only one.
    with pytest.warns(kdpe.OverlapWarning, match=r"Y\(0, M\(1\)\) rests on extrapolation"):
        fit = mediation_fit(TABLE.assign(m=TABLE["m"] * TABLE["a"]), treatment_learner=EXACT)
    doubts = fit.summary([INDIRECT, DIRECT, kdpe.IndirectEffect(under=0)])["warnings"]
    assert ["overlap" in text for text in doubts] == [False, False, True]
    with pytest.warns(kdpe.ConvergenceWarning):
        assert "DID NOT" in str(mediation_fit(TABLE, controlled=[], stop=0.0))


EXACT = LogisticRegression(C=1e4)
BAD = {
    "both as treatment and as mediator": ({}, {"mediators": ["a"]}),
    "both as mediator and as a covariate": ({}, {"covariates": ["x2", "m"]}),
    "both as mediator 1 and as mediator 2": ({}, {"mediators": ["m", "m"]}),
    "mediators is empty": ({}, {"mediators": []}),
    "no column 'mm', given as mediator": ({}, {"mediators": "mm"}),
    "mediator 'm' takes only one value": ({"m": 1}, {}),
    "mediator 'm' is missing in row 1": ({"m": TABLE["m"].shift()}, {}),
    "Mediator 'm' is a copy of the treatment": ({"m": 5 - 2 * TABLE["a"]}, {}),
    "Mediator 'm=u' is a copy of the treatment": ({"m": np.where(TABLE["a"], "u", "d")}, {}),
    "Mediator 'm' is a copy of the outcome": ({"m": TABLE["y"]}, {}),
    "Covariate 'x2' is a copy of the mediator 'm'": ({"m": 2 * TABLE["x2"]}, {}),
    "has both 'High' and 'high'": ({"m": np.array(["High", "high", "low"])[TABLE.index % 3]}, {}),
    "600 different values. For mediation": ({"a": TABLE["shift"]}, {}),
    "value 7, which 'm' never takes": ({}, {"controlled": [7]}),
    "one value for each of": ({}, {"mediators": ["m", "shift"], "controlled": [0, 1]}),
    "no independent outcomes where 'm' is 1": ({"m": TABLE["m"] * TABLE["a"]}, {"controlled": 1}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    columns, options = BAD[message]
    with pytest.raises(ValueError, match=message):
        mediation_fit(TABLE.assign(**columns), **options)


def test_an_estimand_of_another_design_is_refused(fit):
    for estimand in (kdpe.LATE(), kdpe.ATT(), kdpe.RiskRatio(at=1)):
        with pytest.raises(ValueError, match="not an estimand of a mediation study"):
            fit.estimate(estimand)
    with pytest.raises(ValueError, match="needs an outcome between 0 and 1"):
        fit.estimate(kdpe.DirectEffect(scale="odds_ratio"))
    with pytest.raises(ValueError, match="scale must be one of"):
        kdpe.DirectEffect(scale="log")
    with pytest.raises(ValueError, match="needs a fit from kdpe.fit_mediation"):
        quick_fit(TABLE[["x2", "a", "y"]]).estimate(DIRECT)


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@pytest.mark.parametrize(("arm", "size"), [(0, 1), (1, 1), (1, 30)])
def test_an_arm_with_no_events_has_about_the_exact_interval(arm, size):
    events = (TABLE["a"] != arm) * (TABLE["y"] > 1) * (size + (size > 1) * TABLE["x2"])
    fit = mediation_fit(TABLE.assign(y=events), covariates=[], mediators="shift")
    found = fit.estimate([kdpe.ArmMean(arm), kdpe.IndirectEffect(under=arm)])
    assert found.ci[1][0] == pytest.approx(3.7 * size / sum(TABLE["a"] == arm), rel=0.1)
    assert found.ci[0][1] < 0 < found.ci[1][1] and found.se[1] > found.se[0] / 2


def test_a_rare_value_cannot_be_controlled_and_a_cell_with_no_outcomes_is_named():
    table = TABLE.assign(m=TABLE["m"].mask(TABLE.index < 2, 2))
    fit = mediation_fit(table)
    found = fit.estimate(list(map(kdpe.ControlledDirectEffect, (0, 1))))
    assert np.all(np.abs(found.value - [0.5, 1.5]) < 3 * found.se) and "'m' is 2" in str(fit)
    with pytest.raises(ValueError, match="within values of the mediator 'm'"):
        fit.subgroup("m > 0")
    with pytest.warns(kdpe.OverlapWarning) as caught:
        mediation_fit(TABLE.assign(y=TABLE["y"].mask(TABLE["m"] > TABLE["a"])))
    assert any("'y' is missing in every row that" in str(one.message) for one in caught)
