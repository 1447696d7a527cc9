"""Monte Carlo prices against closed forms, Fourier prices and the PDE."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import otlsv_cli
from models import EQUITY, FX, flat_market, heston_surface, ladder_of_strikes, reference_book
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston, heston_prices
from otlsv_cli.numerics.european import european_prices
from otlsv_cli.products.trade import Trade

TESTS = Path(__file__).parents[1]
SURFACE = heston_surface(EQUITY, rate=0.03, dividend=0.01)
BLACK = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
MANY = 3.9  # standard errors: among 50 prices, chance alone passes 3 in one run of six


@pytest.fixture(scope="module")
def eurusd():
    return otlsv_cli.calibrate(TESTS.parent / "configs/eurusd_2012-08-23.yaml")


def assert_within(valuations, expected, errors=3.0):
    for valuation, value in zip(valuations, expected, strict=True):
        assert valuation.price == pytest.approx(value, abs=errors * valuation.stderr), valuation


def assert_europeans(surface, maturity, k, expected, paths, errors=3.0):
    forward = surface.forward_at(maturity)
    trades = [
        Trade(maturity=years, strike=level * np.exp(x), type="call" if x > 0 else "put")
        for years, level, x in zip(maturity, forward, k, strict=True)
    ]
    scale = forward * surface.discount_at(maturity)
    assert_within(price_mc(surface, trades, paths=paths), scale * expected, errors)


def test_the_reference_book():
    trades, rows = reference_book(without=["american"])
    valuations = price_mc(SURFACE, trades, paths=2**18)
    assert_within(valuations, [float(row["value"]) for row in rows])
    assert max(v.stderr / v.price for v in valuations) < 4e-3  # plain sampling leaves 6e-3


def test_barriers_in_the_black_scholes_limit():
    trades = [Trade(product=p, maturity=1, strike=100, lower=90) for p in ("knock_out", "knock_in")]
    assert_within(price_mc(heston_surface(BLACK), trades, paths=2**16), [6.467368, 1.498199])


def test_a_barrier_stays_fixed_in_the_spot_while_the_forward_runs():
    drift, level = 0.25 - 0.02, np.log(1.3)
    chance = ndtr((drift - level) / 0.2) + np.exp(50 * drift * level) * ndtr((-drift - level) / 0.2)
    touch = Trade(product="one_touch", maturity=1, upper=130)
    valuations = price_mc(heston_surface(BLACK, rate=0.25), [touch], paths=2**15)
    assert_within(valuations, [np.exp(-0.25) * chance])


def test_a_corridor_as_narrow_as_a_step_needs_the_images():
    # With no drift in the log, the chance is a sine series, and here its first term.
    surface = heston_surface(BLACK, rate=0.02)
    width = 0.22
    lower, upper = 100 * np.exp([-width / 2, width / 2])
    chance = 4 / np.pi * np.exp(-0.02 * (np.pi / width) ** 2)
    trade = Trade(product="no_touch", maturity=1, lower=lower, upper=upper)
    assert_within(price_mc(surface, [trade], paths=2**16), [np.exp(-0.02) * chance])


@pytest.mark.parametrize("mixing", [0.0, 0.5])
def test_a_flat_surface_prices_as_black(mixing):
    market = flat_market(100.0, 0.02, 0.01)
    maturity, strike = np.repeat([0.25, 0.5, 1.0], 5), np.tile([80.0, 90, 100, 110, 120], 3)
    flat = Targets.exact(maturity, np.log(strike / market.forward(maturity)), np.full(15, 0.3))
    reference = Reference(kappa=1.0, theta=0.06, xi=0.8, eta_bar=-0.8, v0=0.09, mixing=mixing)
    surface = calibrate_model(flat, market, reference, GridSettings(), SolverSettings()).surface
    valuations = price_mc(surface, [Trade(maturity=1, strike=100)], paths=2**16)
    assert_within(valuations, [12.245201])
    assert valuations[0].implied_vol == pytest.approx(0.3, abs=5e-4)


@pytest.mark.parametrize(
    "heston",
    [
        FX,
        Heston(kappa=3.0, theta=0.01, xi=0.01, eta_bar=-0.7, v0=0.25),
        Heston(kappa=3.0, theta=0.25, xi=0.0, eta_bar=-0.7, v0=0.01),
        Heston(kappa=0.0, theta=0.0, xi=1.0, eta_bar=0.5, v0=0.04),
    ],
    ids=["feller_fails", "small_xi", "no_xi", "absorbed"],
)
def test_europeans_match_fourier_prices(heston):
    maturity, k = ladder_of_strikes([1 / 12, 1.0], 0.15, deviations=(-1.0, 0.0, 1.0))
    expected = heston_prices(heston, maturity, k)
    assert_europeans(heston_surface(heston, rate=0.03), maturity, k, expected, 2**15)


def test_a_calibrated_surface_agrees_with_the_forward_equation(eurusd):
    maturity = np.repeat([1 / 12, 1 / 6, 0.25, 0.5, 0.75, 1, 2, 3, 4, 5], 5)
    k = np.tile([-1.3, -0.7, 0.0, 0.6, 1.2], 10) * 0.11 * np.sqrt(maturity)
    expected = european_prices(eurusd.surface, maturity, k).price
    assert_europeans(eurusd.surface, maturity, k, expected, 2**16, MANY)


def assert_engines_agree(surface):
    spot = surface.spot
    lower, upper = 0.9 * spot, 1.12 * spot
    trades = [
        Trade(product="digital", maturity=1, strike=1.03 * spot),
        Trade(product="knock_out", maturity=1, strike=spot, upper=upper),
        Trade(product="knock_in", type="put", maturity=1, strike=spot, lower=lower),
        Trade(product="knock_out", type="put", maturity=1, strike=spot, lower=lower, upper=upper),
        Trade(product="one_touch", maturity=1, upper=upper),
        Trade(product="no_touch", maturity=1, lower=lower, upper=upper),
        Trade(product="variance_swap", maturity=1),
    ]
    expected = [valuation.price for valuation in price_pde(surface, trades)]
    assert_within(price_mc(surface, trades, paths=2**16), expected)


def test_the_engines_agree_where_the_feller_condition_fails():
    assert_engines_agree(heston_surface(FX, rate=0.03, dividend=0.01))


def test_the_engines_agree_on_a_calibrated_surface(eurusd):
    assert_engines_agree(eurusd.surface)


def fourier_call(strike, heston=EQUITY, spot=100.0, maturity=1.0):
    k = np.log([strike / spot]) - 0.02 * maturity
    price = heston_prices(heston, np.array([maturity]), k) + black.intrinsic(k, True)
    return spot * np.exp(-0.01 * maturity) * price[0]


def test_greeks_match_the_reference_and_fourier_prices():
    trades, rows = reference_book(without=["american"])
    calls = [n for n, row in enumerate(rows) if row["id"].startswith("european_call")]
    valuations = price_mc(SURFACE, [trades[n] for n in calls], greeks=True)
    for valuation, n in zip(valuations, calls, strict=True):
        strike = trades[n].strike
        sooner, later = (fourier_call(strike, maturity=years) for years in (0.999, 1.001))
        low, high = (fourier_call(strike, replace(EQUITY, v0=v0)) for v0 in (0.0399, 0.0401))
        assert valuation.delta == pytest.approx(float(rows[n]["delta"]), rel=2e-3)
        assert valuation.gamma == pytest.approx(float(rows[n]["gamma"]), rel=1e-2)
        assert valuation.theta == pytest.approx((sooner - later) / 0.002, rel=1e-2)
        assert valuation.v0_sensitivity == pytest.approx((high - low) / 0.0002, rel=5e-3)


def test_a_variance_swap_ages_along_the_mean_variance():
    heston, swap = replace(EQUITY, v0=0.09), Trade(product="variance_swap", maturity=1)
    [valuation] = price_mc(heston_surface(heston), [swap], paths=2**13, greeks=True)
    sooner, later = (heston.total_variance(years) / years for years in (0.999, 1.001))
    assert valuation.theta == pytest.approx((sooner - later) / 0.002, rel=1e-2)
    assert valuation.v0_sensitivity == pytest.approx(heston.reversion_time(1.0), rel=1e-3)


def test_a_forward_start_is_proportional_to_the_spot():
    trade = Trade(product="forward_start", maturity=1, start=0.5, strike=0.9)
    [valuation] = price_mc(SURFACE, [trade], paths=1024, greeks=True)
    assert valuation.delta == pytest.approx(valuation.price / 100, rel=1e-9)
    assert valuation.gamma == pytest.approx(0, abs=1e-10)
