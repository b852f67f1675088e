"""The partially linear model, overlap weights, and a target population."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.cli._main import main
from tests.closed_forms import assert_bootstrap_is_linear, assert_exact
from tests.helpers import quick_fit, stratified
from tests.programs.studies import EXACT, QUICK, N, discrete, saturated

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
LINES = QUICK | {"treatment_learner": LinearRegression()}


def instrumented(strength=1.0):
    rng = np.random.default_rng(1)
    g = rng.integers(3, size=N)
    z1, z2, z3, hidden, *noise = rng.normal(size=(7, N)) + (g == 1)
    d = strength * (z1 + 0.5 * z2) + hidden + noise[0]
    e = z2 - z3 + 0.5 * hidden + noise[1]
    y = 2 * d - e + 2 * (g == 1) + (hidden + noise[2] - 2 * (g == 1)) * (1 + 0.3 * g)
    return pd.DataFrame({"g": g, "z1": z1, "z2": z2, "z3": z3, "d": d, "e": e, "y": y})


def two_stage(table, treatments, instruments):
    """With a constant for each value of g, as a function of weights that may be complex."""
    strata = np.eye(3)[table["g"]]
    x, z = (np.hstack([table[names], strata]) for names in (treatments, instruments))

    def formula(weights):
        weighted = z.T * weights[..., None, :]
        first = np.swapaxes(np.linalg.solve(weighted @ z, weighted @ x), -1, -2) @ weighted
        return np.linalg.solve(first @ x, first @ table[["y"]].to_numpy())[..., 0, 0]

    return formula


def linear_fit(table, treatments, instruments=None, **options):
    options = LINES | EXACT | {"covariates": ["g"]} | options
    if instruments:
        options["instrument_learner"] = LinearRegression()
    return kdpe.fit_linear(
        table, treatment=treatments, outcome="y", instrument=instruments, **options
    )


@pytest.mark.parametrize(
    ("treatments", "instruments"),
    [(["d", "e"], None), (["d"], ["z1"]), (["d", "e"], ["z1", "z2", "z3"])],
)
def test_on_strata_it_is_least_squares_with_whites_error(treatments, instruments):
    table = instrumented().assign(w=np.linspace(0.5, 1.5, N), c=np.arange(N) // 2)
    fit = linear_fit(table, treatments, instruments, weights="w", cluster="c")
    formula = two_stage(table, treatments, instruments or treatments)
    assert_exact(fit, kdpe.Slope("d"), formula, weights=table["w"], clusters=table["c"])


def test_labels_are_indicators_and_a_saved_fit_runs_its_program_again(tmp_path):
    table = discrete().assign(arm=lambda t: np.array(["low", "mid", "top"])[t["a"] + t["m"]])
    fit = linear_fit(table, "arm", reference="mid")
    coded = table.assign(low=1.0 * (table["arm"] == "low"), top=1.0 * (table["arm"] == "top"))
    assert fit.summary().index.tolist() == ["Slope(arm=low)", "Slope(arm=top)"]
    assert "top against mid" in repr(fit)
    fit.save(tmp_path / "fit.kdpe")
    within = kdpe.load(tmp_path / "fit.kdpe").subgroup("g > 0").estimate(kdpe.Slope("arm=top"))
    formula = two_stage(coded, ["top", "low"], ["top", "low"])
    assert within.value == pytest.approx(formula(1e-9 + (coded["g"] > 0).to_numpy()), abs=1e-3)
    assert_bootstrap_is_linear(fit, kdpe.Slope("arm=top"))


def anderson_rubin(table, instruments, slope):
    residuals = table - table.groupby("g").transform("mean")
    scores = residuals[instruments].to_numpy().T * (residuals["y"] - slope * residuals["d"]).values
    mean = scores.mean(axis=1)
    statistic = N * mean @ np.linalg.solve(np.atleast_2d(np.cov(scores, ddof=0)), mean)
    return stats.chi2.sf(statistic, len(instruments))


@pytest.mark.parametrize(("strength", "instruments"), [(1.0, ["z1", "z2"]), (0.0, ["z1"])])
def test_the_robust_set_inverts_anderson_and_rubins_test(strength, instruments):
    table = instrumented(strength).assign(y=lambda t: t["y"] + t["e"])
    fit = linear_fit(table, ["d"], instruments)
    ends = np.ravel(fit.robust_set(level=0.9))
    assert math.isinf(ends[0]) == ("weak" in "".join(fit.warnings)) == (not strength)
    for end in ends[np.isfinite(ends)]:
        assert anderson_rubin(table, instruments, end) == pytest.approx(0.1, abs=0.005)


def test_with_two_treatments_it_holds_the_usual_interval_and_is_empty_if_instruments_disagree():
    table = instrumented()
    fit = linear_fit(table, ["d", "e"], ["z1", "z2"])
    ((low, high),) = fit.robust_set("d")
    usual = fit.estimate(kdpe.Slope("d"))
    widening = np.sqrt(stats.chi2.ppf(0.95, 2))
    assert (high - low) / 2 == pytest.approx(widening * usual.se, rel=0.1)
    invalid = linear_fit(table, ["d"], ["z1", "z3"])
    assert invalid.robust_set() == [] and "instruments disagree" in "".join(invalid.warnings)


def test_its_test_of_agreement_is_hansens():
    table = instrumented().assign(y=lambda t: t["y"] + t["e"])
    fit = linear_fit(table, ["d"], ["z1", "z2"])
    best = max(anderson_rubin(table, ["z1", "z2"], slope) for slope in np.linspace(1.7, 2.3, 61))
    expected = stats.chi2.sf(stats.chi2.isf(best, 2), 1)
    assert fit._robust(kdpe.Slope(), 0.95).agreement() == pytest.approx(expected, abs=0.02)
    assert not fit.warnings


def test_its_bound_is_that_of_cinelli_and_hazlett():
    table = instrumented()
    fit = linear_fit(table, ["d", "e"], covariates=["z1"], stop=None)
    design = np.column_stack([table[["d", "e", "z1"]], np.ones(N)])
    slopes, (squares,), *_ = np.linalg.lstsq(design, table["y"], rcond=None)
    f = slopes[0] / np.sqrt(squares * np.linalg.inv(design.T @ design)[0, 0])
    expected = (np.sqrt(f**4 + 4 * f**2) - f**2) / 2
    assert fit.sensitivity().robustness_value == pytest.approx(expected, rel=0.02)
    assert fit.compare().loc["linear", "value"] == pytest.approx(slopes[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": ["d", "e"], "instrument": "z1"}, "not identified"),
        ({"treatment": ["d", "twice"]}, "'twice' is constant, or follows"),
        ({"treatment": "sum", "covariates": ["g", "e"]}, "follows from the covariates"),
        ({"treatment_learner": LogisticRegression()}, "but d is continuous"),
        ({"treatment": "gaps"}, "'gaps' is missing in row"),
        ({"covariates": ["twice"]}, "copy of the treatment"),
        ({"instrument": "d"}, "both as"),
        ({"reference": 0}, "made of labels"),
        ({"instrument_learner": LinearRegression()}, "no instrument"),
    ],
)
def test_a_linear_model_that_cannot_be_fitted_is_refused(options, message):
    table = instrumented().assign(twice=lambda t: 2 * t["d"], gaps=lambda t: t["d"].shift())
    table["sum"] = table["g"] + table["e"]
    with pytest.raises(ValueError, match=message):
        kdpe.fit_linear(table, **{"treatment": "d", "outcome": "y", "covariates": ["g"]} | options)


def test_a_treatment_that_hardly_varies_given_the_rest_is_refused_or_warned_of():
    table = instrumented()
    with pytest.raises(ValueError, match="'d' is constant.*of the subgroup"):
        linear_fit(table.assign(d=table["d"] * table["g"]), "d").subgroup("g == 0")
    alike = table.assign(e=table["d"] + table["g"] + 0.1 * table["z3"])
    assert "the other terms leave only" in "".join(linear_fit(alike, ["d", "e"]).warnings)
    rare = table.assign(arm=np.where(table.index < 3, "first", np.where(table["d"] > 0, "b", "c")))
    assert "of 'arm' has few rows (3)" in "".join(linear_fit(rare, "arm").warnings)


def test_overlap_weights_give_the_slope_within_strata():
    table = stratified()
    fit = quick_fit(table, **EXACT)
    assert_exact(fit, kdpe.ATO(), two_stage(table, ["a"], ["a"]))


def test_poor_overlap_offers_them(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    a = 1 * (rng.logistic(size=N) < 4 * x)
    table = pd.DataFrame({"x": x, "a": a, "y": a + x + rng.normal(size=N)})
    fit = quick_fit(table, quiet=True)
    assert "kdpe.ATO()" in "".join(fit.warnings) and not fit.estimate(kdpe.ATO()).warnings
    fit.report(tmp_path / "report.html")
    assert (
        "Under them, Effect where the arms overlap (ATO) is"
        in (tmp_path / "report.html").read_text()
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = ["--treatment=a", "--outcome=y", "--folds=2", f"--report={tmp_path / 'report.html'}"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, "--ato"]) == 0
    assert "who might have had either level" in capsys.readouterr().out


def two_tables():
    table = discrete()
    in_target = np.random.default_rng(2).random(N) < 0.25 + 0.15 * table["g"]
    return table[~in_target], table[in_target][["g", "w"]]


def test_a_target_standardises_the_studys_strata_to_its_own(tmp_path):
    study, target = two_tables()
    roles = {"treatment": "label", "outcome": "seen", "covariates": ["g"], "weights": "w"}
    options = QUICK | EXACT | {"outcome_learner": DummyRegressor(), "reference": "none"}
    fit = kdpe.fit(study, **roles, target=target, **options)
    both = pd.concat([study.assign(s=1), target.assign(s=0, a=0)], ignore_index=True)

    def effect(law):
        outcome = law.regress("seen", on=["a", "g"])
        return law.mean(outcome.at(a=1) - outcome.at(a=0), where="s == 0")

    assert_exact(fit, kdpe.ATE(), saturated(both, effect), weights=both["w"])
    assert "drug against none" in repr(fit) and fit.overlap().index.tolist() == ["none", "drug"]
    before, after = fit.balance().loc["g"]
    assert before > 0.3 > 3 * abs(after)
    fit.save(tmp_path / "fit.kdpe")
    found = kdpe.load(tmp_path / "fit.kdpe").subgroup("g == 2").estimate(kdpe.ATE()).value
    formula = saturated(both, effect)
    assert found == pytest.approx(formula((both["w"] * (both["g"] == 2)).to_numpy()), abs=0.01)
    with pytest.raises(ValueError, match="not an estimand of this design"):
        fit.estimate(kdpe.ATT())


def test_a_target_alone_may_have_weights_and_clusters():
    study, target = two_tables()
    study = study.assign(own=1.0, area=1000 + np.arange(len(study)))
    target = target.assign(own=target["w"] * (1 + target["g"]), area=np.arange(len(target)) // 3)
    roles = {"treatment": "a", "outcome": "y", "covariates": ["g"], **QUICK | EXACT}
    roles |= {"weights": "own", "cluster": "area", "target": target}
    both = kdpe.fit(study, **roles)
    alone = kdpe.fit(study.drop(columns=["own", "area"]), **roles)
    pd.testing.assert_frame_equal(alone.summary(), both.summary())
    assert "The study has no column 'own'" in repr(alone)


def test_a_target_that_the_study_lacks_is_warned_of_or_refused():
    study, target = two_tables()
    roles = {"treatment": "a", "outcome": "y", "covariates": ["g"], **QUICK}
    some = study.query("g < 2").astype({"g": "category"})
    fit = kdpe.fit(some, **roles | {"treatment_learner": None}, propensity=0.5, target=target)
    assert "of the target's rows are hardly ever seen" in "".join(fit.warnings)
    assert "'g' has labels such as [2" in "".join(fit.warnings)
    moved = target.assign(g=(target["g"] + 1).mask(target["w"] > 1.4))
    found = "".join(kdpe.fit(study, **roles, target=moved).warnings)
    assert "'g' is outside 0 to 2" in found and "'g' is missing" in found
    for other, options, message in [
        (target[:0], {}, "The target has no rows"),
        (target[["w"]], {}, "The target has no column 'g'"),
        (target.assign(g="north"), {}, "Code it alike"),
        (target, {"folds": "w"}, "folds must be a number"),
        (target, {"propensity": (study["w"] / 2).to_numpy()}, "the same for everyone"),
    ]:
        with pytest.raises(ValueError, match=message):
            kdpe.fit(study, **roles | options, target=other)


def test_their_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = instrumented()
    table.to_csv("iv.csv", index=False)
    flags = ["--outcome=y", "--covariates=g", "--folds=2", "--json", "--report=report.html"]
    assert main(["linear", "iv.csv", "--treatment=d", "--instrument=z1", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    ((low, high),) = printed["robust_set"]["d"]
    assert low < printed["estimates"]["Slope"]["value"] < high and low < 2 < high
    table.assign(e=np.where(table["e"] > 0, "high", "low")).to_csv("iv.csv", index=False)
    assert main(["linear", "iv.csv", "--treatment=d,e", "--reference=low", *flags]) == 0
    assert "high against low" in capsys.readouterr().out

    study, target = two_tables()
    study.to_csv("study.csv", index=False)
    target.to_csv("target.csv", index=False)
    flags += ["--treatment=label", "--target=target.csv", "--categorical=g", "--reference=none"]
    assert main(["fit", "study.csv", *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["levels"] == ["none", "drug"] and len(printed["overlap"]) == 2
    assert f"{len(target)} of the target" in printed["notes"][0]
