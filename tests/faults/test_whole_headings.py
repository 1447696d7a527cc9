"""A heading is read whole, and a column that is not read shows in its row's result."""

import csv
import json
import random
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest

import otlsv_cli
from models import heston_surface
from otlsv_cli import InputError, Trade
from otlsv_cli.dates.calendars import FxPair
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.io.trades.trade_file import read_trades
from otlsv_cli.model.heston import Heston
from otlsv_cli.products.trade import warning_on

TODAY = ValuationTime(date(2027, 1, 5))
EURUSD, USDJPY = (replace(TODAY, pair=FxPair(name)) for name in ("EURUSD", "USDJPY"))
FLAT = heston_surface(Heston(1.5, 0.04, 0.0, 0.0, 0.04), horizon=2.0, rate=0.05, dividend=0.01)

CALL = {"product": "european", "type": "call", "strike": "100", "maturity": "1"}
KO = CALL | {"product": "knock_out", "upper": "130"}
DIGITAL = CALL | {"product": "digital"}
NOTE = {"product": "autocall", "strike": "100", "maturity": "2", "fixings": "8"}
NOTE |= {"trigger": "100", "protection": "60", "coupon": "0.02"}
TARF = CALL | {"product": "tarf", "fixings": "12", "target": "30", "gearing": "2"}
SWAP = {"product": "variance_swap", "maturity": "0.75", "fixings": "189", "elapsed": "0.25"}
SWAP |= {"accrued": "0.04"}
ASIAN = CALL | {"product": "asian", "fixings": "12"}


def read(cells, as_of=TODAY, **options):
    with Path("book.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([cells, cells.values()])
    [entry] = read_trades(Path("book.csv"), as_of, **options)
    return entry


def instead(cells, term, heading, text):
    return {key: cell for key, cell in cells.items() if key != term} | {heading: text}


@pytest.mark.parametrize(
    ("cells", "term", "heading", "text", "right"),
    [
        (NOTE, "coupon", "coupon (% p.a.)", "8", 0.02),
        (NOTE, "coupon", "Coupon p.a.", "8%", 0.02),
        (NOTE | {"maturity": "2029-01-08"}, "coupon", "coupon (annualised)", "0.08", 0.02),
        (NOTE | {"fixings": "6"}, "coupon", "coupon [% per annum]", "9", 0.03),
        (NOTE, "coupon", "coupon (bp)", "200", 0.02),
        (NOTE, "trigger", "trigger (% of strike)", "105", 105),
        (KO, "rebate", "rebate (pips)", "50", 0.005),
        (KO, "rebate", "rebate (USD)", "3", 3),
        (KO, "monitoring", "monitoring (days)", "7", 52),
        (KO, "monitoring", "monitoring (months)", "3", 4),
        (TARF, "target", "target_pips", "3000", 0.3),
        (SWAP, "accrued", "accrued (annualised)", "0.16", 0.04),
        (CALL, "maturity", "tenor (weeks)", "26", 182 / 365),
        (CALL, "maturity", "Expiry (mm/dd/yyyy)", "02/04/2027", 30 / 365),
        (CALL, "type", "Type (C/P)", "P", "put"),
        (CALL, "side", "Side (buy/sell)", "sell", "sell"),
        (CALL, "notional", "Notional (EUR)", "5", 5),
        (ASIAN, "fixings", "fixing frequency", "12", 12),
    ],
)
def test_a_unit_is_converted(cells, term, heading, text, right):
    entry = read(instead(cells, term, heading, text), EURUSD)
    assert (getattr(entry.trade, term), entry.unread) == (pytest.approx(right), ())


def test_a_pip_depends_on_the_pair():
    cells = KO | {"rebate (pips)": "50"}
    assert read(cells, USDJPY).trade.rebate == 0.5
    assert read(cells).trade.rebate == 0.5
    assert "a pip is taken to be 0.01" in read(cells).warnings[0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (instead(KO, "upper", "upper barrier (European)", "130"), "'european' in this heading"),
        (instead(NOTE, "coupon", "coupon (% bp)", "4"), "in this heading"),
        (instead(NOTE, "coupon", "coupon (p.a.)", "4"), "4 a year is 400%"),
        (instead(NOTE, "coupon", "coupon (p.a.)", "4%") | {"past_fixings": "1", "fixings": "7"},
         "one length of period"),
        (instead(SWAP, "accrued", "accrued (% annualised)", "40"), "may be a vol"),
        (instead(ASIAN, "fixings", "frequency", "12") | {"maturity": "2"}, "that many a year"),
        (instead(ASIAN, "fixings", "fixing frequency", "continuous"), "only on discrete fixings"),
        (CALL | {"strike (forward)": "101"}, "'forward' in this heading"),
        (KO | {"upper barrier (European)": "130"}, "'european' in this heading"),
        (CALL | {"product": "UO", "barrier (%)": "130"}, "130% is a percentage"),
        (CALL | {"days": "252"}, "another number of calendar days"),
        (CALL | {"notional (USD)": "5"}, "read only in EUR"),
        (CALL | {"notional currency": "JPY"}, "'JPY' is neither EUR nor USD"),
        (KO | {"monitoring (days)": "252"}, "number of dates or the time between"),
        (DIGITAL | {"payout currency": "JPY"}, "'JPY' is neither EUR nor USD"),
        (TARF | {"EKO": "130"}, "no such term"),
        (TARF | {"Target type": "none", "knockout type": "full"}, "another column says none"),
        (NOTE | {"airbag": "60"}, "no such term"),
    ],
)  # fmt: skip
def test_what_cannot_be_honoured_is_refused(cells, message):
    assert message in str(read(cells, EURUSD).trade)


@pytest.mark.parametrize(
    ("cells", "more"),
    [
        (TARF, {"Target type": "exact", "knockout type": "part gain", "EKI": "0"}),
        (
            NOTE,
            {"memory": "no", "Trader": "AB", "Premium (USD)": "5", "comment": "x", "rating": ""},
        ),
        (DIGITAL, {"payout ccy": "USD", "underlying": "EUR/USD", "days": "365"}),
    ],
)
def test_what_changes_nothing_passes(cells, more):
    assert read(cells | more, EURUSD, strict=True) == read(cells, EURUSD)


def test_a_currency_that_cannot_be_checked_is_refused_or_marked():
    assert isinstance(read(DIGITAL | {"payout currency": "EUR"}).trade, InputError)
    assert read(KO | {"rebate (EUR)": "1", "ccy": "EUR"}).unread == ("rebate (EUR)", "ccy")


def test_a_rebate_with_its_time_of_payment_draws_no_warning():
    assert warning_on(read(KO | {"rebate": "3", "pay": "maturity"}).trade) is None


def test_none_may_be_a_choice():
    assert read(TARF | {"target rule": "none", "cap": "none"}).unread == ("target rule",)


def test_named_columns_are_ignored():
    entry = read(CALL | {"Risk Bucket": "7"}, strict=True, ignore=["risk_bucket"])
    assert entry == read(CALL)


def test_no_random_qualifier_or_term_is_ignored_unmarked():
    rng = random.Random(20)
    words = "European inverse net gross forward lagged capped daily mm weeks pips bp % p.a. EUR max"
    terms = "kicker haircut rebate barrier coupon strike cap fixing payment notional window style"
    forms = ("{} ({})", "{} [{}]", "{} {}", "{}_{}")
    note = NOTE | {"strike": "90"}  # so that a percentage differs from a level
    books = (CALL, KO | {"rebate": "3", "monitoring": "12"}, DIGITAL, note, TARF, SWAP, ASIAN)
    for _ in range(1500):
        cells, form, word = rng.choice(books), rng.choice(forms), rng.choice(words.split())
        term = rng.choice([name for name in cells if name != "product"])
        if rng.random() < 0.5:
            changed = instead(cells, term, heading := form.format(term, word), cells[term])
        else:  # a second column, which may repeat one of the row's own values
            word = "".join(rng.choices("bcdfghjklmnpqrstvwxz", k=6))
            heading = form.format(rng.choice(terms.split()), word)
            changed = cells | {heading: rng.choice([cells[term], "1", "0", "yes", "no", "7%"])}
        try:
            entry = read(changed, USDJPY)
        except InputError:  # no header was found
            continue
        is_noticed = entry.trade != read(cells, USDJPY).trade or heading in entry.unread
        assert is_noticed, (heading, changed[heading])


def test_an_unread_column_shows_in_every_result(otlsv, surface_file):
    Path("book.csv").write_text(
        "id,type,strike,maturity,notional,book,kicker\nA,call,100,1,2,FX,3\nB,put,90,1,2,FX,\n"
    )
    command = ("price", "--surface", surface_file(FLAT), "--trades", "book.csv")
    result = otlsv(*command, "--json", "--totals", "totals.json")
    assert [row.get("unread") for row in json.loads(result.stdout)] == [["kicker"], None]
    [total] = json.loads(Path("totals.json").read_text())
    assert (result.exit_code, total["partial"], total["unread"]) == (0, True, ["A"])
    rows = csv.DictReader(otlsv(*command, "--csv").stdout.splitlines())
    assert [row["unread"] for row in rows] == ["kicker", ""]
    assert all(word in otlsv(*command).stdout for word in ("kicker", "partial"))
    result = otlsv(*command, "--json", "--strict")
    assert (result.exit_code, [row["id"] for row in json.loads(result.stdout)]) == (2, ["B"])
    with pytest.warns(UserWarning, match="kicker"):
        assert [v.unread for v in otlsv_cli.price(FLAT, "book.csv")] == [("kicker",), ()]
    with pytest.raises(InputError, match=r"line 2: .*'kicker'"):
        otlsv_cli.price(FLAT, "book.csv", strict=True)


def test_a_column_of_lists_is_unread():
    Path("book.json").write_text(json.dumps([CALL | {"levels": [90, 80]}]))
    [entry] = read_trades(Path("book.json"), TODAY)
    assert entry.unread == ("levels",)


def test_a_cliquet_with_no_floor_draws_a_warning():
    cliquet = Trade(product="cliquet", maturity=1, fixings=4, local_cap=0.02)
    assert "sum of raw returns" in warning_on(cliquet)
    assert not any(warning_on(replace(cliquet, **{f: -1})) for f in ("local_floor", "global_floor"))


def test_the_headings_of_dividends_are_read_whole(otlsv, write_config):
    market = {"spot": 100, "rate": 0, "dividend": 0, "cash_dividends": "paid.csv"}
    config = write_config(market=market)
    Path("paid.csv").write_text("ex (days),amount (per share)\n73,0.01\n")
    found = json.loads(otlsv("check", config, "--json").stdout)
    assert found["cash_dividends"] == [{"ex": 0.2, "amount": 0.01}]
    Path("paid.csv").write_text("ex,amount (cents)\n0.2,1\n")
    assert "'cents' in the heading" in otlsv("check", config).stderr
