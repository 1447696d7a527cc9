"""Payouts and notionals in either currency of a pair, against closed forms."""

import json
from dataclasses import replace
from math import exp, log, sqrt
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from models import heston_surface
from otlsv_cli import InputError, Trade, book_vegas, calibrate, load_surface, price, totals
from otlsv_cli.model.heston import Heston

FLAT = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
SPOT, RATE, FOREIGN_RATE = 1.2, 0.05, 0.01
SURFACE = heston_surface(FLAT, 1.5, SPOT, RATE, FOREIGN_RATE)
# The same market, as the other currency sees it.
INVERSE = heston_surface(FLAT, 1.5, 1 / SPOT, FOREIGN_RATE, RATE)
TOUCHES = [
    {"product": "no_touch", "lower": 0.95, "upper": 1.5},
    {"product": "no_touch", "lower": 0.95, "upper": 1.5, "payment": 1.5},
    {"product": "no_touch", "upper": 1.4, "window_end": 0.5},
    {"product": "one_touch", "upper": 1.4},
    {"product": "one_touch", "lower": 1.0, "monitoring": 4},
    {"product": "one_touch", "lower": 1.0, "pay": "hit"},
    {"product": "one_touch", "lower": 1.1, "upper": 1.3, "pay": "hit"},
    {"product": "one_touch", "upper": 1.3, "pay": "hit", "window_start": 0.5},
    {"product": "one_touch", "upper": 1.3, "pay": "hit", "monitoring": 4},
]


def inverted(terms):
    levels = {"lower": terms.get("upper"), "upper": terms.get("lower")}
    return terms | {name: level and 1 / level for name, level in levels.items()}


@pytest.mark.parametrize("method", ["pde", "mc"])
def test_a_foreign_digital_is_an_asset_or_nothing(method):
    trades = [
        Trade(product="digital", type=kind, strike=1.25, maturity=1, payout_currency="foreign")
        for kind in ("call", "put")
    ]
    call, put = price(SURFACE, trades, method=method, greeks=True)
    d1 = (log(SPOT / 1.25) + RATE - FOREIGN_RATE + 0.02) / sqrt(0.04)
    assert SPOT * exp(-FOREIGN_RATE) * norm.cdf(d1) == pytest.approx(0.6394, abs=1e-4)
    assert call.price == pytest.approx(0.6394, abs=1e-4 + call.error_estimate)
    assert call.price + put.price == pytest.approx(SPOT * exp(-FOREIGN_RATE), rel=1e-3)
    delta = exp(-FOREIGN_RATE) * (norm.cdf(d1) + norm.pdf(d1) / 0.2)
    assert call.delta == pytest.approx(delta, abs=2e-3 + (call.delta_error or 0))


@pytest.mark.parametrize("method", ["pde", "mc"])
@pytest.mark.filterwarnings("ignore:.*is withheld")
def test_a_foreign_touch_is_the_domestic_touch_of_the_inverse_pair(method):
    trades = [Trade(maturity=1, payout_currency="foreign", **terms) for terms in TOUCHES]
    mirrors = price(INVERSE, [Trade(maturity=1, **inverted(t)) for t in TOUCHES], greeks=True)
    values = price(SURFACE, trades, method=method, greeks=True, paths=2**15)
    for value, mirror in zip(values, mirrors, strict=True):
        assert value.price == pytest.approx(SPOT * mirror.price, abs=3e-4 + value.error_estimate)
        delta = mirror.price - mirror.delta / SPOT
        assert value.delta == pytest.approx(delta, abs=3e-3 + (value.delta_error or 0))
        if method == "pde":
            assert value.theta == pytest.approx(SPOT * mirror.theta, abs=2e-3)


@pytest.mark.parametrize("method", ["pde", "mc"])
@pytest.mark.parametrize(
    ("product", "touch", "pay"),
    [
        ("knock_out", "one_touch", "hit"),
        ("knock_out", "one_touch", "maturity"),
        ("knock_in", "no_touch", "maturity"),
    ],
)
def test_a_foreign_rebate_is_a_foreign_touch(method, product, touch, pay):
    terms = {"maturity": 1, "upper": 1.4, "payment": None if pay == "hit" else 1.5}
    paid = {"pay": pay, "payout_currency": "foreign"}
    plain = Trade(product=product, strike=1.2, **terms)
    trades = [plain, replace(plain, rebate=0.5, **paid), Trade(product=touch, **terms, **paid)]
    bare, whole, unit = price(SURFACE, trades, method=method, paths=2**15)
    assert whole.price == pytest.approx(bare.price + 0.5 * unit.price, abs=5e-4)


def usdjpy(vol=0.1, **keys):
    quotes = [
        {"maturity": tenor, "strike": strike, "implied_vol": vol}
        for tenor in ("6m", "1y")
        for strike in (130, 143, 156)
    ]
    market = {"spot": 143.0, "rate": 0.005, "dividend": 0.04, "pair": "USDJPY"}
    heston = {"kappa": 1, "theta": 0.01, "xi": 0, "eta_bar": 0, "v0": 0.01}
    market["valuation_date"] = "2026-06-17"
    return calibrate({"quotes": quotes, "market": market, "heston": heston} | keys)


def test_either_barrier_pays_its_own_level_under_a_clock():
    terms = {"lower": 135, "upper": 150, "pay": "hit", "payout_currency": "USD"}
    model, trades = usdjpy(clock={}), [Trade(product="one_touch", maturity="9m", **terms)]
    [pde], [mc] = (price(model, trades, method=method) for method in ("pde", "mc"))
    assert mc.price == pytest.approx(pde.price, abs=mc.error_estimate + pde.error_estimate)


BOOK = """id,underlying,product,type,strike,maturity,lower,upper,notional,Notional Ccy,Payout Ccy
dollars,USD/JPY,DNT,,,1y,125,155,1000000,USD,USD
yen,USDJPY,DNT,,,1y,125,155,1000000,,JPY
call,usdjpy,vanilla,call,140,1y,,,140000000,JPY,JPY
"""


def test_a_book_in_both_currencies_of_a_pair(otlsv):
    model = usdjpy()
    model.save("usdjpy.npz")
    Path("book.csv").write_text(BOOK)
    dollars, yen, call = values = price(model, "book.csv")
    assert 130 < dollars.price / yen.price < 150
    assert call.value == pytest.approx(1e6 * call.price)
    assert totals(values)["value"].currency == dollars.currency == "JPY"

    flags = "--surface usdjpy.npz --trades book.csv --currency usd --json --totals totals.json"
    rows = json.loads(otlsv("price", *flags.split()).stdout)
    assert {(row["currency"], row["price_currency"]) for row in rows} == {("USD", "JPY")}
    assert [row["value"] * 143 for row in rows] == pytest.approx([v.value for v in values])
    [total] = json.loads(Path("totals.json").read_text())
    assert total["currency"] == "USD"
    assert total["amount"] == pytest.approx(sum(row["value"] for row in rows))

    vegas = book_vegas(model, [dollars.trade], currency="USD")
    up, down = (price(usdjpy(vol), [dollars.trade])[0].value for vol in (0.102, 0.098))
    assert vegas.currency == "USD"
    assert vegas.book.total == pytest.approx((up - down) / 0.4 / 143, rel=0.05)

    for terms, message in [
        ({"payout_currency": "EUR"}, "neither USD nor JPY"),
        ({"underlying": "EURUSD"}, "not the surface's"),
        ({"notional_currency": "USD"}, "Give the same payout_currency"),
    ]:
        with pytest.raises(InputError, match=message):
            price(model, [Trade(product="no_touch", maturity=1, upper=155, **terms)])


def test_a_code_needs_a_surface_that_knows_it():
    trade = Trade(product="digital", strike=1.25, maturity=1, payout_currency="EUR")
    with pytest.raises(InputError, match="Write domestic"):
        price(SURFACE, [trade])


def test_the_names_outlive_the_record_of_the_calibration():
    quotes = [{"maturity": 1, "strike": strike, "implied_vol": 0.2} for strike in (90, 100, 110)]
    market = {"spot": 100, "rate": 0, "dividend": 0, "underlying": "BOLT", "currency": "chf"}
    calibrate({"quotes": quotes, "market": market, "heston": vars(FLAT)}).save("whole.npz")
    with np.load("whole.npz") as arrays:
        np.savez("bare.npz", **{key: arrays[key] for key in arrays if key != "settings"})
    [value] = price(load_surface("bare.npz"), [Trade(strike=100, maturity=1, underlying="Bolt")])
    assert value.currency == "CHF"
    with pytest.raises(InputError, match="which is BOLT"):
        price("bare.npz", [Trade(strike=100, maturity=1, underlying="ACME")])
