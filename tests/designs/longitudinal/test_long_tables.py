"""Long tables as they come: rows that stop, late entry, irregular visits, one treatment."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax.designs.longitudinal._learners import Learners
from tests.designs.longitudinal.studies import (
    EVENTS,
    LONG,
    STATIC,
    cohort,
    lengthened,
    quick_fit,
)
from tests.designs.longitudinal.test_input import assert_same, read

WIDE = cohort()
TABLE = lengthened(WIDE).sort_values(["id", "t"], ignore_index=True)
PLAIN = {"policies": STATIC}


def test_people_whose_rows_stop_count_as_having_had_no_event_in_their_last():
    """With no covariates the risk is Kaplan-Meier's, in which they are at risk to the end of it."""
    rng = np.random.default_rng(0)
    events = rng.geometric(0.25, 600)
    last = np.minimum(events, rng.geometric(0.3, 600)).clip(max=3)
    arm = rng.integers(2, size=600)
    rows = [(k, t, arm[k], t == events[k]) for k in range(600) for t in range(1, last[k] + 1)]
    table = pd.DataFrame(rows, columns=["id", "t", "A", "Y"])
    expected = 1 - (1 - table.query("A == 1").groupby("t")["Y"].mean()).cumprod()
    table["A"] = table["A"].where(table["t"] == 1)
    fit = quick_fit(table, {"treatment": "A", "event": "Y", "person": "id", "period": "t"})
    curve = fit.curves().query("policy == 'always'")
    assert curve["period"].tolist() == [1, 2, 3] and "stop early" in str(fit)
    np.testing.assert_allclose(curve["risk"], expected, atol=0.002)
    assert fit.overlap().loc["always"].index.tolist() == [1, 1.5, 2, 2.5, 3]


def test_a_last_row_with_a_blank_event_or_no_event_at_all_is_censored_within_its_period():
    blank = TABLE.assign(Y=TABLE["Y"].mask(TABLE["C"] == 1))
    assert_same(read(blank, LONG, censored=None), read(WIDE))
    ended = TABLE.assign(score=np.arange(len(TABLE)), C=TABLE[["C", "D", "Y"]].max(axis=1))
    ended = ended.assign(C=ended["C"] * (ended["t"] < 3), seen=lambda t: 1 - t["C"])
    roles = LONG | {"event": None, "competing": None, "outcome": "score"}
    assert_same(read(ended, roles, censored=None), read(ended, roles))
    unflagged = ended.assign(seen=ended["seen"].mask(ended["id"] % 2 == 0, 1))
    assert_same(read(unflagged, roles, censored=None, observed="seen"), read(ended, roles))


def test_memory_does_not_count_the_steps_in_which_people_are_lost():
    data = read(TABLE.query("C == 0 or t == 1"), LONG, memory=1, **PLAIN)
    assert data.labels == (1, 1.5, 2, 2.5, 3) and data.horizons == (0, 2, 4)
    for t in (2, 3):
        assert data.history(t, np.arange(600)).sources[:4] == ["W", "L_1", "A_1", "L_2"]
    assert data.history(4, np.arange(600)).sources == ["W", "L_2", "A_2", "L_3"]


def test_people_who_enter_later_count_their_own_periods():
    late = TABLE.assign(t=2000 + TABLE["t"] + TABLE["id"] % 3)
    data = read(late, LONG)
    assert_same(data, read(WIDE))
    assert "400 people have no row for the first period" in data.warnings[0]
    assert not read(late, LONG, period_length=1).warnings
    with pytest.raises(ValueError, match="periods differ in length"):
        read(late.assign(t=2 ** (late["t"] - 2000)), LONG)


def test_irregular_visits_fall_in_the_nearest_period():
    rng = np.random.default_rng(0)
    days = 182 * TABLE["t"] + rng.integers(-40, 40, len(TABLE)) + 7 * TABLE["id"]
    dates = (pd.Timestamp("2001") + pd.to_timedelta(days, "D")).dt.strftime("%d/%m/%Y")
    assert_same(read(TABLE.assign(t=dates), LONG, period_length="6 months"), read(WIDE))
    assert_same(read(TABLE.assign(t=days), LONG, period_length=182), read(WIDE))
    assert read(TABLE.assign(t=days), LONG, period_length=182, max_periods=2).labels == (1, 2)
    digits = pd.to_datetime(dates, dayfirst=True).dt.strftime("%Y%m%d").astype(int)
    assert_same(read(TABLE.assign(t=digits), LONG, period_length="6 months"), read(WIDE))
    with pytest.raises(ValueError, match="period_length needs a unit"):
        read(TABLE.assign(t=digits), LONG, period_length=6)
    with pytest.raises(ValueError, match="'t' does not hold dates"):
        read(TABLE.assign(t=days), LONG, period_length="6 months")
    with pytest.raises(ValueError, match="max_periods is for a long table"):
        read(WIDE, max_periods=2)


def test_a_missed_visit_carries_the_last_forward_and_an_extra_one_can_give_the_event():
    stays = int(np.argmax((WIDE["Y3"] == 0) & (WIDE["L1"] != WIDE["L2"])))
    dies = int(np.argmax(WIDE["Y2"] == 1))
    missed = (TABLE["id"] == 100 + stays) & (TABLE["t"] == 2)
    fatal = (TABLE["id"] == 100 + dies) & (TABLE["t"] == 2)
    extra = TABLE[fatal].assign(t=2.2, L=7)
    table = pd.concat([TABLE.assign(Y=TABLE["Y"].mask(fatal, 0))[~missed], extra])
    data = read(table, LONG, period_length=1)
    assert data.outcome[dies] == 1 and data.last[dies] == 1 and data.last[stays] == 2
    later = data.later.decoded("L_2")
    assert later[stays] == WIDE["L1"][stays] and later[dies] == WIDE["L2"][dies]
    assert np.flatnonzero(data.later.decoded("visit in period 2")[data.at_risk(1)] == 0).size == 1
    assert not read(table, LONG, period_length=1, max_periods=2).lost[stays]
    assert "periods have extra visits" in read(TABLE, LONG, period_length=3, **PLAIN).warnings[0]


@pytest.mark.parametrize("treatments", ["A1", ["A1"] * 3, ["A1", None, None]])
def test_one_treatment_at_the_start(treatments):
    policies = STATIC | {"same": [1, 1, None]}
    data = read(WIDE, treatments=treatments, policies=policies)
    once = TABLE.assign(A=TABLE["A"].where(TABLE["t"] == 1))
    assert_same(data, read(once, LONG, policies=policies))
    np.testing.assert_array_equal(data.followers(1)[2], (WIDE["A1"] == 1) & WIDE["L3"].notna())
    with pytest.raises(ValueError, match="period 2, which has none"):
        read(WIDE, treatments=treatments, policies={"late": [0, 1, 1]})


def test_periods_keep_their_own_order_and_ignore_round_off():
    months = pd.Categorical(TABLE["t"].map({1: 11, 2: 12, 3: 1}), [11, 12, 1], ordered=True)
    data = read(TABLE.assign(t=months), LONG)
    assert_same(data, read(WIDE))
    assert "Periods 1 to 3 are t from 11 to 1." in data.notes
    tenths = (TABLE["t"] * 0.1).where(TABLE["id"] % 2 == 0, TABLE["t"] / 10)
    assert read(TABLE.assign(t=tenths), LONG, at=0.3).labels == (0.1, 0.2, 0.3)


def test_a_list_of_columns_that_was_sorted_as_text_warns():
    table = WIDE.rename(columns={"A2": "A10", "A3": "A2"})
    assert "in that order" in read(table, treatments=["A1", "A10", "A2"], **PLAIN).warnings[0]


@pytest.mark.parametrize("event", ["Y", "D"])
def test_an_event_beside_a_mark_of_loss_warns(event):
    table = TABLE.assign(C=TABLE[["C", event]].max(axis=1).where(TABLE["t"] == 1, TABLE["C"]))
    count = int(WIDE[f"{event}1"].sum())
    assert read(table, LONG).warnings[0].startswith(f"{count} people have an event in the period")
    assert not read(TABLE, LONG).warnings


def test_a_flag_may_stay_on_in_the_blank_rows_of_people_who_left_at_once():
    left = TABLE.query("t == 1 and C == 1")
    blank = [left.assign(t=t, L=np.nan, A=np.nan, D=np.nan, Y=np.nan) for t in (2, 3)]
    later = TABLE.query("t > 1 and C == 1")["id"]
    table = TABLE[~TABLE["id"].isin(later)]
    assert len(left) >= 10
    assert_same(read(pd.concat([table, *blank]), LONG, **PLAIN), read(table, LONG, **PLAIN))


def test_an_event_that_does_not_say_when_or_is_given_as_the_outcome_is_named():
    with pytest.raises(ValueError, match="ended by 'Y' has that on all of their rows"):
        read(TABLE.assign(Y=TABLE.groupby("id")["Y"].transform("max")), LONG)
    data = read(TABLE, LONG, event=None, competing=None, outcome="Y")
    assert "give it as event=" in data.warnings[0]


@pytest.mark.filterwarnings("ignore::kdpe_jax.IntervalWarning")
def test_a_mask_goes_by_its_labels_and_one_with_none_is_doubted():
    table = TABLE.assign(id=(TABLE["id"] * 7) % 601)
    by_person = table.groupby("id")["W"].first() == 1
    in_order = (table.drop_duplicates("id")["W"] == 1).to_numpy()
    fit = quick_fit(table, LONG)
    expected = fit.subgroup("W == 1")._data.weights
    np.testing.assert_array_equal(fit.subgroup(by_person)._data.weights, expected)
    with pytest.warns(kdpe.InputWarning, match="does not say whom each entry is for"):
        np.testing.assert_array_equal(fit.subgroup(in_order)._data.weights, expected)
    fit = quick_fit(table.iloc[::-1], LONG)
    with pytest.raises(ValueError, match="a Series whose index is the person"):
        fit.subgroup(in_order)
    assert fit.subgroup(by_person)._data.weights.sum() == in_order.sum()


def test_exact_times_are_refused_before_a_table_of_them_is_made():
    exact = TABLE.assign(t=TABLE["t"] + np.random.default_rng(0).random(len(TABLE)) / 2)
    tracemalloc.start()
    with pytest.raises(ValueError, match="give period_length="):
        read(exact, LONG)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * len(TABLE)


def test_a_periods_tasks_share_one_matrix_whatever_the_covariates():
    data = read(WIDE.assign(W=WIDE["W"].map({0: "f", 1: "m"})), EVENTS)
    tasks = Learners().tasks(data)
    assert len(tasks) > 12 and len({id(task.x) for task in tasks.values()}) == 3
