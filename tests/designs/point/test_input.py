from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

import kdpe_jax as kdpe
from tests.helpers import ate, quick_fit, study

TABLE = study(binary=True).assign(g=np.array(["p", "q", "r"])[np.arange(250) % 3])
ROW = np.arange(250) == 6


@pytest.fixture(scope="module")
def clean():
    return ate(quick_fit(TABLE, binary=True))


SAME = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "mapping": lambda t: {name: t[name].to_numpy() for name in t},
    "lists": lambda t: t.to_dict("list"),
    "repeated index": lambda t: t.set_axis(np.arange(250)[::-1] // 2),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow dtypes": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "decimal": lambda t: t.assign(x1=t["x1"].map(Decimal), a=t["a"].map(Decimal)),
    "boolean": lambda t: t.astype({"a": bool, "y": "boolean"}),
    "text": lambda t: t.assign(a=t["a"].map({0: "no", 1: " yes"}), y=t["y"].map({0: "A", 1: "B"})),
    "numbers as text": lambda t: t.assign(x1=t["x1"].map(repr), y=t["y"].astype(str)),
    "categorical": lambda t: t.assign(
        a=pd.Categorical.from_codes(t["a"], ["placebo", "drug", "unused"]),
        g=t["g"].astype("category"),
    ),
    "constant and duplicates": lambda t: t.assign(k=3, twin=5 - 2 * t["x1"], h=t["g"] + "s"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_a_table_gives_the_same_answer(form, clean):
    row = ate(quick_fit(SAME[form](TABLE), binary=True))
    assert (row.value, row.se) == pytest.approx((clean.value, clean.se), rel=1e-8)


def test_the_report_names_references_and_what_was_done():
    table = SAME["constant and duplicates"](SAME["text"](TABLE))
    table = table.assign(x2=table["x2"].mask(ROW), g=table["g"].mask(ROW))
    fit = quick_fit(table, binary=True)
    text = " ".join(str(fit).split())
    for phrase in (
        "against the reference no",
        "the risk of B (",
        "rows); A is the reference",
        "'k' is constant",
        "'twin' duplicates 'x1'",
        "imputed",
        "x2 (1), g (1)",
        "250 of 250",
    ):
        assert phrase in text
    assert fit.density.covariate("x2")[6] == table["x2"].median()
    np.testing.assert_array_equal(fit.density.covariate("x2 (missing)"), ROW)


def test_the_users_table_is_left_alone():
    table = TABLE.assign(x1=TABLE["x1"].mask(ROW))
    before = table.copy()
    quick_fit(table, binary=True)
    pd.testing.assert_frame_equal(table, before)


def test_rare_levels_and_events_with_the_default_learners():
    events = np.isin(np.arange(250), np.flatnonzero(TABLE["a"] == 1)[:3])
    table = TABLE.assign(y=events, g=TABLE["g"].mask(ROW, "rare"))
    with pytest.warns(UserWarning, match="(no|only 3) events"):
        fit = quick_fit(table, outcome_learner=None, treatment_learner=None)
    assert fit.converged and ate(fit).value == pytest.approx(3 / TABLE["a"].sum(), abs=0.02)
    assert "RiskRatio" not in fit.summary().index
    with pytest.raises(ValueError, match="0 in every row of level 0"):
        fit.estimate(kdpe.RiskRatio())


def test_a_two_valued_outcome_keeps_its_scale(clean):
    with pytest.warns(UserWarning, match="values 1 and 11"):
        fit = quick_fit(TABLE.assign(y=1 + 10 * TABLE["y"]), binary=True)
    assert (ate(fit).value, ate(fit).se) == pytest.approx((10 * clean.value, 10 * clean.se))


def spoil(column, value):
    return {column: TABLE[column].astype(object).mask(ROW, value)}


HALF = np.full((250, 2), 0.5)
THREE = np.arange(250) // 84
REFUSED = [
    ({}, {"outcome": "yy"}, "no column 'yy'.*Did you mean 'y'"),
    ({}, {"covariates": ["x1", "a"]}, "'a' is given both as treatment and as a covariate"),
    ({"a": 1}, {}, "'a' has a single level"),
    ({"y": 0}, {}, "'y' takes only one value"),
    (spoil("a", None), {}, "'a' is missing in row 7"),
    (spoil("a", 2), {}, "Level 2 of the treatment 'a'"),
    (spoil("a", "NA"), {}, "'a' looks numeric.*'NA'"),
    (spoil("x1", np.inf), {}, "'x1' is infinite.*row 7"),
    (spoil("y", -np.inf), {}, "'y' is infinite"),
    (spoil("x1", "refused"), {}, r"'x1' looks numeric.*'refused' \(row 7\)"),
    (spoil("y", "lost"), {}, "'y' looks numeric.*'lost'"),
    ({"x1": TABLE["x1"].map("{:.2f}".format).str.replace(".", ",")}, {}, "'x1' looks numeric"),
    ({"a": TABLE["x2"]}, {}, "'a'.*looks continuous"),
    ({"a": np.where(ROW, "Yes", np.where(TABLE["a"], "yes", "no"))}, {}, "both 'Yes' and 'yes'"),
    ({"y": TABLE["g"]}, {}, "'y' has 3 labels"),
    ({"who": [f"P{i}" for i in range(250)]}, {}, "'who'.*identifier"),
    ({"day": pd.date_range("2020", periods=250)}, {}, "'day' holds dates"),
    ({"day": "2020-01-31"}, {}, "'day' holds dates"),
    ({"leak": 1 - TABLE["a"]}, {}, "'leak' is a copy of the treatment"),
    ({"a": THREE, "leak": np.array([0, 5, 50])[THREE]}, {}, "'leak' is a copy of the treatment"),
    ({"a": THREE, "leak": THREE > 0}, {}, "'leak=True' is a copy of the treatment"),
    ({"leak": TABLE["a"].map({0: "b", 1: "a"}).mask(ROW)}, {}, "'leak=a' is a copy of the"),
    ({"leak": TABLE["g"] + TABLE["a"].astype(str)}, {}, "'leak' has levels that each hold only"),
    ({"w": np.where(ROW, -1, 1)}, {"weights": "w"}, "'w' are negative.*row 7"),
    ({"s": np.where(ROW, None, "k")}, {"cluster": "s"}, "'s' is missing in row 7"),
    ({"s": TABLE["a"]}, {"cluster": "s"}, "1 cluster of 's'"),
    ({}, {"propensity": np.where(ROW, 1, 0.5)}, "propensity is 0, 1.*row 7"),
    ({}, {"propensity": 0.6 * HALF}, "does not sum to 1"),
    ({}, {"propensity": pd.Series(0.5, range(250, 0, -1))}, "different index"),
    ({}, {"outcome_predictions": HALF[:, 0]}, r"shape \(250,\) but needs \(250, 2\)"),
    ({}, {"outcome_predictions": HALF - 1}, "not log odds"),
    ({}, {"outcome_predictions": 2 * HALF}, "class labels"),
    ({}, {"outcome_predictions": np.nan * HALF}, "missing or infinite"),
    ({}, {"outcome_predictions": HALF, "outcome_learner": SVC()}, "Pass one"),
    ({}, {"treatment_learner": SVC()}, "treatment_learner SVC gives no probabilities"),
    ({"y": TABLE["x2"] ** 3}, {"outcome_learner": LogisticRegression()}, "Pass a regressor"),
    ({}, {"bandwidth": [1, 2]}, "each of the 3 covariates"),
    ({}, {"bandwidth": "auto"}, 'bandwidth must be "tune"'),
    ({}, {"folds": 0}, "folds must be a whole number"),
    ({}, {"stop": "SC1"}, "stop must be"),
]


@pytest.mark.parametrize(("columns", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_bad_input_is_refused_by_name(columns, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(TABLE.assign(**columns), binary=True, **options)


def test_doubtful_input_is_warned_of():
    with pytest.warns(UserWarning, match="'seqn' looks like an identifier"):
        quick_fit(
            TABLE.assign(seqn=np.arange(250)), binary=True, propensity=0.5, outcome_predictions=HALF
        )
    with pytest.warns(UserWarning, match="mean chance of 10%, yet"):
        quick_fit(TABLE, binary=True, propensity=0.9)
    with pytest.warns(UserWarning, match="better in reverse"):
        quick_fit(TABLE, binary=True, propensity=1 / (1 + np.exp(0.7 * TABLE["x1"])))


@pytest.mark.parametrize("column", ["x1", "y"])
def test_a_stray_value_is_named_and_cannot_carry_a_prediction_away(column):
    table = study()
    with pytest.warns(kdpe.KDPEWarning) as caught:
        fit = quick_fit(table.assign(**{column: table[column].mask(ROW, 9999)}))
    assert f"'{column}' is 9999 in row 7" in str(caught[0].message)
    if column == "x1":
        assert "predicted far outside the range of 'y'" in str(caught[1].message)
        assert abs(ate(fit).value - 1) < 1.5


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [(10_000_001, 1, "rows"), (100, 2_001, "covariate columns"), (1_000_000, 300, "cells")],
)
def test_tables_past_the_limits_are_refused_before_they_are_copied(rows, columns, message):
    table = dict.fromkeys([*range(columns), "a", "y"], np.arange(rows) % 2)
    with pytest.raises(ValueError, match=f"{message}.*the limit is"):
        quick_fit(table)
