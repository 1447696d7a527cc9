"""The hours to an expiry count, and a file that lacks a day is asked for it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.dates.maturities import ValuationTime, parse_maturity
from otlsv_cli.dates.timestamps import parse_timestamp
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.trades.trade_file import read_trades

HERE = Path(__file__).parent
HOURS = 24 * 365
ROOTS = "symbol,iv\nSPX270319C05000000,20%\nSPXW270319C05000000,20%\n"


def read(text, day=None, **options):
    Path("q.csv").write_text(text, encoding="utf-8")
    market = {"spot": 5000, "valuation_date": day}
    return read_quotes(load_config({"market": market, "quotes": {"file": "q.csv", **options}}))


def hours(*words, **options):
    return pytest.approx((read(*words, **options).maturity * HOURS).tolist())


def stamped(taken, expiry):
    return f"date,expiry,strike,iv\n{taken},{expiry},5000,20%\n"


def test_two_roots_of_one_day_and_options_that_expire_today():
    prepared = load_job(HERE / "am_pm.yaml").prepared
    assert np.unique(prepared.targets.maturity) * HOURS == pytest.approx([6, 23.5, 30, 102, 695.5])
    targets = prepared.targets
    assert ((targets.low < 0.2) & (targets.high > 0.2)).all()
    assert targets.vol[targets.k == 0] == pytest.approx([0.2] * 5, abs=1e-4)
    assert "09:30:00 America/New_York for SPX; 16:00" in " ".join(prepared.quotes.notes)


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("2027-03-12 16:00 ET", "2027-03-15 16:00 ET", 71),  # the clocks go forward
        ("2027-03-12 16:00 America/New_York", "2027-03-15 16:00", 71),
        ("2027-03-12 16:00 EST", "2027-03-15 16:00 EST", 72),
        ("2027-03-19 14:30 CET", "2027-03-19 16:00 ET", 6.5),  # New York's have, and Europe's not
        ("2027-07-16 12:00 CET", "2027-07-16T11:00Z", 1),
        ("2027-07-16 12:00 (europe/zurich)", "2027-07-16 10:00 New York", 4),
        ("2027-07-16 9:00 AM CT", "2027-07-16 23:00 GMT+8", 1),
        ("2027-07-16 15:30 IST", "2027-07-16T11:00Z", 1),
    ],
)
def test_zones(start, end, expected):
    stamp = parse_timestamp(start)
    as_of = ValuationTime(stamp.day, stamp.clock)
    assert parse_maturity(end, as_of) * HOURS == pytest.approx(expected)


def test_one_time_in_two_zones_is_two_expiries():
    text = stamped("2027-03-01 10:00 ET", "2027-03-02 10:00 ET")
    assert hours(text + "2027-03-01 10:00 ET,2027-03-02 10:00 CT,5000,20%\n") == [24, 25]


def test_an_unknown_zone_is_named():
    with pytest.raises(InputError, match=r"line 2.*Europe/Atlantis is not a time zone"):
        read(stamped("2027-03-01 10:00 ET", "2027-03-02 10:00 Europe/Atlantis"))


@pytest.mark.parametrize(
    "text",
    [
        ROOTS,
        "root,expiry,strike,iv\nSPX,2027-03-19,5000,20%\nSPXW,2027-03-19,5000,20%\n",
        "ticker,expiry,strike,iv\nNDX,2027-03-19,5000,20%\nNDXP,2027-03-19,5000,20%\n",
        "expiry,am_settlement,strike,iv\n2027-03-19,1,5000,20%\n2027-03-19,0,5000,20%\n",
        "expiry,strike,iv\n2027-03-19 09:30 ET,5000,20%\n2027-03-19 16:00 ET,5000,20%\n",
        *(
            f"root,expiry,strike,iv\nRUT,2027-03-19{at},5000,20%\nRUTW,2027-03-19{at},5000,20%\n"
            for at in ("T20:00Z", "T04:00Z", " 00:00:00", " 23:59:59")
        ),
    ],
)
def test_the_open_and_the_close_stay_apart(text):
    assert hours(text, "2027-03-18", time_of_day="14:00 UTC") == [23.5, 30]
    assert hours(text, "2027-03-09") == [233.5, 240]  # from the close, whatever the clocks do
    assert not read(text, "2027-03-18").warnings


@pytest.mark.parametrize(
    ("symbol", "day", "expected"),
    [
        ("SPX110219C05000000", "2011-02-17", 23.5),  # dated on the Saturday
        ("SPXW271126C05000000", "2027-11-24", 51),  # after Thanksgiving
        ("VIXW270317C05000000", "2027-03-16", 23.5),
        ("AAPL270319C05000000", "2027-03-19", 6),
    ],
)
def test_settlement_times(symbol, day, expected):
    quotes = read(f"symbol,iv\n{symbol},20%\n", day, time_of_day="10:00 ET")
    assert quotes.maturity * HOURS == pytest.approx([expected])
    assert parse_maturity(f"20{symbol[-15:-9]}", quotes.as_of) == quotes.maturity[0]


def test_an_index_with_no_root_settles_at_the_open_once_a_month():
    text = "ticker,expiry,strike,iv\nSPX,2027-03-18,5000,20%\nSPX,2027-03-19,5000,20%\n"
    assert hours(text, "2027-03-18", time_of_day="10:00 ET") == [6, 23.5]


def test_the_config_gives_other_roots_their_times():
    text = "root,expiry,strike,iv\nODAX,2027-03-19,5000,20%\nODAP,2027-03-19,5000,20%\n"
    times = {"odax": "13:00 CET", "default": "17:30 CET"}
    assert hours(text, "2027-03-19", time_of_day="09:00 CET", expiry_time=times) == [4, 8.5]
    assert hours(text, "2027-03-18", expiry_time=times) == [19.5, 24]
    [warning] = read(text, "2027-03-01", expiry_time={"OESX": "12:00 CET"}).warnings
    assert "names OESX, but the quotes' roots are ODAP, ODAX" in warning


@pytest.mark.parametrize(
    ("taken", "expiry", "key"),
    [
        ("2027-03-18 10:00 ET", "2027-03-18", "expiry_time"),
        ("2027-03-18", "2027-03-18 22:00 ET", "time_of_day"),
        ("2027-03-18 00:00:00", "2027-03-18 22:00 ET", "time_of_day"),
    ],
)
def test_a_missing_hour_that_matters_is_asked_for(taken, expiry, key):
    [warning] = read(stamped(taken, expiry)).warnings
    assert f"count as expired. Set quotes.{key}, as in `16:00 ET`" in warning
    cured = read(stamped(taken, expiry), **{key: "16:00 ET"})
    assert (cured.maturity[0] * HOURS, cured.warnings) == (pytest.approx(6), ())
    distant = read(stamped(taken, expiry.replace("-03-", "-04-")))
    assert (distant.maturity[0], distant.warnings) == (31 / 365, ())


def test_midnight_is_a_time_for_a_market_that_never_closes():
    assert hours("timestamp,symbol,iv\n2027-03-19T00:00Z,BTC-19MAR27-5000-C,60%\n") == [8]


def test_a_time_with_no_zone_when_new_york_is_shut():
    [warning] = read(ROOTS, "2027-03-18", time_of_day="19:45").warnings
    assert "`19:45 UTC`" in warning
    assert not read(ROOTS, "2027-03-18", time_of_day="15:45").warnings


@pytest.mark.parametrize("clock", [None, "10:00 ET", "18:00 UTC"])
def test_a_plain_date_has_the_maturity_of_its_quotes(clock):
    quotes = read(ROOTS, "2027-03-10", time_of_day=clock)
    for horizon in quotes.maturity:  # the open's, as if the close's quotes were all dropped
        saved = json.dumps(quotes.as_of.up_to(horizon).as_settings())
        assert (
            parse_maturity("2027-03-19", ValuationTime.from_settings(json.loads(saved))) == horizon
        )


def test_today_is_now_for_a_start_and_the_close_for_a_maturity():
    as_of = load_job(HERE / "am_pm.yaml").prepared.quotes.as_of
    Path("book.csv").write_text(
        "product,type,strike,start,maturity\nforward_start,call,1,2027-03-18,2027-03-18\n"
    )
    [entry] = read_trades(Path("book.csv"), as_of)
    assert (entry.trade.start, entry.trade.maturity * HOURS) == (0, pytest.approx(6))


@pytest.mark.parametrize(
    ("name", "days", "vol"), [("no_expiry", 45, 0.25), ("month_expiry", 108, 0.2)]
)
def test_an_expiry_from_the_config(name, days, vol):
    targets = load_job(HERE / f"{name}.yaml").prepared.targets
    assert set(targets.maturity) == {days / 365}
    assert targets.vol == pytest.approx(vol, abs=1e-3)  # prices are in cents


@pytest.mark.parametrize(("name", "key"), [("no_expiry", "expiry"), ("month_expiry",) * 2])
def test_the_key_is_asked_for_and_drafted(otlsv, name, key):
    with pytest.raises(InputError, match=rf"Set quotes\.{key} "):
        read((HERE / f"{name}.csv").read_text(), "2027-01-05")
    assert otlsv("init", HERE / f"{name}.csv", "--out", "c.yaml").exit_code == 0
    draft = Path("c.yaml").read_text(encoding="utf-8")
    draft = re.sub(rf"# ({key}|valuation_date):", r"\1:", draft)
    draft = draft.replace("expiry: YYYY-MM-DD", "expiry: 2027-02-19")
    Path("c.yaml").write_text(draft.replace("YYYY-MM-DD", "2027-01-05"), encoding="utf-8")
    assert key in yaml.safe_load(draft)["quotes"]
    assert otlsv("check", "c.yaml").exit_code == 0


@pytest.mark.parametrize(
    ("expiry", "years"), [("6m", 0.5), (0.25, 0.25), ("19 Feb 2027", 45 / 365)]
)
def test_a_stated_expiry_ignores_the_habits_of_the_file(expiry, years):
    quotes = read("strike;iv\n5000;0,2\n", "2027-01-05", expiry=expiry, maturity_unit="days")
    assert quotes.maturity == pytest.approx([years])


def test_a_stated_expiry_never_overrides_the_file():
    quotes = read("expiry,strike,iv\n1y,5000,20%\n", expiry="6m")
    assert (quotes.maturity[0], "quotes.expiry is not used" in quotes.warnings[0]) == (1, True)


@pytest.mark.parametrize("month", ["Sep 2031", "SEP31", "Sep-31", "2031-09", "9/2031", "203109"])
@pytest.mark.parametrize(("rule", "days"), [("third_friday", 18), ("last Thursday", 24)])
def test_months(month, rule, days):
    text = f"expiry,strike,iv\n{month},5000,20%\n"
    assert hours(text, "2031-09-01", month_expiry=rule) == [24 * days]


def test_months_along_a_matrix():
    text = "Strike,Sep 2031,Oct 2031\n5000,20%,21%\n"
    assert hours(text, "2031-09-01", month_expiry="third_friday") == [24 * 18, 24 * 46]


@pytest.mark.parametrize(
    "option", [{"month_expiry": "soon"}, {"expiry": "soon"}, {"expiry": 0}, {"expiry_time": "noon"}]
)
def test_a_bad_value_names_its_key(option):
    with pytest.raises(InputError, match=f"quotes.{next(iter(option))}.* is not "):
        read(ROOTS, **option)
