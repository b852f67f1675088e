import json
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax.tables._originals import Originals
from kdpe_jax.tables._subgroups import chosen_rows
from tests.helpers import ate, quick_fit, study

ORDER = ["low", "medium", "high"]


def varied():
    rng = np.random.default_rng(3)
    table = study()
    gap = rng.random(250) < 0.1
    return table.assign(
        grade=pd.Categorical(rng.choice(ORDER, 250), ORDER, ordered=True),
        digits=rng.choice(["1", "2", "10"], 250),
        children=pd.Series(rng.integers(0, 3, 250), dtype="Int64").mask(gap),
        status=np.where(gap, None, rng.choice(["missing", "seen"], 250)),
        town=pd.Series(rng.choice(["Ayr", "Aix", "Bath"], 250), dtype="string").mask(gap),
        price=rng.choice([Decimal("0.1"), Decimal("0.2"), Decimal("0.3")], 250),
        smoker=rng.random(250) < 0.5,
        dose=rng.choice(np.float32([0.1, 0.2]), 250),
        band=pd.cut(table["x2"], [-9, 0, 9]),
        code=pd.Categorical(rng.choice([3, 5, 8], 250)),
        kind=pd.Categorical(["rare"] * 2 + list(rng.choice(["u", "v"], 248))),
        site=np.arange(250) // 2,
    ).set_axis(pd.Index(rng.permutation(250), name="person"))


TABLE = varied()


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    fit = quick_fit(TABLE, cluster="site", quiet=True)
    path = tmp_path_factory.mktemp("fit") / "f"
    fit.save(path)
    return fit, kdpe.load(path)


@pytest.mark.parametrize(
    "condition",
    [
        "grade >= 'medium'",
        "digits != '10'",
        "digits > '10'",
        "children != 1",
        "status != 'missing'",
        "status.isna() or x1 > 0",
        "town != 'Ayr'",
        "town.str.startswith('A')",
        "~status.fillna('x').str.startswith('s')",
        "price >= 0.2",
        "~smoker",
        "dose == 0.1",
        "code in [3, 8] and kind != 'u'",
        "site < 60",
        "index < 100",
        "person % 2 == 0",
    ],
)
def test_a_condition_picks_what_query_picks_before_and_after_saving(condition, fits):
    expected = TABLE.index.isin(TABLE.query(condition).index)
    assert 0 < expected.sum() < 250
    for fit in fits:
        np.testing.assert_array_equal(chosen_rows(fit._data, condition, None), expected)


@pytest.mark.filterwarnings("ignore::kdpe_jax.BiasWarning")
def test_a_condition_sees_the_callers_variables(fits):
    cut, lower = 0.3, TABLE["band"].cat.categories[0]  # noqa: F841
    for fit in fits:
        for condition in ("x1 > @cut", "band != @lower"):
            rows = fit.subgroup(condition).predictions().index
            pd.testing.assert_index_equal(rows, TABLE.query(condition).index)


DAYS = pd.date_range("2020", periods=3)


@pytest.mark.parametrize(
    "values",
    [
        pd.Index(["a", None, "b"]),
        DAYS.to_period("M"),
        DAYS.tz_localize("Europe/Paris"),
        DAYS.tz_localize(dateutil.tz.tzoffset(None, 3600)),
        pd.Index(DAYS.date),
    ],
)
def test_any_index_is_saved_in_its_own_type(values):
    arrays = {}
    described = Originals({}, values).describe(arrays)
    index = Originals.restore(json.loads(json.dumps(described)), arrays).index
    assert index.dtype == values.dtype or "offset" in str(values.dtype)
    assert index.isna().tolist() == values.isna().tolist() and all(
        index.dropna() == values.dropna()
    )


def test_a_column_named_index_hides_the_index_as_it_does_in_query():
    table = study().sort_values("x1").reset_index()
    data = quick_fit(table, covariates=["x1", "x2"])._data
    np.testing.assert_array_equal(chosen_rows(data, "index < 99", None), table["index"] < 99)


def test_codes_compare_as_numbers_only_where_query_has_no_answer(fits):
    for condition, expected in [
        ("digits > 1", TABLE["digits"] != "1"),
        ("code >= 5", TABLE["code"] != 3),
        ("band == '(0, 9]'", TABLE["x2"] > 0),
    ]:
        np.testing.assert_array_equal(chosen_rows(fits[1]._data, condition, None), expected)
    with pytest.raises(ValueError, match="Could not read the subgroup"):
        fits[0].subgroup("kind > 'u'")
    with pytest.warns(kdpe.InputWarning, match="holds every row"):
        fits[0].subgroup("digits != 1")


def test_groups_have_the_tables_labels_in_its_order(fits):
    for name, labels in [
        ("grade", ORDER),
        ("digits", ["1", "2", "10"]),
        ("status", ["missing", "seen", "(missing)"]),
    ]:
        assert list(fits[1].summary(kdpe.ATE(), by=name).index.get_level_values(0)) == labels
    with pytest.raises(ValueError, match="within values of the treatment"):
        fits[0].summary(by="a")


def test_a_group_that_cannot_be_estimated_says_why_and_spares_the_rest(fits):
    rows = fits[0].summary(kdpe.ATE(), by="kind").droplevel(1)
    assert np.isnan(rows.loc["rare", "value"]) and "at least 2" in rows.loc["rare", "warnings"]
    assert rows.loc["u", "value"] == ate(fits[0].subgroup((TABLE["kind"] == "u").to_numpy())).value

    table = study(binary=True).rename(columns={"x2": 7})
    table[7] = table[7] > 0
    table["y"] *= table[7] | table["a"]
    ratios = quick_fit(table, binary=True, quiet=True).summary(kdpe.RiskRatio(), by=7)
    assert ratios["value"].isna().tolist() == [True, False]
    assert "not defined" in ratios["warnings"].iloc[0]
