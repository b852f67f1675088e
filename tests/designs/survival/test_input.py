import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from tests.designs.survival.studies import ROLES, people, quick_fit, read
from tests.helpers import quick_fit as quick_point_fit
from tests.helpers import study

TABLE = people()
TIME = TABLE["time"]
EVENT = TABLE["event"]
FIRST = TABLE.index == 0


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"time": TIME.mask(FIRST, -1)}, {}, "'time' is negative in row 1"),
        ({"time": TIME.mask(FIRST)}, {}, "missing in row 1.*last seen"),
        ({"time": TIME.mask(FIRST, np.inf)}, {}, "'time' is infinite"),
        ({"time": pd.Timestamp("2020") + pd.to_timedelta(TIME, "D")}, {}, "holds dates.*start="),
        ({"time": "2020-01-31"}, {}, "holds dates.*start="),
        ({"time": "long"}, {}, "'time' must be numbers"),
        ({"event": EVENT + 1}, {}, "as in R, pass censored=1"),
        ({"event": EVENT.map({0: "alive", 1: "dead"})}, {}, "censored='alive'"),
        ({}, {"censored": 2}, "censored=2 is not a value"),
        ({"event": EVENT.mask(FIRST)}, {}, "'event' is missing in row 1"),
        ({"event": 0}, {}, "censored, in every row"),
        ({}, {"time": "event", "event": "time"}, "not the column of times"),
        ({"years": TIME / 12}, {}, "'years' is a copy of the time"),
        ({"dead": EVENT}, {}, "'dead' is a copy of the event"),
        ({"entry": TIME}, {"entry": "entry"}, "is not before the time"),
        ({"entry": np.where(TIME > 0.005, 0.005, TIME / 2)}, {"entry": "entry"}, "Start at a time"),
        ({"entry": pd.to_timedelta(TIME / 2, "h")}, {"entry": "entry"}, "same units"),
        ({}, {"at": 6}, "past the follow-up of level 0, which ends at 5"),
        ({}, {"at": pd.Timedelta(days=1)}, "whose unit is not known"),
        ({}, {"intervals": 0}, "intervals must be"),
        ({}, {"outcome_predictions": np.ones((500, 2))}, "maps each level to a table"),
        ({}, {"censoring_predictions": {0: TABLE[["x"]], 2: TABLE[["x"]]}}, "the levels are"),
    ],
)
def test_bad_input_is_named_with_its_remedy(columns, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(TABLE.assign(**columns), **options)


@pytest.mark.parametrize(
    ("event", "censored", "causes"),
    [
        (EVENT == 1, None, (True,)),
        (EVENT.map({0: "Censored", 1: "death"}), None, ("death",)),
        (EVENT.map({0: "alive", 1: "dead"}).astype("category"), "alive", ("dead",)),
        (EVENT + 1, 1, (2,)),
        (1 - EVENT, 1, (0,)),
        (EVENT.where(EVENT > 0, 8 + TABLE["a"]), [8, 9], (1,)),
    ],
)
def test_codings_of_the_event(event, censored, causes):
    data = read(TABLE.assign(event=event), censored=censored)
    assert data.causes == causes and np.array_equal(data.event, EVENT)


def test_doubtful_codings_are_announced_and_lengths_are_days():
    table = TABLE.assign(time=pd.to_timedelta(24 * TIME, "h")).rename(columns={"event": "CNSR"})
    data = read(table, event="CNSR")
    np.testing.assert_allclose(data.time, TIME)
    assert "in days" in data.notes[0] and "suggests the reverse" in data.warnings[0]
    data = read(TABLE.assign(event=EVENT + 1), censored=0)
    assert data.causes == (1, 2) and data.event.all()


def test_an_arm_with_no_events_has_no_risk_but_an_interval():
    with pytest.warns(kdpe.IntervalWarning, match="Level 1 of 'a' has no events"):
        fit = quick_fit(TABLE.assign(event=EVENT * (1 - TABLE["a"])))
    risk = fit.summary(kdpe.Risk(1, at=1)).iloc[0]
    assert risk.value == 0 and 1 < risk.high * TABLE["a"].sum() / 3.7 < 2
    assert fit.converged and "no events" in risk.warnings and "RiskRatio" not in str(fit)
    with pytest.raises(ValueError, match="Use the difference"):
        fit.estimate(kdpe.RiskRatio(at=1))
    with pytest.raises(ValueError, match="level 1 is still 100%"):
        fit.estimate(kdpe.MedianDifference())


def test_times_past_follow_up_are_refused_unless_everyone_has_had_the_event():
    table = TABLE.assign(event=EVENT.where(TABLE["a"] == 0, 1))
    fit = quick_fit(table, quiet=True)
    assert fit.summary(kdpe.Survival(1, at=9))["value"].item() == pytest.approx(0, abs=1e-9)
    means = fit.summary([kdpe.RMST(1, at=10), kdpe.RMST(1, at=1e4)])[["value", "se"]]
    np.testing.assert_allclose(means.iloc[0], means.iloc[1], rtol=1e-3)
    for ask in (
        lambda: fit.estimate(kdpe.RMSTDifference(at=9)),
        lambda: fit.estimate(lambda curves: curves.risk(0, 9)),
        lambda: fit.curves([1, 9]),
        lambda: fit.compare(kdpe.Risk(0, at=9)),
    ):
        with pytest.raises(ValueError, match="past the follow-up of level 0.* at 5"):
            ask()


def test_a_single_time_is_a_binary_outcome():
    with pytest.warns(kdpe.InputWarning, match="censoring_learner was not used"):
        fit = quick_fit(TABLE.assign(time=0), covariates=[])
    default = kdpe.fit_survival(TABLE.assign(time=0), **ROLES)
    assert default.converged and "time-varying" in default.learners().loc["hazard"].index
    means = EVENT.groupby(TABLE["a"]).mean()
    assert fit.estimate(kdpe.RiskDifference(at=0)).value == pytest.approx(means[1] - means[0])
    assert "RiskDifference(at=0)" in str(fit)


def test_each_design_refuses_the_others_estimands():
    fit = quick_fit(TABLE)
    point = quick_point_fit(study())
    for estimand in (kdpe.ATE(), kdpe.RiskRatio(), kdpe.ArmMean(1)):
        with pytest.raises(ValueError, match="names no time"):
            fit.estimate(estimand)
    for estimand in (kdpe.RiskRatio(at=1), kdpe.RMSTDifference(at=1), kdpe.MedianSurvival(0)):
        with pytest.raises(ValueError, match="needs times to an event"):
            point.estimate(estimand)
    with pytest.raises(ValueError, match="no cause 2"):
        fit.estimate(kdpe.RiskDifference(at=1, cause=2))
    for at in (-1, [1, 2], "3", np.nan):
        with pytest.raises(ValueError, match="at must be"):
            kdpe.RiskDifference(at=at)


def test_follow_up_ends_where_nobody_is_at_risk():
    late = TABLE.assign(entry=np.where(TABLE.index % 2, 6, 0)).eval("time = time + entry")
    assert read(late, entry="entry").follow_up().tolist() == [5, 5]
    with pytest.raises(ValueError, match="at=8 is past the follow-up.*enter later"):
        quick_fit(late, entry="entry", at=8)


def test_numpys_labels_are_pythons():
    given = kdpe.RiskDifference(at=np.int64(2), cause=np.int64(1), treated=np.float32(0.1))
    assert given == kdpe.RiskDifference(at=2, cause=1, treated=0.1)
