"""The files of SAS, SPSS and R. R wrote these ones."""

import gzip

import numpy as np
import pandas as pd
import pytest

from kdpe_jax.cli import _limits, _r
from kdpe_jax.cli._hints import Hints
from kdpe_jax.cli._read import read_table
from kdpe_jax.cli._value_labels import labelled
from kdpe_jax.tables import days_of
from tests.helpers import DATA

FOLDER = DATA / "packages"
LABELLED = ["table.sav", "table.zsav", "haven.rds", "table.rds", "tables.RData"]


def read(name, notes=None, wanted=("a", "y"), **hints):
    return read_table(FOLDER / name, Hints(list(wanted), **hints), [] if notes is None else notes)


@pytest.mark.parametrize("name", ["table.xpt", "table.sas7bdat", *LABELLED])
def test_numbers_text_dates_and_labels_whatever_the_ending(name, tmp_path):
    (tmp_path / "data.csv").write_bytes((FOLDER / name).read_bytes())
    table = read(tmp_path / "data.csv")
    np.testing.assert_array_equal(table["y"], [1.5, np.nan, 0, -1234.25])
    assert table["town"].tolist() == ["Genève", "Lyon", "Lyon", "Genève"]
    np.testing.assert_array_equal(days_of([table["seen"]])[0], [18321, np.nan, -1, 18628])
    if name in LABELLED:
        assert table["a"].tolist() == ["drug", "placebo", "placebo", "drug"]
        assert list(table["a"].cat.categories) == ["placebo", "drug"]
    else:
        assert table["a"].tolist() == [2, 1, 1, 2]


@pytest.mark.parametrize("name", ["table.sav", "haven.rds"])
def test_codes_on_request_and_only_the_columns_that_are_needed(name):
    table = read(name, codes=["A"], needed=["a", "y"])
    assert table.columns.tolist() == ["a", "y"] and table["a"].tolist() == [2, 1, 1, 2]


def test_each_of_rs_types_keeps_its_missing_values():
    table = read("table.rds")
    expected = {
        "count": [1, 3, 4],
        "flag": [True, False, True],
        "word": ["x", "NA", "y"],
        "span": [pd.Timedelta(days=days) for days in (7, 14, 3.5)],
        "id": [2**53 + 1, 1, 2],
        "grade": ["11", "1", "12"],
    }
    assert {name: table[name].dropna().tolist() for name in expected} == expected
    assert table["grade"].cat.ordered and list(table["grade"].cat.categories) == ["11", "12", "1"]


def test_a_workspace_may_need_its_table_named():
    assert read("tables.RData", sheet="sites").columns.tolist() == ["site"]
    with pytest.raises(ValueError, match="could each be meant. Name one in --sheet"):
        read("tables.RData", wanted=["z"])


def test_a_flag_that_a_file_cannot_use_is_mentioned():
    read("table.sav", notes := [], decimal=",", sheet="one")
    assert [note.split()[0] for note in notes] == ["--decimal", "--sheet"]


def test_labels_on_a_few_values_of_a_number_are_not_taken_in_silence():
    age = pd.Series([*range(30), 99], name="age")
    with pytest.raises(ValueError, match="'age' is numeric, but for labels such as 'refused'"):
        labelled(age, {99: "refused"}, [])
    shared = labelled(age[:3], {0: "no", 1: "other", 2: "other"}, notes := [])
    assert list(shared.cat.categories) == [0, 1, 2] and "one label" in notes[0]


def test_an_r_file_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    for module in (_limits, _r):
        monkeypatch.setattr(module, "MOST_BYTES", 10**6)
    (tmp_path / "t.rds").write_bytes(gzip.compress(b"X\n" + bytes(3 * 10**6)))
    with pytest.raises(ValueError, match="3 MB in the file, and the limit is 1"):
        read(tmp_path / "t.rds")
