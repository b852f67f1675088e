"""What a fit of a program can do, and what it says of a program that cannot work."""

import pickle
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from benchmarks import gallery
from kdpe_jax import baselines
from tests.closed_forms import assert_bootstrap_is_linear
from tests.engine import studies
from tests.programs.studies import LINEAR, QUICK, N, fit_quietly

XS = ["x1", "x2", "x3"]


def draw(rng, n):
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=XS)
    table["a"] = studies.coin(rng, 0.6 * table["x3"])
    table["d"] = 0.5 * table["x3"] + rng.normal(size=n)
    table["y"] = table["x3"] + table["a"] * (1 + table["x2"]) + table["d"] + rng.normal(size=n)
    return table


TABLE = draw(np.random.default_rng(0), N)
SIZE = pd.cut(TABLE["x1"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
LABELLED = TABLE.assign(size=SIZE, text=SIZE.astype(str), flag=TABLE["x1"] > -0.5)


def arms(law):
    outcome = law.regress("y", on=["a", *XS])
    means = law.mean([outcome.at(a=0), outcome.at(a=1)])
    return {"effect": means[1] - means[0], "means": means, "ratio": jnp.exp(means[1] / 3)}


@pytest.fixture(scope="module")
def fit():
    return kdpe.fit_parameter(TABLE, arms, **QUICK)


def test_it_agrees_with_the_design_that_it_restates(fit):
    usual = kdpe.fit(TABLE, treatment="a", outcome="y", covariates=XS, rank=16, **QUICK)
    effect = usual.estimate(kdpe.ATE())
    found = fit.summary()
    assert found.index.tolist() == ["effect", "means[0]", "means[1]", "ratio"]
    assert found["value"].iloc[0] == pytest.approx(effect.value, abs=0.1 * effect.se)
    assert found["se"].iloc[0] == pytest.approx(effect.se, rel=0.03)
    assert fit.estimate().value.tolist() == found["value"].tolist()
    assert fit.estimate(lambda p: p["means"][1] - p["means"][0]).se == pytest.approx(
        effect.se, 0.03
    )

    bounds = fit.sensitivity(null=0, benchmarks=["x3"])
    assert bounds.robustness_value == pytest.approx(usual.sensitivity().robustness_value, rel=0.05)
    assert bounds.benchmarks["outcome"].item() > 0.3
    slopes = [one.heterogeneity("x2").coefficients().loc["x2"] for one in (fit, usual)]
    np.testing.assert_allclose(*(one[["value", "se"]].astype(float) for one in slopes), rtol=0.03)


def test_what_has_no_meaning_says_why(fit):
    def ratio(returned):
        return returned["ratio"]

    for ask, reason in [
        (lambda: fit.sensitivity(ratio, null=1), "not a sum of weighted"),
        (lambda: fit.heterogeneity("x2", ratio), "not a mean over everyone"),
        (lambda: fit.e_value(), "built-in contrast"),
        (lambda: fit.estimate(kdpe.ATE()), "not an estimand of this fit"),
        (lambda: fit.subgroup("a == 1"), "within values of the treatment 'a'"),
    ]:
        with pytest.raises(ValueError, match=reason):
            ask()


def test_bootstrap_trace_details_and_report(fit, tmp_path):
    assert_bootstrap_is_linear(fit, lambda p: p["effect"])
    assert fit.trace()["estimate"].iloc[-1] == pytest.approx(fit.estimate().value[0])
    assert fit.overlap()["rows"].tolist() == TABLE["a"].value_counts().sort_index().tolist()
    assert "y where a = 1" in fit.details() and "Regression 1: y, on a, x1" in repr(fit)
    fit.report(tmp_path / "report.html")
    assert "means[1]" in (tmp_path / "report.html").read_text()


def test_a_saved_fit_has_its_numbers_and_no_code(tmp_path):
    def secret_formula(law):
        squares = (law["y"] - law.regress("y", on=XS).at()) ** 2
        return law.mean(jnp.sqrt(1 + law.regress(squares, on=["a", *XS]).at(a=1) ** 2))

    fit = fit_quietly(TABLE.assign(c=np.arange(N) // 3), secret_formula, repeats=2, cluster="c")
    fit.save(tmp_path / "fit.kdpe")
    with zipfile.ZipFile(tmp_path / "fit.kdpe") as archive:
        assert not any(b"sqrt" in archive.read(name) for name in archive.namelist())
    for other in (kdpe.load(tmp_path / "fit.kdpe"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.summary(), fit.summary(), rtol=1e-9)
        pd.testing.assert_frame_equal(other.compare(), fit.compare(), rtol=1e-9)
        with pytest.raises(ValueError, match="holds only its numbers"):
            other.subgroup("x1 > 0")


@pytest.mark.parametrize("name", gallery.truths())
def test_the_gallery_finds_its_truths(name):
    names = gallery.definitions()
    table = names["draw"](np.random.default_rng(1), N)
    found = fit_quietly(table, names[name], treatment_learner=None).estimate()
    assert np.all(np.abs(found.value - np.array(gallery.truths()[name])) < 3 * found.se)


@pytest.mark.parametrize("sign", [lambda law: 1, lambda law: np.sign(law["x1"])])
def test_a_shifts_weights_alone_debias_a_constant(sign):
    def derivative(law):
        outcome = law.regress("y", on=["d", *XS], learner=DummyRegressor())
        return law.mean(outcome.at(d=law["d"] + 1e-3 * sign(law)) - outcome.at()) / 1e-3

    table = TABLE.assign(y=TABLE["y"] + TABLE["d"] * (sign(TABLE) - 1))
    fit = fit_quietly(table, derivative, treatment_learner=LINEAR["outcome_learner"])
    found = fit.compare()
    assert found.loc["plug-in", "value"] == 0
    assert np.all(np.abs(found["value"] - 1)[:3] < 2.5 * found["se"][:3])


def test_a_study_is_the_fits_of_its_replicates():
    process = kdpe.dgps.Function(draw, parameter=arms, truth={"effect": 1, "means": [0, 1]})
    learner = kdpe.learners.ScikitLearn(**LINEAR, folds=1)
    options = {"n": N, "replicates": 1, "jobs": 1}
    study = kdpe.simulate(process, learner=learner, **options)
    fit = fit_quietly(process.table(N), **process.roles, folds=1)
    own = study.estimates.query("method == 'ulfs-kdpe'").set_index("estimand")[["value", "se"]]
    pd.testing.assert_frame_equal(own, fit.summary()[["value", "se"]][:3], rtol=1e-6)
    with pytest.raises(ValueError, match="needs the learner ScikitLearn"):
        kdpe.simulate(process, learner=kdpe.learners.Network(), methods=[baselines.ULFS()], n=50)
    with pytest.raises(ValueError, match=r"a value for arms, but the parameter returns \['effect'"):
        kdpe.simulate(kdpe.dgps.Function(draw, parameter=arms, truth=1), learner=learner, **options)


@pytest.mark.parametrize(
    ("read", "error", "message"),
    [
        (lambda law, m: law.mean(m.at(a=2)), ValueError, "'a' is set to 2.*outside the data"),
        (lambda law, m: law.mean(m.at(d=1)), ValueError, "one of its 600 values"),
        (lambda law, m: law.mean(m.at(d=law["d"] + 9)), ValueError, "outside the data"),
        (lambda law, m: law.mean(m.at(d=law["a"] / 2)), ValueError, "of the other columns alone"),
        (lambda law, m: law.mean(m.at() / jnp.max(m.at())), ValueError, "mixed with the others"),
        (lambda law, m: law.mean(m.at(x1=1)), ValueError, "only on"),
        (lambda law, m: law.mean(m.at(a=m.at() > 0)), ValueError, "set to a fitted value"),
        (lambda law, m: 1.0 if law.mean(m.at()) > 0 else 0.0, TypeError, "branches.*1.0 if"),
        (lambda law, m: law.mean(np.exp(m.at())), TypeError, "np.exp.*jax.numpy"),
        (lambda law, m: law.mean(m.at() - m.at().mean()), ValueError, "mixed with the others"),
        (lambda law, m: m.at() + law.mean(m.at()), ValueError, "returned as it is"),
        (lambda law, m: law.mean(m - 1), TypeError, r"\.at\(\)"),
        (lambda law, m: law.mean(law["y"]), ValueError, "never read"),
        (lambda law, m: law.mean(m.at(), where=m.at() > 0), ValueError, "where depends"),
        (lambda law, m: law.mean(m.at(), where="z > 0"), ValueError, "could not be read"),
        (lambda law, m: law.mean(m.at(), where="d > 99"), ValueError, "has no rows"),
        (lambda law, m: law.mean(jnp.log(m.at())), ValueError, "jnp.log.*not finite in row"),
        (lambda law, m: law.mean(m.at()[:9]), ValueError, "each of the 600 rows"),
        (
            lambda law, m: law.mean(m.at(a=law["size"] == "Low")),
            ValueError,
            "'Low', which it never",
        ),
        (lambda law, m: law.mean(m.at(), where="size != 'Low'"), ValueError, "which it never is"),
        (lambda law, m: law.mean(m.at() * law["size"].isin(["big"])), ValueError, "it never is"),
        (lambda law, m: law.mean(m.at(), where=law["text"] > "low"), TypeError, "have no order"),
        (lambda law, m: law.mean(m.at(), where=~law["flag"]), TypeError, "compare it first"),
        (
            lambda law, m: law.mean(m.at(), where=LABELLED["flag"][::-1]),
            ValueError,
            "different index",
        ),
        (lambda law, m: law.mean(m.at(a=TABLE["a"][::-1])), ValueError, "different index"),
        (lambda law, m: {"outer": {"inner": law.mean(m.at())}}, TypeError, "must return a number"),
        (lambda law, m: law.mean(m.at() * law["Y"]), ValueError, "Did you mean 'y'"),
    ],
)
def test_a_program_that_cannot_work_is_refused(read, error, message):
    with pytest.raises(error, match=message):
        fit_quietly(LABELLED, lambda law: read(law, law.regress("y", on=["a", "d"])))


def importance_of(name):
    def importance(law):
        full = law.regress("y", on=["a", "d", *XS]).at()
        reduced = law.regress("y", on=[x for x in ["a", "d", *XS] if x != name]).at()
        return law.mean((full - reduced) ** 2)

    return importance


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda law: law.mean(law.regress("y", XS).at() > 0), "a step in line.*> 0"),
        (lambda law: law.mean(law.regress("y", XS).at() * law["d"].std()), "taken as a known"),
        (lambda law: 0 * law.mean(law.regress("y", XS).at()), "standard error of 0"),
        (lambda law: law.mean(law.regress("y", XS, where="x1 < 0").at()), "Poor overlap"),
        (lambda law: law.mean(law.regress(law["gaps"] > 0, XS).at()), "comparison is False"),
        (lambda law: law.mean(law.regress("y", XS).at(), where="~(gaps > 0)"), "if it is !="),
        (lambda law: law.mean(law.regress("y", XS).at(), where="x1 > 2.5"), "over few rows"),
        (lambda law: law.mean(law.regress("y", "d").at(d=law["d"].clip(1) + 0.3)), "capping"),
        (importance_of("x1"), "small beside its curvature"),
    ],
)
def test_a_doubtful_one_is_warned_of_with_its_estimate(program, message):
    with pytest.warns(kdpe.KDPEWarning) as raised:
        fit = kdpe.fit_parameter(TABLE.assign(gaps=TABLE["y"].shift(9)), program, **QUICK)
        fit.estimate()
    assert pd.Series([str(one.message) for one in raised]).str.contains(message).any()


def test_an_importance_that_is_large_is_not():
    assert "curvature" not in repr(fit_quietly(TABLE, importance_of("d")))


def test_labels_keep_their_order_and_their_values():
    def subsets(law):
        fitted = law.regress("y", XS).at()
        conditions = [law["size"] >= "mid", law["text"].isin(["mid", "high"]), law["flag"]]
        means = [law.mean(fitted, where=one) for one in [*conditions, "size >= 'mid'"]]
        coded = [law.mean(law.regress(name, XS).at()) for name in ("tens", "answer")]
        return {"means": jnp.array(means), "tens": coded[0], "answer": coded[1], "fixed": 3.0}

    tens = pd.Categorical(10 + 10 * TABLE["a"])
    answer = pd.Categorical.from_codes(1 - TABLE["a"], ["yes", "no"])
    table = LABELLED.assign(tens=tens, answer=answer).set_axis(np.arange(N)[::-1])
    fit = fit_quietly(table, subsets)
    found = fit.summary()["value"]
    assert np.ptp(found[:4]) < 1e-9
    assert found["tens"] == pytest.approx(10 + 10 * TABLE["a"].mean(), abs=0.02)
    assert found["answer"] == pytest.approx(1 - TABLE["a"].mean(), abs=0.002)
    assert "'answer' counts as 1 where it is 'no'" in repr(fit) and "unsolved" not in repr(fit)
