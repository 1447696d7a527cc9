"""Chains in two halves, and in blocks under banners."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes

TODAY = {"valuation_date": "2030-01-01"}
CALLS_LEFT = "11,12,90,1,2\n4,5,100,4,5.5\n1,2,110,11,12\n"
PUTS_LEFT = "1,2,90,11,12\n4,5.5,100,4,5\n11,12,110,1,2\n"
HEADER = "Bid,Ask,Strike,Bid,Ask\n"
ASKS = {(90, True): 12, (100, True): 5, (110, True): 2}
ASKS |= {(90, False): 2, (100, False): 5.5, (110, False): 12}


def read(text=None, market=TODAY, file="q.csv", **options):
    if text is not None:
        Path(file).write_text(text, encoding="utf-8")
    return read_quotes(load_config({"quotes": {"file": file, **options}, "market": market}))


def asks(quotes):
    return dict(zip(zip(quotes.strike, quotes.is_call, strict=True), quotes.ask, strict=True))


def days(quotes):
    return sorted(set(np.round(365 * quotes.maturity)))


@pytest.mark.parametrize(
    "table",
    [
        HEADER + CALLS_LEFT,
        HEADER + PUTS_LEFT,
        "CALLS,,PUTS\n" + HEADER + CALLS_LEFT,
        ",Puts,,,Calls\n" + HEADER + PUTS_LEFT,
        "Bid,Ask,Strike,Bid.1,Ask.1\n" + PUTS_LEFT,
        "Bid,Ask,Strike,Ask,Bid\n11,12,90,2,1\n4,5,100,5.5,4\n1,2,110,12,11\n",
        "Strike,Bid,Ask,Bid,Ask\n110,1,2,11,12\n100,4,5,4,5.5\n90,11,12,1,2\n",
        "Strike,Bid,Ask,Strike,Bid,Ask\n90,11,12,110,11,12\n100,4,5,100,4,5.5\n110,1,2,,,\n,,,90,1,2",
        "Strike,Bid,Ask\n90C,11,12\n100C,4,5\n110C,1,2\n90P,1,2\n100P,4,5.5\n110P,11,12\n",
        "Calls\nStrike,Bid,Ask\n90,11,12\n100,4,5\n110,1,2\n"
        "Puts\nAsk,Bid,Strike\n2,1,90\n5.5,4,100\n12,11,110\n",
    ],
)
def test_each_price_goes_to_its_type(table):
    quotes = read("Expiry: 2030-03-15\n" + table)
    assert (asks(quotes), days(quotes), quotes.warnings) == (ASKS, [73], ())


@pytest.mark.parametrize(
    "columns",
    [{"bid": "Geld", "ask": "Brief"}, {"call_bid": 4, "call_ask": 5, "put_bid": 1, "put_ask": 2}],
)
def test_halves_under_mapped_headings(columns):
    table = "Expiry: 2030-03-15\nGeld,Brief,Strike,Geld,Brief\n" + PUTS_LEFT
    assert asks(read(table, columns=columns | {"strike": "Strike"})) == ASKS


def test_a_label_or_a_key_that_the_prices_contradict_is_not_believed():
    with pytest.raises(InputError, match=r"line 3: .*prices there rise.*`calls_on: right`"):
        read("Expiry: 2030-03-15\nCALLS,,PUTS\n" + HEADER + PUTS_LEFT)
    assert "the prices say otherwise" in read(calls_on="left").warnings[0]
    assert asks(read(calls_on="right")) == ASKS


@pytest.mark.parametrize("heading", ["Last", "Settle"])
def test_any_price_tells_the_sides(heading):
    quotes = read(f"tenor,{heading},Strike,{heading}\n6m,1s,90,11s\n6m,12s,110,2s\n")
    assert quotes.price[quotes.is_call].tolist() == [11, 2]


def test_two_columns_of_calls_are_not_calls_and_puts():
    with pytest.raises(InputError, match="both halves fall"):
        read("Expiry: 2030-03-15\n" + HEADER + "11,12,90,13,14\n4,5,100,6,7\n1,2,110,3,4\n")


@pytest.mark.parametrize("repeats_header", [True, False])
@pytest.mark.parametrize(
    "banner",
    [
        "{day} {month} 30  ({days})  100 (Weeklys)",
        "{day}-{month}-30 ({days}d); CSize 100; ; IDiv .71; FF 0",
        "{month}-30 ({days}d {number}/{day}/30); CSize 1000; CLN0 88.83",
        "Expiration Date,2030-0{number}-{day}",
        "{month} {day}, 2030",
        "Calls and puts expiring {day} {month} 2030",
        "2030-0{number}-{day},,,2030-0{number}-{day},",
        "{days} days",
        "ZET {day} {month} 2030",
        "Fri, {month} {day}, 2030",
        "As of 2030-01-01, Expiry: 2030-0{number}-{day}",
    ],
)
def test_each_block_has_the_expiry_of_its_banner(banner, repeats_header):
    first = banner.format(day=15, month="Mar", number=3, days=73) + "\n"
    second = banner.format(day=21, month="Jun", number=6, days=171) + "\n"
    if repeats_header:
        quotes = read(first + HEADER + CALLS_LEFT + "\n" + second + HEADER + CALLS_LEFT)
    else:
        quotes = read(HEADER + first + CALLS_LEFT + second + CALLS_LEFT)
    assert np.round(365 * quotes.maturity).tolist() == [73] * 6 + [171] * 6
    assert (asks(quotes), quotes.warnings) == (ASKS, ())


@pytest.mark.parametrize(
    ("banner", "rate"),
    [
        ("15-Mar-30 (73d); CSize 100; R .15; IFwd 100.5", 0.0015),
        ("Expiry: 2030-03-15, Forward: 100.5, Rate: 4%", 0.04),
        ("Expiry,2030-03-15\nForward,100.5\nRate,0.04", 0.04),
    ],
)
def test_a_rate_and_a_forward_end_with_their_block(banner, rate):
    quotes = read(f"{HEADER}{banner}\n{CALLS_LEFT}Expiry: 2030-06-21\n{CALLS_LEFT}")
    np.testing.assert_allclose(quotes.forward, [100.5] * 6 + [np.nan] * 6)
    np.testing.assert_allclose(quotes.rate, [rate] * 6 + [np.nan] * 6)


def test_one_forward_is_not_given_to_several_expiries():
    assert read("Forward: 101\ntenor,strike,iv\n6m,100,0.2\n1y,100,0.2\n").forward is None


def test_the_days_in_banners_give_the_valuation_date_and_check_it():
    table = HEADER + "15-Mar-30 (73d); CSize 100\n" + CALLS_LEFT
    assert str(read(table, None).as_of) == "2030-01-01"
    assert "dated 2030-01-01" in read(table, {"valuation_date": "2030-02-01"}).warnings[0]
    assert "count their days from 2030-01-01" in read("2030-02-01\n" + table, None).warnings[0]


def test_a_brokers_export_with_its_underlying_and_an_adjusted_series():
    rows = "".join(f",,{row},,\n" for row in CALLS_LEFT.split())
    header = ",,BID,ASK,Strike,BID,ASK,,\n"
    quotes = read(
        "Stock quote and option quote for ZORB on 1/2/30 16:05:00\n\n"
        "UNDERLYING\nLAST,LX,Net Chng,BID,ASK\n100.25,Q,+.4,100.2,100.3\n\n"
        "UNDERLYING EXTRA INFO\nYield,PE,Div.Freq,Ex Div.Date\n0.5%,20,Q,11/7/29\n\n"
        f"15 MAR 30  (72)  100\n{header}{rows},,<empty>,<empty>,120,20,21,,\n\n"
        f"15 MAR 30  (72)  25/100 (US$ 12.50)\n{header}{rows}",
        None,
    )
    assert (str(quotes.as_of.day), quotes.spot, len(quotes)) == ("2030-01-02", 100.25, 8)
    assert len(quotes.warnings) == 1
    assert "line 20: left out 6 quotes" in quotes.warnings[0]


@pytest.mark.parametrize("between", ["Next month\n", HEADER, "Next month\n" + HEADER])
def test_a_block_never_inherits_an_expiry_past_a_banner_that_is_not_understood(between):
    with pytest.raises(InputError, match=r"line [67]: .* no expiry of its own"):
        read("Expiry: 2030-03-15\n" + HEADER + CALLS_LEFT + between + CALLS_LEFT)


def test_nor_past_a_date_with_other_strikes_under_it():
    with pytest.raises(InputError, match=r"line 5: .* no expiry of its own"):
        read("Expiry: 2030-03-15\nstrike,iv\n90,.2\n95,.2\nThen 21 Jun 2030 weekly\n99,.2\n")


def test_banners_may_name_two_underlyings():
    with pytest.raises(InputError, match="quotes on ZET, ZOB"):
        read(f"{HEADER}ZET 2030-03-15\n{CALLS_LEFT}ZOB 2030-06-21\n{CALLS_LEFT}")
    assert days(read(underlying="ZOB")) == [171]


def test_a_banner_completes_expiries_that_lack_their_year():
    rows = "".join(f"Mar 15,{row}\n" for row in CALLS_LEFT.split())
    assert days(read(f'Exp. Date,{HEADER}"March 15, 2030",,,,,\n{rows}')) == [73]


def test_a_banner_that_its_rows_contradict_is_reported():
    quotes = read("expiry,strike,iv\n2030-01-02\n2030-03-15,100,0.2\n")
    assert "the banner above says 2030-01-02" in quotes.warnings[0]


@pytest.mark.parametrize("ticker", ["EXP", "R", "FWD"])
def test_a_ticker_is_not_a_banner(ticker):
    assert len(read(f"ticker,strike,tenor,iv\n{ticker},90,6m,0.2\n{ticker},95,6m,0.2\n")) == 2


def test_suffixed_settlements():
    quotes = read("tenor,type,strike,settle\n6m,C,90,12.50s\n6m,C,99,3.10A\n6m,C,100,2.95B\n"
                  "6m,C,150,CAB\n")  # fmt: skip
    np.testing.assert_array_equal(quotes.price, [12.5, 3.1, 2.95, np.nan])
    assert sum("under settle" in note for note in quotes.notes) == 3
    with pytest.raises(InputError, match=r"'3\.10x' is not a number"):
        read("tenor,type,strike,settle\n6m,C,90,3.10x\n")


def test_a_premium_is_the_price_unless_it_is_a_multiple_of_one():
    table = "tenor,type,strike,last,premium\n6m,C,90,12,{}\n6m,C,100,4,{}\n"
    assert read(table.format(12.5, 4.1)).price.tolist() == [12.5, 4.1]
    assert read(table.format(600, 200)).price.tolist() == [12, 4]


def sheets(**tickers):
    book = openpyxl.Workbook()
    for month, (name, ticker) in enumerate(tickers.items(), 3):
        sheet = book.create_sheet(name)
        sheet.append(["Ticker", "Strike", "Last"] * 2)
        sheet.append([f"Expiry: 2030-0{month}-15"])
        for strike, call, put in ((90, 12, 2), (110, 2, 12)):
            names = [ticker and f"{ticker} {month}/15/30 {side}{strike}" for side in "CP"]
            sheet.append([names[0], strike, call, names[1], strike, put])
    book.save("q.xlsx")
    return "q.xlsx"


@pytest.mark.parametrize("tickers", [{"Near": "ZET", "Far": "ZET"}, {"Sheet1": "", "Sheet2": ""}])
def test_sheets_of_one_underlying_join_by_their_banners(tickers):
    assert days(read(file=sheets(**tickers))) == [73, 104]


@pytest.mark.parametrize("tickers", [{"Tab1": "ZET", "Tab2": "ZOB"}, {"Zet": "", "Zob": ""}])
def test_sheets_that_may_be_of_two_underlyings_do_not(tickers):
    with pytest.raises(InputError, match=r"quotes\.sheet"):
        read(file=sheets(**tickers))


@pytest.mark.parametrize(
    "table",
    [
        '"tenor" , "strike"  ,"iv" \n"6m"\t,\t"95" ,0.21\n',
        "tenor\t,strike\t,iv\n6m\t,95\t,0.21\n",
        '"tenor" ;"strike" ;"iv" ;"a "" ; b" \n"6m" ;95 ;"0,21" ;"x" \n',
    ],
)
def test_padded_cells(table):
    quotes = read(table)
    assert (quotes.strike.tolist(), quotes.vol.tolist()) == ([95], [0.21])
