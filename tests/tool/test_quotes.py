import re
from datetime import date

import pytest

from otlsv_cli import InputError
from otlsv_cli.market.maturities import parse_maturity
from otlsv_cli.workflow.calibrate import load_job

VOLS, PRICES, SPREADS = (f"maturity,strike,type,{c}\n" for c in ("implied_vol", "price", "bid,ask"))
FLAT = {"spot": 100, "rate": 0, "dividend": 0}


@pytest.fixture
def prepare(write_config):
    return lambda table, **market: load_job(write_config(table, market=FLAT | market)).prepared


@pytest.mark.parametrize(
    ("text", "years"),
    [("0.5", 0.5), ("18M", 1.5), ("2w", 14 / 365), ("10d", 10 / 365), ("2025-01-01", 366 / 365)],
)
def test_maturities(text, years):
    assert parse_maturity(text, date(2024, 1, 1)) == years


def test_columns_in_any_order_and_lines_counted_through_blanks(prepare):
    table = "\ufeffType,note,implied_vol,strike,maturity\r\n\r\nPut,x,0.2,90,2024-07-01\r\n"
    quotes = prepare(table, valuation_date=date(2024, 1, 1)).quotes
    assert (quotes.line[0], quotes.maturity[0], quotes.is_call[0]) == (3, 182 / 365, False)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "has no data"),
        ("maturity,type,price\n1,call,5\n", "line 1: no column named strike"),
        ("maturity,strike,type,bid\n1,100,call,5\n", "no column named ask"),
        ("maturity,strike,type,price,price\n1,100,call,5,6\n", "price appears twice"),
        (VOLS + "1,100,call,0,2\n", "line 2: 5 cells under a header of 4"),
        (VOLS + '1,100,call,"0.2\n', "not valid CSV"),
        (VOLS + "1,100,call,20\n", "Vols are decimals: write 0.2"),
        (VOLS + "1,100,call,nan\n", "column implied_vol: 'nan' is not a number"),
        (VOLS + "1,0,call,0.2\n", "column strike: 0 is not above 0"),
        (VOLS + "20270618,100,call,0.2\n", "more than 100 years"),
        (VOLS + "2027-06-18,100,call,0.2\n", "Set market.valuation_date"),
        (SPREADS + "1,100,call,0,0\n1,90,put,0,0\n", "no usable quotes (2 zero bid)"),
    ],
)
def test_a_bad_file_is_named(prepare, table, message):
    with pytest.raises(InputError, match=rf"quotes\.csv.*{re.escape(message)}"):
        prepare(table)


def test_all_bad_rows_are_reported_at_once(prepare):
    with pytest.raises(InputError, match=r"(?s)line 2, column maturity.*line 3, column type"):
        prepare(VOLS + "soon,100,call,0.2\n1,100,both,0.2\n")
