"""Prices under a variance clock, against answers that are found without the engines."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import otlsv_cli
from models import EQUITY, cash_surface, heston_surface, quantlib_prices
from otlsv_cli import Trade
from otlsv_cli.app import export
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.engines.bounds import price_bounds
from otlsv_cli.engines.pde import dynamics
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.engines.pde.plan import Plan
from otlsv_cli.engines.pde.sweeps import backward_measures, surface_gradient
from otlsv_cli.market.clock import Clock
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Model
from otlsv_cli.products.declaration import Claim

DAYS, VOL, RATE, YIELD = 28, 0.3, 0.08, 0.02
T = DAYS / 365
FLAT = Heston(kappa=1.0, theta=VOL**2, xi=0.0, eta_bar=0.0, v0=VOL**2)


def clock(weekend=0.1):
    """Four weeks from a Monday, with an event on the tenth day."""
    weights = 1.2 * np.tile([1, 1, 1, 1, weekend, weekend, 1.0], DAYS // 7)
    weights[9] *= 8
    return Clock(np.arange(DAYS + 1) / 365, np.append(0.0, np.cumsum(weights)) / 365)


def clocked(heston=FLAT, weekend=0.1, rate=RATE, dividend=YIELD):
    surface = heston_surface(heston, T, rate=rate, dividend=dividend)
    return replace(Model.of(surface, None), clock=clock(weekend))


def tau(time, weekend=0.1):
    return np.interp(time, clock(weekend).t, clock(weekend).tau)


def black_call(forward, strike, variance):
    d = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    return forward * ndtr(d) - strike * ndtr(d - np.sqrt(variance))


def call(end, now=0.0, spot=100.0, strike=101.0):
    forward = spot * np.exp((RATE - YIELD) * (end - now))
    variance = VOL**2 * (tau(end) - tau(now))
    return np.exp(-RATE * (end - now)) * black_call(forward, strike, variance)


def price(model, trade, **options):
    return otlsv_cli.price(model, [trade], **options)[0]


@pytest.mark.parametrize("day", [4, 6, 9, 10, 28])
def test_a_call_has_blacks_price_vol_and_greeks(day):
    end = day / 365
    value = price(clocked(), Trade(strike=101, maturity=end), greeks=True)
    assert value.price == pytest.approx(call(end), rel=3e-4)
    assert value.implied_vol == pytest.approx(VOL * np.sqrt(tau(end) / end), abs=5e-5)
    assert value.theta == pytest.approx((call(end, 1e-8) - call(end)) / 1e-8, rel=3e-3)
    assert value.delta == pytest.approx((call(end, spot=100.001) - call(end)) / 0.001, rel=2e-3)


def test_heston_runs_in_variance_time():
    model = replace(
        clocked(EQUITY), clock=Clock(np.array([0, T / 2, T]), np.array([0, 0.05, 0.25]))
    )
    strike = float(model.forward_at(T)) * np.exp(0.05)
    exact = 100 * np.exp(-YIELD * T) * quantlib_prices(EQUITY, [0.25], [0.05])[0]
    for method in ("pde", "mc"):
        value = price(model, Trade(strike=strike, maturity=T), method=method)
        assert value.price == pytest.approx(exact, abs=value.error_estimate + 2e-4)


def on_a_tree(weekend, at_each_step, final, dx=0.001):
    """Roll back on a trinomial tree whose probabilities follow each day's variance."""
    spots = 100 * np.exp(dx * np.arange(-600, 601))
    values = at_each_step(spots, final(spots))
    for variance in VOL**2 * np.diff(clock(weekend).tau)[::-1]:
        steps = int(3 * variance / dx**2) + 20
        drift, dt = ((RATE - YIELD) / 365 - variance / 2) / steps / dx, 1 / 365 / steps
        spread = variance / steps / dx**2 + drift**2
        chances = [(spread + drift) / 2, 1 - spread, (spread - drift) / 2]
        for _ in range(steps):
            values[1:-1] = np.exp(-RATE * dt) * np.convolve(values, chances, "valid")
            values = at_each_step(spots, values)
    return values[600]


@pytest.mark.parametrize("weekend", [0.1, 1e-3])
def test_an_american_and_a_touch_agree_with_a_tree(weekend):
    def put(spots):
        return np.maximum(110 - spots, 0.0)

    model, level = clocked(weekend=weekend), 100 * np.exp(0.05)
    american = Trade(product="american", type="put", strike=110, maturity=T)
    exact = on_a_tree(weekend, lambda spots, values: np.maximum(values, put(spots)), put)
    assert price(model, american, accuracy=1e-4).price == pytest.approx(exact, rel=1e-4)
    touch = Trade(product="one_touch", upper=level, maturity=T, pay="hit")
    exact = on_a_tree(weekend, lambda s, v: np.where(s > level - 1e-9, 1.0, v), np.zeros_like)
    for method in ("pde", "mc"):
        assert price(model, touch, method=method).price == pytest.approx(exact, rel=2e-3)
    [bounds] = price_bounds(model, [touch])
    ends_above = ndtr((0.06 * T - 0.05) / (s := VOL * np.sqrt(tau(T, weekend))) - s / 2)
    assert bounds.low == pytest.approx(np.exp(-RATE * T) * ends_above, rel=5e-3)


def test_the_gradient_of_an_american_matches_a_bump_on_the_same_grid():
    surface = clocked(EQUITY).in_variance_time
    put = Claim("option", float(tau(T)), 106.0, -1.0, american=True)
    grids = Plan(surface, [put]).grids(1)

    def value(scale):
        bumped = replace(surface, sigma2=scale * surface.sigma2)
        return backward_measures([replace(grid, surface=bumped) for grid in grids], put)[0]

    slope = np.vdot(surface_gradient(grids, [(put, 1.0)]).sigma2, surface.sigma2)
    assert slope == pytest.approx((value(1 + 1e-7) - value(1 - 1e-7)) / 2e-7, rel=5e-4)


def test_the_engines_agree_on_windows_and_dates():
    terms = {"product": "knock_out", "strike": 100, "upper": 108, "maturity": T}
    trades = [
        Trade(**terms, monitoring=14),
        Trade(**terms, window_start=5 / 365, window_end=10 / 365, rebate=1, pay="hit"),
    ]
    solved, simulated = (otlsv_cli.price(clocked(EQUITY), trades, method=m) for m in ("pde", "mc"))
    for pde, mc in zip(solved, simulated, strict=True):
        assert pde.price == pytest.approx(mc.price, abs=pde.error_estimate + mc.error_estimate)


def test_fixings_are_equally_spaced_in_the_calendar():
    cliquet = Trade(product="cliquet", fixings=14, maturity=T, local_floor=0.0)
    periods = VOL**2 * np.diff(tau(np.linspace(0, T, 15)))
    exact = np.exp(-RATE * T) * black_call(np.exp((RATE - YIELD) * T / 14), 1.0, periods).sum()
    value = price(clocked(), cliquet)
    assert value.price == pytest.approx(exact, abs=value.error_estimate)


def test_a_forward_start_and_the_forward_smile_see_the_event():
    start, end = 9 / 365, 12 / 365
    variance = VOL**2 * (tau(end) - tau(start))
    share = black_call(np.exp((RATE - YIELD) * (end - start)), 1.0, variance)
    exact = 100 * np.exp(-YIELD * start - RATE * (end - start)) * share
    value = price(clocked(), Trade(product="forward_start", strike=1, start=start, maturity=end))
    assert value.price == pytest.approx(exact, abs=value.error_estimate)
    vols = [row["implied_vol"] for row in dynamics.smile_rows(clocked(), start, end)]
    assert vols == pytest.approx([np.sqrt(variance / (end - start))] * 3, rel=3e-3)
    assert dynamics.correlation_rows(clocked(EQUITY))[-1]["correlation"] == pytest.approx(-0.7)


@pytest.mark.parametrize("method", ["pde", "mc"])
def test_a_variance_swap_is_per_calendar_year(method):
    def level(now):
        return VOL**2 * (tau(end) - tau(now)) / (end - now)

    end = 11 / 365
    swap = Trade(product="variance_swap", maturity=end)
    value = price(
        clocked(), swap, method=method, greeks=True, paths=1000 * (method == "mc") or None
    )
    assert value.price == pytest.approx(level(0.0), rel=1e-3)
    assert value.theta == pytest.approx((level(1e-8) - level(0.0)) / 1e-8, rel=5e-3)
    by_level = np.vdot(trade_gradient(clocked(), swap).sigma2, clocked().sigma2)
    assert by_level == pytest.approx(level(0.0), rel=2e-3)


def test_swaps_with_fixings_are_per_calendar_year():
    model, total = clocked(rate=0.0, dividend=0.0), VOL**2 * tau(T)
    begun = Trade(product="variance_swap", maturity=T, fixings=28, past_fixings=14, accrued=0.004)
    assert price(model, begun).price == pytest.approx((0.004 + total) / (1.5 * T), rel=3e-3)
    single = Trade(product="volatility_swap", maturity=T, fixings=1)
    assert price(model, single).price == pytest.approx(np.sqrt(2 / np.pi * total / T), rel=3e-3)


def test_cash_goes_ex_and_a_late_payment_is_made_by_the_calendar():
    ex, model = 10 / 365, Model.of(cash_surface(FLAT, [10 / 365], [3.0], RATE), None)
    days = clock()
    model = replace(model, clock=Clock(np.append(days.t, 1.0), np.append(days.tau, 1.0)))
    pure = 100 - 3 * np.exp(-RATE * ex)
    for end, escrow in (9 / 365, 3 * np.exp(-RATE / 365)), (ex, 0.0):
        exact = black_call(pure * np.exp(RATE * end), 99 - escrow, VOL**2 * tau(end))
        for method in ("pde", "mc"):
            value = price(model, Trade(strike=99, maturity=end, payment=0.5), method=method)
            assert value.price == pytest.approx(np.exp(-RATE / 2) * exact, rel=2e-3)


def test_simulated_variance_is_per_calendar_year():
    times = np.array([3, 4, 9, 10]) / 365
    paths = otlsv_cli.simulate(clocked(), times, 20_000)
    assert paths.variance[0] == pytest.approx(1.2 * VOL**2 * np.array([1, 0.1, 8, 1]))
    assert np.log(paths.spot).var(axis=0) == pytest.approx(VOL**2 * tau(times), rel=0.03)


@pytest.mark.parametrize("weekend", [0.1, 1e-3])
def test_exported_vols_are_per_calendar_year(weekend):
    model = CalibratedModel("model", clocked(weekend=weekend), None)
    days, fine = np.array([4, 6, 9, 10, 28]) / 365, np.linspace(0, T, 1000 * DAYS + 1)
    exact = VOL**2 * tau(days, weekend)
    local, leverage = export.local_vol_table(model.surface), export.classical_table(model)
    for table, name, factor in (local, "local_vol", 1.0), (leverage, "leverage", VOL):
        column = table.columns[name]
        vol = np.interp(fine, table.columns["time"].ravel(), column[:, column.shape[1] // 2])
        total = np.cumsum((factor * vol) ** 2) * fine[1]
        assert np.interp(days, fine[1:], total[:-1]) == pytest.approx(exact, rel=1e-3)
    assert "multiply kappa by the column `clock_rate`" in leverage.warnings[0]
    implied = export.implied_vol_table(model, days, np.array([100.0])).columns["implied_vol"]
    assert implied == pytest.approx(np.sqrt(exact / days), abs=5e-5)
    nodes = export.node_table(model.surface, "sigma2")
    assert nodes.columns["variance_time_end"].max() == tau(T, weekend)
    assert "per year of variance time" in nodes.warnings[0]


def test_an_engine_refuses_calendar_time():
    for terms in {"strike": 100}, {"product": "no_touch", "upper": 110}:
        with pytest.raises(TypeError, match="in_variance_time"):
            price_pde(clocked(), [Trade(maturity=T, **terms)])
