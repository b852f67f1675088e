"""One table gives one answer, whatever holds it.

The fit is a function of `Data` alone, so equal `Data` is an equal answer.
"""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kdpe_jax.cli._hints import Hints
from kdpe_jax.cli._read import read_table
from kdpe_jax.tables import read_outcomes
from kdpe_jax.tables._frames import Columns

ROLES = {"treatment": "a", "outcome": "y", "cluster": "site"}
ARMS = [("control", "treated"), ("25", "50"), ("1.1", "1.10", "2"), ("Zoë", "placebo", "Émile")]
SITES = [[f"1.{k}" for k in range(1, 13)], list("abcdefgh"), [str(2**60 + k) for k in range(9)]]


def read(table):
    return read_outcomes(Columns(table), ROLES, None).screened()


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n = 90
    gaps = rng.random((3, n)) < draw(st.sampled_from([0, 0.1]))
    events = draw(st.sampled_from([None, ("alive", "dead")]))
    return pd.DataFrame(
        {
            "x": np.where(gaps[0], np.nan, rng.normal(size=n).round(4)),
            "count": rng.integers(0, 9, n),
            "g": np.where(gaps[1], None, rng.choice(["süd", "missing", "nord"], n)),
            "a": rng.choice(draw(st.sampled_from(ARMS)), n),
            "y": np.where(gaps[2], None, rng.choice(events, n)) if events else rng.normal(size=n),
            "site": rng.choice(draw(st.sampled_from(SITES)), n),
        }
    ).round(6)


def as_lists(table):
    return {k: [None if pd.isna(v) else v for v in column] for k, column in table.items()}


def in_polars(table):
    return pl.DataFrame(as_lists(table))


def as_stored(table):
    """Dictionaries in the order of the rows, as polars and Arrow make them."""
    return in_polars(table).with_columns(pl.col(pl.String).cast(pl.Categorical))


def respelt(table):
    """Every other row has its accents as characters of their own, and a space."""

    def one(row, value):
        odd = row % 2 and isinstance(value, str)
        return unicodedata.normalize("NFD", value) + " " if odd else value

    return pd.DataFrame({k: [one(*cell) for cell in enumerate(c)] for k, c in table.items()})


def shuffled_labels(table):
    return table.set_axis(np.random.default_rng(0).permutation(len(table)))


CONTAINERS = {
    "lists": as_lists,
    "series": lambda t: dict(shuffled_labels(t).items()),
    "nullable": lambda t: t.convert_dtypes(),
    "polars": in_polars,
    "polars categorical": as_stored,
    "arrow dictionary": lambda t: as_stored(t).to_arrow(),
    "arrow with an index": lambda t: pa.Table.from_pandas(shuffled_labels(t)),
    "arrow in pandas": lambda t: as_stored(t).to_pandas(use_pyarrow_extension_array=True),
    "respelt": respelt,
}
FILES = {
    "csv": lambda t, path: t.to_csv(path, index=False),
    "respelt.csv": lambda t, path: respelt(t).to_csv(path, sep="\t", encoding="utf-16"),
    "parquet": lambda t, path: shuffled_labels(t).to_parquet(path),
    "polars.parquet": lambda t, path: as_stored(t).write_parquet(path),
    "xlsx": lambda t, path: t.to_excel(path, index=False),
    "dta": lambda t, path: t.rename(columns=str).to_stata(path, write_index=False, version=118),
}


def assert_same(data, expected, form):
    for name in ("treatment", "outcome", "clusters"):
        np.testing.assert_array_equal(
            getattr(data, name), getattr(expected, name), f"{form} {name}"
        )
    np.testing.assert_array_equal(data.covariates.matrix(), expected.covariates.matrix(), form)
    assert list(map(str, data.levels)) == list(map(str, expected.levels)), form
    assert data.events == expected.events, form


@settings(max_examples=20)
@given(table=tables())
def test_every_container_and_file_is_read_alike(table, tmp_path_factory):
    expected = read(table)
    folder = tmp_path_factory.mktemp("files")
    for form, make in CONTAINERS.items():
        assert_same(read(make(table)), expected, form)
    for form, write in FILES.items():
        write(table, path := folder / f"table.{form}")
        hints = Hints(list(ROLES.values()), labels=["a", "site"])
        assert_same(read(read_table(path, hints, [])), expected, form)


def plain(n=60):
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=n), "y": rng.normal(size=n), "site": np.arange(n) // 3}
    return pd.DataFrame(columns | {"a": np.resize(["drug", "placebo"], n)})


@pytest.mark.parametrize("ordered", [False, True])
def test_a_chosen_reference_and_numeric_categories_survive_arrow_and_parquet(ordered, tmp_path):
    table = plain().assign(code=pd.Categorical(np.arange(60) % 5))
    table["a"] = pd.Categorical(table["a"], ["placebo", "drug"], ordered)
    table.to_parquet(tmp_path / "t", row_group_size=7)
    forms = [pa.Table.from_pandas(table), pq.read_table(tmp_path / "t")]
    for form in (*forms, read_table(tmp_path / "t", Hints(["a", "y"]), [])):
        assert_same(read(form), read(table), type(form).__name__)
    assert (
        read(table).levels == ("placebo", "drug") and read(table).covariates.matrix().shape[1] == 6
    )


def test_an_enum_keeps_its_order(tmp_path):
    table = in_polars(plain()).cast({"a": pl.Enum(["placebo", "drug"])})
    table.write_parquet(tmp_path / "t")
    for form in (table, table.to_arrow(), read_table(tmp_path / "t", Hints(["a", "y"]), [])):
        assert read(form).levels == ("placebo", "drug")


def test_series_whose_labels_disagree_are_refused():
    table = plain()
    with pytest.raises(ValueError, match="'x' and 'y' each have a different index"):
        read(dict(table.items()) | {"y": table["y"].sort_values()})


def test_labels_that_may_be_one_are_never_kept_apart_or_merged_in_silence():
    table = plain()
    codes = read(
        table.assign(a=np.resize(["1.1", "1.10"], 60), x=np.resize(["2.5", "2.50", "3"], 60))
    )
    assert "'1.1' and '1.10', which were kept apart" in codes.warnings[0]
    assert "'2.5' and '2.50', which were read as one number" in codes.warnings[1]
    with pytest.raises(ValueError, match="Spell each level one way"):
        read(table.assign(a=np.resize(["drug", "dr\u200bug", "placebo"], 60)))
    digits = read(table.assign(a=np.resize(["5", "10"], 60)))
    assert digits.levels == ("10", "5") and "digits as text" in digits.warnings[0]
    mixed = [site if row % 2 else str(site) for row, site in enumerate(table["site"])]
    assert read(table.assign(site=mixed)).unit_count == 20
    assert read(table.assign(a=np.resize(np.float32([0.1, 0.3]), 60))).levels == (0.1, 0.3)
    assert (
        len(
            read(
                respelt(table.assign(a=np.resize(["é", "é", "o"], 60))).astype({"a": "category"})
            ).levels
        )
        == 2
    )
