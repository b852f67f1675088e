import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from tests.closed_forms import FINISHED, assert_exact, mean
from tests.designs.pathways import instrument_fit, offered

TABLE = offered()
LATE = kdpe.LATE()
HALVES = np.arange(600) % 2
COMPLIERS = [kdpe.ComplierMean(0), kdpe.ComplierMean(1)]


@pytest.fixture(scope="module")
def fit():
    return instrument_fit(TABLE, folds=HALVES)


def wald(table, y, a):
    """Two-stage least squares with no covariates, and its sandwich error."""
    w = table.get("w", np.ones(len(table)))
    z = w * (table["z"] - np.average(table["z"], weights=w))
    residual = y - (value := (z @ y) / (z @ a)) * a
    terms = z * (residual - np.average(residual, weights=w)) / (z @ a)
    return value, np.linalg.norm(terms.groupby(table.get("site", table.index)).sum())


@pytest.mark.parametrize(
    ("shares", "options"),
    [
        ({}, {}),
        ({"always": 0}, {"weights": "w"}),
        ({"always": 0.5}, {"cluster": "site", "repeats": 2}),
    ],
    ids=["two-sided", "no always-takers", "no never-takers"],
)
def test_with_no_covariates_it_is_the_wald_ratio(shares, options):
    extra = {"w": 1.0 + TABLE.index % 3, "site": TABLE.index // 3}
    table = offered(**shares).assign(**{k: v for k, v in extra.items() if k in options.values()})
    fit = instrument_fit(table, covariates=[], **options)
    y = table["y"]
    a = table["a"]
    expected = [wald(table, y, a), wald(table, y * (1 - a), 1 - a), wald(table, y * a, a)]
    expected += [wald(table, y, table["z"]), wald(table, a, table["z"])]
    found = fit.estimate([LATE, *COMPLIERS, kdpe.IntentionToTreat(), kdpe.FirstStage()])
    value, se = np.transpose(expected)
    assert np.all(np.abs(found.value - value) < 0.03 * se)
    np.testing.assert_allclose(found.se, se, rtol=0.02)
    unadjusted = fit.compare().loc["unadjusted", ["value", "se"]]
    assert list(unadjusted) == pytest.approx(expected[0], rel=0.005)
    assert ("one-sided" in str(fit)) == bool(shares)


def test_it_is_the_stratified_ratio_with_a_learner_that_knows_nothing_and_missing_outcomes():
    lost = np.random.default_rng(1).random(600) < 0.1 + 0.2 * TABLE["a"]
    table = TABLE.assign(x2=TABLE["x2"] > 0, y=TABLE["y"].mask(lost))
    fit = instrument_fit(table, outcome_learner=DummyRegressor(), folds=1, stop=FINISHED)

    def complier_mean(weights, level):
        total = 0
        compliers = 0
        for (x2, z), _ in table.groupby(["x2", "z"]):
            rows = (table["x2"] == x2) & (table["z"] == z)
            took = table["a"] == level
            share = (2 * z - 1) * mean(weights, table["x2"] == x2) * mean(weights, took, rows)
            total += share * mean(weights, table["y"], rows & took)
            compliers += share
        return total / compliers

    assert_exact(fit, LATE, lambda w: complier_mean(w, 1) - complier_mean(w, 0))
    assert_exact(fit, kdpe.ComplierMean(0), lambda w: complier_mean(w, 0))


@given(st.floats(-1e6, 1e6), st.sampled_from([-1e3, 1e-3, 7.0]), st.booleans())
def test_units_origin_and_the_instruments_coding_do_not_matter(fit, origin, unit, flip):
    table = TABLE.assign(y=origin + unit * TABLE["y"], z=TABLE["z"] ^ flip)
    found = instrument_fit(table, folds=HALVES).estimate([LATE, *COMPLIERS])
    expected = fit.estimate([LATE, *COMPLIERS])
    moved = (found.value - [0, origin, origin]) / unit
    np.testing.assert_allclose(moved, expected.value, atol=0.02 * expected.se.min())
    np.testing.assert_allclose(found.se / abs(unit), expected.se, rtol=0.02)


def test_aipw_is_double_machine_learning_and_a_binary_outcome_has_ratios():
    table = TABLE.assign(y=TABLE["y"] > 0.5, a=np.where(TABLE["a"], "took", "left"))
    fit = instrument_fit(table, outcome_learner=LogisticRegression(), propensity=0.5)
    given = fit._repeats[0].predictions
    (z, a) = TABLE[["z", "a"]].to_numpy().T
    y = table["y"]
    p = given["uptake"]
    mu = given["outcome"]

    def score(seen, means):
        return means @ [-1, 1] + (4 * z - 2) * (seen - means[np.arange(600), z])

    top = score(y, (1 - p) * mu[..., 0] + p * mu[..., 1])
    bottom = score(a, p)
    value = top.mean() / bottom.mean()
    aipw = fit.compare().loc["aipw"]
    se = np.std(top - value * bottom) / bottom.mean() / 600**0.5
    # Few of the always-takers lack the outcome, and the error allows for that.
    assert aipw["value"] == pytest.approx(value) and se < aipw["se"] < 1.05 * se
    left, took = fit.estimate([kdpe.ComplierMean("left"), kdpe.ComplierMean("took")]).value
    assert fit.estimate(kdpe.LATE(scale="ratio")).value == pytest.approx(took / left)
    assert fit.estimate(kdpe.LATE(treated="left")).value == pytest.approx(left - took)


def test_an_effect_larger_than_the_outcomes_range_is_flagged():
    table = offered().assign(y=lambda t: t["z"] + 0.01 * t["x2"])  # Exclusion fails.
    with pytest.warns(kdpe.BiasWarning, match="larger than the whole range of 'y'"):
        assert instrument_fit(table).estimate(kdpe.LATE()).value > 1.5


@pytest.mark.filterwarnings("ignore:The instrument 'z' is weak")
def test_the_robust_set_inverts_its_test_in_each_of_its_three_shapes():
    table = offered(compliers=0.1)
    table["y"] += 0.5 * table["z"]
    with pytest.warns(kdpe.IntervalWarning, match="'z' is weak.*robust set"):
        fit = instrument_fit(table)
    assert "is weak" in fit.summary()["warnings"]["LATE"] and "is weak" in str(fit)
    assert (
        not fit.summary()["warnings"]["FirstStage"] and "weak" in fit.compare()["warnings"]["aipw"]
    )

    def p_value(late):
        def gap(m):
            return m.outcome(1) - m.outcome(0) - late * (m.uptake(1) - m.uptake(0))

        return fit.estimate(gap, null=0).p_value

    # The set is unbounded just when the first stage cannot be told from 0.
    edge = fit.estimate(kdpe.FirstStage()).p_value
    for alpha, count in ((min(3 * edge, 0.5), 1), (edge / 3, 2)):
        pieces = fit.robust_set(level=1 - alpha)
        ends = [end for end in np.ravel(pieces) if np.isfinite(end)]
        assert len(pieces) == count and list(map(p_value, ends)) == pytest.approx([alpha] * 2)
        assert any(low < fit.estimate(LATE).value < high for low, high in pieces)
    useless = instrument_fit(offered(compliers=0))
    assert useless.robust_set(level=0.999) == [(-np.inf, np.inf)]
    assert useless.plot("robust").axes[0].has_data()


def test_it_is_saved_drawn_and_restricted(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = pickle.loads(pickle.dumps(kdpe.load(tmp_path / "fit")))
    assert type(loaded) is kdpe.InstrumentFit and str(loaded) == str(fit) and not fit.warnings
    assert loaded.robust_set()[0] == pytest.approx(fit.robust_set()[0])
    for kind in ("effects", "robust", "compare", "overlap", "balance", "learners", "flow"):
        figure = fit.plot(kind)
        assert figure.axes[0].has_data()
    inside = fit.subgroup("x2 > -0.3").estimate(LATE)
    alone = instrument_fit(TABLE.query("x2 > -0.3")).estimate(LATE)
    assert inside.value == pytest.approx(alone.value, abs=0.5 * alone.se)
    assert fit.overlap().index.name == "z" and fit.overlap()["rows"][1] == TABLE["z"].sum()
    for estimand in (kdpe.ATE(), kdpe.ArmMean(1), kdpe.DirectEffect()):
        with pytest.raises(ValueError, match="only effects among the compliers"):
            fit.estimate(estimand)


def test_the_robust_set_of_a_short_flow_says_so():
    with pytest.warns(kdpe.ConvergenceWarning):
        fit = instrument_fit(TABLE, stop=0.0)
    with pytest.warns(kdpe.ConvergenceWarning):
        fit.robust_set()


BAD = {
    "both as instrument and as treatment": ({}, {"instrument": "a"}),
    "both as instrument and as a covariate": ({}, {"covariates": ["z"]}),
    "instrument 'z' has a single level": ({"z": 1}, {}),
    "treatment 'a' has a single level": ({"a": 0}, {}),
    "single level among the rows that have weight": ({"w": TABLE["a"]}, {"weights": "w"}),
    "instrument 'z' is missing in row 1": ({"z": TABLE["z"].shift()}, {}),
    "instrument 'z' has 3 different values": ({"z": TABLE.index % 3}, {}),
    "treatment 'a' has 600 different values": ({"a": TABLE["y"]}, {}),
    "'z' is a copy of the treatment 'a'.*kdpe.fit": ({"z": 1 - TABLE["a"]}, {}),
    "Covariate 'x2' is a copy of the instrument": ({"x2": TABLE["z"]}, {}),
    "Covariate 'x2' is a copy of the treatment": ({"x2": TABLE["a"]}, {}),
    "missing in every row with z=0, a=1": ({"y": TABLE["y"].mask(TABLE["a"] > TABLE["z"])}, {}),
    "Both instrument_learner and propensity": ({}, {"propensity": 0.5, "instrument_learner": []}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    columns, options = BAD[message]
    with pytest.raises(ValueError, match=message):
        instrument_fit(TABLE.assign(**columns), **options)


@pytest.mark.filterwarnings("ignore:The flow left the score")
@pytest.mark.parametrize(("level", "value", "lost"), [(0, 0, 0), (1, 1, 0), (1, 0, 0.1)])
def test_compliers_with_no_events_get_an_allowance_and_a_warning(level, value, lost):
    outcome = (1.0 * (TABLE["y"] > 0.5)).mask(TABLE["a"] == level, value)
    table = TABLE.assign(y=outcome.mask(np.random.default_rng(1).random(600) < lost))
    with pytest.warns(kdpe.IntervalWarning, match=f"Level {level} of 'a' has 0 of the rarer"):
        found = instrument_fit(table).estimate(kdpe.ComplierMean(level))
    # About 150 compliers are seen with each level.
    assert abs(found.value - value) < found.se and 1.9 / 150 < found.se < 8 / 150


def test_one_noncomplier_hardly_moves_the_error_and_cannot_be_left_without_an_outcome():
    table = offered(always=0).eval("y = y + 9 * a")
    first, other = (table.query(f"z == 0 and x2 {side} 0").index[0] for side in "><")
    usual = instrument_fit(table).estimate(LATE)
    table.loc[first, ["a", "y"]] = 1, table["y"][first] + 10
    assert instrument_fit(table).estimate(LATE).se == pytest.approx(usual.se, rel=0.15)
    table.loc[other, ["a", "y"]] = 1, np.nan
    fit = instrument_fit(table)
    with pytest.raises(ValueError, match="single level among the rows of the subgroup"):
        fit.subgroup(table["a"] == 0)
    with pytest.raises(ValueError, match="missing in every row of the subgroup with z=0, a=1"):
        fit.subgroup("x2 < 0")
