import gzip
import re
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kdpe_jax.cli._hints import Hints
from kdpe_jax.cli._read import read_table
from tests.helpers import DATA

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


def workbook(path, cell, *changes):
    """A sheet whose B3 holds `cell`, with some replacements in the files inside."""
    book = openpyxl.Workbook()
    for row in (["a", "y", "spare"], [0, 1.5, "#REF!"], [1, cell, 2], [1, 2.5, "=1/0"]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            for old, new in changes:
                content = re.sub(old, new, content)
            archive.writestr(name, content)
    return path


def test_failed_and_uncalculated_formulas_are_not_missing_values(tmp_path):
    path = tmp_path / "t.xlsx"
    empty = rb"<v ?/>|<v></v>"
    for cell, changes, message in [
        ("#DIV/0!", [], "'y' has the error #DIV/0! on line 3"),
        ("=B2*2", [], "'y' has a formula with no stored value on line 3"),
        ("=B2*2", [(empty, b"<v>0</v>")], "'y' has a formula with no stored value"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(workbook(path, cell, *changes), needed=["a", "y"])
    assert read(workbook(path, "=B2*2", (empty, b"<v>3</v>")), needed=["a", "y"])["y"].sum() == 7
    blank = workbook(path, '=""', (b'r="B3"', b'r="B3" t="str"'), (b'fullCalcOnLoad="1"', b""))
    assert read(blank, needed=["a", "y"])["y"].isna().sum() == 1
    notes = []
    table = read_table(workbook(path, "#N/A"), Hints(["a", "y"], ["a", "y"]), notes)
    assert table["y"].isna().sum() == 1 and "#N/A in 1 cell" in notes[0]


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    CLEAN.set_index(["a", "y"]).to_excel(tmp_path / "t.xlsx")
    assert_clean(read(tmp_path / "t.xlsx"))


def test_an_old_workbook():
    """Its first sheet is CLEAN with the two 1s merged, and a column that holds an error."""
    assert_clean(read(DATA / "old.xls", needed=list(CLEAN)))
    with pytest.raises(ValueError, match="'spare' has the error #DIV/0! on line 2"):
        read(DATA / "old.xls")


def test_stata_labels_that_repeat(tmp_path):
    labels = {"asked": {1: "no answer", 2: "no answer"}, "a": {0: "placebo", 1: "drug"}}
    CLEAN.assign(asked=[1, 2, 3]).to_stata(
        tmp_path / "t.dta", write_index=False, value_labels=labels
    )
    assert list(read(tmp_path / "t.dta", needed=["A", "y"])["a"].cat.categories) == [
        "placebo",
        "drug",
    ]
    assert list(read(tmp_path / "t.dta")["asked"].cat.categories) == [1, 2, 3]


def test_a_stata_number_with_a_few_labels(tmp_path):
    table = pd.DataFrame({"a": np.arange(20) % 2, "y": np.arange(20)})
    table.to_stata(tmp_path / "unused.dta", value_labels={"y": {99: "refused"}})
    table.to_stata(tmp_path / "used.dta", value_labels={"y": {19: "19 or more"}})
    with pytest.raises(ValueError, match="'y' is numeric.*--codes"):
        read(tmp_path / "used.dta")
    for given in (read(tmp_path / "unused.dta"), read(tmp_path / "used.dta", codes=["y"])):
        assert given["y"].sum() == 190


def test_codes_have_no_say_in_the_decimal_mark(tmp_path):
    (path := tmp_path / "t").write_text("a;y;code;bmi\n0;443;2.1;25,1\n1;1.029;1.1;25,6\n")
    for needed in (None, ["a", "y", "code"]):
        assert read(path, needed=needed, labels=["code"])["y"].tolist() == [443, 1029]
    with pytest.raises(ValueError, match="--categorical"):
        read(path, needed=["a", "y", "code"])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_a_stata_file_is_refused_by_the_size_in_its_header(version, tmp_path):
    CLEAN.to_stata(path := tmp_path / "t.dta", write_index=False, version=version, byteorder="<")
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 6 if version == 114 else content.index(b"<N>") + 3, 10**9)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="1,000,000,000 rows, and the limit"):
        read(path)


def test_a_workbook_is_refused_by_its_unpacked_size_or_its_extent(tmp_path):
    with zipfile.ZipFile(
        path := tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as book:
        book.writestr("sheet.xml", bytes(210 * 10**6))
    with pytest.raises(ValueError, match="210 MB in the unpacked workbook, and the limit"):
        read(path)
    book = openpyxl.Workbook()
    for row in range(1, 400):
        book.active.cell(row, 16_000, 1)
    book.save(path)
    with pytest.raises(ValueError, match="cells or more in the sheet, and the limit"):
        read(path)
