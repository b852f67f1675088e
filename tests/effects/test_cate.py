import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import kdpe_jax as kdpe
from tests.effects.studies import N, conditional, effect_of, fit_of, fitted, people, study
from tests.helpers import DATA


def rmse(found, truth):
    return np.sqrt(np.mean((found["effect"] - truth) ** 2))


def test_it_finds_the_effect_for_new_rows_and_the_tables():
    new = people(1)
    for found, truth in [
        (conditional().predict(new), effect_of(new)),
        (conditional().predict(), effect_of(study())),
    ]:
        assert rmse(found, truth) < 0.4 * truth.std()
        assert np.mean((found["low"] < truth) & (truth < found["high"])) > 0.85
        assert found["se"].mean() < 0.4 * truth.std()


def test_its_mean_is_the_fits_estimate():
    ate = fitted().estimate(kdpe.ATE())
    own = conditional().predict()
    assert own.index.equals(study().index) and conditional().average.value == ate.value
    assert own["effect"].mean() == pytest.approx(ate.value)
    assert conditional().predict(study())["effect"].mean() == pytest.approx(ate.value)


def test_the_scores_are_aipws_with_missing_outcomes_and_weights():
    table = study().assign(w=1 + np.arange(N) % 3)
    table["y"] = table["y"].mask(np.arange(N) % 5 == 0)
    fit = fit_of(table, weights="w")
    start = fit._repeats[0].predictions.start
    seen = start["propensity"] * start["observed"]
    arms = (table["a"].to_numpy(object)[:, None] == np.array(["none", "pill"], object)) / seen
    residuals = np.nan_to_num(table[["y"]].to_numpy() - start["outcome"])
    expected = (start["outcome"] + arms * residuals) @ [-1, 1]
    shares = (1 / seen).sum(axis=1) / np.average((1 / seen).sum(axis=1), weights=table["w"])
    expected += shares * (fit.estimate(kdpe.ATE()).value - np.average(expected, weights=table["w"]))
    cate = fit.cate()
    np.testing.assert_allclose(cate._evidence.scores, expected, atol=1e-6)
    own = cate.predict()["effect"]
    assert np.average(own, weights=table["w"]) == pytest.approx(cate.average.value)


def test_a_fold_is_predicted_without_its_own_outcomes():
    known = {"propensity": 0.5, "outcome_predictions": np.zeros((N, 2))}
    cate = fit_of(study(), **known).cate()
    is_first = cate._evidence.sample.folds == 0
    changed = fit_of(study().assign(y=lambda t: t["y"].mask(is_first, -t["y"])), **known).cate()
    for one, other in zip(
        cate._model.candidates[0][1:], changed._model.candidates[0][1:], strict=True
    ):
        np.testing.assert_allclose(one(cate._values), other(cate._values), atol=0.02)
    assert np.corrcoef(cate._held_out[is_first], changed._held_out[is_first])[0, 1] > 0.9


def test_by_averages_over_the_other_covariates():
    found = fitted().cate("age").predict({"age": [30, 70]})
    np.testing.assert_allclose(found["effect"], [-1, 1], atol=0.35)


def test_weights_for_overlap_do_not_change_what_by_estimates():
    """Where x > 0 the effect is 4 and treatment is rare. Overlap weights would give about 1."""
    rng = np.random.default_rng(7)
    table = people().assign(x=lambda t: 1.0 * (t["x"] > 0))
    is_old = table["age"] > 50
    chance = np.where(is_old & (table["x"] > 0), 0.07, 0.5)
    means = np.column_stack([np.zeros(N), 4 * table["x"]])
    table["a"] = 1 * (rng.random(N) < chance)
    table["y"] = table["a"] * means[:, 1] + 0.1 * rng.normal(size=N)
    cate = fit_of(table, propensity=chance, outcome_predictions=means).cate("age")
    np.testing.assert_allclose(cate.predict({"age": [30, 70]})["effect"], 2, atol=0.4)


def test_poor_overlap_does_not_blow_it_up():
    rng = np.random.default_rng(7)
    table = people().assign(a=lambda t: 1 * (rng.random(N) < expit(4 * t["x"])))
    table["y"] = table["x"] + table["a"] + rng.normal(size=N)
    with pytest.warns(kdpe.OverlapWarning):
        cate = fit_of(table).cate()
    assert np.abs(cate._evidence.scores).max() > 10 and cate.predict()["effect"].std() < 0.25
    assert "Warning:" in repr(cate) and "do not show" in repr(cate)


@pytest.mark.filterwarnings("ignore::kdpe_jax.BiasWarning")
def test_clusters_stay_together_and_widen_the_errors():
    copies = pd.concat([study()[:150]] * 4).assign(family=np.tile(np.arange(150), 4))
    known = {"propensity": 0.5, "outcome_predictions": np.zeros((N, 2))}
    together = fit_of(copies, cluster="family", **known).cate()
    apart = fit_of(copies.drop(columns="family"), **known).cate()
    assert np.ptp(together._evidence.sample.folds.reshape(4, -1), axis=0).max() == 0
    assert together.calibration("age").se / apart.calibration("age").se == pytest.approx(
        2, rel=0.02
    )
    ratio = together.rate("age", weighting="qini").se / apart.rate("age", weighting="qini").se
    assert ratio == pytest.approx(2, rel=0.2)


def test_under_poor_overlap_a_plain_rule_has_the_fits_own_error():
    table = study().assign(a=lambda t: 1 * (np.random.default_rng(7).logistic(size=N) < 4 * t["x"]))
    fit = fit_of(table.assign(y=table["x"] + 3 * table["a"] + table["y"] / 2))
    with pytest.warns(kdpe.OverlapWarning):
        value = fit.policy().value
        own = fit.estimate(kdpe.ArmMean(1))
    assert value.value == pytest.approx(own.value) and value.se >= own.se * (1 - 1e-9)


def test_a_subgroup_and_rows_of_no_weight():
    older = fitted().subgroup("age > 50 and region != 'east'").cate()
    assert older.predict().index.equals(study().query("age > 50 and region != 'east'").index)
    with pytest.raises(ValueError, match="'region' is 'east' .* in no row of the study"):
        older.predict(study())
    table = study().assign(w=1 * (np.arange(N) >= 20))
    cate = fit_of(table, weights="w").cate()
    pd.testing.assert_frame_equal(cate.predict()[:20], cate.predict(table[:20]), atol=0.02)
    assert cate.rate(effect_of(table)).p_value < 0.001


def test_a_risk_stays_within_its_bounds():
    table = study().assign(y=lambda t: 1 * ((t["a"] == "pill") == (t["age"] > 50)))
    found = fit_of(table, binary=True).cate().predict(people(1))
    assert found["low"].min() == -1 and found["high"].max() == 1


def test_new_rows_may_come_in_any_form():
    new = people(1, 20)
    usual = conditional().predict(new)
    as_text = new.assign(age=new["age"].map(repr), region=" " + new["region"], more=1)
    for other in (pl.from_pandas(new), new.to_dict("list"), as_text[as_text.columns[::-1]]):
        pd.testing.assert_frame_equal(conditional().predict(other), usual)
    one = new[3:4].astype({"region": "category"})
    for form in (one, new.iloc[3], new.iloc[3].to_dict(), one.to_dict("records")):
        np.testing.assert_allclose(conditional().predict(form), usual[3:4], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="age"), "no column 'age'"),
        (lambda t: t.assign(region="south"), "'region' is 'south' in row 1 and 19 more"),
        (lambda t: t.assign(age="old"), "'age' holds numbers in the study"),
        (lambda t: t.assign(x=np.inf), "'x' is infinite"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_new_rows_that_cannot_be_read(change, message):
    with pytest.raises(ValueError, match=message):
        conditional().predict(change(people(1, 20)))


def test_new_rows_that_are_doubtful():
    row = people(1, 1)
    with pytest.warns(kdpe.OverlapWarning, match="'age' is far outside .* row 1"):
        far = conditional().predict(row.assign(age=600))
    pd.testing.assert_frame_equal(far, conditional().predict(row.assign(age=study()["age"].max())))
    with pytest.warns(kdpe.InputWarning, match="'age' is missing in row 1"):
        gap = conditional().predict(row.assign(age=np.nan))
    pd.testing.assert_frame_equal(
        gap, conditional().predict(row.assign(age=study()["age"].median()))
    )


def test_gaps_are_read_as_the_studys_and_an_odd_pair_is_noticed():
    table = study().assign(months=lambda t: 12 * t["age"] + 10 * t["x"] ** 2)
    table.loc[::7, "x"] = np.nan
    table.loc[::9, "region"] = None
    cate = fit_of(table).cate()
    np.testing.assert_array_equal(cate._encoding.read(table).values, cate._values)
    cate.predict(table)
    assert cate.along("region").index.tolist() == ["east", "north", "west", "missing"]
    with pytest.warns(kdpe.OverlapWarning, match="taken together"):
        cate.predict(table[:1].assign(age=25, months=900))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "y"}, "by must be among the covariates"),
        ({"by": []}, "by must be among the covariates"),
        ({"estimand": kdpe.ATT()}, "not a mean over everyone"),
        ({"estimand": lambda density: density.mean("pill")}, "not a mean over everyone"),
        ({"better": "up"}, "better must be"),
        ({"level": 95}, "level must lie"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().cate(**options)


def test_too_few_rows_and_a_constant_covariate():
    with pytest.raises(ValueError, match="at least 30 rows"):
        fit_of(study()[:25]).cate()
    with pytest.raises(ValueError, match="'region' is the same in every row"):
        fitted().subgroup("region == 'east'").cate("region")


def test_it_is_saved_with_no_pickle(tmp_path):
    cate = conditional()
    cate.save(tmp_path / "cate.kdpe")
    names = zipfile.ZipFile(tmp_path / "cate.kdpe").namelist()
    assert {name.partition(".")[2] for name in names} == {"json", "npy"}
    fitted().save(tmp_path / "fit.kdpe")
    again = kdpe.load(tmp_path / "fit.kdpe").cate()
    for other in (kdpe.load(tmp_path / "cate.kdpe"), pickle.loads(pickle.dumps(cate)), again):
        pd.testing.assert_frame_equal(other.predict(people(1)), cate.predict(people(1)))
        pd.testing.assert_frame_equal(other.predict(), cate.predict())
        assert repr(other) == repr(cate)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["cate", "tree", "threshold"])
def test_every_format_keeps_its_numbers(name, version):
    folder = DATA / f"prediction-v{version}"
    loaded = kdpe.load(folder / f"{name}.kdpe")
    found = pd.DataFrame(loaded.predict(people(1, 40)))
    pd.testing.assert_frame_equal(found, pd.read_csv(folder / f"{name}.csv"), atol=1e-5)
    assert repr(loaded).split() == (folder / f"{name}.txt").read_text().split()


def test_a_flow_that_did_not_converge_says_so():
    with pytest.warns(kdpe.ConvergenceWarning):
        fit = fit_of(study(), max_steps=1)
        cate = fit.cate()
        policy = fit.policy()
    for result in (cate, policy):
        assert not result.converged and "did not converge" in repr(result)
        with pytest.warns(kdpe.ConvergenceWarning):
            result.predict()
    assert not cate.groups()["converged"].any() and not policy.gains()["converged"].any()
    assert "did not converge" in cate.plot().get_suptitle()


@pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("v5/target", "no outcomes"),
        ("v4/causes", "delayed entry"),
        ("v5/linear", "cannot be chosen"),
    ],
)
def test_a_design_with_no_rule_says_why(saved, message):
    with pytest.raises(ValueError, match=message):
        kdpe.load(DATA / f"{saved}.kdpe").policy()
