import gzip

import numpy as np
import pandas as pd
import pytest

from kdpe_jax.cli._read import Hints, read_table

CLEAN = pd.DataFrame(
    {"a": [0, 1, 1], "y": [1.5, np.nan, -1234.25], "ville": ["Genève", "None", "Lyon, Rhône"]}
)
COMMAS = 'a,y,ville\n0,1.5,Genève\n1,,None\n1,-1234.25,"Lyon, Rhône"\n'
SEMICOLONS = "a;y;ville\n0;1,5;Genève\n1;.;None\n1;-1.234,25;Lyon, Rhône\n"
TABS = "a\ty\tville\n0\t1.5\tGenève\n1\tNA\tNone\n1\t-1,234.25\tLyon, Rhône\n"

TEXTS = {
    "plain": COMMAS.encode(),
    "byte-order mark": COMMAS.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 unmarked": COMMAS.encode("utf-16-le"),
    "windows": SEMICOLONS.replace("\n", "\r\n").encode("cp1252"),
    "old mac": COMMAS.replace("\n", "\r").encode(),
    "title and blanks": (
        "Trial 7, export\n\n" + COMMAS.replace("\n1,,", "\n,,\n\n1,,") + "\n"
    ).encode(),
    "separator line": ("sep=;\n" + SEMICOLONS).encode(),
    "padded": COMMAS.replace("a,y,", " a , y ,").replace("1.5", " 1.5 ").encode(),
    "trailing separators": COMMAS.replace("\n", ",\n").encode(),
    "row names": "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(COMMAS.splitlines())
    ).encode(),
    "gzip": gzip.compress(COMMAS.encode()),
}


def read(path, **hints):
    return read_table(path, Hints(["a", "y"], **hints), [])


def assert_clean(table):
    assert table.columns.tolist() == CLEAN.columns.tolist()
    np.testing.assert_array_equal(table[["a", "y"]].to_numpy(float), CLEAN[["a", "y"]])
    assert table["ville"].tolist() == CLEAN["ville"].tolist()


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(TEXTS[name])
    assert_clean(read(tmp_path / "data.csv"))


def test_parquet_stata_and_excel(tmp_path):
    CLEAN.to_parquet(tmp_path / "data.parquet")
    CLEAN.to_stata(tmp_path / "data.dta", write_index=False, version=118)
    CLEAN.to_stata(tmp_path / "old.dta", write_index=False)
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["this study"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["data"]["A1"] = "Trial 7"
    for path in tmp_path.iterdir():
        assert_clean(read(path))


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        CLEAN.head(1).to_excel(book, sheet_name="pilot", index=False)
        CLEAN.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(ValueError, match="--sheet"):
        read(tmp_path / "data.xlsx")
    assert_clean(read(tmp_path / "data.xlsx", sheet="main"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a;y\n0;1.234\n1;2.500\n", "'1.234' in column 'y'.*--decimal"),
        (b"a;y;x\n0;1.5;2,5\n", "decimal points and 'x' decimal commas"),
        (b"a,y\n0,1\n1,2,5\n1,3\n", "line 3 has 3 cells"),
        (b"a,y\n0,1\n1\n1,3\n", "line 3 has 1 cells"),
        (b"a,y\n0,1\na,y\n1,3\n", "line 3 repeats the header"),
        (b"id,a,y\n1,0,1\n2,1,3\nTotal,1,4\n", "line 4 looks like a row of totals"),
        (b'a,y\n0,"1\n1,3\n', "quotation marks"),
        ("a,y,z\n0,1,é\n".encode() + "1,2,é\n".encode("cp1252"), "line 3.*--encoding"),
        (b"PAR1 cut short", "Cannot read"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_ambiguous_or_broken_files_name_the_cause(content, message, tmp_path):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "data")


def test_the_decimal_mark_can_be_given(tmp_path):
    (tmp_path / "data").write_text("a;y\n0;1.234\n1;2.500\n")
    assert read(tmp_path / "data", decimal=",")["y"].tolist() == [1234, 2500]
    assert read(tmp_path / "data", decimal=".")["y"].tolist() == [1.234, 2.5]
