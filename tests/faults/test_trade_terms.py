"""A column that would change a trade is honoured or refuses its row, and any other is named."""

import csv
import json
import math
from dataclasses import replace
from datetime import date
from pathlib import Path

import openpyxl
import pytest

import otlsv_cli
from models import heston_surface
from otlsv_cli import InputError, Trade
from otlsv_cli.app.cli.console import COMPILING
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.io.trades.trade_file import read_trades
from otlsv_cli.model.heston import Heston

HERE = Path(__file__).parent
TODAY = ValuationTime(date(2027, 1, 5))
FLAT = heston_surface(Heston(1.5, 0.04, 0.0, 0.0, 0.04), horizon=2.0, rate=0.05, dividend=0.01)
HEADER = "product,type,strike,maturity,lower,upper,fixings"
ROWS = {
    "vanilla": "vanilla,call,100,1y,,,",
    "european": "european,call,100,1y,,,",
    "american": "american,put,100,1y,,,",
    "digital": "digital,call,100,1y,,,",
    "ko": "ko,call,100,1y,,120,",
    "touch": "one touch,,,1y,,120,",
    "asian": "asian,call,100,1y,,,12",
    "swap": "var swap,,,1y,,,",
}


@pytest.fixture
def price(otlsv, surface_file, monkeypatch):
    """Run the command on a vol of 20%, a rate of 5% and a yield of 1%."""
    monkeypatch.setattr(CalibratedModel, "as_of", TODAY)
    return lambda *words: otlsv("price", "--surface", surface_file(FLAT), *words)


def read(text):
    Path("book.csv").write_text(text)
    return read_trades(Path("book.csv"), TODAY)


def with_column(row, heading, cell):
    return read(f"{HEADER},{heading}\n{ROWS[row]},{cell}\n{ROWS[row]}\n")


def test_each_term_is_honoured(price):
    result = price("--trades", HERE / "trades_terms.csv", "--json")
    rows = json.loads(result.stdout)
    right = [9.73088, 0.75289, 1.4771, 2.88941, 9.8263, 12.27811]
    assert [row["price"] for row in rows] == pytest.approx(right, rel=1e-3)
    terms = "--product=ko --strike=100 --maturity=1y --lower=90 --rebate=3 --pay=hit --json"
    assert json.loads(price(*terms.split()).stdout)[0]["price"] == pytest.approx(9.78579, rel=1e-3)
    short, american = rows[-2:]
    assert (short["price"], short["value"]) == pytest.approx((9.8263, -9.8263e6), rel=1e-4)
    assert (american["product"], "value" in american) == ("american", False)
    (warning,) = set(result.stderr.splitlines()) - {COMPILING}
    assert result.exit_code == 0
    assert "line 2: the rebate is taken to be paid at maturity" in warning


def test_a_rebate_that_is_stated_to_be_paid_at_maturity_draws_no_warning(price):
    terms = "--product=ko --strike=100 --maturity=1y --lower=90 --rebate=3"
    assert "Give `pay`" in price(*terms.split()).stderr
    assert "Give `pay`" not in price(*terms.split(), "--pay=maturity").stderr


def test_a_trade_with_a_past_is_priced_with_it(price):
    [row] = json.loads(price("--trades", HERE / "trades_seasoned.csv", "--json").stdout)
    assert row["price"] == pytest.approx(10.33, abs=0.005 + row["error_estimate"])


@pytest.mark.parametrize("method", ["pde", "mc"])
def test_a_barrier_that_was_touched_leaves_what_is_still_to_be_paid(method):
    touch = {"maturity": 1, "upper": 120, "monitoring": 12, "knocked": "yes"}
    option, bond = touch | {"strike": 100, "rebate": 3}, math.exp(-0.05)
    right = {
        Trade(product="knock_in", **option): 9.8263,
        Trade(product="knock_out", pay="maturity", **option): 3 * bond,
        Trade(product="knock_out", pay="hit", **option): 0,
        Trade(product="one_touch", **touch): bond,
        Trade(product="one_touch", pay="hit", **touch): 0,
        Trade(product="no_touch", **touch): 0,
    }
    for value in otlsv_cli.price(FLAT, right, method=method, accuracy=0.01):
        assert value.price == pytest.approx(right[value.trade], abs=value.error_estimate + 1e-4)


def test_flags_are_read_as_cells_and_written_back(price):
    flags = ("--product=up and out put", "--strike=100", "--maturity=1y", "--upper=120")
    [row] = csv.DictReader(price(*flags, "--dates=2027-03-19, 1y", "--csv").stdout.splitlines())
    assert (row["product"], row["type"], row["dates"]) == ("knock_out", "put", "0.2;1.0")
    [row] = json.loads(price(*flags, "--monitoring=quarterly", "--rebate=1", "--json").stdout)
    assert (row["monitoring"], row["rebate"]) == (4, 1)
    assert "0.25..1(4)" in price(*flags, "--dates=3m;6m;9m;1y").stdout
    assert "--rebate: 'nan' is no value" in price(*flags, "--rebate=nan").stderr
    assert "--coupon: knock_out has none" in price(*flags, "--coupon=0").stderr


def test_a_late_payment_is_discounted_as_far_as_the_surface_reaches(price):
    [row] = csv.DictReader(price("--trades", HERE / "trades_late.csv", "--csv").stdout.split())
    assert float(row["price"]) == pytest.approx(9.58434, rel=1e-4)
    assert float(row["implied_vol"]) == pytest.approx(0.2, abs=1e-4)
    assert "payment 3 is beyond" in price("--strike=100", "--maturity=1", "--payment=3y").stderr


def test_a_late_payment_scales_greeks_and_vegas():
    prompt = Trade(strike=100, maturity=1)
    late, factor = replace(prompt, payment=2), math.exp(-0.05)
    first, second = otlsv_cli.price(FLAT, [prompt, late], greeks=True)
    assert (second.delta, second.theta) == pytest.approx(
        (factor * first.delta, factor * first.theta)
    )
    first, second = (trade_gradient(FLAT, trade).packed for trade in (prompt, late))
    assert second == pytest.approx(factor * first)


@pytest.mark.parametrize(
    ("row", "heading", "harmless", "harmful"),
    [
        ("ko", "KO Rebate Amount", "0.00", "3"),
        ("touch", "rebate", "0", "0.1"),
        ("digital", "pay", "At Expiry", "hit"),
        ("digital", "PayAtHit", "FALSE", "TRUE"),
        ("digital", "pay_at_expiry", "yes", "no"),
        ("ko", "rebate", "-", "#N/A"),
        ("touch", "pay", "At Expiry", "later"),
        ("touch", "Payment", "maturity", "at hit"),
        ("touch", "payment timing", "deferred", "monthly"),
        ("touch", "payout", "1", "1000000"),
        ("touch", "exercise", "American", "bermudan"),
        ("ko", "Monitoring", "Continuous", "discrete"),
        ("ko", "Observation Frequency", "continuous", "12"),
        ("ko", "discrete", "no", "yes"),
        ("ko", "barrier style", "American", "Parisian"),
        ("ko", "Barrier Type", "Up-and-Out", "Down-and-Out"),
        ("ko", "barrier type", "UO", "UI"),
        ("ko", "Barrier", "120", "90"),
        ("vanilla", "KI level", "0", "90"),
        ("ko", "window_start", "2026-01-05", "2y"),
        ("asian", "window_start", "2027-01-05", "3m"),
        ("ko", "Barrier End Date", "2028-01-05", "2026-07-05"),
        ("ko", "knocked", "N", "knocked in"),
        ("asian", "knocked", "N", "Y"),
        ("ko", "exercise", "european", "american"),
        ("european", "exercise", "E", "american"),
        ("american", "Option Style", "A", "European"),
        ("digital", "style", "european", "american"),
        ("american", "payment date", "1y", "18m"),
        ("vanilla", "settlement", "cash", "T+2"),
        ("vanilla", "Settlement Date", "", "2027-01-07"),
        ("vanilla", "payment lag", "0", "2"),
        ("vanilla", "fixing date", "1y", "6m"),
        ("digital", "dates", "1y", "3m 6m 1y"),
        ("asian", "monitoring", "discrete", "continuous"),
        ("asian", "Fixings (past)", "0", "6"),
        ("asian", "Running Avg", "0", "120"),
        ("asian", "average price", "", "120"),
        ("asian", "Averaging", "Arithmetic", "Geometric"),
        ("asian", "averaging start", "0", "2026-07-01"),
        ("asian", "strike type", "fixed", "floating"),
        ("swap", "Realised Variance", "0", "0.05"),
        ("swap", "vega notional", "", "100000"),
        ("swap", "cap", "none", "2.5"),
        ("vanilla", "Notional (mm)", "", "5"),
        ("vanilla", "Notional (mm)", "", "1"),
        ("vanilla", "side", "call", "ask"),
        ("vanilla", "participation", "100%", "80%"),
        ("vanilla", "multiplier", "1", "100"),
    ],
)
def test_a_cell_refuses_its_row_unless_it_changes_nothing(row, heading, harmless, harmful):
    said, plain = with_column(row, heading, harmless)
    assert isinstance(plain.trade, Trade)
    assert said.trade == replace(plain.trade, id="1")
    assert said.warnings == said.unread == ()
    bad, good = with_column(row, heading, harmful)
    assert isinstance(bad.trade, InputError)
    assert good.trade == plain.trade


@pytest.mark.parametrize(
    ("headings", "cells", "terms"),
    [
        ("Qty,B/S", "5,S", {"notional": 5, "side": "sell"}),
        ("contracts,contract size", "-3,100", {"notional": -300}),
        ("position", "Short", {"side": "sell"}),
        ("position", "-2", {"notional": -2}),
        ("action", "SELL", {"side": "sell"}),
        ("Exercise Style", "AMER", {"product": "american"}),
        ("delivery date", "2028-01-07", {"payment": 367 / 365}),
    ],
)
def test_spellings_of_what_is_honoured(headings, cells, terms):
    entry, _ = with_column("vanilla", headings, cells)
    assert entry.trade == Trade(id="1", strike=100, maturity=1, **terms)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER},notional,side\n{ROWS['ko']},-5,sell", "a sale already"),
        (f"{HEADER},notional,qty\n{ROWS['ko']},500,5", "one says 500 units and the other 5"),
        (f"{HEADER},remark\n{ROWS['ko']},Knocked out", "remark: 'Knocked out' cannot be priced"),
        (f"{HEADER},#REF!\n{ROWS['ko']},90", "the heading of column 8"),
        (f"{HEADER}\nvar swap,call,,1y", "type: variance_swap has none"),
        (f"{HEADER}\none touch,put,,1y,,120", "type: one_touch has none"),
        (f"{HEADER}\n#N/A", "product: #N/A is a spreadsheet's error"),
    ],
)
def test_a_row_that_may_mean_something_else_is_refused(text, message):
    [entry] = read(text)
    assert message in str(entry.trade)


def test_side_and_style_still_serve_for_the_type_and_the_product():
    entries = read("style,side,strike,maturity\nAmerican,put,90,1\nEuropean,C,90,1")
    kinds = [(entry.trade.product, entry.trade.type) for entry in entries]
    assert kinds == [("american", "put"), ("european", "call")]


def test_unknown_columns_are_named_once_by_the_command_and_the_function(price):
    with_column("vanilla", "Rating,Notional (USD)", "FX,10")
    result = price("--trades", "book.csv")
    assert (result.exit_code, result.stderr.count("not used: 'Notional (USD)', 'Rating'.")) == (
        0,
        1,
    )
    assert "'Notional (USD)' is read as units of the underlying" in result.stderr
    with_column("vanilla", "Rating", "FX")
    with pytest.warns(UserWarning, match="not used: 'Rating'") as told:
        otlsv_cli.price(FLAT, "book.csv")
    assert [warning.filename for warning in told] == [__file__]


def test_a_file_of_exotics_is_held_to_the_same(otlsv, write_config):
    config, header = write_config(exotics="touches.csv"), "product,maturity,upper,price"
    Path("touches.csv").write_text(f"{header},rating,notional\nOT,6m,110,0.5,X,1000")
    warnings = str(json.loads(otlsv("check", config, "--json").stdout)["warnings"])
    assert "not used: 'rating'" in warnings
    assert "the notional and the side are not used" in warnings
    Path("touches.csv").write_text(f"{header},knocked\nOT,6m,110,0.5,yes")
    assert "line 2: knocked: its price no longer depends" in otlsv("check", config).stderr


def test_exotics_are_priced_and_reported_as_written(otlsv, write_config):
    touch = {"product": "one_touch", "maturity": "6m", "upper": 110, "price": 0.4}
    written = [{}, {"pay": "hit"}, {"monitoring": "monthly"}, {"dates": ["3m", 0.5]}]
    result = otlsv_cli.calibrate(write_config(exotics=[touch | terms for terms in written]))
    plain, at_hit, monthly, twice = (row["model_price"] for row in result.summary["exotics"])
    assert twice < monthly < plain < at_hit
    result.save("quoted.npz")
    assert otlsv("report", "quoted.npz", "--out", "page.html").exit_code == 0
    assert "0.25;0.5" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#N/A", "lower: #N/A is a spreadsheet's error"),
        ("=1.15", "lower: a formula with no stored"),
    ],
)
def test_a_barrier_that_failed_in_a_workbook_does_not_vanish(cell, message):
    book = openpyxl.Workbook()
    book.active.append(["product", "maturity", "upper", "lower"])
    book.active.append(["no_touch", "6m", 1.35, cell])
    book.save("book.xlsx")
    [entry] = read_trades(Path("book.xlsx"), TODAY)
    assert message in str(entry.trade)


def test_a_hidden_sheets_trades_are_skipped_with_a_note(price):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("old")):
        sheet.append(["id", "type", "strike", "maturity"])
        sheet.append([sheet.title, "call", 100, 1])
    book["old"].sheet_state = "veryHidden"
    book.save("book.xlsx")
    result = price("--trades", "book.xlsx", "--json")
    assert [row["id"] for row in json.loads(result.stdout)] == ["Sheet"]
    assert "sheet 'old': skipped, since it is hidden" in result.stderr
