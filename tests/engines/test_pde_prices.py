"""The PDE engine against reference values, closed forms and QuantLib."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import log_ndtr, ndtr

from models import EQUITY, FX, heston_surface
from otlsv_cli.engines.pde.engine import legs_of, price_pde
from otlsv_cli.engines.pde.refinement import Goal, Refinement
from otlsv_cli.errors import InputError
from otlsv_cli.model.heston import Heston, heston_prices
from otlsv_cli.products.trade import Trade

HESTON = heston_surface(EQUITY, rate=0.03, dividend=0.01)
with (Path(__file__).parents[1] / "heston_trades.csv").open(newline="") as file:
    ROWS = [r for r in csv.DictReader(file) if r["product"] not in ("asian", "forward_start")]


def trade(product="european", maturity=1.0, **terms):
    return Trade(id="1", product=product, maturity=maturity, **terms)


def trade_of(row):
    terms = {name: float(row[name]) for name in ("strike", "lower", "upper") if row[name]}
    return trade(row["product"], float(row["maturity"]), type=row["type"] or "call", **terms)


def value(surface, product="european", maturity=1.0, greeks=False, **terms):
    return price_pde(surface, [trade(product, maturity, **terms)], greeks=greeks)[0]


def black_scholes(vol, horizon=1.0, **market):
    return heston_surface(Heston(1.0, vol**2, 0.0, 0.0, vol**2), horizon, **market)


def one_touch(spot, barrier, maturity, rate, dividend, vol):
    distance = np.log(barrier / spot)
    drift, b = (rate - dividend - vol**2 / 2) * np.sign(distance), abs(distance)
    width = vol * np.sqrt(maturity)
    mirror = np.exp(2 * drift * b / vol**2 + log_ndtr((-drift * maturity - b) / width))
    return np.exp(-rate * maturity) * (ndtr((drift * maturity - b) / width) + mirror)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["id"])
def test_a_reference_trade_is_matched_and_its_error_is_estimated(row):
    (result,) = price_pde(HESTON, [trade_of(row)], greeks=bool(row["delta"]))
    exact = float(row["value"])
    assert result.price == pytest.approx(exact, rel=1e-3)
    assert abs(result.price - exact) <= 2 * result.error_estimate + float(row["accuracy"])
    assert result.error_estimate <= 1e-3 * exact
    if row["delta"]:
        assert result.delta == pytest.approx(float(row["delta"]), rel=2e-3)
        assert result.gamma == pytest.approx(float(row["gamma"]), rel=1e-2)


def test_the_reference_trades_are_matched_as_one_book():
    prices = [result.price for result in price_pde(HESTON, [trade_of(row) for row in ROWS])]
    assert prices == pytest.approx([float(row["value"]) for row in ROWS], rel=1e-3)


@pytest.mark.parametrize("name", ["european_call_120", "cash_digital_call_120", "one_touch_up"])
def test_a_tighter_accuracy_is_reached(name):
    (row,) = (row for row in ROWS if row["id"] == name)
    (result,) = price_pde(HESTON, [trade_of(row)], accuracy=3e-5)
    assert result.error_estimate <= 3e-5 * result.price
    assert result.price == pytest.approx(float(row["value"]), rel=3e-5)


def test_short_and_long_heston_calls():
    surface = heston_surface(EQUITY, rate=0.05)
    terms = [(7 / 365, 100.0), (1.0, 90.0), (1.0, 100.0), (1.0, 120.0), (1 / 365, 200.0)]
    *near, far = price_pde(surface, [trade(maturity=t, strike=strike) for t, strike in terms])
    expected = [1.152084, 17.106937, 10.361869, 2.193310]
    assert [result.price for result in near] == pytest.approx(expected, rel=1e-4)
    assert 0 <= far.price <= 1e-12


def test_barriers_in_the_black_scholes_limit():
    trades = [trade(product, strike=100.0, lower=90.0) for product in ("knock_out", "knock_in")]
    prices = [result.price for result in price_pde(black_scholes(0.2), trades)]
    assert prices == pytest.approx([6.467368, 1.498199], rel=1e-4)


@pytest.mark.parametrize(
    ("vol", "rate", "dividend", "maturity", "barrier"),
    [
        (0.003, 0.05, 0.0, 1.0, 105.0),  # a peg, with the barrier near the forward
        (0.003, 0.05, 0.0, 1.0, 99.99),  # the drift leaves a thin layer at the barrier
        (0.003, 0.05, 0.0, 1.0, 100.1),  # certain to be touched
        (1e-6, 0.0, 0.05, 1.0, 95.1229),
        (0.2, 0.03, 0.0, 2e-4, 100.1),  # under two hours
        (0.2, 0.03, 0.0, 1.0, 100.0 - 1e-6),
        (1.5, 0.03, 0.0, 10.0, 1e4),
    ],
)
def test_touches_match_the_closed_form(vol, rate, dividend, maturity, barrier):
    surface = black_scholes(vol, maturity, rate=rate, dividend=dividend)
    side = {"upper" if barrier > 100 else "lower": barrier}
    trades = [trade(product, maturity, **side) for product in ("one_touch", "no_touch")]
    touch, no_touch = price_pde(surface, trades, greeks=True)
    bump = min(0.1 * vol * np.sqrt(maturity), abs(barrier - 100) / 100)
    down, exact, up = (
        one_touch(100 + n * bump, barrier, maturity, rate, dividend, vol) for n in (-1, 0, 1)
    )
    assert touch.price == pytest.approx(exact, rel=1e-3)
    assert no_touch.price == pytest.approx(np.exp(-rate * maturity) - exact, rel=1e-3, abs=1e-14)
    assert touch.delta == pytest.approx((up - down) / (2 * bump), rel=2e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("side", "strike", "rate", "dividend"),
    [("put", 105.0, 0.05, 0.02), ("call", 95.0, 0.01, 0.07), ("call", 100.0, 0.05, 0.0)],
)
def test_americans_match_quantlib(side, strike, rate, dividend):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual360()))
        for level in (dividend, rate)
    ]
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual360())
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if side == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 360))
    prices = []
    for spot in (99.5, 100.0, 100.5):
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vol)
        scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
        option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
        prices.append(option.NPV())
    surface = black_scholes(0.25, rate=rate, dividend=dividend)
    result = value(surface, "american", greeks=True, strike=strike, type=side)
    assert result.price == pytest.approx(prices[1], rel=5e-4)
    assert result.delta == pytest.approx(prices[2] - prices[0], rel=2e-3)
    assert result.gamma == pytest.approx(4 * np.diff(prices, 2)[0], rel=1e-2)


def test_a_deep_american_put_is_exercised_at_once():
    result = value(HESTON, "american", greeks=True, strike=200.0, type="put")
    assert (result.price, result.delta, result.gamma, result.theta) == (100.0, -1.0, 0.0, 0.0)


def claims_of(surface, exotic):
    return [leg.claim for leg in legs_of(surface, exotic)]


EXOTICS = [
    trade("digital", strike=103.0),
    trade("knock_out", strike=98.0, upper=115.0),
    trade("no_touch", lower=90.0, upper=112.0),
]


@pytest.mark.parametrize("exotic", EXOTICS, ids=lambda exotic: exotic.product)
def test_the_scheme_is_of_second_order(exotic):
    refinement = Refinement(HESTON, claims_of(HESTON, exotic), Goal(1e-3, greeks=False))
    coarse, middle, fine = (refinement.solve(level)[0, 0] for level in (2, 4, 8))
    assert np.log2((middle - coarse) / (fine - middle)) == pytest.approx(2.0, abs=0.15)


@pytest.mark.parametrize(
    "exotic",
    [*EXOTICS, trade("american", strike=102.0, type="put")],
    ids=lambda exotic: exotic.product,
)
def test_the_default_has_converged_where_the_feller_condition_fails(exotic):
    surface = heston_surface(FX, rate=0.03, dividend=0.005)
    refinement = Refinement(surface, claims_of(surface, exotic), Goal(1e-3, greeks=True))
    coarse, fine = (refinement.solve(level)[0] for level in (4, 6))
    price, delta, gamma, *_ = fine + (fine - coarse) / 1.25
    (result,) = price_pde(surface, [exotic], greeks=True)
    assert result.price == pytest.approx(price, rel=1e-3)
    assert result.delta == pytest.approx(delta, rel=2e-3)
    assert result.gamma == pytest.approx(gamma, rel=1e-2)


@pytest.mark.parametrize("heston", [FX, Heston(1.0, 9e-6, 0.006, -0.3, 9e-6)], ids=["fx", "peg"])
def test_europeans_and_digitals_match_fourier_prices(heston):
    k = np.sqrt(heston.v0) * (0.8 + np.array([-1e-3, 0.0, 1e-3]))
    prices, strikes = 100 * heston_prices(heston, np.ones(3), k), 100 * np.exp(k)
    trades = [trade(product, strike=strikes[1]) for product in ("european", "digital")]
    call, digital = price_pde(heston_surface(heston), trades)
    assert call.price == pytest.approx(prices[1], rel=1e-3)
    assert digital.price == pytest.approx(-np.gradient(prices, strikes)[1], rel=1e-3)


@pytest.mark.parametrize("xi", [0.0, 0.01, 0.5])
def test_the_variance_swap_is_the_mean_variance(xi):
    heston = replace(FX, xi=xi)
    result = value(heston_surface(heston, rate=0.04), "variance_swap", greeks=True)
    fair = heston.total_variance(1.0)
    assert result.price == pytest.approx(fair, rel=1e-5)
    assert result.v0_sensitivity == pytest.approx(heston.reversion_time(1.0), rel=1e-4)
    assert result.theta == pytest.approx(fair - heston.mean_variance(1.0), rel=1e-3)


@pytest.mark.parametrize("xi", [0.0, 0.3])
@pytest.mark.parametrize(
    "held",
    [
        trade(strike=90.0),
        trade("digital", strike=105.0, type="put"),
        trade("one_touch", lower=85.0),
    ],
    ids=lambda held: held.product,
)
def test_theta_and_the_v0_sensitivity_match_bumps(held, xi):
    def price(maturity=1.0, v0=0.06, greeks=False):
        surface = heston_surface(replace(EQUITY, xi=xi, v0=v0), 2.0, rate=0.03, dividend=0.01)
        return price_pde(surface, [replace(held, maturity=maturity)], greeks=greeks)[0]

    result = price(greeks=True)
    theta = (price(maturity=0.96).price - price(maturity=1.04).price) / 0.08
    slope = (price(v0=0.064).price - price(v0=0.056).price) / 0.008
    assert (result.theta, result.v0_sensitivity) == pytest.approx((theta, slope), rel=1e-2)


@pytest.mark.parametrize(
    "barriers", [{"lower": 88.0}, {"lower": 80.0, "upper": 125.0}, {"upper": 1e6}, {"lower": 101.0}]
)
def test_in_and_out_add_up_to_the_vanilla(barriers):
    trades = [trade(p, strike=97.0, **barriers) for p in ("knock_in", "knock_out")]
    results = price_pde(HESTON, [*trades, trade(strike=97.0)], greeks=True)
    for name in ("price", "delta", "gamma", "theta", "v0_sensitivity"):
        knock_in, knock_out, vanilla = (getattr(result, name) for result in results)
        assert knock_in + knock_out == pytest.approx(vanilla, rel=1e-12)
    assert min(result.price for result in results) >= 0


@pytest.mark.parametrize("barriers", [{"lower": 100.0}, {"upper": 99.0}, {"lower": 120.0}])
def test_a_breached_barrier_has_had_its_effect(barriers):
    assert value(HESTON, "knock_out", strike=100.0, **barriers).price == 0
    assert value(HESTON, "no_touch", **barriers).price == 0
    assert value(HESTON, "one_touch", **barriers).price == pytest.approx(np.exp(-0.03))
    knock_in = value(HESTON, "knock_in", strike=100.0, **barriers)
    assert knock_in.price == pytest.approx(8.542257, rel=1e-4)


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        (trade("digital", strike=1e9), 0.0),
        (trade("digital", strike=1e-9), np.exp(-0.03)),
        (trade("american", strike=1e-3, type="put"), 0.0),
        (trade("knock_out", strike=140.0, upper=130.0), 0.0),
        (trade("no_touch", lower=99.9, upper=100.1), 0.0),
        (trade("knock_out", 1e-4, strike=90.0, lower=80.0), 100 / np.exp(1e-6) - 90 / np.exp(3e-6)),
    ],
)
def test_extreme_terms_give_their_limits(held, expected):
    (result,) = price_pde(HESTON, [held], greeks=True)
    assert result.price >= 0
    assert result.price == pytest.approx(expected, abs=1e-7)
    assert np.all(np.isfinite([result.delta, result.gamma, result.theta, result.v0_sensitivity]))


def test_an_empty_book_and_a_product_without_an_equation():
    assert price_pde(HESTON, []) == []
    with pytest.raises(InputError, match="Monte Carlo"):
        value(HESTON, "asian", strike=100.0, fixings=12)
