"""Surveys, imputation, several outcomes and labels, in each design and together."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax.reporting._page import Picture
from kdpe_jax.results._document import document
from tests.engine.studies import COMMON, N, coin

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
# The tests name each column by its key. Those are the codes that no reader should see.
LABELS = {
    "c_a": {"label": "Drug", "levels": {0: "Placebo", 1: "Active"}},
    "c_y": {"label": "Weight", "unit": "kg"},
    "c_event": {"label": "Death", "levels": {1: "Died", 2: "Moved"}},
    "c_x1": "Age",
    "c_x2": "Height",
    "c_x3": "Income",
    "c_z": "Offer",
    "c_m": "Diet",
    "c_d": "Dose",
    "c_time": "Months",
    "c_a2": "Second drug",
    "c_y2": "Waist",
    "c_w": "the sampling weight",
    "c_psu": "County",
}
COVARIATES = ["c_x1", "c_x2", "c_x3"]
SURVEY = {"weights": "c_w", "cluster": "c_psu", "strata": "c_stratum"}
OPTIONS = COMMON | {"covariates": COVARIATES}
LOGISTIC = dict.fromkeys(["outcome_learner", "censoring_learner"], LogisticRegression())


def people():
    rng = np.random.default_rng(0)
    x1, x2, x3, noise = rng.normal(size=(4, N))
    z = coin(rng, 0.3 * x3)
    a = 1 * (rng.random(N) < expit(3 * z - 1.5 + 0.3 * x3))
    d = x3 / 2 + rng.normal(size=N)
    m = a / 2 + rng.normal(size=N)
    stratum = np.arange(N) // 30
    y = a + m + d / 2 + x3 + noise + stratum / 5
    time = rng.exponential(3 * np.exp(-a / 2 - x3 / 2))
    columns = {"x1": x1, "x2": x2, "x3": x3, "z": z, "a": a, "d": d, "m": m, "y": y}
    columns |= {"y2": y + rng.normal(size=N), "a2": coin(rng, 2 * a - 1), "time": time.clip(max=5)}
    columns |= {"event": (time < 5) * (1 + (x1 > 0.5)), "stratum": stratum, "psu": np.arange(N) % 3}
    return pd.DataFrame(columns | {"w": 1 + rng.random(N)}).add_prefix("c_")


def did(table, outcome, **options):
    before = table.assign(period=1, c_y=table["c_x3"], c_y2=table["c_x3"])
    if isinstance(table["c_y"].dtype, pd.CategoricalDtype):
        before["c_y"] = table["c_y"].to_numpy()[::-1]
        before["c_y"] = before["c_y"].astype(table["c_y"].dtype)
    long = pd.concat([before, table.assign(period=2)]).reset_index(names="unit")
    roles = {"unit": "unit", "period": "period", "first_treated": "first"}
    return kdpe.fit_did(long.assign(first=2 * long["c_a"]), outcome=outcome, **roles, **options)


def parameter(table, outcome, covariates, **options):
    def effect(law):
        regression = law.regress(outcome, on=["c_a", *covariates])
        return law.mean(regression.at(c_a=1) - regression.at(c_a=0))

    return kdpe.fit_parameter(table, effect, **options)


def survival(table, outcome, **options):
    roles = {"treatment": "c_a", "time": "c_time", "event": "c_event", "at": 2}
    return kdpe.fit_survival(table, **roles, **options | LOGISTIC)


def target(table, **options):
    return kdpe.fit(table, treatment="c_a", target=table[table["c_x2"] > -1], **options)


DESIGNS = {
    "point": functools.partial(kdpe.fit, treatment="c_a", rank=16),
    "target": target,
    "survival": survival,
    "longitudinal": functools.partial(
        kdpe.fit_longitudinal,
        treatment=["c_a", "c_a2"],
        time_varying=[[], ["c_m"]],
        policies={"never": 0, "always": 1},
    ),
    "dose": functools.partial(
        kdpe.fit_dose, treatment="c_d", policies={"up": lambda t, c: t[c] + 0.5}, curve=False
    ),
    "mediation": functools.partial(kdpe.fit_mediation, treatment="c_a", mediators="c_m"),
    "instrument": functools.partial(
        kdpe.fit_instrument,
        instrument="c_z",
        treatment="c_a",
        instrument_learner=LogisticRegression(),
    ),
    "did": did,
    "linear": lambda table, treatment_learner, **options: kdpe.fit_linear(
        table, treatment="c_a", treatment_learner=options["outcome_learner"], **options
    ),
    "parameter": parameter,
}


def fit_of(design, table, **options):
    return DESIGNS[design](table, **{"outcome": "c_y"} | OPTIONS | options)


@functools.cache
def everything(design):
    table = people()
    table["c_x3"] = table["c_x3"].mask(table.index % 5 == 0)
    if design == "longitudinal":
        table["c_m"] = table["c_m"].mask(table.index % 7 == 0)
    return fit_of(design, table, **SURVEY, imputations=2, labels=LABELS)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_variance_is_that_of_the_strata(design):
    table = people()
    fit = fit_of(design, table, **SURVEY)
    rows = pd.concat([table, table[table["c_x2"] > -1]]) if design == "target" else table
    terms = fit.influence(variance="influence").to_numpy() / len(rows)
    totals = pd.Series(terms, rows.index).groupby([rows["c_stratum"], rows["c_psu"]]).sum()
    found = fit.summary(variance="influence").iloc[0]
    assert found["se"] ** 2 == pytest.approx(3 * totals.groupby(level=0).var().sum())
    assert (found["high"] - found["value"]) / found["se"] == pytest.approx(2.021075)


@pytest.mark.parametrize("design", DESIGNS)
def test_an_imputed_survey_is_pooled_and_saved(design, tmp_path):
    fit = everything(design)
    found = fit.summary().iloc[0]
    whole = fit_of(design, people(), **SURVEY).summary().iloc[0]
    assert fit.converged and 0 < found["missing_information"] < 1
    assert abs(found["value"] - whole["value"]) < 2 * found["se"]
    for repeat in fit._repeats:
        assert not repeat.data.gaps()
    fit.save(tmp_path / "fit.kdpe")
    assert repr(kdpe.load(tmp_path / "fit.kdpe")) == repr(fit)


def texts_of(fit):
    """All that its report says, in its figures too."""
    page = document(fit._for_readers(), 0.95, None, None, for_word=False)
    texts = [page.title]
    for block in page.blocks:
        is_drawn = isinstance(block, Picture)
        texts += (
            re.findall("<!-- (.*) -->", block.svg.decode()) if is_drawn else [repr(tuple(block))]
        )
    return " ".join(texts)


@pytest.mark.parametrize("design", DESIGNS)
def test_no_code_reaches_a_reader(design):
    fit = everything(design)
    shown = fit._for_readers()
    numbers = ["value", "se", "low", "high"]
    np.testing.assert_allclose(shown.summary()[numbers], fit.summary()[numbers])
    text = texts_of(fit) + fit.table("markdown").replace("\\", "")
    assert "Income" in text and "imputed 2 times" in text and "in 20 strata" in text
    assert not re.findall(r"\bc_\w+|\b[A-Z][a-z]+(?:Ratio|Mean|Effect|Difference)\b|\w\(\w+=", text)
    assert "values that we supplied" not in text


@pytest.mark.parametrize("design", ["target", "dose", "mediation", "instrument", "did", "linear"])
def test_several_outcomes(design):
    joint = fit_of(design, people(), outcome=["c_y", "c_y2"], **SURVEY, labels=LABELS)
    alone = fit_of(design, people(), **SURVEY).summary().iloc[0]
    found = joint.estimate()
    assert (found.value[0], found.se[0]) == pytest.approx((alone["value"], alone["se"]))
    twin = len(found.value) // 2
    assert found.covariance[0, twin] > 0.3 * found.se[0] * found.se[twin]
    assert "Waist" in repr(joint) and "c_y" not in repr(joint)


@pytest.mark.parametrize("design", ["longitudinal", "mediation", "instrument"])
def test_an_ordered_outcome(design):
    table = people()
    table["c_y"] = pd.qcut(table["c_y"], 3, labels=["low", "middle", "high"])
    fit = fit_of(design, table, labels=LABELS)
    found = fit.estimate(kdpe.WinOdds())
    assert 1 < found.ci[0] < found.value < 6
    assert "Win odds" in repr(fit) and "Weight (kg): high or above" in repr(fit)
