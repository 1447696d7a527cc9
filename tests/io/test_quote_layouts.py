"""Vendors' layouts, in small files with generated numbers."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.quotes.titles import parse_symbol

TODAY = {"valuation_date": "2030-01-01"}
CRYPTO = """timestamp,instrument_name,underlying,underlying_name,bid_price,ask_price,index_price
2030-01-01T20:00:00.5+00:00,BTC-2JAN30-50000-C,50100,SYN.BTC-2JAN30,0.01,0.012,50000
2030-01-01T20:00:00.7+00:00,BTC-2JAN30-48000-P,50102,SYN.BTC-2JAN30,,0.002,50010
2030-01-01T20:00:00.9+00:00,ETH-2JAN30-2000-P,2001,SYN.ETH-2JAN30,0.02,0.03,2000
"""
HISTORY = """date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer,ticker,spindx,r,q
18/1/30,ABQ.NJ,17/2/30,P,950000,1,1.2,ABC,1000,0.05,0.02
15/2/30,ABQ.NK,17/3/30,C,1050000,2,2.2,ABC,1010,0.04,0.01
"""


def read(text=None, market=None, file="q.csv", **options):
    if text is not None:
        Path(file).write_text(text, encoding="utf-8")
    return read_quotes(load_config({"quotes": {"file": file, **options}, "market": market}))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("q.xlsx")
    return "q.xlsx"


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        ("SPXW300118C01234500", ("SPXW", date(2030, 1, 18), True, 1234.5)),
        ("AB1   300118P00007500", ("AB1", date(2030, 1, 18), False, 7.5)),
        (".ABC300118C150", ("ABC", date(2030, 1, 18), True, 150)),
        ("30 Mar 975.00 (SPX3015O975-E)", ("SPX", date(2030, 3, 15), False, 975)),
        ("XRP_USDC-4JAN30-0d625-C", ("XRP_USDC", date(2030, 1, 4), True, 0.625)),
    ],
)
def test_symbols(symbol, terms):
    contract = parse_symbol(symbol)
    assert (contract.root, contract.expiry.day, contract.is_call, contract.strike) == terms


def test_side_by_side_with_everything_in_the_titles_and_symbols():
    quotes = read(
        "SPX (S&P 500 INDEX),1000.50,+1.00,\nJan 02 2030 @ 14:03 ET,\n"
        "Calls,Last Sale,Bid,Ask,Vol,Puts,Last Sale,Bid,Ask,Vol,\n"
        "30 Jan 990.00 (SPXW3011A990-E),9,15,16,70,30 Jan 990.00 (SPXW3011M990-E),9,4,5,80,\n"
        "30 Feb 990.00 (SPX3015B990-E),9,25,26,0,30 Feb 990.00 (SPX3015N990-E),9,0,15,0,\n"
    )
    assert (quotes.spot, quotes.as_of.day) == (1000.5, date(2030, 1, 2))
    close, opening = 9 + (16 - 14.05) / 24, 44 + (9.5 - 14.05) / 24
    assert quotes.maturity * 365 == pytest.approx([close, close, opening, opening])
    assert (quotes.line.tolist(), quotes.bid.tolist()) == ([4, 4, 5, 5], [15, 4, 25, 0])
    assert quotes.is_call.tolist() == [True, False, True, False]
    assert quotes.series == ("SPXW", "SPXW", "SPX", "SPX")
    assert np.isnan([quotes.vol, quotes.price]).all()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Expiry,Call Bid,Call Ask,Strike,Put Bid,Put Ask", {}),
        ("[EXPIRE_DATE],[C_BID],[C_ASK],[STRIKE],[P_BID],[P_ASK]", {}),
        (",,Calls,,,Puts\nExpiry,Bid,Ask,Strike,Bid,Ask", {}),
        (
            "Expiry,Bid,Ask,Strike,Bid,Ask",
            {"call_bid": 2, "call_ask": 3, "put_bid": 5, "put_ask": 6},
        ),
    ],
)
def test_ways_to_head_calls_and_puts(header, columns):
    quotes = read(f"{header}\n6m,5,6,100,3,4\n", columns=columns)
    assert [*quotes.is_call, *quotes.bid, *quotes.ask] == [True, False, 5, 3, 6, 4]


def test_the_config_overrides_the_title_s_date_with_a_warning():
    text = "Jan 04 2030 @ 04:47 ET\nExpiration Date,Strike,IV\n01/18/2030,800.000,0.2\n"
    quotes = read(text, TODAY)
    assert (quotes.maturity[0], quotes.strike[0]) == (17 / 365, 800)
    assert "dated 2030-01-04, but market.valuation_date" in quotes.warnings[0]


def test_coin_premiums_forwards_and_hours():
    quotes = read(CRYPTO, underlying="btc")
    assert quotes.maturity == pytest.approx([0.5 / 365] * 2)
    assert (quotes.in_coin, quotes.spot, quotes.forward.tolist()) == (True, 50005, [50100, 50102])
    assert np.isnan(quotes.bid[1])


def test_crypto_premiums_in_currency_and_a_stated_time():
    quotes = read("symbol,mark\nBTC-2JAN30-50000-C,600\n", TODAY, time_of_day="9:00 pm +01:00")
    assert (quotes.in_coin, quotes.maturity[0]) == (False, pytest.approx(0.5 / 365))


def test_one_date_of_a_history_with_strikes_in_thousandths():
    quotes = read(HISTORY, {"valuation_date": "2030-02-15"})
    assert (quotes.line.tolist(), quotes.strike[0], quotes.maturity[0]) == ([3], 1050, 30 / 365)
    assert (quotes.spot, quotes.rate[0], quotes.dividend[0]) == (1010, 0.04, 0.01)


def test_days_and_calls_are_inferred_and_noted():
    quotes = read("Strike;Bid;Ask;Expiry\n95;7,5;8;43\n100;4;4,5;43\n95;12;13;378\n99;9;9,5;378\n")
    assert quotes.maturity * 365 == pytest.approx([43, 43, 378, 378])
    assert quotes.is_call.all()
    assert re.search("in days.*all are calls", " ".join(quotes.notes))


@pytest.mark.parametrize(
    "text",
    [
        "Vol Surface ABC (2030-01-01);;\nStrike;0.5;1\n90.5;22.5;21\n110;;19\n",
        ",6M,1Y\n90.5,22.5%,21%\n110,-,19%\n",
        "Expiry \\ Strike,90.5,110\n0.5,0.225,\n1,0.21,0.19\n",
    ],
)
def test_matrices(text):
    quotes = read(text)
    expected = [[0.5, 1, 1], [90.5, 90.5, 110], [0.225, 0.21, 0.19]]
    assert np.array([quotes.maturity, quotes.strike, quotes.vol]) == pytest.approx(
        np.array(expected)
    )
    assert not quotes.typed


def test_sheets_named_by_expiry_make_one_surface():
    rows = [["Strike", "Call Bid", "Call Ask", "Put Bid", "Put Ask"], [1.125, "0,5", 0.6, 0.1, 0.2]]
    smile = [["", "ATM", "25D RR", "25D BF"], ["1M", 7.1, -0.2, 0.1]]
    file = workbook(
        **{"EURUSD": smile, "ABC 18Jan30": rows, "ABC 15Feb30": rows, "Notes": [["hi"]]}
    )
    with pytest.raises(InputError, match=r'quotes\.sheet.*or else "ABC \*"'):
        read(file=file)
    for options in ({"underlying": "ABC"}, {"sheet": "abc *"}):
        quotes = read(None, TODAY, file, **options)
        assert quotes.maturity * 365 == pytest.approx([17, 17, 45, 45])
        assert (quotes.strike[0], quotes.bid[0]) == (1.125, 0.5)
    fx = {"delta": "spot", "premium_adjusted": False, "atm": "forward", "strangle": "smile"}
    market = {"spot": 1.1, "rate": 0, "dividend": 0}
    config = load_config({"quotes": {"file": file, "sheet": "EURUSD", "fx": fx}, "market": market})
    assert read_quotes(config).options(config.market).vol == pytest.approx([0.073, 0.071, 0.071])


@pytest.mark.parametrize(
    ("header", "row", "total"),
    [
        ("ticker,expiry,strike,iv", "TOTAL,2030-06-21,{},0.2", "TOTAL,,190,0.4"),
        ("ticker,expiry,strike,iv", "TOTAL,2030-06-21,{},0.2", "Subtotal,2030-06-21,,0.4"),
        ("ticker,maturity,strike,type,iv", "MEAN,0.5,{},call,0.2", "Mean,0.5,95,,0.2"),
        ("ticker,maturity,strike,iv", "TOTAL,0.5,{},0.2", "Sum,1,190,0.4"),
        ("ticker,maturity,strike,iv", "ABC,0.5,{},0.2", "TOTAL,1,190,0.4"),
        ("company,maturity,strike,iv", "Total SA,0.5,{},0.2", "Average,0.5,95,0.2"),
        ("desk,maturity,strike,iv", ",0.5,{},0.2", "Average,0.5,95,0.2"),
        ("symbol,iv", "SUM   300621C{:05}000,0.2", "Sum,0.4"),
        ("maturity,strike,type,iv", "6m,{},call,0.2", "Total,190"),
        ("Strike,6m", "{},0.2", "Average,0.2"),
    ],
)
def test_a_total_is_a_row_that_names_no_option(header, row, total):
    text = "\n".join([header, row.format(90), row.format(100), ""])
    quotes = read(text, TODAY)
    assert (quotes.strike.tolist(), quotes.warnings) == ([90, 100], ())
    quotes = read(text + total, TODAY)
    assert quotes.strike.tolist() == [90, 100]
    assert "skipped line 4," in quotes.warnings[0]


@pytest.mark.parametrize("maturity", ["2030-06-21", "0.5"])
def test_the_ticker_total_is_one_underlying_among_others(maturity):
    rows = [("ABC", 10), ("ABC", 11), ("ABC", 12), ("TOTAL", 50), ("TOTAL", 55)]
    text = "ticker,maturity,strike,iv\n" + "".join(f"{t},{maturity},{k},0.2\n" for t, k in rows)
    with pytest.raises(InputError, match="quotes on ABC, TOTAL"):
        read(text, TODAY)
    assert read(text, TODAY, underlying="TOTAL").strike.tolist() == [50, 55]


def test_a_bad_cell_does_not_make_a_quote_a_total():
    with pytest.raises(InputError, match="line 3, column strike: '1O0' is not a number"):
        read("ticker,tenor,strike,iv\nTOTAL,6m,90,0.2\nTOTAL,6m,1O0,0.2\n")


def test_columns_can_be_named_and_ignored():
    columns = {"maturity": "Laufzeit", "strike": "Basis", "implied_vol": 3, "ignore": "price"}
    quotes = read("Laufzeit;Basis;Vola;Price\n6m;100;20,5;x\n", columns=columns)
    assert (quotes.maturity[0], quotes.strike[0], quotes.vol[0]) == (0.5, 100, 0.205)


# Each: a file, the key that its message names, a value for it, and what is then read.
DOUBTS = [
    ("tenor,strike,vol\n1y,100,2.5", "vol_unit", "percent", "vol", 0.025),
    ("tenor,strike,vol\n1y,7.78,.3\n1y,7.8,.3\n1y,7.82,.3", "vol_unit", "percent", "vol", 0.003),
    ("expiry,strike,iv\n30,100,0.2", "maturity_unit", "days", "maturity", 30 / 365),
    ("maturity,strike,iv\n63,100,0.2", "maturity_unit", "trading_days", "maturity", 0.25),
    ("expiry,strike,iv\n01/02/2030,100,0.2", "date_order", "dmy", "maturity", 31 / 365),
    ("tenor;strike;iv\n1y;1,234;20", "decimal_mark", "point", "strike", 1234),
    ("tenor,strike,price\n1y,100,5", "type", "put", "is_call", False),
    ("tenor,strike,iv\n1y,90%,0.2", "strike_unit", "percent", "strike", 90),
    ("tenor,strike,iv,r\n1y,100,0.2,0.4", "rate_unit", "decimal", "rate", 0.4),
    ("strike,6m,1y\n90,12,14\n130,0.2,1", "matrix_of", "price", "price", 12),
    ("symbol,iv\nAA300118C100,0.2\nAAP300118C90,0.2", "underlying", "AAP", "strike", 90),
]


@pytest.mark.parametrize(("text", "key", "value", "field", "expected"), DOUBTS)
def test_a_doubt_names_the_line_that_settles_it(text, key, value, field, expected):
    market = TODAY | {"spot": 100}
    with pytest.raises(InputError, match=rf"q\.csv.*Set quotes\.{key} .*{value}"):
        read(text, market)
    assert getattr(read(text, market, **{key: value}), field)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HISTORY, "quotes of 2 dates. Set market.valuation_date"),
        (CRYPTO, "quotes on BTC, ETH. Set quotes.underlying"),
        (",0.5,1\n90,20,21\n", "which way its strikes run"),
        ("symbol,dte,type,strike,iv\nA300118C100,9,put,100,0.2", "line 2, column symbol: the sym"),
        ("k,t,cp,mid\n9e3,.5,c,.2\n1e4,.5,c,.1\n2e4,.5,c,.01", "Set quotes.premium"),
        ("tenor,strike,type,price\n1y,100,call,5%", "line 2, column price: a price in percent"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)
