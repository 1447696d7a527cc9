"""The PDE engine on a spot with cash dividends."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import roots_legendre
from scipy.stats import norm

import otlsv_cli
from models import EQUITY, flat_market, heston_surface, quantlib_prices, skewed_surface
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.market import black
from otlsv_cli.market.curves import CashDividends
from otlsv_cli.model.heston import Heston
from otlsv_cli.products.trade import Trade

VOL = 0.25
FLAT = Heston(kappa=1.0, theta=VOL**2, xi=0.0, eta_bar=0.0, v0=VOL**2)
TWICE = {0.4: 3.0, 0.9: 3.0}
BOOK = [
    Trade(id=terms.get("product", "european"), maturity=0.75, **terms)
    for terms in [
        {"strike": 90.0},
        {"product": "digital", "strike": 95.0},
        {"product": "american", "strike": 92.0},
        {"product": "american", "strike": 105.0, "type": "put"},
        {"product": "knock_out", "strike": 100.0, "lower": 88.0},
        {"product": "knock_in", "strike": 100.0, "upper": 115.0, "type": "put"},
        {"product": "no_touch", "lower": 80.0, "upper": 125.0},
        {"product": "variance_swap"},
    ]
]


def paying(dividends, surface=None, rate=0.04, spot=100.0):
    """Return the surface, or a flat one, with these amounts by ex time, and no yield."""
    surface = surface or heston_surface(FLAT)
    cash = CashDividends(np.array(list(dividends)), np.array(list(dividends.values())))
    market = replace(flat_market(spot, rate), cash=cash)
    forward, discount = market.forward(surface.t), market.discount(surface.t)
    return replace(surface, forward=forward, discount=discount, cash=cash)


def value(surface, greeks=False, **terms):
    return price_pde(surface, [Trade(**{"id": "1", "maturity": 1.0, **terms})], greeks=greeks)[0]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"strike": 100, "maturity": 0.39}, 6.61684),
        ({"strike": 100, "maturity": 0.41}, 5.40884),
        ({"strike": 100, "type": "put"}, 10.45529),
        ({"product": "american", "strike": 90}, 14.80884),
        ({"product": "american", "strike": 100, "maturity": 0.5}, 6.98454),
        ({"product": "american", "strike": 105, "type": "put"}, 13.63007),
        ({"product": "knock_out", "strike": 100, "lower": 90}, 6.55251),
    ],
)
def test_reference_prices_lie_within_the_error_estimate(terms, expected):
    result = value(paying(TWICE), **terms)
    assert abs(result.price - expected) <= result.error_estimate + 1e-5 <= 2e-4 * expected


def test_heston_options_are_on_the_spot_less_its_dividends_with_vols_on_the_forward():
    surface = paying(TWICE, heston_surface(EQUITY))
    escrow, discount = 3 * np.exp(-0.04 * 0.4), np.exp(-0.04 * 0.5)
    pure = (100 - 3 * np.exp(-0.04 * 0.4) - 3 * np.exp(-0.04 * 0.9)) / discount
    forward = pure + escrow
    expected = pure * quantlib_prices(EQUITY, [0.5], [np.log((110 - escrow) / pure)])[0]
    result = value(surface, strike=110, maturity=0.5)
    assert result.price == pytest.approx(discount * expected, rel=2e-4)
    vol = black.implied_vol(expected / forward, np.log(110 / forward), 0.5)
    assert result.implied_vol == pytest.approx(vol, abs=2e-5)


def test_a_strike_below_the_dividends_to_come_is_certain():
    surface, terms = paying(TWICE), {"strike": 2.0, "maturity": 0.25, "greeks": True}
    discount = np.exp(-0.01)
    for product in ("european", "american"):
        assert value(surface, product=product, type="put", **terms).price == 0
        call = value(surface, product=product, **terms)
        assert (call.price, call.delta) == pytest.approx((100 - 2 * discount, 1), rel=1e-6)
    assert value(surface, product="digital", **terms).price == pytest.approx(discount)


@pytest.mark.parametrize(
    ("side", "strike", "days"),
    [("call", 90, (1, 200)), ("call", 100, (90, 180, 270, 359)), ("put", 110, (3, 90, 180, 270))],
)
def test_americans_match_quantlibs_escrowed_engine(side, strike, days):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    rate, no_yield = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.04, 0.0)
    )
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), VOL, ql.Actual360())
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(100.0), no_yield, rate, ql.BlackVolTermStructureHandle(vol)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if side == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 360))
    cash = ql.DividendVector([today + day for day in days], [2.0] * len(days))
    engine, scheme = ql.FdBlackScholesVanillaEngine, ql.FdmSchemeDesc.Douglas()
    option.setPricingEngine(
        engine(process, cash, 1440, 300, 0, scheme, False, -ql.nullDouble(), engine.Escrowed)
    )
    surface = paying({day / 360: 2.0 for day in days})
    result = value(surface, product="american", type=side, strike=strike)
    assert result.price == pytest.approx(option.NPV(), rel=2e-4)


def test_an_american_call_does_not_wait_for_a_dividend_at_its_maturity():
    surface = paying({1.0: 3.0})
    american = value(surface, product="american", strike=100)
    assert american.price == pytest.approx(value(surface, strike=97).price, rel=1e-4)


def by_images(dividends, lower, upper, payoff, strike):
    """With no rates a barrier is flat in S - D between ex dates, where images give the law."""
    escrow = sum(dividends.values())
    y, mass, start = np.log([100 - escrow]), np.ones(1), 0.0
    points, weights = roots_legendre(130)
    for end, amount in [*dividends.items(), (1.0, 0.0)]:
        if end > start:
            low, high = np.log([lower - escrow, upper - escrow])
            survives, spread = np.log(lower - escrow + amount), VOL * np.sqrt(end - start)
            kink = np.clip(np.log(strike - escrow + amount), survives, high)
            starts, halves = np.array([[survives], [kink]]), np.diff([survives, kink, high]) / 2
            new = (starts + np.outer(halves, points + 1)).ravel()
            moves, shifts = new[:, None] - y, 2 * (high - low) * np.arange(-2, 3)[:, None, None]
            mirrored = new[:, None] + y - 2 * low
            law = norm.pdf(moves + shifts, 0, spread) - norm.pdf(mirrored + shifts, 0, spread)
            law = law.sum(axis=0) * np.exp(-moves / 2 - spread**2 / 8)
            y, mass = new, law @ mass * np.outer(halves, weights).ravel()
        start, escrow = end, escrow - amount
    return mass @ payoff(np.exp(y))


@pytest.mark.parametrize(
    "dividends", [TWICE, {0.003: 4.0, 0.997: 2.0}, {0.5: 0.01, 1.0: 5.0}], ids=str
)
@pytest.mark.parametrize(
    "terms",
    [
        {"product": "no_touch", "lower": 94},
        {"product": "no_touch", "lower": 75, "upper": 120},
        {"product": "knock_out", "strike": 100, "type": "put", "lower": 75},
        {"product": "knock_out", "strike": 90, "upper": 125},
    ],
    ids=str,
)
def test_barriers_match_the_method_of_images(dividends, terms):
    def payoff(spots):
        sign = -1 if "type" in terms else 1
        return np.maximum(sign * (spots - terms["strike"]), 0) if "strike" in terms else spots**0

    barriers = terms.get("lower", 20), terms.get("upper", 500)
    expected = by_images(dividends, *barriers, payoff, terms.get("strike", 100))
    result = value(paying(dividends, rate=0.0), **terms)
    assert result.price == pytest.approx(expected, rel=2e-4)
    assert abs(result.price - expected) <= 2 * result.error_estimate


def test_barriers_that_the_dividends_settle():
    surface = paying({0.01: 40.0, 0.9: 20.0})
    assert value(surface, product="no_touch", lower=95).price == 0
    assert value(surface, product="no_touch", upper=100).price == 0
    below_escrow = value(surface, product="no_touch", lower=15, maturity=0.5)
    assert below_escrow.price == pytest.approx(np.exp(-0.02))


@pytest.mark.parametrize(("rate", "lower"), [(0.04, 9.8), (-0.04, 10.2)])
def test_a_barrier_that_the_dividends_value_passes(rate, lower):
    wild = heston_surface(replace(FLAT, theta=2.0, v0=2.0), horizon=2.0)
    surface, terms = paying({1.0: 10.0}, wild, rate), {"product": "no_touch", "maturity": 2.0}
    # Until the ex date it is all but out of reach, so that only the second year can touch it.
    z, weights = roots_legendre(200)
    start = 100 * np.exp(rate) - 10
    low = np.log(lower / start)
    y, drift, spread = low + 6 * (z + 1), rate - 1, np.sqrt(2)
    law = norm.pdf(y, -1, spread) * 6 * weights
    mirrored = np.exp(drift * (low - y)) * norm.cdf((low - y + drift) / spread)
    expected = np.exp(-2 * rate) * law @ (norm.cdf((y - low + drift) / spread) - mirrored)
    assert value(surface, lower=lower, **terms).price == pytest.approx(expected, rel=2e-4)


def test_a_variance_swap_is_on_the_spots_returns_without_the_drops():
    t = (np.arange(1000)[:, None] + 0.5) / 1000
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    escrow = sum(3 * np.exp(-0.04 * (ex - t)) * (t < ex) for ex in TWICE)
    today = 100 - sum(3 * np.exp(-0.04 * ex) for ex in TWICE)
    pure = today * np.exp((0.04 - VOL**2 / 2) * t + VOL * np.sqrt(t) * z)
    expected = VOL**2 * np.mean((pure / (pure + escrow)) ** 2 @ weights) / weights.sum()
    assert value(paying(TWICE), product="variance_swap").price == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("trade", BOOK, ids=lambda trade: trade.id)
def test_greeks_hold_the_amounts_and_the_ex_dates(trade):
    def price(spot=100.0, passed=0.0):
        surface = paying({ex - passed: amount for ex, amount in TWICE.items()}, spot=spot)
        moved = replace(trade, maturity=trade.maturity - passed)
        return price_pde(surface, [moved], accuracy=1e-5)[0].price

    result = price_pde(paying(TWICE), [trade], greeks=True)[0]
    up, middle, down = price(100.5), price(), price(99.5)
    assert result.delta == pytest.approx(up - down, rel=2e-3)
    assert result.gamma == pytest.approx(4 * (up - 2 * middle + down), rel=1e-2)
    theta = (price(passed=0.005) - price(passed=-0.005)) / 0.01
    assert result.theta == pytest.approx(theta, rel=5e-3)


@pytest.mark.parametrize("trade", BOOK[2:], ids=lambda trade: trade.id)
def test_gradients_match_a_bump(trade):
    surface = paying({0.3: 3.0, 0.6: 1.0, 0.75: 2.0, 0.9: 3.0}, skewed_surface(EQUITY))
    tilt = 1 + np.sin(4 * surface.x) * np.array([[1.0], [-0.5]])

    def price(bump):
        scale = 1 + bump * tilt
        moved = {"sigma2": surface.sigma2 * scale[:, :, None], "coupling": surface.coupling * scale}
        return price_pde(replace(surface, **moved), [trade])[0].price

    gradient = trade_gradient(surface, trade)
    predicted = np.sum(
        ((gradient.sigma2 * surface.sigma2).sum(axis=2) + gradient.log_coupling) * tilt
    )
    assert predicted == pytest.approx((price(0.01) - price(-0.01)) / 0.02, rel=5e-3)


def test_monte_carlo_agrees_under_heston():
    surface = paying(TWICE, heston_surface(EQUITY))
    trades = [replace(t, id=None) for t in BOOK if t.product != "american"]
    simulated = otlsv_cli.price(surface, trades, method="mc", paths=40_000)
    for solved, paths in zip(otlsv_cli.price(surface, trades), simulated, strict=True):
        assert abs(solved.price - paths.price) <= 4 * paths.stderr + 5e-4 * solved.price


def test_quote_vegas_are_per_point_of_the_quoted_vol(tmp_path):
    rows = [f"{t},{strike},0.22" for t in (0.25, 1.0) for strike in (90, 100, 110)]
    (tmp_path / "quotes.csv").write_text("\n".join(["maturity,strike,vol", *rows]))
    market = "{spot: 100, rate: 0.04, dividend: 0, cash_dividends: [{ex: 0.6, amount: 10}]}"
    (tmp_path / "config.yaml").write_text(f"quotes: quotes.csv\nmarket: {market}\nmixing: 0\n")
    calibration = otlsv_cli.calibrate(tmp_path / "config.yaml")
    vegas = otlsv_cli.quote_vegas(calibration, [Trade(strike=110, maturity=0.25)])[0]
    own = 0.01 * 100 * black.vega(np.log(1.1) - 0.01, 0.25, 0.22)
    assert vegas == pytest.approx([0, 0, own, 0, 0, 0], abs=5e-3 * own)
