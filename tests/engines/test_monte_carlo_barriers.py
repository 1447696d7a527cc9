"""Barriers as term sheets write them, by Monte Carlo, against answers that owe it nothing."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from models import EQUITY, cash_surface, heston_surface, skewed_surface
from otlsv_cli import Trade, price
from otlsv_cli.engines.monte_carlo.barriers import hit_time
from otlsv_cli.model.heston import Heston

STILL = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
FLAT = heston_surface(STILL, horizon=2.0, rate=0.03, dividend=0.01)
HESTON = heston_surface(EQUITY, rate=0.03, dividend=0.01)
OUT = Trade(product="knock_out", strike=100, maturity=1, lower=90)
REBATED = replace(OUT, lower=None, upper=120, rebate=3, pay="hit")
TOUCH = Trade(product="one_touch", maturity=1, upper=115, pay="hit")


def simulated(surface, trades, paths=2**15, **options):
    return price(surface, trades, method="mc", paths=paths, **options)


def assert_near(surface, expected, paths=2**15):
    for value in simulated(surface, list(expected), paths):
        assert value.stderr < 0.01 * value.price
        assert value.price == pytest.approx(expected[value.trade], abs=3.5 * value.stderr), value


def test_reference_values_under_black_scholes():
    expected = {
        REBATED: 2.19963493,
        TOUCH: 0.47871866,
        replace(OUT, monitoring=12): 8.03086,
        replace(OUT, monitoring=52): 7.674776,
        replace(OUT, window_end=0.5): 7.36644423,
        replace(OUT, window_start=0.5): 8.29514522,
    }
    assert_near(FLAT, expected)


def test_reference_values_under_heston():
    monthly, half = replace(OUT, monitoring=12), replace(OUT, window_end=0.5)
    assert_near(HESTON, {REBATED: 3.181591, monthly: 7.747771, half: 6.998467})


@pytest.mark.parametrize(("lower", "upper"), [(None, 100.5), (99.0, 101.5), (85.0, 120.0)])
def test_a_hit_is_discounted_from_its_own_time_within_a_step(lower, upper):
    rate, surface = 0.3, heston_surface(STILL, horizon=30.0, rate=0.3, dividend=0.1)
    powers = np.roots([0.02, 0.2 - 0.02, -rate])  # of the spot, in a perpetual claim
    if lower is None:
        exact = (100 / upper) ** powers.max()
    else:
        exact = np.linalg.solve((np.array([[lower], [upper]]) / 100) ** powers, [1, 1]).sum()
    trade = replace(TOUCH, lower=lower, upper=upper, maturity=4)
    [value] = simulated(surface, [trade], 2**14)
    assert value.price == pytest.approx(exact, abs=3 * value.stderr + 2e-4)


@pytest.mark.parametrize("variance", [0.05, 0.3, 4.0])
@pytest.mark.parametrize("after", [-0.1, 0.2, 1.05])
def test_the_mean_time_of_a_hit_matches_the_sine_series(variance, after):
    before, n = 0.15, np.pi * np.arange(1, 400)

    def weighted(t):
        flux = variance * n * np.sin(n * before) * np.exp(-(n**2) * variance * t / 2)
        ends = norm.pdf([after, after - 1], scale=np.sqrt(variance * (1 - t)))
        return t * (flux.sum() * ends[0] - flux @ np.cos(n) * ends[1])

    exact = quad(weighted, 0.01 * min(1, 0.02 / variance), 1, limit=200)[0]
    exact /= norm.pdf(after - before, scale=np.sqrt(variance))
    assert hit_time(before, after, 1.0, variance) == pytest.approx(exact, rel=1e-4, abs=1e-9)


def test_two_dates_with_an_ex_date_on_one_match_the_normal_law():
    surface, dates = cash_surface(), np.array([0.4, 0.7])
    edges = [surface.x_of(level, dates) + 0.0625 * dates / 2 for level in (88, 112)]
    first = np.diff(norm.cdf([edge[0] for edge in edges], scale=0.25 * np.sqrt(0.4)))[0]
    law = multivariate_normal(cov=0.0625 * np.minimum.outer(dates, dates))
    both, discounts = law.cdf(edges[1], lower_limit=edges[0]), np.exp(-0.04 * dates)
    touch = replace(TOUCH, lower=88, upper=112, dates=(0.4, 0.7))
    windowed = replace(touch, dates=None, monitoring=10, window_start=0.35, window_end=0.45)
    expected = {
        touch: discounts @ [1 - first, first - both],
        replace(touch, product="no_touch", pay=None): np.exp(-0.04) * both,
        windowed: discounts[0] * (1 - first),
    }
    assert_near(surface, expected)


def test_in_plus_out_is_the_vanilla_and_the_rebate_however_they_are_watched():
    watches = [{}, {"monitoring": 1}, {"dates": (0.1, 0.6)}, {"monitoring": 7, "window_end": 0.5}]
    watches += [{"window_start": 0.3, "window_end": 0.8}, {"window_start": 0.3}]
    levels = [(90, None), (None, 115), (85, 125), (105, None)]
    outs = [
        replace(OUT, lower=lower, upper=upper, rebate=2, pay="maturity", **watch)
        for watch, (lower, upper) in product(watches, levels)
    ]
    book = [Trade(strike=100, maturity=1), *outs, *(replace(t, product="knock_in") for t in outs)]
    vanilla, *prices = (value.price for value in simulated(skewed_surface(EQUITY), book, 1024))
    sums = np.reshape(prices, (2, -1)).sum(axis=0)
    assert sums == pytest.approx(vanilla + 2 * np.exp(-0.03), rel=1e-12)


def test_more_watching_never_raises_a_knock_out():
    counts = [replace(OUT, upper=130, monitoring=count) for count in (1, 2, 4, 12, 48, None)]
    windows = [replace(OUT, window_start=0.5 - w, window_end=0.5 + w) for w in (0.01, 0.2, 0.5)]
    for book in (counts, windows):
        assert np.all(np.diff([value.price for value in simulated(HESTON, book, 1024)]) < 0)


def test_a_breach_today_counts_only_if_today_is_watched():
    now = replace(REBATED, upper=95, payment=1.5)
    far = replace(TOUCH, upper=20)
    book = [
        now,
        replace(now, pay=None),
        replace(far, window_start=0.25),
        replace(far, monitoring=2),
    ]
    values = simulated(FLAT, book, 1024, greeks=True)
    expected = np.array([3, 3, 1, 1]) * np.exp(-0.03 * np.array([0, 1.5, 0.25, 0.5]))
    assert [value.price for value in values] == pytest.approx(expected, rel=1e-12)
    assert (values[0].stderr, values[0].delta, values[0].theta) == (0, 0, 0)
    assert [v.theta for v in values[1:]] == pytest.approx(0.03 * expected[1:], rel=1e-6)


def test_a_later_payment_does_not_delay_what_is_paid_at_the_hit():
    book = [replace(REBATED, payment=2), replace(REBATED, rebate=None)]
    with pytest.warns(UserWarning, match="changes nothing"):
        late, option, touch = simulated(FLAT, [*book, replace(TOUCH, upper=120, payment=2)], 1024)
    assert late.price == pytest.approx(np.exp(-0.03) * option.price + 3 * touch.price, rel=1e-12)


@pytest.mark.parametrize("strike", [100, 110])
def test_greeks_of_a_european_barrier_are_within_their_errors(strike):
    def exact(spot):
        d = (np.log(spot / np.array([strike, 115])) + 0.02) / 0.2
        asset, cash = -np.diff(norm.cdf([d + 0.1, d - 0.1]))[:, 0]
        return spot * np.exp(-0.01) * asset - strike * np.exp(-0.03) * cash

    trade = replace(OUT, strike=strike, lower=None, upper=115, monitoring=1)
    [value] = simulated(FLAT, [trade], 2**15, greeks=True)
    down, middle, up = map(exact, (99.9, 100, 100.1))
    assert value.delta == pytest.approx((up - down) / 0.2, abs=value.delta_error)
    assert value.gamma == pytest.approx((up - 2 * middle + down) / 0.01, abs=value.gamma_error)
    assert value.gamma_error < 0.3 * abs(value.gamma)
