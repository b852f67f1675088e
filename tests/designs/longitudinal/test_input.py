"""What is read from a table, and what is refused. None of this fits anything."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kdpe_jax as kdpe
from kdpe_jax.designs.longitudinal._layout import Roles
from kdpe_jax.designs.longitudinal._read import Request, read_history
from kdpe_jax.designs.longitudinal._schedule import Calendar
from kdpe_jax.tables import Columns
from tests.designs.longitudinal.studies import (
    EVENTS,
    LONG,
    STATIC,
    WIDE,
    cohort,
    doses,
    lengthened,
    quick_dose_fit,
    quick_fit,
    when_high,
)

TABLE = cohort()
LOST = int(np.argmax(TABLE["C1"] == 1))
STAYS = int(np.argmax(TABLE["Y3"] == 0))


def read(table, roles=EVENTS, policies=None, **changes):
    roles = {"outcome": None} | roles | changes
    request = {name: roles.pop(name, None) for name in ("memory", "at")}
    request["calendar"] = Calendar(*(roles.pop(name, None) for name in Calendar._fields))
    policies = policies or STATIC | {"high": when_high}
    return read_history(Columns(table), Roles(**roles), Request(policies, {}, **request))[1]


def assert_same(one, other):
    for name in ("last", "lost", "outcome", "given", "rules", "stages", "horizons", "policies"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)
    np.testing.assert_array_equal(one.later.values, other.later.values)


def changed(column, row, value, table=TABLE):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@given(st.integers(0, 1000))
def test_a_long_table_in_any_order_is_the_wide_one(seed):
    wide = cohort(seed, 300)
    assert_same(read(lengthened(wide).sample(frac=1, random_state=seed), LONG), read(wide))


@pytest.mark.parametrize("junk", [0, 1, 99.5, np.inf, "n/a"])
def test_cells_after_an_exit_are_ignored(junk):
    flags = TABLE.filter(like="C").ffill(axis=1)
    if junk == 1:  # Both events in one period is a fault.
        flags = flags.join(TABLE.filter(like="Y").fillna(0))
    assert_same(
        read(TABLE.astype(object).fillna(junk).infer_objects().assign(**flags)), read(TABLE)
    )


def test_both_codings_of_censoring_and_both_names_for_events():
    seen = TABLE.assign(**(1 - TABLE.filter(like="C").ffill(axis=1)))
    assert_same(read(seen, censored=None, observed=EVENTS["censored"]), read(TABLE))
    assert_same(read(TABLE.fillna(0), event=None, outcome=EVENTS["event"]), read(TABLE))


def test_periods_may_be_dates_or_start_at_0_and_a_policy_sees_plain_names():
    long = lengthened(TABLE)
    plain = STATIC | {"high": lambda table, column: table["L"] == 1}
    dated = long.assign(t=pd.Timestamp("2020") + pd.to_timedelta(30 * long["t"], "D"))
    assert_same(read(dated, LONG, plain), read(TABLE))
    assert read(long.assign(t=6 * long["t"] - 6), LONG, at=6).horizons == (1, 2)


def test_the_learners_see_as_many_periods_as_memory_says():
    everyone = np.arange(600)
    assert read(TABLE).history(2, everyone).sources == ["W", "L1", "A1", "L2", "A2", "L3"]
    assert read(TABLE, memory=1).history(2, everyone).sources == ["W", "L2", "A2", "L3"]
    first = read(TABLE, policies={"first": lambda table, column: table["L1"]}, memory=0)
    assert first.history(2, everyone).sources == ["W", "L3"] and "memory hides" in first.warnings[0]


def test_labels_are_levels_and_the_reference_is_the_lowest_or_the_natural_course():
    table = TABLE.assign(**TABLE.filter(like="A").replace({0: "none", 1: "tablet"}))
    data = read(table, policies={"late": ["none", "none", "tablet"], "on": "tablet", "off": "none"})
    assert data.policies == ("late", "on", "off") and read(TABLE).policies[0] == "never"
    follows = (table[["A1", "A2", "A3"]] == ["none", "none", "tablet"]).all(axis=1)
    np.testing.assert_array_equal(data.followers(0)[2], follows)
    assert read(TABLE, policies=STATIC | {"as it was": None}).policies[0] == "as it was"


def reads(name):
    return {"policies": {"p": lambda table, column: table[name] > 0}}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"time_varying": [["L1"], ["L2"]]}, "time_varying has 2 entries.*3 periods"),
        (TABLE, {"censored": "C1"}, "censored has 1 entries.*None for a period"),
        (TABLE, {"policies": {"p": [1, 0]}}, "Policy 'p' has 2 entries"),
        (TABLE, {"observed": EVENTS["censored"]}, "Both censored and observed"),
        (TABLE, {"censored": None, "observed": EVENTS["censored"]}, "pass it as censored="),
        (TABLE, {"baseline": ["W", "L2"]}, "'L2' is given both as baseline and"),
        (TABLE, {"event": None, "outcome": "Y3"}, "competing needs an event"),
        (TABLE, {"time_varying": [["L1", "L2"], ["L3"], []]}, "'L2' .* left before period 2"),
        (TABLE, {"baseline": ["L3"], "time_varying": None}, "'L3' .* left before period 3"),
        (TABLE, {"at": [4]}, r"periods are \[1, 2, 3\]"),
        (TABLE, {"memory": -1}, "memory must be a whole number"),
        (TABLE, reads("L2"), "reads 'L2' to set 'A1', but a policy cannot see the future"),
        (TABLE, reads("Y1"), "cannot see the future"),
        (TABLE, reads("age"), r"columns \['W', 'L1', 'A1'\]"),
        (TABLE, {"policies": {"p": 2}}, r"'A1' to 2 for person 0 \(row 1\).*levels, \[0, 1\]"),
        (
            TABLE,
            {"policies": {"p": lambda t, c: np.ones(600)}},
            "one value of 'A2', or one for each",
        ),
        (TABLE, {"policies": {"p": lambda t, c: t[c] > t[c].mean()}}, "by their own row alone"),
        (
            TABLE.query("not (A1 == 1 and A2 == 1)"),
            {},
            "Nobody follows policy 'always' from 'A1' thr",
        ),
        (changed("A3", STAYS, None), {}, f"'A3' is missing for person {STAYS} "),
        (changed("Y2", STAYS, None), {}, f"'Y2' is missing for person {STAYS} .*censored="),
        (changed("C2", STAYS, 2.5), {}, f"'C2' is 2.5 for person {STAYS} .*0 and 1"),
        (changed("L3", STAYS, np.inf), {}, f"'L3' is infinite, or nearly, in person {STAYS} "),
        (changed("D1", STAYS, 1, changed("Y1", STAYS, 1)), {}, "Both 'Y1' and 'D1' are 1"),
        (
            changed("C2", LOST, 0, changed("A2", LOST, 1)),
            {},
            f"'C2' brings back person {LOST} .*final",
        ),
    ],
)
def test_a_wide_tables_faults_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(table, **options)


def test_a_long_tables_faults_are_named():
    long = lengthened(TABLE)
    who = f"Person {STAYS + 100} of 'id'"
    own = long["id"] == STAYS + 100
    back = long[long["id"] == LOST + 100].assign(t=2, C=0)
    for table, message in [
        (long[~own | (long["t"] != 2)], f"{who} has no row for period 2 of 't'. Add that row"),
        (long[~own | (long["t"] != 1)], f"{who} has no row for period 1.*period_length="),
        (pd.concat([long, long[own][:1]]), f"{who} has period 1 of 't' more than once"),
        (pd.concat([long, back]), f"'C_2' brings back person {LOST + 100}, who"),
        (long.assign(W=long["W"] + own * long["t"]), f"{who} has a value of 'W'.*time_varying"),
        (long.assign(t="week " + long["t"].astype(str)), "order is not known"),
    ]:
        with pytest.raises(ValueError, match=message):
            quick_fit(table, LONG)
    with pytest.raises(ValueError, match="several rows.*period="):
        quick_fit(long, LONG | {"period": None, "time_varying": None})


def test_a_covariate_that_is_the_outcome_is_refused():
    table = TABLE.fillna(0).assign(Y=lambda t: 2 * t["L3"])
    with pytest.raises(ValueError, match="'L3' is a copy of the outcome"):
        quick_fit(table, WIDE | {"outcome": "Y"})


def test_a_dose_and_a_point_treatment_each_point_to_the_other():
    with pytest.raises(ValueError, match="Use kdpe.fit_dose"):
        kdpe.fit(doses(), treatment="a", outcome="y")
    with pytest.raises(ValueError, match="not a dose.*Use kdpe.fit"):
        quick_dose_fit(doses().assign(a=lambda t: t["a"] > 0))
    with pytest.raises(ValueError, match="another name"):
        quick_dose_fit(doses(), policies={"observed": 1})
    with pytest.raises(ValueError, match="to nan for person 0 .*finite number"):
        quick_dose_fit(doses(), policies={"p": lambda table, column: table[column] * np.nan})
