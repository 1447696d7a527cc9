"""The weights of days, as a config gives them and as the quotes imply them."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.batch.task import find_inputs
from otlsv_cli.app.check import findings
from otlsv_cli.app.init import Draft
from otlsv_cli.calibration.market.job import prepare_job

TODAY, WEEKDAY = date(2027, 1, 4), 0.2**2 / 260  # a Monday, and its variance
EVENT, NEXT_DAY = date(2027, 1, 13), date(2027, 1, 14)


def variances(special, weekend=0.1, count=91):
    days = [TODAY + timedelta(n + 1) for n in range(count)]
    return WEEKDAY * np.array([special.get(d, weekend if d.weekday() > 4 else 1) for d in days])


def config(special, clock, expiries=(7, 14, 31, 91), weekend=0.1, **market):
    """Return flat smiles, in a market where the special days have these weights."""
    total = np.cumsum(variances(special, weekend))
    quotes = [
        {
            "expiry": TODAY + timedelta(n),
            "strike": 100 * np.exp(z * total[n - 1] ** 0.5),
            "implied_vol": (365 * total[n - 1] / n) ** 0.5,
        }
        for n in expiries
        for z in (-1, 0, 1)
    ]
    market = {"spot": 100, "rate": 0, "dividend": 0, "valuation_date": TODAY} | market
    return {"quotes": quotes, "market": market, "clock": clock}


def assert_days(job, expected):
    assert np.diff(job.daily.total) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("event", [{"date": EVENT, "weight": 8}, {"date": EVENT}, "2027-01-13"])
def test_each_day_gets_the_variance_that_made_the_quotes(event):
    job = load_job(config({EVENT: 8}, {"events": ["2026-10-14", event, "2027-07-14"]}))
    assert_days(job, variances({EVENT: 8}))
    summary = job.daily.summary
    [row] = summary["events"]
    assert row["weight"] == pytest.approx(8, rel=1e-3)
    assert row["move_percent"] == pytest.approx(100 * (8 * WEEKDAY) ** 0.5, rel=1e-3)
    assert (summary["past_events"], summary["later_events"], job.prepared.warnings) == (1, 1, ())


@pytest.mark.parametrize(
    ("clock", "market", "closed"),
    [
        (None, {}, []),
        ({"calendar": "xnys"}, {}, ["01-18", "02-15", "03-26"]),
        ({}, {"pair": "EURUSD"}, ["01-18", "02-15", "03-26", "03-29"]),
    ],
)
def test_holidays_come_from_the_exchange_or_the_pair(clock, market, closed):
    special = {date.fromisoformat(f"2027-{day}"): 0.5 for day in closed}
    assert_days(load_job(config(special, clock, **market)), variances(special))


def test_a_weekend_may_have_no_variance():
    job = load_job(config({}, {"weekend": 0}, weekend=0))
    assert np.diff(job.daily.total) == pytest.approx(variances({}, 0), abs=2e-3 * WEEKDAY)
    assert np.all(np.diff(job.daily.total) > 0)


def test_two_events_between_the_same_expiries_share_the_excess():
    job = load_job(config({EVENT: 9}, {"events": [EVENT, NEXT_DAY]}))
    assert_days(job, variances({EVENT: 5, NEXT_DAY: 5}))
    assert "share the excess variance equally" in job.prepared.warnings[0]


@pytest.mark.parametrize(
    ("weight", "expiries", "found", "warning"),
    [
        (8, (31,), None, "cannot determine"),
        (0.5, (7, 14, 31), 1, "no more variance"),
        (4, (7, 91), 4, "determine the weight poorly"),
    ],
)
def test_a_weight_that_the_quotes_do_not_fix_is_said_to_be_so(weight, expiries, found, warning):
    job = load_job(config({EVENT: weight}, {"events": [EVENT]}, expiries))
    assert job.daily.summary["events"][0]["weight"] == (found and pytest.approx(found, rel=0.01))
    assert warning in job.prepared.warnings[0]


def test_a_smile_with_no_strike_near_the_money_does_not_set_the_variance():
    source = config({}, {})
    wing = {"expiry": TODAY + timedelta(21), "strike": 88, "implied_vol": 0.24}
    job = load_job(source | {"quotes": [*source["quotes"], wing]})
    assert len(job.prepared.targets) == 13
    assert_days(job, variances({}))


def test_bumps_and_rolls_keep_the_weights():
    job = load_job(config({EVENT: 8}, {"events": [{"date": EVENT, "weight": 8}]}))
    before, on = (job.data.bumped(vol=0.01).rolled(day) for day in (EVENT - timedelta(1), EVENT))
    total = prepare_job(before, job.settings).daily.total
    assert total[1] / (total[2] - total[1]) == pytest.approx(8)
    assert prepare_job(on, job.settings).daily.summary["events"] == []


def test_events_come_from_a_file_or_a_table_and_a_batch_sends_the_file():
    Path("events.csv").write_text("Date,Name,Weight\n13/01/2027,earnings,\n14/01/2027,vote,3\n")
    frame = pd.DataFrame({"date": pd.to_datetime([EVENT, NEXT_DAY]), "weight": [np.nan, 3]})
    special = {EVENT: 8, NEXT_DAY: 3}
    for events in ("events.csv", frame, frame.to_dict("records")):
        job = load_job(config(special, {"events": events}))
        assert_days(job, variances(special))
        assert job.prepared.warnings == ()
    Path("a.yaml").write_text("quotes: q.csv\nclock: {events: events.csv}\n")
    assert Path("events.csv") in find_inputs(Path("a.yaml")).tables


def test_what_a_clock_does_not_use_is_named():
    Path("events.csv").write_text("date,size\n2027-01-13,8\n")
    job = load_job(config({EVENT: 8}, {"events": "events.csv", "holiday": 0.3}))
    assert "not used: 'size'" in job.prepared.warnings[0]
    assert "clock.holiday is not used" in job.prepared.warnings[1]


@pytest.mark.parametrize(
    ("clock", "message"),
    [
        ({"weekend": -0.1}, "clock.weekend: -0.1 is negative"),
        ({"events": [{"date": EVENT, "weight": -1}]}, r"events\[0\].weight: -1 is negative"),
        ({"events": [{"weight": 8}]}, r"events\[0\].date: missing"),
        ({"events": [EVENT, {"date": EVENT, "weight": 2}]}, "listed with another weight"),
        ({"events": [{"date": None}]}, r"events\[0\]: the event has no date"),
        ({"events": ["2027-01-13 16:30"]}, "has a time of day"),
        ({"calendar": "XXXX"}, "no calendar is known for 'XXXX'.*XNYS"),
        ({"events": "events.csv"}, "(?s)line 2: the event has no date.*line 3: -2 is negative"),
    ],
)
def test_a_bad_clock_is_refused(clock, message):
    Path("events.csv").write_text("date,weight\n,8\n2027-01-13,-2\n")
    with pytest.raises(InputError, match=message):
        load_job(config({}, clock))


def test_a_clock_needs_a_valuation_date():
    quotes = [{"maturity": 0.5, "strike": 100, "implied_vol": 0.2}]
    with pytest.raises(InputError, match=r"clock: it needs a valuation date"):
        load_job({"quotes": quotes, "market": {"spot": 100}, "clock": {}})


@pytest.mark.parametrize("expiries", [(7, 14, 31, 91), (7, 14)])
def test_check_points_out_an_event_until_it_is_listed(expiries):
    source = config({EVENT: 8}, {}, expiries)
    listed = source | {"clock": {"events": [EVENT]}}
    del source["clock"]
    job = load_job(source)
    assert job.daily is None
    assert "clock" not in job.settings.config
    [jump] = findings(job)["proposed_events"]
    assert jump == {"after": "2027-01-11", "by": "2027-01-18", "weight": pytest.approx(8, rel=1e-3)}
    assert findings(load_job(listed))["proposed_events"] == []
    assert findings(load_job(config({}, {}, (1, 2, 3, 4, 7, 8, 14))))["proposed_events"] == []


@pytest.mark.parametrize(("expiries", "proposed"), [((7, 91), True), ((31, 91), False)])
def test_init_proposes_a_clock_for_short_expiries(expiries, proposed):
    source = config({}, {}, expiries)
    pd.DataFrame(source["quotes"]).assign(date=TODAY).to_csv("q.csv", index=False)
    _, found, rest = Draft(Path("q.csv"), Path("q.yaml")).text.partition("# clock:")
    assert bool(found) == proposed
    if proposed:
        clock = yaml.safe_load(rest.split("\n\n")[0].replace("\n#", "\n"))
        assert load_job(source | {"clock": clock}).daily.summary["calendar"] == "XNYS"
