"""Calibrating in variance time."""

from datetime import date, timedelta

import numpy as np
import pytest
import yaml

from otlsv_cli import InputError, Trade, calibrate, price
from otlsv_cli.market import black
from otlsv_cli.model.heston import Heston, heston_prices

TODAY, EVENT = date(2027, 1, 4), date(2027, 1, 13)
DAYS = [TODAY + timedelta(n + 1) for n in range(91)]
TAU = np.cumsum([8 if day == EVENT else 0.1 if day.weekday() > 4 else 1 for day in DAYS]) / 260
HESTON = {"kappa": 1.5, "theta": 0.05, "xi": 0.4, "eta_bar": -0.5, "v0": 0.04}


def config(heston, event):
    """Return the quotes of a Heston model that runs on the clock TAU."""
    days = np.repeat([7, 14, 31, 91], 5)
    tau = TAU[days - 1]
    k = 0.2 * np.sqrt(tau) * np.tile(np.linspace(-1.5, 1.5, 5), 4)
    vol = black.implied_vol(heston_prices(heston, tau, k), k, days / 365)
    return {
        "quotes": {"maturity": days / 365, "strike": 100 * np.exp(k), "implied_vol": vol},
        "market": {"spot": 100, "rate": 0, "dividend": 0, "valuation_date": TODAY},
        "clock": {"events": [{"date": EVENT} | event]},
    }


def daily_errors(result, heston):
    calls = [Trade(type="call", strike=100, maturity=day) for day in DAYS[:14]]
    exact = 100 * heston_prices(heston, TAU[:14], np.zeros(14))
    return np.abs([value.price for value in price(result, calls)] / exact - 1)


@pytest.mark.parametrize("model", ["transport", "classical", "paper"])
def test_every_model_prices_each_day_as_the_market_does(model):
    heston = Heston(**HESTON)
    result = calibrate(config(heston, {}) | {"model": model})
    assert result.status == "calibrated"
    assert daily_errors(result, heston).max() < 0.005
    assert result.summary["clock"]["events"][0]["weight"] == pytest.approx(8, rel=0.02)


def test_the_markets_own_parameters_give_its_own_clock():
    result = calibrate(config(Heston(**HESTON), {"weight": 8}) | {"heston": HESTON})
    assert result.surface.clock.tau[[7, 14, 31, 91]] == pytest.approx(
        TAU[[6, 13, 30, 90]], rel=2e-3
    )


@pytest.mark.parametrize("level", [0.004, 0.4])
def test_a_pinned_level_far_from_the_quotes_distorts_no_day_and_no_tolerance(level):
    heston = Heston(**HESTON)
    result = calibrate(config(heston, {"weight": 8}) | {"heston": {"v0": level, "theta": level}})
    assert result.status == "calibrated"
    assert daily_errors(result, heston).max() < 0.005
    trades = [Trade(type=q.type, strike=q.strike, maturity=q.maturity) for q in result.quotes]
    vols = [value.implied_vol for value in price(result, trades)]
    assert vols == pytest.approx([quote.market_vol for quote in result.quotes], abs=1.5e-4)


def test_a_reference_that_never_reaches_the_quoted_variance_is_refused():
    dying = HESTON | {"theta": 0, "kappa": 20}
    with pytest.raises(InputError, match=r"Raise heston\.v0 and heston\.theta"):
        calibrate(config(Heston(**HESTON), {}) | {"heston": dying})


def test_held_parameters_and_a_warm_start_give_the_same_model():
    source = config(Heston(**HESTON), {}) | {"mixing": 0.7}
    first = calibrate(source)
    first.save("first.npz")
    held, warm = calibrate(source | {"heston": "first.npz"}), calibrate(source, warm_start=first)
    assert warm.summary["warm_start"]
    assert held.surface.clock.tau == pytest.approx(first.surface.clock.tau, rel=1e-9)
    touch = [Trade(product="no_touch", lower=90, upper=110, maturity=0.2)]
    prices = [price(result, touch)[0].price for result in (first, held, warm)]
    assert prices == pytest.approx([prices[0]] * 3, abs=1e-4)
    del source["clock"]
    plain = calibrate(source | {"heston": "first.npz"})
    assert plain.surface.clock is None
    assert "has a clock and this config has none" in plain.summary["warnings"][0]


def test_the_mixing_is_fitted_and_a_touch_is_matched():
    source = config(Heston(**HESTON), {"weight": 8})
    terms = {"product": "no_touch", "lower": 90, "upper": 110, "maturity": 0.2}
    [true] = price(calibrate(source | {"mixing": 0.6}), [Trade(**terms)])
    fitted = calibrate(source | {"mixing": "fit", "exotics": [terms | {"price": true.price}]})
    assert fitted.summary["mixing"] == pytest.approx(0.6, abs=0.02)
    quote = terms | {"price": true.price + 0.005}
    matched = calibrate(source | {"mixing": 0.6, "exotics": [quote], "match_exotics": True})
    assert matched.status == "calibrated"
    assert price(matched, [Trade(**terms)])[0].price == pytest.approx(quote["price"], abs=5e-4)


def with_clock(repository, name):
    source = yaml.safe_load((repository / f"configs/{name}.yaml").read_text())
    source["quotes"]["file"] = repository / "configs" / source["quotes"]["file"]
    return source | {"clock": {"events": [{"date": "2026-06-24", "weight": 6}]}}


def test_broker_strangles_are_matched(repository):
    result = calibrate(with_clock(repository, "eurusd_broker"))
    assert result.status == "calibrated"
    row = result.summary["strangles"][0]
    legs = [
        Trade(type=side, strike=row[f"{side}_strike"], maturity=row["maturity"])
        for side in ("put", "call")
    ]
    total = sum(value.price for value in price(result, legs))
    assert total == pytest.approx(row["market_price"], rel=3e-3)


def test_american_quotes_with_cash_dividends_are_matched(repository):
    result = calibrate(with_clock(repository, "bolt"))
    assert result.status == "calibrated"
    put = Trade(product="american", type="put", strike=80, maturity="2027-03-19")
    assert 8.50 < price(result, [put])[0].price < 8.59
