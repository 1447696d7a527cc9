"""What the vanillas allow of touches and barrier options."""

import numpy as np
import pytest
from images import BlackScholes
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from models import EQUITY, cash_surface, skewed_surface
from otlsv_cli.engines.book import Request, price_book
from otlsv_cli.engines.bounds import price_bounds
from otlsv_cli.products.trade import Trade


def test_a_one_touch_lies_between_its_digital_and_its_cheapest_cover_of_calls():
    model = BlackScholes(rate=0.03, dividend=0.03)

    def cover(strike):
        d = np.log(100 / strike) / 0.2 + 0.1
        return (100 * ndtr(d) - strike * ndtr(d - 0.2)) / (125 - strike)

    (bounds,) = price_bounds(model.surface(), [Trade(product="one_touch", maturity=1, upper=125)])
    digital, cheapest = ndtr(np.log(0.8) / 0.2 - 0.1), minimize_scalar(cover, bounds=(80, 124)).fun
    expected = model.discount(1.0) * np.array([digital, cheapest])
    assert [bounds.low, bounds.high] == pytest.approx(expected, abs=2e-4)


def random_trade(random):
    product = str(random.choice(["one_touch", "no_touch", "knock_out", "knock_in"]))
    levels = {"lower": random.uniform(70, 95), "upper": random.uniform(105, 140)}
    terms = [{"lower": levels["lower"]}, {"upper": levels["upper"]}, levels][random.integers(3)]
    terms |= [{}, {"monitoring": 3}, {"window_start": 0.2, "window_end": 0.6}][random.integers(3)]
    if product.startswith("knock"):
        terms |= {"type": str(random.choice(["call", "put"])), "strike": random.uniform(85, 115)}
        terms["rebate"] = random.choice([0.0, 4.0])
    if product in ("one_touch", "knock_out"):
        terms["pay"] = str(random.choice(["hit", "maturity"]))
    return Trade(product=product, maturity=0.9, payment=1.0, **terms)


@pytest.mark.parametrize("surface", [skewed_surface(EQUITY, rate=0.08), cash_surface(EQUITY)])
def test_the_model_prices_every_trade_within_its_bounds(surface):
    random = np.random.default_rng(5)
    trades = [random_trade(random) for _ in range(12)]
    values = price_book(surface, trades, Request(accuracy=0.01))
    for value, bounds in zip(values, price_bounds(surface, trades), strict=True):
        slack = 2e-3 * max(value.price, 1.0)
        assert bounds.low - slack <= value.price <= bounds.high + slack, value.trade


def test_a_barrier_watched_only_at_maturity_is_priced_at_its_bound():
    surface, terms = cash_surface(EQUITY), {"maturity": 0.95, "monitoring": 1, "lower": 85}
    put = {"type": "put", "strike": 100, **terms}
    trades = [
        Trade(product="one_touch", **terms),
        Trade(product="knock_in", **put),
        Trade(product="no_touch", upper=110, **terms),
        Trade(product="knock_out", **put),
    ]
    bounds = price_bounds(surface, trades)
    prices = [value.price for value in price_book(surface, trades, Request())]
    ends = [bounds[0].low, bounds[1].low, bounds[2].high, bounds[3].high]
    assert prices == pytest.approx(ends, rel=2e-3)
