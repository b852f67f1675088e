"""What the files that we write must not hold, and what those that we read must not cost."""

import io
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor

import kdpe_jax as kdpe
from kdpe_jax._support import as_cell
from kdpe_jax.reporting._discretion import hidden_rows, is_small
from tests.designs.longitudinal import studies as policies
from tests.helpers import quick_fit, study
from tests.results.test_report import Reading

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")


@settings(max_examples=200)
@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 3, 5, 40])] * 2), min_size=1, max_size=6))
def test_subtraction_from_the_totals_gives_back_no_small_count(rows):
    counts = np.array([*rows, (50, 50)])
    hidden = hidden_rows(counts)
    assert not is_small(counts[~hidden]).any()
    assert (
        hidden.sum() != 1 and not is_small(counts.sum(axis=0) - counts[~hidden].sum(axis=0)).any()
    )
    assert hidden.any() == is_small(counts).any()


def test_a_small_count_is_in_no_part_of_the_report(tmp_path):
    table = study().assign(job=np.resize(["clerk", "nurse", "cook"], 250))
    table.loc[[*table.index[table["a"] == 0][:14], *table.index[table["a"] == 1][:2]], "x2"] = None
    table.loc[:1, "job"] = "mayor"
    text = Reading(quick_fit(table), tmp_path / "r.html").text
    assert "missing 16 (6.4%) not shown not shown" in text and "indicator: x2." in text
    assert "x2 (missing)" not in text and "mayor" not in text
    assert all(f" {job} " in text for job in ("clerk", "nurse", "cook")) and text.count("job=") == 2


def test_a_stray_value_names_its_person_to_the_analyst_and_not_to_the_reader(tmp_path):
    long = policies.lengthened(policies.cohort())
    long["W"] += long["id"] / 1000 + 98_765 * (long["id"] == 117)
    long["id"] = "NHS-" + long["id"].astype(str)
    fit = policies.quick_fit(long, policies.LONG, at=3)
    text = Reading(fit, tmp_path / "r.html").text
    assert "NHS-117" in fit.warnings[0] and "'W' has a few values far from its others" in text
    assert "NHS-" not in text and "98765" not in text
    assert "L_1, n (%)" in text, "The first visit's covariates are in the baseline table."


def test_nor_does_a_wild_prediction_give_a_rows_value(tmp_path):
    fit = quick_fit(study(), outcome_learner=DummyRegressor(strategy="constant", constant=1e3))
    text = Reading(fit, tmp_path / "r.html").text
    assert "In the worst of them" in fit.warnings[0] and "held back there. Check 'x" in text


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("\t=1", "\\t=1"),
        ("b\x1b[31m", "b\\x1b[31m"),
        ("-1.5", "-1.5"),
        ("+", "+"),
        (-1.5, -1.5),
    ],
)
def test_a_cell_is_no_formula_and_has_no_escape_code(value, cell):
    assert as_cell(value) == cell


def test_a_name_that_promises_another_format_warns(tmp_path):
    fit = quick_fit(study())
    with pytest.warns(kdpe.InputWarning, match="table2.PDF' holds a web page"):
        fit.report(tmp_path / "table2.PDF")
    with pytest.warns(kdpe.InputWarning, match="only kdpe.load reads"):
        fit.save(tmp_path / "fit.rds")


def test_a_subgroup_that_leaves_out_one_person_warns_the_analyst(tmp_path):
    subgroup = quick_fit(study()).subgroup(np.arange(250) > 0)
    with pytest.warns(kdpe.InputWarning, match="could point to someone"):
        subgroup.report(tmp_path / "r.html")


def test_a_saved_fit_is_measured_before_it_is_unpacked(tmp_path):
    fit = quick_fit(study())
    fit.save(tmp_path / "fit")

    def zipped(**members):
        with (
            zipfile.ZipFile(tmp_path / "fit") as old,
            zipfile.ZipFile(tmp_path / "new", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
        ):
            for name in old.namelist():
                new.writestr(name, members.get(name.partition(".")[0], old.read(name)))
        return tmp_path / "new"

    assert kdpe.load(zipped()).estimate(kdpe.ATE()).value == fit.estimate(kdpe.ATE()).value
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        long = archive.read("header.json").replace(b'"max_steps": 256', b'"max_steps": 999999999')
    for members, message in [
        ({"weights": bytes(60_000_000)}, "would unpack to 60 MB"),
        ({"weights": claim.getvalue()}, "shorter than it says"),
        ({"header": long}, "cells in a flow's trace"),
    ]:
        with pytest.raises(ValueError, match=message):
            kdpe.load(zipped(**members))
