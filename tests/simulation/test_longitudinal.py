import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax import baselines
from tests.designs.longitudinal.studies import EVENTS, GLM, hazards, high, true_risks, when_high
from tests.helpers import DATA

LEARNER = kdpe.learners.ScikitLearn(**GLM, folds=2)
TWO_STAGE = kdpe.dgps.TwoStage(overlap=True)


def test_the_two_stage_process_has_its_quadratures_means_and_no_overlap():
    for process in (TWO_STAGE, kdpe.dgps.TwoStage()):
        means = [process.truth(kdpe.ArmMean(name)) for name in ("always", "never")]
        np.testing.assert_allclose(means, [0.419991, 0.527537], atol=1e-4)
    with pytest.warns(kdpe.OverlapWarning, match="Poor overlap: policy"):
        kdpe.fit_longitudinal(process.table(300), **process.roles, **GLM)


def test_true_risks_under_a_rule_match_a_sum_over_paths():
    columns = {"W": lambda table, u: u < 0.5}
    for t in (1, 2, 3):
        now = [f"L{t}", f"A{t}"]
        columns |= {
            f"L{t}": lambda x, u, t=t: (
                u < high(x["W"], x.get(f"L{t - 1}", 0), x.get(f"A{t - 1}", 0))
            ),
            f"A{t}": lambda x, u: u < 0.5,
            f"C{t}": lambda x, u: u < 0.2,
            f"D{t}": lambda x, u, now=now: u < hazards(*x[now].to_numpy().T)[0],
            f"Y{t}": lambda x, u, now=now: u < hazards(*x[now].to_numpy().T)[1],
        }
    process = kdpe.dgps.LongitudinalDGP(columns=columns, policies={"high": when_high}, **EVENTS)
    found = [process.truth(kdpe.Risk("high", at=t)) for t in (1, 2, 3)]
    np.testing.assert_allclose(found, true_risks(int), atol=5e-4)
    table = process.table(200)
    assert table["L2"].isna().equals((table[["C1", "D1", "Y1"]] == 1).any(axis=1))


def test_a_study_is_the_fits_of_its_replicates_and_resumes(tmp_path):
    options = {"n": 400, "chunk": 2, "learner": LEARNER, "jobs": 1, "folder": tmp_path}
    kdpe.simulate(TWO_STAGE, replicates=2, **options)
    study = kdpe.simulate(TWO_STAGE, replicates=3, **options)
    rows = study.estimates.query("replicate == 2 and estimand == 'ATE'").set_index("method")
    assert "ATE is always against never" in str(study) and rows["converged"].all()
    table = TWO_STAGE.table(400, replicate=2)
    fitted = kdpe.fit_longitudinal(table, **TWO_STAGE.roles, **GLM).compare().loc[rows.index]
    assert rows["value"]["unadjusted"] == pytest.approx(fitted["value"]["unadjusted"])
    assert np.all(np.abs(rows["value"] - fitted["value"]) < 0.5 * fitted["se"])  # The folds differ.
    np.testing.assert_allclose(rows["se"].iloc[0], fitted["se"].iloc[0], rtol=0.2)


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (TWO_STAGE, {"estimands": [kdpe.ATT()]}, "not a function of the policies"),
        (
            TWO_STAGE,
            {"methods": [baselines.AutoDML()], "learner": LEARNER},
            "takes no longitudinal",
        ),
        (dataclasses.replace(TWO_STAGE, time_varying=[["L1"], []]), {}, "in the order of time"),
        (
            kdpe.dgps.DGP1(),
            {"learner": kdpe.learners.ScikitLearn(memory=1)},
            "has no treatments over time, so leave out memory",
        ),
    ],
)
def test_what_does_not_go_together_is_refused(process, options, message):
    with pytest.raises(ValueError, match=message):
        kdpe.simulate(process, n=300, replicates=2, jobs=1, **options)


def test_an_earlier_folder_is_extended_with_its_own_small_count_correction(tmp_path):
    folder = shutil.copytree(DATA / "v3-0b525ab" / "study", tmp_path / "old")
    expected = pd.read_csv(DATA / "v3-0b525ab" / "study.csv")
    options = {"n": 150, "replicates": 4, "chunk": 2, "learner": LEARNER, "jobs": 1}
    longer = kdpe.simulate(TWO_STAGE, folder=folder, **options).estimates
    is_stored = expected["replicate"] < 2
    pd.testing.assert_frame_equal(longer[is_stored], expected[is_stored], rtol=1e-12)
    pd.testing.assert_frame_equal(longer, expected, rtol=1e-6, atol=1e-6)
    today = kdpe.simulate(TWO_STAGE, **options).estimates
    assert (today["se"] - expected["se"])[~is_stored].abs().max() > 1e-5
