"""The ways in which books write schedules, barriers and trades that have begun."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError, Trade
from otlsv_cli.dates.calendars import FxPair
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.io.trades.trade_file import read_trades

TODAY = ValuationTime(date(2027, 1, 5))
CALL = {"type": "call", "strike": "100", "maturity": "1y"}
KO = CALL | {"product": "ko", "upper": "120"}
ASIAN = CALL | {"product": "asian"}
TOUCH = {"product": "OT", "maturity": "1y", "upper": "120"}
NOTE = {"product": "autocall", "strike": "50", "maturity": "1y", "fixings": "4", "coupon": "2%"}
NOTE |= {"trigger": "50", "protection": "35"}
CLIQUET = {"product": "cliquet", "maturity": "1y", "fixings": "4"}


def read(cells, today=TODAY):
    lines = (",".join(f'"{text}"' for text in row) for row in (cells, cells.values()))
    Path("book.csv").write_text("\n".join(lines))
    [entry] = read_trades(Path("book.csv"), today)
    assert entry.warnings == entry.unread == ()
    return entry.trade


@pytest.mark.parametrize(
    "text",
    [
        "0.2;0.4;1",
        "0.2 | 0.4 | 1y |",
        "0.2,0.4,1",
        "[0.2, 0.4, 1.0]",
        "0,2 0,4 1",
        "0,2; 0,4; 1",
        "73d 146 days 12 months",
        "73d,146d,1y",
        "2027-03-19 2027-05-31 2028-01-05",
        "['2027-03-19', '2027-05-31', '2028-01-05']",
        "19/03/2027,31/05/2027,05/01/2028",
        "03/19/2027;05/31/2027;01/05/2028",
        "Mar 19, 2027, May 31, 2027, Jan 5, 2028",
        "19 Mar 2027 31 May 2027 1y",
        "46465\n46538\n46757",
    ],
)
def test_spellings_of_one_schedule(text):
    assert read(ASIAN | {"Fixing Dates": text}).dates == pytest.approx((0.2, 0.4, 1))


def test_a_long_schedule_does_not_pass_for_the_files_separator():
    days = ";".join(f"{n}d" for n in range(1, 366))
    Path("book.csv").write_text(f"product,type,strike,maturity,dates\nasian,call,100,1y,{days}\n")
    [entry] = read_trades(Path("book.csv"), TODAY)
    assert len(entry.trade.dates) == 365


def test_a_list_in_json_or_parquet_is_a_schedule():
    rows = [KO | {"dates": [0.5, 1.0]}, KO | {"dates": []}]
    Path("book.json").write_text(json.dumps(rows))
    assert [e.trade.dates for e in read_trades(Path("book.json"), TODAY)] == [(0.5, 1), None]
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.Table.from_pylist(rows), "b.parquet")
    assert [e.trade.dates for e in read_trades(Path("b.parquet"), TODAY)] == [(0.5, 1), None]


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        (KO | {"monitoring": "Weekly"}, {"monitoring": 52}),
        (KO | {"monitoring": "daily", "maturity": "1w"}, {"monitoring": 5}),
        (KO | {"monitoring": "monthly", "maturity": "2027-07-07"}, {"monitoring": 6}),
        (KO | {"monitoring": "quarterly", "maturity": "0.625"}, {"dates": (0.125, 0.375, 0.625)}),
        (KO | {"monitoring": "at expiry"}, {"monitoring": 1}),
        (KO | {"monitoring": "discrete", "Observation Frequency": "daily"}, {"monitoring": 252}),
        (KO | {"monitoring": "12", "barrier style": "discrete"}, {"monitoring": 12}),
        (KO | {"monitoring": "quarterly", "dates": "3m 6m 9m 1y"}, {"monitoring": None}),
        (KO | {"monitoring": "", "Barrier Style": "European"}, {"monitoring": 1}),
        (KO | {"rebate": "3", "Rebate Paid": "At Hit"}, {"rebate": 3, "pay": "hit"}),
        (KO | {"Barrier Start": "2026-06-01", "Barrier End": "6m"}, {"window_end": 0.5}),
        (KO | {"Barrier Status": "Knocked out"}, {"knocked": "yes"}),
        (KO | {"dates": "2026-12-01;1y", "knocked": "no"}, {"dates": (1,), "knocked": None}),
        (TOUCH | {"pay at": "hit"}, {"pay": "hit"}),
        (TOUCH | {"PayAtHit": "TRUE"}, {"pay": "hit"}),
        (TOUCH | {"pay_at_expiry": "no"}, {"pay": "hit"}),
        (KO | {"product": "EKO"}, {"product": "knock_out", "monitoring": 1}),
        (KO | {"product": "Up-and-In Put", "type": ""}, {"product": "knock_in", "type": "put"}),
        (CALL | {"product": "RKO", "barrier": "120"}, {"product": "knock_out", "upper": 120}),
        (CALL | {"product": "DOC", "barrier": "90"}, {"product": "knock_out", "lower": 90}),
        (CALL | {"barrier type": "UI", "barrier": "120"}, {"product": "knock_in", "upper": 120}),
        (
            CALL | {"product": "Barrier", "Barrier Type": "down-and-out", "Barrier Level": "90"},
            {"product": "knock_out", "lower": 90, "upper": None},
        ),
        (TOUCH | {"upper": "", "direction": "down", "barrier": "90"}, {"lower": 90}),
        (
            CALL | {"product": "vanilla", "exercise": "Bermudan", "fixings": "quarterly"},
            {"product": "bermudan", "fixings": 4},
        ),
        (ASIAN | {"fixing frequency": "monthly"}, {"fixings": 12}),
        (
            ASIAN | {"dates": "2026-12-05;2027-01-05;1y", "past fixings": "2", "past avg": "99"},
            {"dates": (1,), "past_fixings": 2, "past_average": 99},
        ),
        (
            NOTE | {"trigger": "105%", "protection": "70%", "barrier style": "european"},
            {"trigger": 52.5, "protection": 35, "coupon": 0.02, "fixings": 4},
        ),
        (CLIQUET | {"Local Cap (%)": "2", "global floor": "0"}, {"local_cap": 0.02}),
    ],
)
def test_what_is_read(cells, terms):
    trade = read(cells)
    assert isinstance(trade, Trade), trade
    assert {name: getattr(trade, name) for name in terms} == terms


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (ASIAN | {"dates": "6m;3m;1y"}, "dates: they do not increase"),
        (ASIAN | {"dates": "6m;2y"}, "is after the maturity"),
        (ASIAN | {"dates": "1,2", "maturity": "2"}, "may be one time or two"),
        (ASIAN | {"dates": "03/04/2027;1y"}, "does not show which is the day"),
        (ASIAN | {"dates": "6m;1y", "fixings": "3"}, "a count of 3, but 2 dates"),
        (ASIAN | {"dates": "6m;1y", "fixings": "weekly"}, "the dates are not weekly"),
        (ASIAN | {"dates": "2026-12-05;1y"}, "or give 1 under `past_fixings`"),
        (ASIAN | {"fixings": "12", "frequency": "weekly"}, "frequency: 'weekly' cannot"),
        (ASIAN | {"fixings": "continuous"}, "only on discrete fixings"),
        (ASIAN | {"barrier style": "european"}, "fixings: missing"),
        (
            ASIAN
            | {"fixings": "monthly", "maturity": "2027-07-08"}
            | {"past_fixings": "5", "past_average": "99"},
            "whether one falls in the next few days",
        ),
        (CLIQUET | {"fixings": "", "dates": "0;1y", "accrued": "1%"}, "List only those to come."),
        (CLIQUET | {"floor": "0"}, "floor: '0' cannot be priced"),
        (NOTE | {"barrier style": "american"}, "barrier style: 'american' cannot"),
        (NOTE | {"barrier monitoring": "continuous"}, "monitoring: protection is watched only"),
        (KO | {"monitoring": "discrete"}, "does not say when"),
        (KO | {"monitoring": "continuous", "dates": "6m;1y"}, "the dates are not continuous"),
        (KO | {"monitoring": "weekly", "barrier style": "european"}, "barrier style: 'european'"),
        (KO | {"monitoring": "continuous", "product": "EKO"}, "'EKO' does not fit"),
        (KO | {"dates": "2026-12-01;1y"}, "or fill in `knocked`"),
        (KO | {"window_end": "2026-12-01"}, "the window closed on 2026-12-01"),
        (KO | {"window_start": "6m", "knocked": "yes"}, "has not opened yet"),
        (KO | {"knocked": "no", "barrier status": "hit"}, "barrier status: 'hit' cannot"),
        (KO | {"rebate": "3%"}, "rebate: 3% is a percentage"),
        (KO | {"rebate": "3", "pay": "maturity", "pay at": "hit"}, "pay at: 'hit' cannot"),
        (KO | {"product": "down and out call"}, "does not fit"),
        (KO | {"product": "up and out put"}, "does not fit"),
        (KO | {"product": "RKO", "type": "put"}, "does not fit"),
        (KO | {"product": "european knock-out"}, "is unknown"),  # its exercise, or its barrier
        (KO | {"KI level": "120"}, "KI level: '120' cannot"),
        (KO | {"exercise": "bermudan"}, "exercise: 'bermudan' cannot"),
        (CALL | {"product": "ko", "barrier": "120"}, "needs a barrier"),
        (CALL | {"product": "vanilla", "barrier": "120"}, "barrier: '120' cannot"),
        (CALL | {"product": "vanilla", "exercise": "bermudan"}, "fixings: missing"),
        (CALL | {"product": "vanilla", "coupon": "5%"}, "coupon: '5%' cannot"),
        (TOUCH | {"product": "NT", "pay at": "hit"}, "pay"),
    ],
)
def test_what_is_refused(cells, message):
    error = read(cells)
    assert isinstance(error, InputError)
    assert message in str(error)


def test_a_tenor_that_the_calendar_stretches_keeps_its_count():
    origin = ValuationTime(date(2027, 12, 21), pair=FxPair("USDJPY"))
    trade = read(KO | {"monitoring": "weekly", "maturity": "6m"}, origin)
    assert (trade.monitoring, trade.maturity > 0.501) == (26, True)


def test_python_takes_lists_arrays_and_frequencies():
    terms = {"product": "asian", "strike": 100, "maturity": 1}
    assert Trade(**terms, fixings="monthly") == Trade(**terms, fixings=12)
    assert {Trade(**terms, dates=d).dates for d in ([0.5, 1], np.array([0.5, 1]))} == {(0.5, 1)}
    with pytest.raises(InputError, match="dates: give a list"):
        Trade(**terms, dates=0.5)
