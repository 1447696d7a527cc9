"""The spot, forwards and rates in an FX table, and what `init` proposes for its pair."""

import math
import re

import numpy as np
import pytest
import QuantLib as ql

from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.init import write_config
from otlsv_cli.errors import InputError

FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "smile"}
GIVEN = {"spot": 1.1, "rate": 0.04, "dividend": 0.02}
CONTINUOUS = {"domestic_rate": "continuous", "foreign_rate": "continuous"}
SMILE = "tenor,atm,rr25,bf25\n6M,10,-1,0.5\n"
FORWARD = 1.1 * math.exp(0.01)
POINTS = 1e4 * (FORWARD - 1.1)


def beside(headings, cells):
    return f"tenor,atm,rr25,bf25,{headings}\n6M,10,-1,0.5,{cells}\n"


@pytest.fixture
def prepare(tmp_path):
    def prepare(text, market=None, fx=CONTINUOUS, **options):
        (tmp_path / "fx.csv").write_text(text, encoding="utf-8")
        quotes = {"file": tmp_path / "fx.csv", "fx": FX | fx, **options}
        return load_job({"market": market or {}, "quotes": quotes}).prepared

    return prepare


@pytest.mark.parametrize(
    "text",
    [
        beside("spot,r_dom,r_for", "1.1,4,2"),
        beside("pair,Spot,USD rate,EUR rate (%)", "EURUSD,1.1,4%,2"),
        beside("Spot bid,Spot ask,Domestic rate,Outright", f"1.09,1.11,4,{FORWARD}"),
        beside("EUR/USD spot,rf,Fwd pts", f"1.1,2,{POINTS}"),
        beside("spot,rd,rf,swap points", f"1.1,4,2,{POINTS}"),
        beside("spot,rd,rf,fwd points", f"1.1,4,2,{FORWARD - 1.1}"),
        "EURUSD vols at 10:00; spot 1.1000, USD rate: 4%, EUR rate = 2.0%\n" + SMILE,
        "Spot:,1.1\nr_dom,4\nr_for,2\n" + SMILE,
        "Spot,r_dom,r_for\n1.1,4,2\n\n" + SMILE,
        SMILE + "Spot,1.1\nr_dom,4\nr_for,2\n",
        f",6M\nATM,10\n25RR,-1\n25BF,0.5\nSpot,1.1\nFwd,{FORWARD}\nr_dom,4\n",
        "tenor,delta,vol,spot,rd,rf\n6M,25P,11,1.1,4,2\n6M,ATM,10,1.1,4,2\n6M,25C,10,1.1,4,2\n",
        "tenor,label,value\n6M,25P,11\n6M,ATM,10\n6M,25C,10\n6M,spot,1.1\n6M,rd,4\n6M,rf,2\n",
        "tenor,atm,rr25,bf25,spot,rd,rf\n6M,0.09999999999999,-0.01,0.005,1.1,0.04,0.02\n",
    ],
)
def test_the_table_s_market_is_the_same_as_the_config_s(prepare, text):
    found, given = prepare(text), prepare(SMILE, GIVEN)
    assert found.warnings == prepare(text, GIVEN, {}).warnings == ()
    assert found.quotes.strike == pytest.approx(given.quotes.strike, rel=1e-10)
    assert found.market.forward(0.5) == pytest.approx(FORWARD, rel=1e-10)
    assert found.market.discount(0.5) == pytest.approx(math.exp(-0.02), rel=1e-10)


def test_deposits_count_days_as_their_currency_does(prepare):
    text = "GBPUSD\ntenor,atm,spot,USD depo,GBP depo\n73d,10,1.3,4,5\n"
    prepared, today = prepare(text, fx={}), ql.Date(5, 1, 2026)
    dollar, pound = (
        ql.InterestRate(rate, days, ql.Simple, ql.Annual).discountFactor(today, today + 73)
        for rate, days in ((0.04, ql.Actual360()), (0.05, ql.Actual365Fixed()))
    )
    assert prepared.market.discount(0.2) == pytest.approx(dollar, rel=1e-12)
    assert prepared.market.forward(0.2) == pytest.approx(1.3 * pound / dollar, rel=1e-12)
    assert "USD depo: read as the domestic rate, simple ACT/360." in prepared.quotes.notes


def test_a_rate_above_a_row_of_tenors_holds_for_them_all(prepare):
    prepared = prepare("Spot,1.1,rd,4\nrf,2\nTenor,1M,6M\n25P,11,11\nATM,10,10\n25C,10,10\n")
    assert prepared.warnings == ()
    assert prepared.market.forward(0.5) == pytest.approx(FORWARD)


def test_a_yen_point_is_a_hundredth(prepare):
    prepared = prepare(beside("USDJPY spot,pts", "150.0,-290"), {"rate": 0.005})
    assert prepared.market.forward(0.5) == pytest.approx(147.1)


@pytest.mark.parametrize(
    ("headings", "cells", "fx", "key"),
    [
        ("spot,rd,rf", "1.1,4,2", {}, "quotes.fx.domestic_rate"),
        ("spot,rd,rf", "1.1,0.05,0.03", CONTINUOUS, "quotes.rate_unit"),
        ("spot,USD depo,EUR depo", "1.1,4,2", {}, "quotes.fx.domestic "),
        ("USDJPY spot,USD depo,JPY depo", "150,4,0.5", {}, "quotes.fx.domestic_rate"),
        ("spot,rd,pts", "1.1,4,110", CONTINUOUS, "quotes.fx.pip"),
        ("EURUSD spot,rd,pts", "1.1,4,0.011", CONTINUOUS, "quotes.fx.pip"),
        ("spot,rd,fwd", "1.1,4,110", CONTINUOUS, "labels: {fwd: points}"),
        ("spot,fwd", "1.1,1.11", {}, "rate: 0.04"),
    ],
)
def test_a_doubt_is_asked_unless_the_config_has_the_market(prepare, headings, cells, fx, key):
    with pytest.raises(InputError, match=re.escape(key)):
        prepare(beside(headings, cells), fx=fx)
    found, given = prepare(beside(headings, cells), GIVEN, fx), prepare(SMILE, GIVEN)
    assert np.array_equal(found.quotes.strike, given.quotes.strike)


def test_the_keys_settle_the_doubts(prepare):
    fx = {"domestic": "USD", "domestic_rate": "annual", "pip": 0.001, "labels": {"fwd": "points"}}
    prepared = prepare(beside("spot,USD rate,fwd", "1.1,0.5,11"), fx=fx, rate_unit="percent")
    assert prepared.market.forward(0.5) == pytest.approx(1.111)
    assert prepared.market.discount(0.5) == pytest.approx(1.005**-0.5)


@pytest.mark.parametrize(
    ("headings", "cells", "market", "words"),
    [
        ("spot", "1.12", GIVEN, "market.spot is 1.1, which is used"),
        ("rd,rf", "4,3", GIVEN, "market.dividend is 2.000%, which is used"),
        ("fwd", "1.09", GIVEN, "its forward is 1.09"),
        ("spot,rd,rf,fwd", f"1.1,2,4,{FORWARD}", {}, "which currency is domestic"),
    ],
)
def test_a_disagreement_warns(prepare, headings, cells, market, words):
    prepared = prepare(beside(headings, cells), market)
    assert [words in warning for warning in prepared.warnings] == [True]
    assert prepared.market.forward(0.5) == pytest.approx(FORWARD)


def test_a_spot_date_is_no_spot(prepare):
    with pytest.raises(InputError, match=r"spot: 1\.25"):
        prepare("Spot 2 July 2026; spot 02.07.2026; spot: 2026-07-02\n" + beside("rd,rf", "4,2"))


@pytest.mark.parametrize(
    ("pair", "delta", "adjusted", "atm"),
    [
        ("EURUSD", "spot", "false", "delta_neutral"),
        ("USDJPY", "spot", "true", "delta_neutral"),
        ("EURGBP", "spot", "true", "delta_neutral"),
        ("USDTRY", "forward", "true", "delta_neutral"),
        ("USDBRL", "forward", "true", "forward"),
    ],
)
def test_init_proposes_the_pair_s_conventions(tmp_path, pair, delta, adjusted, atm):
    (path := tmp_path / f"{pair.lower()}_vols.csv").write_text(SMILE)
    text = write_config(path, tmp_path / "fx.yaml").path.read_text()
    for line in (
        f"pair: {pair}",
        f"delta: {delta}",
        f"premium_adjusted: {adjusted}",
        f"atm: {atm}",
    ):
        assert f"# {line}" in text


def test_the_lines_that_init_proposes_are_all_that_a_table_with_its_market_needs(tmp_path):
    (path := tmp_path / "fx.csv").write_text(beside("spot,r_dom,r_for", "1.1,0.4,0.2"))
    config = write_config(path, tmp_path / "fx.yaml").path
    quotes, market = config.read_text().split("market:")
    config.write_text(re.sub(r"  # (?=[a-z_]+: )", "  ", quotes) + "market:" + market)
    assert load_job(config).prepared.market.forward(0.5) == pytest.approx(1.1 * math.exp(0.001))


def test_with_a_pair_deposits_and_points_run_from_spot_to_delivery(prepare):
    market = {"pair": "EURUSD", "valuation_date": "2026-06-30"}  # 2 July to 4 January
    prepared = prepare(beside("spot,USD depo,fwd pts", "1.1,4,110"), market, {})
    expiry = prepared.targets.maturity[0]
    assert prepared.market.forward(expiry) == pytest.approx(1.111, rel=1e-12)
    assert prepared.market.discount(expiry) == pytest.approx(1 / (1 + 0.04 * 186 / 360), rel=1e-12)


def test_a_bad_vol_is_not_blamed_on_the_market_s_headings(prepare):
    with pytest.raises(InputError, match="'1o' is not a number"):
        prepare(beside("spot,fwd pts,USD depo", "1.1,110,4").replace("6M,10", "6M,1o"))
