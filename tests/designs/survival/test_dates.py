"""Dates, start-stop rows and doubtful codes are read as the plain table is, or are named."""

import datetime

import numpy as np
import pandas as pd
import pytest

import kdpe_jax as kdpe
from kdpe_jax.designs.survival._warnings import thin_data
from tests.designs.survival.studies import people, quick_fit, read

DAYS = people().eval("time = time * 365 // 1")
ENTERED = pd.Timestamp("2015-01-01") + pd.to_timedelta(DAYS.index * 7 % 900, "D")
LEFT = pd.Series(ENTERED + pd.to_timedelta(DAYS["time"], "D"))
DATED = DAYS.assign(entered=ENTERED, time=LEFT)
FIRST = DAYS.index == 0


def assert_same(data, expected=None):
    expected = expected or read(DAYS)
    for name in ("time", "event", "entry", "treatment", "cuts"):
        np.testing.assert_array_equal(getattr(data, name), getattr(expected, name), name)
    np.testing.assert_array_equal(data.covariates.values, expected.covariates.values)


FORMS = {
    "timestamps": lambda dates: dates,
    "dates": lambda dates: dates.dt.date,
    "a zone with summer time": lambda dates: dates.dt.tz_localize("Europe/Zurich"),
    "ISO": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "day first": lambda dates: dates.dt.strftime("%d.%m.%Y"),
    "month first": lambda dates: dates.dt.strftime(" %m/%d/%Y"),
    "SAS": lambda dates: dates.dt.strftime("%d%b%Y").str.upper(),
    "digits": lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_dates_of_entry_event_and_last_contact(form):
    died = LEFT.where(DAYS["event"] == 1)
    last_seen = LEFT.mask(died.notna() & (DAYS.index % 2 == 0))
    table = DATED.assign(entered=form(DATED["entered"]), time=form(last_seen), event=form(died))
    data = read(table, entry="entered", at=["6 months", pd.Timedelta(days=365), 400])
    assert_same(data)
    assert data.at == (182.625, 365, 400) and not data.warnings


def test_a_start_apart_from_entry_and_a_flag_beside_dates():
    delay = DAYS["time"] // 3 * (DAYS.index % 2)
    table = DATED.assign(came=ENTERED + pd.to_timedelta(delay, "D"))
    late = read(DAYS.assign(came=delay), entry="came")
    assert_same(read(table, start="entered", entry="came"), late)
    assert_same(read(DAYS.assign(age=50, time=DAYS["time"] + 50), start="age"))


def test_the_first_of_several_dates_gives_the_cause():
    cause = DAYS["event"] * (1 + DAYS.index % 2)
    died = (LEFT + pd.to_timedelta(30 * (cause == 1), "D")).where(cause > 0)
    table = DATED.drop(columns="event").assign(relapsed=LEFT.where(cause == 1), died=died)
    data = read(table, start="entered", event=["relapsed", "died"])
    assert_same(data, read(DAYS.assign(event=cause)))
    assert data.causes == ("relapsed", "died")


def test_an_event_after_the_last_contact_counts_and_warns():
    table = DATED.assign(event=LEFT.where(DAYS["event"] == 1))
    table["time"] = LEFT.mask(DAYS["event"] == 1, DATED["entered"])
    data = read(table, entry="entered")
    assert_same(data)
    assert "after the last contact" in data.warnings[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"entry": None}, "'time' holds dates.*start= or entry="),
        ({"time": DAYS["time"]}, {}, "'entered' holds dates"),
        ({"time": LEFT.mask(FIRST)}, {}, "'time' is missing in row 1.*last seen"),
        ({"time": LEFT.mask(FIRST, pd.Timestamp("1900"))}, {}, "before 'entered' in row 1"),
        ({"time": LEFT.astype(str).mask(FIRST, "2016-02-30")}, {}, "also '2016-02-30' in row 1"),
        ({"time": "01/02/2030"}, {}, "day or the month first"),
        ({"time": "31/01/30"}, {}, "century"),
        ({"time": np.where(FIRST, "31/01/2030", "01/31/2030")}, {}, "Write them alike"),
        ({"time": LEFT.dt.tz_localize("UTC")}, {}, "'entered' has no time zone"),
        ({"event": LEFT}, {"censored": 0}, "Leave out censored="),
        ({"event": np.where(FIRST, "2030-01-01", "alive")}, {}, "also 'alive' in row 2"),
        ({"event": np.where(FIRST, "2030-01-01", "2099-12-31")}, {}, "are 2099-12-31, after"),
        ({"died": LEFT}, {"event": ["died", "event"]}, "'event' does not"),
    ],
)
def test_doubtful_dates_are_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        read(DATED.assign(**columns), **{"entry": "entered"} | options)


def test_a_horizon_is_a_length_of_time_only_where_the_unit_is_known(tmp_path):
    plain = quick_fit(DAYS)
    quick_fit(DATED, start="entered", at="1 year").save(tmp_path / "fit")
    fit = kdpe.load(tmp_path / "fit")
    expected = plain.estimate(kdpe.RMSTDifference(at=730.5))
    for at in ("2 years", "24months", datetime.timedelta(730.5), np.timedelta64(2, "Y"), 730.5):
        assert fit.estimate(kdpe.RMSTDifference(at=at)).ci == pytest.approx(expected.ci)
    assert fit.curves(["1 week", "1y"])["time"].tolist()[:2] == [7, 365.25]
    assert "by 1 year" in " ".join(str(fit).split())
    for estimand in (kdpe.Risk(0, at="2 years"), lambda curves: curves.risk(0, ["2 years"])):
        with pytest.raises(ValueError, match="whose unit is not known"):
            plain.estimate(estimand)


@pytest.mark.parametrize("step", [0.1, 0.7, float(np.float32(0.1))])
def test_round_off_moves_no_event_past_the_horizon(step):
    steps = np.ceil(DAYS["time"] / 365 + 0.01).clip(upper=3)
    whole = quick_fit(DAYS.assign(time=steps), at=3)
    # The censored have the same times, reached in another way.
    times = (steps * step).where(DAYS["event"] == 1, (steps * step + 1) - 1)
    at = round(3 * step, 1)
    found = quick_fit(DAYS.assign(time=times), at=at).estimate(kdpe.Risk(0, at=at))
    assert found.value == pytest.approx(whole.estimate(kdpe.Risk(0, at=3)).value, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "labels", "message"),
    [
        ("PFS_CNSR", [0, 1, 2], r"suggests the reverse.*censored=\[1, 2\]"),
        ("is_censored", [False, True, True], "suggests the reverse"),
        ("status", ["censored", "died", "Lost to follow-up"], "'Lost to follow-up', which was"),
        ("status", [0, 1, 9], "holds 9, which was taken as a cause"),
        ("license", [0, 1, 2], None),
    ],
)
def test_reasons_for_censoring_are_not_taken_as_causes_in_silence(name, labels, message):
    table = DAYS.drop(columns="event").assign(**{name: np.resize(labels, len(DAYS))})
    warnings = pd.Series(read(table, event=name).warnings, dtype=str)
    assert warnings.empty if message is None else warnings.str.contains(message).tolist() == [True]


def spells():
    """Each person's follow-up is cut at day 200, when `x` is measured again."""
    table = DAYS.assign(id=DAYS.index + 1000, entry=0.0)
    early = table.assign(time=table["time"].clip(upper=200))
    early["event"] *= table["time"] <= 200
    late = table.assign(entry=200, x=table["x"] + table["a"]).query("time > 200")
    return pd.concat([early, late], ignore_index=True)


@pytest.mark.parametrize("role", ["person", "cluster"])
def test_start_stop_rows_are_joined_with_their_first_covariates(role):
    data = read(spells(), entry="entry", **{role: "id"})
    assert_same(data)
    assert "Only the first values of x were used" in data.notes[1]
    assert data.originals.index[0] == 1000


def test_rows_may_start_on_the_next_day():
    table = spells().eval("entry = entry + (entry > 0)")
    assert_same(read(table, entry="entry", person="id"))
    assert_same(read(table, start="entry", cluster="id"))
    for role in ("entry", "start"):
        with pytest.raises(ValueError, match="start-stop rows"):
            read(table, **{role: "entry"})
    assert "'id' seems to name 500 people" in read(table, covariates=["x"]).warnings[0]


def test_calendar_years_are_not_taken_for_a_persons_own_time_in_silence():
    table = DAYS.assign(entry=2005 + DAYS.index / 1000).eval("time = entry + (time + 1) / 365")
    data = read(table, entry="entry")
    assert 2007 < data.at[0] < 2011 and "like a calendar's" in thin_data(data)[-1]
    with pytest.raises(ValueError, match="at=5 is not after the first entry.*start="):
        read(table, entry="entry", at=5)
    assert read(table, entry="entry", start="entry", at=2).entry is None


def test_rows_after_a_first_event_or_a_gap_are_left_out():
    table = spells()
    second = table.index[table["entry"] == 200][:2]
    people = table.loc[second, "id"] - 1000
    table.loc[people.iloc[0], "event"] = 1
    table.loc[second[1], "entry"] = 200.5
    data = read(table, entry="entry", person="id")
    assert data.time[people].tolist() == [200, 200] and data.event[people].tolist() == [1, 0]
    assert "1 people of 'id' have a gap" in data.warnings[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.sample(frac=1, random_state=0), {}, "start-stop rows.*such as 'id'"),
        (lambda t: t.sort_values(["id", "entry"])[["a", "entry", "time", "event"]], {}, "start-"),
        (lambda t: t.assign(a=t["a"] * (t["entry"] > 0)), {"person": "id"}, "fit_longitudinal"),
        (lambda t: t.assign(entry=t["entry"] / 2), {"person": "id"}, "followed twice at once"),
        (lambda t: t.assign(w=1 + t["entry"]), {"person": "id", "weights": "w"}, "one value"),
        (
            lambda t: t.assign(event=t.groupby("id")["event"].transform("max")),
            {"person": "id"},
            "on all of their rows",
        ),
    ],
)
def test_start_stop_rows_are_refused_if_they_cannot_be_joined(change, options, message):
    with pytest.raises(ValueError, match=message):
        read(change(spells()), entry="entry", **options)


def test_late_entrants_on_a_coarse_clock_are_not_start_stop_rows():
    years = np.ceil(DAYS["time"] / 365 + 0.01)
    table = DAYS.assign(time=years, entry=(years - 1) * (DAYS.index % 3 == 0), site=DAYS.index % 50)
    assert read(table, entry="entry", cluster="site").rows == len(DAYS)
