"""`market.pair`, from the config through `check` and the saved surface to a trade's price."""

import json
import math
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

from otlsv_cli import calibrate, load_surface, price, simulate
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.app.cli.export import expand_tenor_ranges
from otlsv_cli.errors import InputError

SPOT, RATE, FOREIGN = 1.1, 0.09, 0.02
MARKET = {"spot": SPOT, "rate": RATE, "dividend": FOREIGN}
MARKET |= {"pair": "eur/usd", "valuation_date": "2026-03-13"}  # a Friday; spot is the 17th
FX = {"delta": "spot", "premium_adjusted": False, "atm": "forward"}
BY_DELTA = "tenor,25P,ATM,25C\nON,20,20,20\n1M,20,20,20\n1Y,20,20,20\n"
CHAIN = "maturity,strike,implied_vol\nON,1.1,0.2\n1m,1.1,0.2\n1y,1.1,0.2\n"
MATRIX = "implied vol,ON,1M,1Y\n1.095,20,20,20\n1.1,20,20,20\n1.105,20,20,20\n"
DATES = [("2026-03-16", "2026-03-18"), ("2026-04-15", "2026-04-17"), ("2027-03-15", "2027-03-17")]


def years(start, end):
    return (date.fromisoformat(end) - date.fromisoformat(start)).days / 365


def curves_to(delivery):
    time = years("2026-03-17", delivery)
    return SPOT * math.exp((RATE - FOREIGN) * time), math.exp(-RATE * time)


@pytest.fixture
def config(write_config):
    def write(table=BY_DELTA, quotes=None, exotics=None, **market):
        options = {"file": "quotes.csv"} | ({"fx": FX} if "ATM" in table else {}) | (quotes or {})
        return write_config(table, market=MARKET | market, quotes=options, exotics=exotics)

    return write


@pytest.fixture
def check(otlsv):
    return lambda path: json.loads(otlsv("check", path, "--json").stdout)


@pytest.mark.parametrize("table", [BY_DELTA, CHAIN, MATRIX], ids=["delta", "chain", "matrix"])
def test_variance_runs_to_the_expiry_and_interest_to_the_delivery(config, check, otlsv, table):
    report = check(config(table))
    assert report["warnings"] == []
    for row, (expiry, delivery) in zip(report["maturities"], DATES, strict=True):
        assert (row["expiry"], row["delivery"]) == (expiry, delivery)
        assert row["maturity"] == years("2026-03-13", expiry)
        assert (row["forward"], row["discount"]) == pytest.approx(curves_to(delivery), rel=1e-13)
        assert (row["rate"], row["dividend"]) == pytest.approx((RATE, FOREIGN))
    assert "2026-04-15  2026-04-17" in otlsv("check", "config.yaml").stdout


def test_a_chains_own_rates_run_to_the_delivery_too(config, check):
    table = f"maturity,strike,implied_vol,rate,dividend_yield\nON,1.1,0.2,{RATE},{FOREIGN}\n"
    (row,) = check(config(table, rate=None, dividend=None))["maturities"]
    assert (row["forward"], row["discount"]) == pytest.approx(curves_to("2026-03-18"), rel=1e-13)


def test_a_tables_deposits_and_points_run_to_the_delivery(config, check):
    table = "tenor,ATM,spot,fwd pts,USD depo\nON,20,1.1,0.6,4%\n1M,20,1.1,19,4%\n"
    path = config(table, {"fx": FX | {"pip": 0.0001}}, spot=None, rate=None, dividend=None)
    for row, days, points in zip(check(path)["maturities"], (1, 31), (0.6, 19), strict=True):
        assert row["forward"] == pytest.approx(1.1 + points / 1e4, rel=1e-13)
        assert row["discount"] == pytest.approx(1 / (1 + 0.04 * days / 360), rel=1e-13)


def test_spot_deltas_agree_with_quantlib(config):
    quotes = load_job(config()).prepared.quotes
    for strike, (expiry, delivery) in zip(quotes.strike[2::3], DATES, strict=True):
        discounts = (math.exp(-r * years("2026-03-17", delivery)) for r in (RATE, FOREIGN))
        deviation = 0.2 * math.sqrt(years("2026-03-13", expiry))
        spot = ql.DeltaVolQuote.Spot
        delta = ql.BlackDeltaCalculator(ql.Option.Call, spot, SPOT, *discounts, deviation)
        assert delta.deltaFromStrike(strike) == pytest.approx(0.25, abs=1e-9)


def test_a_switch_of_delta_waits_for_its_tenor_over_long_holidays(config):
    def strikes(**switch):
        table, fx = "tenor,25P,ATM,25C\n3M,20,20,20\n", {"fx": FX | switch}
        path = config(table, fx, pair="USDJPY", valuation_date="2019-04-26")
        return load_job(path).prepared.quotes.strike.tolist()

    assert strikes(forward_delta_after="3m") == strikes() != strikes(forward_delta_after="2m")


def test_an_option_may_deliver_on_the_spot_date(config, check):
    row = check(config(pair="USDCAD", valuation_date="2026-06-30"))["maturities"][0]
    assert (row["delivery"], row["rate"]) == ("2026-07-02", None)
    assert (row["forward"], row["discount"]) == (SPOT, 1)


@pytest.mark.parametrize(("expiry", "days"), [("1m", 33), (0.25, 91.25)])
def test_the_expiry_in_a_config_rolls_only_as_a_tenor(config, check, expiry, days):
    (row,) = check(config("strike,implied_vol\n1.1,0.2\n", {"expiry": expiry}))["maturities"]
    assert row["maturity"] == pytest.approx(days / 365)


def test_trades_follow_the_calendar_in_the_saved_surface(config, solver_returns):
    solver_returns()
    touch = {"product": "one_touch", "maturity": "1y", "upper": 1.3, "price": 0.4}
    path = config(holidays={"EUR": ["2027-03-17"]})
    calibrate(path).save("fx.npz")
    surface = load_surface("fx.npz")
    assert surface.t[-1] == years("2026-03-13", "2027-03-15")
    assert surface.forward[-1] == pytest.approx(curves_to("2027-03-18")[0], rel=1e-13)
    assert load_job(config(exotics=[touch])).exotics[0].trade.maturity == surface.t[-1]

    # So far in the money, a call is a forward, whose price shows both of the curves.
    book = "maturity,strike,type,payment\n1y,0.1,call,2027-03-18\n2026-04-01,0.1,call,\n"
    Path("book.csv").write_text(
        book + "1w,0.1,call,\n1m,0.1,call,2026-04-17\n1m,0.1,call,2026-06-01\n"
    )
    deliveries = ["2027-03-18", "2026-04-07", "2026-03-24", "2026-04-17", "2026-04-17"]
    payments = [*deliveries[:-1], "2026-06-01"]
    values = price("fx.npz", "book.csv")
    assert values[0].trade.maturity == surface.t[-1]
    for value, delivery, payment in zip(values, deliveries, payments, strict=True):
        wanted = (curves_to(delivery)[0] - 0.1) * curves_to(payment)[1]
        assert value.price == pytest.approx(wanted, rel=2e-6), payment


def test_a_tenor_takes_the_cut_of_the_quotes(config, check):
    touch = {"product": "one_touch", "maturity": "1m", "upper": 1.3, "price": 0.1}
    path = config(quotes={"time_of_day": "23:00 UTC", "expiry_time": "09:00 UTC"}, exotics=[touch])
    report = check(path)
    assert [(row["expiry"], row["delivery"]) for row in report["maturities"]] == DATES
    assert report["maturities"][1]["maturity"] == pytest.approx((33 - 14 / 24) / 365)
    assert report["exotics"][0]["maturity"] == report["maturities"][1]["maturity"]


def test_a_range_of_tenors_gives_each_its_own_date():
    assert expand_tenor_ranges("1w,9m:1y:1m", 9) == "1w,9m,10m,11m,12m"
    assert expand_tenor_ranges("0.5:1y:3m", 9) == "0.5:1y:0.25"


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ({"pair": "EURXYZ"}, "no calendar is known for XYZ"),
        ({"pair": "EUR"}, "market.pair: 'EUR' is not a pair"),
        ({"valuation_date": None}, "valuation_date"),
        ({"valuation_date": "1995-03-13"}, "the holidays of EUR are known from 1999"),
        ({"holidays": {"JPY": []}}, "market.holidays names JPY"),
        ({"holidays": {"EUR": {"close": []}}}, "Did you mean closed"),
        ({"holidays": {"EUR": {"open": ["2026-03-14"]}}}, "2026-03-14 cannot be open"),
        ({"holidays": {"EUR": []}, "pair": None}, "Add market.pair"),
    ],
)
def test_what_cannot_be_dated_is_refused(config, market, message):
    with pytest.raises(InputError, match=message):
        load_job(config(**market))


def test_own_holidays_make_a_calendar_or_correct_one(config, check):
    report = check(config(pair="USDXYZ", holidays={"xyz": ["2026-03-18"]}))
    assert report["maturities"][0]["delivery"] == "2026-03-19"
    assert ["XYZ has no day in 2027" in text for text in report["warnings"]] == [True]
    for own in ({"open": ["2026-04-03", "2026-04-06"]}, {"complete": True}):
        report = check(config(valuation_date="2026-04-01", holidays={"EUR": own}))
        assert report["maturities"][0]["delivery"] == "2026-04-06"


def test_a_file_keeps_its_dates_without_its_record(config):
    result = calibrate(config())
    result.save("fx.npz")
    arrays, times = dict(np.load("fx.npz")), np.arange(368) / 365
    record = {"history", "multipliers", "bias", "quotes", "settings", "summary"}
    earlier_release = {"market", "maturities"}
    for lost in (set(), {"history"}, record, earlier_release, earlier_release | {"quotes"}):
        np.savez("part.npz", **{key: a for key, a in arrays.items() if key not in lost})
        surface = load_surface("part.npz")
        assert surface.as_of.pair.name == "EURUSD"
        assert surface.forward_at(times) == pytest.approx(result.surface.forward_at(times), 1e-12)
    # Wednesday's spot date is Friday, and Thursday's is Monday.
    wanted = np.transpose([curves_to("2026-03-20"), curves_to("2026-03-23")])
    paths = simulate("fx.npz", [5 / 365, 6 / 365], 10)
    assert surface.forward_at(paths.times) == pytest.approx(wanted[0], rel=1e-12)
    assert paths.discount == pytest.approx(wanted[1], rel=1e-12)
