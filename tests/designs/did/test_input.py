"""Tables as they come: each spelling gives the same numbers, and each fault its own message."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import kdpe_jax as kdpe
from tests.designs.did.studies import adjusted, fit_of, numbers, panel, quietly

TABLE = panel()
IS_NEVER = TABLE["first"] == 0
BY_TREATMENT = {"first_treated": None, "treatment": "on"}


@functools.cache
def plain():
    return numbers(fit_of(TABLE), "event")


def relabelled(label, never=None):
    labels = {year: label(year - 2000) for year in range(2001, 2005)}
    return TABLE.assign(
        year=TABLE["year"].map(labels), first=TABLE["first"].map({0: never} | labels)
    )


def seasons():
    order = ["winter", "spring", "summer", "autumn"]
    table = relabelled(lambda k: order[k - 1], "never")
    return table.assign(year=pd.Categorical(table["year"], order, ordered=True))


SPELLINGS = {
    "blank": lambda: TABLE.assign(first=TABLE["first"].mask(IS_NEVER)),
    "nullable": lambda: TABLE.assign(first=TABLE["first"].astype("Int64").mask(IS_NEVER)),
    "infinite": lambda: TABLE.assign(first=TABLE["first"].astype(float).mask(IS_NEVER, np.inf)),
    "far": lambda: TABLE.assign(first=TABLE["first"].mask(IS_NEVER, 9999)),
    "text": lambda: relabelled(lambda k: str(2000 + k), ""),
    "fractions": lambda: relabelled(lambda k: float(np.float32(2021 + k / 12)), 0),
    "quarters first": lambda: relabelled(lambda k: f"Q{k}2021", "never"),
    "around zero": lambda: relabelled(lambda k: k - 3),
    "months": lambda: relabelled(lambda k: pd.Timestamp(2021, k, 1), pd.NaT),
    "dates as text": lambda: relabelled(lambda k: f"2021-0{k}-15", "0"),
    "dates as numbers": lambda: relabelled(lambda k: 20210001 + 100 * k, 0),
    "pandas periods": lambda: relabelled(lambda k: pd.Period(f"2021-0{k}")),
    "quarters": lambda: relabelled(lambda k: f"2021Q{k}", "never"),
    "labels": seasons,
    "shuffled": lambda: TABLE.sample(frac=1, random_state=0).astype({"unit": str}),
    "polars": lambda: pl.from_pandas(TABLE),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_event_study(spelling):
    fit = fit_of(SPELLINGS[spelling]())
    assert fit.aggregate().index.tolist() == [-2, -1, 0, 1]
    assert_allclose(numbers(fit, "event"), plain())


@pytest.mark.parametrize("kind", [int, bool, str, "category"])
def test_a_treatment_column_stands_for_the_first_period(kind):
    assert_allclose(numbers(fit_of(TABLE.astype({"on": kind}), **BY_TREATMENT), "event"), plain())


def test_of_two_words_the_later_is_the_treatment():
    fit = fit_of(TABLE.assign(on=np.where(TABLE["on"], "treated", "untreated")), **BY_TREATMENT)
    assert_allclose(numbers(fit, "event"), plain())


@pytest.mark.parametrize(
    ("spelling", "label"), [("quarters", "2021Q3"), ("pandas periods", "2021-03")]
)
def test_quarters_and_months_keep_their_names(spelling, label):
    fit = fit_of(SPELLINGS[spelling]())
    for cohort in (label, pd.Period(label)):
        found = fit.estimate(kdpe.AdoptionEffect(cohort=cohort))
        assert found.value == pytest.approx(fit.aggregate("cohort")["value"][label])


def test_a_mask_of_shuffled_units_must_say_whose_it_is():
    table = TABLE.sample(frac=1, random_state=0)
    fit = fit_of(table)
    mask = table.groupby("unit", sort=False)["x"].first() > 0
    with pytest.raises(ValueError, match="does not say whom"):
        fit.subgroup(mask.to_numpy())
    assert_allclose(numbers(fit.subgroup(mask))[:, 0], numbers(fit_of(TABLE.query("x > 0")))[:, 0])


def test_cross_sections_take_adoption_from_their_clusters():
    sections = {"unit": None, "cluster": "unit"}
    assert_allclose(
        numbers(fit_of(TABLE, **sections, **BY_TREATMENT)), numbers(fit_of(TABLE, **sections))
    )


def test_dates_label_the_results_and_count_skipped_months():
    table = SPELLINGS["months"]().replace(pd.Timestamp(2021, 4, 1), pd.Timestamp(2021, 6, 1))
    fit = fit_of(table)
    assert fit.aggregate().index.tolist() == [-4, -3, -1, 0, 3]
    march = pd.Timestamp(2021, 3, 1)
    expected = fit.aggregate("cell").loc[(march, march), "value"]
    for date in (march, "2021-03-01", np.datetime64("2021-03-01")):
        found = fit.estimate(kdpe.AdoptionEffect(cohort=date, period=date))
        assert found.value == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, BY_TREATMENT])
def test_units_treated_from_the_start_are_left_out_by_name(options):
    always = TABLE.query("unit < 2").assign(first=1990, on=1, unit=lambda t: t["unit"] + 900)
    with pytest.warns(kdpe.InputWarning, match="of their rows: unit 900 of 'unit' and 1 more"):
        fit = fit_of(pd.concat([TABLE, always]), **options)
    assert "Units used: 240 of 242" in repr(fit)
    assert_allclose(numbers(fit, "event"), plain())


def test_an_unbalanced_cell_uses_the_units_seen_in_both_periods():
    table = TABLE.sample(frac=0.8, random_state=1)
    table.loc[table.index[:30], "y"] = np.nan
    wide = table.pivot(index=["first", "unit"], columns="year", values="y")
    changes = (wide[2004] - wide[2002]).groupby("first").mean()
    fit = quietly(table)
    assert "unbalanced" in repr(fit)
    assert fit.aggregate("cell").loc[(2003, 2004), "value"] == pytest.approx(
        changes[2003] - changes[0]
    )


def test_a_covariate_that_changes_is_taken_from_before_treatment():
    spoilt = TABLE.assign(x=TABLE["x"] + 5 * TABLE["on"])
    spoilt.loc[spoilt["year"] == 2001, "x"] = np.nan
    fit = adjusted(spoilt)
    assert "first value before treatment" in " ".join(fit.details().split())
    assert_allclose(numbers(fit), numbers(adjusted(TABLE)))


def changed(column, value, unit=7, year=2004):
    is_row = (TABLE["unit"] == unit) & (TABLE["year"] == year)
    return TABLE.assign(**{column: TABLE[column].mask(is_row, value)})


EARLY = int(TABLE.query("first == 2003")["unit"].iloc[0])
FAULTS = [
    (changed("on", 0, EARLY), BY_TREATMENT, f"switches off in unit {EARLY} of 'unit'"),
    (changed("on", 2), BY_TREATMENT, "holds 2 in row 32"),
    (changed("on", np.nan), BY_TREATMENT, "missing in row 32"),
    (TABLE.assign(on=1 * ~IS_NEVER), BY_TREATMENT, "only marks the treated group"),
    (TABLE.assign(first=1 * ~IS_NEVER), {}, "only marks the treated group"),
    (pd.concat([TABLE, TABLE[30:31]]), {}, "Period 2003 of 'year' is repeated in unit 7"),
    (changed("first", 2002), {}, "'first' changes within unit 7"),
    (changed("w", 9), {"cluster": "w"}, "'w' changes within unit 7"),
    (changed("w", -1), {"weights": "w"}, "negative or missing in row 32"),
    (changed("year", np.nan), {}, "'year' is missing in row 32"),
    (changed("unit", np.nan), {}, "'unit' is missing in row 32"),
    (TABLE[~IS_NEVER], {}, 'Cohorts 2003 and 2004 .* nobody to compare .*"not yet"'),
    (TABLE.query("first == 2003"), {"comparison": "not yet"}, "Cohort 2003 .* nobody to compare"),
    (TABLE[IS_NEVER], {}, "nobody is first treated"),
    (TABLE.query("year == 2003"), {}, "has one value"),
    (relabelled(lambda k: k - 3, 0), {}, "0 could mean never"),
    (relabelled(lambda k: "abcd"[k - 1]), {}, "order is not known"),
    (SPELLINGS["months"]().assign(first=TABLE["first"]), {}, "dates, and 'first' does not"),
    (TABLE.assign(unit=TABLE.index), {}, "Leave out unit="),
    (TABLE.set_index("unit"), {}, "reset_index"),
    (TABLE, {"anticipation": 9}, "Lower anticipation"),
    (TABLE, {"folds": TABLE["unit"] % 2}, "fold labels in a column"),
    (TABLE.assign(c=1 * IS_NEVER), {"covariates": ["c"]}, "'c' is a copy of the cohort"),
    (TABLE.assign(c=TABLE["first"]), {"cluster": "c"}, "one cluster of 'c' each"),
    (TABLE, {"treatment": "on"}, "Both first_treated and treatment"),
    (TABLE, {"first_treated": None}, "who was treated when"),
    (TABLE, BY_TREATMENT | {"unit": None}, "does not say when its group adopted"),
    (TABLE, {"comparison": "later"}, "comparison must be one of"),
    (TABLE, {"anticipation": -1}, "anticipation"),
    (TABLE, {"outcome_learner": LinearRegression()}, "nothing to learn from"),
]


@pytest.mark.parametrize(("table", "options", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_a_fault_is_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(table, **options)


MID_MONTH = SPELLINGS["months"]().assign(first=lambda t: t["first"] - pd.Timedelta(days=9))
DOUBTS = [
    (
        TABLE[~IS_NEVER],
        {"comparison": "not yet"},
        "2003 and 2004 has no effect for 2004: .* nobody",
    ),
    (TABLE.query("first != 2004 or year != 2003"), {}, "Cohort 2004 has no effect for 2004"),
    (TABLE.query(f"unit != {EARLY} or year != 2003"), BY_TREATMENT, f"not known: unit {EARLY}"),
    (changed("w", 9), {"weights": "w"}, "change within unit 7"),
    (relabelled(lambda k: 2 * k, 0), {"anticipation": 1}, "reaches back to no period"),
    (relabelled(lambda k: 202010 + k + 88 * (k > 2), 0), {}, "give dates instead"),
    (relabelled(lambda k: k - 1, 0), {}, "0 was taken as never"),
    (MID_MONTH, {}, "lies between two periods"),
]


@pytest.mark.parametrize(("table", "options", "message"), DOUBTS, ids=[d[2] for d in DOUBTS])
def test_a_doubt_is_raised_and_kept(table, options, message):
    with pytest.warns(kdpe.InputWarning, match=message) as raised:
        fit = fit_of(table, **options)
    assert str(raised[0].message) in fit.warnings
