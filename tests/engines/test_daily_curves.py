"""A pair's forward steps from day to day. Prices are checked by a daily convolution."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from models import heston_surface
from otlsv_cli import Trade, price
from otlsv_cli.dates.calendars import FxPair
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Model

TODAY, SPOT, VOL = date(2026, 6, 11), 40.0, 0.05


def days_of_interest(pair, days):
    spot_dates = [FxPair(pair).spot_date(TODAY + timedelta(n)) for n in range(days + 1)]
    return np.array([(day - spot_dates[0]).days for day in spot_dates])


def model(pair, rate, foreign):
    scale = days_of_interest(pair, 365)[-1] / 365
    flat = Heston(1.0, VOL**2, 0.0, 0.0, VOL**2)
    surface = heston_surface(flat, 1.0, SPOT, rate * scale, foreign * scale)
    return Model.of(surface, ValuationTime(TODAY, pair=FxPair(pair)))


def no_touch(pair, rate, foreign, level, start, days):
    """Carry the density of the distance from the barrier, with each day's Brownian bridge."""
    earned, variance = days_of_interest(pair, days) / 365, VOL**2 / 365
    path = np.sign(SPOT - level) * (np.log(SPOT / level) + (rate - foreign) * earned)
    path -= np.sign(SPOT - level) * variance / 2 * np.arange(days + 1)
    edges = np.linspace(0.0, path.max() + 7 * np.sqrt(variance * days), 41)
    points, weights = np.polynomial.legendre.leggauss(16)
    y = (edges[:-1, None] + edges[1] * (points + 1) / 2).ravel()
    weights, kernels = np.tile(weights, 40) * edges[1] / 2, {}

    def density(gap, variance):
        with np.errstate(under="ignore"):
            return np.exp(-(gap**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    def step(before, drift):
        touched = np.exp(-np.minimum(2 * before * y / variance, 100))
        return density(y - before - drift, variance) * (1 - touched)

    with np.errstate(under="ignore"):
        law = (
            density(y - path[start], start * variance)
            if start
            else step(path[0], path[1] - path[0])
        )
        for drift in np.diff(path[max(start, 1) :]).round(13):
            if drift not in kernels:
                kernels[drift] = step(y[:, None], drift)
            law = (law * weights) @ kernels[drift]
        return law @ weights * np.exp(-rate * earned[-1])


@pytest.mark.parametrize("method", ["pde", "mc"])
@pytest.mark.parametrize(
    ("pair", "rate", "foreign", "level", "start", "days"),
    [
        ("USDTRY", 0.45, 0.04, 39.9, 0, 7),
        ("USDTRY", 0.45, 0.04, 46.0, 0, 120),
        ("USDTRY", 0.45, 0.04, 42.8, 20, 60),
        ("EURUSD", 0.04, 0.025, 39.9, 0, 200),
        ("EURUSD", 0.04, 0.025, 42.0, 0, 300),
        ("EURUSD", 0.04, 0.025, 41.0, 50, 250),
        ("USDJPY", 0.0, 0.04, 38.0, 0, 350),
    ],
)
def test_a_barrier_sees_each_days_forward(method, pair, rate, foreign, level, start, days):
    barrier = {"lower" if level < SPOT else "upper": level}
    trade = Trade(
        product="no_touch", maturity=days / 365, window_start=start / 365 or None, **barrier
    )
    [value] = price(model(pair, rate, foreign), [trade], method=method, paths=2**15)
    wanted = no_touch(pair, rate, foreign, level, start, days)
    assert value.price == pytest.approx(wanted, abs=value.error_estimate)


def test_the_estimate_holds_where_the_last_day_has_four_days_of_carry():
    smooth = model("USDTRY", 0.45, 0.04)
    t = np.linspace(0.0, 1.0, 40)
    curves = {name: np.geomspace(*getattr(smooth, name), 40) for name in ("forward", "discount")}
    surface = replace(smooth, t=t, sigma2=smooth.sigma2.repeat(39, axis=0), **curves)
    surface = replace(surface, maturities=np.ones(1))
    [value] = price(surface, [Trade(product="no_touch", upper=46.0, maturity=120 / 365)])
    wanted = no_touch("USDTRY", 0.45, 0.04, 46.0, 0, 120)
    assert value.price == pytest.approx(wanted, abs=value.error_estimate)


def test_a_tight_accuracy_follows_every_day():
    trade = Trade(product="no_touch", upper=41.0, maturity=100 / 365)
    [value] = price(model("EURUSD", 0.04, 0.025), [trade], accuracy=1e-5)
    assert value.error_estimate < 1e-5 * value.price
    assert value.price == pytest.approx(no_touch("EURUSD", 0.04, 0.025, 41.0, 0, 100), rel=1e-5)


def test_a_one_touch_gains_with_its_maturity_and_only_its_window_counts():
    touches = [
        Trade(product="one_touch", lower=39.9, pay="hit", maturity=n / 365) for n in range(1, 9)
    ]
    window = replace(touches[6], window_end=6 / 365)
    *prices, last = (v.price for v in price(model("USDTRY", 0.45, 0.04), [*touches, window]))
    assert np.all(np.diff(prices) > 0)
    assert last == pytest.approx(prices[5], rel=1e-4)


def test_a_call_between_the_quotes_has_the_forward_of_its_delivery():
    [value] = price(model("USDTRY", 0.45, 0.04), [Trade(strike=40.2, maturity=4 / 365)])
    assert value.price == pytest.approx(0.073997, abs=2e-6)
