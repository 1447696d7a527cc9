"""Monte Carlo with cash dividends, where the spot less their value is lognormal."""

import numpy as np
import pytest
from scipy.special import ndtr

from models import EQUITY, cash_surface
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.monte_carlo.leverage import tabulate
from otlsv_cli.engines.monte_carlo.simulation import Simulation
from otlsv_cli.market import black
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import log
from otlsv_cli.products.trade import Trade

SURFACE = cash_surface()
NORMAL, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def escrow(time):
    return sum(3 * np.exp(-0.04 * (ex - time)) * (time < ex) for ex in (0.4, 0.9))


def spot_at(time, motion, spot=100.0):
    return (spot - escrow(0)) * np.exp((0.04 - 0.25**2 / 2) * time + 0.25 * motion) + escrow(time)


def call(spot, strike, start, end):
    forward, strike = (spot - escrow(start)) * np.exp(0.04 * (end - start)), strike - escrow(end)
    deviation = 0.25 * np.sqrt(end - start)
    d = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-0.04 * (end - start)) * (forward * ndtr(d) - strike * ndtr(d - deviation))


def assert_prices(trades, expected, surface=SURFACE, paths=2**15):
    values = price_mc(surface, trades, paths=paths)
    for value, exact in zip(values, expected, strict=True):
        assert value.price == pytest.approx(exact, abs=3.5 * value.stderr), value
        assert value.stderr < 3e-3 * exact
    return values


def test_europeans_and_a_barrier():
    trades = [Trade(strike=100, maturity=time) for time in (0.39, 0.41, 0.4)]
    trades += [Trade(type="put", strike=100, maturity=1)]
    trades += [Trade(product="knock_out", strike=100, maturity=1, lower=90)]
    expected = [6.61684, 5.40884, call(100, 100, 0, 0.4), 10.45529, 6.55251]
    first = assert_prices(trades, expected, paths=2**16)[0]
    forward = 100 * np.exp(0.04 * 0.39)
    k = np.log([100 / forward])
    vol = black.implied_vol(6.61684 / 100 - black.intrinsic(k, True), k, 0.39)
    assert first.implied_vol == pytest.approx(vol[0], abs=3e-4)


def test_an_asian_and_a_forward_start():
    early, late = (spot_at(time, np.sqrt(time) * NORMAL) for time in (0.25, 0.3))
    asian = np.exp(-0.01) * WEIGHTS @ call(early, np.maximum(190 - early, 3.0), 0.25, 0.5) / 2
    start = np.exp(-0.012) * WEIGHTS @ call(late, 0.9 * late, 0.3, 0.8)
    trades = [
        Trade(product="asian", strike=95, maturity=0.5, fixings=2),
        Trade(product="forward_start", strike=0.9, start=0.3, maturity=0.8),
    ]
    assert_prices(trades, [asian, start])


def test_a_general_payoff_sees_the_drop():
    def drop(path):
        path.pay(path.spots[0] - path.spots[1], at=0.4)

    rule = Cashflows(dates=(0.4 - 1e-7, 0.4), payoff=drop, discounted=False)
    simulation = Simulation(SURFACE, tabulate(SURFACE), [rule], 1024, 0)
    simulation.extend(1024)
    assert simulation.prices().mean() == pytest.approx(3, abs=1e-3)


def test_the_drop_touches_a_barrier_below_and_undoes_no_touch_above():
    surface = cash_surface(ex=[0.5], amount=[20.0], rate=0.0)
    # Less the dividend, the spot starts at 80. It must stay under 90, or end above 75.
    drift, deviation, up = -(0.25**2) / 4, 0.25 * np.sqrt(0.5), np.log(90 / 80)
    under = ndtr((up - drift) / deviation) - np.exp(-up) * ndtr((-up - drift) / deviation)
    end, down = np.log(75 / 80), np.log(55 / 80)
    over = ndtr((drift - end) / deviation)
    over -= np.exp(-down) * ndtr((drift + 2 * down - end) / deviation)
    trades = [Trade(product="no_touch", maturity=0.5, **b) for b in ({"upper": 110}, {"lower": 75})]
    assert_prices(trades, [under, over], surface, 2**16)


def test_a_variance_swap_leaves_the_drop_out():
    times = (np.arange(500) + 0.5)[:, None] / 500
    share = 1 - escrow(times) / spot_at(times, np.sqrt(times) * NORMAL)
    swap = Trade(product="variance_swap", maturity=1)
    assert_prices([swap], [0.25**2 * np.mean(share**2 @ WEIGHTS)])


def test_a_variance_swap_under_heston_is_the_realised_variance():
    surface = cash_surface(EQUITY, ex=[1.0], amount=[40.0], rate=0.0)
    dates = tuple(np.linspace(0, 1 - 1e-6, 201))

    def squared_returns(path):
        returns = log(path.spots[1:] / path.spots[:-1])
        path.pay((returns * returns).sum(), at=dates[-1])

    rule = Cashflows(dates=dates, payoff=squared_returns)
    simulation = Simulation(surface, tabulate(surface), [rule], 2**15, 0)
    simulation.extend(2**15)
    (swap,) = price_mc(surface, [Trade(product="variance_swap", maturity=1)], paths=2**15)
    assert swap.price == pytest.approx(simulation.prices().mean(), rel=3e-3)


def test_greeks_hold_the_amounts():
    (value,) = price_mc(SURFACE, [Trade(strike=90, maturity=0.6)], paths=2**15, greeks=True)
    down, middle, up = call(np.array([99.9, 100, 100.1]), 90, 0, 0.6)
    exact = {
        "delta": (up - down) / 0.2,
        "gamma": (up - 2 * middle + down) / 0.01,
        "theta": (call(100, 90, 1e-5, 0.6) - middle) / 1e-5,
    }
    for name, greek in exact.items():
        error = getattr(value, f"{name}_error")
        assert getattr(value, name) == pytest.approx(greek, abs=error), name
        assert error < 0.04 * abs(greek)
