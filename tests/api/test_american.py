"""American quotes, against QuantLib's prices."""

import csv
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import otlsv_cli as otlsv
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.errors import InputError
from otlsv_cli.market import black

# Heston at a rate of 5%, with kappa 1.5, theta 0.06, xi 0.5, eta_bar -0.7 and v0 0.05. `european`
# is QuantLib's analytic price, and `price` adds the premium of its finite differences.
HESTON = Path(__file__).with_name("american_heston.csv")
TODAY, DAYS, STRIKES = ql.Date(5, 1, 2027), (146, 365), (70, 85, 92, 100, 108, 115, 150)
RATE, VOL, EX_DAY, CASH = 0.05, 0.25, 110, 3.0


def american(days, strike, kind, cash):
    """Price by QuantLib, with the dividend escrowed."""
    ql.Settings.instance().evaluationDate = TODAY
    count = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOL, count)),
    )
    dividends = ql.DividendVector([TODAY + EX_DAY], [cash])
    scheme, escrowed = ql.FdmSchemeDesc.Douglas(), ql.FdBlackScholesVanillaEngine.Escrowed
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(
            process, dividends, 400, 200, 0, scheme, False, -1.0, escrowed
        )
    )
    return option.NPV()


def chain(folder, cash, half_spread=0.0):
    rows = ["maturity,strike,type," + ("bid,ask" if half_spread else "price")]
    for days in DAYS:
        for strike in STRIKES:
            for kind in ("call", "put"):
                mid = american(days, strike, kind, cash)
                sides = [max(mid - half_spread, 0), mid + half_spread] if half_spread else [mid]
                rows.append(f"{days / 365},{strike},{kind}," + ",".join(f"{s:.5f}" for s in sides))
    (folder / "chain.csv").write_text("\n".join(rows))
    dividends = {"cash_dividends": [{"ex": EX_DAY / 365, "amount": cash}]} if cash else {}
    return {
        "quotes": {"file": str(folder / "chain.csv"), "exercise": "american"},
        "market": {"spot": 100, **dividends},
    }


@pytest.mark.parametrize("cash", [0.0, CASH])
def test_the_rate_and_the_vol_come_back_from_american_prices(tmp_path, cash):
    prepared = load_job(chain(tmp_path, cash)).prepared
    assert prepared.market.rate.integral(1.0) == pytest.approx(RATE, abs=1e-3)
    assert prepared.market.dividend.integral(1.0) == pytest.approx(0.0, abs=1e-3)
    near = np.abs(prepared.targets.k) < 0.2
    assert prepared.quoted_targets.vol[near] == pytest.approx(VOL, abs=5e-4)
    quotes = prepared.quotes
    deep = np.flatnonzero((quotes.strike == 150) & ~quotes.is_call)
    assert [prepared.reasons[i].partition(":")[0] for i in deep] == ["exercise value"] * 2


def test_the_errors_hold_the_bids_and_asks_as_given_and_a_warm_start_works(tmp_path):
    config = chain(tmp_path, CASH, half_spread=0.03)
    result = otlsv.calibrate(config, warm_start=otlsv.calibrate(config))
    assert (result.status, result.summary["warm_start"]) == ("calibrated", True)
    with (tmp_path / "chain.csv").open() as file:
        for quote, row in zip(result.quotes, csv.DictReader(file), strict=True):
            assert (quote.bid, quote.ask) == (float(row["bid"]), float(row["ask"]))
            assert quote.status == "dropped" or quote.bid <= quote.model_price <= quote.ask


def test_a_given_vol_is_that_of_a_one_factor_american_price(tmp_path):
    rows = [f"1,{strike},put,{VOL}" for strike in (80, 90, 100, 110, 150)]
    (tmp_path / "vols.csv").write_text("\n".join(["maturity,strike,type,implied_vol", *rows]))
    quotes = {"file": str(tmp_path / "vols.csv"), "exercise": "american"}
    market = {"spot": 100, "rate": RATE, "dividend": 0}
    flat = {"kappa": 1, "theta": VOL**2, "xi": 0, "eta_bar": 0, "v0": VOL**2}
    *kept, deep = otlsv.calibrate({"quotes": quotes, "market": market, "heston": flat}).quotes
    assert deep.reason.startswith("exercise value")
    for quote in kept:
        assert quote.market_price == pytest.approx(american(365, quote.strike, "put", 0), rel=1e-3)
        assert quote.market_vol == pytest.approx(VOL, abs=3 * black.BASIS_POINT)


@pytest.fixture(scope="module")
def heston():
    quotes = {"file": str(HESTON), "exercise": "american", "columns": {"ignore": "european"}}
    return otlsv.calibrate({"quotes": quotes, "market": {"spot": 100}}, strict=True)


def test_european_prices_are_recovered_under_heston(heston):
    with HESTON.open() as file:
        rows = list(csv.DictReader(file))
    sign = {"call": 1, "put": -1}
    rows = [row for row in rows if sign[row["type"]] * (float(row["strike"]) - 100) >= 0]
    trades = [
        otlsv.Trade(strike=float(r["strike"]), maturity=float(r["maturity"]), type=r["type"])
        for r in rows
    ]
    prices = [value.price for value in otlsv.price(heston, trades)]
    assert prices == pytest.approx([float(row["european"]) for row in rows], rel=3e-3)


def test_the_saved_file_reprices_the_quotes_as_the_americans_that_were_reported(heston, tmp_path):
    heston.save(tmp_path / "surface.npz")
    values = otlsv.price(tmp_path / "surface.npz")
    kept = [quote for quote in heston.quotes if quote.status != "dropped"]
    assert {value.trade.product for value in values} == {"american"}
    for value, quote in zip(values, kept, strict=True):
        assert value.market_price == quote.market_price
        assert value.price == pytest.approx(quote.model_price, rel=5e-4)


def test_premiums_in_coin_are_refused(tmp_path):
    (tmp_path / "coin.csv").write_text("maturity,strike,type,price\n1,100,call,0.1\n1,100,put,0.1")
    quotes = {"file": str(tmp_path / "coin.csv"), "exercise": "american", "premium": "coin"}
    with pytest.raises(InputError, match=r"Remove quotes\.exercise"):
        load_job({"quotes": quotes, "market": {"spot": 100}})


def test_monte_carlo_checks_the_european_equivalents_and_says_so(heston):
    with pytest.warns(UserWarning, match="European equivalents"):
        values = otlsv.price(heston, method="mc", paths=2**14)
    for value in values:
        assert value.trade.product == "european"
        assert value.price == pytest.approx(value.market_price, abs=2 * value.error_estimate + 2e-3)


def test_large_dividends_after_a_maturity_do_not_bend_a_flat_smile():
    result = otlsv.calibrate(Path(__file__).parents[1] / "faults" / "large_dividends.yaml")
    assert result.status == "calibrated"
    assert result.surface.heston.v0 == pytest.approx(0.3**2, rel=0.01)
