from datetime import date
from pathlib import Path

import pytest

from otlsv_cli import InputError, Trade
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.io.trades.trade_file import read_trades

HEADER = "id,product,type,strike,maturity,lower,upper,start,fixings\n"
BOOK = [
    Trade(id="007", product="knock_out", type="put", strike=1.25, maturity=0.2, lower=1.1),
    Trade(id="né", product="one_touch", maturity=1.0, upper=1.405),
]


def read(text, encoding="utf-8", today=date(2025, 1, 1)):
    Path("book.csv").write_text(text, encoding=encoding)
    return [entry.trade for entry in read_trades(Path("book.csv"), ValuationTime(today))]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + "007,knock_out,put,1.25,0.2,1.1\n\n" + HEADER + "né,one_touch,,,1,,1.405,,\n",
        "FX book\n\nTrade ID;Desk;Product;Call/Put;K;Expiry;Lower Barrier;Upper Barrier\n"
        "007;A;Knock-Out;P;1,25;15.03.2025;1,1;\nné;B;One Touch;-;n/a;01.01.2026;;1,405\n",
        "ref\ttype\toption type\tstrike\tmaturity (days)\tlower\tupper\n"
        "007\tKO\tPUT\t1.25\t73\t1.1\t\nné\tOT\t\t\t12m\t\t1.405\n",
        HEADER + "007,ko,p,1.25,3/15/2025,1.1,,,\n# note\nné,ot,,,46023,,1.405,,\n",
    ],
)
def test_spellings_of_one_book(text, encoding):
    assert read(text, encoding) == BOOK


def test_with_no_product_or_id_the_trades_are_numbered_europeans():
    bad, good = read("strike,maturity,type\n-1,1,c\n90,6m,p\n")
    assert isinstance(bad, InputError)
    assert good == Trade(id="2", strike=90, maturity=0.5, type="put")


def test_a_forward_start_takes_a_percentage_and_a_tenor():
    [trade] = read(HEADER + "a,Forward Start,call,105%,1y,,,6m,\n")
    assert (trade.strike, trade.start) == (1.05, 0.5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,european,,100,1", "type: missing"),
        ("a,,call,100,1", "product: missing"),
        ("a,knockot,call,100,1", "Did you mean knock_out?"),
        ("a,european,call,100%,1", "strike: 100% is a percentage"),
        ("a,european,call,100", "maturity: missing"),
        ("a,european,call,100,03/04/2026", "does not show which is the day"),
        ("a,european,call,100,2024-12-31", "not after the valuation date"),
        ("a,no_touch,,,1,#REF!,120", "lower: #REF! is a spreadsheet's error"),
        ("a,DNT,,,1,80", "DNT has two barriers"),
        ("a,asian,call,100,1,,,,2.5", "fixings: 2.5 is not a count"),
        ("a,european,call,1,25,1,,,,x", "10 cells under a header of 9"),
        ('a,european,call,"1,250",1', "may group thousands. Add a fourth decimal"),
    ],
)
def test_a_bad_row_spoils_no_other(row, message):
    bad, good = read(f"{HEADER}{row}\nb,digital,put,90,1\n")
    assert message in str(bad)
    assert good == Trade(id="b", product="digital", type="put", strike=90, maturity=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,european,call,100,1\n", "no header of trades"),
        (HEADER, "has no data"),
        ("strike,Strike,maturity\n1,2,3\n", "columns 1 and 2 are both headed"),
    ],
)
def test_a_file_of_no_use_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
