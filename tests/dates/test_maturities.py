"""The parser of times, and that every reader of a maturity agrees with it."""

from datetime import date
from pathlib import Path

import pytest

from otlsv_cli import InputError
from otlsv_cli.dates.maturities import ValuationTime, parse_maturity
from otlsv_cli.dates.timestamps import parse_clock
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.trades.trade_file import read_trades

AS_OF = ValuationTime(date(2024, 1, 1), parse_clock("06:00 EST"))
TYPED = [
    *[("0.5", 0.5), ("18M", 1.5), ("2w", 14 / 365), ("10d", 10 / 365), ("O/N", 1 / 365)],
    *[("1y6m", 1.5), ("3 months", 0.25), ("3 mos.", 0.25), ("12h", 0.5 / 365)],
    *[("2025-01-01", 366 / 365), ("20240131", 30 / 365), ("31/01/2024", 30 / 365)],
    *[("2024-01-01 10:00 EST", 4 / 24 / 365), ("2024-01-02T17:00Z", 30 / 24 / 365)],
]


def quoted(text):
    Path("q.csv").write_text(text, encoding="utf-8")
    market = {"spot": 100, "rate": 0, "dividend": 0, "valuation_date": "2024-01-01"}
    quotes = {"file": "q.csv", "time_of_day": "06:00 EST", "fx": {"atm": "forward"}}
    return read_quotes(load_config({"market": market, "quotes": quotes})).maturity[0]


def in_a_chain(heading, text):
    return quoted(f"{heading},strike,iv\n{text},100,20%\n")


def in_an_fx_table(heading, text):
    return quoted(f"{heading},atm\n{text},20%\n")


def in_a_trade_file(heading, text):
    Path("book.csv").write_text(f"{heading},strike,type\n{text},100,call\n", encoding="utf-8")
    [entry] = read_trades(Path("book.csv"), AS_OF)
    if isinstance(entry.trade, InputError):
        raise entry.trade
    return entry.trade.maturity


in_every_file = pytest.mark.parametrize("read", [in_a_chain, in_an_fx_table, in_a_trade_file])


@pytest.mark.parametrize(("text", "years"), TYPED)
def test_a_typed_maturity(text, years):
    assert parse_maturity(text, AS_OF) == pytest.approx(years, rel=1e-14)


@in_every_file
@pytest.mark.parametrize(
    ("text", "years"),
    [*TYPED, ("45322", 30 / 365), ("20240131.0", 30 / 365), ("\uff16\uff2d", 0.5)],
)
def test_files_read_what_is_typed_and_what_spreadsheets_write(read, text, years):
    assert read("maturity", text) == pytest.approx(years, rel=1e-14)


@in_every_file
@pytest.mark.parametrize(
    ("heading", "years"),
    [
        ("Expiry (trading days)", 63 / 252),
        ("Expiry (business days)", 63 / 252),
        ("Days to expiry", 63 / 365),
        ("Expiry (DTE)", 63 / 365),
        ("Tenor (months)", 63 / 12),
    ],
)
def test_a_heading_gives_the_unit(read, heading, years):
    assert read(heading, "63") == years


@pytest.mark.parametrize(
    "text",
    [
        "Trading days,atm\n63,10\n",
        "pair,Trading days,atm\nEURUSD,63,10\n",
        "Trading days,delta,vol\n63,ATM,10\n",
    ],
)
def test_an_fx_table_has_252_trading_days_a_year(text):
    assert quoted(text) == 0.25


@in_every_file
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soon", "is not a maturity"),
        ("5%", "is not a maturity"),
        ("1e999", "is not a number"),
        ("150y", "more than 100 years"),
        ("2024-02-30", "is not a date"),
    ],
)
def test_files_refuse_the_same_texts(read, text, message):
    with pytest.raises(InputError, match=message):
        read("maturity", text)


def test_a_typed_number_is_never_a_date():
    with pytest.raises(ValueError, match="more than 100 years"):
        parse_maturity("45322", AS_OF)


def test_hours_count_only_if_the_valuation_has_them_too():
    assert parse_maturity("2024-01-02 10:00 EST", ValuationTime(date(2024, 1, 1))) == 1 / 365
