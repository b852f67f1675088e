"""Surveys. The answers in tests/data/survey are from R's survey 4.5, by the script beside them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import kdpe_jax as kdpe
from kdpe_jax.tables import Survey
from tests.helpers import DATA, quick_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")

SAMPLE = pd.read_csv(DATA / "survey" / "sample.csv.gz")
REPLICATES = {
    kind: [name for name in SAMPLE if name.startswith(f"{kind}_")]
    for kind in ("brr", "fay", "jk1", "jkn", "bootstrap")
}
FACTORS = SAMPLE.filter(like="_")
SAMPLE = SAMPLE.drop(columns=FACTORS.columns).join(FACTORS.mul(SAMPLE["w"], axis=0)).copy()
ANSWERS = pd.read_csv(DATA / "survey" / "answers.csv").set_index(["design", "outcome", "rows"])
LINES = dict.fromkeys(["outcome_learner", "treatment_learner"], LinearRegression())
NESTED = {"cluster": "psu", "strata": "stratum"}
DESIGNS = {
    "clusters": {"cluster": "district"},
    "strata": NESTED,
    "rows": {"strata": "stratum"},
    "fpc": NESTED | {"fpc": "population"},
    **{
        rule: {"cluster": "district", "strata": "lonely", "lonely_psu": rule}
        for rule in ("adjust", "average", "certainty")
    },
    **{
        kind: {
            "replicate_weights": names,
            "replicate_method": "jackknife" if "jk" in kind else kind,
        }
        for kind, names in REPLICATES.items()
    },
}


def unadjusted(design, table=SAMPLE, **options):
    stated = DESIGNS[design] if isinstance(design, str) else design
    return quick_fit(table, **{"covariates": [], "weights": "w"} | stated | options)


@pytest.mark.parametrize("outcome", ["y", "gappy"])
@pytest.mark.parametrize("design", DESIGNS)
def test_means_and_errors_are_those_of_r(design, outcome):
    whole = unadjusted(design, outcome=outcome)
    for rows, fit in {"all": whole, "old": whole.subgroup(SAMPLE["old"] == 1)}.items():
        known = ANSWERS.loc[design, outcome, rows]
        mean = fit.estimate(kdpe.ArmMean(1), variance="influence")
        effect = fit.estimate(kdpe.ATE(), variance="influence")
        found = [mean.value, mean.se, effect.value, effect.se]
        np.testing.assert_allclose(found, known[["mean", "mean_se", "effect", "effect_se"]], 1e-6)
        assert fit._data.survey.freedom(fit._data.weights) == known["freedom"]
        assert effect.degrees_of_freedom <= known["freedom"]


def test_the_interval_has_the_degrees_of_freedom_of_the_design():
    fit = unadjusted("strata")
    effect = fit.estimate(kdpe.ATE(), variance="influence")
    assert effect.degrees_of_freedom == 30 - 10
    assert effect.ci[1] - effect.value == pytest.approx(2.085963 * effect.se)
    assert "30 primary sampling units in 10 strata; 20 degrees of freedom" in repr(fit)


def test_the_usual_variance_is_the_jackknife_s():
    """One district holds half of the weight, and is far from the rest."""
    is_heavy = SAMPLE["district"] == 11
    table = SAMPLE.assign(
        w=np.where(is_heavy, 30, 1), y=SAMPLE["y"] + 10 * is_heavy, a=SAMPLE.index % 2
    )
    fit = unadjusted("clusters", table)
    arm = table[table["a"] == 1]
    others = (arm[arm["district"] != one] for one in table["district"].unique())
    means = [np.average(rest["y"], weights=rest["w"]) for rest in others]
    usual = fit.estimate(kdpe.ArmMean(1))
    textbook = fit.estimate(kdpe.ArmMean(1), variance="influence")
    assert usual.se == pytest.approx(np.sqrt(29 * np.var(means)), rel=0.1)
    assert (
        textbook.se < 0.6 * usual.se and usual.degrees_of_freedom < 5 < textbook.degrees_of_freedom
    )


def test_the_rule_for_a_lonely_unit_is_stated():
    with pytest.warns(kdpe.IntervalWarning, match=r"2 strata of 'lonely' \(24, 25\).*lonely_psu"):
        default = unadjusted({"cluster": "district", "strata": "lonely"})
    chosen = unadjusted("adjust")
    assert default.estimate(kdpe.ATE()).se == chosen.estimate(kdpe.ATE()).se
    assert not any("single sampling unit" in text for text in chosen.warnings)
    assert "adds no variance" in " ".join(repr(unadjusted("certainty")).split())


@pytest.mark.parametrize("design", ["strata", "brr", "fay", "jk1", "jkn"])
def test_folds_keep_units_whole(design):
    mixed = SAMPLE.assign(a=SAMPLE.index % 2)  # Or the arms' balance would come first.
    folds = pd.Series(unadjusted(design, mixed, covariates=["old"])._repeats[0].predictions.folds)
    assert folds.groupby(SAMPLE["district"]).nunique().eq(1).all() and folds.nunique() == 5
    if design == "strata":
        by_stratum = SAMPLE[["psu"]].assign(fold=folds).groupby(SAMPLE["stratum"]).nunique()
        assert by_stratum["fold"].equals(by_stratum["psu"])


def test_a_census_still_leaves_the_effect_uncertain():
    table = study(n=400).assign(w=1.0)
    census = unadjusted({"fpc": 400}, table)
    assert census.estimate(kdpe.ATE(), variance="influence").se < 1e-9
    neyman = np.sqrt(table.groupby("a")["y"].agg(lambda y: y.var() / len(y)).sum())
    assert census.estimate(kdpe.ATE()).se == pytest.approx(neyman, rel=0.02)


def test_a_census_makes_no_analysis_certain():
    table = study(n=400).assign(twin=lambda t: t["y"] + 0.01 * t["x2"], site=np.arange(400) // 10)

    def errors(**design):
        joint = quick_fit(table, outcome=["y", "twin"], covariates=["x1", "x2"], **design)
        slope = joint["y"].heterogeneity("x2").coefficients().loc["x2", "se"]
        linear = kdpe.fit_linear(
            table, treatment="a", outcome="y", covariates=["x1"], **LINES, **design
        )
        both = joint.estimate()
        correlation = both.covariance[0, 1] / both.se.prod()
        return (
            slope,
            joint["y"].compare().loc["aipw", "se"],
            linear.summary()["se"].item(),
            correlation,
        )

    np.testing.assert_allclose(errors(fpc=1), errors(), rtol=0.15)
    # If whole sites are treated the noise is theirs, even when one person crosses over.
    table["a"] = (table["site"] % 2).mask(table.index == 0, 1)
    table["y"] += np.random.default_rng(0).normal(0, 2, 40).repeat(10)
    sample, census = (
        unadjusted({"cluster": "site", "weights": None, "fpc": f}, table) for f in (0, 1)
    )
    assert census.estimate(kdpe.ATE()).se == pytest.approx(sample.estimate(kdpe.ATE()).se, rel=0.02)


def test_the_bootstrap_draws_units_within_strata():
    fit = unadjusted("fpc")
    drawn = fit.bootstrap(kdpe.ArmMean(1), replicates=150)
    assert drawn.se == pytest.approx(fit.estimate(kdpe.ArmMean(1)).se, rel=0.15)
    survey = fit._data.survey
    factors = np.array([survey.resampled(np.random.default_rng(seed)) for seed in range(2000)])
    by_unit = pd.DataFrame(factors.T).groupby([SAMPLE["stratum"], SAMPLE["psu"]]).mean()
    np.testing.assert_allclose(by_unit.groupby("stratum").mean(), 1)
    np.testing.assert_allclose(
        by_unit.var(axis=1).groupby("stratum").mean(), 1 - survey.fractions, 0.1
    )
    with pytest.raises(ValueError, match="already its resamples"):
        unadjusted("brr").bootstrap()


def test_given_multipliers_replace_the_method_s():
    usual = unadjusted("brr").estimate(kdpe.ATE(), variance="influence")
    other = unadjusted("brr", replicate_method=None, replicate_scale=1.21 / len(REPLICATES["brr"]))
    assert other.estimate(kdpe.ATE(), variance="influence").se == pytest.approx(1.1 * usual.se)
    stated = unadjusted("fay", fay_rho=0.3).estimate(kdpe.ATE())
    assert stated.se == pytest.approx(unadjusted("fay").estimate(kdpe.ATE()).se)


def test_a_wrong_method_is_noticed():
    with pytest.warns(kdpe.IntervalWarning, match="0.49 times as much"):
        unadjusted("fay", replicate_method="brr")


@pytest.mark.parametrize("design", ["fpc", "jkn"])
def test_a_saved_fit_keeps_its_design(design, tmp_path):
    fit = unadjusted(design, covariates=["old"])
    fit.save(tmp_path / "fit.kdpe")
    for other in (kdpe.load(tmp_path / "fit.kdpe"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.summary(by="old"), fit.summary(by="old"))


@pytest.mark.parametrize("design", ["strata", "brr"])
def test_a_trial_is_carried_to_a_survey(design):
    """With y = x + a, all of the error is that of the survey's mean of x."""
    target = SAMPLE.rename(columns={"y": "x"}).assign(w=SAMPLE["w"] * SAMPLE["a"]).drop(columns="a")
    target[REPLICATES["brr"]] = target[REPLICATES["brr"]].mul(SAMPLE["a"], axis=0)
    trial = pd.DataFrame({"x": np.linspace(5, 20, 200), "a": np.arange(200) % 2})
    trial["y"] = trial["a"] + trial["x"] + 1e-3 * np.random.default_rng(0).normal(size=200)
    carried = unadjusted(design, trial, covariates=["x"], target=target, propensity=0.5)
    effect = carried.estimate(kdpe.ArmMean(0), variance="influence")
    known = ANSWERS.loc[design, "y", "all"]
    np.testing.assert_allclose([effect.value, effect.se], known[["mean", "mean_se"]], 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "district", "cluster": "psu"}, "Every stratum .* one sampling unit"),
        ({"strata": "gappy"}, "stratum 'gappy' is missing in row"),
        (NESTED | {"fpc": "district"}, "fpc 'district' varies within a stratum"),
        (NESTED | {"fpc": 3}, "population of 3 to the 4 sampling units of stratum 4"),
        (NESTED | {"fpc": "gappy"}, "negative or missing in row"),
        (NESTED | {"lonely_psu": "drop"}, "lonely_psu must be one of"),
        ({"lonely_psu": "adjust"}, "Give strata"),
        ({"replicate_method": "brr"}, "needs replicate_weights"),
        ({"replicate_weights": "brr_1", "replicate_method": "brr"}, "at least two columns"),
        ({"replicate_weights": REPLICATES["brr"]}, "replicate_method must be one of"),
        (DESIGNS["brr"] | {"strata": "pair"}, "would be ignored"),
        (DESIGNS["brr"] | {"fay_rho": 0.3}, "fay_rho is for"),
        (DESIGNS["brr"] | {"weights": None}, "Name the full sample's column"),
        (DESIGNS["brr"] | {"replicate_scale": [1, 2]}, "one for each of the 16"),
        (DESIGNS["fay"] | {"replicate_method": "jackknife"}, "0 for some rows"),
        (DESIGNS["bootstrap"] | {"replicate_method": "fay"}, "needs fay_rho"),
        (DESIGNS["brr"] | {"replicate_weights": ["brr_1", "gappy"]}, "'gappy' .* has a gap"),
    ],
)
def test_a_faulty_design_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        unadjusted(options)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 5), min_size=1, max_size=4), st.integers(0, 2**16))
def test_the_jackknife_of_a_total_is_its_linearisation(sizes, seed):
    rng = np.random.default_rng(seed)
    strata = np.repeat(np.arange(len(sizes)), sizes)
    units = rng.permutation(np.arange(len(strata)).repeat(2))
    own = np.array(sizes)[strata]
    factors = np.where(strata[units, None] == strata, own / (own - 1), 1) * (
        units[:, None] != np.arange(len(strata))
    )
    terms = rng.normal(size=(2, len(units)))
    terms -= terms.mean(axis=1, keepdims=True)
    plain = Survey(units, strata, np.zeros(len(sizes)), "adjust", factors[:, :0], np.zeros(0), "")
    replicated = plain._replace(fractions=np.ones(len(sizes)), factors=factors, scales=1 - 1 / own)
    rows = np.ones(len(units)), np.zeros(len(units), int)
    found = (one.covariance(terms, *rows, is_textbook=True) for one in (plain, replicated))
    np.testing.assert_allclose(*found, atol=1e-9)
